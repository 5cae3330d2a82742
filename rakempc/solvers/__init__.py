"""Tree contraction, the tree LQR and an interior point method, in JAX."""

from rakempc.solvers import lqr
from rakempc.solvers.contraction import Algebra, Expansion, contract, expand
from rakempc.solvers.lifting import lift_node_controls
from rakempc.solvers.plan import Plan, PlanStatistics, plan_contraction
from rakempc.solvers.problem import Constraint, Problem
from rakempc.solvers.runtime import configure
from rakempc.solvers.settings import PRESETS, Settings
from rakempc.solvers.solution import Multipliers, Residuals, Solution, Status
from rakempc.solvers.solver import Solver
from rakempc.solvers.tree import Tree, family

__all__ = [
    "PRESETS",
    "Algebra",
    "Constraint",
    "Expansion",
    "Multipliers",
    "Plan",
    "PlanStatistics",
    "Problem",
    "Residuals",
    "Settings",
    "Solution",
    "Solver",
    "Status",
    "Tree",
    "configure",
    "contract",
    "expand",
    "family",
    "lift_node_controls",
    "lqr",
    "plan_contraction",
]
