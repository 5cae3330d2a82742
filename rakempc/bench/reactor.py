"""A stirred tank in closed loop: `RecedingHorizon` beside do-mpc, on the same states."""

import importlib.util
import time
from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from rakempc.bench import reactor_case as case
from rakempc.solvers import Status

HAS_DO_MPC = importlib.util.find_spec("do_mpc") is not None
_STEPS, _EPISODES, _BATCH = 50, 5, 64
_PUSHES = ("warm_start_bound_push", "warm_start_mult_bound_push")
# IPOPT's options. The cost is so flat that its default tolerance shows in the controls.
_PEERS: dict[str, dict[str, Any]] = {
    "replan": {},
    "replan, told to start warm": {"warm_start_init_point": "yes", "mu_init": 1e-6}
    | dict.fromkeys(_PUSHES, 1e-8),
    "replan to 1e-12": {"tol": 1e-12},
}


def reactor_rows(quick: bool) -> Iterator[dict[str, Any]]:
    """Each replan's time is the whole call's. The contenders take turns, episode by episode."""
    policy, rng = case.ours(), np.random.default_rng(0)
    steps, batches = (6, [1]) if quick else (_STEPS, [_BATCH, 1])
    peers = {work: case.DoMpc(**ipopt) for work, ipopt in _PEERS.items() if HAS_DO_MPC}
    low, high = np.min(case.FACTORS, 1), np.max(case.FACTORS, 1)
    logs: dict[Any, list[Any]] = defaultdict(list)
    for _ in range(1 if quick else _EPISODES):
        factors = rng.uniform(low, high, (_BATCH, 2))
        for size in batches:
            states, log = _episodes(policy, factors[:size], steps)
            logs[policy.method, f"replan at batch {size}"] += log
        for work, peer in peers.items():
            logs["do-mpc", work] += _beside(peer, states)
    rows = {key: _row(log) for key, log in logs.items()}
    peer_ms = rows["do-mpc", "replan"]["ms"] if peers else None
    for (solver, work), row in rows.items():
        row |= {"case": "stirred tank", "nodes": policy.nodes, "solver": solver, "work": work}
        yield row | {"peer_ms": None if solver == "do-mpc" else peer_ms}


def _episodes(policy: Any, factors: np.ndarray, steps: int) -> tuple[list[np.ndarray], list[Any]]:
    """The first one's states, which hold the controls too, and a record of each step."""
    x, log = np.tile(case.START, (len(factors), 1)), []
    states = [x[0]]
    policy.reset(x)
    for _ in range(steps):
        began = time.perf_counter()
        decision = policy.act(x)
        each, u = (time.perf_counter() - began) / len(x), decision.control
        log.append((each, decision.iterations.mean(), (decision.status == Status.CONVERGED).mean()))
        x = np.c_[np.transpose(case.stepped(np, x.T, u.T, factors.T)), u]
        states.append(x[0])
    return states, log


def _beside(peer: case.DoMpc, states: list[np.ndarray]) -> list[Any]:
    log = []
    peer.reset()
    for x, after in pairwise(states):
        began = time.perf_counter()
        control = peer.act(x)
        seconds, found = time.perf_counter() - began, peer.mpc.solver_stats
        gap = (abs(control - after[4:]) / case.CONTROL_SCALE).max()
        log.append((seconds, found["iter_count"], found["success"], gap))
    return log


def _row(log: list[Any]) -> dict[str, Any]:
    seconds, iterations, converged = np.mean(log, axis=0)[:3]
    gaps = [gap for record in log for gap in record[3:]]
    spread = {f"control_gap_p{k}": np.percentile(gaps, k) for k in (50, 99) if gaps}
    return {"ms": 1e3 * seconds, "iterations": iterations, "converged": converged} | spread
