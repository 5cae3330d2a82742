"""The weighted, corrected and frontier intervals hold the truth as often as they say."""

import numpy as np
import pytest
from scipy import optimize, stats

from rakempc.driving.analysis.hull import Frontier, Outcomes
from rakempc.experiments.analysis import evidence, intervals, weighted

TAIL = stats.norm.sf


def tilted(rng, count=600):
    """Standard normal scores, drawn mostly from around 3, and their weights."""
    scores = rng.normal(size=count) + 3 * (rng.random(count) < 0.8)
    return scores, 1 / (0.2 + 0.8 * np.exp(3 * scores - 4.5))


def of_pair(function, values):
    def draw(rng):
        scores, weights = tilted(rng)
        return function(np.array(values(scores, rng), float), np.stack([weights] * 2))

    return draw


def of_one(function, values, *more):
    def draw(rng):
        scores, weights = tilted(rng)
        return function(1.0 * values(scores), weights, *more)

    return draw


CASES = {
    "rare": (of_one(weighted.rate, lambda z: z > 3.3), TAIL(3.3)),
    "few hits": (of_one(weighted.rate, lambda z: z > 5.3), TAIL(5.3)),
    "a second cause": (of_one(weighted.rate, lambda z: abs(z) > 3), 2 * TAIL(3)),
    "a second cause within": (of_one(weighted.rate_within, lambda z: abs(z) > 3), 2 * TAIL(3)),
    "paired, a second cause": (
        of_pair(weighted.paired_rates, lambda z, rng: [abs(z) > 3, z > 3.1]),
        2 * TAIL(3) - TAIL(3.1),
    ),
    "rare, trusting": (of_one(weighted.rate, lambda z: z > 3.3, 0.95, True), TAIL(3.3)),
    "common": (of_one(weighted.rate, lambda z: z > 0.5), TAIL(0.5)),
    "within": (of_one(weighted.rate_within, lambda z: z > 3.3), TAIL(3.3)),
    "share": (of_one(weighted.share, lambda z: z < 0.3), 1 - TAIL(0.3)),
    "small share": (of_one(weighted.share, lambda z: z < -2), TAIL(2)),
    "mean": (of_one(weighted.mean, lambda z: np.exp(-z / 2)), np.exp(1 / 8)),
    "tail": (of_one(weighted.quantile, lambda z: z, 0.05), stats.norm.ppf(0.05)),
    "paired rates": (
        of_pair(weighted.paired_rates, lambda z, rng: [z > 3.2, (z > 3) & (rng.random(600) < 0.3)]),
        TAIL(3.2) - 0.3 * TAIL(3),
    ),
    "paired common": (
        of_pair(weighted.paired_rates, lambda z, rng: [z > 0, z < -0.3]),
        0.5 - TAIL(0.3),
    ),
    "paired means": (
        of_pair(weighted.paired_means, lambda z, rng: [z + rng.exponential(size=600), z / 2]),
        1.0,
    ),
}
# These must allow for a cause that the sample may not show, or lack a bound.
CAUTIOUS = {
    "rare",
    "few hits",
    "within",
    "tail",
    "paired rates",
    *(n for n in CASES if "cause" in n),
}


@pytest.mark.parametrize("name", CASES)
def test_weighted_intervals(name):
    (draw, truth), rng = CASES[name], np.random.default_rng(0)
    covered = [found.low <= truth <= found.high for found in (draw(rng) for _ in range(600))]
    assert np.mean(covered) >= 0.923  # three standard errors below
    assert name in CAUTIOUS or np.mean(covered) <= 0.997


PLAIN = {
    "normal": (lambda rng, n: rng.normal(size=n), stats.norm(), (5, 10, 40, 100)),
    "exponential": (lambda rng, n: rng.exponential(size=n), stats.expon(), (10, 40, 100)),
    "lognormal": (lambda rng, n: rng.lognormal(size=n), stats.lognorm(1), (20, 40, 100)),
    "counts": (lambda rng, n: 1.0 * rng.poisson(0.04, n), stats.poisson(0.04), (10, 40, 100)),
}


@pytest.mark.parametrize("name", PLAIN)
def test_means_and_tails_at_small_sizes(name):
    (draw, law, sizes), rng = PLAIN[name], np.random.default_rng(0)
    for count in sizes:
        samples = [draw(rng, count) for _ in range(250)]
        for found, truth in (
            (map(intervals.mean, samples), law.mean()),
            ((intervals.quantile(sample, 0.05) for sample in samples), law.ppf(0.05)),
        ):
            assert np.mean([one.low <= truth <= one.high for one in found]) >= 0.91, count


def test_a_tail_has_no_outer_bound_until_the_sample_supports_one():
    few, enough = (intervals.quantile(np.arange(float(n)), 0.05) for n in (71, 72))
    assert (few.low, enough.low) == (-np.inf, 0)
    assert intervals.quantile(np.arange(71.0), 0.95).high == np.inf


