"""The River wrapper that shrinks each unit towards others of its own kind."""

from __future__ import annotations

import dataclasses
import functools
import statistics
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np

from online_eb.covariates.baseline import (
    INTERCEPT,
    Coefficients,
    adjusted,
    adjusted_exposure,
    baseline_of,
    checked_coefficients,
)
from online_eb.covariates.columns import Covariates, NativeCovariates, Sample
from online_eb.covariates.regression import Passes, fit_regression
from online_eb.errors import InputError
from online_eb.messages import Notes, option
from online_eb.mixing.distribution import MixingDistribution, interval_levels
from online_eb.mixing.predictive import CountDistribution
from online_eb.newton.interface import RateModel
from online_eb.newton.single import NewtonPoissonEB
from online_eb.newton.wrapper import SavedWrapper
from online_eb.numerics.arrays import Floats, Mask
from online_eb.prior.readouts import MEAN_ONLY, Readouts, named_scores, readouts_for
from online_eb.records.native import InvalidRecordError, NativeReader, to_native
from online_eb.records.ranges import ends
from online_eb.records.records import Record, Records, from_record
from online_eb.records.schema import Schema
from online_eb.records.snapshot import Snapshot
from online_eb.storage import container

__all__ = ["CovariateAdjusted"]

BASELINE_ALONE = "the baseline"
"""What a learner that had no exposure is told that its exposure is called."""


