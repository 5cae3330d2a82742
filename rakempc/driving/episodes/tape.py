"""Keeps what a batch saw and planned, as cheaply as can be: most episodes are never looked at."""

from collections import deque
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rakempc.envs import Scene
from rakempc.envs.view.onlooker import onlooker_of
from rakempc.mpc.policies.insight import Insight
from rakempc.mpc.policies.tree_policy import TreePolicy

_MOST_BYTES = 256 * 2**20  # of plans, unless all are asked for
_MOST_BYTES_ON_A_CARD = 2**30  # where they stay until it is known whose are wanted


class Tape:
    """It serves one batch after another, since fresh memory would cost more than the copying."""

    def __init__(self) -> None:
        self.plans = np.zeros((0, 0, 0))  # by step, as a ring, and by episode

    def begin(self, envs: Any, policy: Any, is_bounded: bool) -> None:
        """If it `is_bounded`, a long episode with a large tree keeps only its last plans."""
        self.onlooker, self.policy, self.is_bounded = onlooker_of(envs), policy, is_bounded
        self.slots = list[np.ndarray]()  # by step: the id and the kind of whoever is in each
        self.planned = 0  # steps that have come into the ring
        self.on_card = deque[tuple[Any, np.ndarray]]()  # the later steps' plans, and who was active

    def look(self, scene: Scene, active: np.ndarray, everyone: np.ndarray) -> None:
        self.onlooker.look(scene, active, everyone)
        self.slots.append(np.array([scene.users.id, scene.users.kind]))

    def note_plans(self, active: np.ndarray) -> None:
        if not isinstance(self.policy, TreePolicy):
            return
        if self.policy.glimpsed is None:
            self._keep(active, self.policy.glimpse)
            return
        self.on_card.append((self.policy.glimpsed, active))
        if len(self.on_card) * self.policy.glimpsed.nbytes > _MOST_BYTES_ON_A_CARD:
            oldest, was_active = self.on_card.popleft()
            self._keep(was_active, lambda out: np.copyto(out, oldest))

    def _keep(self, active: np.ndarray, fill: Callable[[np.ndarray], object]) -> None:
        count, width = len(active), len(self.policy.program.glimpses.columns)
        if not self.planned and (self.plans.shape[1] < count or self.plans.shape[2] != width):
            self.plans = np.empty((1, count, width))
        has_room = 2 * self.plans.nbytes <= _MOST_BYTES or not self.is_bounded
        if self.planned == len(self.plans) and has_room:
            self.plans = np.concatenate([self.plans, np.empty_like(self.plans)])
        place = self.plans[self.planned % len(self.plans), :count]
        if self.planned < len(self.plans):
            fill(place)
        else:  # the last plans of an episode that has ended must stay
            fill(latest := np.empty_like(place))
            place[active] = latest[active]
        self.planned += 1

    def insights(
        self, step: np.ndarray, episode: np.ndarray, last: np.ndarray
    ) -> tuple[np.ndarray, Insight | None]:
        """Which of these moments still have a plan, and those plans. Each episode ended `last`."""
        in_ring = np.minimum(last, self.planned)
        from_ring = (step < in_ring) & (step >= in_ring - len(self.plans))
        from_card = (step < last) & (step >= self.planned) & bool(self.on_card)
        if not (kept := from_ring | from_card).any():
            return kept, None
        glimpses = self.policy.program.glimpses
        rows = np.empty((kept.sum(), len(glimpses.columns)))
        if from_ring.any():
            rows[from_ring[kept]] = self.plans[
                step[from_ring] % len(self.plans), episode[from_ring]
            ]
        if from_card.any():
            rows[from_card[kept]] = self._fetched(
                step[from_card] - self.planned, episode[from_card]
            )
        return kept, glimpses.read(rows)

    def _fetched(self, step: np.ndarray, episode: np.ndarray) -> np.ndarray:
        members, place = np.unique(episode, return_inverse=True)
        # Each new number of rows would be a new compile.
        padded = jnp.asarray(np.resize(members, 1 << (len(members) - 1).bit_length()))
        found = jax.device_get([jnp.take(plans, padded, 0) for plans, _ in self.on_card])
        return np.stack(found)[step, place]
