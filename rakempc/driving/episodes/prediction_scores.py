"""Scores a policy's predictor by what the road users then did.

Once a second, the modes of each moving road user in sight are compared with where it is 1, 2 and 3
seconds later. One that is gone by then, or whose episode is, does not count.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from rakempc.envs import Kind
from rakempc.mpc import TreePolicy

SCORES = ("displacement_error", "nearest_error", "log_likelihood", "brier", "overconfidence")
_AHEAD = np.arange(1, 4)
_SPREAD = 0.5 * _AHEAD  # metres, of the normal density around each point of a mode
_ALIKE = 0.5  # metres on average, within which two modes are one outcome


class _Claim(NamedTuple):
    subjects: np.ndarray  # (episodes, slots)
    places: np.ndarray  # (episodes, slots, modes, _AHEAD, 2)
    probability: np.ndarray


class PredictionScores:
    """Of one batch, whose episodes may differ in the length of their steps."""

    def __init__(self, dt: np.ndarray, delay: np.ndarray) -> None:
        self.dt, self.delay, self.period = dt, delay, np.maximum(np.rint(1 / dt), 1).astype(int)
        # By period, and then by how many have passed.
        self.worlds = {n: list[np.ndarray]() for n in np.unique(self.period).tolist()}
        self.claims = {n: list[_Claim]() for n in self.worlds}

    def note_world(self, step: int, everyone: np.ndarray, active: np.ndarray) -> None:
        for period in (n for n in self.worlds if step % n == 0):
            rows = self.period == period
            world = everyone[rows, :, :4]
            world[~active[rows], :, 1] = Kind.EMPTY
            self.worlds[period].append(world)

    def note_plan(self, step: int, policy: TreePolicy) -> None:
        for period in (n for n in self.claims if step % n == 0):
            rows = self.period == period
            seen = policy.insights(rows)
            times = seen.dt.cumsum(1) + self.delay[rows, None]
            wanted = period * self.dt[rows, None] * _AHEAD
            index = (wanted[..., None] >= times[:, None, 1:-1]).sum(-1)
            before, after = (np.take_along_axis(times, index + k, 1) for k in (0, 1))
            share = ((wanted - before) / (after - before))[:, None, None, None]
            episode = np.arange(len(index))[:, None]
            ends = (np.moveaxis(seen.futures[episode, ..., index + k], 1, -1) for k in (0, 1))
            places = np.moveaxis((1 - share) * next(ends) + share * next(ends), 1, -1)
            self.claims[period].append(_Claim(seen.subjects, places, seen.claimed))

    def columns(self) -> dict[str, np.ndarray]:
        """Each episode's means, or NaN if it had nothing to score."""
        sums, counts = np.zeros((len(SCORES), len(self.dt))), np.zeros(len(self.dt))
        for period, worlds in self.worlds.items():
            episodes = np.flatnonzero(self.period == period)
            for k, claim in enumerate(self.claims[period][: max(len(worlds) - len(_AHEAD), 0)]):
                truth = np.stack([_places(claim.subjects, worlds[k + n]) for n in _AHEAD], 2)
                known = np.isfinite(truth).all((2, 3)) & np.isfinite(claim.places).all((2, 3, 4))
                whose = episodes[np.nonzero(known)[0]]
                found = scores(claim.places[known], claim.probability[known], truth[known])
                np.add.at(sums.T, whose, found.T)
                np.add.at(counts, whose, 1)
        return dict(zip(SCORES, sums / np.where(counts, counts, np.nan), strict=True))


def scores(places: np.ndarray, probability: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """(SCORES, predictions), from (predictions, modes, times, 2) and the truth without modes."""
    rows, likeliest = np.arange(len(places)), probability.argmax(1)
    distance = np.linalg.norm(places - truth[:, None], axis=-1)
    error = np.where(probability > 0, distance.mean(-1), np.inf)
    density = -((distance / _SPREAD) ** 2).sum(-1) / 2 - np.log(2 * np.pi * _SPREAD**2).sum()
    is_alike = np.linalg.norm(places - places[rows, likeliest, None], axis=-1).mean(-1) < _ALIKE
    surplus = (probability * is_alike).sum(1) - is_alike[rows, error.argmin(1)]
    likelihood = logsumexp(density, 1, probability) if len(rows) else np.zeros(0)
    return np.stack([error[rows, likeliest], error.min(1), likelihood, surplus**2, surplus])


def _places(subjects: np.ndarray, world: np.ndarray) -> np.ndarray:
    """(episodes, slots, 2), with NaN for one who is not there."""
    if not world.shape[1]:
        return np.full((*subjects.shape, 2), np.nan)
    same = (subjects[..., None] == world[:, None, :, 0]) & (world[:, None, :, 1] != Kind.EMPTY)
    found = world[np.arange(len(world))[:, None], same.argmax(-1), 2:]
    return np.where(same.any(-1)[..., None] & (subjects != -1)[..., None], found, np.nan)
