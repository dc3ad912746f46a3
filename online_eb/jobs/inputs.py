"""Finite files, cut into splits that can be read in any order and on any machine."""

from __future__ import annotations

import contextlib
import dataclasses
import glob
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import BinaryIO, NamedTuple

import pyarrow as pa

from online_eb.errors import InputError
from online_eb.io.batches import Batch, read_batch
from online_eb.io.formats import PARQUET, is_data_file
from online_eb.io.options import ReadContext
from online_eb.io.sources.file import read_file
from online_eb.jobs.screening import FileCheck
from online_eb.jobs.stages import finished, processed
from online_eb.newton.interface import Progress
from online_eb.records.schema import Schema
from online_eb.storage.atomic import StrPath

_SPLIT_ROWS = 2**20


class FileSplit(NamedTuple):
    """A file, or a span of whole row groups of a Parquet file."""

    path: Path
    span: range | None = None
    is_first: bool = False


@dataclasses.dataclass(frozen=True)
class Input:
    """How to read splits as records."""

    schema: Schema
    context: ReadContext
    skip_invalid: bool

    def batches(self, split: FileSplit, progress: Progress) -> Iterator[Batch]:
        """A split's rows, once they have been through the stages."""
        stages = [FileCheck(split.path, self.skip_invalid)]
        for rows in read_file(split.path, self.context, split.span):
            yield from processed(stages, [read_batch(rows, self.schema, self.context)])
            progress(len(rows))
        yield from finished(stages)


@contextlib.contextmanager
def rereadable(addresses: Sequence[StrPath]) -> Iterator[list[Path]]:
    """The files that were meant. A pipe is copied to a file, as it will be read more than once."""
    with tempfile.TemporaryDirectory() as scratch:
        paths = expanded(addresses)
        for number, path in enumerate(paths):
            if str(path) == "-" or (path.exists() and not path.is_file()):
                paths[number] = Path(
                    scratch, str(number), "stdin" if str(path) == "-" else path.name
                )
                paths[number].parent.mkdir()
                with paths[number].open("wb") as target, _opened(path) as pipe:
                    shutil.copyfileobj(pipe, target)
        yield paths


def splits_of(paths: Sequence[Path]) -> list[FileSplit]:
    """Files, with large Parquet ones cut between their row groups."""
    splits = [split for path in paths for split in _cut(path)]
    return [split._replace(is_first=not index) for index, split in enumerate(splits)]


def expanded(addresses: Sequence[StrPath]) -> list[Path]:
    """The same paths, with folders and patterns replaced by their files."""
    paths = []
    for path in map(Path, addresses):
        found = [path]
        if path.is_dir():
            found = sorted(p for p in path.iterdir() if p.is_file() and is_data_file(p.name))
        elif str(path) != "-" and not path.exists():
            found = sorted(map(Path, glob.glob(os.fspath(path))))
        if not found:
            problem = "holds no data file" if path.is_dir() else "does not exist"
            raise InputError(f"{path} {problem}")
        paths += found
    return paths


def _opened(path: Path) -> contextlib.AbstractContextManager[BinaryIO]:
    return contextlib.nullcontext(sys.stdin.buffer) if str(path) == "-" else path.open("rb")


def _cut(path: Path) -> list[FileSplit]:
    with path.open("rb") as file:
        if file.read(len(PARQUET)) != PARQUET:
            return [FileSplit(path)]
    from pyarrow.parquet import read_metadata

    try:
        metadata = read_metadata(path)
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise InputError(f"{path} cannot be read: {error}") from error
    splits = []
    start = 0
    end = 0
    for group in range(metadata.num_row_groups):
        end += metadata.row_group(group).num_rows
        if end - start >= _SPLIT_ROWS or (end == metadata.num_rows and end > start):
            splits.append(FileSplit(path, range(start, end)))
            start = end
    return splits or [FileSplit(path)]
