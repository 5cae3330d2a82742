"""The cross-entropy method: fits a proposal to the episodes that came nearest to a collision.

The fit only decides the variance. Whatever it finds, the weights keep every mean unbiased.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rakempc.envs.stories import Story
from rakempc.envs.stories.proposal import Draws, Proposal, Tilt
from rakempc.experiments.analysis.weighted import effective

_ELITE = 0.18  # of a round
_FEWEST_ELITE = 15
# Several mixtures are fitted and all are kept, which is safer than choosing how many ways to fail.
_MIXTURES, _EACH_NEEDS, _SWEEPS = (1, 3, 6), 10, 6
_SIGNIFICANT = 2.3  # standard errors. Tilting a number that does not matter only adds variance
_SPREAD = 0.2, 1.5  # of a score's variance. Narrower tails than the failures' give large weights
_HEDGE = 0.2
_DIGITS = 4
_ROUNDING = 9  # digits. No choice may rest on later ones, which differ by processor


class Round(NamedTuple):
    proposal: Proposal
    draws: Draws
    failed: np.ndarray
    margins: np.ndarray  # (episodes, kinds), each the smaller the nearer to failing


def fitted(story: Story, rounds: Sequence[Round], share: float) -> list[Tilt]:
    """Tilts whose shares add up to at most `share`."""
    draws = Draws(*map(np.concatenate, zip(*(r.draws for r in rounds), strict=True)))
    failed = np.concatenate([r.failed for r in rounds])
    margins = np.concatenate([r.margins for r in rounds])
    # As if all rounds had been drawn from the mixture of their proposals.
    weights = 1 / np.sum([len(r.failed) / r.proposal.weights(draws) for r in rounds], 0)
    wanted = max(round(_ELITE * len(rounds[-1].failed)), _FEWEST_ELITE)
    trust = min(failed.sum() / wanted, 1) if failed.sum() >= _FEWEST_ELITE // 3 else 0
    # One margin can mislead, as a harmless close pass does, so each picks its own elite.
    elites = [failed | _lowest(margin, wanted) for margin in margins.T] if trust < 1 else []
    elites = [elite for elite in elites if elite.any()]
    aims = [(elite, (1 - trust) / len(elites)) for elite in elites] + [(failed, trust)]
    tilts = [
        tilt._replace(share=share * part * tilt.share)
        for elite, part in aims
        if part
        for tilt in _mixtures(story, draws.take(elite), _tempered(weights[elite]))
    ]
    aimed = [tilt._replace(share=(1 - _HEDGE) * tilt.share) for tilt in tilts]
    return merged([aimed + [_hedge(story, tilt) for tilt in tilts]])


def merged(proposals: Sequence[Sequence[Tilt]]) -> list[Tilt]:
    """In equal shares, rounded down so that the plain share is kept."""
    scale = 10**6
    tilts = (
        tilt._replace(share=int(round(scale * tilt.share / len(proposals), 3)) / scale)
        for tilts in proposals
        for tilt in tilts
    )
    return [tilt for tilt in tilts if tilt.share]


def _hedge(story: Story, tilt: Tilt) -> Tilt:
    """A wider copy, for the failures nearby that the pilot happened not to meet."""
    odds = [
        [(own + plain) / 2 for own, plain in zip(tilted, prior.values(), strict=True)]
        for tilted, prior in zip(tilt.odds, story.odds.values(), strict=True)
    ]
    root = np.eye(len(tilt.numbers)).tolist()
    return tilt._replace(share=_HEDGE * tilt.share, odds=odds, root=root)


def _lowest(margin: np.ndarray, count: int) -> np.ndarray:
    """None of those that tie, as all do that are at a cap."""
    margin = margin.round(_ROUNDING)
    return margin < np.sort(margin)[min(count, len(margin) // 2)]


def _tempered(weights: np.ndarray) -> np.ndarray:
    """Capped, until no few episodes decide the fit alone."""
    while effective(weights) < len(weights) / 3:
        weights = np.minimum(weights, 0.7 * weights.max())
    return weights / weights.sum()


def _mixtures(story: Story, draws: Draws, weights: np.ndarray) -> list[Tilt]:
    prior = Proposal(story).prior
    sizes = [size for size in _MIXTURES if size == 1 or size * _EACH_NEEDS <= effective(weights)]
    found = []
    for size in sizes:
        belongs = _first_groups(prior, draws, weights, size)
        for _ in range(_SWEEPS if size > 1 else 1):
            groups = [weights * own for own in belongs.T if weights @ own > 1e-3]
            tilts = [_tilt(prior, draws, group) for group in groups]
            densities = Proposal(story, tilts).densities(draws)[:, :-1] + 1e-300
            belongs = densities / densities.sum(1, keepdims=True)
        found += [tilt._replace(share=tilt.share / len(sizes)) for tilt in tilts]
    return found


def _first_groups(
    prior: list[np.ndarray], draws: Draws, weights: np.ndarray, size: int
) -> np.ndarray:
    """Halves the heaviest group along its widest direction, until there are `size` of them."""
    kinds = [3 * np.eye(len(p))[value] for p, value in zip(prior, draws.truths.T, strict=True)]
    places, group = np.hstack([draws.scores, *kinds]), np.zeros(len(weights), int)
    for new in range(1, size):
        own = group == np.bincount(group, weights).round(_ROUNDING).argmax()
        centred = places - np.average(places[own], 0, weights[own])
        widest = np.linalg.svd(np.sqrt(weights[own, None]) * centred[own], False)[2][0]
        # LAPACK's sign differs by processor, and the order of the parts decides what a seed draws.
        widest *= np.sign(widest[abs(widest).round(_ROUNDING).argmax()])
        group[own & ((centred @ widest).round(_ROUNDING) > 0)] = new
    return np.eye(size)[group]


def _tilt(prior: list[np.ndarray], draws: Draws, weights: np.ndarray) -> Tilt:
    """The likeliest for these draws, but for what so few of them cannot tell from chance."""
    count, share, weights = effective(weights), weights.sum(), weights / weights.sum()
    odds = [
        _odds(plain, np.bincount(value, weights, len(plain)), count)
        for plain, value in zip(prior, draws.truths.T, strict=True)
    ]
    mean = weights @ draws.scores
    centred = draws.scores - mean
    covariance = centred.T @ (weights[:, None] * centred)
    variance = np.maximum(covariance.diagonal(), 1e-3)
    evidence = count * (mean**2 + variance - 1 - np.log(variance))  # chi-squared with two degrees
    numbers = np.flatnonzero(evidence > 2 * _SIGNIFICANT**2)
    doubt = min((2 + len(numbers)) / count, 1)
    spread, axes = np.linalg.eigh(covariance[np.ix_(numbers, numbers)])
    spread = np.clip(spread + doubt * (1 - spread), *_SPREAD)
    root = np.linalg.cholesky(axes * spread @ axes.T)
    mean = mean * np.clip(1 - 1 / np.maximum(count * mean**2, 1e-9), 0, 1)
    mean, root = (np.round(values, _DIGITS).tolist() for values in (mean[numbers], root))
    return Tilt(float(share), odds, numbers.tolist(), mean, root)


def _odds(plain: np.ndarray, seen: np.ndarray, count: float) -> list[float]:
    possible = plain > 0
    evidence = count * ((seen - plain)[possible] ** 2 / plain[possible]).sum()
    trust = count / (count + 2) if evidence > _SIGNIFICANT**2 * (possible.sum() - 1) else 0
    return [float(f"{odds:.{_DIGITS}g}") for odds in plain + trust * (seen - plain)]
