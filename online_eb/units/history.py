"""The history that remembers each unit, as sums in which its past fades."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from online_eb import options
from online_eb.alerts.incidents import Rule
from online_eb.habits.calendar import Wishes
from online_eb.messages import Progress, log
from online_eb.mixing.distribution import MixingDistribution
from online_eb.model.baseline import Baseline
from online_eb.model.data import Data
from online_eb.model.history import History
from online_eb.model.seen import Seen
from online_eb.prior.prior import Prior
from online_eb.prior.readouts import MEAN_ONLY, Readouts, Scores
from online_eb.records.records import Record, Records, from_record
from online_eb.records.schema import Schema
from online_eb.units.fleet import Fleet
from online_eb.units.forecast import Forecast
from online_eb.units.index import hashes_of
from online_eb.units.outlook import DETAILS
from online_eb.units.queue import RecordQueue
from online_eb.units.seen import SeenUnits
from online_eb.units.table import TIME, UnitTable
from online_eb.units.totals import Context, UnitTotals


class UnitSummary(NamedTuple):
    """The sums of `n` records, and a new fleet that knows whatever else they have shown."""

    fleet: Fleet
    table: UnitTable
    n: int


class Settings(NamedTuple):
    """How units are followed."""

    half_life: float | None
    """It is infinite if nothing fades, and None if it is to be learnt."""
    wishes: Wishes
    rule: Rule | None
    """What makes an incident, if those are wanted."""


class UnitHistory(History):
    """A unit's evidence is the faded sum of its records. G is learnt from the units, each once."""

    columns = DETAILS

    def __init__(self, prior: Prior, schema: Schema, settings: Settings) -> None:
        super().__init__(prior)
        self._schema = schema
        self._settings = settings
        self._queue = RecordQueue(self.new_fleet())

    def change(self, schema: Schema, settings: Settings) -> None:
        """Go on with other names for the columns, or with other settings."""
        fleet = self.fleet
        self._schema = schema
        self._settings = settings
        fleet.appraiser.allows_changes = settings.half_life is None
        fleet.half_life = settings.half_life or fleet.half_life
        fleet.habits.change(settings.wishes)
        fleet.incidents.rule = settings.rule

    def new_fleet(self) -> Fleet:
        """Make a fleet with these settings that has learnt nothing."""
        fleet = Fleet(self.prior, self._settings.half_life, self._settings.wishes)
        fleet.incidents.rule = self._settings.rule
        return fleet

    @property
    def n(self) -> int:
        """How many records its units have had. The prior may have come with others."""
        return self._queue.n

    @property
    def fleet(self) -> Fleet:
        return self._queue.fleet

    @property
    def facts(self) -> dict[str, Any]:
        dispersions = self.fleet.dispersion.typical
        has_periods = self._schema.time is not None and not self.fleet.has_windows
        has_periods = has_periods and not self.fleet.has_trials
        return {
            "unit": self._schema.unit,
            "time": self._schema.time,
            "units": len(self.fleet.table),
            "half_life": self.fleet.current_half_life,
            "dispersion": dispersions if self._schema.joint else dispersions[0],
            "seasons": self.fleet.habits.seasons or None,
            "open_incidents": len(self.fleet.incidents.open) if self._settings.rule else None,
            "trend": self.fleet.periods.trend if has_periods else None,
        }

    def forget(self) -> None:
        super().forget()
        self._queue = RecordQueue(self.new_fleet())

    def make_room(self, records: Records) -> None:
        if len(records):
            self._check_streaming()
            self.fleet.table.index.check_room(records.units)
        super().make_room(records)

    def learn(self, records: Records, readouts: Readouts | None) -> Scores:
        return self.fleet.learn(records, readouts)

    def score(self, records: Records, readouts: Readouts) -> Scores:
        return self.fleet.score(records, readouts)

    def summarise(self, data: Data, baselines: Sequence[Baseline]) -> UnitSummary:
        """Sum each unit's records.

        With times, some units are replayed first, to learn how they fade and what periods share.
        """
        fleet = self.new_fleet()
        new_totals = functools.partial(UnitTotals, self._schema)
        totals = data.tallied(functools.partial(new_totals, fleet.half_life, True), baselines)
        if self._schema.time is None:
            sample = totals.sample()
            fleet.dispersion.learn_unordered(hashes_of(sample.units), sample)
            return UnitSummary(fleet, totals.finished(), totals.n)
        if (end := totals.believed_end()) is not None:
            stray = totals.table.index.labels[int(totals.table.cells[:, TIME].argmax())].as_py()
            log.warning(
                "A few times, such as one of unit %r, are far after all the others. Their records "
                "are taken to be from the last of those.",
                stray,
            )
            new_totals = functools.partial(new_totals, end=end)
            totals = data.tallied(functools.partial(new_totals, fleet.half_life, True), baselines)
        half_life, timeline = fleet.rehearse(totals.sample())
        context = Context(timeline, fleet.habits) if timeline or fleet.habits.has_seasons else None
        if half_life != fleet.half_life or context:
            del totals  # to make room for the next
            again = functools.partial(new_totals, half_life, context=context)
            totals = data.tallied(again, baselines)
        return UnitSummary(fleet, totals.finished(), totals.n)

    def learn_summary(self, summary: UnitSummary, progress: Progress) -> None:
        """Begin from the summary's units. The history must have none of its own."""
        self._queue = RecordQueue(summary.fleet)
        summary.fleet.adopt(summary.table, summary.n)
        progress(summary.n)

    def watch(self) -> Seen:
        return SeenUnits(self)

    def learn_one(self, record: Record) -> None:
        if self._schema.truncated or not self._queue.add(record):
            records = self._as_batch(record)
            self.make_room(records)
            self.learn(records, None)

    def posterior_mean(self, record: Record) -> Any:
        rate = self._queue.rate(record)
        if rate is not None:
            return rate
        (rates,) = self.score(self._as_batch(record), MEAN_ONLY)["rate"].tolist()
        return rates if len(rates) > 1 else rates[0]

    def posteriors(self, record: Record) -> list[MixingDistribution]:
        return self.fleet.posteriors(self._as_batch(record))

    def forecast(self, record: Record) -> Forecast:
        """Forecast a record's counts from its unit's past alone."""
        return self.fleet.forecast(self._as_batch(record))

    def surprises(self, record: Record) -> list[float]:
        known = self._as_batch(record)
        known = dataclasses.replace(known, counts=np.nan_to_num(known.counts))
        return self.fleet.outlook(known).verdicts.columns()["surprise"][0].tolist()

    def _check_streaming(self) -> None:
        """A tracker may hold counted events, which have no zeros, but it cannot go on from them."""
        options.check({"unit", "stream"} | options.given(truncated=self._schema.truncated))

    def _as_batch(self, record: Record) -> Records:
        return from_record(record, self._schema.by is not None)
