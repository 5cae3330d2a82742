"""The `tune.*` keys: what a search looks for, and what it may spend."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, cast

from omegaconf import OmegaConf

from rakempc.experiments.analysis.statistics import MEANS, RATES, TAILS
from rakempc.experiments.config.checks import MAX_EPISODES, require_range
from rakempc.experiments.config.groups import require_name
from rakempc.experiments.config.keys import assign, refusing
from rakempc.experiments.config.overrides import Axis, Overrides
from rakempc.platform.errors import Refusal

_METRICS = [*RATES, *MEANS, *TAILS]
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


def goal_and_budget(given: Overrides) -> tuple[Goal, Budget]:
    goal, tree = Goal(), OmegaConf.create({"tune": Budget()})
    for key, value in given.items():
        name, _, metric = key.removeprefix("tune.").partition(".")
        require_name(key, name, [*vars(goal), *_RANGES, "space"])
        if name in ("maximize", "minimize") and not metric:
            names = value.values if isinstance(value, Axis) else value
            names = names if isinstance(names, list) else [] if names is None else [names]
            setattr(goal, name, [require_name(key, each, _METRICS) for each in names])
        elif name in ("at_most", "at_least"):
            if not metric:
                raise Refusal(f"{key}: name the metric, as in {key}.collided=0.01")
            getattr(goal, name)[require_name(key, metric, _METRICS)] = _limit(key, metric, value)
        elif isinstance(value, Axis):
            raise Refusal(f"{key}: is the same for a whole search and cannot be swept")
        else:
            assign(tree, key, value)
    with refusing():
        budget = cast(Budget, OmegaConf.to_object(tree.tune))
    for name, (lowest, highest) in _RANGES.items():
        require_range(f"tune.{name}", getattr(budget, name), lowest, highest, True)
    return _completed(goal), budget


def _completed(goal: Goal) -> Goal:
    if not (goal.maximize or goal.minimize):
        goal.minimize = [] if goal.at_most or goal.at_least else ["collided"]
        goal.maximize = ["progress"]
    if len(set(objectives := goal.maximize + goal.minimize)) < len(objectives):
        raise Refusal(
            f"tune.maximize and tune.minimize name a metric twice: {', '.join(objectives)}"
        )
    for name in goal.at_most.keys() & goal.at_least.keys():
        if goal.at_least[name] > goal.at_most[name]:
            raise Refusal(f"tune.at_least.{name}: is above tune.at_most.{name}")
    return goal


def _limit(key: str, metric: str, value: Any) -> float:
    try:
        limit = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        limit = math.nan
    if not math.isfinite(limit) or (metric in RATES and not 0 <= limit <= 1):
        wanted = "a share from 0 to 1, such as 0.01 for 1%" if metric in RATES else "a number"
        raise Refusal(f"{key}: must be {wanted}, got {value!r}")
    return limit
