"""What one pass over a split of the input yields. The results of splits add up exactly."""

from __future__ import annotations

import contextlib
import contextvars
import dataclasses
import functools
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Generic, TypeVar

import numpy as np
import pyarrow as pa

from online_eb.io.batches import Batch
from online_eb.io.cells import JsonCells
from online_eb.io.guessing import as_frequency_table, note_repeating_units
from online_eb.io.rejects import reject
from online_eb.io.sinks.files import Writer, open_part_writer
from online_eb.io.sinks.formats import OutputFormat
from online_eb.io.sinks.layout import Layout, Scored
from online_eb.io.sources.opened import read_data_file
from online_eb.io.unmatched import Unmatched
from online_eb.jobs.files.inputs import FileSplit, Input
from online_eb.jobs.files.interpolation import Interpolator, is_worthwhile
from online_eb.jobs.files.parts import new_part
from online_eb.jobs.files.runners import Task
from online_eb.jobs.files.zeros import SmallCounts
from online_eb.jobs.rows.adjusting import sample_of
from online_eb.jobs.rows.scores import Scoring
from online_eb.jobs.rows.selecting import Passes
from online_eb.messages import Progress
from online_eb.mixing.decisions import PROBABILITY_BINS
from online_eb.model.data import T
from online_eb.model.estimator import RateModel
from online_eb.monitoring.provenance import EXAMPLES, RowStats, TopUnit
from online_eb.numerics.arrays import Floats
from online_eb.prior.readouts import Readouts, Scores
from online_eb.records.covariates import Sample
from online_eb.records.records import Records
from online_eb.storage.stores import Location

R = TypeVar("R")


@dataclasses.dataclass
class ScanResult(Generic[T]):
    """All that learning and laying out the output need to know."""

    tally: T
    layout: Layout = dataclasses.field(default_factory=Layout)
    stats: RowStats = dataclasses.field(default_factory=RowStats)
    origins: dict[str, str] = dataclasses.field(default_factory=dict)
    frequency_table: list[str] | None = None
    small_counts: SmallCounts = dataclasses.field(default_factory=SmallCounts)

    def add(self, other: ScanResult[T]) -> None:
        """Take in the split that comes next."""
        self.tally += other.tally
        self.layout = self.layout.widened(other.layout.schema)
        self.stats.add(other.stats)
        self.origins |= other.origins
        self.small_counts += other.small_counts
        self.frequency_table = self.frequency_table or other.frequency_table


def scan(
    new_tally: Callable[[], T], source: Input, split: FileSplit, progress: Progress
) -> ScanResult[T]:
    """Put a split's records into a new tally, and note its columns and its bad rows."""
    found = ScanResult(new_tally())
    for batch in source.batches(split, progress):
        found.tally = found.tally.with_records(batch.records, batch.frequencies)
        found.small_counts = found.small_counts.with_records(batch.records)
        found.layout = found.layout.widened(batch.rows.cells.schema)
        if not found.stats.rows:
            found.frequency_table = as_frequency_table(batch.rows, source.schema)
            if split.is_first:
                note_repeating_units(batch.rows, source.schema, source.context.notes)
        _count_rows(found.stats, batch)
        if not found.origins and (position := batch.rows.after(0)):
            found.origins = {position["origin"]: split.path.name}
    return found


def with_losses(
    task: Task[R], source: Input, split: FileSplit, progress: Progress
) -> tuple[R, Unmatched, Passes]:
    """Run a task, and also say which of the split's rows never got to it."""
    source = dataclasses.replace(source, unmatched=Unmatched(), passes=Passes())
    return task(source, split, progress), source.unmatched, source.passes


def all_records(source: Input, split: FileSplit, progress: Progress) -> list[Records]:
    """Give all of a split's records."""
    return [batch.records for batch in source.batches(split, progress)]


def summed(
    summarise: Callable[[Sample], Any], source: Input, split: FileSplit, progress: Progress
) -> Any:
    """The sum of what a function makes of each batch with its covariates. None if there is none."""
    batches = source.batches(split, progress)
    return total(summarise(sample_of(batch, source.context)) for batch in batches)


