"""The River wrapper that shrinks each unit towards others of its own kind."""

from __future__ import annotations

import statistics
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar, Self

from online_eb import options
from online_eb.covariates.baseline import RegressionBaseline
from online_eb.covariates.bounds import Bounds, bounds_by_effect
from online_eb.covariates.coefficients import (
    INTERCEPT,
    Coefficients,
    as_pairs,
    checked_coefficients,
    from_pairs,
)
from online_eb.covariates.regression import fit_regression
from online_eb.errors import InputError
from online_eb.messages import Notes
from online_eb.mixing.distribution import interval_levels
from online_eb.model.data import Data
from online_eb.model.estimator import RateModel
from online_eb.model.settings import Setting
from online_eb.model.wrapper import ModelWrapper
from online_eb.newton.single import NewtonPoissonEB
from online_eb.records.native import check_covariates
from online_eb.records.records import Record
from online_eb.storage import container

__all__ = ["CovariateAdjusted"]


class CovariateAdjusted(ModelWrapper):
    """Rates that start from a regression on what is known of each unit, such as age or region.

    A unit's rate is its *baseline*, exp(intercept + the terms of its covariates), times a factor of
    its own. The model inside learns G for those factors, so each unit is shrunk towards its own
    baseline. The coefficients are learnt by `fit`, or are given, and learning does not move them.

    It has the methods of its learner. Its `prior` is the distribution of the factors.

    Parameters
    ----------
    model
        A `NewtonPoissonEB` that has not yet learnt. It names the count and the exposure.
    covariates
        The fields that predict a rate. A number has a slope. Text is a category, with a term for
        each level; rare levels are shrunk towards zero, and an unseen one has zero.
    categories
        Those of the covariates that are categories although they hold numbers.
    coefficients
        In logs, such as `{"intercept": -2, "age": 0.01, "region": {"north": 0.3}}`.

    Examples
    --------
    >>> import numpy as np
    >>> from online_eb import CovariateAdjusted, NewtonPoissonEB
    >>> rng = np.random.default_rng(0)
    >>> age = rng.uniform(20, 80, 5000)
    >>> claims = rng.poisson(np.exp(0.03 * age - 1) * rng.gamma(4, 1 / 4, 5000))
    >>> model = CovariateAdjusted(NewtonPoissonEB("claims"), covariates=("age",))
    >>> round(model.fit({"claims": claims, "age": age}).coefficients["age"], 2)
    0.03
    >>> [round(model.predict_one({"claims": 2, "age": age}), 1) for age in (25, 75)]
    [1.0, 2.8]

    """

    rebuilt: ClassVar[set[str]] = {"errors", "bounds", "_baseline"}

    covariates: Any = Setting()
    categories: Any = Setting()
    coefficients: Any = Setting()

    errors: Coefficients
    """The standard errors of coefficients that were fitted, under the same keys."""
    bounds: Bounds
    """For each number that was fitted, the values beyond which it counts as missing."""

    def __init__(
        self,
        model: RateModel,
        covariates: Sequence[str] = (),
        categories: Sequence[str] = (),
        coefficients: Mapping[str, Any] | None = None,
    ) -> None:
        self._configure(
            {
                "model": model,
                "covariates": covariates,
                "categories": categories,
                "coefficients": coefficients,
            }
        )

    def coefficient_table(self, level: float = 0.9) -> list[dict[str, Any]]:
        """List the coefficients, which are the logs of factors.

        Parameters
        ----------
        level
            The coverage of the interval, such as 0.9.

        Returns
        -------
        A dict for each, with its `covariate`, `level` and `estimate`. One that was learnt, and not
        given, has an interval from `low` to `high`.

        """
        reach = statistics.NormalDist().inv_cdf(interval_levels(level)[1])
        self._baseline.check_ready()
        rows = []
        for name in (INTERCEPT, *self.covariates):
            term = self.coefficients[name]
            errors = self.errors.get(name)
            for label, value in term.items() if isinstance(term, dict) else [(None, term)]:
                error = errors[label] if isinstance(errors, dict) else errors
                low = None if error is None else value - reach * error
                high = None if error is None else value + reach * error
                rows.append(
                    {"covariate": name, "level": label, "estimate": value, "low": low, "high": high}
                )
        return rows

    def baseline_one(self, x: dict[Any, Any]) -> float:
        """Give the rate that a unit's covariates alone suggest.

        Parameters
        ----------
        x
            A dict that holds the covariates. It needs no count.

        Returns
        -------
        The baseline, per unit of exposure.

        """
        self._baseline.check_ready()
        check_covariates(x, self.schema)
        return self._baseline.of_one(Record(0), x)

    def fit_baselines(self, data: Data, notes: Notes, afresh: bool) -> None:
        if afresh or self.coefficients is None:
            fitted = fit_regression(data.summed, self.covariates, self.categories, notes)
            self.coefficients = fitted.coefficients
            self._keep_fit(fitted.errors, fitted.bounds)

    def _keep_fit(self, errors: Coefficients, bounds: Bounds) -> None:
        """Take on what a fit has found beside the coefficients."""
        self.errors = errors
        self.bounds = bounds
        self.reassemble()

    # Settings

    @property
    def binding_settings(self) -> dict[str, Any]:
        own = {"covariate": self.covariates, "coefficients": self.coefficients}
        return self.model.binding_settings | own

    def options_added(self, settings: dict[str, Any]) -> set[str]:
        return options.given(covariate=True, coefficients=settings["coefficients"])

    def clone(
        self, new_params: dict[str, Any] | None = None, include_attributes: bool = False
    ) -> Self:
        twin = super().clone(new_params, include_attributes)
        if twin.coefficients == self.coefficients:
            twin.errors = self.errors
            twin.bounds = self.bounds
            twin.reassemble()
        return twin

    def _checked(self, settings: dict[str, Any]) -> dict[str, Any]:
        self._require_inside(super()._checked(settings), "unit", "covariate")
        model = settings["model"]
        covariates = _names(settings["covariates"])
        categories = _names(settings["categories"])
        coefficients = settings["coefficients"]
        if wrong := [name for name in covariates if name in (*model.schema.counts, INTERCEPT)]:
            raise InputError(f"{wrong[0]!r} cannot be a covariate")
        if stray := [name for name in categories if name not in covariates]:
            raise InputError(f"{stray[0]!r} is among the categories, but not among the covariates")
        if coefficients is not None:
            coefficients = checked_coefficients(coefficients, covariates)
        if model.n and not model.path.prior.has_baseline:
            if coefficients is not None:
                raise InputError(
                    "the learner has learnt rates, and here it would have to hold factors of "
                    "baselines: give a new one, such as its clone()"
                )
            model = model.clone()  # only `fit` can come next, and that starts from nothing
        own = {"covariates": covariates, "categories": categories, "coefficients": coefficients}
        return {"model": model, **own}

    def _adopt(self, settings: dict[str, Any]) -> None:
        if not self._is_assembled or settings["coefficients"] != self.coefficients:
            self.errors = {}
            self.bounds = {}
        super()._adopt(settings)

    def _assemble(self) -> None:
        super()._assemble()
        self._baseline = RegressionBaseline(
            tuple(self.covariates), self.coefficients or {}, self.bounds
        )
        self.path = self.path.with_baseline(self._baseline, self._baseline.names)

    @classmethod
    def _unit_test_params(cls) -> Iterator[dict[str, Any]]:
        yield {"model": NewtonPoissonEB(invalid="skip"), "coefficients": {INTERCEPT: 0.0}}

    # Saving and copying

    def own_sections(self) -> container.Document:
        section = {
            "names": self.covariates,
            "categories": self.categories,
            "coefficients": self.coefficients and as_pairs(self.coefficients),
            "errors": as_pairs(self.errors),
            "bounds": list(self.bounds.items()),
        }
        return {"covariates": section}

    def set_state(self, model: RateModel, document: container.Document) -> None:
        section = document["covariates"]
        names = section["names"]
        coefficients = section["coefficients"]
        if coefficients is not None:
            coefficients = checked_coefficients(from_pairs(coefficients), names)
        own = {"categories": section["categories"], "coefficients": coefficients}
        self._adopt({"model": model, "covariates": names, **own})
        errors = from_pairs(section["errors"])
        bounds = dict(section.get("bounds", ()))
        if errors and "bounds" not in section:
            bounds = bounds_by_effect(coefficients)
        self._keep_fit(errors, bounds)


def _names(names: Sequence[str]) -> list[str]:
    """Give distinct names as a list, since River cannot clone an empty tuple."""
    return [names] if isinstance(names, str) else list(dict.fromkeys(names))
