"""Choosing which units to flag, with a bound on the expected share of false flags."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike, NDArray

from online_eb.errors import InputError
from online_eb.numerics.arrays import Floats, Ints

__all__ = ["discoveries"]

PROBABILITY_BINS = 2**20


def discoveries(probabilities: ArrayLike, fdr: float) -> NDArray[np.bool_]:
    """Flag as many units as can be, with at most a given share of false flags expected.

    Units with the same chance are flagged all or none, and one whose chance is NaN never is.

    Parameters
    ----------
    probabilities
        Each unit's chance of being a true discovery, such as its `prob_above`.
    fdr
        The false discovery rate, which is that share.

    Returns
    -------
    A mask of the flagged units.

    Examples
    --------
    >>> from online_eb import discoveries
    >>> discoveries([0.99, 0.5, 0.85, 0.1], fdr=0.1).tolist()
    [True, False, True, False]

    """
    chances = np.asarray(probabilities, dtype=float)
    known = ~np.isnan(chances)
    if ((chances < 0) | (chances > 1)).any():
        raise InputError("probabilities must be between 0 and 1")
    return chances >= least_flagged(np.bincount(probability_bins(chances[known])), fdr)


def probability_bins(probabilities: Floats) -> Ints:
    """Each probability's bin, rounding down, so that any number of them can be counted."""
    return (probabilities * PROBABILITY_BINS).astype(np.int64)


def least_flagged(histogram: NDArray[np.number], fdr: float) -> float:
    """The least probability to flag, given how many units are in each bin. Above 1 flags none."""
    if not 0 < fdr < 1:
        raise InputError(f"fdr must be between 0 and 1, not {fdr!r}")
    present = np.flatnonzero(histogram)[::-1]
    chances = present / PROBABILITY_BINS
    units = histogram[present]
    allowed = np.cumsum(units * (1 - chances)) <= fdr * np.cumsum(units)
    return float(chances[allowed].min(initial=2.0))
