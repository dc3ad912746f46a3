"""The stages that look for signs that a column is not what it is taken for."""

from __future__ import annotations

import abc
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from online_eb.io.batches import Batch
from online_eb.jobs.rows.stages import Stage
from online_eb.messages import Notes, listed, option
from online_eb.numerics.arrays import Floats
from online_eb.records.keys import fields_of
from online_eb.records.records import Records, joined
from online_eb.records.schema import Schema

_HIGH_SHARE = 0.5
_ROWS_FOR_A_SHARE = 1000
_NEARLY_ALL = 0.95
_EXAMPLES = 3
_MANY_TIMES = 10  # with fewer, the rows may be the first period of a large panel
_FOLLOWED = 200  # units, whose counts show whether counts only rise
_LEAST_STEPS = 30
_LEAST_STEPS_EACH = 8


def suspicions(schema: Schema, notes: Notes) -> list[Stage]:
    """List the stages that have anything to look for, in records of a schema."""
    stages: list[Stage] = []
    if schema.count_if and not schema.has_trials:
        stages.append(ShareCheck(notes))
    if fields_of(schema.unit) and not schema.optional_counts:
        stages.append(NewUnitsCheck(schema, notes))
    if schema.unit is not None and not schema.events:
        stages.append(RisingCheck(schema, notes))
    return stages


class ShareCheck(Stage):
    """Says so if most rows are counted. The Poisson model suits outcomes that are rare."""

    def __init__(self, notes: Notes) -> None:
        self._notes = notes
        self._events = 0.0
        self._rows = 0.0

    def process(self, batch: Batch) -> Iterator[Batch]:
        self._events += batch.records.counts.sum()
        self._rows += batch.records.exposures_or_ones.sum()
        if self._rows >= _ROWS_FOR_A_SHARE:
            self._look()
        yield batch

    def finish(self) -> Iterator[Batch]:
        self._look()
        yield from ()

    def _look(self) -> None:
        if self._events > _HIGH_SHARE * self._rows:
            self._notes.add(
                f"Most rows pass {option('count_if')}. The model is for rare outcomes, and takes "
                "real differences in a high share for noise: count the rarer outcome, by the "
                "opposite condition."
            )


class OpeningCheck(Stage, abc.ABC):
    """Keeps the first records, and looks at them when there are `enough` or no more come."""

    enough: int

    def __init__(self, schema: Schema, notes: Notes) -> None:
        self.schema = schema
        self._notes = notes
        self._parts: list[Records] = []
        self._size = 0
        self._is_done = False

    @abc.abstractmethod
    def _suspicion(self, records: Records) -> str | None:
        """Say what seems to be wrong, if anything does."""

    def _worth_keeping(self, records: Records) -> Records:
        return records

    def process(self, batch: Batch) -> Iterator[Batch]:
        if not self._is_done and len(batch.records):
            kept = self._worth_keeping(batch.records)[: self.enough - self._size]
            self._parts.append(kept)
            self._size += len(kept)
            if self._size == self.enough:
                self._look()
                self._stop()
        yield batch

    def idle(self) -> None:
        self._look()

    def finish(self) -> Iterator[Batch]:
        self._look()
        yield from ()

    def _look(self) -> None:
        if self._parts:
            self._parts = [joined(self._parts, with_units=True)]
            if suspicion := self._suspicion(self._parts[0]):
                self._notes.add(suspicion)
                self._stop()

    def _stop(self) -> None:
        self._parts = []
        self._is_done = True


class NewUnitsCheck(OpeningCheck):
    """Says so if nearly every row is of a new unit, long before those fill the memory."""

    def __init__(self, schema: Schema, notes: Notes) -> None:
        super().__init__(schema, notes)
        is_a_log = schema.events or schema.time is not None
        self.enough = 1000 if is_a_log else 100_000

    def _suspicion(self, records: Records) -> str | None:
        assert records.units is not None
        units = records.units.unique()
        if len(units) < _NEARLY_ALL * self.enough:
            return None
        has_few_times = records.times is not None and len(np.unique(records.times)) < _MANY_TIMES
        if has_few_times and not self.schema.events:
            return None
        return (
            f"Nearly each of the first {len(records):,} rows has a new value of "
            f"{self.schema.unit!r}, such as {listed(units[-_EXAMPLES:].to_pylist())}. Every value "
            "is a unit that takes memory, and one that never comes again tells little. If the "
            f"values hold ids, take a coarser column, or cut the ids off with {option('pattern')}."
        )


class RisingCheck(OpeningCheck):
    """Says so if each unit's counts or exposures only ever rise, as running totals do."""

    enough = 20_000

    def __init__(self, schema: Schema, notes: Notes) -> None:
        super().__init__(schema, notes)
        self._followed = pa.array([], pa.large_string())

    def _worth_keeping(self, records: Records) -> Records:
        assert records.units is not None
        if len(self._followed) < _FOLLOWED:
            self._followed = pa.concat_arrays([self._followed, records.units]).unique()[:_FOLLOWED]
        return records[pc.is_in(records.units, self._followed).to_numpy(zero_copy_only=False)]

    def _suspicion(self, records: Records) -> str | None:
        schema = self.schema
        if not schema.counter:
            for name, counts in zip(schema.counts, records.counts.T, strict=True):
                if _only_rise(counts, records):
                    return _advice(name, "counter")
        elif schema.exposure and _only_rise(records.exposures_or_ones, records):
            return None if schema.counter_exposure else _advice(schema.exposure, "counter_exposure")
        return None


def _advice(column: str, name: str) -> str:
    return (
        f"Each unit's {column!r} only ever rises. If it is a running total, every rate is far off: "
        f"{option(name, True)} takes its increases."
    )


def _only_rise(values: Floats, records: Records) -> bool:
    assert records.units is not None
    units = records.units.dictionary_encode().indices.to_numpy()
    order = np.lexsort([np.arange(len(units)) if records.times is None else records.times, units])
    steps = np.diff(values[order])[np.diff(units[order]) == 0]
    rises = np.count_nonzero(steps > 0)
    falls = np.count_nonzero(steps < 0)
    is_long = len(steps) >= _LEAST_STEPS_EACH * (len(units) - len(steps))
    return bool(is_long and rises >= max(_LEAST_STEPS, _NEARLY_ALL * (rises + falls)))
