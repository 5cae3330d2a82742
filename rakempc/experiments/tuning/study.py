"""The search for one policy in one env: which trials come next, and which have won.

It is told all earlier trials each time and keeps nothing, so a resumed search chooses the same.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import optuna

from rakempc.experiments.config.overrides import Overrides
from rakempc.experiments.tuning.goal import Goal
from rakempc.experiments.tuning.space import Dimension

_FAR = 1e9
Values = dict[str, Any]  # of the searched keys


class Trial(NamedTuple):
    values: Values
    found: Mapping[str, float] | None  # the goal's metrics, if it could be run and has them all


@dataclass
class Study:
    name: str
    choice: Overrides  # its value of each swept key
    space: dict[str, Dimension]
    start: Values  # the policy as it stands, so that tuning cannot make it worse

    def next_values(
        self, goal: Goal, trials: Sequence[Trial], count: int, seed: int
    ) -> list[Values]:
        sampler = optuna.samplers.TPESampler(
            seed=int(np.random.SeedSequence([seed, len(trials)]).generate_state(1)[0]),
            n_startup_trials=8,
            multivariate=True,
        )
        objectives = len(goal.maximize) + len(goal.minimize)
        level = optuna.logging.get_verbosity()
        optuna.logging.set_verbosity(optuna.logging.WARNING)
        study = optuna.create_study(sampler=sampler, directions=["minimize"] * objectives)
        optuna.logging.set_verbosity(level)
        space = {key: dimension.distribution for key, dimension in self.space.items()}
        # A trial that could not run is the worst of all, and far beyond a limit of its own.
        losses = [goal.losses(found) for _, found in trials if found is not None]
        worst = np.max(losses or [[0.0] * objectives], 0).tolist()
        limits = goal.excesses(dict.fromkeys(goal.metrics, 0.0))
        for values, found in trials:
            excesses = dict.fromkeys(limits, 0.0) if found is None else goal.excesses(found)
            if len(losses) < len(trials):
                excesses["could not run"] = _FAR * (found is None)
            trial = optuna.trial.create_trial(
                params=self._params(values),
                distributions=space,
                values=worst if found is None else goal.losses(found),
                constraints=excesses or None,
            )
            study.add_trial(trial)
        asked = [study.ask(space).params for _ in range(count)]
        chosen = [{key: self.space[key].value_of(p[key]) for key in space} for p in asked]
        if not trials:
            chosen[0] |= {key: self.start[key] for key in self._params(self.start)}
        return chosen

    def _params(self, values: Values) -> dict[str, Any]:
        params = {key: self.space[key].param_of(value) for key, value in values.items()}
        return {key: param for key, param in params.items() if param is not None}


def winners(goal: Goal, trials: Sequence[Trial], most: int) -> tuple[list[int], bool]:
    """The trials that no other beats, and whether they keep to the limits. If none does, the one
    that comes nearest."""
    found = {k: trial.found for k, trial in enumerate(trials) if trial.found is not None}
    excess = {k: sum(max(e, 0) for e in goal.excesses(f).values()) for k, f in found.items()}
    losses = {k: tuple(goal.losses(found[k])) for k in found}
    if not (feasible := sorted((k for k in found if excess[k] < 1e-9), key=losses.__getitem__)):
        return sorted(found, key=lambda k: (excess[k], losses[k]))[:1], False
    front: list[int] = []
    for k in feasible:
        if not any(np.less_equal(losses[other], losses[k]).all() for other in front):
            front.append(k)
    spread = np.unique(np.rint(np.linspace(0, len(front) - 1, most)).astype(int))
    return [front[place] for place in spread], True
