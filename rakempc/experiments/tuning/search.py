"""Runs a search: its trials into `search/`, and then its winners into the folder itself.

The manifest records each trial's values before it runs, so a killed search goes on where it was.
"""

import itertools
import json
import math
from typing import Any

import pyarrow.compute as pc

from rakempc import domains
from rakempc.experiments.analysis.statistics import estimates
from rakempc.experiments.config.points import Point
from rakempc.experiments.config.shown import experiment_file
from rakempc.experiments.data.manifest import blank_manifest, read_manifest
from rakempc.experiments.data.results import Run, file_name
from rakempc.experiments.metric import ERROR
from rakempc.experiments.running.actors import Actors
from rakempc.experiments.running.objections import object_to
from rakempc.experiments.running.resume import remainder
from rakempc.experiments.running.runner import complete, store_for, writing
from rakempc.experiments.tuning.former import TUNED, retire_former_winners
from rakempc.experiments.tuning.request import Request
from rakempc.experiments.tuning.study import Study, Trial, winners
from rakempc.platform.errors import Refusal
from rakempc.platform.store import MANIFEST, Store

SEARCH = "search"
_MOST_ERRORS = 0.5  # of the episodes of a trial that has run


def tune(request: Request) -> Run:
    """The Run holds the winners, on seeds that the search never saw."""
    store = store_for(request.config)
    object_to(request.probes, read_manifest(store), is_search=True)
    with writing(store), Actors(store, [point.config for point in request.probes]) as actors:
        search = _Search(request, store, actors)
        search.run_trials()
        while search.choose_trials():
            search.run_trials()
        search.confirm()
    return Run(store.folder.location)


def describe(request: Request) -> None:
    output = request.config.output
    object_to(request.probes, read_manifest(Store(output)) if output else None, is_search=True)
    for study in request.studies:
        print(f"{study.name}: searches {', '.join(study.space)}")
    fresh = request.on_fresh_seeds(request.probes[0]).episodes
    print(
        f"{len(request.studies)} study(ies) of {request.budget.trials} trials, each with "
        f"{request.config.episodes} episodes, and then {fresh} for each winner"
    )


