"""Keeps what a batch saw and planned, as cheaply as can be: most episodes are never looked at."""

from typing import Any

import numpy as np

from rakempc.envs import Scene
from rakempc.envs.view.onlooker import onlooker_of
from rakempc.mpc.policies.insight import Insight
from rakempc.mpc.policies.tree_policy import TreePolicy

_MOST_BYTES = 256 * 2**20  # of plans, unless all are asked for


class Tape:
    """It serves one batch after another, since fresh memory would cost more than the copying."""

    def __init__(self) -> None:
        self.plans = np.zeros((0, 0, 0))  # by step, as a ring, and by episode

    def begin(self, envs: Any, policy: Any, is_bounded: bool) -> None:
        """If it `is_bounded`, a long episode with a large tree keeps only its last plans."""
        self.onlooker, self.policy, self.is_bounded = onlooker_of(envs), policy, is_bounded
        self.slots = list[np.ndarray]()  # by step and episode: who is in each
        self.planned = 0

    def look(self, scene: Scene, active: np.ndarray) -> None:
        self.onlooker.look(scene, active)
        self.slots.append(scene.users.id.copy())

    def note_plans(self, active: np.ndarray) -> None:
        if not isinstance(self.policy, TreePolicy):
            return
        count, width = len(active), len(self.policy.program.glimpses.columns)
        if not self.planned and (self.plans.shape[1] < count or self.plans.shape[2] != width):
            self.plans = np.empty((1, count, width))
        has_room = 2 * self.plans.nbytes <= _MOST_BYTES or not self.is_bounded
        if self.planned == len(self.plans) and has_room:
            self.plans = np.concatenate([self.plans, np.empty_like(self.plans)])
        place = self.plans[self.planned % len(self.plans), :count]
        if self.planned < len(self.plans):
            self.policy.glimpse(place)
        else:  # the last plans of an episode that has ended must stay
            place[active] = self.policy.glimpse(np.empty_like(place))[active]
        self.planned += 1

    def insights(
        self, step: np.ndarray, episode: np.ndarray, last: np.ndarray
    ) -> tuple[np.ndarray, Insight | None]:
        """Which of these moments still have a plan, and those plans. Each episode ended `last`."""
        kept = (step < last) & (step >= last - len(self.plans)) & (self.planned > 0)
        if not kept.any():
            return kept, None
        rows = self.plans[step[kept] % len(self.plans), episode[kept]]
        return kept, self.policy.program.glimpses.read(rows)
