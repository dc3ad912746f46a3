"""What every model offers: River's methods, written once in terms of the model's path."""

from __future__ import annotations

import abc
from typing import Any, Self

from online_eb import options
from online_eb.errors import InputError
from online_eb.messages import Notes, Progress, no_progress
from online_eb.mixing.decisions import discoveries
from online_eb.mixing.distribution import MixingDistribution
from online_eb.model.data import Data
from online_eb.model.description import as_html, facts_of
from online_eb.model.history import Summary
from online_eb.model.path import Path
from online_eb.model.settings import Configurable
from online_eb.prior.readouts import MEAN_ONLY, Readouts, Scores, in_order, readouts_for
from online_eb.records.keys import key_label
from online_eb.records.native import InvalidRecordError, to_native
from online_eb.records.records import Records
from online_eb.records.schema import Schema
from online_eb.records.validation import checked_frequencies
from online_eb.storage import container
from online_eb.storage.stores import Address


class RateModel(Configurable):
    """A learner, or a wrapper around one. Either only has to assemble its `path`."""

    path: Path

    @property
    @abc.abstractmethod
    def learner(self) -> Any:
        """The model inside all wrappers, whose settings say how G is learnt."""

    @property
    @abc.abstractmethod
    def binding_settings(self) -> dict[str, Any]:
        """What must be equal for a state to resume or to merge, under the names of the flags."""

    @abc.abstractmethod
    def get_state(self) -> container.Document:
        """Give the sections of a model file. Arrays are not copied, so hold the lock meanwhile."""

    # What it has learnt

    @property
    def n(self) -> int:
        """How many records it has learnt."""
        return self.path.prior.n

    @property
    def n_skipped(self) -> int:
        """How many bad records have been left out."""
        return self.path.skips.n

    @property
    def prior(self) -> MixingDistribution:
        """G as it stands; with groups, the pooled one. Later learning does not change it."""
        return self.prior_for(None)

    def prior_for(self, group: object) -> MixingDistribution:
        """Give the distribution of rates in one group.

        Parameters
        ----------
        group
            A value of the field `by`, or a tuple of values if that is several fields.

        Returns
        -------
        That group's G. A group that has not been seen has the pooled one.

        """
        is_several = isinstance(self.schema.by, tuple)
        values = group if is_several and isinstance(group, tuple) else [group]
        with self.lock:
            return self.path.prior.distribution(key_label(values))

    @property
    def group_labels(self) -> list[str]:
        """The groups that it has seen, in order of first appearance."""
        with self.lock:
            return self.path.prior.group_labels

    # Learning

    def learn_one(self, x: dict[Any, Any], y: Any = None, w: int = 1) -> None:
        """Learn one record.

        Parameters
        ----------
        x
            A record, as a dict that holds the model's fields.
        y
            It is ignored, since there is no target.
        w
            How many units had this very record. It is learnt so many times.

        """
        path = self.path
        self.lock.acquire()  # a `with` statement would add a tenth to the time
        try:
            record = path.admit_one(x)
            if w == 1:
                path.learn_one(record)
            else:
                options.check(self.options | {"frequency"})
                for _ in range(checked_frequencies([w], 1)[0]):
                    path.learn_one(record)
        except InvalidRecordError as error:
            path.skips.add_one(error, self.n)
        finally:
            self.lock.release()

    def learn_many(self, X: Any, y: Any = None, w: Any = None) -> None:
        """Learn rows in order, exactly as `learn_one` would, or none of them if one is bad.

        Sorted rows mislead it. For a whole table, use `fit`.

        Parameters
        ----------
        X
            A pandas, polars or Arrow table or column, a dict of columns, or an array of the counts
            followed by the exposure.
        y
            It is ignored, since there is no target.
        w
            How many units each row stands for, as in a frequency table. Such rows have no order,
            so they are added to what has been learnt in the way that `fit` learns them.

        """
        with self.lock:
            if w is None:
                self.learn_records(self.admit_many(X))
                return
            options.check(self.options | {"frequency"})
            self.path.check_ready()
            table, checked = self.path.read_table(X, w)
            summary = self.summarise(table, Notes())
            self.path.skips.add(checked, self.n)
            self.learn_summary(summary)

    def fit(self, X: Any, y: Any = None, w: Any = None) -> Self:
        """Forget all, and learn from a table as `online-eb fit` does, whatever its order.

        Parameters
        ----------
        X
            A pandas, polars or Arrow table or column, a dict of columns, or an array of the counts
            followed by the exposure.
        y
            It is ignored, since there is no target.
        w
            How many units each row stands for, as in a frequency table.

        Returns
        -------
        The model itself.

        Examples
        --------
        >>> from online_eb import NewtonPoissonEB
        >>> model = NewtonPoissonEB().fit([0, 1, 2, 3, 4], w=[7840, 1317, 239, 42, 14])
        >>> model.predict_many([0, 1, 2]).round(2).tolist()
        [0.17, 0.36, 0.57]

        """
        with self.lock:
            options.check(self.options | options.given(fit=True, frequency=w))
            table, checked = self.path.read_table(X, w)
            if not len(checked.records):
                raise InputError(
                    f"there is no valid record to fit. {checked.problem or ''}".strip()
                )
            summary = self.summarise(table, Notes(), afresh=True)
            self.forget()
            self.learn_summary(summary)
            self.path.skips.add(checked, self.n)
        return self

    # Scoring

    def predict_one(self, x: dict[Any, Any]) -> Any:
        """Estimate one unit's rate.

        Parameters
        ----------
        x
            A record, as a dict that holds the model's fields.

        Returns
        -------
        The posterior mean rate, per unit of exposure. Several counts give a dict with an entry for
        each, here and in the other methods for one record.

        """
        path = self.path
        record = path.read_to_score(x)
        with self.lock:
            mean = path.posterior_mean(record)
        if not path.schema.joint:
            return mean
        return self._for_each_count(mean if type(mean) is list else [mean])

    def predict_many(self, X: Any) -> Any:
        """Estimate the rate of each row.

        Parameters
        ----------
        X
            A pandas, polars or Arrow table or column, a dict of columns, or an array of the counts
            followed by the exposure.

        Returns
        -------
        The posterior mean rates, as a column of the library that `X` is from. Several counts give a
        table.

        """
        with self.lock:
            rates = self.path.score_rows(X, MEAN_ONLY)["rate"]
        names = self.schema.counts if self.schema.joint else ("rate",)
        return to_native(X, dict(zip(names, rates.T, strict=True)), series=not self.schema.joint)

    def score_one(
        self,
        x: dict[Any, Any],
        level: float = 0.9,
        above: float | None = None,
        below: float | None = None,
    ) -> dict[str, float]:
        """Estimate one unit's rate, with an interval.

        Parameters
        ----------
        x
            A record, as a dict that holds the model's fields.
        level
            The coverage of the interval, such as 0.9.
        above
            A rate. If it is given, `prob_above` is the chance that the unit's rate exceeds it.
        below
            A rate. If it is given, `prob_below` is the chance that the unit's rate is under it.

        Returns
        -------
        One row of `score_many`, as a dict.

        Examples
        --------
        >>> from online_eb import NewtonPoissonEB
        >>> model = NewtonPoissonEB()
        >>> model.learn_many([0, 3, 1, 0, 2, 1, 0, 5] * 50)
        >>> {name: round(value, 2) for name, value in model.score_one({"count": 4}).items()}
        {'rate': 2.83, 'rate_low': 1.84, 'rate_high': 3.81}

        """
        readouts = readouts_for(level, above, True, below)
        record = self.path.read_to_score(x)
        with self.lock:
            return self.path.score_one(record, readouts)

    def score_many(
        self,
        X: Any,
        level: float = 0.9,
        above: float | None = None,
        fdr: float | None = None,
        below: float | None = None,
        next_count: bool = False,
        next_exposure: float | None = None,
    ) -> Any:
        """Estimate the rate of each row, with an interval.

        Parameters
        ----------
        X
            A pandas, polars or Arrow table or column, a dict of columns, or an array of the counts
            followed by the exposure.
        level
            The coverage of the interval, such as 0.9.
        above
            A rate. If it is given, `prob_above` is the chance that the unit's rate exceeds it.
        fdr
            A false discovery rate. If it is given, `flagged` marks as many rows as can be said to
            be `above`, or else `below`, with at most this share of them expected to be false.
        below
            A rate. If it is given, `prob_below` is the chance that the unit's rate is under it.
        next_count
            Whether to forecast each unit's next count, as `next_count`, `next_low` and `next_high`.
        next_exposure
            The exposure of that count, which asks for it too. By default it is the row's own.

        Returns
        -------
        A table from the library that `X` is from, with `rate`, `rate_low` and `rate_high`.
        Covariates add `baseline`. A tracker adds `expected`, `surprise`, `surprise_low`,
        `sustained`, `sustained_low` and `normal`.

        Examples
        --------
        >>> from online_eb import NewtonPoissonEB
        >>> model = NewtonPoissonEB()
        >>> model.learn_many([0, 3, 1, 0, 2, 1, 0, 5] * 50)
        >>> model.score_many([0, 4], above=2).round(2).tolist()
        [[0.61, 0.12, 2.33, 0.07], [2.83, 1.84, 3.81, 0.93]]

        """
        options.check(options.given(above=above, below=below, fdr=fdr))
        readouts = readouts_for(level, above, True, below, next_count, next_exposure)
        with self.lock:
            scores = self.path.score_rows(X, readouts)
        columns = scores.columns(self.schema.prefixes)
        if fdr is not None:
            for prefix in self.schema.prefixes:
                columns[f"{prefix}flagged"] = discoveries(
                    columns[prefix + readouts.chances[0]], fdr
                )
        return to_native(X, in_order(columns, self.schema.prefixes), series=False)

    def posterior_one(self, x: dict[Any, Any]) -> Any:
        """Say all that is known of one unit's rate.

        Parameters
        ----------
        x
            A record, as a dict that holds the model's fields.

        Returns
        -------
        The `MixingDistribution` of that rate, with its `mean`, `interval` and `prob_above`.

        """
        return self._for_each_count(self._posteriors(x))

    def predictive_one(self, x: dict[Any, Any], exposure: float | None = None) -> Any:
        """Forecast one unit's next count, if its rate stays as it is and counts have no bursts.

        Parameters
        ----------
        x
            A record, as a dict that holds the model's fields.
        exposure
            The exposure of the next count. By default it is the record's own.

        Returns
        -------
        A `CountDistribution`.

        Examples
        --------
        >>> from online_eb import NewtonPoissonEB
        >>> model = NewtonPoissonEB()
        >>> model.learn_many([0, 3, 1, 0, 2, 1, 0, 5] * 50)
        >>> model.predictive_one({"count": 4}, exposure=10).interval(0.9)
        (15, 42)

        """
        posteriors = self._posteriors(x)
        if exposure is None:
            exposure = self.path.own_exposure(x)
        return self._for_each_count([posterior.predictive(exposure) for posterior in posteriors])

    def surprise_one(self, x: dict[Any, Any]) -> Any:
        """Say how unusual a count is among all units, or with a tracker, for its own unit.

        Parameters
        ----------
        x
            A record, as a dict that holds the model's fields.

        Returns
        -------
        -log10 of the chance of a count this high, so 3 means that one in 1,000 gets as far.

        """
        record = self.path.read_to_score(x)
        with self.lock:
            return self._for_each_count(self.path.history.surprises(record))

    def save(self, path: Address) -> None:
        """Write the model whole or not at all. `online_eb.load` continues from it bit for bit.

        Parameters
        ----------
        path
            A file, on a disk or in a store such as "s3://bucket/key".

        """
        with self.lock:
            container.write(path, self.get_state())

    # What jobs and monitors ask of it.

    @property
    def schema(self) -> Schema:
        """The columns that it reads."""
        return self.path.schema

    @property
    def unwatched(self) -> RateModel:
        """The model without any monitor around it."""
        return self

    @property
    def fleet(self) -> Any:
        """The `Fleet` of the units that it remembers, or None if it remembers none."""
        with self.lock:
            return self.path.history.fleet

    def facts(self, per: float = 1.0) -> dict[str, Any]:
        """Describe the model in brief, with rates per so many units of exposure."""
        with self.lock:
            return {"model": type(self.learner).__name__, **facts_of(self.path, per)}

    def admit_many(self, X: Any) -> Records:
        """Read a batch from Python. If this returns, learning it cannot fail."""
        with self.lock:
            return self.path.admit(X)

    def learn_records(self, records: Records, readouts: Readouts | None = None) -> Scores:
        """Learn records in order. Given `readouts`, also score each as it is learnt."""
        with self.lock:
            return self.path.learn(records, readouts)

    def score_records(self, records: Records, readouts: Readouts) -> Scores:
        """Score each record as if it came next, and learn nothing."""
        with self.lock:
            return self.path.score(records, readouts)

    def fit_baselines(self, data: Data, notes: Notes, afresh: bool) -> None:
        """Fit the baselines that have to be learnt: those not known yet, or all if `afresh`."""

    def summarise(self, data: Data, notes: Notes, afresh: bool = False) -> Summary:
        """Read records in no order, after fitting any baselines to them. G does not change."""
        self.fit_baselines(data, notes, afresh)
        return self.path.history.summarise(data, self.path.baselines)

    def learn_summary(self, summary: Summary, progress: Progress = no_progress) -> None:
        """Learn the records that `summarise` has read."""
        with self.lock:
            self.path.history.learn_summary(summary, progress)

    def forget(self) -> None:
        """Forget every record. The settings stay."""
        with self.lock:
            self.path.history.forget()
            self.path.skips.n = 0

    def count_skipped(self, records: int) -> None:
        """Hear that a reader has left out this many more bad records."""
        with self.lock:
            self.path.skips.n += records

    def _posteriors(self, x: dict[Any, Any]) -> list[MixingDistribution]:
        record = self.path.read_to_score(x)
        with self.lock:
            return self.path.posteriors(record)

    def _for_each_count(self, values: list[Any]) -> Any:
        schema = self.path.schema
        return dict(zip(schema.counts, values, strict=True)) if schema.joint else values[0]

    def _repr_html_(self) -> str:
        return as_html(str(self), self.facts()) if self.n else super()._repr_html_()

    @property
    def _supervised(self) -> bool:
        return False
