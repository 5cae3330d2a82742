"""`rakempc bench`: runs the suites on one core or one GPU, and writes a table and its curves."""

import os
from collections.abc import Callable, Iterator
from typing import Any

import pyarrow as pa

from rakempc.experiments.bench.backends import backend_rows, batch_rows
from rakempc.experiments.bench.driving import driving_rows
from rakempc.experiments.bench.fatrop import fatrop_rows
from rakempc.experiments.bench.loop import loop_rows
from rakempc.experiments.bench.timing import HAS_CASADI
from rakempc.experiments.bench.tree_lqr import lqr_rows
from rakempc.experiments.config.groups import require_name
from rakempc.experiments.console import plain_console
from rakempc.experiments.report.plotting import as_png, logarithmic, panels, shared_legend
from rakempc.experiments.report.tables import Grid
from rakempc.experiments.report.terminal import print_grid
from rakempc.experiments.results import grouped
from rakempc.mpc.settings import MAX_NODES
from rakempc.platform.devices import describe_device
from rakempc.platform.errors import Refusal
from rakempc.platform.folder import Folder
from rakempc.solvers import configure
from rakempc.solvers.lqr.methods import METHODS

SUITES: dict[str, Callable[[bool], Iterator[dict[str, Any]]]] = {
    "lqr": lqr_rows,
    "driving": driving_rows,
    "batch": batch_rows,
    "fatrop": fatrop_rows,
    "backends": backend_rows,
    "loop": loop_rows,
}
_FORMATS = {
    "ms": ".3f",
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
    os.environ["PJRT_NPROC"] = "1"
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    configure()
    device = describe_device()
    if not HAS_CASADI:
        console.print("casadi is not installed, so IPOPT, Fatrop and HPIPM are left out")
    for name, suite in SUITES.items():  # in this order: only the last uses the compile cache
        if names and name not in names:
            continue
        rows = []
        with console.status(name) as status:
            for row in lqr_rows(quick, nodes) if nodes and name == "lqr" else suite(quick):
                status.update(f"{name}: {row['case']}, {row['nodes']} nodes")
                speedup = row.get("peer_ms") and row["peer_ms"] / row["ms"]
                backend = (
                    "" if row["solver"] not in METHODS else "native" if device == "cpu" else "xla"
                )
                rows.append({"backend": backend} | row | {"device": device, "speedup": speedup})
        table = pa.Table.from_pylist(rows, _SCHEMA)
        folder.write_table(f"{name}.parquet", table)
        print_grid(_grid(table), f"{name} on {device}; speedup is peer_ms / ms")
        if name not in ("backends", "loop"):
            folder.write(f"{name}.png", _curves(table))
    print(f"results: {folder}")


def _grid(table: pa.Table) -> Grid:
    shown = [*_LABELS, *(name for name in _FORMATS if table[name].null_count < len(table))]

    def cell(row: dict[str, Any], name: str) -> tuple[str, str]:
        return "" if row[name] is None else format(row[name], _FORMATS.get(name, "")), ""

    return Grid(shown, [[cell(row, name) for name in shown] for row in table.to_pylist()])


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
