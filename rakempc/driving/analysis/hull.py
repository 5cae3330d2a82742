"""A policy's frontier: the most progress that its settings make at each risk, and how sure that is.

Between two settings it is the straight line, which choosing one of them at random would reach.
The intervals are a Bayesian bootstrap over seeds. Each bound also allows for one more failure on
its unfavourable side, as Clopper and Pearson's does, so that none seen is not taken for no risk.
"""

from typing import NamedTuple

import numpy as np
from scipy import stats

from rakempc.experiments.analysis import weighted
from rakempc.experiments.analysis.intervals import CONFIDENCE, Interval

_REPLICATES, _BLOCKS = 4000, 1000
_FINEST_TAIL = 0.005  # that so many replicates resolve. Beyond it an interval is stretched
_MOST_SETTINGS = 20
_SELDOM = 0.01  # of the replicates


class Outcomes(NamedTuple):
    """Each is (seeds, settings)."""

    failed: np.ndarray
    progress: np.ndarray
    weights: np.ndarray


class Frontier:
    """Two with the same number of seeds resample them alike, and so are paired."""

    def __init__(
        self, outcomes: Outcomes, is_rare: bool = True, replicates: int = _REPLICATES
    ) -> None:
        """A risk that `is_rare` is the plain mean of weight times failure."""
        failed, progress, weights = outcomes
        self.seeds = len(failed)
        terms = np.stack(
            [weights * failed, weights**0 if is_rare else weights, weights * progress, weights]
        )
        hits, count, distance, mass = terms.sum(1)
        self.risk, self.progress = hits / count, distance / mass
        kept = _foremost(self.risk, self.progress)
        self._risk, self._progress = self.risk[kept], self.progress[kept]

        rng, blocks = np.random.default_rng(0), min(self.seeds, _BLOCKS)
        sums = np.add.reduceat(terms[..., kept], np.arange(blocks) * self.seeds // blocks, 1)
        hits, count, distance, mass = rng.standard_exponential((replicates, blocks)) @ sums
        heaviest = weights.max(0)[kept]  # as in `weighted.unseen`
        extra = rng.standard_exponential((replicates, 1)) * heaviest[None]
        self._distances, self._risks = distance / mass, hits / count
        self._worst_risks = (hits + extra) / (count + extra)
        self._count = min(map(weighted.effective, weights.T))

    @property
    def riskiest(self) -> float:
        """Beyond this risk it gains nothing."""
        return float(self.risk[self.progress.argmax()])

    @property
    def surely_reached(self) -> float:
        """The least risk that it is shown to keep to."""
        risks = _luckiest(self._worst_risks, _contenders(self._worst_risks.argmin(1), 0))
        return float(np.quantile(risks.min(1), 1 - _FINEST_TAIL))

    def at(self, risk: float) -> float:
        """Minus infinity if no setting is that safe."""
        return float(_best(self._risk[None], self._progress[None], risk)[0][0])

    def band(self, risk: float) -> Interval:
        return _interval(self.at(risk), *self._bounds(risk), self._count, CONFIDENCE)

    def lead_over(self, other: "Frontier", risk: float, confidence: float) -> Interval:
        (low, high), (their_low, their_high) = self._bounds(risk), other._bounds(risk)
        with np.errstate(invalid="ignore"):  # where neither is that safe, nothing is known
            lows, highs = low - their_high, high - their_low
        lows[np.isnan(lows)], highs[np.isnan(highs)] = -np.inf, np.inf
        estimate, count = self.at(risk) - other.at(risk), min(self._count, other._count)
        return _interval(estimate, lows, highs, count, confidence)

    def _bounds(self, risk: float) -> tuple[np.ndarray, np.ndarray]:
        """Replicates for a lower and for an upper bound."""
        high, chosen = _best(self._risks, self._distances, risk)
        rivals = _contenders(chosen[high > -np.inf], self._worst_risks.mean(0).argmin())
        distances = -_luckiest(-self._distances, rivals)
        return _best(_luckiest(self._worst_risks, rivals), distances, risk)[0], high


def _best(risk: np.ndarray, progress: np.ndarray, limit: float) -> tuple[np.ndarray, np.ndarray]:
    """For each row, the most progress within the limit, and the two settings that it mixes."""
    rows = np.arange(len(risk))
    best, chosen = np.full(len(rows), -np.inf), np.zeros((len(rows), 2), int)
    for k in range(risk.shape[1]):
        own, gain = risk[:, [k]], progress - progress[:, [k]]
        spans = (own <= limit) & (risk > limit)
        share = np.divide(limit - own, risk - own, np.zeros_like(risk), where=spans)
        other = (gain * share).argmax(1)
        gain = (gain * share)[rows, other]
        found = np.where(own[:, 0] <= limit, progress[:, k] + gain, -np.inf)
        chosen[found > best] = np.c_[0 * rows + k, np.where(gain > 0, other, k)][found > best]
        best = np.maximum(best, found)
    return best, chosen


def _contenders(chosen: np.ndarray, otherwise: int) -> np.ndarray:
    """The settings that more than a few replicates choose."""
    settings, counts = np.unique(chosen if chosen.size else otherwise, return_counts=True)
    return settings[counts >= min(_SELDOM * chosen.size, counts.max())]


def _luckiest(replicates: np.ndarray, rivals: np.ndarray) -> np.ndarray:
    """The setting that looks best among its rivals may be the luckiest of them. So in each
    replicate, every setting takes the highest rank that any of those has."""
    ranks = replicates[:, rivals].argsort(0, stable=True).argsort(0).max(1)
    return np.sort(replicates, 0)[ranks]


def _foremost(risk: np.ndarray, progress: np.ndarray) -> np.ndarray:
    """The settings that fewest others beat on both counts. The rest would hardly ever count."""
    beaten = [((risk <= r) & (progress >= p)).sum() for r, p in zip(risk, progress, strict=True)]
    return np.argsort(beaten, kind="stable")[: max(_MOST_SETTINGS, beaten.count(1))]


def _interval(
    estimate: float, lows: np.ndarray, highs: np.ndarray, count: float, confidence: float
) -> Interval:
    tail, count = (1 - confidence) / 2, max(count, 2)
    resolved = max(tail, _FINEST_TAIL)
    stretch = stats.t.isf(tail, count - 1) / stats.norm.isf(resolved)
    stretch *= np.sqrt((count + 1) / (count - 1))

    def least(draws: np.ndarray) -> float:
        end, middle = np.quantile(draws, [resolved, 0.5], method="lower")
        return float(middle - stretch * (middle - end) if np.isfinite([end, middle]).all() else end)

    return Interval(estimate, min(least(lows), estimate), max(-least(-highs), estimate))
