"""Runs one episode again and animates it."""

import io
import re
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow.compute as pc

from rakempc.envs import Scene
from rakempc.envs.batching import member
from rakempc.envs.commonroad.elements import ScenarioError
from rakempc.envs.commonroad.reader import read_bytes
from rakempc.experiments.data.manifest import config_of
from rakempc.experiments.data.results import Run
from rakempc.experiments.episodes.closed_loop import drive
from rakempc.experiments.episodes.factory import make_envs, make_policy
from rakempc.experiments.rare_events.proposals import tilts_of
from rakempc.experiments.replay.birds_eye import draw
from rakempc.experiments.running.preflight import check_targets
from rakempc.mpc.policies.tree_policy import Insight
from rakempc.platform.errors import Refusal

_MOST_FRAMES = 300


def write_replay(
    run: Run, point: str, seed: int, output: str | Path | None = None
) -> tuple[str, float]:
    """Write a GIF. Return where it is, and how far the rerun strayed from the record, in metres."""
    entry = run.entry(point)
    if not any(start <= seed < stop for start, stop in entry["seeds"]):
        ranges = ", ".join(f"{start} to {stop - 1}" for start, stop in entry["seeds"])
        raise Refusal(f"point {point} has no seed {seed}; it has {ranges}")
    if (tilts := tilts_of(run.manifest, point)) is None and "proposal" in entry:
        raise Refusal(f"the pilot of point {point} is not finished; rerun the run's command")
    moments, path, ending = _rerun(entry, seed, tilts)
    recorded = run.steps(
        ["step", "x", "y"], (pc.field("point") == point) & (pc.field("seed") == seed)
    ).sort_by("step")
    common = min(len(recorded), len(path))
    drift = abs(np.c_[recorded["x"], recorded["y"]][:common] - path[:common]).max(initial=0)

    dt = float(moments[0][0].vehicle.dt)
    stride = -(-len(moments) // _MOST_FRAMES)
    frames = []
    for step in sorted({*range(0, len(moments), stride), len(moments) - 1}):
        title = f"{point}, seed {seed}, t = {step * dt:.1f} s, {moments[step][0].ego[3]:.1f} m/s"
        frames.append(draw(*moments[step], title + ending * (step == len(moments) - 1)))
    buffer = io.BytesIO()
    durations = [1e3 * dt * stride] * (len(frames) - 1) + [1500]
    frames[0].save(
        buffer, "GIF", save_all=True, append_images=frames[1:], duration=durations, loop=0
    )
    safe_name = re.sub(r"[^\w.=-]+", "_", point)[:150]
    return run.save(f"replay-{safe_name}-{seed}.gif", buffer.getvalue(), output), float(drift)


def _rerun(
    entry: dict[str, Any], seed: int, tilts: list[Any] | None
) -> tuple[list[tuple[Scene, Insight | None]], np.ndarray, str]:
    config, moments = config_of(entry), []
    config.cluster.batch = 1
    check_targets(config)
    policy = make_policy(config)
    insight = getattr(policy, "insight", lambda episode: None)

    def record(scene: Scene, planned: Insight | None) -> None:
        moments.append((Scene.of(member(scene.observation(), 0)), planned))

    names = [name for name, (own_seed, _) in entry.get("files", {}).items() if own_seed == seed]
    source = Path(getattr(config.env, "path", ""))
    paths = [source / name if source.is_dir() else source for name in names]
    try:
        files = [(path, read_bytes(path)) for path in paths]
        with closing(make_envs(config, 1, files, tilts)) as envs:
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
