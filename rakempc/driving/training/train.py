"""The whole of `rakempc train`."""

from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from rich import progress

from rakempc.driving.training.fit import fit
from rakempc.driving.training.samples import Samples, recorded, samples_in
from rakempc.experiments.console import plain_console
from rakempc.experiments.data.results import Run, as_run
from rakempc.experiments.data.suffixes import format_of
from rakempc.mpc.predict.learned.weights import as_bytes
from rakempc.platform.errors import Refusal

_MOST_SAMPLES = 600_000  # which take half a gigabyte
_HELD_OUT = 8  # one seed in so many


class Trained(NamedTuple):
    path: str
    episodes: int
    held_out: int  # of those
    # Mean distances from the truth there, in metres.
    likeliest_error: float
    nearest_error: float
    steady_error: float  # of keeping the velocity


def train(run: Run | str | Path, output: str | Path, steps: int = 10_000, seed: int = 0) -> Trained:
    """Fit a predictor to the run's recordings, and write its file."""
    run, console = as_run(run), plain_console(stderr=True)
    format_of(output, ("npz",), "a predictor")
    if steps < 1 or seed < 0:
        raise Refusal(f"train: needs a step or more and a seed from 0, got {steps} and {seed}")
    if "users" not in run.domain.recordings.names:
        raise Refusal(f"{run} is no driving run, and has no road users to learn from")
    if not (episodes := recorded(run)):
        raise Refusal(f"{run} has no recordings; run it with record=all into a new output")
    if (finished := run.finished - run.errors) > len(episodes):
        console.print(
            f"warning: only {len(episodes)} of its {finished} episodes were recorded. "
            "Failures alone make danger seem common; use record=all",
            soft_wrap=True,
        )
    rng = np.random.default_rng(seed)
    columns = *progress.Progress.get_default_columns(), progress.TimeElapsedColumn()
    with progress.Progress(*columns, console=console) as bar:
        reading, parts, count = bar.add_task("reading", total=len(episodes)), [], 0
        for part in samples_in(run, episodes, rng, lambda: bar.advance(reading)):
            parts += [part] * bool(len(part.seed))
            if (count := count + len(part.seed)) >= _MOST_SAMPLES:
                console.print(f"the first {len(parts)} episodes are enough")
                break
        training, held_out = _parted(run, parts, rng)
        fitting = bar.add_task("fitting", total=steps)

        def on_check(step: int, likelihood: float) -> None:
            words = f"held-out log likelihood {likelihood:.2f}"
            bar.update(fitting, completed=step, description=f"fitting: {words}")
            if not console.is_terminal:
                console.print(f"step {step} of {steps}: {words}")

        with jax.default_device("cpu"), jax.enable_x64(False), jax.numpy_rank_promotion("allow"):
            weights, errors = fit(_joined(training), _joined(held_out), steps, rng, on_check)
    if not np.isfinite(errors).all():
        raise Refusal(f"{run}: the fit failed, as its recordings hold numbers that are not finite")
    path = run.save("predictor.npz", as_bytes(weights), output)
    return Trained(path, len(parts), len(held_out), *errors.tolist())


def _parted(
    run: Run, episodes: list[Samples], rng: np.random.Generator
) -> tuple[list[Samples], list[Samples]]:
    """By seed, since two points meet the same people on one."""
    seeds = np.unique([episode.seed[0] for episode in episodes])
    if len(seeds) < 2:
        raise Refusal(
            f"{run} has recordings of moving road users on {len(seeds)} seed(s). One to learn from "
            "and one to hold out are the least; a few hundred do well"
        )
    held = set(rng.permutation(seeds)[::_HELD_OUT].tolist())
    training, held_out = ([e for e in episodes if (e.seed[0] in held) == k] for k in (False, True))
    return training, held_out


def _joined(episodes: list[Samples]) -> Samples:
    return Samples(*map(np.concatenate, zip(*episodes, strict=True)))
