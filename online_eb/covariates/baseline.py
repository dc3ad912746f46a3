"""The rate that a unit's covariates alone give it."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from online_eb.covariates.columns import Covariates
from online_eb.errors import InputError
from online_eb.limits import MAX_EXPOSURE, MIN_EXPOSURE
from online_eb.numerics.arrays import Floats
from online_eb.records.columns import as_number
from online_eb.records.labels import group_label
from online_eb.records.records import Records

Coefficients = dict[str, Any]
"""The `INTERCEPT`, a slope for each number, and for each category a dict of its levels' terms."""

INTERCEPT = "intercept"
MISSING = "(missing)"
FARTHEST = 100.0  # in logs, so that a wild value of a covariate leaves every rate finite


def if_missing(name: str) -> str:
    """The key of what stands in place of a number's whole term, where that number is missing."""
    return f"{name} {MISSING}"


def log_baselines(
    coefficients: Coefficients, names: Sequence[str], covariates: Covariates, size: int
) -> Floats:
    """The sum of the terms. That of a level which has no coefficient is zero."""
    logs = np.full(size, coefficients[INTERCEPT])
    for name in names:
        term = coefficients[name]
        if isinstance(term, dict):
            codes, labels = covariates.labels(name)
            logs += np.array([term.get(label, 0.0) for label in (*labels, MISSING)])[codes]
        else:
            numbers = covariates.numbers(name)
            known = np.isfinite(numbers)
            otherwise = coefficients.get(if_missing(name), 0.0)
            logs += np.where(known, term * np.where(known, numbers, 0.0), otherwise)
    return np.clip(logs, -FARTHEST, FARTHEST)


def adjusted(
    records: Records, coefficients: Coefficients, names: Sequence[str], covariates: Covariates
) -> Records:
    """The records with their baselines, by which their exposures are multiplied."""
    baselines = np.exp(log_baselines(coefficients, names, covariates, len(records)))
    own = records.exposures_or_ones
    exposures = np.where(own > 0, np.clip(own * baselines, MIN_EXPOSURE, MAX_EXPOSURE), 0.0)
    return dataclasses.replace(records, exposures=exposures, baselines=baselines)


def baseline_of(x: Mapping[Any, Any], coefficients: Coefficients, names: Sequence[str]) -> float:
    """That of one record, with the very bits that `adjusted` gives and a tenth of its time."""
    total = coefficients[INTERCEPT]
    for name in names:
        term = coefficients[name]
        if isinstance(term, dict):
            total += term.get(group_label(x.get(name)) or MISSING, 0.0)
        elif (number := as_number(x.get(name))) is not None and math.isfinite(number):
            total += term * number
        else:
            total += coefficients.get(if_missing(name), 0.0)
    return float(np.exp(min(max(total, -FARTHEST), FARTHEST)))


def adjusted_exposure(exposure: float, baseline: float) -> float:
    """That of one record."""
    return min(max(exposure * baseline, MIN_EXPOSURE), MAX_EXPOSURE) if exposure > 0 else 0.0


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
