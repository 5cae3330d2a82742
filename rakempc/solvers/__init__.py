"""Tree contraction, the tree LQR and an interior point method, in JAX."""

from functools import partial

from rakempc import moved
from rakempc.solvers import lqr
from rakempc.solvers.backends.xla.callbacks import contract, expand
from rakempc.solvers.backends.xla.runtime import configure
from rakempc.solvers.lqr.lifting import lift_node_controls
from rakempc.solvers.nonlinear.problem import Constraint, Problem
from rakempc.solvers.nonlinear.risk import Risk
from rakempc.solvers.nonlinear.settings import PRESETS, Settings
from rakempc.solvers.nonlinear.solution import Multipliers, Residuals, Solution, Status
from rakempc.solvers.nonlinear.solver import Solver
from rakempc.solvers.trees.algebra import Algebra, Expansion
from rakempc.solvers.trees.builders import ScenarioTree, comb, fan, from_paths, markov_chain
from rakempc.solvers.trees.plan import Plan, PlanStatistics, plan_contraction
from rakempc.solvers.trees.tree import Tree, family

__getattr__ = partial(moved.attribute, __name__)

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
    "Risk",
    "ScenarioTree",
    "Settings",
    "Solution",
    "Solver",
    "Status",
    "Tree",
    "comb",
    "configure",
    "contract",
    "expand",
    "family",
    "fan",
    "from_paths",
    "lift_node_controls",
    "lqr",
    "markov_chain",
    "plan_contraction",
]
