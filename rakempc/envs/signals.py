"""Where a driver who obeys the Scene's stop lines must come to rest. `xp` is NumPy or JAX's."""

from typing import Any

import numpy as np

from rakempc.envs.scene import UNLIMITED, Array, Scene, Signal

SHORT_OF_THE_LINE = 1.0  # metres
_FOR_YELLOW = 3.5  # the hardest braking that a yellow light is worth


def room_to_stop(scene: Scene, xp: Any = np) -> Array:
    """How far the ego may still go: UNLIMITED if no line holds it, or it cannot stop before one."""
    lines, vehicle = scene.road.stop_lines, scene.vehicle
    distance, signal = lines[..., 0], lines[..., 1]
    speed = scene.ego[..., 3:]
    room = distance - xp.expand_dims(vehicle.length / 2 + vehicle.delay * speed[..., 0], -1)
    braking = xp.where(
        signal == Signal.YELLOW, _FOR_YELLOW, xp.expand_dims(vehicle.max_braking, -1)
    )
    holds = (signal >= Signal.YELLOW) & (speed**2 <= 2 * braking * room)
    to_go = distance - xp.expand_dims(vehicle.length / 2, -1) - SHORT_OF_THE_LINE
    return xp.where(holds, to_go, UNLIMITED).min(-1)
