"""Estimates with 95% confidence intervals."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

CONFIDENCE = 0.95
_RESAMPLES = 2000
_RESAMPLED_VALUES = 20_000_000  # large samples get fewer resamples, down to a fifth
_VALUES_IN_MEMORY = 500_000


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
    return Interval(float(events.mean()), float(interval.low), float(interval.high))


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


def student(values: np.ndarray) -> Interval:
    """The mean of a few repeated measurements."""
    if len(values) < 2:
        return _too_few(values)
    radius = stats.t.ppf((1 + CONFIDENCE) / 2, len(values) - 1) * stats.sem(values)
    return Interval(*(float(values.mean() + side * radius) for side in (0, -1, 1)))


def bootstrap(values: np.ndarray, statistic: Callable[..., Any] = np.mean) -> Interval:
    """A percentile interval, the same on every call. `statistic` takes an `axis`."""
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


def quantile(values: np.ndarray, level: float) -> Interval:
    return bootstrap(values, lambda sample, axis: np.quantile(sample, level, axis=axis))


def _too_few(values: np.ndarray) -> Interval:
    return UNKNOWN._replace(estimate=float(values[0])) if len(values) else UNKNOWN
