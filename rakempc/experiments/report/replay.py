"""Runs one episode again and draws it from above, with the planned tree and the beliefs."""

import io
import re
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow.compute as pc
from matplotlib.collections import LineCollection
from PIL import Image

from rakempc.envs import Kind, Scene, boxes
from rakempc.envs.batching import member
from rakempc.envs.commonroad.elements import ScenarioError
from rakempc.envs.commonroad.reader import read_bytes
from rakempc.envs.render import COLOURS, offset_line, outline
from rakempc.experiments.closed_loop import drive
from rakempc.experiments.config.groups import nearest
from rakempc.experiments.factory import make_envs, make_policy
from rakempc.experiments.manifest import config_of
from rakempc.experiments.report.figures import panels
from rakempc.experiments.results import Run
from rakempc.mpc.prediction import INTENT_NAMES
from rakempc.mpc.tree_policy import Insight
from rakempc.platform.errors import Refusal
from rakempc.platform.folder import Folder
from rakempc.solvers import Tree

_INTENT_COLOURS = ("#b8c4cf", "#4c9f70", "#c23b5a", "#e0a100")
_MOST_FRAMES = 300
_MOST_BELIEFS = 5


def write_replay(
    run: Run, point: str, seed: int, output: str | Path | None = None
) -> tuple[str, float]:
    """Write a GIF. Return where it is, and how far the rerun strayed from the record, in metres."""
    if point not in run.points:
        raise Refusal(f"{run} has no point {point!r}; did you mean {nearest(point, run.points)}?")
    entry = run.points[point]
    if not any(start <= seed < stop for start, stop in entry["seeds"]):
        ranges = ", ".join(f"{start} to {stop - 1}" for start, stop in entry["seeds"])
        raise Refusal(f"point {point} has no seed {seed}; it has {ranges}")
    moments, path, ending = _rerun(entry, seed)
    recorded = run.steps(
        ["step", "x", "y"], (pc.field("point") == point) & (pc.field("seed") == seed)
    ).sort_by("step")
    common = min(len(recorded), len(path))
    drift = abs(np.c_[recorded["x"], recorded["y"]][:common] - path[:common]).max(initial=0)

    dt, stride = float(moments[0][0].vehicle.dt), -(-len(moments) // _MOST_FRAMES)
    frames = []
    for step in sorted({*range(0, len(moments), stride), len(moments) - 1}):
        title = f"{point}, seed {seed}, t = {step * dt:.1f} s, {moments[step][0].ego[3]:.1f} m/s"
        frames.append(draw(*moments[step], title + ending * (step == len(moments) - 1)))
    buffer, durations = io.BytesIO(), [1e3 * dt * stride] * (len(frames) - 1) + [1500]
    frames[0].save(
        buffer, "GIF", save_all=True, append_images=frames[1:], duration=durations, loop=0
    )
    safe_name = re.sub(r"[^\w.=-]+", "_", point)[:150]
    folder, name = (run.store.folder, f"replay-{safe_name}-{seed}.gif")
    if output is not None:
        folder, name = Folder(Path(output).parent), Path(output).name
    folder.make()
    folder.write(name, buffer.getvalue())
    return folder.path(name), float(drift)


def _rerun(
    entry: dict[str, Any], seed: int
) -> tuple[list[tuple[Scene, Insight | None]], np.ndarray, str]:
    config, moments = config_of(entry), []
    config.cluster.batch = 1
    policy = make_policy(config)
    insight = getattr(policy, "insight", lambda episode: None)

    def record(scene: Scene, planned: Insight | None) -> None:
        moments.append((Scene.of(member(scene.observation(), 0)), planned))

    try:
        names = [name for name, (own_seed, _) in entry.get("files", {}).items() if own_seed == seed]
        paths = [
            Path(config.env.path) / name
            if Path(config.env.path).is_dir()
            else Path(config.env.path)
            for name in names
        ]
        with closing(make_envs(config, 1, [(path, read_bytes(path)) for path in paths])) as envs:
            trace = drive(envs, policy, [seed], on_step=lambda scene: record(scene, insight(0)))
    except ScenarioError as error:
        raise Refusal(str(error)) from None
    record(trace.last_scene, None)
    endings = {
        "collided": ": collision",
        "off_road": ": off the road",
        "goal_reached": ": goal reached",
    }
    ending = next((text for key, text in endings.items() if trace.final.get(key, [False])[0]), "")
    return moments, trace.states["ego"][:, 0, :2], ending


def draw(scene: Scene, insight: Insight | None, title: str) -> Image.Image:
    with panels(1, width=10.5, height=4.2) as (figure, (above,)):
        figure.set(dpi=90, layout_engine="none")
        above.set_position((0.01, 0.36, 0.74, 0.58))
        _draw_road(above, scene, insight)
        above.set_title(title, loc="left")
        if insight is not None:
            _draw_beliefs(figure.add_axes((0.79, 0.42, 0.19, 0.5)), scene, insight)
            _draw_speeds(figure.add_axes((0.06, 0.1, 0.68, 0.24)), scene, insight)
        buffer = io.BytesIO()
        figure.savefig(buffer, format="png", dpi=90)
    return Image.open(buffer).convert("RGB")


def _draw_road(ax: Any, scene: Scene, insight: Insight | None) -> None:
    road, users = scene.road, scene.users
    camera = np.r_[road.centre[0], road.heading[0]]

    def seen(points: np.ndarray) -> np.ndarray:
        return np.stack(boxes.in_frame(camera, points[..., 0], points[..., 1]), axis=-1)

    reach = max(0.8 * float(road.spacing) * len(road.centre), 45.0)
    ax.fill(*seen(outline(road)).T, color=COLOURS["road"])
    ax.fill_between([-reach, 0], road.right[0], road.left[0], color=COLOURS["road"])
    for offset in (np.arange(-6, 6) + 0.5) * road.lane_width:
        inside = (offset < road.left - 1) & (offset > road.right + 1)
        ax.plot(
            *np.where(inside[:, None], seen(offset_line(road, offset)), np.nan).T,
            "w--",
            linewidth=1,
        )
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
        ax.barh(
            np.arange(len(slots)),
            beliefs[intent],
            left=beliefs[:intent].sum(0),
            color=colour,
            label=label,
        )
        ax.legend(loc="upper left", bbox_to_anchor=(-0.05, -0.1))
    ax.set_yticks(np.arange(len(slots)), [f"{name:.0f}" for name in scene.users.id[slots]])
    ax.set(title="beliefs by road user", xlim=(0, 1), ylim=(max(len(slots), 3) - 0.4, -0.6))
    ax.grid(False)
