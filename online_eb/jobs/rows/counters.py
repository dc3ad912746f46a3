"""The stages that turn running totals into their increases."""

from __future__ import annotations

import abc
import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from online_eb.io.batches import Batch
from online_eb.jobs.rows.stages import Stage
from online_eb.numerics.arrays import Floats
from online_eb.records.records import Records, joined
from online_eb.records.schema import Schema
from online_eb.units.counters import Counters, Increases

_STALE = "its unit has a total that is as new or newer, in which its events are counted"
_NO_EXPOSURE = "its total has risen by more than the rise in its exposure or its trials allows"


class TakeIncreases(Stage, abc.ABC):
    """Gives each record its increase for a count. A unit's first record has none, and goes."""

    def __init__(self, schema: Schema) -> None:
        self.schema = schema

    @abc.abstractmethod
    def _increases(self, records: Records) -> Increases:
        """Give the increases of the next records."""

    def process(self, batch: Batch) -> Iterator[Batch]:
        records = batch.records
        if not len(records):
            yield batch
            return
        values, is_stale = self._increases(records)
        dim = len(self.schema.counts)
        is_known = ~np.isnan(values[:, 0])
        is_first = ~(is_known | is_stale | np.isnan(records.counts[:, 0]))
        records = dataclasses.replace(records, counts=values[:, :dim].copy())
        if self.schema.counter_exposure:
            exposures = np.where(is_known, values[:, dim], records.exposures_or_ones)
            records = dataclasses.replace(records, exposures=exposures)
        _, valid = self.schema.observation.read(records.counts, records.exposures, None)
        is_impossible = is_known & ~valid
        places = np.flatnonzero(batch.valid)
        reasons = dict.fromkeys(places[is_stale].tolist(), _STALE)
        reasons |= dict.fromkeys(places[is_impossible].tolist(), _NO_EXPOSURE)
        batch = dataclasses.replace(batch, records=records).rejecting(reasons)
        yield batch.at(np.delete(np.arange(len(batch)), places[is_first]))


class FollowCounters(TakeIncreases):
    """Compares each total with the one that came before it in a stream."""

    name = "counters"

    def __init__(self, schema: Schema) -> None:
        super().__init__(schema)
        self._counters = _new_counters(schema)

    def open(self, state: Any) -> None:
        if state:
            self._counters.set_state(state)

    def commit(self) -> Any:
        return self._counters.get_state()

    def _increases(self, records: Records) -> Increases:
        return self._counters.advance(records.units, records.times, _totals(records, self.schema))


class ApplyIncreases(TakeIncreases):
    """Hands out the increases that an earlier pass has found for a file's records."""

    def __init__(self, schema: Schema, increases: Increases) -> None:
        super().__init__(schema)
        self._left = increases

    def process(self, batch: Batch) -> Iterator[Batch]:
        found = len(self._left.values)
        if len(batch.records) > found:  # the file has grown since that pass
            batch = batch.part(0, int(np.flatnonzero(batch.valid)[found]))
        return super().process(batch)

    def _increases(self, records: Records) -> Increases:
        taken = self._left.at(slice(len(records)))
        self._left = self._left.at(slice(len(records), None))
        return taken


def increases_in_time_order(files: Sequence[list[Records]], schema: Schema) -> list[Increases]:
    """Find the increases of each file's records. With no times, the rows' order decides."""
    ends = np.cumsum([sum(map(len, batches)) for batches in files]).tolist()
    parts = [records for batches in files for records in batches if len(records)]
    if not parts:
        return [Increases(np.empty((0, 1)), np.empty(0, bool))] * len(files)
    records = joined(parts, with_units=True)
    order = np.arange(len(records))
    if records.times is not None:
        order = np.lexsort([records.counts[:, 0], records.times])
    records = records[order]
    found = _new_counters(schema).advance(records.units, records.times, _totals(records, schema))
    found = found.at(np.argsort(order))
    return [found.at(slice(start, end)) for start, end in zip([0, *ends], ends, strict=False)]


def _new_counters(schema: Schema) -> Counters:
    dim = len(schema.counts)
    return Counters(dim + 1 if schema.counter_exposure else dim)


def _totals(records: Records, schema: Schema) -> Floats:
    if schema.counter_exposure:
        return np.column_stack([records.counts, records.exposures_or_ones])
    return records.counts
