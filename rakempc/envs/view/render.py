"""An env's `rgb_array`."""

from collections.abc import Sequence

import numpy as np

from rakempc.envs.geometry import boxes
from rakempc.envs.scene import Array, Scene
from rakempc.envs.view.canvas import COLOURS, Canvas
from rakempc.envs.view.sights import Shape, lights_along, shapes_along, users_in

_WIDTH, _HEIGHT, _PIXELS_PER_METRE = 640, 240, 8


def render(
    scene: Scene,
    shapes: Sequence[Shape] | None = None,
    everyone: Array | None = None,
    lights: Array | None = None,
) -> Array:
    """An RGB array with the ego on the left, heading right. The Scene stands in for the rest."""
    x, y, heading, _ = scene.ego
    ahead = 0.3 * _WIDTH / _PIXELS_PER_METRE
    camera = x + ahead * np.cos(heading), y + ahead * np.sin(heading), heading
    canvas = Canvas((_WIDTH, _HEIGHT), camera, _PIXELS_PER_METRE)
    canvas.map(
        shapes or shapes_along(scene.road), lights_along(scene.road) if lights is None else lights
    )
    canvas.users(users_in(scene.users) if everyone is None else everyone)
    size = [scene.vehicle.length, scene.vehicle.width]
    canvas.fill(boxes.corners(scene.ego, size), COLOURS["ego"])
    return np.array(canvas.image)
