"""Estimates with 95% confidence intervals. An end that the sample cannot support is infinite."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

CONFIDENCE = 0.95
_RESAMPLES = 2000
_RESAMPLED_VALUES = 20_000_000  # large samples get fewer resamples, down to a fifth
_VALUES_IN_MEMORY = 500_000
_FEW_EVENTS = 3
_FEW_DEVIATIONS = 10  # effective ones, that make up the variance


class Interval(NamedTuple):
    estimate: float
    low: float
    high: float


UNKNOWN = Interval(np.nan, np.nan, np.nan)


def wilson(events: np.ndarray) -> Interval:
    """A rate. Its interval has width even when nothing happened."""
    if not len(events):
        return UNKNOWN
    interval = stats.binomtest(int(events.sum()), len(events)).proportion_ci(CONFIDENCE, "wilson")
    count, hits = len(events), int(events.sum())
    low = min(interval.low, _exact_low(hits, count))
    high = max(interval.high, 1 - _exact_low(count - hits, count))
    return Interval(float(events.mean()), float(low), float(high))


def paired_rates(first: np.ndarray, second: np.ndarray, confidence: float = CONFIDENCE) -> Interval:
    """The difference of two rates on common seeds, by Bonett and Price's adjusted Wald interval."""
    if not len(first):
        return UNKNOWN
    count = len(first) + 2
    more = ((first > second).sum() + 1) / count
    fewer = ((first < second).sum() + 1) / count
    radius = stats.norm.ppf((1 + confidence) / 2) * np.sqrt(
        (more + fewer - (more - fewer) ** 2) / count
    )
    low, high = np.clip([more - fewer - radius, more - fewer + radius], -1, 1)
    return Interval(float(first.mean() - second.mean()), float(low), float(high))


def independent_difference(first: Interval, second: Interval, confidence: float) -> Interval:
    """From the 95% intervals of two independent samples, by Newcombe's square-and-add method."""
    wider = stats.norm.ppf((1 + confidence) / 2) / stats.norm.ppf((1 + CONFIDENCE) / 2)
    down = np.hypot(first.estimate - first.low, second.high - second.estimate)
    up = np.hypot(first.high - first.estimate, second.estimate - second.low)
    estimate = first.estimate - second.estimate
    return Interval(estimate, float(estimate - wider * down), float(estimate + wider * up))


def student(values: np.ndarray) -> Interval:
    """The mean of a few repeated measurements."""
    if len(values) < 2:
        return _too_few(values)
    radius = stats.t.ppf((1 + CONFIDENCE) / 2, len(values) - 1) * stats.sem(values)
    return Interval(*(float(values.mean() + side * radius) for side in (0, -1, 1)))


def mean(values: np.ndarray, confidence: float = CONFIDENCE) -> Interval:
    if not len(values):
        return UNKNOWN
    return around(float(values.mean()), values - values.mean(), len(values), confidence)


def around(estimate: float, deviations: np.ndarray, count: float, confidence: float) -> Interval:
    """For an estimate that errs as the mean of the `deviations` does, of `count` effective ones.

    It is Student's interval, made longer on the side to which they are skewed. Where a few of them
    make up the variance, the tail is not known, and each end allows for one more as far out.
    """
    # Zeros alone say nothing of how large a count is when it is not zero.
    if count < 2 or not ((largest := abs(deviations).max()) or estimate):
        return Interval(estimate, -np.inf, np.inf)
    if not largest:
        return Interval(estimate, estimate, estimate)
    samples = [scaled := deviations / largest]
    if (scaled**2).sum() ** 2 / (scaled**4).sum() < _FEW_DEVIATIONS:
        samples += [np.append(scaled, extreme) for extreme in (scaled.min(), scaled.max())]
    ends = [_skewed(sample, count, confidence) for sample in samples]
    return Interval(estimate, *(float(estimate + largest * f(ends)) for f in (np.min, np.max)))


def quantile(values: np.ndarray, level: float) -> Interval:
    """Between two of the values, by the binomial law of how many lie below it. That holds for any
    distribution, and a 5% tail has no outer bound with fewer than 72 values."""
    if not len(values):
        return UNKNOWN
    below, tail = stats.binom(len(values), level), (1 - CONFIDENCE) / 2
    ranks = [int(below.ppf(tail)), int(below.isf(tail)) + 1]
    low, high = np.r_[-np.inf, np.sort(values), np.inf][ranks]
    estimate = float(np.quantile(values, level))
    return Interval(estimate, min(float(low), estimate), max(float(high), estimate))


def bootstrap(values: np.ndarray, statistic: Callable[..., Any] = np.mean) -> Interval:
    """A percentile interval, the same on every call. `statistic` takes an `axis`. For the mean that
    is too short where values are few or skewed, so it gets the interval of `mean`."""
    if statistic is np.mean:
        return mean(values)
    if len(values) < 2:
        return _too_few(values)
    result = stats.bootstrap(
        (values,),
        statistic,
        n_resamples=int(np.clip(_RESAMPLED_VALUES // len(values), _RESAMPLES // 5, _RESAMPLES)),
        batch=max(_VALUES_IN_MEMORY // len(values), 1),
        vectorized=True,
        confidence_level=CONFIDENCE,
        method="percentile",
        rng=np.random.default_rng(0),
    )
    return Interval(float(statistic(values, axis=0)), *map(float, result.confidence_interval))


def _exact_low(hits: int, count: int) -> float:
    """Clopper and Pearson's, for so few that Wilson's would be too high in one sample of six."""
    is_few = 0 < hits <= _FEW_EVENTS
    return stats.beta.ppf((1 - CONFIDENCE) / 2, hits, count - hits + 1) if is_few else 1.0


def _skewed(sample: np.ndarray, count: float, confidence: float) -> np.ndarray:
    reach, spread = stats.t.ppf((1 + confidence) / 2, count - 1), sample.std()
    skew = (((sample - sample.mean()) / spread) ** 3).mean() if spread else 0.0
    shift = skew * (2 * reach**2 + 1) / (6 * np.sqrt(len(sample)))
    error = spread / np.sqrt(len(sample) * (1 - 1 / count))
    return sample.mean() + error * np.array([min(shift, 0) - reach, max(shift, 0) + reach])


def _too_few(values: np.ndarray) -> Interval:
    return UNKNOWN._replace(estimate=float(values[0])) if len(values) else UNKNOWN
