"""G as a gamma distribution, averaged over what the records leave open of its mean and spread.

The spread is the squared coefficient of variation, 1 / shape. Zero means that all rates are equal.
Under a ceiling G is the beta with that mean and that first shape.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from online_eb.mixing.axis import ZERO, concatenated, gammas
from online_eb.mixing.censoring import in_range
from online_eb.numerics.arrays import Floats
from online_eb.records.ranges import any_censored, ends
from online_eb.refining.problem import Candidate, Mixture, Problem, softmax

_POINTS = 24
_WIDEST = 100.0
_VARIATION_RATE = 2.5  # unless it is zero, the coefficient of variation is gamma(2) at this rate
_EQUAL_ODDS = {60: 0.01, 100: 0.25, 600: 0.6, 8000: 8.0}  # by n, and even in the logs between
_NEGLIGIBLE = 1e-3
_WIDEST_DOUBTED = 3.0  # for intervals, the coefficient of variation is flat up to this
_HELD_DOUBT = 0.12  # as a share of the spread: about what the estimate's own averaging allows for
_NEXT_TO_ZERO = 0.003  # times 1, or times the mean if that is less
_HIGHEST_SHARE = 0.999
_LEAST_PILE = 0.04
_MOST_PILE = 0.1


class _Profile(NamedTuple):
    """For each of some spreads, the best mean, that mean's squared relative error, and the fit."""

    spreads: Floats
    means: Floats
    errors: Floats
    log_likelihoods: Floats


class GammaFit(NamedTuple):
    """The estimate, and what it says of the idea that all rates are equal."""

    candidate: Candidate
    chance_of_equal: float
    spread: float
    gain_over_equal: float
    """The log likelihood of the best gamma, less that of one common rate."""
    doubt: float
    """The spread that the records cannot rule out, beyond that of the estimate."""


def _odds_of_equal_rates(n: float) -> float:
    """The prior odds that all rates are equal.

    A few records cannot rule out a wide G, and their intervals must allow for one. Many records
    with no sign of spread are taken at their word, or one rare event would brand its unit.
    """
    sizes, odds = np.log(list(_EQUAL_ODDS.items())).T
    return float(np.exp(np.interp(np.log(n), sizes, odds)))


def fit_gamma(problem: Problem) -> GammaFit:
    """The posterior mean of G among the gammas."""
    from scipy import special

    narrowest = 0.05 / (max(problem.mean, 1.0) * np.sqrt(problem.n))  # far below what shows
    edges = np.geomspace(narrowest, _WIDEST, _POINTS + 1)
    for _ in range(5):
        profile = _profile(problem, np.r_[0.0, np.sqrt(edges[1:] * edges[:-1])])
        below = special.gammainc(2, _VARIATION_RATE * np.sqrt(edges))
        priors = np.r_[_odds_of_equal_rates(problem.n), np.maximum(np.diff(below), 1e-100)]
        shares = softmax(profile.log_likelihoods + np.log(priors))
        likely = np.flatnonzero(shares[1:] > 1e-6)
        if shares[1:].max() < 0.5 or len(likely) > 5:
            break
        edges = np.geomspace(
            edges[max(likely[0] - 1, 0)], edges[min(likely[-1] + 2, _POINTS)], _POINTS + 1
        )
    kept = shares > _NEGLIGIBLE
    masses = shares[kept] / shares[kept].sum()
    # Doubt about the mean is more spread, for a unit's rate.
    spreads = (1 + profile.spreads) * (1 + profile.errors) - 1
    means = profile.means[kept]
    mixture = Mixture(problem.components(means, means * spreads[kept]), masses)
    if not problem.truncated:
        mixture = _reaching_zero(means, spreads[kept], masses, problem.ceiling)
    parameters = 2 - shares[0]
    fit = float(masses @ profile.log_likelihoods[kept])
    gain = float(profile.log_likelihoods.max() - profile.log_likelihoods[0])
    return GammaFit(
        Candidate(mixture, fit - parameters / 2),
        float(shares[0]),
        float(shares @ profile.spreads),
        gain,
        _doubt(profile, edges, shares),
    )


def _doubt(profile: _Profile, edges: Floats, shares: Floats) -> float:
    """Find how much wider G would be with no odds in favour of equal rates or of small spreads."""
    priors = np.diff(np.minimum(np.sqrt(edges), _WIDEST_DOUBTED))
    flat = softmax(profile.log_likelihoods[1:] + np.log(np.maximum(priors, 1e-100)))
    own = float(shares @ np.sqrt(profile.spreads)) ** 2
    wider = float(flat @ profile.spreads[1:])
    return max((1 + wider) / (1 + own * (1 + _HELD_DOUBT)) - 1, 0.0)