class _Search:
    def __init__(self, request: Request, store: Store, actors: Actors) -> None:
        self.request, self.store, self.actors = request, store, actors
        self.inner = Store(store.folder.below(SEARCH))
        self.record = _record_in(store, request)
        self.values = {
            s.name: self.record["trials"].setdefault(s.name, []) for s in request.studies
        }
        self.points: dict[str, list[Point | None]] = {name: [] for name in self.values}
        self.distinct: dict[str, Point] = {}  # a config that comes up again is not run again
        self.found: dict[str, dict[str, float]] = {}
        self.errors: dict[str, str] = {}  # one of each point's
        self.known = self.record.get("failed", {})  # they may run now, and so are found anew
        self.record["failed"] = {s: own for s, own in self.known.items() if s not in self.values}

    def choose_trials(self) -> bool:
        """The next few of every study, if any are left."""
        goal, budget, before = self.request.goal, self.request.budget, self._count()
        for team in self.request.teams:
            trials = self._pooled(team)
            if (count := min(budget.parallel, budget.trials - len(trials))) > 0:
                chosen = team[0].next_values(goal, trials, count, budget.seed)
                for study in team:
                    self.values[study.name] += chosen
        if self._count() == before:
            return False
        _ = self.actors.pool  # a cluster that refuses must leave no trace in the folder
        self._save()
        return True

    def run_trials(self) -> None:
        for study in self.request.studies:
            points = self.points[study.name]
            points += [
                self._point(study, k) for k in range(len(points), len(self.values[study.name]))
            ]
        if self.distinct:
            self.inner.folder.make()
            work = remainder(self.inner, list(self.distinct.values()), self.request.additions)
            work.manifest["trials_of"] = list(self.record["trials"])
            reached, trials = max(map(len, self.values.values())), self.request.budget.trials
            complete(self.inner, work, self.actors, f"up to trial {reached} of {trials}: ")
            run = Run(self.inner.folder.location)
            self.found = estimates(run, [*self.request.goal.metrics, ERROR.name])
            errors = run.episodes(["point", "error"], pc.field("error").is_valid()).to_pydict()
            self.errors = dict(zip(errors["point"], errors["error"], strict=True))

    def confirm(self) -> None:
        request, points, files = self.request, {}, {}
        for name in list(self.record["winners"]):
            if name.rpartition("-trial")[0] in self.values:
                del self.record["winners"][name]
        for team in request.teams:
            numbers, is_feasible = winners(request.goal, self._pooled(team), request.budget.winners)
            if not numbers:
                self._save()
                name = next(s.name for s in team if s.name in self.record["failed"])
                cause = next(iter(self.record["failed"][name].values()))
                raise Refusal(f"{name}: none of its trials could run: {cause}")
            for study, number in itertools.product(team, numbers):
                trial: Any = self.points[study.name][number]
                point, values = request.on_fresh_seeds(trial), self.values[study.name][number]
                is_front = len(request.goal.maximize + request.goal.minimize) > 1
                file = f"{TUNED}/{file_name(point.name if is_front else study.name)}.yaml"
                points[point.name], files[file] = point, experiment_file(point)
                winner = {"values": values, "is_feasible": is_feasible, "file": file}
                self.record["winners"][point.name] = winner
        work = remainder(self.store, list(points.values()), request.additions)
        complete(self.store, work, self.actors, "winners: ")
        self.store.folder.make(TUNED)
        for file, text in files.items():
            self.store.folder.write(file, text.encode())
        self._save()
        retire_former_winners(self.store)

    def _point(self, study: Study, number: int) -> Point | None:
        """None if its values are refused, by us or by a user's part."""
        try:
            point = self.request.trial(study, number, self.values[study.name][number])
            if (key := json.dumps(point.identity)) not in self.distinct:
                domains.named(point.config.domain).check_values(point)
        except Refusal as refusal:
            self._fail(study, number, str(refusal))
            return None
        return self.distinct.setdefault(key, point)

    def _pooled(self, team: list[Study]) -> list[Trial]:
        """A trial of studies that share them has run if it has in all."""
        if len(team) == 1:
            return self._trials(team[0])
        rows = list(zip(*map(self._trials, team), strict=True))
        found = [[trial.found for trial in row if trial.found] for row in rows]
        whole = [own for own in found if len(own) == len(team)]
        return [
            Trial(row[0].values, self.request.goal.pooled(own, whole[0]) if own in whole else None)
            for row, own in zip(rows, found, strict=True)
        ]

    def _trials(self, study: Study) -> list[Trial]:
        trials = []
        for number, point in enumerate(self.points[study.name]):
            found = self.found.get(point.name) if point else None
            if point and found and (why := self._why_useless(point, found)):
                self._fail(study, number, why)
                found = None
            trials.append(Trial(self.values[study.name][number], found))
        return trials

    def _why_useless(self, point: Point, found: dict[str, float]) -> str | None:
        """A few errors are fine, as long as each of the goal's metrics counts them against it."""
        goal, metrics = self.request.goal, self.request.metrics
        wishes = [(name, True) for name in (*goal.maximize, *goal.at_least)]
        wishes += [(name, False) for name in (*goal.minimize, *goal.at_most)]
        are_punished = all(metrics[name].punishes_errors(is_more) for name, is_more in wishes)
        if found[ERROR.name] > _MOST_ERRORS * are_punished:
            return f"{found[ERROR.name]:.0%} of its episodes ended in {self.errors[point.name]}"
        lacking = [name for name in goal.metrics if not math.isfinite(found[name])]
        return f"it has no {lacking[0]}" if lacking else None

    def _fail(self, study: Study, number: int, cause: str) -> None:
        causes = self.record["failed"].setdefault(study.name, {})
        if str(number) not in causes and str(number) not in self.known.get(study.name, {}):
            self.actors.progress.warn(f"trial {number} of {study.name} could not run: {cause}")
        causes[str(number)] = cause

    def _count(self) -> int:
        return sum(map(len, self.values.values()))

    def _save(self) -> None:
        manifest = read_manifest(self.store) or blank_manifest(self.request.config.domain)
        self.store.write_manifest(manifest | {"tuning": self.record})


def _record_in(store: Store, request: Request) -> dict[str, Any]:
    """A command may add studies to a folder, but must agree with those that are there."""
    common = {"goal": vars(request.goal), "seed": request.config.seed}
    manifest = read_manifest(store) or {
        "tuning": common | {"spaces": {}, "trials": {}, "winners": {}}
    }
    if (record := manifest.get("tuning")) is None:
        raise Refusal(f"output: {store.folder} holds a run, not a search; choose another")
    parts = [(part, record.get(part), now) for part, now in common.items()]
    for study in request.studies:
        space = {key: dimension.text for key, dimension in study.space.items()}
        parts.append(("space", record["spaces"].setdefault(study.name, space), space))
    for team in request.teams:
        names = sorted(study.name for study in team)
        for name in names:
            is_new = name not in record["trials"]
            before = record.get("teams", {}).get(name, names if is_new else [name])
            parts.append(("set of studies that share their trials", before, names))
        if len(names) > 1:
            record["teams"] = record.get("teams", {}) | dict.fromkeys(names, names)
    for part, before, now in parts:
        if before != now:
            raise Refusal(
                f"output: the search in {store.folder} has another {part}: {before}. "
                "Choose another output"
            )
    for study in request.studies:
        for values in record["trials"].get(study.name, []):
            if values.keys() != study.space.keys() or any(
                study.space[key].param_of(value) is None for key, value in values.items()
            ):
                raise Refusal(f"{store.folder} has a damaged {MANIFEST}: {values} is no trial")
    return record
