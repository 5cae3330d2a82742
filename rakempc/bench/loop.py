"""One worker's closed loop on `cut_in`, beside IPOPT on the driving case and on our own problem."""

import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from rakempc.bench import driving_case
from rakempc.bench.driving import ipopt_from_coasting
from rakempc.bench.timing import HAS_CASADI, median_ms
from rakempc.driving.episodes.factory import CPU_BATCH
from rakempc.envs import Scene
from rakempc.envs.stories.simulator import TrafficVectorEnv
from rakempc.experiments.config.compose import build_config
from rakempc.experiments.running.chunk import Chunk
from rakempc.experiments.running.worker import Worker
from rakempc.mpc.policies.tree_policy import TreePolicy
from rakempc.mpc.settings import TreeShape
from rakempc.platform.actor import Watchdog

_ROUNDS, _BATCH = 7, CPU_BATCH


def loop_rows(quick: bool) -> Iterator[dict[str, Any]]:
    watchdog = Watchdog(3600)
    worker = Worker(watchdog, None)
    labels = {"point": "bench"}
    peer = ipopt_from_coasting(driving_case.build(16), "node") if HAS_CASADI else None
    results: dict[int, list[Any]] = {1: [], _BATCH: []}
    peer_ms = list[float]()
    twin = _Comparison() if HAS_CASADI else None
    for turn in range(1 if quick else _ROUNDS):
        seeds = list(range(turn * _BATCH, (turn + 1) * _BATCH))
        for batch, found in results.items():
            began = time.perf_counter()
            config = build_config({"tree": "fan", "cluster.batch": batch})
            result = worker(Chunk(config, seeds, labels, []))
            pq.write_table(result.steps, pa.BufferOutputStream())
            found.append(
                (result, time.perf_counter() - began - pc.sum(result.episodes["compile_s"]).as_py())
            )
            peer_ms += median_ms({"ipopt": peer}).values() if peer and batch == 1 else []
        if twin:
            twin.drive(seeds[0])
    watchdog.rest()

    steps = {
        batch: pa.concat_tables(result.steps for result, _ in found)
        for batch, found in results.items()
    }
    replan_ms = 1e3 * sum(seconds for _, seconds in results[_BATCH]) / len(steps[_BATCH])
    ipopt_ms = float(np.mean(peer_ms)) if peer_ms else None
    row = {
        "case": "cut_in",
        "nodes": results[1][0][0].episodes["nodes"][0].as_py(),
        "solver": results[1][0][0].episodes["method"][0].as_py(),
        **{name: pc.mean(steps[_BATCH][name]).as_py() for name in ("iterations", "converged")},
    }
    yield row | {
        "work": "median solve at batch 1; peer: driving case",
        "ms": float(np.median(steps[1]["solve_ms"])),
        "peer_ms": ipopt_ms,
    }
    yield row | {
        "work": f"whole replan at batch {_BATCH}; peer: driving case",
        "ms": replan_ms,
        "peer_ms": ipopt_ms,
    }
    if twin:
        ms, iterations, converged, gap = np.transpose(twin.records)
        yield row | {
            "work": f"whole replan at batch {_BATCH}; peer: warm twin",
            "ms": replan_ms,
            "peer_ms": ms.mean(),
        }
        yield row | {
            "solver": "ipopt",
            "work": "warm twin",
            "ms": ms.mean(),
            "iterations": iterations.mean(),
            "converged": converged.mean(),
            "control_gap_p50": np.median(gap),
            "control_gap_p99": np.percentile(gap, 99),
        }


class _Comparison:
    """Gives IPOPT every problem that the policy meets in an episode."""

    def __init__(self) -> None:
        self.policy = TreePolicy(tree=TreeShape())
        self.records = list[tuple[float, ...]]()
        self.twin: Any = None

    def drive(self, seed: int) -> None:
        from rakempc.bench.casadi_driving import DrivingTwin

        env = TrafficVectorEnv(1, "cut_in")
        policy = self.policy
        ended = False
        scene = Scene.of(env.reset(seed=seed)[0])
        policy.reset(scene)
        if self.twin is None:
            self.observe = jax.jit(policy.program.controller.observe)
        while not ended:
            alone = jax.tree.map(lambda values: values[0], scene)
            memory, scenarios = jax.device_get(
                self.observe(policy.program.recall(policy.memories, 0), alone, policy.numbers)
            )
            self.twin = self.twin or DrivingTwin(
                policy.tree, scenarios.params, policy.settings.tolerance
            )
            decision = policy.act(scene, np.ones(1, bool))
            began = time.perf_counter()
            theirs = self.twin.solve(scenarios, memory.solution.x, memory.solution.u)
            elapsed = 1e3 * (time.perf_counter() - began)
            gap = abs(policy.program.recall(policy.memories, 0).solution.u[0] - theirs.u[0]).max()
            self.records.append((elapsed, theirs.iterations, theirs.converged, gap))
            observation, _, terminated, truncated, _ = env.step(decision.control)
            scene = Scene.of(observation)
            ended = terminated[0] or truncated[0]