def total(parts: Iterable[Any]) -> Any:
    """The sum of those that are not None, or else None."""
    result = None
    for part in parts:
        if part is not None:
            result = part if result is None else result + part
    return result


def columns(source: Input, split: FileSplit, progress: Progress) -> pa.Schema:
    """The columns alone. Only JSON has to be read to its end for them."""
    found = Layout()
    for rows in read_data_file(split.file, source.context, split.span):
        found = found.widened(rows.cells.schema)
        if not isinstance(rows.cells, JsonCells):
            break
    return found.schema


@dataclasses.dataclass(frozen=True)
class Scorer:
    """The passes that score rows. With `rank`, it also keeps the top units."""

    model: RateModel
    scoring: Scoring
    rank: bool
    input_bytes: int

    def bin_probabilities(self, source: Input, split: FileSplit, progress: Progress) -> Floats:
        """A histogram of the units' chances, shaped (counts, bins)."""
        histogram = np.zeros((len(source.schema.counts), PROBABILITY_BINS + 1))
        for batch in source.batches(split, progress):
            scores = self._score(batch.records, self.scoring.chances_alone)
            histogram += self.scoring.binned(scores, batch.frequencies)
        return histogram

    def to_writer(
        self, writer: Writer | None, source: Input, split: FileSplit, progress: Progress
    ) -> RowStats:
        """Score the rows, while another thread writes those before them."""
        stats = RowStats()
        writing: Future[None] | None = None
        with ThreadPoolExecutor(1) as thread:
            for batch in source.batches(split, progress):
                scores = self._score(batch.records, self.scoring.readouts)
                scored = Scored(batch.cells, self.scoring.columns(self.model, scores, batch.valid))
                _count_rows(stats, batch)
                if self.rank:
                    stats.add(RowStats(top=_top(scored, batch, scores["rate_low"][:, 0], stats)))
                if writing:
                    writing.result()
                if writer:
                    # Cells are decoded as they are written, and a note must name the right option.
                    writing = thread.submit(contextvars.copy_context().run, writer.write, scored)
            if writing:
                writing.result()
        return stats

    def to_part(
        self,
        folder: Location,
        output_format: OutputFormat,
        layout: Layout,
        source: Input,
        split: FileSplit,
        progress: Progress,
    ) -> tuple[RowStats, Location]:
        """Score the rows into a new file in a folder."""
        with new_part(folder) as (path, file):
            writer = open_part_writer(file, output_format, layout, self.scoring.schema(self.model))
            with contextlib.closing(writer):
                return self.to_writer(writer, source, split, progress), path

    def _score(self, records: Records, readouts: Readouts) -> Scores:
        """An interpolator gives all read-outs, so that every pass has the very same chances."""
        if self._interpolator is None:
            return self.model.score_records(records, readouts)
        return self._interpolator.score(records)

    @functools.cached_property
    def _interpolator(self) -> Interpolator | None:
        if is_worthwhile(self.model, self.scoring.readouts, self.input_bytes):
            return Interpolator(self.model, self.scoring.readouts)
        return None


def _count_rows(stats: RowStats, batch: Batch) -> None:
    bad = batch.indices[~batch.valid]
    assert batch.unchecked is not None
    has_count = ~np.isnan(batch.unchecked.counts[batch.indices[batch.excused]]).any(axis=1)
    totals = int(np.count_nonzero(has_count))
    empty = int(np.count_nonzero(batch.excused)) - totals
    examples = [reject(batch, row) for row in bad[: EXAMPLES - len(stats.rejects)].tolist()]
    stats.add(RowStats(len(batch), empty, len(bad) - empty - totals, examples, totals=totals))


def _top(scored: Scored, batch: Batch, lows: Floats, stats: RowStats) -> list[TopUnit]:
    floor = stats.top[-1].rate_low if len(stats.top) == EXAMPLES else -np.inf
    higher = np.flatnonzero(lows > floor)
    if not len(higher):
        return []
    best = higher[np.argsort(-lows[higher], kind="stable")[:EXAMPLES]]
    rows = np.flatnonzero(batch.valid)[best]
    fields = scored.cells.take(rows).records()
    return list(map(TopUnit, lows[best].tolist(), fields, scored.added.take(rows).to_pylist()))
