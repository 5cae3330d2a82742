"""Reads what `rakempc tune` was given into studies, and refuses what cannot be searched."""

import copy
import inspect
import itertools
from contextlib import suppress
from pathlib import Path
from typing import Any

from rakempc import domains
from rakempc.conf.schema import CommonConfig
from rakempc.experiments.config import targets
from rakempc.experiments.config.compose import Composer
from rakempc.experiments.config.groups import nearest
from rakempc.experiments.config.keys import flattened, lookup
from rakempc.experiments.config.overrides import MAX_POINTS, Axis, Overrides, parse_value
from rakempc.experiments.config.own_env import with_domain
from rakempc.experiments.config.points import Point, load_overrides, point_for, points_of
from rakempc.experiments.data.manifest import read_manifest
from rakempc.experiments.domain import Domain
from rakempc.experiments.running.preflight import preflight
from rakempc.experiments.tuning.goal import budget_in, goal_in
from rakempc.experiments.tuning.space import dimension_of, is_interval
from rakempc.experiments.tuning.study import Study, Values
from rakempc.platform.errors import Refusal
from rakempc.platform.store import Store

_SPACE = "tune.space."
_FRESH = 10**9  # further from the search's seeds than any command has episodes


def load_request(words: list[str], multirun: bool, config_dir: Path | None) -> "Request":
    """An interval is no value for a run, so those words are taken out first."""
    typed, rest = Overrides(), []
    for word in words:
        key, _, text = word.lstrip("+").partition("=")
        if is_interval(text):
            typed[_SPACE + key.removeprefix(_SPACE)] = text
        elif key.startswith("tune.") and text:
            typed[key] = parse_value(key, text)
        else:
            rest.append(word)
    overrides, given = load_overrides(rest, multirun, config_dir)
    return Request(overrides | typed, given, config_dir)