class CovariateAdjusted(SavedWrapper):
    """Rates that start from a regression on what is known of each unit, such as age or region.

    A unit's rate is its *baseline*, exp(intercept + the terms of its covariates), times a factor of
    its own. The model inside learns G for those factors, so each unit is shrunk towards its own
    baseline. The coefficients are learnt by `fit`, or are given, and learning does not move them.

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

    in_sections: ClassVar[set[str]] = {"covariates", "categories", "coefficients", "errors"}

    def __init__(
        self,
        model: RateModel,
        covariates: Sequence[str] = (),
        categories: Sequence[str] = (),
        coefficients: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(model)
        self.covariates = _names(covariates)
        self.categories = _names(categories)
        _check(model, self.covariates, self.categories)
        self.coefficients: Coefficients | None = None
        if coefficients is not None:
            self.coefficients = checked_coefficients(coefficients, self.covariates)
        self.errors: Coefficients = {}
        if model.learner.exposure is None:
            model.learner.exposure = BASELINE_ALONE

    @classmethod
    def _unit_test_params(cls) -> Iterator[dict[str, Any]]:
        yield {"model": NewtonPoissonEB(invalid="skip"), "coefficients": {INTERCEPT: 0.0}}

    @property
    def adjuster(self) -> CovariateAdjusted:
        return self

    @property
    def schema(self) -> Schema:  # type: ignore[override]
        return _schema_for(self.model.schema, tuple(self.covariates))

    @property
    def _reader(self) -> NativeReader:
        return _reader_for(self.model.schema, tuple(self.covariates))

    # The coefficients

    def fit(self, X: Any, y: Any = None) -> Self:
        """Forget all, and learn the coefficients and then G from a table, whatever its order.

        Parameters
        ----------
        X
            A pandas, polars or Arrow table, or a dict of columns.
        y
            It is ignored, since there is no target.

        Returns
        -------
        The model itself.

        """
        with self.lock:
            records, valid, covariates = self._read_many(X)
            sample = Sample(records, None, NativeCovariates(covariates, valid))
            self.fit_coefficients(lambda summarise: summarise(sample), Notes())
            if self.n or self.n_skipped:
                self.model = self.model.clone()
            records = self.adjust(records, sample.covariates)
            self.learn_snapshot(Snapshot.for_schema(self.model.schema).with_records(records))
            self.count_skipped(len(valid) - len(records))
        return self

    def fit_coefficients(self, passes: Passes, notes: Notes) -> None:
        """The first half of `fit`, for records that need not be in memory."""
        self.coefficients, self.errors = fit_regression(
            passes, self.covariates, self.categories, notes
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
        coefficients = self.known_coefficients()
        rows = []
        for name in (INTERCEPT, *self.covariates):
            term = coefficients[name]
            errors = self.errors.get(name)
            for label, value in term.items() if isinstance(term, dict) else [(None, term)]:
                error = errors[label] if isinstance(errors, dict) else errors
                low = None if error is None else value - reach * error
                high = None if error is None else value + reach * error
                rows.append(
                    {"covariate": name, "level": label, "estimate": value, "low": low, "high": high}
                )
        return rows

    def known_coefficients(self) -> Coefficients:
        """The coefficients, or an error that says how to get some."""
        if self.coefficients is None:
            raise InputError("there are no coefficients yet: call fit, or give coefficients=")
        return self.coefficients

    def adjust(self, records: Records, covariates: Covariates) -> Records:
        """Records as the model inside takes them, with their baselines in their exposures."""
        return adjusted(records, self.known_coefficients(), self.covariates, covariates)

    # Learning

    def learn_one(self, x: dict[Any, Any], y: Any = None, **kwargs: Any) -> None:
        """Learn one record, with the coefficients as they are. `y` is ignored."""
        RateModel.learn_one(self, x)

    def admit_one(self, x: dict[Any, Any]) -> Record | None:
        try:
            count, exposure, label = self._reader.read_one(x)
        except InvalidRecordError as error:
            self.learner.skip(error)
            return None
        return count, adjusted_exposure(exposure, self.baseline_one(x)), label

    def admit_many(self, X: Any) -> Records:
        self.known_coefficients()
        checked = self._reader.read_many(X)
        covariates = NativeCovariates(self._covariates_in(X), checked.valid)
        return self.adjust(self.learner.admit_checked(checked), covariates)

    # Scoring

    def predict_one(self, x: dict[Any, Any], **kwargs: Any) -> float:
        """The posterior mean rate, per unit of exposure."""
        record, baseline = self._read_to_score(x)
        return baseline * self.learner.posterior_mean(record)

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
        return baseline_of(x, self.known_coefficients(), self.covariates)

    def posterior_one(self, x: dict[Any, Any]) -> MixingDistribution:
        """The distribution of this unit's rate."""
        record, baseline = self._read_to_score(x)
        (factor,) = self.learner.posteriors(from_record(record, self.learner.by is not None))
        return factor.scaled(baseline)

    def score_one(
        self, x: dict[Any, Any], level: float = 0.9, above: float | None = None, **kwargs: Any
    ) -> dict[str, float]:
        """One row of `score_many`, as a dict."""
        readouts = readouts_for(level, above)._replace(baseline=True)
        record, baseline = self._read_to_score(x)
        records = from_record(record, self.learner.by is not None)
        records = dataclasses.replace(records, baselines=np.array([baseline]))
        scores = self.score_records(records, readouts)
        return dict(zip(readouts.names, scores.ravel().tolist(), strict=True))

    def predictive_one(self, x: dict[Any, Any], exposure: float | None = None) -> CountDistribution:
        """The distribution of this unit's next count, by default at its own exposure."""
        if exposure is None:
            _, exposure, _ = self._read_or_blank(x)
        return self.posterior_one(x).predictive(exposure)

    def surprise_one(self, x: dict[Any, Any]) -> float:
        """-log10 of the chance of a count this high, for a unit with these covariates."""
        count, exposure, label = self._read_or_blank(x)
        low, _ = ends(np.array(count))
        return float(self.learner.prior_for(label).surprise(low, exposure * self.baseline_one(x)))

    def predict_many(self, X: Any, **kwargs: Any) -> Any:
        """Posterior mean rates, from the library that `X` is from."""
        return to_native(X, {"rate": self._score_rows(X, MEAN_ONLY)[:, 0, 0]}, series=True)

    def score_many(self, X: Any, level: float = 0.9, above: float | None = None) -> Any:
        """Estimate the rate of each row, with an interval.

        Parameters
        ----------
        X
            A pandas, polars or Arrow table, or a dict of columns.
        level
            The coverage of the interval, such as 0.9.
        above
            A rate. If it is given, `prob_above` is the chance that the unit's rate exceeds it.

        Returns
        -------
        The learner's table of scores, with each unit's `baseline` too.

        """
        readouts = readouts_for(level, above)._replace(baseline=True)
        columns = named_scores(self._score_rows(X, readouts), readouts, [""])
        return to_native(X, columns, series=False)

    def _score_rows(self, X: Any, readouts: Readouts) -> Floats:
        records, valid, columns = self._read_many(X)
        scores = np.empty((len(valid), 1, readouts.size))
        skipped = np.zeros((len(valid) - len(records), 1))  # these tell nothing, and get their G
        for rows, part in [(valid, records), (~valid, Records(skipped, skipped[:, 0]))]:
            if len(part):
                part = self.adjust(part, NativeCovariates(columns, rows))
                scores[rows] = self.score_records(part, readouts)
        return scores

    def _read_many(self, X: Any) -> tuple[Records, Mask, dict[str, Any]]:
        records, valid, _ = self.learner.unless_refused(self._reader.read_many(X))
        return records, valid, self._covariates_in(X)

    def _covariates_in(self, X: Any) -> dict[str, Any]:
        return self._reader.read_columns(X, self.covariates)

    def _read_or_blank(self, x: dict[Any, Any]) -> Record:
        try:
            return self._reader.read_one(x)
        except InvalidRecordError:
            if self.learner.invalid == "raise":
                raise
            return 0.0, 0.0, None

    def _read_to_score(self, x: dict[Any, Any]) -> tuple[Record, float]:
        """The record as the model inside takes it, and its baseline."""
        count, exposure, label = self._read_or_blank(x)
        baseline = self.baseline_one(x)
        return (count, adjusted_exposure(exposure, baseline), label), baseline

    # Saving and copying

    def set_state(self, model: RateModel, document: container.Document) -> None:
        section = document["covariates"]
        CovariateAdjusted.__init__(self, model, section["names"], section["categories"])
        if section["coefficients"] is not None:
            coefficients = _from_pairs(section["coefficients"])
            self.coefficients = checked_coefficients(coefficients, self.covariates)
        self.errors = _from_pairs(section["errors"])

    def own_sections(self) -> container.Document:
        section = {
            "names": list(self.covariates),
            "categories": list(self.categories),
            "coefficients": self.coefficients and _as_pairs(self.coefficients),
            "errors": _as_pairs(self.errors),
        }
        return {"covariates": section}


