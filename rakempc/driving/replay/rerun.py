"""Drives an episode again that has no recording, and says if it came out differently."""

import time
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from rakempc import __version__
from rakempc.conf.schema import Config, SumoConfig
from rakempc.driving.columns import STEPS
from rakempc.driving.config.parts import drivers_of
from rakempc.driving.config.rules import RULES
from rakempc.driving.episodes.closed_loop import drive
from rakempc.driving.episodes.factory import make_envs, make_policy
from rakempc.driving.episodes.metrics import episode_metrics
from rakempc.driving.episodes.recording import recording_of
from rakempc.driving.episodes.steps import step_columns
from rakempc.driving.episodes.tape import Tape
from rakempc.driving.preflight import check_targets
from rakempc.driving.rare_events.proposals import tilts_of
from rakempc.driving.replay.episode import Episode, ending_of
from rakempc.driving.scenario_files import path_of, read_bytes
from rakempc.envs import Scene
from rakempc.envs.recorded import ScenarioError
from rakempc.experiments.data.manifest import config_of
from rakempc.experiments.data.results import Run
from rakempc.experiments.data.schemas import table_of
from rakempc.mpc import Decision, Policy
from rakempc.platform.errors import Refusal

_SAME = 1e-3  # metres


def driven_again(run: Run, point: str, seed: int, log: Episode | None) -> Episode:
    """By today's policy, which may have to compile."""
    config = config_of(run.entry(point))
    config.cluster.batch = 1
    if config.solver.backend == "cuda":  # a run is looked at on machines without a card, too
        config.solver.backend = "auto"
    check_targets(config)
    episode = _driven(run, point, seed, config, make_policy(config))
    if log is None:
        episode.notes.append("The folder holds no steps of it, so this is how it drives now.")
    elif difference := _difference(episode, log):
        episode.warnings.append(difference)
    else:
        episode.notes.append("It has no recording. Driven again, it came out the same.")
    return episode


def retraced(run: Run, log: Episode, config: Config, seconds: float) -> Episode | None:
    """The env alone, under the logged controls: no compile and no plans. None unless it comes out
    the same. Looking at a folder must not run code that it names, so a user's env is left alone."""
    imports = "other_vehicles_type" in config.env.options or ":" in getattr(
        config.env, "scenario", ""
    )
    # SUMO's files may tell it to write others.
    has_files = isinstance(config.env, SumoConfig) and RULES.inputs(config)
    if config.env._target_ or imports or has_files or drivers_of(config.env):
        return None
    controls = np.column_stack(log.steps.select(["acceleration", "steering"]).columns)
    episode = _driven(run, log.row["point"], log.row["seed"], config, _Repeating(controls, seconds))
    return None if _difference(episode, log) else Episode(log.row, log.steps, episode.frames)


class _Repeating:
    def __init__(self, controls: np.ndarray, seconds: float) -> None:
        self.controls, self.deadline = controls, time.monotonic() + seconds

    def reset(self, scene: Scene) -> None:
        self.left = iter(self.controls)

    def act(self, scene: Scene, active: np.ndarray) -> Decision:
        if time.monotonic() > self.deadline:
            raise TimeoutError("it takes too long")
        return Decision(next(self.left, self.controls[-1])[None])


def _driven(run: Run, point: str, seed: int, config: Config, policy: Policy) -> Episode:
    entry, tape = run.entry(point), Tape()
    if (tilts := tilts_of(run.manifest, point)) is None and "proposal" in entry:
        raise Refusal(f"the pilot of point {point} is not finished; rerun the run's command")
    names = [name for name, (own_seed, _) in entry.get("files", {}).items() if own_seed == seed]
    try:
        paths = [path_of(Path(config.env.path), name) for name in names]
        with closing(make_envs(config, 1, [(p, read_bytes(p)) for p in paths], tilts)) as envs:
            tape.begin(envs, policy, is_bounded=False)
            trace = drive(envs, policy, [seed], tape=tape)
            frames = recording_of(tape, trace, point, [seed], np.ones(1, bool))
    except ScenarioError as error:
        raise Refusal(str(error)) from None
    except Exception as error:  # the user's code, most likely as it did in the run
        cause = f"{type(error).__name__}: {error}"
        raise Refusal(f"seed {seed} of {point} cannot be driven again: {cause}") from error
    row: dict[str, Any] = {k: v[0].item() for k, v in episode_metrics(trace, None).items()}
    if truths := trace.truths:
        row["truth"] = truths[0]
    row |= {"point": point, "seed": seed, "scenario": next(iter(names), None)}
    steps = table_of(STEPS, row["steps"], step_columns(trace, [seed]))
    return Episode(row, steps, frames)


def _difference(episode: Episode, log: Episode) -> str | None:
    common = min(len(episode.frames), len(log.frames))
    episode.drift = float(np.hypot(*(episode.path[:common] - log.path[:common]).T).max())
    # An older log does not know all the ways to fail.
    known = {key: value for key, value in episode.row.items() if log.row.get(key) is not None}
    now, then = (f"{ending_of(row)} after {row['steps']} steps" for row in (known, log.row))
    if episode.drift <= _SAME and now == then:
        return None
    ends = "" if now == then else f", and ends with {now} where the log has {then}"
    cause = "Its device or its code may have changed"
    if log.row["version"] != __version__:
        cause = f"Version {log.row['version']} drove it, and this is {__version__}"
    return (
        "This episode has no recording, and driven again it came out differently: it strays "
        f"{episode.drift:.3g} m from the log{ends}. {cause}."
    )
