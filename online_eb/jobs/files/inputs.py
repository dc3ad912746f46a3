"""Finite files, cut into splits that can be read in any order and on any machine."""

from __future__ import annotations

import contextlib
import dataclasses
import math
import shutil
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import BinaryIO, NamedTuple

import pyarrow as pa

from online_eb.errors import InputError
from online_eb.io.batches import Batch, read_batch
from online_eb.io.formats import PARQUET
from online_eb.io.formats.names import PARQUET_EXTENSIONS, extension
from online_eb.io.listing import DataFile, data_files
from online_eb.io.options import ReadContext
from online_eb.io.sources.opened import read_data_file
from online_eb.io.unmatched import Unmatched
from online_eb.jobs.rows.adjusting import Adjust
from online_eb.jobs.rows.counters import ApplyIncreases
from online_eb.jobs.rows.screening import FileCheck, LayoutCheck
from online_eb.jobs.rows.selecting import DropFailed, DropUnmatched, Passes
from online_eb.jobs.rows.stages import Stage, finished, processed
from online_eb.jobs.rows.suspicions import suspicions
from online_eb.messages import Progress
from online_eb.model.baseline import Baseline
from online_eb.records.schema import Schema
from online_eb.records.times import last_time
from online_eb.storage.stores import Address, Location, StorePath, located
from online_eb.units.counters import Increases

_SPLIT_ROWS = 2**20


class FileSplit(NamedTuple):
    """A file, or a span of whole row groups of a Parquet file."""

    file: DataFile
    span: range | None = None
    is_first: bool = False
    increases: Increases | None = None
    """Those of its records, if they are running totals and have all been read once."""

    @property
    def path(self) -> Location:
        return self.file.path


@dataclasses.dataclass(frozen=True)
class Input:
    """How to read splits as records."""

    schema: Schema
    context: ReadContext
    skip_invalid: bool
    baselines: Sequence[Baseline] = ()
    unmatched: Unmatched = dataclasses.field(default_factory=Unmatched)
    passes: Passes = dataclasses.field(default_factory=Passes)
    """This and `unmatched` count the rows that the stages take out."""

    def batches(self, split: FileSplit, progress: Progress) -> Iterator[Batch]:
        """A split's rows, once they have been through the stages."""
        stages = self._stages(split)
        previous_time = math.nan
        with contextlib.closing(read_data_file(split.file, self.context, split.span)) as blocks:
            for rows in blocks:
                batch = read_batch(rows, self.schema, self.context, previous_time)
                previous_time = last_time(batch.records.times, previous_time)
                yield from processed(stages, [batch])
                progress(len(rows))
        yield from finished(stages)

    def _stages(self, split: FileSplit) -> list[Stage]:
        stages: list[Stage] = [
            DropUnmatched(self.unmatched),
            LayoutCheck(self.schema, self.context),
            FileCheck(split.path, self.skip_invalid),
        ]
        if self.context.options.where:
            stages.append(DropFailed(self.passes))
        if split.increases is not None:
            stages.append(ApplyIncreases(self.schema, split.increases))
        elif self.schema.counter:
            return stages
        if split.is_first:
            stages += suspicions(self.schema, self.context.notes)
        if self.baselines:
            stages.append(Adjust(self.baselines, self.context))
        return stages


@contextlib.contextmanager
def rereadable(addresses: Sequence[Address]) -> Iterator[list[Location]]:
    """Give the addresses with each pipe copied to a file, as it will be read more than once."""
    with tempfile.TemporaryDirectory() as scratch:
        paths = list(map(located, addresses))
        for number, path in enumerate(paths):
            if isinstance(path, StorePath):
                continue
            if str(path) == "-" or (path.exists() and not path.is_file() and not path.is_dir()):
                copy = Path(scratch, str(number), "stdin" if str(path) == "-" else path.name)
                copy.parent.mkdir()
                with copy.open("wb") as target, _opened(path) as pipe:
                    shutil.copyfileobj(pipe, target)
                paths[number] = copy
        yield paths


def splits_of(addresses: Sequence[Location], context: ReadContext) -> list[FileSplit]:
    """Files, with large Parquet ones cut between their row groups."""
    splits = [split for file in data_files(addresses, context) for split in _cut(file)]
    return [split._replace(is_first=not index) for index, split in enumerate(splits)]


def _opened(path: Path) -> contextlib.AbstractContextManager[BinaryIO]:
    return contextlib.nullcontext(sys.stdin.buffer) if str(path) == "-" else path.open("rb")


def _cut(data_file: DataFile) -> list[FileSplit]:
    path = data_file.path
    if isinstance(path, StorePath) and extension(path.name) not in ("", *PARQUET_EXTENSIONS):
        return [FileSplit(data_file)]  # which saves a request for each text file
    with path.open("rb") as file:
        if file.read(len(PARQUET)) != PARQUET:
            return [FileSplit(data_file)]
        from pyarrow.parquet import read_metadata

        try:
            metadata = read_metadata(file)
        except (pa.ArrowException, OSError, UnicodeError) as error:
            raise InputError(f"{path} cannot be read: {error}") from error
    splits = []
    start = 0
    end = 0
    for group in range(metadata.num_row_groups):
        end += metadata.row_group(group).num_rows
        if end - start >= _SPLIT_ROWS or (end == metadata.num_rows and end > start):
            splits.append(FileSplit(data_file, range(start, end)))
            start = end
    return splits or [FileSplit(data_file)]
