"""What a run was made with."""

import os
import platform
from importlib import metadata
from typing import Any

_PACKAGES = (
    "rakempc",
    "jax",
    "jaxlib",
    "ray",
    "numpy",
    "gymnasium",
    "pyarrow",
    "hydra-core",
    "highway-env",
)


def package_versions() -> dict[str, str]:
    return {
        "python": platform.python_version(),
        **{name: metadata.version(name) for name in _PACKAGES},
    }


def hardware() -> dict[str, Any]:
    """The driver's. Each episode records the host and device that ran it."""
    return {"system": platform.platform(), "machine": platform.machine(), "cores": os.cpu_count()}
