"""An episode at one step, or at several, as a figure that is one column of a paper wide."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from rakempc.driving.columns import NOBODY
from rakempc.driving.replay.birds_eye import Frame, edges_of
from rakempc.driving.replay.camera import Camera
from rakempc.driving.replay.episode import Episode, ending_of
from rakempc.driving.replay.viewer import MODE_COLOURS, ego_colours, mode_of, palette
from rakempc.envs.geometry import boxes
from rakempc.envs.view.sights import AREAS, LINES
from rakempc.experiments.report.caveats import percent
from rakempc.experiments.report.stills import COLUMN, for_a_column, saved

_INK, _UNSOLVED = "#1d232a", "#8a939c"
_TITLE, _SPEEDS, _LEGEND_LINE = 0.17, 1.15, 0.135  # inches
_LETTERS = 58  # in a line
_SMALL = 2.5  # metres of length, below which a road user is also given a dot
_IDLE = 0.0015  # the probability of a tooth that stands for nothing
_MOST_NAMED = 4


def still(
    episodes: Sequence[Episode], colours: Mapping[str, str], steps: Sequence[int], form: str
) -> bytes:
    """One step also gets the speeds that were planned. By default it is that of the first
    episode's hardest braking."""
    dt, first = min(episode.dt for episode in episodes), episodes[0]
    hardest = round(first.steps["acceleration"].to_numpy().argmin() * first.dt / dt)
    camera, own = Camera.of(episodes), ego_colours(episodes, colours)
    moments = [
        _Moment(episode, colour, step * dt)
        for step in steps or [hardest]
        for episode, colour in zip(episodes, own, strict=True)
    ]
    has_speeds = len(steps) <= 1 and any(moment.frame["tree"] for moment in moments)
    titles = [textwrap.fill(moment.title(len(episodes) > 1), _LETTERS) for moment in moments]
    lines = sum(title.count("\n") + 1 for title in titles)
    heights = [len(moments) * COLUMN * camera.height / camera.span + _TITLE * lines]
    heights += [_SPEEDS] * has_speeds
    with for_a_column():
        figure = Figure((COLUMN, sum(heights)), layout="constrained")
        parts = figure.subfigures(len(heights), height_ratios=heights, squeeze=False)[:, 0]
        axes = parts[0].subplots(len(moments), squeeze=False)[:, 0]
        for ax, moment, title in zip(axes, moments, titles, strict=True):
            moment.draw(ax, camera)
            ax.set_title(title, loc="left", pad=2)
        _scale(axes[0], camera.span)
        if has_speeds:
            ax = parts[1].subplots()
            for moment in moments:
                moment.draw_tree(ax, lambda node: (node["t"], node["speed"]))
            ax.autoscale()
            low, high = ax.get_ylim()
            ax.set(xlabel="seconds ahead", ylabel="planned m/s", ylim=(min(low, high - 1), high))
        handles = _legend(moments, has_speeds)
        figure.set_figheight(sum(heights) + _LEGEND_LINE * (len(handles) / 2 + 1.5))
        figure.legend(handles=handles, loc="outside lower center", ncols=2, columnspacing=0.8)
        return saved(figure, form)


