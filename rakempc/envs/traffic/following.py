"""Following a leader. Comfort is IDM+ (Schakel, van Arem and Netten, 2010), and safety is the speed
from which a driver can stop behind a leader that brakes as hard as it can (Gipps, 1981)."""

from typing import Any

import numpy as np

from rakempc.envs.scene import Array
from rakempc.envs.traffic.temperament import Temperament

STANDSTILL_GAP = 2.0
COMFORTABLE_BRAKING = 2.0
_FIRM_BRAKING = 3.0  # the most that is not for safety's sake
_LEAST_GAP = 1.0


def acceleration(speed: Array, gap: Array, leader_speed: Array, traits: Temperament) -> Array:
    """`gap` and `leader_speed` have a row for each leader."""
    rate, desired = traits.speed_rate, traits.desired_speed
    closing = (speed - leader_speed) / (2 * np.sqrt(rate * COMFORTABLE_BRAKING) + 1e-9)
    wanted = STANDSTILL_GAP + np.maximum(speed * (traits.headway + closing), 0)
    crowding = (wanted / np.maximum(gap, 0.1)).max(0)
    behind = np.maximum(rate * (1 - crowding**2), -_FIRM_BRAKING)
    too_fast = (speed / np.maximum(desired, 0.1)) ** 2
    free = np.where(desired > 0, np.maximum(rate * (1 - too_fast**2), -rate), -rate)
    return np.minimum(free, behind)


def safe_speed(
    gap: Array,
    leader_speed: Array,
    delay: Array,
    braking: Array,
    leader_braking: Array,
    xp: Any = np,
) -> Array:
    """One who comes the other way is taken to stop too, a second later than the driver."""
    stopping = leader_speed * abs(leader_speed) / (2 * xp.maximum(leader_braking, braking) + 1e-9)
    room = gap - _LEAST_GAP + stopping + xp.minimum(leader_speed, 0) * (delay + 1)
    return xp.sqrt((braking * delay) ** 2 + 2 * braking * xp.maximum(room, 0)) - braking * delay


def after_braking(speed: Array, safe: Array, delay: Array, braking: Array) -> Array:
    """One who is above the safe speed uses up room while it slows, and so must slow to less."""
    room, early = safe * delay + safe**2 / (2 * braking + 1e-9), speed - braking * delay
    lowered = (early + np.sqrt(np.maximum(early**2 - 2 * speed**2 + 4 * braking * room, 0))) / 2
    return np.where(speed > safe, np.clip(lowered, 0, safe), safe)
