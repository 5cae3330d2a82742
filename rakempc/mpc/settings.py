"""The controller's settings. They double as Hydra's structured configs.

A TreeShape decides the compiled program. Weights and Model are numbers passed to it.
"""

from dataclasses import dataclass, field

INTENTS = 4  # of a road user, for our predictor
MODES = 4  # into which any predictor's futures of a road user are grouped
FORECAST_TIME = 0.8  # seconds in which an intent may still change, for a predictor's probabilities
BRANCHING_KINDS = ("tree", "cvar", "nested_cvar")
KINDS = (*BRANCHING_KINDS, "guarded", "nominal", "robust")
MAX_NODES = 100_000
MAX_STEPS = 10_000
MAX_DEPTH = 8
MAX_SLOTS = 32
MAX_WAYS = 3  # the ego's lane, and one on each side
AUTO, COMB, FAN = "auto", "comb", "fan"
# Unless a fan is asked for. Steps of 0.2 s make both the comb and `guarded` drive better.
DEFAULT_HORIZON = 3.2


@dataclass
class TreeShape:
    horizon: float = 4.0
    steps: int = 16
    depth: int = 2  # how many road users the tree branches on, one after another
    branch_times: list[float] = field(default_factory=lambda: [0.75, 1.5, 2.0, 2.75])
    width: int = 3  # children per branching; the last one stands for all remaining intents
    max_nodes: int = 110  # the least likely branches are merged to fit
    slots: int = 4  # collision constraints per node
    # `depth` to `max_nodes` describe a fan. `auto` is a comb unless something asks for a fan.
    shape: str = FAN
    teeth: int | None = None  # a comb has one at each of its first so many steps: by default 7/16
    ways: int = 1  # how many lanes are solved for, of which the best is kept

    @property
    def comb_teeth(self) -> int:
        return max(7 * self.steps // 16, 1) if self.teeth is None else self.teeth


def tooth_offsets(steps: int, teeth: int) -> list[int]:
    """How many of the trunk's steps after a tooth's first node each of its nodes lies. It takes
    single steps while its reaction is urgent, and then double ones."""
    span = steps - teeth
    single = -(-2 * span // 5)
    return sorted({*range(single), *range(span, single - 1, -2)})


@dataclass
class Weights:
    """Costs per second. From `speeding` to `discomfort`, they are soft constraints' penalties."""

    speed: float = 1.0
    offset: float = 1.45
    heading: float = 15.0
    acceleration: float = 0.6
    lateral_acceleration: float = 0.8
    jerk: float = 0.06  # along the car and across it
    off_route: float = 0.5  # per metre between the chosen lane and the route
    speeding: float = 4.0
    off_road: float = 4000.0
    collision: float = 160.0
    discomfort: float = 180.0  # for exceeding a bound of comfort by as much again
    arrival: float = 200.0  # not per second: for missing a goal or a stop line by a metre
    oncoming: float = 10.0  # per metre that the car reaches into an oncoming lane


@dataclass
class Model:
    """The predictor, its Bayesian filter, the margins kept from what it predicts, and the car."""

    vehicle_prior: list[float] = field(default_factory=lambda: [0.6, 0.035, 0.35, 0.015])
    pedestrian_prior: list[float] = field(default_factory=lambda: [0.873, 0.05, 0.045, 0.032])
    switch_time: float = 1.5  # seconds until an intent is drawn from the prior again, on average
    velocity_noise: float = 0.065  # scale of the error in a velocity predicted one step ahead
    margin_along: float = 0.35
    margin_across: float = 0.27
    headway: float = 0.03
    min_acceleration: float = -10.0  # the plan keeps to these bounds and to the vehicle's
    max_acceleration: float = 10.0
    max_lateral_acceleration: float = 10.0
    # A mode that is not branched on counts up to the horizon if it has this share of the likeliest
    # one's probability. The rest count for `guard_time`, within which there is no time to replan.
    likely_share: float = 0.3
    guard_time: float = 1.2
    guard_fade: float = 0.4  # seconds in which their penalty then falls to 1/e
    # A mode of probability p counts for 1 + conviction * p^2 times as much, so that comfort yields
    # to a danger that is seen, and not to each one that is imaginable.
    conviction: float = 2.4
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
    pedestrian_share: float = 2.1  # of the collision penalty
    hidden_hazard: float = 0.3  # per second, that somebody steps out from behind a parked van
    courtesy: float = 0.45  # per second, that a driver gives way to an ego that edges in
    anticipation: float = 0.8  # without a comb, what may begin within this time counts as under way
    blocked_time: float = 0.4  # a lane that is blocked ahead costs as much as standing for so long
    pull_out_room: float = 1.0  # metres that the ego leaves to what blocks its lane
    notice_time: float = 0.2  # from an onset until the comb's tooth for it may react
    tooth_share: float = 2.2  # of the collision penalty, for the danger that a tooth stands for
    hedge_braking: float = 1.6  # the most that the trunk slows to let a trapped tooth stay behind
    pedestrian_trap: float = 0.9  # the overlap, in m s, from which it does so for one in sight
    leaf_share: float = 0.5  # of the cost of the hazard that remains after the comb's last tooth


# The settings that only one shape of tree has a use for: of a TreeShape, and of a Model.
ONLY_FOR_SHAPE = {
    FAN: (
        ("depth", "branch_times", "width", "max_nodes"),
        ("branch_reach", "branch_leeway", "reaction_time", "anticipation"),
    ),
    COMB: (
        ("teeth",),
        ("notice_time", "tooth_share", "hedge_braking", "pedestrian_trap", "leaf_share"),
    ),
}


def asks_for_a_fan(tree: TreeShape, model: Model) -> bool:
    """Whether a setting that only a fan has a use for is not at its default."""
    groups = zip(ONLY_FOR_SHAPE[FAN], (tree, model), (TreeShape(), Model()), strict=True)
    return any(
        getattr(given, name) != getattr(usual, name)
        for names, given, usual in groups
        for name in names
    )


# The defaults above are tuned for a comb. `guarded` is the baseline, and is tuned for itself.
GUARDED_WEIGHTS = Weights(
    offset=1.41, acceleration=0.61, collision=215.0, discomfort=69.0, oncoming=6.5
)
GUARDED = Model(
    vehicle_prior=[0.5, 0.05, 0.43, 0.02],
    pedestrian_prior=[0.8, 0.05, 0.08, 0.07],
    velocity_noise=0.07,
    margin_along=0.42,
    headway=0.008,
    likely_share=0.5,
    guard_time=1.73,
    guard_fade=0.085,
    conviction=1.4,
    hidden_hazard=0.11,
    courtesy=1.95,
    anticipation=0.53,
    blocked_time=0.72,
    pull_out_room=0.92,
)
