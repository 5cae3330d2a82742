"""Paints the map and what is on it from above, for `rgb_array` and for GIFs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from PIL import Image, ImageDraw

from rakempc.envs.geometry import boxes
from rakempc.envs.geometry.polyline import Polyline
from rakempc.envs.scene import Array, Kind, Signal
from rakempc.envs.view.sights import AREAS, LINES, Shape

COLOURS: dict[Any, str] = {
    "grass": "#eef2ea",
    "pavement": "#e6dfd3",
    "shoulder": "#d6d8dc",
    "lane": "#c9ccd1",
    "goal": "#2e9e5b55",
    "border": "#aeb3ba",
    "dashed": "#ffffff",
    "solid": "#ffffff",
    "route": "#1f6fb244",
    "ego": "#1f6fb2",
    Kind.VEHICLE: "#e08a2c",
    Kind.PEDESTRIAN: "#c23b5a",
    Kind.STATIC: "#55595f",
}
SIGNAL_COLOURS = {
    Signal.GO: "#2e9e5b",
    Signal.YELLOW: "#e0a100",
    Signal.RED: "#d62728",
    Signal.STOP: "#8c1c13",
}
_DASH = 3.0  # metres, and as many between two


class Canvas:
    def __init__(self, size: tuple[int, int], camera: Array, pixels_per_metre: float) -> None:
        """The `camera` is the pose in the middle of the picture, facing right."""
        self.image = Image.new("RGB", size, COLOURS["grass"])
        self.pen = ImageDraw.Draw(self.image, "RGBA")
        self.camera, self.scale = np.asarray(camera), pixels_per_metre
        self.reach = float(np.hypot(*size)) / 2 / pixels_per_metre

    def pixels(self, points: Array) -> list[tuple[float, float]]:
        ahead, left = boxes.in_frame(self.camera, *np.transpose(points))
        x, y = self.image.width / 2 + self.scale * ahead, self.image.height / 2 - self.scale * left
        return list(zip(x.tolist(), y.tolist(), strict=True))

    def fill(self, outline: Array, colour: str) -> None:
        self.pen.polygon(self.pixels(outline), fill=colour)

    def line(self, points: Array, colour: str, metres: float) -> None:
        self.pen.line(self.pixels(points), colour, max(round(metres * self.scale), 1))

    def map(self, shapes: Sequence[Shape], lights: Array) -> None:
        for kind, points in sorted(shapes, key=lambda shape: (AREAS + LINES).index(shape.kind)):
            away = np.maximum(points.min(0) - self.camera[:2], self.camera[:2] - points.max(0))
            if away.max() > self.reach or not np.ptp(points, axis=0).any():
                continue
            if kind in AREAS:
                self.fill(points, COLOURS[kind])
            else:
                for piece in self._dashes(Polyline(points)) if kind == "dashed" else [points]:
                    self.line(piece, COLOURS[kind], 0.13)
        for *ends, signal in lights:
            if signal in SIGNAL_COLOURS:
                self.line(np.reshape(ends, (2, 2)), SIGNAL_COLOURS[signal], 0.6)

    def users(self, rows: Array) -> None:
        for row in rows[rows[:, 1] != Kind.EMPTY]:
            self.fill(boxes.corners(row[2:6], row[6:]), COLOURS[Kind(int(row[1]))])

    def _dashes(self, line: Polyline) -> Array:
        """Those that may be in the picture."""
        starts = np.arange(0, line.length, 2 * _DASH)
        near = starts[np.hypot(*(line.at(starts) - self.camera[:2]).T) < self.reach + _DASH]
        return line.at(np.c_[near, np.minimum(near + _DASH, line.length)])
