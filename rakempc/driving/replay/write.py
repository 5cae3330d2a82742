"""`rakempc replay`: finds an episode, or drives it again, and writes a GIF or a page."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from rakempc.driving.replay.birds_eye import animation
from rakempc.driving.replay.episode import Episode, logged, recorded
from rakempc.driving.replay.rerun import driven_again
from rakempc.driving.replay.viewer import viewer_page
from rakempc.experiments.data.results import Run, file_name
from rakempc.platform.errors import Refusal


def write_replay(
    run: Run,
    point: str,
    seed: int,
    output: str | Path | None = None,
    against: str | None = None,
    warn: Callable[[str], object] = lambda sentence: None,
) -> tuple[str, float]:
    """A page if the `output` ends in .html, and else a GIF. `against` is a second point, to be
    shown beside it. Return where it is, and how far a rerun strayed from the log, in metres."""
    points = [point] if against is None else [point, against]
    rows = [run.row_of(name, seed) for name in points]  # any refusal comes before any compile
    episodes = [_episode(run, name, seed, row) for name, row in zip(points, rows, strict=True)]
    for episode in episodes:
        for sentence in episode.warnings:
            warn(f"{episode.row['point']}: {sentence}")
    text = str(output or "")
    is_page = (
        (text.partition("?")[0] if "://" in text else text).lower().endswith((".html", ".htm"))
    )
    title = run.manifest.get("label") or str(run)
    content = viewer_page(title, episodes).encode() if is_page else animation(episodes)
    name = "-".join(["replay", file_name("-against-".join(points)), str(seed)])
    where = run.save(f"{name}.{'html' if is_page else 'gif'}", content, output)
    return where, max(episode.drift for episode in episodes)


def _episode(run: Run, point: str, seed: int, row: dict[str, Any] | None) -> Episode:
    log, damage = None, []
    if row and not row["error"]:
        try:
            log = logged(run, row)
            if row["recording"]:
                return recorded(run, row)
        except Refusal as refusal:
            damage.append(f"It was driven again: {refusal}")
    episode = driven_again(run, point, seed, log)
    episode.warnings += damage
    return episode
