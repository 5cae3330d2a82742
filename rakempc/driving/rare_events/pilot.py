"""Drives a pilot in rounds, each drawn nearer to failure than the last, to learn a proposal.

Its episodes are kept in `pilot/`. Everything else follows from them, so it resumes like a run.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rakempc.conf.schema import Config
from rakempc.driving.columns import EPISODES
from rakempc.driving.rare_events.fit import Round, fitted, merged
from rakempc.driving.rare_events.proposals import story_in
from rakempc.envs.stories.proposal import Proposal, Tilt
from rakempc.experiments.data.manifest import config_of, labels_of
from rakempc.experiments.data.schemas import Columns
from rakempc.experiments.running.backlog import Backlog, Job
from rakempc.experiments.running.chunk import Destination
from rakempc.experiments.running.progress import Progress
from rakempc.platform.store import PILOT, Store
from rakempc.platform.writer import Writer

_ROUNDS, _SMALLEST_ROUND = 8, 100
_TILTED = 0.9  # of a round
_MARGINS = ("min_gap", "min_ttc")


@dataclass
class _Pilot:
    config: Config
    labels: dict[str, Any]
    seeds: list[np.ndarray]  # of each round
    rounds: list[Round] = field(default_factory=list)
    tilts: list[Tilt] = field(default_factory=list)  # for the next

    def learn(self, episodes: pa.Table) -> None:
        """From the next round's episodes, in the order of their seeds."""
        story = story_in(self.config)
        proposal = Proposal(story, self.tilts)
        failed = episodes["collided"].fill_null(True).to_numpy()  # an error counts as one
        margins = np.c_[*(episodes[name].fill_null(np.inf).to_numpy() for name in _MARGINS)]
        draws = proposal.draws_of(episodes["seed"].to_pylist())
        self.rounds.append(Round(proposal, draws, failed, margins))
        is_last = len(self.rounds) == len(self.seeds)
        share = 1 - self.config.sampling.plain_share if is_last else _TILTED
        self.tilts = fitted(story, self.rounds, share)


def learn_proposals(
    store: Store,
    manifest: dict[str, Any],
    names: list[str],
    like: Config,
    drive: Callable[[Backlog], None],
    progress: Progress,
) -> None:
    """Fills them in, in the manifest and on disk. All pilots run side by side, on the cluster
    that `like` has."""
    records = [manifest["proposals"][name] for name in names]
    pilots = {
        point: _pilot(manifest, point, like, record["first_seed"] + np.arange(size))
        for record in records
        for point, size in record["pilots"].items()
    }
    store.folder.make(PILOT)
    writer, rounds = Writer(store, PILOT), max(len(pilot.seeds) for pilot in pilots.values())
    for number in range(rounds):
        due = {name: pilot for name, pilot in pilots.items() if number < len(pilot.seeds)}
        jobs = []
        for name, pilot in due.items():
            done = _episodes(store, name, pilot.seeds[number])["seed"].to_numpy()
            if len(missing := np.setdiff1d(pilot.seeds[number], done)):
                rest = pilot.tilts, Destination(None, Columns())
                jobs.append(Job(pilot.config, pilot.labels, missing, {}, 0, *rest, is_kept=False))
        progress.begin(f"pilot {number + 1} of {rounds}: ", sum(len(job.seeds) for job in jobs))
        try:
            drive(Backlog(jobs, writer, EPISODES, progress))
        finally:
            writer.flush()
        for name, pilot in due.items():
            pilot.learn(_episodes(store, name, pilot.seeds[number]))
    for record in records:
        record["tilts"] = merged([pilots[point].tilts for point in record["pilots"]])
    for name, pilot in pilots.items():
        if not any(done.failed.any() for done in pilot.rounds):
            progress.warn(f"{name} never collided in its pilot, so its draws aim at near misses")
    store.write_manifest(manifest)


def _pilot(manifest: dict[str, Any], point: str, like: Config, seeds: np.ndarray) -> _Pilot:
    config = config_of(manifest["points"][point])
    config.cluster = like.cluster
    rounds = min(max(len(seeds) // _SMALLEST_ROUND, 1), _ROUNDS)
    return _Pilot(config, labels_of(manifest, point), np.array_split(seeds, rounds))


def _episodes(store: Store, point: str, seeds: np.ndarray) -> pa.Table:
    seed = pc.field("seed")
    wanted = (pc.field("point") == point) & (seed >= int(seeds[0])) & (seed <= int(seeds[-1]))
    columns = ["seed", "collided", *_MARGINS]
    return store.read(PILOT, EPISODES, columns, wanted).sort_by("seed")
