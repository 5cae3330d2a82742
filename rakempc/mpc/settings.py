"""The controller's settings. They double as Hydra's structured configs.

A TreeShape decides the compiled program. Weights and Model are numbers passed to it.
"""

from dataclasses import dataclass, field

INTENTS = 4  # of a road user, for our predictor
MODES = 4  # into which any predictor's futures of a road user are grouped
BRANCHING_KINDS = ("tree", "cvar")
KINDS = (*BRANCHING_KINDS, "guarded", "nominal", "robust")
MAX_NODES = 100_000
MAX_STEPS = 10_000
MAX_DEPTH = 8
MAX_SLOTS = 32


@dataclass
class TreeShape:
    horizon: float = 4.0
    steps: int = 16
    depth: int = 2  # how many road users the tree branches on, one after another
    branch_times: list[float] = field(default_factory=lambda: [0.5, 1.25, 2.0, 2.75])
    width: int = 3  # children per branching; the last one stands for all remaining intents
    max_nodes: int = 110  # the least likely branches are merged to fit
    slots: int = 4  # collision constraints per node


@dataclass
class Weights:
    """Costs per second. The last three are the exact penalties of the soft constraints."""

    speed: float = 0.5
    offset: float = 1.0
    heading: float = 30.0
    acceleration: float = 0.4
    lateral_acceleration: float = 0.4
    jerk: float = 0.08  # on the change of the control that is applied
    off_route: float = 1.0  # per metre between the chosen lane and the route
    speeding: float = 20.0
    off_road: float = 2000.0
    collision: float = 400.0


@dataclass
class Model:
    """The predictor, its Bayesian filter, and the margins kept from what it predicts."""

    vehicle_prior: list[float] = field(default_factory=lambda: [0.66, 0.1, 0.14, 0.1])
    pedestrian_prior: list[float] = field(default_factory=lambda: [0.65, 0.05, 0.2, 0.1])
    switch_time: float = 1.5  # seconds until an intent is drawn from the prior again, on average
    velocity_noise: float = 0.2  # scale of the error in a velocity predicted one step ahead
    margin_along: float = 0.8
    margin_across: float = 0.3
    headway: float = 0.15
    min_acceleration: float = -10.0  # the plan keeps to these bounds and to the vehicle's
    max_acceleration: float = 10.0
    max_lateral_acceleration: float = 4.8
    # A mode that is not branched on counts up to the horizon if it has this share of the likeliest
    # one's probability. The rest count for `guard_time`, within which there is no time to replan.
    likely_share: float = 0.4
    guard_time: float = 1.8
    guard_fade: float = 0.0  # seconds in which their penalty then falls to 1/e


# `guarded` has no branches to fall back on, and does best with a short guard that fades.
GUARDED = Model(likely_share=0.25, guard_time=1.0, guard_fade=0.5)
