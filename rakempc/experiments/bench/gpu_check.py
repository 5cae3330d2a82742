"""`rakempc gpu-check`: is a GPU right, how fast is it, and which batch suits it?"""

import json
import multiprocessing
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import jax
import numpy as np

from rakempc.envs.stories.simulator import TrafficVectorEnv
from rakempc.experiments.bench import answers
from rakempc.experiments.bench.driving import driving_rows
from rakempc.experiments.bench.suite import keep_to_one_core_if_cpu, print_rows
from rakempc.experiments.bench.tree_lqr import lqr_rows
from rakempc.experiments.console import plain_console
from rakempc.experiments.data.provenance import hardware, package_versions
from rakempc.experiments.episodes.closed_loop import drive
from rakempc.mpc.policies.tree_policy import TreePolicy
from rakempc.platform.cluster import environment
from rakempc.platform.devices import CUDA_ADVICE
from rakempc.platform.folder import folder_and_name
from rakempc.solvers import configure

_BATCHES = (1, 4, 16, 64, 256, 1024, 4096)
_NEARLY_BEST = 0.9  # a smaller batch answers sooner, and loses less when an actor dies
Rows = Iterator[dict[str, Any]]


def check_gpu(output: str, quick: bool) -> bool:
    """Whether the answers agree. The file is rewritten after each row, whatever happens next."""
    folder, name = folder_and_name(output)
    keep_to_one_core_if_cpu()
    configure()
    device, console = jax.devices()[0], plain_console(stderr=True)
    if device.platform == "cpu":
        console.print(
            "JAX finds no GPU, so the GPU's program is checked on the CPU, and all times are the "
            f"CPU's own. To use a card, {CUDA_ADVICE}",
            soft_wrap=True,
        )
    found: dict[str, Any] = {
        "platform": device.platform,
        "device": device.device_kind,
        "driver": device.client.platform_version,
        "hardware": hardware(),
        "packages": package_versions(),
        "errors": {},
    }

    def save() -> None:
        folder.write(name, json.dumps(found, indent=1).encode())

    folder.make()
    save()
    parts: dict[str, Callable[[bool], Rows]] = {
        "answers": _compared,
        "loop": _by_batch,
        "lqr": lqr_rows,
        "driving": driving_rows,
    }
    for part, rows in parts.items():
        found[part] = []
        with console.status(part) as status:
            for row in _until_error(partial(rows, quick), part, found["errors"]):
                status.update(f"{part}: {row['case']}")
                found[part].append(row)
                save()
        print_rows(found[part], f"{part} on {device.device_kind}")
    checked = "answers" not in found["errors"]
    found["agrees"] = checked and all(row["agrees"] for row in found["answers"])
    found["suggested_batch"] = suggested_batch(found["loop"])
    save()
    for part, error in found["errors"].items():
        print(f"{part} stopped early: {error}")
    print(
        "the answers agree with the CPU's" if found["agrees"] else "THE ANSWERS ARE NOT THE CPU'S"
    )
    print(f"suggested: cluster.batch={found['suggested_batch']}")
    print(f"please send us {folder.shown(name)}")
    return found["agrees"]


def suggested_batch(rows: list[dict[str, Any]]) -> int | None:
    best = max((row["replans_per_s"] for row in rows), default=0)
    good = [row["batch"] for row in rows if row["replans_per_s"] >= _NEARLY_BEST * best]
    return min(good, default=None)


def _until_error(rows: Callable[[], Rows], part: str, errors: dict[str, str]) -> Rows:
    try:
        yield from rows()
    except Exception as error:  # such as a card that is full; the other parts are still of use
        errors[part] = f"{type(error).__name__}: {error}"


def _compared(quick: bool) -> Rows:
    with (
        environment({"JAX_PLATFORMS": "cpu"}),
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as other,
    ):
        references = other.submit(answers.on_the_cpu, quick).result()
    for question, expected in zip(answers.questions(quick), references, strict=True):
        found = question.ask(True)
        gap = float(abs(found - expected).max()) if found.shape == expected.shape else np.nan
        yield {
            "case": question.name,
            "difference": gap if np.isfinite(gap) else None,
            "tolerance": question.tolerance,
            "agrees": gap <= question.tolerance,
        }


def _by_batch(quick: bool) -> Rows:
    """Whole replans with the simulator, until a larger batch no longer pays."""
    rates = list[float]()
    for batch in _BATCHES[:2] if quick else _BATCHES:
        policy, envs = TreePolicy(batch=batch), TrafficVectorEnv(batch, "cut_in")
        compiling = drive(envs, policy, range(batch)).setup_seconds
        began, replans, solve_ms = time.perf_counter(), 0, list[float]()
        while time.perf_counter() - began < (0.2 if quick else 3):
            first = len(solve_ms) * batch
            trace = drive(envs, policy, range(first, first + batch))
            replans += int(trace.steps.sum())
            solve_ms.append(float(np.median(trace.decisions["solve_ms"])))
        rates.append(replans / (time.perf_counter() - began))
        yield {
            "case": "cut_in",
            "nodes": policy.nodes,
            "solver": policy.method,
            "backend": policy.backend,
            "batch": batch,
            "ms": float(np.median(solve_ms)),
            "replans_per_s": rates[-1],
            "compile_s": compiling,
        }
        if len(rates) > 1 and _NEARLY_BEST * rates[-1] < rates[-2]:
            return
