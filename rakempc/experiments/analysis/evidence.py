"""Whether a difference is established, and what it would take."""

import math
from typing import Any

import pyarrow as pa
from scipy import stats

from rakempc.experiments.analysis.intervals import CONFIDENCE, Interval

COLUMNS = {"established": pa.bool_(), "needed": pa.int64()}
_POWER = 0.8
_HOPELESS = 1e12


def confidence_for(comparisons: int) -> float:
    """Bonferroni's, with which so many intervals all hold together."""
    return 1 - (1 - CONFIDENCE) / comparisons if comparisons > 1 else CONFIDENCE


def evidence(difference: Interval, episodes: int, confidence: float) -> dict[str, Any]:
    """`needed` episodes in all would likely establish it, if it is truly as estimated."""
    estimate, low, high = difference
    if low > 0 or high < 0:
        return {"established": True, "needed": None}
    reach = estimate - low if estimate > 0 else high - estimate
    margin = 1 + stats.norm.ppf(_POWER) / stats.norm.ppf((1 + confidence) / 2)
    needed = episodes * (margin * reach / estimate) ** 2 if abs(estimate) > 1e-12 else math.inf
    return {
        "established": False,
        "needed": int(float(f"{needed:.2g}")) if needed < _HOPELESS else None,
    }
