"""Modules that a release had under another path, and that stay importable by it."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_NEW_HOMES = {
    "solvers.trees": "plan tree",
    "solvers.lqr": "lifting methods rake_compress riccati sequential",
    "solvers.nonlinear": "barrier derivatives instance interior_point line_search newton "
    "optimality problem settings solution solver start",
    "solvers.backends.xla": "columns contraction fusion heap neighbours runtime tiling",
    "mpc.predict": "belief intents",
    "mpc.branch": "topology",
    "mpc.plan": "clearance manoeuvres risk scenarios walls warm_start",
    "mpc.policies": "controller idm_policy packing program tree_policy",
    "envs.geometry": "boxes polyline route",
    "envs.maps": "lanes routing",
    "envs.motion": "bicycle idm",
    "envs.view": "render",
    "experiments.data": "manifest provenance results schemas",
    "experiments.running": "backlog chunk dry_run preflight progress resume runner worker",
    "experiments.analysis": "intervals performance statistics",
}
# The native back end's modules, by their new folder in `solvers.backends`.
_FROM_NATIVE = {
    "": "call",
    "cpu.": "kernel target workspace",
    "compiler.": "builder cache ir survey codegen.access codegen.function codegen.instructions "
    "codegen.lanes codegen.memory codegen.values optimize optimize.coalesce optimize.dead_code "
    "optimize.latency optimize.order translate translate.arrays translate.contraction "
    "translate.control translate.elementary translate.elementwise translate.expansions "
    "translate.indexing translate.reductions translate.rows translate.shapes "
    "translate.translator translate.tree_passes",
}
# Modules and packages that left `experiments`, by their old and their new folder.
_FROM_EXPERIMENTS = {
    ("", ""): "cli bench",
    ("", "driving.episodes."): "closed_loop factory metrics",
    ("", "driving."): "rare_events replay solutions",
    ("analysis.", "driving.analysis."): "frontiers hull",
    ("bench.", "bench."): "answers backends census driver driving driving_case fatrop gpu_check "
    "hpipm ipopt loop suite timing tree_lqr",
    ("config.", "conf."): "schema",
    ("config.", "driving.config."): "parts sampling",
    ("data.", "driving."): "migration scenario_files",
    ("data.", "driving.episodes."): "recording steps",
    ("episodes.", "driving.episodes."): "closed_loop factory metrics nuplan tape",
    ("rare_events.", "driving.rare_events."): "fit proposals",
    ("replay.", "driving.replay."): "birds_eye episode viewer write",
    ("report.", "driving.report."): "frontier_figure gallery notable sentences",
    ("report.", "driving.replay."): "birds_eye",
    ("running.", "driving.rare_events."): "pilot",
    ("solutions.", "driving.solutions."): "checker export score",
}
_BACKENDS = "rakempc.solvers.backends"
_EMPTIED = (f"{_BACKENDS}.native", f"{_BACKENDS}.native.codegen")  # packages that were split up
MOVED = (
    {
        f"rakempc.{home.partition('.')[0]}.{name}": f"rakempc.{home}.{name}"
        for home, names in _NEW_HOMES.items()
        for name in names.split()
    }
    | {
        f"{_BACKENDS}.native.{name}": f"{_BACKENDS}.{home}{name}"
        for home, names in _FROM_NATIVE.items()
        for name in names.split()
    }
    | {
        f"rakempc.experiments.{old}{name}": f"rakempc.{new}{name}"
        for (old, new), names in _FROM_EXPERIMENTS.items()
        for name in names.split()
    }
    | {
        f"{_BACKENDS}.native.codegen.module": f"{_BACKENDS}.cpu.module",
        f"{_BACKENDS}.native.translate.slots": f"{_BACKENDS}.compiler.translate.variables",
        f"{_BACKENDS}.xla.shelves": f"{_BACKENDS}.xla.dataflow",
        f"{_BACKENDS}.xla.blocks": "rakempc.solvers.lqr.batched_blocks",
        "rakempc.solvers.blocks": "rakempc.solvers.lqr.batched_blocks",
        "rakempc.mpc.branching": "rakempc.mpc.branch.relevance",
        "rakempc.mpc.ocp": "rakempc.mpc.plan.driving",
        "rakempc.mpc.prediction": "rakempc.mpc.predict.tracks",
        "rakempc.envs.simulator": "rakempc.envs.stories.simulator",
        "rakempc.experiments.report.replay": "rakempc.driving.replay.write",
        "rakempc.experiments.replay.again": "rakempc.driving.replay.rerun",
        "rakempc.experiments.bench.twin": "rakempc.bench.casadi_driving",
        "rakempc.experiments.running.continuation": "rakempc.experiments.running.kept_defaults",
        "rakempc.experiments.running.crew": "rakempc.experiments.running.actors",
        "rakempc.experiments.running.pools": "rakempc.experiments.running.actors",
        "rakempc.experiments.running.rounds": "rakempc.experiments.running.benchmark",
        "rakempc.envs.commonroad.warden": "rakempc.envs.maps.stop_lines",
        "rakempc.envs.geometry.lanes": "rakempc.envs.maps.lanes",
        "rakempc.envs.geometry.routing": "rakempc.envs.maps.routing",
    }
)
# Names that left a module which is still there, with their new home.
_LEFT = {
    "rakempc.envs.traffic": ("rakempc.envs.stories.traffic", "Traffic"),
    "rakempc.experiments.analysis.statistics": (
        "rakempc.driving.metrics",
        "RATES RARE MEANS TAILS",
    ),
    "rakempc.experiments.data.schemas": (
        "rakempc.driving.columns",
        "EPISODES STEPS RECORDINGS STATE FAILURES",
    ),
}


class _Finder:
    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        if name in _EMPTIED:
            return ModuleSpec(name, None, is_package=True)
        return ModuleSpec(name, self) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, placeholder: ModuleType) -> None:
        """An import gives whatever stands under the name afterwards."""
        sys.modules[placeholder.__name__] = importlib.import_module(MOVED[placeholder.__name__])


def keep_importable() -> None:
    """First in line, or a moved package's modules would be found in its folder and run twice."""
    sys.meta_path.insert(0, _Finder())


def attribute(package: str, name: str) -> Any:
    """For a `__getattr__`. A package had its modules as attributes too."""
    home, names = _LEFT.get(package, ("", ""))
    if name in names.split():
        return getattr(importlib.import_module(home), name)
    if f"{package}.{name}" not in MOVED:
        raise AttributeError(f"module {package!r} has no attribute {name!r}")
    return importlib.import_module(f"{package}.{name}")
