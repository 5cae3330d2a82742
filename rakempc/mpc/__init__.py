"""Policies. `receding_horizon` makes one of any problem. A car's replan is a line of stages,
`predict`, `branch` and `plan`, of which the `policies` are made. A `Planner` drives one car
from a loop of the user's own."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from rakempc import moved
from rakempc.mpc.policy import Decision, Policy

if TYPE_CHECKING:
    from rakempc.mpc.branch.interface import Branching, BranchingRule, Prospects, fanned
    from rakempc.mpc.parts import PartError
    from rakempc.mpc.plan.interface import Control, Nodes, Step, Term, VehicleModel
    from rakempc.mpc.planner import Plan, Planner
    from rakempc.mpc.policies.tree_policy import TreePolicy
    from rakempc.mpc.predict.interface import (
        BatchPredictor,
        Futures,
        Hidden,
        Onsets,
        Outlook,
        Predictor,
        Tracks,
    )
    from rakempc.mpc.receding_horizon import RecedingHorizon

__all__ = [
    "BatchPredictor",
    "Branching",
    "BranchingRule",
    "Control",
    "Decision",
    "Futures",
    "Hidden",
    "Nodes",
    "Onsets",
    "Outlook",
    "PartError",
    "Plan",
    "Planner",
    "Policy",
    "Predictor",
    "Prospects",
    "RecedingHorizon",
    "Step",
    "Term",
    "Tracks",
    "TreePolicy",
    "VehicleModel",
    "fanned",
]
_HOMES = {
    "receding_horizon": "RecedingHorizon",
    "parts": "PartError",
    "predict.interface": "BatchPredictor Futures Hidden Onsets Outlook Predictor Tracks",
    "branch.interface": "Branching BranchingRule Prospects fanned",
    "plan.interface": "Control Nodes Step Term VehicleModel",
    "planner": "Plan Planner",
    "policies.tree_policy": "TreePolicy",
}


def __getattr__(name: str) -> Any:
    """Reading a config imports this package, and should not wait for JAX."""
    for home, names in _HOMES.items():
        if name in names.split():
            return getattr(import_module(f"{__name__}.{home}"), name)
    return moved.attribute(__name__, name)
