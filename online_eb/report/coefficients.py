"""A regression's coefficients as the factors by which they multiply a rate."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from online_eb.covariates.adjusted import CovariateAdjusted
from online_eb.covariates.baseline import INTERCEPT

_MOST_LEVELS = 30


def coefficient_lines(
    adjuster: CovariateAdjusted, level: float, per: float
) -> Iterator[tuple[str, str, str, str]]:
    """A name, a factor and the ends of its interval, which are empty if it has none.

    Of a category with many levels, only those with the lowest and highest factors are given.
    """
    rows = adjuster.coefficient_table(level)
    for name in (INTERCEPT, *adjuster.covariates):
        own = [row for row in rows if row["covariate"] == name]
        own.sort(key=lambda row: row["estimate"])
        if len(own) > _MOST_LEVELS:
            own = own[: _MOST_LEVELS // 2] + own[-_MOST_LEVELS // 2 :]
        for row in own:
            term = (
                f"{name}, for each 1 more" if row["level"] is None else f"{name} = {row['level']}"
            )
            logs = row["estimate"], row["low"], row["high"]
            shift = np.log(per) if name == INTERCEPT else 0.0
            factor, low, high = ("" if log is None else _factor(log + shift) for log in logs)
            yield name if name == INTERCEPT else term, factor, low, high


def _factor(log: float) -> str:
    """With more digits where it is near 1, as the slope of a large number is."""
    digits = int(np.clip(2 - np.log10(max(abs(log), 1e-12)), 2, 12)) + 1
    return f"{np.exp(min(log, 700)):.{digits}g}"
