"""The River wrapper that remembers each unit."""

from __future__ import annotations

import dataclasses
import datetime
import math
from collections.abc import Hashable, Iterator
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from online_eb.errors import InputError
from online_eb.messages import option
from online_eb.mixing.distribution import MixingDistribution
from online_eb.mixing.predictive import CountDistribution
from online_eb.newton.interface import Progress, RateModel, no_progress
from online_eb.newton.learner import Learner
from online_eb.newton.single import NewtonPoissonEB
from online_eb.newton.wrapper import SavedWrapper
from online_eb.numerics.arrays import Floats
from online_eb.prior.readouts import MEAN_ONLY, Readouts, named_scores, readouts_for
from online_eb.records.native import InvalidRecordError, to_native
from online_eb.records.records import Record, Records, from_record
from online_eb.records.schema import Schema
from online_eb.records.snapshot import Snapshot
from online_eb.records.times import Duration, as_duration, has_clock_unit
from online_eb.records.tracked import TrackedReader
from online_eb.storage import container
from online_eb.units.fleet import Fleet
from online_eb.units.listing import unit_batches
from online_eb.units.queue import RecordQueue

if TYPE_CHECKING:
    import pyarrow as pa

__all__ = ["UnitTracker"]

_NOT_WITH_COVARIATES = (
    "covariates do not go with a unit's history. To have both, give each row's expected count, "
    "from a regression, as {}"
)
_PARAMETERS = ("unit", "time", "half_life")


