"""The rate that a unit's covariates alone give it."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from online_eb.covariates.bounds import Bounded, Bounds, is_within
from online_eb.covariates.coefficients import FARTHEST, INTERCEPT, MISSING, Coefficients, if_missing
from online_eb.errors import InputError
from online_eb.model.baseline import Baseline
from online_eb.numerics.arrays import Floats, Mask
from online_eb.records.covariates import Covariates, covariate_number
from online_eb.records.labels import group_label
from online_eb.records.records import Record, Records


@dataclasses.dataclass(frozen=True)
class RegressionBaseline(Baseline):
    """exp(intercept + a term for each covariate). A level that has no coefficient adds nothing."""

    names: tuple[str, ...]
    coefficients: Coefficients
    """The coefficients, or an empty dict until they have been fitted."""
    bounds: Bounds

    def check_ready(self) -> None:
        if not self.coefficients:
            raise InputError("there are no coefficients yet: call fit, or give coefficients=")

    def of(self, records: Records, covariates: Covariates) -> Floats:
        logs = np.full(len(records), self.coefficients[INTERCEPT])
        for name in self.names:
            term = self.coefficients[name]
            if isinstance(term, dict):
                codes, labels = covariates.labels(name)
                logs += np.array([term.get(label, 0.0) for label in (*labels, MISSING)])[codes]
            else:
                numbers = Bounded(covariates, self.bounds).numbers(name)
                known = np.isfinite(numbers)
                otherwise = self.coefficients.get(if_missing(name), 0.0)
                logs += np.where(known, term * np.where(known, numbers, 0.0), otherwise)
        return np.exp(np.clip(logs, -FARTHEST, FARTHEST))

    def disbelieved(self, covariates: Covariates) -> dict[str, Mask]:
        bounded = Bounded(covariates, self.bounds)
        return {
            name: np.isnan(bounded.numbers(name)) & np.isfinite(covariates.numbers(name))
            for name in self.names
            if not isinstance(self.coefficients[name], dict)
        }

    def of_one(self, record: Record, x: Mapping[Any, Any]) -> float:
        total = self.coefficients[INTERCEPT]
        for name in self.names:
            term = self.coefficients[name]
            if isinstance(term, dict):
                total += term.get(group_label(x.get(name)) or MISSING, 0.0)
            elif is_within(self.bounds, name, number := covariate_number(x.get(name))):
                total += term * number
            else:
                total += self.coefficients.get(if_missing(name), 0.0)
        return float(np.exp(min(max(total, -FARTHEST), FARTHEST)))
