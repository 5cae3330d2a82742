"""`rakempc replay`: one episode as a page or a still. Plans that are missing are made again."""

from collections.abc import Callable, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from rakempc.experiments.config import targets
from rakempc.experiments.data.manifest import config_of
from rakempc.experiments.data.results import Run, file_name
from rakempc.experiments.data.schemas import table_of
from rakempc.experiments.data.suffixes import format_of
from rakempc.experiments.episodes.loop import Hooks, run_in_turns
from rakempc.experiments.report.colours import colours_of, told_apart
from rakempc.experiments.report.stills import STILLS, require_steps_for, require_steps_within
from rakempc.experiments.report.templates import packed, templates
from rakempc.experiments.running.chunk import Chunk
from rakempc.gym.report.episode import Episode, showing, stored
from rakempc.gym.report.still import still
from rakempc.platform.errors import Refusal

_MOST_NUMBERS = 2_000_000
_SAME = 1e-6  # of the largest reward


def write_replay(
    run: Run,
    point: str,
    seed: int,
    output: str | Path | None,
    against: str | None,
    warn: Callable[[str], object],
    steps: Sequence[int] = (),
) -> tuple[str, float]:
    form = format_of(output, ("html", *STILLS), f"an episode of {run}")
    require_steps_for(form, steps)
    points, drifts = [point] if against is None else [point, against], [0.0]
    shown: list[dict[str, Any]] = []
    rows = [run.row_of(name, seed) for name in points]  # any refusal comes before any compile
    colours = told_apart([colours_of(run)[name] for name in points])
    for name, row, colour in zip(points, rows, colours, strict=True):
        log, note = stored(run, row) if row and not row["error"] else None, None
        if log and (log.plans or not log.row["nodes"]):
            episode = log
        else:
            episode, note = _rerun(run, name, seed), "It has no recording, and was run again."
            drifts.append(_drift(episode, log) if log else 0.0)
            if drifts[-1] > _SAME:
                note += " It came out differently: its code or its device may have changed."
                warn(f"{name}: {note}")
        shown.append(showing(run, episode, _MOST_NUMBERS) | {"note": note, "colour": colour})
    require_steps_within(steps, max(episode["steps"] for episode in shown) - 1)
    if form == "html":
        page, title = (
            templates().get_template("gym/report/replay.html"),
            run.manifest.get("label") or str(run),
        )
        content = page.render(title=title, data=packed(shown), step=next(iter(steps), 0)).encode()
    else:
        content = still(shown, steps, form)
    name = "-".join(["replay", file_name("-against-".join(points)), str(seed)])
    return run.save(f"{name}.{form}", content, output), max(drifts)


def _rerun(run: Run, point: str, seed: int) -> Episode:
    config, domain = config_of(run.entry(point)), run.domain
    config.record, chunk = "all", Chunk(config, [seed], {"point": point}, [])
    if config.solver.backend == "cuda":  # a run is looked at on machines without a card, too
        config.solver.backend = "auto"
    for group, chosen in (("env", config.env), ("policy", config.policy)):
        targets.require(group, chosen._target_, chosen.options)
    try:
        with closing(domain.make_envs(chunk)) as envs:
            loop = domain.begin(chunk, envs, domain.make_policy(config, 1), Hooks())
            run_in_turns([loop])
            outcome = loop.outcome()
    except Exception as error:  # the user's code, most likely as it did in the run
        cause = targets.cause_of(error)
        raise Refusal(f"seed {seed} of {point} cannot be run again: {cause}") from error
    columns = outcome.episodes | chunk.labels | {"seed": seed}
    (row,) = table_of(domain.episodes, 1, columns).to_pylist()
    return Episode(row, table_of(run.columns.steps, row["steps"], outcome.steps), outcome.recording)


def _drift(episode: Episode, log: Episode) -> float:
    now, then = (e.steps["reward"].to_numpy() for e in (episode, log))
    return abs(now - then).max() / (abs(then).max() or 1) if len(now) == len(then) else np.inf
