"""Distances between mixing distributions, and errors of estimates, in the paper's conventions."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from online_eb.errors import InputError
from online_eb.mixing.distribution import MixingDistribution
from online_eb.mixing.predictive import counts_at
from online_eb.numerics.arrays import Floats
from online_eb.numerics.blas import one_blas_thread
from online_eb.numerics.hashing import distinct_rows
from online_eb.records.columns import as_numbers
from online_eb.records.ranges import ends

__all__ = ["empirical_mse", "empirical_regret", "hellinger", "regret"]

_BOX_COUNTS = 2**12  # sums run exactly over at most this many small counts,
_DRAWS = 2**12  # and over the rest by seeded importance sampling
_RARE = 1e-3  # a rest lighter than this gets too few draws to be sampled


def hellinger(
    p: MixingDistribution, q: MixingDistribution, exposure: ArrayLike = 1.0, truncated: bool = False
) -> float:
    """The Hellinger distance between the counts that two distributions of rates lead to.

    Its square is Σ (√p(y) - √q(y))², which lies between 0 and 2.

    Parameters
    ----------
    p, q
        The distributions of rates.
    exposure
        The exposure of the counts. With several, the square is averaged over them.
    truncated
        Whether to compare only records that are not all zeros.

    Returns
    -------
    The distance.

    Examples
    --------
    >>> from online_eb import MixingDistribution, hellinger
    >>> round(hellinger(MixingDistribution([1.0]), MixingDistribution([4.0])), 4)
    0.8871

    """
    return float(hellingers([p], q, exposure, truncated)[0])


@one_blas_thread()
def hellingers(
    many: Sequence[MixingDistribution],
    q: MixingDistribution,
    exposure: ArrayLike,
    truncated: bool,
    codes: ArrayLike = (),
) -> Floats:
    """`hellinger` from each of `many` to `q`, evaluating `q` once. The first sets the range.

    The counts that each of the `codes` hides are one outcome, as the data cannot tell them apart.
    """
    exposures, repeats = np.unique(as_numbers(exposure, "exposure"), return_counts=True)
    squares = np.zeros(len(many))
    for e, share in zip(exposures, repeats / repeats.sum(), strict=True):
        if e == 0:
            continue
        counts, draws = _support([many[0], q], e)
        laws = np.array([law.pmf(counts, e) for law in (*many, q)])
        measure = _measure(draws, (laws[0] + laws[-1]) / 2)
        for low, high in zip(*ends(np.asarray(codes, dtype=float)), strict=True):
            hidden = (counts >= low) & (counts <= high)
            chances = np.maximum(laws[:, hidden] @ measure[hidden], 1e-300)
            laws[:, hidden] = np.outer(chances / chances[-1], laws[-1, hidden])
        if truncated:
            laws /= np.maximum(1 - laws[:, :1], 1e-12)
            laws[:, 0] = 0
        rests = np.maximum(1 - laws[:, draws == 0].sum(axis=1), 0)
        terms = (np.sqrt(laws[:-1]) - np.sqrt(laws[-1])) ** 2 * measure
        # Lumping the rest into one outcome can only lower the distance, so it is a bound.
        lumped = (np.sqrt(rests[:-1]) - np.sqrt(rests[-1])) ** 2
        beyond = np.maximum(terms[:, draws > 0].sum(axis=1), lumped)
        squares += share * (terms[:, draws == 0].sum(axis=1) + beyond)
    return np.sqrt(np.minimum(squares, 2))


@one_blas_thread()
def regret(
    estimate: MixingDistribution,
    oracle: MixingDistribution,
    exposure: ArrayLike = 1.0,
    *,
    under: MixingDistribution | None = None,
) -> float:
    """The mean squared distance between the estimates that two distributions of rates give.

    It is Σ ‖estimate's rate(y) - oracle's rate(y)‖² p(y), summed over the coordinates.

    Parameters
    ----------
    estimate
        A distribution that was learnt.
    oracle
        The true one.
    exposure
        The exposure of the counts. With several, the regret is averaged over them.
    under
        The distribution that gives p(y). By default it is the oracle.

    Returns
    -------
    The regret, in squared rates.

    Examples
    --------
    >>> from online_eb import MixingDistribution, regret
    >>> round(regret(MixingDistribution.gamma(3, 1), MixingDistribution.gamma(2, 1)), 4)
    0.25

    """
    law = under or oracle
    _check_dimensions([estimate, oracle, law])
    exposures, repeats = np.unique(as_numbers(exposure, "exposure"), return_counts=True)
    losses = []
    for e in exposures:
        counts, draws = _support([law], e)
        gaps = estimate.posterior_mean(counts, e) - oracle.posterior_mean(counts, e)
        pmf = law.pmf(counts, e)
        losses.append((pmf * _measure(draws, pmf)) @ (gaps.reshape(len(pmf), -1) ** 2).sum(axis=1))
    return float(np.average(losses, weights=repeats))


def empirical_mse(estimates: ArrayLike, rates: ArrayLike) -> float:
    """The mean squared error of estimates, where the true rates are known.

    Parameters
    ----------
    estimates
        The estimated rates.
    rates
        The true rates.

    Returns
    -------
    The mean over the units and the coordinates.

    Examples
    --------
    >>> from online_eb import empirical_mse
    >>> empirical_mse([1.0, 4.0], [2.0, 2.0])
    2.5

    """
    estimates = np.asarray(estimates, dtype=float)
    rates = np.asarray(rates, dtype=float)
    if estimates.shape != rates.shape:
        raise InputError(f"estimates are shaped {estimates.shape}, but rates {rates.shape}")
    return float(np.mean((estimates - rates) ** 2))


def empirical_regret(estimates: ArrayLike, oracle_estimates: ArrayLike, rates: ArrayLike) -> float:
    """How much larger the mean squared error of estimates is than that of the best ones.

    Parameters
    ----------
    estimates
        The estimated rates.
    oracle_estimates
        The estimates that the true G gives.
    rates
        The true rates.

    Returns
    -------
    The difference of the two errors, which by chance can be negative.

    Examples
    --------
    >>> from online_eb import empirical_regret
    >>> empirical_regret([1.0, 4.0], [2.0, 3.0], [2.0, 2.0])
    2.0

    """
    return empirical_mse(estimates, rates) - empirical_mse(oracle_estimates, rates)


def _check_dimensions(laws: Sequence[MixingDistribution]) -> None:
    if len(dims := {law.dim for law in laws}) > 1:
        raise InputError(f"cannot compare distributions of dimensions {sorted(dims)}")
    if len({law.ceiling for law in laws}) > 1:
        raise InputError("a distribution of shares can be compared only with another of shares")


def _support(laws: Sequence[MixingDistribution], exposure: float) -> tuple[Floats, Floats]:
    """Counts to sum over, zero first, and each one's share of the draws: none inside the box."""
    _check_dimensions(laws)
    dim = laws[0].dim
    highest = np.max([np.atleast_1d(law.quantile(1 - 1e-6)) for law in laws], axis=0) * exposure
    margin = 8 if exposure > 0 else 0
    sides = np.ceil(highest + 6 * np.sqrt(highest) + margin + 1)
    if laws[0].ceiling < np.inf:
        sides = np.minimum(sides, np.floor(exposure * laws[0].ceiling) + 1)
    while sides.prod() > _BOX_COUNTS:
        sides[sides.argmax()] = np.floor(0.9 * sides.max())
    counts = np.indices(sides.astype(int)).reshape(dim, -1).T
    draws = np.zeros(len(counts))
    if max(np.sum(1 - law.count_cdf(sides - 1, exposure)) for law in laws) > _RARE:
        # Each law draws from the same seed, so the order of the laws does not matter.
        sample = np.concatenate([_draw(law, exposure) for law in laws]).reshape(-1, dim)
        outside = sample[(sample >= sides).any(axis=1)]
        firsts, inverse = distinct_rows(outside)
        counts = np.concatenate([counts, outside[firsts]])
        draws = np.concatenate([draws, np.bincount(inverse) / len(sample)])
    return (counts if dim > 1 else counts[:, 0]).astype(float), draws


def _draw(law: MixingDistribution, exposure: float) -> np.ndarray:
    rng = np.random.default_rng(0)
    return counts_at(law.sample(_DRAWS, rng), exposure, law.ceiling, rng)


def _measure(draws: Floats, proposal: Floats) -> Floats:
    return np.where(draws > 0, draws / np.maximum(proposal, 1e-300), 1.0)
