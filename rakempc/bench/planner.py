"""What a user's own loop waits for a Planner: at each call, and until the first plan."""

import itertools
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from typing import Any

import gymnasium
import numpy as np

from rakempc.envs import STORIES, Scene
from rakempc.mpc import Planner

_CALLS, _FEW_CALLS, _BUDGET_MS = 100_000, 500, 2.0
_FIRST_PLAN = """
import gymnasium
import rakempc.envs
from rakempc.mpc import Planner
Planner().plan(gymnasium.make("rakempc/CutIn-v0").reset(seed=0)[0])
"""


def planner_rows(quick: bool) -> Iterator[dict[str, Any]]:
    labels = {"case": "stories", "solver": "Planner", "nodes": Planner().policy.nodes}
    for budget in (None, _BUDGET_MS):
        work = "no budget" if budget is None else f"a budget of {budget:g} ms"
        yield labels | {"work": work} | latency(budget, _FEW_CALLS if quick else _CALLS)
    with tempfile.TemporaryDirectory() as cache:
        for start in () if quick else ("cold", "warm"):
            began, variables = time.perf_counter(), os.environ | {"RAKEMPC_CACHE_DIR": cache}
            subprocess.run([sys.executable, "-c", _FIRST_PLAN], env=variables, check=True)
            work = f"from a {start} start of Python to the first plan"
            yield labels | {"work": work, "ms": 1e3 * (time.perf_counter() - began)}


def latency(budget_ms: float | None, calls: int) -> dict[str, float]:
    """By the caller's clock, in closed loop, with an episode of each story in turn."""
    names = (f"rakempc/{story.title().replace('_', '')}-v0" for story in STORIES)
    envs, planner = [gymnasium.make(name).unwrapped for name in names], Planner(budget_ms=budget_ms)
    planner.prepare(envs[0].reset(seed=0)[0])
    rows, failures = np.zeros((calls, 4)), []
    episodes, is_over = enumerate(itertools.cycle(envs)), True
    for row in rows:
        if is_over:
            seed, env = next(episodes)
            observation, _ = env.reset(seed=seed)
            planner.reset()
        scene, began = Scene.of(observation), time.perf_counter()
        plan = planner.plan(scene)
        row[:] = (
            1e3 * (time.perf_counter() - began),
            plan.cut_short,
            plan.iterations,
            not plan.fallback,
        )
        observation, _, ended, truncated, info = env.step(plan.control)
        if is_over := ended or truncated:
            failures.append(info["collided"] or info["off_road"])
    times = rows[:, 0]
    return {
        **dict(zip(("ms", "p99_ms", "worst_ms"), np.percentile(times, (50, 99, 100)), strict=True)),
        **dict(zip(("cut_short", "iterations", "converged"), rows[:, 1:].mean(0), strict=True)),
        "late": float((times > (budget_ms or _BUDGET_MS)).mean()),
        "failures": float(np.mean(failures)),
    }
