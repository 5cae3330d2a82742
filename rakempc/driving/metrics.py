"""The metrics of driving. An episode that failed to run counts as a collision with no progress."""

import math

from rakempc.experiments.metric import (
    ERROR,
    HIGHER,
    LOWER,
    MEAN,
    OF_THE_SOLVER,
    RATE,
    WORST,
    Contest,
    Metric,
    Outline,
)

OF_THE_PREDICTOR = (
    Metric("displacement_error", MEAN, LOWER, unit="m", title="error of the likeliest", digits=2),
    Metric("nearest_error", MEAN, LOWER, unit="m", title="error of the nearest", digits=2),
    Metric("log_likelihood", MEAN, HIGHER, title="log likelihood", digits=2),
    Metric("brier", MEAN, LOWER, title="Brier score", digits=3),
    Metric("overconfidence", MEAN, digits=3),
)
_ALL = (
    Metric("collided", RATE, LOWER, 1, title="collisions", is_rare=True),
    Metric("at_fault", RATE, LOWER, 1, title="at fault", is_rare=True),
    Metric("off_road", RATE, LOWER, 0, title="off road", is_rare=True),
    Metric("goal_reached", RATE, HIGHER, 0, title="goal reached"),
    Metric("low_ttc", RATE, LOWER, 1, title="any TTC under 0.95 s"),
    Metric("comfortable", RATE, HIGHER, 0, title="comfortable at every step"),
    ERROR,
    Metric("nuplan_low_ttc", RATE, LOWER, 1, title="nuPlan TTC under 0.95 s"),
    Metric("nuplan_comfortable", RATE, HIGHER, 0, title="nuPlan comfortable"),
    Metric("starts_in_collision", RATE, None, 0, title="starts in a collision"),
    Metric("starts_off_road", RATE, None, 0, title="starts off the road"),
    Metric("progress", MEAN, HIGHER, 0, "m", digits=1),
    Metric("mean_speed", MEAN, HIGHER, 0, "m/s", "speed", 2),
    Metric("min_gap", MEAN, HIGHER, 0, "m", "least gap", 1),
    Metric("min_ttc", MEAN, HIGHER, 0, "s", "least TTC", 1),
    Metric("nuplan_min_ttc", MEAN, HIGHER, 0, "s", "least nuPlan TTC", 1),
    Metric("cost", MEAN, LOWER, digits=1),
    *OF_THE_SOLVER,
    Metric("violations", MEAN, LOWER, title="lights and stop signs run", digits=2),
    Metric("progress_p05", MEAN, HIGHER, 0, "m", "progress (5th pct)", 1, tail=("progress", 0.05)),
    Metric("min_gap_p05", MEAN, HIGHER, 0, "m", "least gap (5th pct)", 2, tail=("min_gap", 0.05)),
    Metric("cost_p95", MEAN, LOWER, title="cost (95th pct)", digits=1, tail=("cost", 0.95)),
    Metric("return", MEAN, HIGHER),
    Metric("nuplan_at_fault", RATE, LOWER, 1, title="nuPlan at fault", is_rare=True),
    Metric("goal_missed", RATE, LOWER, 0, title="goal missed"),
    Metric("loss", MEAN, LOWER, WORST, digits=1, least_if_error="failure_price"),
    *OF_THE_PREDICTOR,
    Metric("unsafe", RATE, LOWER, 1, is_rare=True, any_of=("collided", "off_road")),
    Metric("progress_share", MEAN, HIGHER, title="share of the recorded progress", digits=2),
)
METRICS = {metric.name: metric for metric in _ALL}
# The same, as `statistics` has offered them.
_COUNTED = {m: math.nan if m.if_error in (None, WORST) else m.if_error for m in _ALL if not m.tail}
RATES, MEANS = ({m.name: v for m, v in _COUNTED.items() if m.kind == k} for k in (RATE, MEAN))
RARE = tuple(metric.name for metric in _ALL if metric.is_rare)
TAILS = {metric.name: metric.tail for metric in _ALL if metric.tail}

PROGRESS = Contest("progress", "progress", "{} m further", "{} m")
OUTLINE = Outline(
    verdict=(
        Contest("loss", "loss", "{} less loss", "{}"),
        Contest(
            "unsafe",
            "safety",
            "{} points fewer collisions or road exits",
            "{} collide or leave the road",
        ),
        PROGRESS,
        Contest("comfortable", "comfort", "{} points more often comfortable", "{} are comfortable"),
    ),
    paired=("collided", "progress"),
    terminal=(
        "collided",
        "off_road",
        "goal_reached",
        "violations",
        "progress",
        "progress_share",
        "loss",
    ),
    table=(
        *("collided", "at_fault", "off_road", "goal_reached", "violations", "progress", "loss"),
        *(
            "progress_share",
            "mean_speed",
            "min_gap_p05",
            "low_ttc",
            "nuplan_low_ttc",
            "comfortable",
        ),
        *(
            "nuplan_comfortable",
            "nuplan_at_fault",
            "starts_in_collision",
            "starts_off_road",
            "cost",
            "fallbacks",
        ),
        "deadline_misses",
    ),
    only_if_seen=(
        *("goal_reached", "violations", "starts_in_collision", "starts_off_road", "error"),
        "progress_share",
        "loss",  # which an earlier version's folder lacks
    ),
    goal="loss",
    former_goal=("progress", "collided"),
    errors="Each counts as a collision with no progress.",
    events="colliding",
    caveats=(
        ("off_road", "leaves the road in {}"),
        ("goal_missed", "misses the goal in {}"),
        ("starts_in_collision", "starts in a collision in {}"),
        ("starts_off_road", "starts off the road in {}"),
    ),
    leader="tree",
    settings=("policy.alpha", "policy.weights", "policy.model"),
)