class _Moment:
    def __init__(self, episode: Episode, colour: str, time: float) -> None:
        self.episode, self.colour = episode, colour
        self.step = min(int(time / episode.dt + 1e-6), len(episode.frames) - 1)
        (self.frame,) = episode.frames.slice(self.step, 1).to_pylist()
        status = episode.steps["solver_status"][self.step : self.step + 1].to_pylist()
        self.has_failed = bool(set(status) - {"converged", "none", None})
        self.kinds = set[str]()  # of the road users that it has drawn
        self.subjects = {branch["node"]: branch for branch in self.frame["branches"] or ()}

    def title(self, is_named: bool) -> str:
        frame, row = self.frame, self.episode.row
        words = [*[row["point"]] * is_named, f"{frame['t']:.1f} s", f"{frame['speed']:.1f} m/s"]
        words += [ending_of(row)] * (self.step == len(self.episode.frames) - 1)
        words += ["the solve failed"] * self.has_failed
        return ", ".join(words + ["not as in the log"] * bool(self.episode.warnings))

    def draw(self, ax: Any, camera: Camera) -> None:
        frame, colours = self.frame, palette()

        def seen(x: Any, y: Any) -> np.ndarray:
            pose = np.array([frame["x"], frame["y"], camera.turn])
            return np.stack(boxes.in_frame(pose, np.asarray(x), np.asarray(y)), -1)

        def outline(body: Frame) -> np.ndarray:
            pose = np.array([body["x"], body["y"], body["heading"]])
            return seen(*boxes.corners(pose, [body["length"], body["width"]]).T)

        heading, half = frame["heading"] - camera.turn, np.array([camera.span, camera.height]) / 2
        middle = half / 2 * (np.cos(heading), np.sin(heading)) + (0, camera.lift / 2)
        low, high = middle - half, middle + half
        shapes = self.episode.frames["map"][0].as_py() or ()
        for kind in (*AREAS, *LINES):
            own = [seen(shape["x"], shape["y"]) for shape in shapes if shape["kind"] == kind]
            own = [p for p in own if len(p) and (p.max(0) > low).all() and (p.min(0) < high).all()]
            if kind in AREAS:
                ax.add_collection(PolyCollection(own, color=colours[kind], lw=0.3, zorder=0))
            else:
                dashes = (0, (7, 7)) if kind == "dashed" else "solid"
                ax.add_collection(
                    LineCollection(own, color=colours[kind], lw=0.6, ls=dashes, zorder=1)
                )
        for light in (light for light in frame["lights"] or () if light["signal"] in colours):
            ends = seen(*([light[f"{side}_{c}"] for side in ("left", "right")] for c in "xy"))
            ax.plot(*ends.T, color=colours[light["signal"]], lw=2)
        ax.plot(*seen(*self.episode.path[: self.step + 1].T).T, ":", color=self.colour, lw=0.8)
        for future in frame["futures"] or ():
            weight, colour = np.sqrt(future["probability"]), MODE_COLOURS[mode_of(future["intent"])]
            style = {"color": colour, "lw": 0.4 + 0.7 * weight, "alpha": 0.4 + 0.5 * weight}
            ax.plot(*seen(future["x"], future["y"]).T, ls=(0, (3, 1)), **style)
        for user in frame["users"] or ():
            place, is_small = seen(user["x"], user["y"]), user["length"] < _SMALL
            if ((low < place) & (place < high)).all():
                colour, alpha = colours[user["kind"]], 1 if user["seen"] else 0.4
                ax.fill(*outline(user).T, color=colour, alpha=alpha, lw=1.5 * is_small, zorder=3)
                above = 5.0 * (is_small or camera.span > 80)
                where = {"textcoords": "offset points", "ha": "center", "va": "center_baseline"}
                where["color"] = "white" if user["kind"] == "static" and not above else _INK
                self.kinds.add(user["kind"])
                ax.annotate(
                    str(user["id"]), place, (0, above), size=6, zorder=6, clip_on=True, **where
                )
        ax.fill(*outline(frame).T, color=self.colour, lw=0, zorder=3)
        self.draw_tree(ax, lambda node: seen(node["x"], node["y"]))
        limits = {"xlim": (low[0], high[0]), "ylim": (low[1], high[1])}
        ax.set(aspect="equal", xticks=[], yticks=[], facecolor=colours["grass"], **limits)
        ax.spines[:].set_visible(False)

    def draw_tree(self, ax: Any, place: Any) -> None:
        """A branch has the colour of the intent that it stands for, and the likeliest the ego's."""
        nodes, colours, is_first = self.frame["tree"] or [], list[str](), True
        for k, node in enumerate(nodes):
            is_first &= node["parent"] == k - 1
            inherited = colours[node["parent"]] if k else self.colour
            subject = None if is_first else self.subjects.get(k)
            colours.append(MODE_COLOURS[mode_of(subject["intent"])] if subject else inherited)
            node["colour"] = _UNSOLVED if self.has_failed else colours[-1]
        edges = [edge for edge in edges_of(nodes) if edge[1]["probability"] > _IDLE]
        edges.sort(key=lambda edge: edge[1]["probability"])
        lines = LineCollection(
            [[place(node) for node in edge] for edge in edges],
            colors=[node["colour"] for _, node in edges],
            linewidths=[0.5 + 1.3 * np.sqrt(node["probability"]) for _, node in edges],
            linestyles=":" if self.has_failed else "-",
            capstyle="round",
            zorder=4,
        )
        ax.add_collection(lines)


def _legend(moments: Sequence[_Moment], with_odds: bool) -> list[Any]:
    """`with_odds`, a branch's entry says whose intent it stands for and how likely that is."""
    colours, shares = palette(), dict[tuple[str, str], float]()
    is_one = len({moment.episode.row["point"] for moment in moments}) == 1
    found = {
        "ego and its plan" if is_one else m.episode.row["point"][:28]: m.colour for m in moments
    }
    kinds = {kind for moment in moments for kind in moment.kinds}
    found |= {"obstacle" if kind == "static" else kind: colours[kind] for kind in sorted(kinds)}
    handles: list[Any] = [Patch(color=colour, label=f" {name}") for name, colour in found.items()]
    for moment in moments:
        for node, branch in moment.subjects.items():
            key = "somebody" if branch["user"] == NOBODY else str(branch["user"]), branch["intent"]
            shares[key] = shares.get(key, 0) + moment.frame["tree"][node]["probability"]
    for (who, intent), share in sorted(shares.items(), key=lambda item: -item[1])[:_MOST_NAMED]:
        label = f" if {who} {intent}" + f", {percent(share)}" * (with_odds and is_one)
        handles.append(Line2D([], [], color=MODE_COLOURS[mode_of(intent)], lw=1.2, label=label))
    if kinds and any(moment.frame["futures"] for moment in moments):
        style: dict[str, Any] = {"color": MODE_COLOURS[0], "lw": 1, "ls": (0, (3, 1))}
        handles.append(Line2D([], [], label=" predicted futures", **style))
    return handles


def _scale(ax: Any, span: float) -> None:
    metres, beside = 10 if span < 100 else 20, {"transform": ax.transAxes, "zorder": 7}
    ax.plot([0.98 - metres / span, 0.98], [0.06, 0.06], color=_INK, lw=1, **beside)
    ax.text(0.97 - metres / span, 0.03, f"{metres} m", ha="right", va="bottom", size=6, **beside)
