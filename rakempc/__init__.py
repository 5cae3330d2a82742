"""Scenario-tree model predictive control, from the linear algebra to the cluster."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from rakempc import moved

if TYPE_CHECKING:
    from rakempc.driving.training.train import train as train
    from rakempc.experiments.api import run as run
    from rakempc.experiments.api import tune as tune
    from rakempc.experiments.data.results import Run as Run
    from rakempc.experiments.report.terminal import print_summary as print_summary
    from rakempc.platform.errors import Refusal as Refusal
    from rakempc.platform.errors import StorageError as StorageError

__version__ = "0.15.0"
_HOMES = {
    "run": "experiments.api",
    "tune": "experiments.api",
    "train": "driving.training.train",
    "Run": "experiments.data.results",
    "print_summary": "experiments.report.terminal",
    "Refusal": "platform.errors",
    "StorageError": "platform.errors",
}

moved.keep_importable()


def __getattr__(name: str) -> Any:
    """Only on demand, so that the solvers can be had without Hydra and Ray."""
    if name not in _HOMES:
        raise AttributeError(f"module 'rakempc' has no attribute {name!r}")
    return getattr(import_module(f"rakempc.{_HOMES[name]}"), name)