def _schema_for(inner: Schema, covariates: tuple[str, ...]) -> Schema:
    exposure = None if inner.exposure == BASELINE_ALONE else inner.exposure
    return dataclasses.replace(inner, exposure=exposure, covariates=covariates)


@functools.lru_cache(16)
def _reader_for(inner: Schema, covariates: tuple[str, ...]) -> NativeReader:
    return NativeReader(_schema_for(inner, covariates))


def _as_pairs(terms: Coefficients) -> list[list[Any]]:
    """In a model file some keys have a meaning, and a user's level might be spelt as one."""
    return [[k, _as_pairs(v) if isinstance(v, dict) else v] for k, v in terms.items()]


def _from_pairs(pairs: list[list[Any]]) -> Coefficients:
    return {k: _from_pairs(v) if isinstance(v, list) else v for k, v in pairs}


def _names(names: Sequence[str]) -> list[str]:
    """A list, since River cannot clone an empty tuple."""
    return [names] if isinstance(names, str) else list(dict.fromkeys(names))


def _check(model: RateModel, covariates: list[str], categories: list[str]) -> None:
    schema = model.schema
    if model.learner is not model:
        raise InputError(
            "a CovariateAdjusted takes a learner itself, with any monitor around it, as in "
            "MergingMonitor(CovariateAdjusted(learner, covariates))"
        )
    if model.learner.is_joint or schema.truncated:
        truncated = option("truncated", True)
        raise InputError(f"covariates need one count with its zeros, so not several or {truncated}")
    if wrong := [name for name in covariates if name in (*schema.counts, INTERCEPT)]:
        raise InputError(f"{wrong[0]!r} cannot be a covariate")
    if stray := [name for name in categories if name not in covariates]:
        raise InputError(f"{stray[0]!r} is among the categories, but not among the covariates")
