"""The `tune.*` keys: what a search looks for, and what it may spend."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from statistics import fmean
from typing import Any, cast

from omegaconf import OmegaConf

from rakempc.experiments.config.checks import MAX_EPISODES, require_range
from rakempc.experiments.config.groups import require_name
from rakempc.experiments.config.keys import assign, refusing
from rakempc.experiments.config.overrides import Axis, Overrides
from rakempc.experiments.metric import LOWER, RATE, Metric, Outline
from rakempc.platform.errors import Refusal

_RANGES = {
    "trials": (1, 10_000),
    "parallel": (1, 10_000),
    "winners": (2, 100),
    "fresh_episodes": (1, MAX_EPISODES),
    "seed": (0, 2**62),
}


@dataclass
class Budget:
    trials: int = 48  # of each study
    parallel: int = 8  # of those, that are chosen together and run side by side
    winners: int = 6  # the most that a front keeps
    fresh_episodes: int | None = None  # for each winner; by default four times `episodes`
    seed: int = 0  # of the search's own choices
    across: str | None = None  # a swept key, for all of whose values one setting is sought


@dataclass
class Goal:
    maximize: list[str] = field(default_factory=list)
    minimize: list[str] = field(default_factory=list)
    at_most: dict[str, float] = field(default_factory=dict)
    at_least: dict[str, float] = field(default_factory=dict)

    @property
    def metrics(self) -> list[str]:
        return list(dict.fromkeys([*self.maximize, *self.minimize, *self.at_most, *self.at_least]))

    def losses(self, found: Mapping[str, float]) -> list[float]:
        """One for each objective."""
        return [-found[name] for name in self.maximize] + [found[name] for name in self.minimize]

    def excesses(self, found: Mapping[str, float]) -> dict[str, float]:
        """Positive where a limit is broken, and relative to it."""
        return {
            f"{name} {sign}": sign * (found[name] - limit) / (abs(limit) or 1)
            for sign, limits in ((1, self.at_most), (-1, self.at_least))
            for name, limit in limits.items()
        }

    def pooled(
        self, found: Sequence[Mapping[str, float]], first: Sequence[Mapping[str, float]]
    ) -> dict[str, float]:
        """One setting's figures in several studies, as one. An objective is the mean of its shares
        of the `first` trial's, so that each counts alike, and a limit is at its worst."""
        pairs = list(zip(found, first, strict=True))
        return {
            **{name: max(own[name] for own in found) for name in self.at_most},
            **{name: min(own[name] for own in found) for name in self.at_least},
            **{
                name: fmean(own[name] / (abs(usual[name]) or 1) for own, usual in pairs)
                for name in (*self.maximize, *self.minimize)
            },
        }


def budget_in(given: Overrides) -> Budget:
    tree = OmegaConf.create({"tune": Budget()})
    for key, value in given.items():
        name = key.removeprefix("tune.").partition(".")[0]
        if require_name(key, name, [*vars(Goal()), *_RANGES, "across", "space"]) in vars(Goal()):
            continue
        if isinstance(value, Axis):
            raise Refusal(f"{key}: is the same for a whole search and cannot be swept")
        assign(tree, key, value)
    with refusing():
        budget = cast(Budget, OmegaConf.to_object(tree.tune))
    for name, (lowest, highest) in _RANGES.items():
        require_range(f"tune.{name}", getattr(budget, name), lowest, highest, True)
    return budget


def goal_in(
    given: Overrides, metrics: Mapping[str, Metric], outline: Outline, begun: Any = None
) -> Goal:
    """`begun` is the goal of the search that the output already holds."""
    goal, known = Goal(), list(metrics)
    for key, value in given.items():
        name, _, metric = key.removeprefix("tune.").partition(".")
        if name in ("maximize", "minimize"):
            if metric:
                raise Refusal(f"{key}: unknown key; write tune.{name}={metric}")
            names = value.values if isinstance(value, Axis) else value
            names = names if isinstance(names, list) else [] if names is None else [names]
            setattr(goal, name, [require_name(key, each, known) for each in names])
        elif name in ("at_most", "at_least"):
            if not metric:
                raise Refusal(f"{key}: name the metric, as in {key}.{outline.table[0]}=0.01")
            require_name(key, metric, known)
            getattr(goal, name)[metric] = _limit(key, metrics[metric].kind == RATE, value)
    if not (goal.maximize or goal.minimize):
        goal = _by_default(goal, metrics[outline.goal], outline.former_goal, begun)
    if len(set(objectives := goal.maximize + goal.minimize)) < len(objectives):
        raise Refusal(
            f"tune.maximize and tune.minimize name a metric twice: {', '.join(objectives)}"
        )
    for name in goal.at_most.keys() & goal.at_least.keys():
        if goal.at_least[name] > goal.at_most[name]:
            raise Refusal(f"tune.at_least.{name}: is above tune.at_most.{name}")
    return goal


def _by_default(limits: Goal, ours: Metric, former: tuple[str, str] | None, begun: Any) -> Goal:
    if former:
        has_limits = limits.at_most or limits.at_least
        old = replace(limits, maximize=[former[0]], minimize=[] if has_limits else [former[1]])
        if vars(old) == begun:
            return old
    is_lower = ours.better == LOWER
    return replace(limits, maximize=[ours.name] * (not is_lower), minimize=[ours.name] * is_lower)


def _limit(key: str, is_rate: bool, value: Any) -> float:
    try:
        limit = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        limit = math.nan
    if not math.isfinite(limit) or (is_rate and not 0 <= limit <= 1):
        wanted = "a share from 0 to 1, such as 0.01 for 1%" if is_rate else "a number"
        raise Refusal(f"{key}: must be {wanted}, got {value!r}")
    return limit
