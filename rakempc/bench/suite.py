"""`rakempc bench`: runs the suites on one core or one GPU, and writes a table and its curves."""

import os
from collections.abc import Callable, Iterator
from typing import Any

import jax
import pyarrow as pa

from rakempc.bench.backends import backend_rows, batch_rows
from rakempc.bench.census import HAS_COMPILER, census_rows
from rakempc.bench.driver import driver_rows
from rakempc.bench.driving import driving_rows
from rakempc.bench.fatrop import fatrop_rows
from rakempc.bench.host import host_rows
from rakempc.bench.kernel import kernel_rows
from rakempc.bench.larger import larger_rows
from rakempc.bench.loop import loop_rows
from rakempc.bench.planner import planner_rows
from rakempc.bench.reactor import HAS_DO_MPC, reactor_rows
from rakempc.bench.timing import HAS_CASADI
from rakempc.bench.traffic import traffic_rows
from rakempc.bench.tree_lqr import lqr_rows
from rakempc.experiments.config.groups import require_name
from rakempc.experiments.console import plain_console
from rakempc.experiments.data.results import grouped
from rakempc.experiments.report.plotting import as_png, logarithmic, panels, shared_legend
from rakempc.experiments.report.tables import Grid
from rakempc.experiments.report.terminal import print_grid
from rakempc.mpc.settings import MAX_NODES
from rakempc.platform.devices import describe_device, jax_devices
from rakempc.platform.errors import Refusal
from rakempc.platform.folder import Folder
from rakempc.solvers import configure
from rakempc.solvers.backends.choice import Choice
from rakempc.solvers.lqr.methods import METHODS

SUITES: dict[str, Callable[[bool], Iterator[dict[str, Any]]]] = {
    "lqr": lqr_rows,
    "driving": driving_rows,
    "batch": batch_rows,
    "fatrop": fatrop_rows,
    "larger": larger_rows,
    "reactor": reactor_rows,
    "backends": backend_rows,
    "census": census_rows,
    "kernel": kernel_rows,
    "host": host_rows,
    "loop": loop_rows,
    "traffic": traffic_rows,
    "planner": planner_rows,
    "driver": driver_rows,
}
_NATIVE_SUITES = ("batch", "backends", "kernel", "host")
_FORMATS = {
    "launches": ".0f",
    "waits": ".0f",
    "iteration_launches": ".0f",
    "iteration_waits": ".0f",
    "moved_mb": ".3f",
    "serial_passes": ".0f",
    "barriers": ".0f",
    "ms": ".3f",
    "p99_ms": ".3f",
    "worst_ms": ".3f",
    "late": ".3%",
    "cut_short": ".2%",
    "failures": ".2%",
    "iteration_ms": ".3f",
    "peer_ms": ".2f",
    "speedup": ".2f",
    "compile_s": ".1f",
    "memory_mb": ".2f",
    "iterations": ".1f",
    "converged": ".2%",
    "objective": ".8f",
    "control_gap_p50": ".1e",
    "control_gap_p99": ".1e",
}
_LABELS = {
    "case": pa.string(),
    "nodes": pa.int64(),
    "solver": pa.string(),
    "backend": pa.string(),
    "work": pa.string(),
}
_SCHEMA = pa.schema(_LABELS | dict.fromkeys(_FORMATS, pa.float64()) | {"device": pa.string()})


def run_suites(names: list[str], output: str, quick: bool, nodes: list[int] | None) -> None:
    if nodes and not 2 <= min(nodes) <= max(nodes) <= MAX_NODES:
        raise Refusal(f"--nodes: must be from 2 to {MAX_NODES}")
    for name in names:
        require_name("suite", name, list(SUITES))
    folder, console = Folder(output), plain_console(stderr=True)
    folder.make()
    if "driver" not in names:
        keep_to_one_core_if_cpu()
    elif len(set(names)) > 1:
        raise Refusal("suite driver: needs more than one core, so run it alone")
    configure()
    device = "cpu" if "driver" in names else describe_device()  # Ray must start before JAX
    obstacles = dict.fromkeys(_NATIVE_SUITES * (device != "cpu"), "needs JAX_PLATFORMS=cpu")
    if not HAS_COMPILER:
        obstacles["census"] = 'needs the `census` extra (pip install ".[census]")'
    for name, obstacle in obstacles.items():
        if name in names:
            raise Refusal(f"suite {name}: {obstacle}")
        if not names:
            console.print(f"{name} is left out, as it {obstacle}", soft_wrap=True)
    if not HAS_CASADI:
        console.print("casadi is not installed, so IPOPT, Fatrop and HPIPM are left out")
    if not HAS_DO_MPC and "reactor" in (names or SUITES):
        console.print("do-mpc is not installed, so it is left out (pip install do-mpc)")
    for name, suite in SUITES.items():  # in this order: only the last five use the compile cache
        if name in obstacles or name not in (names or SUITES.keys() - {"driver"}):
            continue
        rows = []
        with console.status(name) as status:
            for row in lqr_rows(quick, nodes) if nodes and name == "lqr" else suite(quick):
                status.update(f"{name}: {row['case']}, {row['work']}")
                speedup = row.get("peer_ms") and row["peer_ms"] / row["ms"]
                backend = Choice("auto").settle(None) if row["solver"] in METHODS else ""
                rows.append({"backend": backend, "device": device, "speedup": speedup} | row)
        table = pa.Table.from_pylist(rows, _SCHEMA)
        folder.write_table(f"{name}.parquet", table)
        print_rows(table.drop_columns("device").to_pylist(), f"{name} on {rows[0]['device']}")
        if name in ("lqr", "driving", "batch", "fatrop"):
            folder.write(f"{name}.png", _curves(table))
    print(f"results: {folder}")


def keep_to_one_core_if_cpu() -> None:
    """Call before JAX starts. A GPU's host threads keep all cores, or they would hold it up."""
    if "gpu" in jax_devices()[0]:
        return
    os.environ["PJRT_NPROC"] = "1"
    jax.config.update("jax_platforms", "cpu")  # or a CUDA plugin would look for a card, and give up
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


def print_rows(rows: list[dict[str, Any]], title: str) -> None:
    filled = (name for row in rows for name, value in row.items() if value is not None)
    order = {name: k for k, name in enumerate(_SCHEMA.names)}
    shown = sorted(dict.fromkeys(filled), key=lambda name: order.get(name, len(order)))

    def cell(value: Any, name: str) -> tuple[str, str]:
        form = _FORMATS.get(name, ".4g" if isinstance(value, float) else "")
        return "" if value is None else format(value, form), ""

    grid = Grid(shown, [[cell(row.get(name), name) for name in shown] for row in rows])
    print_grid(grid, title + "; speedup is peer_ms / ms" * ("speedup" in shown))


def _curves(table: pa.Table) -> bytes:
    cases = grouped(table, ["case"])
    with panels(len(cases)) as (figure, axes):
        for ax, ((case,), rows) in zip(axes, cases.items(), strict=True):
            for k, (label, curve) in enumerate(
                sorted(grouped(rows, ["solver", "backend", "work"]).items())
            ):
                ax.plot(
                    curve["nodes"],
                    curve["ms"],
                    "o-",
                    color=f"C{k}",
                    markersize=3,
                    label=", ".join(filter(None, label)),
                )
            ax.set(title=case, xlabel="nodes", ylabel="ms")
            logarithmic(ax.xaxis, 2)
            logarithmic(ax.yaxis)
        shared_legend(figure)
        return as_png(figure)
