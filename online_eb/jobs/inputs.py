"""Finite files, cut into pieces that can be read in any order and on any machine."""

from __future__ import annotations

import contextlib
import dataclasses
import glob
import os
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from online_eb.atomic import StrPath
from online_eb.errors import InputError
from online_eb.io.batches import Batch, Columns, choose_count, field_names
from online_eb.io.cells import JsonCells, listed
from online_eb.io.formats import PARQUET, is_data_file
from online_eb.io.rows import Reading, described
from online_eb.io.sources.file import read_file

Progress = Callable[[int], object]

_PIECE_ROWS = 2**20


class Piece(NamedTuple):
    """A file, or a span of whole row groups of a Parquet file."""

    path: Path
    span: range | None = None


@dataclasses.dataclass(frozen=True)
class Input:
    """How to read pieces as records."""

    columns: Columns
    reading: Reading
    skip_invalid: bool

    def batches(self, piece: Piece, progress: Progress) -> Iterator[Batch]:
        """A bad row is an error that names its place, unless such rows are skipped."""
        absent: set[str] | None = None
        names: list[str] = []
        for rows in read_file(piece.path, self.reading, piece.span):
            batch = Batch(rows, self.columns, self.reading)
            if batch.missing and not isinstance(rows.cells, JsonCells):
                raise _no_column(piece.path, batch.missing[0], field_names(rows))
            if len(rows) > len(rows.faults):  # a JSON field may first appear on any line
                absent = set(batch.missing) if absent is None else absent & set(batch.missing)
                names = names or field_names(rows)
            for row in (
                () if self.skip_invalid else np.flatnonzero(~(batch.valid | batch.excused))[:1]
            ):
                if batch.missing and batch.missing[0] in (absent or ()) and row not in rows.faults:
                    raise _no_column(piece.path, batch.missing[0], names)
                raise InputError(
                    f"{described(rows.place(row))}: {batch.reason(row)}; "
                    "--skip-invalid leaves such rows unscored"
                )
            yield batch
            progress(len(rows))
        if absent:
            raise _no_column(piece.path, min(absent), names)


@contextlib.contextmanager
def pieces_of(addresses: Sequence[StrPath]) -> Iterator[list[Piece]]:
    """Folders and patterns stand for their files. A pipe is copied, as it will be read twice."""
    with tempfile.TemporaryDirectory() as scratch:
        pieces = []
        for number, path in enumerate(expanded(addresses)):
            if str(path) == "-" or (path.exists() and not path.is_file()):
                copy = Path(scratch, str(number), "stdin" if str(path) == "-" else path.name)
                copy.parent.mkdir()
                with copy.open("wb") as target, _opened(path) as pipe:
                    shutil.copyfileobj(pipe, target)
                path = copy
            pieces += _cut(path)
        yield pieces


def expanded(addresses: Sequence[StrPath]) -> list[Path]:
    """The files that were meant."""
    paths = []
    for path in map(Path, addresses):
        found = [path]
        if path.is_dir():
            found = sorted(p for p in path.iterdir() if p.is_file() and is_data_file(p.name))
        elif str(path) != "-" and not path.exists():
            found = sorted(map(Path, glob.glob(os.fspath(path))))
        if not found:
            raise InputError(
                f"{path} {'holds no data file' if path.is_dir() else 'does not exist'}"
            )
        paths += found
    return paths


def find_count(pieces: Sequence[Piece], taken: list[str], reading: Reading) -> str:
    """The count column, going by the first rows."""
    for piece in pieces:
        for rows in read_file(piece.path, reading, piece.span):
            if len(rows) > len(rows.faults):
                return choose_count(rows, taken, reading)
    raise InputError(f"there is no row to find a count in, in {pieces[0].path}")


def _opened(path: Path) -> contextlib.AbstractContextManager:
    return contextlib.nullcontext(sys.stdin.buffer) if str(path) == "-" else path.open("rb")


def _cut(path: Path) -> list[Piece]:
    with path.open("rb") as file:
        if file.read(len(PARQUET)) != PARQUET:
            return [Piece(path)]
    from pyarrow.parquet import read_metadata

    try:
        metadata = read_metadata(path)
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise InputError(f"{path} cannot be read: {error}") from error
    pieces, start, end = [], 0, 0
    for group in range(metadata.num_row_groups):
        end += metadata.row_group(group).num_rows
        if end - start >= _PIECE_ROWS or (end == metadata.num_rows and end > start):
            pieces.append(Piece(path, range(start, end)))
            start = end
    return pieces or [Piece(path)]


def _no_column(path: Path, name: str, names: list[str]) -> InputError:
    hint = " If a name looks garbled, give --encoding." * (not "".join(names).isascii())
    return InputError(f"{path} has no column {name!r}; its columns are {listed(names)}{hint}")
