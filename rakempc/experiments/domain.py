"""What stands between the machinery of experiments and one kind of problem.

The machinery sweeps, resumes, spreads work over actors, stores it, and does the statistics.
A Domain builds the envs and the policy, names the columns, and scores a closed loop.
Recordings, a replay and importance sampling are optional.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from rakempc.experiments.metric import Metric, Outline
from rakempc.platform.errors import Refusal

if TYPE_CHECKING:
    from rakempc.experiments.config.points import Point
    from rakempc.experiments.data.results import Run
    from rakempc.experiments.episodes.loop import ClosedLoop, Hooks
    from rakempc.experiments.report.report import Report
    from rakempc.experiments.running.actors import Actors
    from rakempc.experiments.running.backlog import Job
    from rakempc.experiments.running.chunk import Chunk
    from rakempc.mpc.policy import Policy
    from rakempc.platform.store import Store

CPU_BATCH = 64
Manifest = dict[str, Any]
Logged = dict[str, str]  # columns of `steps/`, each with the name of its type


class Sampling:
    """How episodes are drawn: here as their env says. A domain may draw them from a proposal."""

    def planned(self, manifest: Manifest, points: list[Point]) -> Manifest:
        """With what the points will be drawn from."""
        return manifest

    def damage(self, manifest: Manifest) -> list[str]:
        """The parts of that record that cannot be read."""
        return []

    def without_strays(self, manifest: Manifest) -> Manifest:
        """Without what only points that are gone were drawn from."""
        return manifest

    def outlook(self, manifest: Manifest, points: list[Point]) -> str | None:
        """A sentence on the work that comes before the episodes."""
        return None

    def prepare(self, store: Store, manifest: Manifest, jobs: list[Job], actors: Actors) -> bool:
        """Does that work, and tells each job its proposal. Returns whether there was any."""
        return False


class Domain(ABC):
    """Each `config` is of the domain's own schema."""

    metrics: Mapping[str, Metric]
    outline: Outline
    episodes: pa.Schema  # a run adds its user's metrics and its swept keys
    steps: pa.Schema  # a run adds what its envs log, and its swept keys
    recordings: pa.Schema = pa.schema([])
    sampling = Sampling()
    packages: tuple[str, ...] = ()  # whose versions a run records, beside those that all need

    # Before a run.

    @abstractmethod
    def claims(self, env: Any) -> bool:
        """Whether a user's env is of this domain."""

    @abstractmethod
    def check(self, points: list[Point]) -> Logged:
        """Refuses what cannot run. Returns the columns that their envs add to `steps/`."""

    @abstractmethod
    def check_values(self, point: Point) -> None:
        """The part of `check` that a trial of a search can fail: refuses its policy's values."""

    def objections(self, points: list[Point]) -> list[str]:
        """Why their results would mislead, although they can run."""
        return []

    @abstractmethod
    def stand_in(self, envs: Any) -> Policy:
        """A policy that compiles nothing, with which a user's metrics are tried."""

    @abstractmethod
    def nodes_of(self, config: Any) -> int | None:
        """The size of the policy's tree, if it has one."""

    @abstractmethod
    def compile_key(self, config: Any) -> Hashable:
        """Equal for points that share a compiled solver, and None for those that need none."""

    def batch_of(self, config: Any, on_a_gpu: bool) -> int:
        return config.cluster.batch or CPU_BATCH

    def read_file(self, path: Path) -> bytes:
        """One of a point's files, or a Refusal that says why not."""
        raise NotImplementedError

    def stamp_of(self, path: Path) -> bytes:
        """What shows whether it has changed. That is asked of all of them before a run begins."""
        return self.read_file(path)

    def error_columns(self, job: Job, seed: int) -> dict[str, Any]:
        """What is known of an episode that failed to run."""
        return {}

    # In an actor.

    @abstractmethod
    def make_envs(self, chunk: Chunk) -> Any:
        """A vector env with the chunk's episodes, which does not reset by itself."""

    @abstractmethod
    def make_policy(self, config: Any, batch: int) -> Policy:
        """For batches of up to that many episodes."""

    def works_ahead(self, policy: Policy) -> bool:
        """Whether a card solves while the caller goes on, so that a batch is best run in halves."""
        return False

    @abstractmethod
    def begin(self, chunk: Chunk, envs: Any, policy: Policy, hooks: Hooks) -> ClosedLoop:
        """Starts the chunk's episodes."""

    # For a folder that an earlier version wrote.

    def with_added_keys(self, config: dict[str, Any]) -> dict[str, Any]:
        return config

    def added_columns(self) -> dict[str, Any]:
        """Expressions for the columns of `episodes/` that its rows may lack."""
        return {}

    # After a run.

    @abstractmethod
    def report(self, run: Run, at: Sequence[float] | None = None) -> Report: ...

    def curves_of(self, run: Run) -> dict[str, str]:
        """For the points that are settings along one policy's frontier, the name of that."""
        return {}

    def write_replay(
        self,
        run: Run,
        point: str,
        seed: int,
        output: str | Path | None,
        against: str | None,
        warn: Callable[[str], object],
        steps: Sequence[int] = (),
    ) -> tuple[str, float]:
        """Returns where it is, and how far a rerun strayed from the log."""
        raise Refusal(f"the episodes of {run} cannot be replayed")
