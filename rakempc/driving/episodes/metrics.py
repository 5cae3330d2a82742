"""What each episode is scored on."""

import numpy as np

from rakempc.conf.schema import FAILURE_PRICE
from rakempc.driving.episodes import nuplan
from rakempc.driving.episodes.closed_loop import Trace
from rakempc.driving.episodes.nuplan import (
    ACCELERATION_RANGE,
    MAX_JERK,
    MAX_LATERAL_ACCELERATION,
    MAX_YAW_RATE,
    ROUNDING,
    TTC_FLAG,
    TTC_HORIZON,
)
from rakempc.envs import Kind
from rakempc.envs.geometry import boxes
from rakempc.experiments.episodes.loop import decision_counts

STANDSTILL_SPEED = 0.05
_SPEED_WEIGHT = 0.5


def episode_metrics(
    trace: Trace, deadline_ms: float | None, failure_price: float = FAILURE_PRICE
) -> dict[str, np.ndarray]:
    """One value per episode. NaN means that there is none, such as the gap on an empty road."""
    decisions = trace.decisions
    final = trace.final
    count = len(trace.steps)
    ran = np.arange(len(decisions["status"]))[:, None] < trace.steps
    deadline = deadline_ms or 1e3 * trace.vehicle.dt
    arrived = final.get("goal_reached", np.zeros(count, bool))
    had_no_chance = np.logical_or(
        *(final.get(f"starts_{k}", 0) for k in ("in_collision", "off_road"))
    )
    ended_in = trace.states["ego"][trace.steps, np.arange(count)].T
    motion = _motion(trace, ran)
    return {
        **decision_counts(decisions, trace.steps, deadline),
        "collided": final["collided"],
        "off_road": final["off_road"],
        "goal_reached": arrived,
        "goal_missed": np.logical_and(trace.has_goal, ~np.logical_or(arrived, had_no_chance)),
        **dict(zip(("final_x", "final_y", "final_heading", "final_speed"), ended_in, strict=True)),
        "progress": final["progress"],
        "progress_share": final.get("progress_share", np.full(count, np.nan)),
        "mean_speed": final["progress"] / (trace.steps * trace.vehicle.dt),
        **_safety(trace),
        **motion,
        "loss": motion["cost"] + _for_failing(trace, failure_price),
        "nuplan_comfortable": _nuplan_comfort(trace),
        "starts_in_collision": final.get("starts_in_collision", np.zeros(count, bool)),
        "starts_off_road": final.get("starts_off_road", np.zeros(count, bool)),
        "violations": final.get("violations", np.zeros(count, int)),
    }


def _for_failing(trace: Trace, price: float) -> np.ndarray:
    """The price, and the cost of standing there for the rest of the episode's time."""
    wanted_speed = trace.states["road"][trace.steps, np.arange(len(trace.steps)), 3]
    left = np.maximum(trace.most_steps - trace.steps, 0) * trace.vehicle.dt
    has_failed = np.logical_or(trace.final["collided"], trace.final["off_road"])
    return has_failed * (price + left * _SPEED_WEIGHT * wanted_speed**2)


def _nuplan_comfort(trace: Trace) -> np.ndarray:
    found, kinds = np.zeros(len(trace.steps), bool), np.c_[trace.steps, trace.vehicle.dt]
    for steps, dt in np.unique(kinds, axis=0):
        alike = (kinds == (steps, dt)).all(1)
        found[alike] = nuplan.comfortable(trace.states["ego"][: int(steps) + 1, alike], dt)
    return found


