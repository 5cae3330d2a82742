"""The intelligent driver model (Treiber, Hennecke and Helbing, 2000)."""

from typing import Any

import numpy as np

from rakempc.envs.scene import Array

ACCELERATION = 2.0
_COMFORTABLE_BRAKING = 2.5
STANDSTILL_GAP = 2.0


def free_road(speed: Array, desired: Array) -> Array:
    return ACCELERATION * (1 - (speed / np.maximum(desired, 0.1)) ** 4)


def following(speed: Array, leader_speed: Array, gap: Array, headway: Array, xp: Any = np) -> Array:
    """The braking, as a negative acceleration, that a leader at `gap` adds."""
    closing = (speed - leader_speed) / (2 * (ACCELERATION * _COMFORTABLE_BRAKING) ** 0.5)
    wanted = STANDSTILL_GAP + xp.maximum(speed * (headway + closing), 0)
    return -ACCELERATION * (wanted / xp.maximum(gap, 0.1)) ** 2
