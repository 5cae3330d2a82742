"""An episode from above as a GIF, with the planned tree and the odds that it used."""

import io
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from PIL import Image, ImageDraw, ImageFont

from rakempc.driving.columns import NOBODY
from rakempc.driving.replay.camera import Camera
from rakempc.driving.replay.episode import Episode, ending_of
from rakempc.driving.replay.viewer import MODE_COLOURS, ego_colours, mode_of
from rakempc.envs import Kind, Signal
from rakempc.envs.geometry import boxes
from rakempc.envs.view.canvas import Canvas
from rakempc.envs.view.sights import LIGHT_FIELDS, USER_FIELDS, Shape

_MOST_FRAMES, _MOST_USERS = 300, 6
_ROAD, _SIDE, _TITLE = (720, 340), 226, 28  # pixels
_OVERSAMPLING = 2
_INK, _FAINT = "#1d232a", "#d7dbe0"

Frame = dict[str, Any]


def animation(episodes: Sequence[Episode], colours: Mapping[str, str]) -> bytes:
    """One above the other, on one clock."""
    dt, end = min(e.dt for e in episodes), max(e.frames["t"][-1].as_py() for e in episodes)
    count = round(end / dt) + 1
    stride = -(-count // _MOST_FRAMES)
    painters = list(map(_Painter, episodes, ego_colours(episodes, colours)))
    height, frames = _TITLE + _ROAD[1], []
    for step in sorted({*range(0, count, stride), count - 1}):
        frames.append(Image.new("RGB", (_ROAD[0] + _SIDE, height * len(episodes))))
        for k, painter in enumerate(painters):
            frames[-1].paste(painter.at(step * dt), (0, k * height))
    buffer, durations = io.BytesIO(), [1e3 * dt * stride] * (len(frames) - 1) + [1500]
    frames[0].save(
        buffer, "GIF", save_all=True, append_images=frames[1:], duration=durations, loop=0
    )
    return buffer.getvalue()


class _Painter:
    def __init__(self, episode: Episode, colour: str) -> None:
        self.episode, self.span, self.colour = episode, Camera.of([episode]).span, colour
        self.map = [
            Shape(shape["kind"], np.c_[shape["x"], shape["y"]])
            for shape in episode.frames["map"][0].as_py() or ()
        ]
        self.top_speed = 1.15 * max(episode.frames["speed"].to_numpy().max(), 1)

    def at(self, time: float) -> Image.Image:
        frames, row = self.episode.frames.drop_columns("map"), self.episode.row
        step = min(int(time / self.episode.dt + 1e-6), len(frames) - 1)
        (frame,) = frames.slice(step, 1).to_pylist()
        picture = Image.new("RGB", (_ROAD[0] + _SIDE, _TITLE + _ROAD[1]), "white")
        picture.paste(self._road(frame), (0, _TITLE))
        pen = ImageDraw.Draw(picture)
        title = f"{row['point']}, seed {row['seed']}, t = {frame['t']:.1f} s, "
        title += f"{frame['speed']:.1f} m/s" + f": {ending_of(row)}" * (step == len(frames) - 1)
        title += " (driven again, and not as in the log)" * bool(self.episode.warnings)
        pen.text((8, 6), " ".join(title.split()), _INK, _font(14))
        if frame["tree"]:
            _draw_odds(pen, frame["futures"], _ROAD[0] + 12, _TITLE)
            _draw_speeds(
                pen, frame["tree"], self.colour, self.top_speed, _ROAD[0] + 12, picture.height - 10
            )
        return picture

    def _road(self, frame: Frame) -> Image.Image:
        ego = np.array([frame[name] for name in ("x", "y", "heading")])
        lead = self.span * np.array([0.25 * np.cos(ego[2]), 0.1 * np.sin(ego[2])])
        width, height = (_OVERSAMPLING * side for side in _ROAD)
        canvas = Canvas((width, height), [*ego[:2] + lead, 0], width / self.span)
        canvas.map(self.map, _rows(frame["lights"], LIGHT_FIELDS, signal=Signal))
        for future in frame["futures"] or ():
            colour = _faded(MODE_COLOURS[mode_of(future["intent"])], future["probability"])
            canvas.line(np.c_[future["x"], future["y"]], colour, 0.15 + 0.2 * future["probability"])
        canvas.users(users := _rows(frame["users"], USER_FIELDS, kind=Kind))
        for above, node in edges_of(frame["tree"]):
            ends, weight = [(n["x"], n["y"]) for n in (above, node)], node["probability"]
            canvas.line(ends, _faded(self.colour, weight), 0.08 + 0.35 * np.sqrt(weight))
        canvas.fill(boxes.corners(ego, [frame["length"], frame["width"]]), self.colour)
        places = users[:, 2:4] + np.outer(
            users[:, 6] < 2.5, (0, 0.025 * self.span)
        )  # above the small
        for name, place in zip(users[:, 0], canvas.pixels(places), strict=True):
            canvas.pen.text(place, f"{name:.0f}", _INK, _font(11 * _OVERSAMPLING), "mm")
        return canvas.image.reduce(_OVERSAMPLING)


def _draw_odds(pen: Any, futures: list[dict[str, Any]], left: int, top: int) -> None:
    pen.text((left, top), "odds that the plan used", _INK, _font(12))
    shown = sorted(list(dict.fromkeys(future["user"] for future in futures))[:_MOST_USERS])
    for k, user in enumerate(shown):
        own, x, y = [f for f in futures if f["user"] == user], left, top + 20 + 30 * k
        best = max(own, key=lambda future: future["probability"])
        name = "hidden" if user == NOBODY else user
        pen.text((x, y), f"{name}: {best['intent']}, {best['probability']:.0%}", _INK, _font(11))
        for future in own:
            width = (_SIDE - 24) * max(future["probability"], 0)
            if width >= 1:
                pen.rectangle(
                    (x, y + 15, x + width, y + 24), MODE_COLOURS[mode_of(future["intent"])]
                )
            x += width


def _draw_speeds(
    pen: Any, tree: list[Frame], colour: str, top_speed: float, left: int, bottom: int
) -> None:
    """Branches that differ only in speed lie on top of each other when seen from above."""
    width, height, horizon = _SIDE - 24, 100, max(node["t"] for node in tree)
    title = f"plan: 0 to {top_speed:.0f} m/s, over {horizon:.0f} s"
    pen.text((left, bottom - height - 18), title, _INK, _font(12))
    pen.rectangle((left, bottom - height, left + width, bottom), outline=_FAINT)
    for above, node in edges_of(tree):
        ends = [
            (
                left + width * n["t"] / horizon,
                bottom - height * np.clip(n["speed"] / top_speed, 0, 1),
            )
            for n in (above, node)
        ]
        pen.line(ends, colour, round(1 + 2 * node["probability"]))


def edges_of(tree: list[Frame] | None) -> list[tuple[Frame, Frame]]:
    nodes = tree or []
    return [
        (nodes[node["parent"]], node)
        for node in nodes
        if node["parent"] >= 0 and np.isfinite(node["x"] + node["y"] + node["probability"])
    ]


def _rows(items: list[Frame] | None, fields: Sequence[str], **enums: Any) -> np.ndarray:
    rows = [
        [enums[name][item[name].upper()] if name in enums else item[name] for name in fields]
        for item in items or ()
    ]
    return np.array(rows, float).reshape(-1, len(fields))


def _faded(colour: str, probability: float) -> str:
    return f"{colour}{round(255 * min(0.3 + 0.7 * np.sqrt(probability), 1)):02x}"


@cache
def _font(size: int) -> Any:
    return ImageFont.truetype(Path(matplotlib.get_data_path(), "fonts/ttf/DejaVuSans.ttf"), size)
