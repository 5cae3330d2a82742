"""A bird's-eye picture of a Scene."""

import numpy as np
from PIL import Image, ImageDraw

from rakempc.envs.geometry import boxes
from rakempc.envs.scene import EGO_POINT, Array, Kind, Road, Scene, Signal

COLOURS = {
    "grass": "#eef2ea",
    "road": "#c9ccd1",
    "ego": "#1f6fb2",
    Kind.VEHICLE: "#e08a2c",
    Kind.PEDESTRIAN: "#c23b5a",
    Kind.STATIC: "#55595f",
}
_SIGNAL_COLOURS = {
    Signal.GO: "#2e9e5b",
    Signal.YELLOW: "#e0a100",
    Signal.RED: "#d62728",
    Signal.STOP: "#ffffff",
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


def stop_lines(road: Road) -> list[tuple[Array, str]]:
    """The corners and the colour of each one that is in sight."""
    found = []
    for distance, signal in road.stop_lines:
        point = EGO_POINT + round(distance / road.spacing)
        if signal and point < len(road.centre):
            pose, size = np.r_[road.centre[point], road.heading[point]], [0.6, road.lane_width]
            found.append((boxes.corners(pose, size), _SIGNAL_COLOURS[Signal(int(signal))]))
    return found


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
    for corners, colour in stop_lines(scene.road):
        fill(corners, colour)
    for kind, state, size in zip(
        scene.users.kind, scene.users.state, scene.users.size, strict=True
    ):
        if kind != Kind.EMPTY:
            fill(boxes.corners(state, size), COLOURS[Kind(int(kind))])
    fill(boxes.corners(scene.ego, [scene.vehicle.length, scene.vehicle.width]), COLOURS["ego"])
    return np.array(image)
