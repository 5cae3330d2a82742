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
    branch_times: list[float] = field(default_factory=lambda: [0.75, 1.5, 2.0, 2.75])
    width: int = 3  # children per branching; the last one stands for all remaining intents
    max_nodes: int = 110  # the least likely branches are merged to fit
    slots: int = 4  # collision constraints per node


@dataclass
class Weights:
    """Costs per second. From `speeding` to `discomfort`, they are soft constraints' penalties."""

    speed: float = 1.0
    offset: float = 0.4
    heading: float = 15.0
    acceleration: float = 0.15
    lateral_acceleration: float = 0.25
    jerk: float = 0.04  # along the car and across it
    off_route: float = 0.5  # per metre between the chosen lane and the route
    speeding: float = 4.0
    off_road: float = 4000.0
    collision: float = 300.0
    discomfort: float = 110.0  # for exceeding a bound of comfort by as much again
    arrival: float = 200.0  # not per second: for missing a goal or a stop line by a metre


@dataclass
class Model:
    """The predictor, its Bayesian filter, the margins kept from what it predicts, and the car."""

    vehicle_prior: list[float] = field(default_factory=lambda: [0.6, 0.1, 0.2, 0.1])
    pedestrian_prior: list[float] = field(default_factory=lambda: [0.56, 0.05, 0.21, 0.18])
    switch_time: float = 1.5  # seconds until an intent is drawn from the prior again, on average
    velocity_noise: float = 0.14  # scale of the error in a velocity predicted one step ahead
    margin_along: float = 1.0
    margin_across: float = 0.38
    headway: float = 0.13
    min_acceleration: float = -10.0  # the plan keeps to these bounds and to the vehicle's
    max_acceleration: float = 10.0
    max_lateral_acceleration: float = 10.0
    # A mode that is not branched on counts up to the horizon if it has this share of the likeliest
    # one's probability. The rest count for `guard_time`, within which there is no time to replan.
    likely_share: float = 0.35
    guard_time: float = 1.2
    guard_fade: float = 0.4  # seconds in which their penalty then falls to 1/e
    # A mode of probability p counts for 1 + conviction * p^2 times as much, so that comfort yields
    # to a danger that is seen, and not to each one that is imaginable.
    conviction: float = 4.0
    follower_share: float = 1.0  # of the collision penalty, for a car behind in the ego's lane
    branch_reach: float = 2.8  # as `guard_time`, for the unlikely modes that are branched on
    branch_leeway: float = 0.25  # seconds by which the belief may move each of `tree.branch_times`
    reaction_time: float = 0.55  # from when the belief would be sure until the tree may branch
    max_jerk: float = 30.0
    max_steering_rate: float = 1.5
    # These bounds are soft.
    comfortable_braking: float = 4.0
    comfortable_acceleration: float = 2.4
    comfortable_lateral_acceleration: float = 4.6
    comfortable_jerk: float = 4.0
    comfortable_yaw_rate: float = 0.9


# `guarded` has no branches to fall back on, and does best with a longer guard.
GUARDED = Model(likely_share=0.25, guard_time=1.5, guard_fade=0.3)
