"""A job on finite files, which runs each pass over all their splits."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import os
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Any

from online_eb.errors import InputError
from online_eb.io.options import ReadContext
from online_eb.io.sinks.files import Writer, whole_output
from online_eb.io.sinks.formats import format_of
from online_eb.io.sinks.layout import Layout
from online_eb.io.unmatched import Unmatched
from online_eb.jobs.files import passes
from online_eb.jobs.files.changes import ChangeWatch
from online_eb.jobs.files.inputs import FileSplit, Input, rereadable, splits_of
from online_eb.jobs.files.parts import parts_folder, release
from online_eb.jobs.files.passes import R, Scorer
from online_eb.jobs.files.runners import Runner, Task, open_runner
from online_eb.jobs.rows.counters import increases_in_time_order
from online_eb.jobs.rows.scores import Scoring
from online_eb.jobs.rows.selecting import Passes
from online_eb.model.baseline import Baseline
from online_eb.model.data import T
from online_eb.model.estimator import RateModel
from online_eb.monitoring.provenance import Provenance, RowStats
from online_eb.records.covariates import Sample
from online_eb.records.schema import Schema
from online_eb.storage.stores import Address, Location, StorePath, located

_MOST_NAMED = 5


class FileJob:
    """`Data` in files: passes over the same splits. What they find out goes into `provenance`."""

    def __init__(self, splits: Sequence[FileSplit], source: Input, runner: Runner) -> None:
        self.provenance = Provenance()
        self.schema = source.schema
        self._splits = splits
        self._input = source
        self._runner = runner
        self._layout = Layout()
        self._watch = ChangeWatch((split.path for split in splits), source.context.notes)
        if self.schema.counter:
            self._find_increases()

    def tallied(self, new_tally: Callable[[], T], baselines: Sequence[Baseline] = ()) -> T:
        """Tally each split, and add the tallies up."""
        results = self._map(functools.partial(passes.scan, new_tally), "reading", baselines)
        found = next(results)
        for other in results:
            found.add(other)
        if not found.tally.n:
            what = "event" if self.schema.events else "count"
            raise InputError(f"no valid {what} to learn from in {self._names}")
        self._layout = found.layout
        self.provenance.origins = found.origins
        self.provenance.frequency_table = found.frequency_table
        self.provenance.note_on_zeros = found.small_counts.note(self.schema)
        self.provenance.row_stats = found.stats
        return found.tally

    def summed(self, summarise: Callable[[Sample], Any], activity: str = "regressing") -> Any:
        """Apply a function to every batch with its covariates, and add up what it gives."""
        return passes.total(self._map(functools.partial(passes.summed, summarise), activity))

    def with_cutoffs(self, model: RateModel, scoring: Scoring) -> Scoring:
        """Find which units to flag, which takes the probabilities of all of them."""
        task = Scorer(model, scoring, rank=False, input_bytes=self._bytes).bin_probabilities
        histograms = self._map(task, "ranking", model.path.baselines)
        scoring, self.provenance.scoring = scoring.with_cutoffs(histograms)
        return scoring

    def score(self, model: RateModel, scoring: Scoring, rank: bool, output: Address | None) -> None:
        """Write every row with its scores, which are empty where the row is not valid.

        With `rank` the top units are kept too, and there need be no output.
        """
        scorer = Scorer(model, scoring, rank, self._bytes)
        stats = RowStats()
        if output is None:
            self._score_here(scorer, None, stats)
        else:
            path = output_path(output)
            if not self._layout.schema:
                schemas = self._map(passes.columns, "reading")
                self._layout = functools.reduce(Layout.widened, schemas, Layout())
            with whole_output(path, self._layout, scorer.scoring.schema(scorer.model)) as writer:
                if self._runner.is_local:
                    self._score_here(scorer, writer, stats)
                else:
                    self._score_in_parts(scorer, writer, path, stats)
                if not stats.rows:
                    raise InputError(f"there is no row to score in {self._names}")
        self.provenance.row_stats = stats

    def _find_increases(self) -> None:
        """The total before a record's may be in any file, so all are compared in one place."""
        totals = list(self._map(passes.all_records, "reading"))
        increases = increases_in_time_order(totals, self.schema)
        self._splits = [
            split._replace(increases=own)
            for split, own in zip(self._splits, increases, strict=True)
        ]

    def _score_here(self, scorer: Scorer, writer: Writer | None, stats: RowStats) -> None:
        task = functools.partial(scorer.to_writer, writer)
        for found in self._map(task, "scoring", scorer.model.path.baselines):
            stats.add(found)

    def _score_in_parts(
        self, scorer: Scorer, writer: Writer, output: Location | None, stats: RowStats
    ) -> None:
        with parts_folder(output) as folder:
            task = functools.partial(scorer.to_part, folder, format_of(output), self._layout)
            results = self._map(task, "scoring", scorer.model.path.baselines)
            with contextlib.closing(results):  # so that no worker writes after the folder is gone
                for found, part in results:
                    stats.add(found)
                    writer.append(part)
                    release(part)

    @functools.cached_property
    def _bytes(self) -> int:
        return sum(path.stat().st_size for path in {split.path for split in self._splits})

    @property
    def _names(self) -> str:
        names = list(dict.fromkeys(str(split.path) for split in self._splits))
        return ", ".join(names[:_MOST_NAMED]) + (" and others" if names[_MOST_NAMED:] else "")

    def _map(
        self, task: Task[R], activity: str, baselines: Sequence[Baseline] = ()
    ) -> Generator[R, None, None]:
        source = dataclasses.replace(self._input, baselines=baselines)
        task_and_losses = functools.partial(passes.with_losses, task)
        all_unmatched = Unmatched()
        all_passes = Passes()
        results = self._runner.map(task_and_losses, source, self._splits, activity)
        with contextlib.closing(results):
            for result, unmatched, passed in results:
                all_unmatched.add(unmatched)
                all_passes.add(passed)
                yield result
        self._watch.check()
        all_unmatched.refuse_if_all()
        if all_unmatched.lines:
            source.context.notes.add(all_unmatched.summary)
        if all_passes.rows:
            source.context.notes.add(all_passes.summary)


@contextlib.contextmanager
def open_job(
    files: Sequence[Address],
    schema: Schema,
    context: ReadContext,
    skip_invalid: bool,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Iterator[FileJob]:
    """A job on files, folders, patterns and pipes."""
    source = Input(schema, dataclasses.replace(context), skip_invalid)
    source.context.expect(schema)
    with rereadable(files) as paths:
        splits = splits_of(paths, source.context)
        with open_runner(workers, scheduler) as runner:
            yield FileJob(splits, source, runner)


def output_path(output: Address) -> Location | None:
    """The file that an output names, or None for standard output. Its format must be known."""
    path = None if str(output) == "-" else located(output)
    format_of(path)
    return path


def as_list(paths: Address | Sequence[Address]) -> list[Address]:
    """One path or several, as a list."""
    return [paths] if isinstance(paths, str | os.PathLike | StorePath) else list(paths)
