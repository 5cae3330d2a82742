"""What a term of the problem and a vehicle model are given, and what they return.

A state `x` is a vector: x, y, heading and speed, then the vehicle model's own states, and last the
acceleration and the steering angle with which the car arrives. The model sees all but those two.
"""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np

from rakempc.envs.motion import bicycle
from rakempc.envs.scene import UNLIMITED, Array
from rakempc.mpc.frames import Frame
from rakempc.mpc.plan.walls import Walls
from rakempc.mpc.predict.interface import Tracks
from rakempc.mpc.settings import Model, Weights


class Control(NamedTuple):
    """For one step. The solver chooses the two rates, which lead to the rest."""

    acceleration: Array
    steering: Array
    slip: Array  # the angle between a kinematic bicycle's heading and its centre's velocity
    jerk: Array = 0.0
    steering_rate: Array = 0.0

    @staticmethod
    def of(acceleration: Array, steering: Array, *rates: Array, xp: Any = jnp) -> "Control":
        return Control(acceleration, steering, bicycle.slip_angle(steering, xp), *rates)


class Nodes(NamedTuple):
    """The scenario tree, with a row for each node in every array."""

    stage: np.ndarray  # steps from the root
    time: Array
    dt: Array  # of the step into the node
    dt_out: Array  # of the step for which its control acts
    probability: Array
    road: Frame  # where the coarse manoeuvre, near which the plan will lie, puts the node
    coarse: Array  # (nodes, 4) that manoeuvre's states
    distance: Array  # how far along the road that is
    lane: Array  # the offset that it steers for
    users: Tracks  # (nodes, slots, futures) at the node's time
    weights: Array  # (nodes, slots, futures) what each future counts for there
    walls: Walls  # (nodes, tree.slots) the nearest of them, as half-planes
    # These are the same for all nodes.
    last_control: Control
    grip: Array
    trouble: Array  # the cost of the danger and the missed goal that the coarse manoeuvre leaves
    costs: Weights
    model: Model
    pull: Array = 0.0  # (nodes,) what each metre further along the road saves
    room: Array = UNLIMITED  # how far it may go, for a stop line or to give way
    leaders: Array = None  # (teeth + 1,) the track that each of a comb's stands for, or -1


class Term(Protocol):
    """Costs and constraints, in JAX. It has any of these, and at least one of the middle four:

    prepare(scene, nodes)            arrays with a row for each node; `data` is one node's row
    cost(x, data)                    a number, which is weighted by the node's probability
    control_cost(x, u, data)         the same, for the Control that is chosen at the node
    constraint(x, data)              a number or a vector that must not exceed zero
    control_constraint(x, u, data)   the same
    penalty, or penalty(data)        makes the constraints soft, at this cost per unit of violation
    equality = True                  makes them equalities
    """


class Step(NamedTuple):
    """What a vehicle model knows of the step into a node."""

    dt: Array
    grip: Array  # the share of an acceleration that the road is found to give
    half_wheelbase: Array
    course: Array  # that the coarse manoeuvre takes
    stretch: Array  # zero on the first step, which is exact
    rear_axle: Any = None  # as in the Scene, but None where that has none
    substeps: Any = None  # the Euler steps that the environment takes, as an int

    def without_weaving(self, x: Array, u: Control, new: list[Array]) -> list[Array]:
        """A plan that cannot brake in time would weave to lose ground, which is bad driving and a
        hard, nonconvex problem. This cancels that gain in the `new` state, to second order."""
        gain = self.stretch * (x[2] + u.slip - self.course) ** 2 / 2
        return [new[k] + gain * (new[k] - x[k]) for k in (0, 1)] + new[2:]


class VehicleModel(Protocol):
    """The dynamics that the plan obeys, in JAX.

    An optional `own_states` names the states after the first four. An optional
    `observe(scene, expected)` returns their present values. Without it they are the `expected`
    ones, which the last plan foresaw, and zero at the start.
    """

    def step(self, x: Array, u: Control, step: Step) -> Any:
        """The next state."""
