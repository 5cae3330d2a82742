"""Comfort, time to collision and fault by nuPlan's definitions. Arrays are (time, episode, ...)."""

import numpy as np

from rakempc.envs.geometry import boxes

STEP = 0.1  # its filters count samples at 10 Hz
ACCELERATION_RANGE = (-4.05, 2.40)
MAX_LATERAL_ACCELERATION = 4.89
MAX_JERK, MAX_TOTAL_JERK = 4.13, 8.37
MAX_YAW_RATE, MAX_YAW_ACCELERATION = 0.95, 1.93
TTC_HORIZON, TTC_FLAG = 3.0, 0.95
ROUNDING = 1e-6  # an actuator limit may equal a comfort bound
_AHEAD, _BEHIND = np.radians(30), np.radians(150)
_STANDING, _STOPPED = 5e-3, 5e-2  # the ego for its time to collision; another in a collision


def comfortable(ego: np.ndarray, dt: float) -> np.ndarray:
    """For episodes of one length. A step's acceleration holds throughout it."""
    from scipy.signal import savgol_filter  # slow to import, and a driver never needs it

    steps = np.arange(int((len(ego) - 1) * dt / STEP + ROUNDING) + 1) * STEP / dt
    step = np.minimum((steps + ROUNDING).astype(int), len(ego) - 2)
    change = np.diff(ego[..., 2:], axis=0)
    change[..., 0] = (change[..., 0] + np.pi) % (2 * np.pi) - np.pi
    start = np.stack([np.unwrap(ego[..., 2], axis=0), ego[..., 3]], -1)
    heading, speed = np.moveaxis(start[step] + (steps - step)[:, None, None] * change[step], -1, 0)
    turning, along = np.moveaxis(change[step] / dt, -1, 0)

    def filtered(values: np.ndarray, window: int, order: int, derivative: int = 0) -> np.ndarray:
        window = min(window, len(values))
        return savgol_filter(values, window, min(order, window - 1), derivative, STEP, axis=0)

    raw = np.stack([along, speed * turning, np.hypot(along, speed * turning)], -1)
    acceleration = filtered(raw, 8, 2)
    jerk = filtered(acceleration, 15, 2, 1)
    excesses = [
        ACCELERATION_RANGE[0] - acceleration[..., 0],
        acceleration[..., 0] - ACCELERATION_RANGE[1],
        abs(acceleration[..., 1]) - MAX_LATERAL_ACCELERATION,
        abs(jerk[..., 0]) - MAX_JERK,
        abs(jerk[..., 2]) - MAX_TOTAL_JERK,
        abs(filtered(heading, 5, 2, 1)) - MAX_YAW_RATE,
        abs(filtered(heading, 5, 3, 2)) - MAX_YAW_ACCELERATION,
    ]
    return np.max(excesses, axis=(0, 1)) <= ROUNDING


def is_watched(
    ego: np.ndarray, other: np.ndarray, half_wheelbase: np.ndarray, is_wary: np.ndarray
) -> np.ndarray:
    """Whether a pair's time to collision counts. Bearings are from the rear axle."""
    ahead, beside = boxes.in_frame(ego, other[:, 0], other[:, 1])
    bearing = abs(np.arctan2(beside, ahead + half_wheelbase))
    return (abs(ego[:, 3]) > _STANDING) & (bearing < np.where(is_wary, _BEHIND, _AHEAD))


def straddles(ego: np.ndarray, size: np.ndarray, road: np.ndarray) -> np.ndarray:
    """Whether the ego's corners lie in more than one lane. `road` has its pose first and the lanes'
    width last."""
    x, y = np.moveaxis(boxes.corners(ego, size), -1, 0)
    lanes = np.rint(boxes.in_frame(road[:, None], x, y)[1] / road[:, -1:])
    return np.ptp(lanes, axis=1) > 0


def is_at_fault(
    ego: np.ndarray,
    size: np.ndarray,
    other: np.ndarray,
    other_size: np.ndarray,
    half_wheelbase: np.ndarray,
    straddling: np.ndarray,
) -> np.ndarray:
    """For a moving ego and the one that it hit. It is to blame for hitting what stands, and for
    what its front meets, but for an impact at its side only while it is in more than one lane."""
    ahead, beside = boxes.in_frame(ego, other[:, 0], other[:, 1])
    is_behind = abs(np.arctan2(beside, ahead + half_wheelbase)) > _BEHIND
    bumper = ego.copy()
    bumper[:, :2] += size[:, :1] / 2 * np.c_[np.cos(ego[:, 2]), np.sin(ego[:, 2])]
    # Simulators push crashed cars apart, so the front need only be as near as any other part.
    to_front = boxes.gap(bumper, size * [1e-9, 1], other, other_size)
    is_frontal = to_front <= boxes.gap(ego, size, other, other_size) + ROUNDING
    return (abs(other[:, 3]) <= _STOPPED) | (~is_behind & (is_frontal | straddling))
