"""`rakempc replay`: finds an episode, or drives it again, and writes a page, a GIF or a still."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from rakempc.driving.replay.birds_eye import animation
from rakempc.driving.replay.episode import Episode, logged, recorded
from rakempc.driving.replay.rerun import driven_again
from rakempc.driving.replay.still import still
from rakempc.driving.replay.viewer import viewer_page
from rakempc.experiments.data.results import Run, file_name
from rakempc.experiments.data.suffixes import format_of
from rakempc.experiments.report.colours import colours_of
from rakempc.experiments.report.stills import STILLS, require_steps_for, require_steps_within
from rakempc.platform.errors import Refusal


def write_replay(
    run: Run,
    point: str,
    seed: int,
    output: str | Path | None = None,
    against: str | None = None,
    warn: Callable[[str], object] = lambda sentence: None,
    steps: Sequence[int] = (),
) -> tuple[str, float]:
    """As the `output`'s suffix says, and by default a GIF. `against` is a second point, to be
    shown beside it. A still is of the `steps`, and a page opens at one. Return where it is, and
    how far a rerun strayed from the log, in metres."""
    form = format_of(output, ("gif", "html", *STILLS), "a replay")
    require_steps_for(form, steps)
    points = [point] if against is None else [point, against]
    rows = [run.row_of(name, seed) for name in points]  # any refusal comes before any compile
    episodes = [_episode(run, name, seed, row) for name, row in zip(points, rows, strict=True)]
    for episode in episodes:
        for sentence in episode.warnings:
            warn(f"{episode.row['point']}: {sentence}")
    require_steps_within(steps, max(len(episode.frames) for episode in episodes) - 1)
    title, colours = run.manifest.get("label") or str(run), colours_of(run)
    if form == "html":
        content = viewer_page(title, episodes, colours, next(iter(steps), 0)).encode()
    else:
        content = (
            animation(episodes, colours) if form == "gif" else still(episodes, colours, steps, form)
        )
    name = "-".join(["replay", file_name("-against-".join(points)), str(seed)])
    where = run.save(f"{name}.{form}", content, output)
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
