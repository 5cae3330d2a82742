"""One moment of an episode from above, with the planned tree and the beliefs."""

import io
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from PIL import Image

from rakempc.envs import Kind, Scene
from rakempc.envs.geometry import boxes
from rakempc.envs.view.render import COLOURS, offset_line, outline, stop_lines
from rakempc.experiments.report.plotting import as_png, panels
from rakempc.mpc.policies.tree_policy import Insight
from rakempc.mpc.predict.intents import INTENT_NAMES
from rakempc.solvers import Tree

_INTENT_COLOURS = ("#b8c4cf", "#4c9f70", "#c23b5a", "#e0a100")
_MOST_BELIEFS = 5


def draw(scene: Scene, insight: Insight | None, title: str) -> Image.Image:
    with panels(1, width=10.5, height=4.2) as (figure, (above,)):
        figure.set(dpi=90, layout_engine="none")
        above.set_position((0.01, 0.36, 0.74, 0.58))
        _draw_road(above, scene, insight)
        above.set_title(title, loc="left")
        if insight is not None:
            _draw_beliefs(figure.add_axes((0.79, 0.42, 0.19, 0.5)), scene, insight)
            _draw_speeds(figure.add_axes((0.06, 0.1, 0.68, 0.24)), scene, insight)
        return Image.open(io.BytesIO(as_png(figure))).convert("RGB")


def _draw_road(ax: Any, scene: Scene, insight: Insight | None) -> None:
    road, users = scene.road, scene.users
    camera = np.r_[road.centre[0], road.heading[0]]

    def seen(points: np.ndarray) -> np.ndarray:
        return np.stack(boxes.in_frame(camera, points[..., 0], points[..., 1]), axis=-1)

    reach = max(0.8 * float(road.spacing) * len(road.centre), 45.0)
    ax.fill(*seen(outline(road)).T, color=COLOURS["road"])
    for offset in (np.arange(-6, 6) + 0.5) * road.lane_width:
        inside = (offset < road.left - 1) & (offset > road.right + 1)
        marking = offset_line(road, np.where(inside, offset, np.nan))
        ax.plot(*seen(marking).T, "w--", linewidth=1)
    for corners, colour in stop_lines(road):
        ax.fill(*seen(corners).T, color=colour, zorder=2)
    for slot in np.flatnonzero(users.kind != Kind.EMPTY):
        ax.fill(
            *seen(boxes.corners(users.state[slot], np.maximum(users.size[slot], 0.8))).T,
            color=COLOURS[Kind(int(users.kind[slot]))],
            zorder=3,
        )
        x, y = seen(users.state[slot, :2])
        ax.text(
            x,
            y + users.size[slot, 1] / 2 + 0.4,
            f"{users.id[slot]:.0f}",
            ha="center",
            clip_on=True,
            zorder=5,
        )
    ax.fill(
        *seen(boxes.corners(scene.ego, [scene.vehicle.length, scene.vehicle.width])).T,
        color=COLOURS["ego"],
        zorder=3,
    )
    if insight is not None:
        _draw_tree(ax, insight, seen(insight.states))
    span, middle = 1.2 * reach, (road.left[0] + road.right[0]) / 2
    ax.set(
        xlim=(-0.2 * reach, reach),
        ylim=(middle - 0.18 * span, middle + 0.18 * span),
        facecolor=COLOURS["grass"],
        xticks=[],
        yticks=[],
        aspect="equal",
    )
    ax.spines[:].set_visible(False)


def _draw_tree(ax: Any, insight: Insight, points: np.ndarray) -> None:
    """Likelier branches are thicker and darker."""
    inner, colour = insight.parents >= 0, COLOURS["ego"]
    weight = np.sqrt(np.minimum(insight.probability[inner], 1))
    edges = list(np.stack([points[insight.parents[inner]], points[inner]], axis=1))
    ax.add_collection(
        LineCollection(edges, linewidths=0.5 + 3 * weight, colors=colour, alpha=0.4 + 0.6 * weight)
    )
    leaves = np.setdiff1d(np.arange(len(points)), insight.parents)
    ax.scatter(
        *points[leaves].T,
        s=8 + 50 * insight.probability[leaves],
        color=colour,
        edgecolors="white",
        linewidths=0.5,
        zorder=4,
    )


def _draw_speeds(ax: Any, scene: Scene, insight: Insight) -> None:
    """Branches that differ only in speed lie on top of each other when seen from above."""
    _draw_tree(ax, insight, np.c_[Tree(insight.parents).depth, insight.states[:, 3]])
    top = 1.15 * max(scene.road.speed.max(), scene.ego[3], 1)
    ax.set(xlabel="steps ahead", ylabel="planned m/s", ylim=(0, top))


def _draw_beliefs(ax: Any, scene: Scene, insight: Insight) -> None:
    slots = np.flatnonzero(np.isin(scene.users.kind, list(INTENT_NAMES)))[:_MOST_BELIEFS]
    slots = slots[np.argsort(scene.users.id[slots])]
    kinds = sorted({Kind(int(kind)) for kind in scene.users.kind[slots]})
    beliefs = insight.beliefs[:, slots]
    for intent, colour in enumerate(_INTENT_COLOURS if len(slots) else ()):
        label = " / ".join(dict.fromkeys(INTENT_NAMES[kind][intent] for kind in kinds))
        label = label if insight.of_intents else f"mode {intent + 1}"
        ax.barh(
            np.arange(len(slots)),
            beliefs[intent],
            left=beliefs[:intent].sum(0),
            color=colour,
            label=label,
        )
    if len(slots):
        ax.legend(loc="upper left", bbox_to_anchor=(-0.05, -0.1))
    ax.set_yticks(np.arange(len(slots)), [f"{name:.0f}" for name in scene.users.id[slots]])
    ax.set(title="beliefs by road user", xlim=(0, 1), ylim=(max(len(slots), 3) - 0.4, -0.6))
    ax.grid(False)