@pytest.mark.parametrize("count", [10, 40, 100])
def test_a_rate_at_every_true_value(count):
    hits, rates = np.arange(count + 1), np.linspace(0.001, 0.999, 999)[None]
    _, low, high = np.array([intervals.wilson(np.arange(count) < k) for k in hits]).T[..., None]
    chances = stats.binom.pmf(hits[:, None], count, rates)
    held = (chances * ((low <= rates) & (rates <= high))).sum(0)
    assert held.min() > 0.915
    assert 0.95 < held.mean() < 0.97


def test_twenty_corrected_comparisons_hold_together():
    rng, confidence, ones = np.random.default_rng(0), evidence.confidence_for(20), np.ones((2, 300))

    def holds():
        crashes = rng.random((2, 300)) < np.c_[[0.04, 0.01]]
        progress = rng.normal(85, 3, (2, 300)) - 50 * crashes
        rate = intervals.paired_rates(*1.0 * crashes, confidence)
        lead = weighted.paired_means(progress, ones, confidence)
        return rate.low <= 0.03 <= rate.high and lead.low <= -1.5 <= lead.high

    assert np.mean([all(holds() for _ in range(10)) for _ in range(300)]) >= 0.92


def test_so_many_episodes_do_settle_it():
    rng = np.random.default_rng(0)

    def compared(count, noise):
        found = weighted.paired_means(np.stack([0.1 + noise, 0 * noise]), np.ones((2, count)))
        return evidence.evidence(found, count, 0.95)

    needed = compared(100, stats.norm.ppf((np.arange(100) + 0.5) / 100))["needed"]
    settled = [compared(needed, rng.normal(size=needed))["established"] for _ in range(300)]
    assert 0.72 < np.mean(settled) < 0.9
    assert evidence.evidence(intervals.Interval(0, -1, 1), 100, 0.95)["needed"] is None


def best_by_linear_program(risk, progress, limit):
    found = optimize.linprog(-progress, [risk], [limit], [np.ones(len(risk))], [1])
    return -found.fun if found.success else -np.inf


def test_a_frontier_is_the_best_mixture_of_the_settings():
    rng = np.random.default_rng(0)
    failed = rng.random((200, 40)) < rng.uniform(0.02, 0.3, 40)
    progress = rng.normal(80, 5, (200, 40)) + 20 * np.sqrt(failed.mean(0))[None]
    frontier = Frontier(Outcomes(1.0 * failed, progress, np.ones((200, 40))))
    for limit in (0, 0.03, 0.1, 0.2, 1):
        expected = best_by_linear_program(failed.mean(0), progress.mean(0), limit)
        assert frontier.at(limit) == pytest.approx(expected)


CURVES = {
    "sweeps": ([0.002, 0.01, 0.05], [80, 86, 91], [0, 0.015, 0.06], [79, 86, 92]),
    "many ties against one": ([0.02] * 15 + [0], [85] * 15 + [70], [0.005], [85]),
    "rarely seen": ([0.001, 0.004, 0.03], [70, 88, 90], [0.0005, 0.008], [84, 85]),
}


@pytest.mark.slow
@pytest.mark.parametrize("is_weighted", [False, True])
@pytest.mark.parametrize("name", CURVES)
def test_a_lead_at_equal_safety_and_a_band(name, is_weighted):
    rng, count, leads, bands, widths = np.random.default_rng(0), 500, [], [], []
    curves = np.array(CURVES[name][:2]), np.array(CURVES[name][2:])
    scale = 0.1 if is_weighted else 1
    for _ in range(100):
        scores, weights = (
            tilted(rng, count) if is_weighted else (rng.normal(size=count), np.ones(count))
        )

        def frontier(risk, progress, scores=scores, weights=weights):
            own = 0.9 * scores[:, None] + 0.19**0.5 * rng.normal(size=(count, len(risk)))
            failed = own > stats.norm.isf(scale * risk)[None]
            distance = progress[None] + 5 * own - 40 * (failed - scale * risk[None])
            outcomes = Outcomes(1.0 * failed, distance, weights[:, None] + 0 * own)
            return Frontier(outcomes, replicates=1000)

        ours, theirs = (frontier(*curve) for curve in curves)
        level = max(ours.surely_reached, theirs.surely_reached)
        best, rival = (best_by_linear_program(scale * r, p, level) for r, p in curves)
        lead, band = ours.lead_over(theirs, level, 0.95), ours.band(level)
        leads.append(lead.low <= best - rival <= lead.high)
        bands.append(band.low <= best <= band.high)
        widths.append(lead.high - lead.low)
    assert np.median(widths) < 20
    assert min(np.mean(leads), np.mean(bands)) >= 0.9
