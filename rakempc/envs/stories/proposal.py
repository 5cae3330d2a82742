"""Other odds for a story's truths and numbers, and the weight that undoes the change.

A number is drawn as the normal score of its place in its range, so the story's own scores are
standard normal. A proposal is a mixture of the story itself and of tilted copies of it.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from gymnasium.utils.seeding import np_random
from scipy.special import ndtr

from rakempc.envs.scene import Array
from rakempc.envs.stories.script import Setup, Story


class Tilt(NamedTuple):
    """One part of a mixture, in plain lists."""

    share: float
    odds: list[list[float]]  # for each truth, of each of its values
    numbers: list[int]  # those that it changes, counted in the order in which they are drawn
    mean: list[float]  # of their scores
    root: list[list[float]]  # the lower Cholesky factor of their covariance


class Draws(NamedTuple):
    truths: Array  # (episodes, truths): which of its values each has
    scores: Array  # (episodes, numbers)

    def take(self, rows: Array) -> "Draws":
        return Draws(self.truths[rows], self.scores[rows])


class Proposal:
    def __init__(self, story: Story, tilts: Sequence[Sequence[Any]] = ()) -> None:
        """What the tilts' shares leave is drawn plainly. No weight exceeds one over that."""
        self.story, self.size = story, _count_numbers(story)
        self.prior = [np.array(list(odds.values()), float) for odds in story.odds.values()]
        parts = [Tilt(*tilt) for tilt in tilts]
        parts.append(Tilt(1 - sum(t.share for t in parts), list(map(list, self.prior)), [], [], []))
        self.shares = np.array([part.share for part in parts])
        self.odds = [np.array([part.odds[k] for part in parts]) for k in range(len(self.prior))]
        self.odds = [odds / odds.sum(1, keepdims=True) for odds in self.odds]
        self.mean = np.zeros((len(parts), self.size))
        self.root = np.tile(np.eye(self.size), (len(parts), 1, 1))
        for k, part in enumerate(parts):
            self.mean[k, part.numbers] = part.mean
            self.root[k][np.ix_(part.numbers, part.numbers)] = part.root
        self.whitening = np.linalg.inv(self.root)
        self.volume = self.root.diagonal(axis1=1, axis2=2).prod(1)

    def draw(self, rng: np.random.Generator) -> tuple[Setup, float]:
        """An episode and its weight."""
        draws = self._drawn(rng)
        truth: Mapping[str, Any] = {
            name: list(odds)[k]
            for (name, odds), k in zip(self.story.odds.items(), draws.truths[0], strict=True)
        }
        places = iter(ndtr(draws.scores[0]).tolist())
        setup = self.story.tell(lambda low, high: low + (high - low) * next(places), truth)
        return setup, float(self.weights(draws)[0])

    def draws_of(self, seeds: Sequence[int]) -> Draws:
        """What the simulator draws for these seeds."""
        drawn = [self._drawn(np_random(int(seed))[0]) for seed in seeds]
        return Draws(*map(np.concatenate, zip(*drawn, strict=True)))

    def weights(self, draws: Draws) -> Array:
        return 1 / self.densities(draws).sum(1)

    def densities(self, draws: Draws) -> Array:
        """(episodes, parts): each part's share times its density, relative to the story's own."""
        white = np.einsum("kij,nkj->nki", self.whitening, draws.scores[:, None] - self.mean[None])
        found = np.exp(((draws.scores[:, None] ** 2).sum(-1) - (white**2).sum(-1)) / 2)
        for odds, prior, value in zip(self.odds, self.prior, draws.truths.T, strict=True):
            found *= (odds[:, value] / (prior[value] / prior.sum())).T
        return found * (self.shares / self.volume)

    def _drawn(self, rng: np.random.Generator) -> Draws:
        def chosen(odds: Array) -> int:
            return int(np.searchsorted(np.cumsum(odds)[:-1], rng.random(), "right"))

        part = chosen(self.shares)
        truths = np.array([chosen(odds[part]) for odds in self.odds], int)
        scores = self.mean[part] + (self.root[part] * rng.standard_normal(self.size)).sum(1)
        return Draws(truths[None], scores[None])


def _count_numbers(story: Story) -> int:
    """A story draws them all, whatever its truths."""
    drawn = []

    def middle(low: float, high: float) -> float:
        drawn.append((low + high) / 2)
        return drawn[-1]

    story.tell(middle, {name: max(odds, key=odds.__getitem__) for name, odds in story.odds.items()})
    return len(drawn)