class Request:
    def __init__(self, overrides: Overrides, given: list[str], config_dir: Path | None) -> None:
        own, rest = _parted(overrides)
        self.overrides = with_domain(rest, config_dir)
        self.space = {
            key.removeprefix(_SPACE): dimension_of(key.removeprefix(_SPACE), own.pop(key))
            for key in [key for key in own if key.startswith(_SPACE)]
        }
        self.budget = budget_in(own)
        if not self.space:
            raise Refusal("tune: name a key to search, as in 'policy.KEY=interval(0.1,2)'")
        axes = {key: v.values for key, v in self.overrides.items() if isinstance(v, Axis)}
        for key in axes:
            if key in (*self.space, "seed", "episodes") or key.startswith("cluster"):
                raise Refusal(f"{key}: cannot be swept in this search")
        self.given = sorted({*(key for key in given if not key.startswith("tune.")), *self.space})
        points_of(self.overrides, given, config_dir)  # which refuses what a run would
        self.swept = list(axes)
        self.composer = Composer(self.overrides, config_dir)
        self.studies: list[Study] = []
        self._by_study: dict[str, list[Point]] = {}  # at the ends of its space, and as it stands
        for values in itertools.product(*axes.values()):
            self._add_study(dict(zip(axes, values, strict=True)))
        self.probes = [probe for own in self._by_study.values() for probe in own]
        self.config: CommonConfig = self.probes[0].config
        self._check_as_a_whole()
        domain = domains.named(self.config.domain)
        self.probes = [probe for own in self._by_study.values() for probe in _runnable(domain, own)]
        self.additions = preflight(self.probes)
        self.metrics = {
            **domain.metrics,
            **{metric.name: metric for metric in self.additions.metrics},
        }
        manifest = read_manifest(Store(self.config.output)) if self.config.output else None
        begun = (manifest or {}).get("tuning", {}).get("goal")
        self.goal = goal_in(own, self.metrics, domain.outline, begun)
        self.teams = self._teams()

    def trial(self, study: Study, number: int, values: Values) -> Point:
        """On the seeds that all trials have in common."""
        point = point_for(self.composer, study.choice | values, self.swept)[0]
        point.name, point.given = f"{study.name}-trial{number}", self.given
        point.swept = [*self.swept, *self.space]
        point.seeds = [range(point.config.seed, point.config.seed + point.config.episodes)]
        return point

    def on_fresh_seeds(self, trial: Point) -> Point:
        point = copy.deepcopy(trial)
        config = point.config
        config.seed += _FRESH
        config.episodes = self.budget.fresh_episodes or 4 * config.episodes
        point.seeds = [range(config.seed, config.seed + config.episodes)]
        return point

    def _teams(self) -> list[list[Study]]:
        """The studies that share their trials."""
        if (key := self.budget.across) is None:
            return [[study] for study in self.studies]
        if key not in self.swept:
            raise Refusal(f"tune.across: {key} is not swept")
        goal, teams = self.goal, dict[str, list[Study]]()
        if len(goal.metrics) < sum(map(len, vars(goal).values())):
            raise Refusal("tune.across: a metric can be an objective or have one limit, not both")
        for study in self.studies:
            team = teams.setdefault(repr(study.choice | {key: None}), [])
            if team and team[0].space.keys() != study.space.keys():
                raise Refusal(f"tune.across: {team[0].name} and {study.name} search other keys")
            team.append(study)
        return list(teams.values())

    def _add_study(self, choice: Overrides) -> None:
        base = point_for(self.composer, choice, self.swept)[0]
        if base.files:
            raise Refusal("env: a scenario file has no fresh seeds on which to judge the winners")
        if base.name in (study.name for study in self.studies):
            return
        has_effect = domains.rules_of(base.config.domain).has_effect
        space = {k: d for k, d in self.space.items() if has_effect(k, base.config, [*self.space])}
        if not space:
            raise Refusal(f"{base.name}: none of the searched keys does anything for its policy")
        study = Study(base.name, choice, space, {k: _as_it_stands(base.config, k) for k in space})
        self.studies.append(study)
        inside = {
            key: dimension.extremes[0] if dimension.param_of(now) is None else now
            for (key, dimension), now in zip(space.items(), study.start.values(), strict=True)
        }
        probes = self._by_study[study.name] = []
        for key, dimension in space.items():
            for value in dimension.extremes:
                try:
                    probes.append(self.trial(study, 0, inside | {key: value}))
                except Refusal as refusal:
                    is_whole = "whole number" in str(refusal) and isinstance(value, float)
                    raise Refusal(f"{refusal}{'; write int(interval(...))' * is_whole}") from None
        with suppress(Refusal):  # its values may be refused together
            probes.append(self.trial(study, 0, inside))

    def _check_as_a_whole(self) -> None:
        for key in self.space:
            if not any(key in study.space for study in self.studies):
                known = [name for name, _ in flattened(self.probes[0].identity)]
                hint = "" if key in known else f"; did you mean {nearest(key, known)}?"
                raise Refusal(f"{key}: does nothing for any policy of this search{hint}")
        if len(self.studies) * self.budget.trials > MAX_POINTS:
            raise Refusal(f"tune.trials: all studies together may have at most {MAX_POINTS}")
        if self.config.cluster.rounds:
            raise Refusal("cluster.rounds: a search is no benchmark")
        pilot = lookup(self.config, "sampling.pilot") or 0
        if pilot > (self.budget.fresh_episodes or MAX_POINTS**2):
            raise Refusal("sampling.pilot: must be at most tune.fresh_episodes")


def _runnable(domain: Domain, probes: list[Point]) -> list[Point]:
    """A user's part may refuse some values, which then only fails those trials. It must take
    one."""
    found, refusals = [], []
    for probe in probes:
        try:
            domain.check_values(probe)
            found.append(probe)
        except Refusal as refusal:
            refusals.append(refusal)
    if not found:
        raise refusals[-1]
    return found


def _parted(overrides: Overrides) -> tuple[Overrides, Overrides]:
    """The search's own keys, and those of its runs."""
    own, rest = Overrides(), Overrides()
    for key, value in overrides.items():
        if key.partition(".")[0] == "tune":
            own |= {} if value == {} else {key: value}
        elif is_interval(value):
            own[_SPACE + key] = value
        else:
            rest[key] = value
    return own, rest


def _as_it_stands(config: CommonConfig, key: str) -> Any:
    """An option that the config leaves out has the default of its class."""
    if (value := lookup(config, key)) is not None:
        return value
    with suppress(Exception):  # trying the config will say what is wrong
        target = targets.resolve(domains.rules_of(config.domain).taker_of(key, config))
        return inspect.signature(target).parameters[key.rpartition(".")[2]].default
    return None
