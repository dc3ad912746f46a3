"""Fitting and scoring finite files, a batch at a time."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
from tqdm import tqdm

from online_eb.errors import InputError
from online_eb.io.sink import write_tables
from online_eb.io.source import Batch, Columns, read_batches
from online_eb.io.tables import format_of
from online_eb.mixing.distribution import interval_levels
from online_eb.mixing.records import Floats
from online_eb.mixing.snapshot import Snapshot
from online_eb.monitor import MergingMonitor
from online_eb.newton.joint import JointNewtonPoissonEB
from online_eb.newton.learner import Learner
from online_eb.newton.recursion import Readouts
from online_eb.newton.single import NewtonPoissonEB


@dataclasses.dataclass
class Input:
    """Files to read, and a tally of the last pass over them."""

    paths: Sequence[Path]
    columns: Columns
    skip_invalid: bool = False
    rows: int = 0
    empty: int = 0
    invalid: int = 0

    def batches(self, activity: str) -> Iterator[Batch]:
        """One pass, with a progress bar if standard error is a terminal."""
        total, self.rows, self.empty, self.invalid = self.rows or None, 0, 0, 0
        with tqdm(
            desc=activity, total=total, unit=" rows", unit_scale=True, leave=False, disable=None
        ) as bar:
            for batch in read_batches(self.paths, self.columns, self.skip_invalid):
                self.rows += len(batch.valid)
                self.empty += batch.empty
                self.invalid += len(batch.valid) - len(batch.records) - batch.empty
                yield batch
                bar.update(len(batch.valid))


def check_targets(inputs: Sequence[Path], output: Path | None, model: Path | None = None) -> None:
    """Refuse, before any work, to write where it would fail or destroy something."""
    if output:
        format_of(output)
    taken = list(inputs)
    for target in filter(None, [output, model]):
        if target.is_dir() or not os.access(target.resolve().parent, os.W_OK):
            raise InputError(f"cannot write {target}: it must be a file in a writable folder")
        if any(target.resolve() == other.resolve() for other in taken):
            raise InputError(f"writing {target} would overwrite another file of this command")
        taken.append(target)


def fit(source: Input, check: bool) -> MergingMonitor:
    """Learn G from a frequency table of the rows, so that their order does not matter."""
    counts, exposure = source.columns.counts, source.columns.exposure
    model = (
        JointNewtonPoissonEB(counts, exposure)
        if len(counts) > 1
        else NewtonPoissonEB(counts[0], exposure)
    )
    snapshot = Snapshot._empty(len(counts), exposure is not None)
    for batch in source.batches("reading"):
        snapshot = snapshot._with(batch.records, batch.frequencies)
    if not snapshot.n:
        raise InputError(f"no valid count to learn from in {', '.join(map(str, source.paths))}")
    with tqdm(desc="learning", total=snapshot.n, unit_scale=True, leave=False, disable=None) as bar:
        model._learn_snapshot(snapshot, bar.update)
    model.n_skipped = source.empty + source.invalid
    monitor = MergingMonitor(model)
    monitor._adopt(snapshot)
    if check:
        monitor.check()
    return monitor


def score(model: Learner, source: Input, output: Path | None, level: float) -> None:
    """Write every row with its rate and interval, which are empty where the row is not valid."""
    levels = interval_levels(level)
    write_tables((_scored(model, batch, levels) for batch in source.batches("scoring")), output)


def _scored(model: Learner, batch: Batch, levels: Floats) -> pa.Table:
    table = batch.table
    for name, values in model._named(
        model._recursion.score(batch.records, Readouts(levels))
    ).items():
        column = np.zeros(len(table))
        column[batch.valid] = values
        while name in table.column_names:
            name = f"eb_{name}"
        table = table.append_column(name, pa.array(column, mask=~batch.valid))
    return table
