"""A bird's-eye picture of a Scene."""

import numpy as np
from PIL import Image, ImageDraw

from rakempc.envs import boxes
from rakempc.envs.scene import Array, Kind, Road, Scene

COLOURS = {
    "grass": "#eef2ea",
    "road": "#c9ccd1",
    "ego": "#1f6fb2",
    Kind.VEHICLE: "#e08a2c",
    Kind.PEDESTRIAN: "#c23b5a",
    Kind.STATIC: "#55595f",
}
_WIDTH, _HEIGHT, _PIXELS_PER_METRE = 640, 240, 8
_BEHIND = 50.0


def offset_line(road: Road, offset: Array) -> Array:
    """The points at an offset per sample. The Scene shows no road behind, so one is put there."""
    normal = np.stack([-np.sin(road.heading), np.cos(road.heading)], axis=-1)
    line = road.centre + offset[:, None] * normal
    behind = line[0] - _BEHIND * np.array([np.cos(road.heading[0]), np.sin(road.heading[0])])
    return np.vstack([behind, line])


def outline(road: Road) -> Array:
    return np.concatenate([offset_line(road, road.left), offset_line(road, road.right)[::-1]])


def render(scene: Scene) -> Array:
    """An RGB array with the ego on the left, heading right."""
    image = Image.new("RGB", (_WIDTH, _HEIGHT), COLOURS["grass"])
    pen = ImageDraw.Draw(image)

    def fill(points: Array, colour: str) -> None:
        ahead, left = boxes.in_frame(scene.ego, *points.T)
        x = _WIDTH / 5 + _PIXELS_PER_METRE * ahead
        y = _HEIGHT / 2 - _PIXELS_PER_METRE * left
        pen.polygon(list(zip(x, y, strict=True)), fill=colour)

    fill(outline(scene.road), COLOURS["road"])
    for kind, state, size in zip(
        scene.users.kind, scene.users.state, scene.users.size, strict=True
    ):
        if kind != Kind.EMPTY:
            fill(boxes.corners(state, size), COLOURS[Kind(int(kind))])
    fill(boxes.corners(scene.ego, [scene.vehicle.length, scene.vehicle.width]), COLOURS["ego"])
    return np.array(image)
