"""A regression's coefficients as the factors by which they multiply a rate."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from online_eb.covariates.coefficients import INTERCEPT

_MOST_LEVELS = 30


def coefficient_lines(model: Any, level: float, per: float) -> Iterator[tuple[str, str, str, str]]:
    """A name, a factor and the ends of its interval, which are empty if it has none.

    Of a category with many levels, only those with the lowest and highest factors are given.
    """
    rows = model.coefficient_table(level)
    for name in (INTERCEPT, *model.covariates):
        own = [row for row in rows if row["covariate"] == name]
        own.sort(key=lambda row: row["estimate"])
        if len(own) > _MOST_LEVELS:
            own = own[: _MOST_LEVELS // 2] + own[-_MOST_LEVELS // 2 :]
        for row in own:
            term = (
                f"{name}, for each 1 more" if row["level"] is None else f"{name} = {row['level']}"
            )
            shift = np.log(per) if name == INTERCEPT else 0.0
            yield name if name == INTERCEPT else term, *_factors(row, shift)


def _factors(row: dict[str, Any], shift: float) -> tuple[str, str, str]:
    """Spell a factor and its interval, with as many digits as the interval's width calls for."""
    width = abs(row["estimate"]) if row["low"] is None else row["high"] - row["low"]
    digits = int(np.clip(3 - np.log10(width or 1), 3, 15))
    logs = row["estimate"], row["low"], row["high"]
    factor, low, high = (
        "" if log is None else f"{np.exp(min(log + shift, 700)):#.{digits}g}".removesuffix(".")
        for log in logs
    )
    return factor, low, high
