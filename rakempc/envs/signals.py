"""Where a driver who obeys stop lines and right of way must stop. `xp` is NumPy or JAX's."""

from typing import Any

import numpy as np

from rakempc.envs.giving_way import hurry_at, junction_in, room_to_give_way
from rakempc.envs.scene import UNLIMITED, Array, Scene, Signal

SHORT_OF_THE_LINE = 1.0  # metres
_FOR_YELLOW = 3.5  # the hardest braking that a yellow light is worth
_IN_A_HURRY = 2.0  # and this much more, as it may have to undo a hard acceleration first


def room_to_stop(scene: Scene, xp: Any = np) -> Array:
    """How far the ego may still go: UNLIMITED if nothing holds it, or it cannot stop for that."""
    lines, vehicle = scene.road.stop_lines, scene.vehicle
    distance, signal = lines[..., 0], lines[..., 1]
    speed = scene.ego[..., 3:]
    room = distance - xp.expand_dims(vehicle.length / 2 + vehicle.delay * speed[..., 0], -1)
    hurry = hurry_at(junction_in(scene, xp), xp)
    for_yellow = _FOR_YELLOW + _IN_A_HURRY * hurry
    braking = xp.where(signal == Signal.YELLOW, for_yellow, xp.expand_dims(vehicle.max_braking, -1))
    holds = (signal >= Signal.YELLOW) & (speed**2 <= 2 * braking * room)
    to_go = distance - xp.expand_dims(vehicle.length / 2, -1) - SHORT_OF_THE_LINE
    return xp.minimum(xp.where(holds, to_go, UNLIMITED).min(-1), room_to_give_way(scene, xp))
