"""A regression's coefficients, as plain data."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

from online_eb.errors import InputError
from online_eb.records.columns import as_number
from online_eb.records.labels import group_label

Coefficients = dict[str, Any]
"""The `INTERCEPT`, a slope for each number, and for each category a dict of its levels' terms."""

INTERCEPT = "intercept"
MISSING = "(missing)"
FARTHEST = 100.0  # in logs, so that a wild value of a covariate leaves every rate finite


def if_missing(name: str) -> str:
    """The key of what stands in place of a number's whole term, where that number is missing."""
    return f"{name} {MISSING}"


def checked_coefficients(given: Mapping[str, Any], names: Sequence[str]) -> Coefficients:
    """A user's coefficients as plain data, with levels spelt as labels are."""
    if absent := [name for name in names if name not in given]:
        raise InputError(f"the coefficients have none for {absent[0]!r}")
    known = {INTERCEPT, *names, *map(if_missing, names)}
    if unknown := [name for name in given if name not in known]:
        raise InputError(f"there is a coefficient for {unknown[0]!r}, which is not a covariate")
    checked: Coefficients = {INTERCEPT: 0.0}
    for name, term in given.items():
        if isinstance(term, Mapping) and name in names:
            levels = {group_label(level) or MISSING: value for level, value in term.items()}
            checked[name] = {level: _finite(value, name) for level, value in levels.items()}
        else:
            checked[name] = _finite(term, name)
    return checked


def _finite(value: object, name: str) -> float:
    number = as_number(value)
    if number is None or not math.isfinite(number):
        raise InputError(f"a coefficient of {name!r} is {value!r:.40}, and not a finite number")
    return number


def as_pairs(terms: Coefficients) -> list[list[Any]]:
    """List coefficients for a model file, in which a level might be mistaken for a special key."""
    return [[k, as_pairs(v) if isinstance(v, dict) else v] for k, v in terms.items()]


def from_pairs(pairs: list[list[Any]]) -> Coefficients:
    """Rebuild the coefficients that `as_pairs` listed."""
    return {k: from_pairs(v) if isinstance(v, list) else v for k, v in pairs}