def _safety(trace: Trace) -> dict[str, np.ndarray]:
    states, count = trace.states, len(trace.steps)
    lived = np.arange(len(states["ego"]))[:, None] <= trace.steps
    time, episode, slot = np.nonzero(lived[..., None] & (states["kinds"] != Kind.EMPTY))
    ego = states["ego"][time, episode]
    other = states["users"][time, episode, slot]
    size = np.c_[trace.vehicle.length, trace.vehicle.width][episode]
    pair = (ego, size, other, states["sizes"][time, episode, slot])
    ttc, at_end = boxes.time_to_collision(*pair), time == trace.steps[episode]

    def least(values: np.ndarray, among: np.ndarray | slice = slice(None)) -> np.ndarray:
        smallest = np.full(count, np.inf)
        np.minimum.at(smallest, episode[among], values[among])
        return smallest

    # Most pairs are too far apart to have an episode's least gap, which is slow to work out.
    apart = boxes.diagonal(other[:, :2] - ego[:, :2])
    reach = (boxes.diagonal(size) + boxes.diagonal(pair[3])) / 2
    wanted, gap = at_end | ~(apart - reach > least(apart)[episode]), np.full(len(time), np.inf)
    gap[wanted] = boxes.gap(*(part[wanted] for part in pair))

    # Simulators push crashed cars apart, so the one that was hit is the nearest at the end.
    hit = at_end & (gap <= least(gap, at_end)[episode])
    ahead, _ = boxes.in_frame(ego[hit], other[hit, 0], other[hit, 1])
    from_behind = (ahead < -size[hit, 0] / 2) & (np.cos(other[hit, 2] - ego[hit, 2]) > 0)
    # An impact changes the speed, so standing still is judged at both ends of the last step.
    last = [states["ego"][trace.steps - back, np.arange(count), 3] for back in (0, 1)]
    excused = np.zeros(count, bool)
    excused[episode[hit]] = True
    excused[episode[hit][~from_behind]] = False
    collided = trace.final["collided"]
    least_gap = least(gap)
    least_ttc = least(ttc)
    began_in_it = trace.final.get("starts_in_collision", False) & (trace.steps == 1)
    may_be_blamed = collided & ~began_in_it & (np.abs(last).max(0) > STANDSTILL_SPEED)
    at_fault, nuplan_at_fault = may_be_blamed & ~excused, np.zeros(count, bool)
    own = np.flatnonzero(hit & may_be_blamed[episode])
    straddling = nuplan.straddles(ego[own], size[own], states["road"][time[own], episode[own]])
    crash = (*(part[own] for part in pair), trace.vehicle.half_wheelbase[episode[own]], straddling)
    nuplan_at_fault[episode[own][nuplan.is_at_fault(*crash)]] = True
    nuplan_at_fault |= may_be_blamed & (np.bincount(episode[hit], minlength=count) == 0)  # unseen

    soon = np.flatnonzero((ttc < TTC_HORIZON) & (gap > 0) & ~(hit & collided[episode]))
    moments = time[soon], episode[soon]
    is_wary = nuplan.straddles(ego[soon], size[soon], states["road"][moments])
    is_wary |= states["in_junction"][moments] if "in_junction" in states else False
    watched = nuplan.is_watched(
        ego[soon], other[soon], trace.vehicle.half_wheelbase[moments[1]], is_wary
    )
    # nuPlan looks ahead in steps, so it sees the first one at which the boxes overlap.
    in_steps = nuplan.STEP * (np.floor(np.minimum(ttc, TTC_HORIZON) / nuplan.STEP + ROUNDING) + 1)
    nuplan_ttc = np.where(
        nuplan_at_fault, 0, np.minimum(least(in_steps, soon[watched]), TTC_HORIZON)
    )
    return {
        "at_fault": at_fault,
        "nuplan_at_fault": nuplan_at_fault,
        "nuplan_min_ttc": nuplan_ttc,
        "nuplan_low_ttc": nuplan_ttc <= TTC_FLAG,
        "min_gap": np.where(collided, 0, np.where(np.isfinite(least_gap), least_gap, np.nan)),
        "min_ttc": np.where(collided, 0, np.minimum(least_ttc, TTC_HORIZON)),
        "low_ttc": collided | (least_ttc <= TTC_FLAG),
    }


def _motion(trace: Trace, ran: np.ndarray) -> dict[str, np.ndarray]:
    ego = trace.states["ego"]
    road = trace.states["road"][1:]
    dt = trace.vehicle.dt
    acceleration, yaw_rate = (ran * np.diff(ego[..., k], axis=0) / dt for k in (3, 2))
    lateral = ego[:-1, :, 3] * yaw_rate
    jerk = ran * np.diff(acceleration, axis=0, prepend=acceleration[:1]) / dt
    peaks = {
        "max_braking": -acceleration.min(0),
        "max_acceleration": acceleration.max(0),
        "max_lateral_acceleration": abs(lateral).max(0),
        "max_jerk": abs(jerk).max(0),
        "max_yaw_rate": abs(yaw_rate).max(0),
    }
    limits = (
        -ACCELERATION_RANGE[0],
        ACCELERATION_RANGE[1],
        MAX_LATERAL_ACCELERATION,
        MAX_JERK,
        MAX_YAW_RATE,
    )
    offset = boxes.in_frame(road, ego[1:, :, 0], ego[1:, :, 1])[1]
    lane_width = road[..., 4]
    # The same weights for every policy and version, so that costs can be compared.
    running = (
        _SPEED_WEIGHT * (ego[1:, :, 3] - road[..., 3]) ** 2
        + (offset - np.rint(offset / lane_width) * lane_width) ** 2
        + 0.4 * acceleration**2
        + 0.4 * lateral**2
    )
    within = [peak <= limit + ROUNDING for peak, limit in zip(peaks.values(), limits, strict=True)]
    return {
        **peaks,
        "comfortable": np.all(within, axis=0),
        "cost": dt * np.cumsum(ran * running, axis=0)[-1],
    }
