"""What a replan is compiled for, what it is given, what it remembers and what it returns."""

import inspect
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rakempc.envs.scene import USER_SLOTS
from rakempc.mpc.branch.topology import Layout
from rakempc.mpc.plan.grip import Grip
from rakempc.mpc.plan.reasons import Reasons
from rakempc.mpc.policies.fallback import LastPlan
from rakempc.mpc.policies.lineup import Given, Lineup
from rakempc.solvers import Settings, Solution


class Structure(NamedTuple):
    """Everything that needs a compile of its own."""

    layout: Layout
    cvar: bool
    substeps: int
    method: str
    settings: Settings
    backend: str = "auto"
    parts: Lineup = Lineup.of()
    has_rear_axle: bool = False
    users: int = USER_SLOTS  # in a Scene


class Numbers(NamedTuple):
    """Everything else, as arguments of the compiled program."""

    weights: dict[str, Any]
    model: dict[str, Any]
    horizon: Any
    alpha: Any
    likeliest_only: Any
    parts: Any = Lineup.of().numbers
    max_iterations: Any = 1e9  # of one solve, if that is less than the settings allow


class Memory(NamedTuple):
    started: Array
    predictor: Any
    modes: Array  # the probabilities of each slot's, as last predicted
    foreseen: Array  # (2, slots, MODES, steps) x and y of each mode's likeliest future
    claimed: Array  # (slots, MODES) the probabilities as the predictor itself gave them
    subjects: Array  # (slots,) the ids of the moving road users that it predicted, or -1
    grip: Grip
    speed: Array
    sent: Array  # the last few controls, newest first; NaN before the first
    solution: Solution
    dt: Array  # its steps
    next_dt: Array  # those that the next replan will take
    probability: Array  # of the solution's nodes
    last_plan: LastPlan
    exposure: Array  # what a second's hazard cost at each tooth of a comb
    reasons: Reasons


class Output(NamedTuple):
    acceleration: Array
    steering: Array
    iterations: Array
    status: Array
    fallback: Array


def first_memory(predictor: Any, slots: int) -> Any:
    if isinstance(predictor, Given) or not predictor.has("start"):
        return None
    with predictor.blamed("start"), jax.ensure_compile_time_eval():
        start = predictor.instance.start
        first = start(slots=slots) if "slots" in inspect.signature(start).parameters else start()
        return jax.tree.map(lambda a: np.asarray(jnp.asarray(a)), first)
