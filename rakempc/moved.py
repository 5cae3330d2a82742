"""Modules that a release had under another path, and that stay importable by it."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

_NEW_HOMES = {
    "solvers.trees": "plan tree",
    "solvers.lqr": "lifting methods rake_compress riccati sequential",
    "solvers.nonlinear": "barrier derivatives instance interior_point line_search newton "
    "optimality problem settings solution solver start",
    "solvers.backends.xla": "blocks columns contraction fusion heap neighbours runtime tiling",
    "mpc.predict": "belief intents",
    "mpc.branch": "topology",
    "mpc.plan": "clearance manoeuvres risk scenarios walls warm_start",
    "mpc.policies": "controller idm_policy packing program tree_policy",
    "envs.geometry": "boxes lanes polyline route routing",
    "envs.motion": "bicycle idm",
    "envs.view": "render",
    "experiments.episodes": "closed_loop factory metrics",
    "experiments.data": "manifest provenance results schemas",
    "experiments.running": "backlog chunk dry_run preflight progress resume runner worker",
    "experiments.analysis": "intervals performance statistics",
}
MOVED = {
    f"rakempc.{home.partition('.')[0]}.{name}": f"rakempc.{home}.{name}"
    for home, names in _NEW_HOMES.items()
    for name in names.split()
} | {
    "rakempc.mpc.branching": "rakempc.mpc.branch.relevance",
    "rakempc.mpc.ocp": "rakempc.mpc.plan.driving",
    "rakempc.mpc.prediction": "rakempc.mpc.predict.tracks",
    "rakempc.envs.simulator": "rakempc.envs.stories.simulator",
    "rakempc.envs.traffic": "rakempc.envs.stories.traffic",
    "rakempc.experiments.report.replay": "rakempc.experiments.replay.write",
    "rakempc.experiments.report.birds_eye": "rakempc.experiments.replay.birds_eye",
}


class _Finder:
    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, placeholder: ModuleType) -> None:
        """An import gives whatever stands under the name afterwards."""
        sys.modules[placeholder.__name__] = importlib.import_module(MOVED[placeholder.__name__])


def keep_importable() -> None:
    sys.meta_path.append(_Finder())


def attribute(package: str, name: str) -> ModuleType:
    """For a package's `__getattr__`: it had its modules as attributes too."""
    if f"{package}.{name}" not in MOVED:
        raise AttributeError(f"module {package!r} has no attribute {name!r}")
    return importlib.import_module(f"{package}.{name}")
