"""What a run was made with."""

import os
import platform
from collections.abc import Sequence
from importlib import metadata
from typing import Any

from rakempc import __version__

_PACKAGES = (
    "jax",
    "jaxlib",
    "llvmlite",
    "ray",
    "numpy",
    "gymnasium",
    "pyarrow",
    "hydra-core",
    "optuna",
)


def package_versions(more: Sequence[str] = ()) -> dict[str, str | None]:
    """None for a package that is not installed."""
    versions: dict[str, str | None] = {"python": platform.python_version(), "rakempc": __version__}
    for name in (*_PACKAGES, *more):
        try:
            versions[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            versions[name] = None
    return versions


def hardware() -> dict[str, Any]:
    """The driver's. Each episode records the host and device that ran it."""
    return {"system": platform.platform(), "machine": platform.machine(), "cores": os.cpu_count()}