class UnitTracker(SavedWrapper):
    """Rates of units that report again and again, each from all of its own records.

    For each unit it keeps the sums of its counts and of its exposures, in which older records weigh
    less and less. The unit's rate is its posterior given those sums. G is learnt from the units,
    each once, however often it reports.

    Parameters
    ----------
    model
        Either learner. It names the counts, the exposure and the groups, and holds G.
    unit
        The field whose values tell units apart.
    time
        The field that says when a record was seen: ISO 8601 text, a date or a datetime, epoch
        seconds or milliseconds, or a period number. Without it, a unit's own records count time.
    half_life
        How long a record takes to lose half its weight: a number, or with `time` also text such as
        "6h". With "auto" it is learnt from how well it predicts, and with None nothing fades.

    Examples
    --------
    >>> from online_eb import NewtonPoissonEB, UnitTracker
    >>> tracker = UnitTracker(NewtonPoissonEB("errors"), unit="host")
    >>> for minute in range(30):
    ...     for host in range(10):
    ...         tracker.learn_one({"host": host, "errors": (host + minute) % 3 + host})
    >>> round(tracker.predict_one({"host": 7}), 1)
    8.0
    >>> tracker.forecast_one({"host": 7}).interval(0.9)
    (4, 13)
    >>> round(tracker.surprise_one({"host": 7, "errors": 25}), 1)
    5.7

    """

    in_sections: ClassVar[set[str]] = {*_PARAMETERS, "_queue", "_readers", "_read_by"}

    model: Learner
    unit: str
    time: str | None
    half_life: Duration | None

    def __init__(
        self,
        model: RateModel,
        unit: str = "unit",
        time: str | None = None,
        half_life: Duration | None = "auto",
    ) -> None:
        super().__init__(model)
        if model.adjuster is not None:
            raise InputError(_NOT_WITH_COVARIATES.format(option("exposure")))
        if model.learner is not model:
            raise InputError(
                "a UnitTracker takes a learner itself, with other wrappers around it, as in "
                "MergingMonitor(UnitTracker(learner, unit))"
            )
        self._readers: dict[bool, TrackedReader] = {}
        self._read_by: Schema | None = None  # the learner's schema that those were made for
        self._queue: RecordQueue | None = None
        self._configure(unit, time, half_life)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _PARAMETERS and name in vars(self):
            self._configure(**self.parameters | {name: value})
        else:
            super().__setattr__(name, value)

    @property
    def parameters(self) -> dict[str, Any]:
        """The constructor's own arguments, by name."""
        return {name: getattr(self, name) for name in _PARAMETERS}

    def _configure(self, unit: str, time: str | None, half_life: Duration | None) -> None:
        if unit is None or not isinstance(unit, Hashable) or not isinstance(time, Hashable):
            raise InputError("unit and time must each be the name of one field")
        if self.learner.memory:
            raise InputError(
                f"{option('memory')} has no use where units are tracked, as G is learnt from their "
                f"sums: {option('half_life')} says how fast those fade"
            )
        if time is None and has_clock_unit(half_life):
            raise InputError(
                f"a half-life of {half_life} needs {option('time')}; without that, give it as a "
                "number of the unit's own records"
            )
        length = half_life_length(half_life)
        fleet = None if self._queue is None else self._queue.fleet
        if fleet is not None and fleet.n:
            if (time is None) != (self.time is None):
                raise InputError("time cannot be added or removed once the tracker has learnt")
            fleet.is_searching = length is None
            fleet.half_life = length or fleet.half_life
        vars(self).update(unit=unit, time=time, half_life=half_life)
        self._readers = {}

    @classmethod
    def _unit_test_params(cls) -> Iterator[dict[str, Any]]:
        yield {"model": NewtonPoissonEB(invalid="skip")}

    @property
    def tracker(self) -> UnitTracker:
        return self

    @property
    def schema(self) -> Schema:  # type: ignore[override]
        return self._reader(to_score=False).schema

    @property
    def fleet(self) -> Fleet:
        """What has been learnt."""
        with self.lock:
            return self._records.fleet

    @property
    def n_tracked(self) -> int:
        """How many records its units have had. The learner may have come with others."""
        return 0 if self._queue is None else self._queue.n

    @property
    def _records(self) -> RecordQueue:
        """Until there is a record, its fleet follows the settings as they change."""
        queue = self._queue
        if queue is None or not (queue.n or self._suits(queue.fleet)):
            queue = self._queue = RecordQueue(Fleet(self.learner, half_life_length(self.half_life)))
        return queue

    def _suits(self, fleet: Fleet) -> bool:
        shape = len(self.schema.counts), self.schema.by is not None
        half_life = None if fleet.is_searching else fleet.half_life
        has_the_shape = (fleet.table.dim, fleet.table.has_groups) == shape
        return has_the_shape and half_life == half_life_length(self.half_life)

    @property
    def n_units(self) -> int:
        """How many units it knows."""
        return len(self.fleet.table)

    @property
    def current_half_life(self) -> float | None:
        """The half-life in force, in seconds, periods or records. None if nothing fades."""
        return None if self.fleet.half_life == math.inf else self.fleet.half_life

    def _reader(self, to_score: bool) -> TrackedReader:
        """A reader that is in step with the settings, which may have been assigned to."""
        if self._read_by is not self.model.schema:
            self._read_by = self.model.schema
            self._readers = {}
        if to_score not in self._readers:
            self._readers[to_score] = TrackedReader(self._schema_for(to_score))
        return self._readers[to_score]

    def _schema_for(self, to_score: bool) -> Schema:
        return dataclasses.replace(
            self.model.schema,
            unit=self.unit,
            time=self.time,
            in_seconds=has_clock_unit(self.half_life),
            optional_counts=to_score,
            truncated=self.model.schema.truncated and not to_score,
        )

    # Learning

    def learn_one(self, x: dict[Any, Any], y: Any = None, **kwargs: Any) -> None:
        """Add one record to its unit's history.

        Parameters
        ----------
        x
            A record, as a dict that holds the model's fields.
        y
            It is ignored, since there is no target.

        """
        with self.lock:
            record = self.admit_one(x)
            if record is not None:
                self.learn_record(record)

    def admit_one(self, x: dict[Any, Any]) -> Record | None:
        try:
            return self._reader(to_score=False).read_one(x)
        except InvalidRecordError as error:
            self.learner.skip(error)
            return None

    def admit_many(self, X: Any) -> Records:
        checked = self.learner.unless_refused(self._reader(to_score=False).read_many(X))
        if len(checked.records):
            self.fleet.table.index.check_room(checked.records.units)
        return self.learner.admit_checked(checked)

    def learn_record(self, record: Record) -> None:
        if self.model.schema.truncated or not self._records.add(record):
            self.learn_records(self._as_batch(record))

    def learn_records(self, records: Records, readouts: Readouts | None = None) -> Floats:
        """Learn records in order. Given `readouts`, also score each as it is learnt."""
        if len(records):
            self.refuse_if_truncated()
        with self.lock:
            return self.fleet.learn(records, readouts)

    def refuse_if_truncated(self) -> None:
        """A unit's records cannot be summed if those that were zero are missing."""
        if self.learner.truncated:
            raise InputError(
                f"{option('truncated', True)} does not go with a unit's history, which needs its "
                f"zeros too. A stream with {option('window')} fills those in"
            )

    def learn_snapshot(self, snapshot: Snapshot, progress: Progress = no_progress) -> None:
        raise InputError("a snapshot does not name its units, so a UnitTracker cannot learn it")

    # Scoring

    def score_records(self, records: Records, readouts: Readouts) -> Floats:
        with self.lock:
            return self.fleet.score(records, readouts)

    def predict_one(self, x: dict[Any, Any], **kwargs: Any) -> Any:
        """Estimate a unit's rate from its history and, if the record has a count, from that too.

        Parameters
        ----------
        x
            A record, as a dict that holds the model's fields.

        Returns
        -------
        The posterior mean rate. Several counts give a dict, here and in the methods below.

        """
        record = self._record_to_score(x)
        with self.lock:
            rate = self._records.rate(record)
        if rate is not None:
            return {self.model.on[0]: rate} if self.model.is_joint else rate
        rates = self.score_records(self._as_batch(record), MEAN_ONLY)
        return self._for_each_count(rates.ravel().tolist())

    def posterior_one(self, x: dict[Any, Any]) -> Any:
        """Say all that is known of the rate that `predict_one` estimates.

        Parameters
        ----------
        x
            A record, as a dict that holds the model's fields.

        Returns
        -------
        A `MixingDistribution`.

        """
        return self._for_each_count(self._posteriors(self._read_to_score(x)))

    def score_one(
        self, x: dict[Any, Any], level: float = 0.9, above: float | None = None, **kwargs: Any
    ) -> dict[str, float]:
        """Score one record as if it were its unit's next, and learn nothing.

        Parameters
        ----------
        x
            A record, as a dict that holds the model's fields.
        level
            The coverage of the interval, such as 0.9.
        above
            A rate. If it is given, `prob_above` is the chance that the unit's rate exceeds it.

        Returns
        -------
        One row of `score_many`, as a dict.

        """
        readouts = readouts_for(level, above)._replace(forecasts=True)
        scores = self.score_records(self._read_to_score(x), readouts)
        columns = named_scores(scores, readouts, self.learner.score_prefixes)
        return {name: float(column[0]) for name, column in columns.items()}

    def forecast_one(self, x: dict[Any, Any]) -> Any:
        """Forecast a record's count from its unit's history alone.

        Parameters
        ----------
        x
            A record, as a dict that holds the model's fields.

        Returns
        -------
        A `CountDistribution`, with the allowance for noise that has been learnt.

        """
        record = self._read_to_score(x)
        with self.lock:
            forecast = self.fleet.forecast(record)
        coordinates = range(record.counts.shape[1])
        return self._for_each_count([forecast.distribution(0, k) for k in coordinates])

    def predictive_one(self, x: dict[Any, Any], exposure: float | None = None) -> Any:
        """Forecast the count after this one, if the rate stays and there is no extra noise.

        Parameters
        ----------
        x
            A record, as a dict that holds the model's fields.
        exposure
            The exposure of the next count. By default it is the record's own.

        Returns
        -------
        A `CountDistribution`.

        """
        record = self._read_to_score(x)
        assert record.exposures is not None
        exposure = float(record.exposures[0]) if exposure is None else exposure
        counts: list[CountDistribution] = [p.predictive(exposure) for p in self._posteriors(record)]
        return self._for_each_count(counts)

    def surprise_one(self, x: dict[Any, Any]) -> Any:
        """Say how unusual a count is for its own unit.

        Parameters
        ----------
        x
            A record, as a dict that holds the model's fields.

        Returns
        -------
        -log10 of the chance of a count this high under `forecast_one`.

        """
        record = self._read_to_score(x)
        with self.lock:
            high, _ = self.fleet.forecast(record).surprises(np.nan_to_num(record.counts))
        return self._for_each_count(high[0].tolist())

    def predict_many(self, X: Any, **kwargs: Any) -> Any:
        """Estimate the rate of each row's unit, as `predict_one` does.

        Parameters
        ----------
        X
            A pandas, polars or Arrow table, or a dict of columns.

        Returns
        -------
        The rates, from the library that `X` is from.

        """
        means = self._score_rows(X, MEAN_ONLY)[:, :, 0]
        is_joint = self.learner.is_joint
        names = self.schema.counts if is_joint else ("rate",)
        return to_native(X, dict(zip(names, means.T, strict=True)), series=not is_joint)

    def score_many(self, X: Any, level: float = 0.9, above: float | None = None) -> Any:
        """Score each row as if it were its unit's next record, and learn nothing.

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
        The learner's table of scores, with `expected`, `surprise` and `surprise_low` too.

        """
        readouts = readouts_for(level, above)._replace(forecasts=True)
        columns = named_scores(self._score_rows(X, readouts), readouts, self.learner.score_prefixes)
        return to_native(X, columns, series=False)

    def table(self, level: float = 0.9, above: float | None = None) -> pa.Table:
        """List the units.

        Parameters
        ----------
        level
            The coverage of the interval, such as 0.9.
        above
            A rate. If it is given, `prob_above` is the chance that the unit's rate exceeds it.

        Returns
        -------
        An Arrow table with each unit's summed counts and exposure, its `records`, and its rate.

        Examples
        --------
        >>> from online_eb import NewtonPoissonEB, UnitTracker
        >>> tracker = UnitTracker(NewtonPoissonEB("errors"), unit="host")
        >>> tracker.learn_many({"host": ["a", "b"] * 20, "errors": [1, 6, 0, 4] * 10})
        >>> [(row["host"], round(row["rate"], 1)) for row in tracker.table().to_pylist()]
        [('a', 0.5), ('b', 5.1)]

        """
        import pyarrow as pa

        with self.lock:
            batches = unit_batches(self.fleet, self.schema, readouts_for(level, above))
            return pa.Table.from_batches(list(batches))

    def _posteriors(self, record: Records) -> list[MixingDistribution]:
        with self.lock:
            return self.fleet.posteriors(record)

    def _score_rows(self, X: Any, readouts: Readouts) -> Floats:
        checked = self._reader(to_score=True).read_many(X)
        records, valid, _ = self.learner.unless_refused(checked)
        every_row = np.repeat(
            self.score_records(self._as_batch(self._stranger), readouts), len(valid), axis=0
        )
        if len(records):
            every_row[valid] = self.score_records(records, readouts)
        return every_row

    def _read_to_score(self, x: dict[Any, Any]) -> Records:
        return self._as_batch(self._record_to_score(x))

    def _record_to_score(self, x: dict[Any, Any]) -> Record:
        try:
            return self._reader(to_score=True).read_one(x)
        except InvalidRecordError:
            if self.learner.invalid == "raise":
                raise
            return self._stranger

    @property
    def _stranger(self) -> Record:
        """What stands in for a skipped record: no count, and a label that no unit can have."""
        return [math.nan] * len(self.schema.counts), 1.0, None, "", None

    def _as_batch(self, record: Record) -> Records:
        return from_record(record, self.learner.by is not None)

    def _for_each_count(self, values: list[Any]) -> Any:
        if self.learner.is_joint:
            return dict(zip(self.learner.on, values, strict=True))
        return values[0]

    # Saving and copying

    def set_state(self, model: RateModel, document: container.Document) -> None:
        UnitTracker.__init__(self, model, **document["units"]["params"])
        self.fleet.set_state(document["units"])

    def own_sections(self) -> container.Document:
        params = self.parameters
        if isinstance(self.half_life, datetime.timedelta):
            params["half_life"] = f"{self.half_life.total_seconds()!r}s"
        return {"units": {"params": params, **self.fleet.get_state()}}


def half_life_length(half_life: Duration | None) -> float | None:
    """A `half_life` as a number, which is infinite if nothing fades, and None if it is learnt."""
    word = half_life.strip().lower() if isinstance(half_life, str) else half_life
    if word == "auto":
        return None
    if half_life is None or word in ("none", math.inf):
        return math.inf
    return as_duration(half_life, "half_life")
