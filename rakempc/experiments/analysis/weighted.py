"""Estimates and intervals from episodes that carry weights."""

import numpy as np
from scipy import stats

from rakempc.experiments.analysis.intervals import CONFIDENCE, UNKNOWN, Interval, around


def effective(weights: np.ndarray) -> float:
    """Kish's: how many episodes of equal weight would tell as much."""
    return float(weights.sum() ** 2 / (weights**2).sum()) if weights.any() else 0.0


def unseen(events: np.ndarray, weights: np.ndarray, trusting: bool = False) -> float:
    """The weight that one more event might have. That is the largest of all, since it may be of a
    kind that the proposal has missed. One that is `trusting` takes the largest that an event
    had."""
    return float((weights[events > 0] if trusting and events.any() else weights).max())


def rate(
    events: np.ndarray, weights: np.ndarray, confidence: float = CONFIDENCE, trusting: bool = False
) -> Interval:
    """The unbiased mean of weight times event, with Fay and Feuer's gamma interval."""
    if not len(events):
        return UNKNOWN
    found = _gamma(weights * events, unseen(events, weights, trusting), confidence)
    return Interval(*(min(value, 1.0) for value in found))


def rate_within(events: np.ndarray, weights: np.ndarray) -> Interval:
    """The same for some of a point's episodes, whose total weight is itself an estimate."""
    if not len(events):
        return UNKNOWN
    weights = weights / weights.mean()
    found = _gamma(
        weights * events, unseen(events, weights), CONFIDENCE, _ratio(events, weights)[1]
    )
    return Interval(*(min(value, 1.0) for value in found))


def paired_rates(
    events: np.ndarray, weights: np.ndarray, confidence: float = CONFIDENCE, trusting: bool = False
) -> Interval:
    """Both are (2, seeds). Newcombe's way to join the intervals of what each has in excess."""
    if not events.size:
        return UNKNOWN
    difference, extra = np.subtract(*(weights * events)), unseen(events, weights, trusting)
    parts = np.maximum([difference, -difference], 0)
    more, fewer = (_gamma(part, extra, confidence) for part in parts)
    link = -np.corrcoef(parts)[0, 1] if parts.std(1).all() else 0.0

    def reach(a: float, b: float) -> float:
        return float(np.sqrt(a**2 + b**2 + 2 * link * a * b))

    estimate = more.estimate - fewer.estimate
    low = estimate - reach(more.estimate - more.low, fewer.high - fewer.estimate)
    high = estimate + reach(more.high - more.estimate, fewer.estimate - fewer.low)
    return Interval(*(float(value) for value in np.clip([estimate, low, high], -1, 1)))


def share(events: np.ndarray, weights: np.ndarray) -> Interval:
    """A rate that may be common: Wilson's interval, for as many episodes as its variance says."""
    if not len(events):
        return UNKNOWN
    found, influence = _ratio(events, weights)
    count = effective(weights)
    if influence.any() and 0 < found < 1:
        count = min(count, found * (1 - found) * len(events) / influence.var())
    pull = stats.norm.ppf((1 + CONFIDENCE) / 2) ** 2 / count
    radius = np.sqrt(max(pull * found * (1 - found), 0) + pull**2 / 4)
    low, high = np.clip((found + pull / 2 + np.array([-radius, radius])) / (1 + pull), 0, 1)
    return Interval(found, float(low), float(high))


def mean(values: np.ndarray, weights: np.ndarray) -> Interval:
    """Divided by the sum of the weights, whose own noise would swamp that of the values."""
    if not len(values):
        return UNKNOWN
    return around(*_ratio(values, weights), effective(weights), CONFIDENCE)


def paired_means(
    values: np.ndarray, weights: np.ndarray, confidence: float = CONFIDENCE
) -> Interval:
    """Both are (2, seeds)."""
    if not values.size:
        return UNKNOWN
    (first, ours), (second, theirs) = map(_ratio, values, weights)
    return around(first - second, ours - theirs, min(map(effective, weights)), confidence)


def quantile(values: np.ndarray, weights: np.ndarray, level: float) -> Interval:
    """Woodruff's interval: that of the share below the estimate, turned back into values."""
    if not len(values):
        return UNKNOWN

    def at(level: float) -> float:
        if not 0 < level < 1:
            return np.copysign(np.inf, level - 0.5)
        return float(np.quantile(values, level, weights=weights, method="inverted_cdf"))

    estimate = at(level)
    shares = [share(1.0 * side, weights) for side in (values < estimate, values <= estimate)]
    reach = max(max(s.high - s.estimate, s.estimate - s.low) for s in shares)
    return Interval(estimate, at(level - reach), at(level + reach))


def _gamma(
    terms: np.ndarray, extra: float, confidence: float, errors: np.ndarray | None = None
) -> Interval:
    def bound(mean: float, variance: float, level: float) -> float:
        if not variance:
            return mean
        return float(stats.gamma.ppf(level, mean**2 / variance, scale=variance / mean))

    count, found = len(terms), float(terms.mean())
    variance, step = float((terms if errors is None else errors).var()) / count, extra / count
    high = bound(found + step, variance + step**2, (1 + confidence) / 2)
    return Interval(found, bound(found, variance, (1 - confidence) / 2), high)


def _ratio(values: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray]:
    """The weighted mean, and terms whose plain mean errs as it does."""
    found = float(np.average(values, weights=weights))
    return found, weights * (values - found) / weights.mean()
