"""What a GPU would have to launch and wait for. XLA's GPU compiler says so without a device.

Nothing runs, so there are counts and bytes here, and never a time but the compiler's.
"""

import importlib.util
import re
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
from jax.experimental import topologies

from rakempc.bench import tree_lqr
from rakempc.bench.timing import xla_bytes
from rakempc.envs.scene import blank_scene
from rakempc.mpc.policies.kernel_program import BATCHED, FlaggedReplan
from rakempc.mpc.policies.program import PackedReplan
from rakempc.mpc.policies.tree_policy import TreePolicy
from rakempc.mpc.settings import TreeShape
from rakempc.solvers import family
from rakempc.solvers.backends.cuda import ptx
from rakempc.solvers.backends.cuda.kernel import kernel_for
from rakempc.solvers.lqr.methods import METHODS
from rakempc.solvers.trees.tree import FAMILIES

HAS_COMPILER = importlib.util.find_spec("jax_cuda12_plugin") is not None
_NODES, _EPISODES = 8192, 256
# From NVIDIA's data sheet of the SXM model.
_H100 = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_core_limit": 65536,
    "registers_per_block_limit": 65536,
    "shared_memory_per_block": 49152,
    "shared_memory_per_block_optin": 232448,
    "shared_memory_per_core": 233472,
    "l2_cache_size": 52428800,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 65535,
    "block_dim_limit_z": 65535,
    "memory_bandwidth": 3352000000000,
    "device_memory_size": 85017493504,
}
# Of our kernel, beyond XLA's one call: a memset, the Scenes' copy, the controls' copy and its wait.
_AROUND_THE_KERNEL = {"launches": 3, "waits": 1}
_FREE = (
    "parameter",
    "constant",
    "tuple",
    "get-tuple-element",
    "bitcast",
    "after-all",
    "opt-barrier",
)


class Count(NamedTuple):
    launches: int  # kernels and copies
    waits: int  # of the host for a number from the device


def census_rows(quick: bool) -> Iterator[dict[str, Any]]:
    size = tree_lqr.SIZES[0] if quick else _NODES
    shared = {"solver": "rake_compress", "backend": "xla", "device": "H100, compiled only"}
    for name in FAMILIES[:1] if quick else FAMILIES:
        both = tree_lqr.both_steps(family(name, size), "edge", "rake_compress", "xla")
        row = {"case": name, "nodes": size, "work": "factor and solve"}
        yield shared | row | census(both, *tree_lqr.instance(size))
    if not quick:
        policy = TreePolicy(tree=TreeShape(), method="rake_compress", backend="xla")
        replan, like = PackedReplan(policy.structure(blank_scene())).in_lockstep(_EPISODES)
        row = {"case": "replan", "nodes": policy.nodes, "work": f"{_EPISODES} episodes"}
        yield shared | row | census(replan, *like)
        for method in METHODS:
            yield shared | row | {"solver": method, "backend": "cuda"} | _of_our_kernel(method)


def _of_our_kernel(method: str) -> dict[str, Any]:
    """Its time runs from the first trace to the card's machine code."""
    jax.clear_caches()
    began = time.perf_counter()
    program = FlaggedReplan(TreePolicy(tree=TreeShape(), method=method).structure(blank_scene()))
    kernel = kernel_for(*program.surveyed()[:2], BATCHED, emulated=False)
    ptx.assembled(kernel.code, "sm_90")
    like = (
        jax.ShapeDtypeStruct((_EPISODES,) * differs + a.shape, a.dtype)
        for a, differs in zip(program.flagged_like, BATCHED, strict=True)
    )
    # A compiler with no device takes no callback, but here there is nothing else to compile.
    program = _lowered(lambda *given: kernel(_EPISODES, given), *like).compiler_ir("hlo")
    counted = count(program.as_hlo_module().to_string())._asdict()
    found = {name: number + _AROUND_THE_KERNEL[name] for name, number in counted.items()}
    return found | {"compile_s": time.perf_counter() - began}


def census(function: Callable[..., Any], *like: Any) -> dict[str, Any]:
    began = time.perf_counter()
    program = _lowered(function, *like).compile()
    seconds = time.perf_counter() - began
    hlo = str(program.as_text())
    row = count(hlo)._asdict() | {"compile_s": seconds, "memory_mb": xla_bytes(program) / 2**20}
    if once := iteration(hlo):
        row |= {"iteration_launches": once.launches, "iteration_waits": once.waits}
    return row


def _lowered(function: Callable[..., Any], *like: Any) -> Any:
    jax.devices()  # loads the plugin
    sheet = " ".join(f"{name}: {value}" for name, value in _H100.items())
    target = f'platform_name: "CUDA" device_description_str: "H100" gpu_device_info {{ {sheet} '
    target += "cuda_compute_capability { major: 9 } }"
    gpu = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1")
    place = jax.sharding.SingleDeviceSharding(gpu.devices[0])
    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=place), like)
    return jax.jit(function).lower(*shapes)


def count(hlo: str) -> Count:
    """A loop of known length counts for all its passes, and any other for one pass and a wait.
    A conditional counts for its costliest branch and a wait."""
    return _counted(hlo, [])


def iteration(hlo: str) -> Count | None:
    """One pass of the interior point loop, which is the innermost that waits for other loops."""
    loops: list[Count] = []
    _counted(hlo, loops)
    return min((loop for loop in loops if loop.waits > 1), default=None)


def _counted(hlo: str, loops: list[Count]) -> Count:
    """`loops` gets those of unknown length."""
    bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", hlo, re.M | re.S))

    def named(key: str, line: str) -> list[Count]:
        lists = re.findall(rf"\b{key}=(\{{.*?\}}|\S+)", line)
        return [total(name) for name in re.findall(r"%([^,\s}]+)", " ".join(lists))]

    def of_line(line: str) -> tuple[int, int]:
        operation = re.findall(r" = .*?\s([a-z][a-z-]*)\(", line)[0]
        if operation == "while":
            (body,), (test,) = named("body", line), named("condition", line)
            if known := re.search(r'"known_trip_count":\{"n":"(\d+)"', line):
                return int(known[1]) * body.launches, int(known[1]) * body.waits
            loops.append(Count(body.launches + test.launches, body.waits + 1))
            return loops[-1]
        if operation == "conditional":
            worst = max(named("(?:branch_computations|true_computation|false_computation)", line))
            return worst.launches, worst.waits + 1
        if operation == "call":
            return named("to_apply", line)[0]
        return operation not in _FREE and not operation.endswith("-done"), 0

    def total(name: str) -> Count:
        return Count(*map(sum, zip(*map(of_line, bodies[name].splitlines()), strict=True)))

    return total(re.findall(r"^ENTRY %(\S+)", hlo, re.M)[0])
