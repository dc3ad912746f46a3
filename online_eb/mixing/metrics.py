"""Distances between mixing distributions, and errors of estimates, in the paper's conventions."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from online_eb.errors import InputError
from online_eb.mixing.distribution import MixingDistribution
from online_eb.numerics.arrays import Floats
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
    """d_H between two laws of counts: d_H² = Σ (√p(y) - √q(y))², between 0 and 2.

    With several exposures, d_H² is averaged over them: it is then the distance between the two
    laws of (exposure, count) when exposures are drawn from that list. With `truncated`, the laws
    are those of a record that is not all zeros.

    Examples
    --------
    >>> round(hellinger(MixingDistribution([1.0]), MixingDistribution([4.0])), 4)
    0.8871

    """
    return float(hellingers([p], q, exposure, truncated)[0])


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


def regret(
    estimate: MixingDistribution,
    oracle: MixingDistribution,
    exposure: ArrayLike = 1.0,
    *,
    under: MixingDistribution | None = None,
) -> float:
    """Σ ‖estimate's rate(y) - oracle's rate(y)‖² p(y), with p the oracle's law or `under`'s.

    Coordinates are summed over, and several exposures are averaged over.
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
    """E-mse: the mean squared error against the true rates, averaged over coordinates too."""
    estimates = np.asarray(estimates, dtype=float)
    rates = np.asarray(rates, dtype=float)
    if estimates.shape != rates.shape:
        raise InputError(f"estimates are shaped {estimates.shape}, but rates {rates.shape}")
    return float(np.mean((estimates - rates) ** 2))


def empirical_regret(estimates: ArrayLike, oracle_estimates: ArrayLike, rates: ArrayLike) -> float:
    """E-regret: the E-mse of `estimates` less the oracle's. By chance it can be negative."""
    return empirical_mse(estimates, rates) - empirical_mse(oracle_estimates, rates)


def _check_dimensions(laws: Sequence[MixingDistribution]) -> None:
    if len(dims := {law.dim for law in laws}) > 1:
        raise InputError(f"cannot compare distributions of dimensions {sorted(dims)}")


def _support(laws: Sequence[MixingDistribution], exposure: float) -> tuple[Floats, Floats]:
    """Counts to sum over, zero first, and each one's share of the draws: none inside the box."""
    _check_dimensions(laws)
    dim = laws[0].dim
    highest = np.max([np.atleast_1d(law.quantile(1 - 1e-6)) for law in laws], axis=0) * exposure
    margin = 8 if exposure > 0 else 0
    sides = np.ceil(highest + 6 * np.sqrt(highest) + margin + 1)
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
    return rng.poisson(np.minimum(law.sample(_DRAWS, rng) * exposure, 9e14))


def _measure(draws: Floats, proposal: Floats) -> Floats:
    return np.where(draws > 0, draws / np.maximum(proposal, 1e-300), 1.0)