def _reaching_zero(means: Floats, spreads: Floats, masses: Floats, ceiling: float) -> Mixture:
    """The gammas, with part of any pile of rates next to zero put at zero itself.

    No count could tell the two apart, and an interval should then reach 0. Each gamma keeps its
    mean and its variance.
    """
    from scipy import special

    piles = special.gammainc(1 / spreads, _NEXT_TO_ZERO / (spreads * np.maximum(means, 1.0)))
    zeros = np.where(piles > _LEAST_PILE, np.minimum(piles, _MOST_PILE), 0.0)
    zeros[means >= (1 - zeros) * ceiling] = 0.0
    others = means / (1 - zeros)
    scales = np.where(zeros > 0, means * (1 + spreads) - others, means * spreads)
    axis = concatenated([ZERO, gammas(others, scales, ceiling)])
    return Mixture(axis, np.r_[masses @ zeros, masses * (1 - zeros)])


def _profile(problem: Problem, spreads: Floats) -> _Profile:
    means, information = _best_means(problem, spreads)
    if problem.has_ceiling:
        means = _likelier_means(problem, spreads, means, information)
    axis = problem.components(means, means * spreads)
    logs = axis.log_likelihoods(problem.counts, problem.exposures)
    if problem.truncated:
        logs -= np.log(_seen(np.outer(problem.exposures, means), spreads))
    # Doubled, because where rates are equal one unlucky mean makes every interval miss at once.
    errors = np.minimum(2 / information, 2.0)
    return _Profile(spreads, means, errors, problem.frequencies @ logs)


def _best_means(problem: Problem, spreads: Floats) -> tuple[Floats, Floats]:
    """Find each spread's best mean by Fisher scoring on its log, with the information on that."""
    counts = problem.counts[:, None]
    # Half an event keeps the mean off zero where the counts are as low as they can be.
    least = 1.0 if problem.truncated else 0.0
    lows, highs = ends(problem.counts)
    extra = 0.0 if (lows > least).any() else 0.5
    ceiling = _HIGHEST_SHARE * problem.ceiling
    if (highs == np.inf).any():  # such counts would let a wide gamma's mean run off to infinity
        ceiling = float(np.max(np.divide(*problem.landmarks)))
    means = np.full(len(spreads), problem.mean)
    for _ in range(40):
        expected = np.outer(problem.exposures, means)
        weights = problem.frequencies[:, None] / (1 + expected * spreads)
        slopes = expected
        if problem.truncated:
            seen = _seen(expected, spreads)
            slopes = (
                expected / seen * (1 - expected * (1 - seen) / ((1 + expected * spreads) * seen))
            )
            expected = expected / seen
        if any_censored(problem.counts):  # what a range leaves open is information that is lost
            _, counts, variances = in_range(problem.counts[:, None], expected, expected * spreads)
            slopes = np.maximum(expected - variances / (1 + expected * spreads), 0)
        information = np.maximum((weights * slopes).sum(axis=0), 1e-9)
        score = (weights * (counts - expected)).sum(axis=0) + extra
        step = np.log(np.minimum(np.clip(1 + score / information, 0.1, 100), ceiling / means))
        means = means * np.exp(step)
        if np.abs(step * np.sqrt(information)).max() < 0.01:
            break
    return means, information


def _likelier_means(
    problem: Problem, spreads: Floats, means: Floats, information: Floats
) -> Floats:
    """Take one Newton step, since a weighted mean is the likeliest for a gamma but not a beta."""
    step = np.minimum(information**-0.5, 0.1)
    tried = np.minimum(means * np.exp(np.outer([-1, 0, 1], step)), _HIGHEST_SHARE * problem.ceiling)
    axis = problem.components(tried.ravel(), (tried * spreads).ravel())
    fits = problem.frequencies @ axis.log_likelihoods(problem.counts, problem.exposures)
    below, middle, above = fits.reshape(tried.shape)
    bend = np.maximum(2 * middle - below - above, 1e-9)
    moved = means * np.exp(step * np.clip((above - below) / (2 * bend), -1, 1))
    # With no success the likeliest mean is zero, from which half an event has kept it.
    return np.minimum(moved, _HIGHEST_SHARE * problem.ceiling) if problem.counts.any() else means


def _seen(expected: Floats, spreads: Floats) -> Floats:
    """The chance that a negative binomial count is not zero."""
    spreads = np.maximum(spreads, 1e-30)
    return np.maximum(-np.expm1(-np.log1p(expected * spreads) / spreads), 1e-100)
