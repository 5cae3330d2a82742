"""Driving, as the machinery of experiments sees it."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from rakempc.conf.schema import Config
from rakempc.driving import columns, migration
from rakempc.driving.config.parts import ORACLE
from rakempc.driving.episodes import factory
from rakempc.driving.episodes.closed_loop import is_ours
from rakempc.driving.episodes.scoring import ScoredLoop
from rakempc.driving.episodes.tape import Tape
from rakempc.driving.metrics import METRICS, OUTLINE
from rakempc.driving.preflight import check_values, preflight, undrivable
from rakempc.driving.rare_events.sampling import ImportanceSampling, weight_of
from rakempc.driving.scenario_files import is_folder, read_bytes
from rakempc.envs import Scene
from rakempc.envs.argoverse.files import sizes_in
from rakempc.envs.recorded import ScenarioError
from rakempc.experiments.config.points import Point
from rakempc.experiments.data.results import Run
from rakempc.experiments.domain import Domain, Logged
from rakempc.experiments.episodes.loop import ClosedLoop, Hooks
from rakempc.experiments.running.backlog import Job
from rakempc.experiments.running.chunk import Chunk
from rakempc.mpc import Policy
from rakempc.mpc.branch.topology import build_topology
from rakempc.mpc.policies.idm_policy import IdmPolicy
from rakempc.platform.errors import Refusal


class Driving(Domain):
    metrics, outline = METRICS, OUTLINE
    episodes, steps, recordings = columns.EPISODES, columns.STEPS, columns.RECORDINGS
    sampling = ImportanceSampling()
    packages = ("highway-env", "libsumo")

    def __init__(self) -> None:
        self.tape = Tape()  # which serves one batch after another

    def claims(self, env: Any) -> bool:
        observed = getattr(env, "single_observation_space", env.observation_space)
        if not _is_scene(observed):
            with suppress(Exception):  # its episodes will say why
                observed = env.reset(seed=0)[0]
        return _is_scene(observed)

    def check(self, points: list[Point]) -> Logged:
        preflight(points)
        return {}

    def check_values(self, point: Point) -> None:
        check_values(point)

    def objections(self, points: list[Point]) -> list[str]:
        return undrivable(points)

    def stand_in(self, envs: Any) -> Policy:
        return IdmPolicy()

    def nodes_of(self, config: Config) -> int | None:
        layout = factory.tree_layout(config)
        return build_topology(layout).tree.size if layout else None

    def compile_key(self, config: Config) -> Hashable:
        return factory.compile_key(config)

    def batch_of(self, config: Config, on_a_gpu: bool) -> int:
        return factory.batch_of(config, on_a_gpu)

    def read_file(self, path: Path) -> bytes:
        try:
            return read_bytes(path)
        except ScenarioError as error:
            raise Refusal(str(error)) from None

    def stamp_of(self, path: Path) -> bytes:
        try:
            return sizes_in(path).encode() if is_folder(path) else self.read_file(path)
        except ScenarioError as error:
            raise Refusal(str(error)) from None

    def error_columns(self, job: Job, seed: int) -> dict[str, Any]:
        return {
            "scenario": job.files[seed].name if job.files else None,
            "oracle": job.config.policy.predictor.name == ORACLE,
            "weight": weight_of(job, seed),
        }

    def make_envs(self, chunk: Chunk) -> Any:
        return factory.make_envs(chunk.config, len(chunk.seeds), chunk.files, chunk.tilts)

    def make_policy(self, config: Config, batch: int) -> Policy:
        return factory.make_policy(config, batch)

    def works_ahead(self, policy: Policy) -> bool:
        return is_ours(policy) and policy.wants_a_kernel

    def begin(self, chunk: Chunk, envs: Any, policy: Policy, hooks: Hooks) -> ClosedLoop:
        tape = None
        if chunk.is_kept and chunk.config.record != "none":
            tape = Tape() if self.works_ahead(policy) else self.tape
            tape.begin(envs, policy, is_bounded=chunk.config.record != "all")
        return ScoredLoop(chunk, envs, policy, hooks, tape)

    def with_added_keys(self, config: dict[str, Any]) -> dict[str, Any]:
        return migration.with_added_keys(config)

    def added_columns(self) -> dict[str, Any]:
        return migration.added_columns()

    # An actor needs none of these, nor matplotlib.

    def report(self, run: Run, at: Sequence[float] | None = None) -> Any:
        from rakempc.driving.report.page import DrivingReport

        return DrivingReport(run, at)

    def curves_of(self, run: Run) -> dict[str, str]:
        from rakempc.driving.analysis.frontiers import curves

        return curves(run)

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
        from rakempc.driving.replay.write import write_replay

        return write_replay(run, point, seed, output, against, warn, steps)


def _is_scene(observed: Any) -> bool:
    return isinstance(observed, Mapping) and set(Scene._fields) <= set(observed)


DOMAIN = Driving()
