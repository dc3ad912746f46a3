"""What one pass over a piece of the input yields. Results of pieces add up exactly."""

from __future__ import annotations

import contextlib
import dataclasses
import secrets
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from online_eb.io.batches import Batch
from online_eb.io.cells import JsonCells
from online_eb.io.rejects import reject
from online_eb.io.sinks.files import Writer
from online_eb.io.sinks.layout import Layout, Scored
from online_eb.io.sources.file import read_file
from online_eb.jobs.inputs import Input, Piece, Progress
from online_eb.jobs.scores import Scoring
from online_eb.mixing.decisions import GRADES, grades
from online_eb.mixing.records import Floats
from online_eb.mixing.snapshot import Snapshot
from online_eb.newton.learner import Learner

EXAMPLES = 15  # of the top units and of the rejected rows


@dataclasses.dataclass
class Tally:
    """How many rows there were, and a few to look at."""

    rows: int = 0
    empty: int = 0
    invalid: int = 0
    rejects: list[dict[str, Any]] = dataclasses.field(default_factory=list)
    top: list[tuple[float, dict[str, Any], dict[str, Any]]] = dataclasses.field(
        default_factory=list
    )
    """The rows whose intervals start highest: that start, the row and its scores."""

    def count(self, batch: Batch) -> None:
        """Take in a batch."""
        empty, bad = int(batch.excused.sum()), np.flatnonzero(~batch.valid)
        wanted = bad[: EXAMPLES - len(self.rejects)].tolist()
        self.add(
            Tally(len(batch.valid), empty, len(bad) - empty, [reject(batch, r) for r in wanted])
        )

    def add(self, other: Tally) -> None:
        """Take in the rows that come next."""
        self.rows, self.empty = self.rows + other.rows, self.empty + other.empty
        self.invalid += other.invalid
        self.rejects = (self.rejects + other.rejects)[:EXAMPLES]
        self.top = sorted(self.top + other.top, key=lambda entry: -entry[0])[:EXAMPLES]


@dataclasses.dataclass
class Survey:
    """All that learning and laying out the output need to know."""

    snapshot: Snapshot
    layout: Layout = dataclasses.field(default_factory=Layout)
    tally: Tally = dataclasses.field(default_factory=Tally)
    origins: dict[str, str] = dataclasses.field(default_factory=dict)

    def add(self, other: Survey) -> None:
        """Take in the piece that comes next."""
        self.snapshot += other.snapshot
        self.layout = self.layout.widened(other.layout.schema)
        self.tally.add(other.tally)
        self.origins |= other.origins


def survey(source: Input, piece: Piece, progress: Progress) -> Survey:
    """Tabulate the records."""
    columns = source.columns
    found = Survey(Snapshot._empty(len(columns.counts), bool(columns.exposure), bool(columns.by)))
    for batch in source.batches(piece, progress):
        found.snapshot = found.snapshot._with(batch.records, batch.frequencies)
        found.layout = found.layout.widened(batch.rows.cells.schema)
        found.tally.count(batch)
        found.origins = found.origins or {(batch.rows.after(0) or {})["origin"]: piece.path.name}
    return found


def layout(source: Input, piece: Piece, progress: Progress) -> pa.Schema:
    """The columns alone. Only JSON has to be read to its end for them."""
    found = Layout()
    for rows in read_file(piece.path, source.reading, piece.span):
        found = found.widened(rows.cells.schema)
        if not isinstance(rows.cells, JsonCells):
            break
    return found.schema


def grade(
    model: Learner, scoring: Scoring, source: Input, piece: Piece, progress: Progress
) -> Floats:
    """How many units have each grade of `prob_above`, shaped (counts, grades)."""
    tally = np.zeros((len(source.columns.counts), GRADES + 1))
    readouts = scoring.readouts._replace(levels=np.empty(0))
    for batch in source.batches(piece, progress):
        chances = model._recursion.score(batch.records, readouts)[:, :, -1]
        for row, column in zip(tally, chances.T, strict=True):
            np.add.at(row, grades(column), 1.0 if batch.frequencies is None else batch.frequencies)
    return tally


def score(
    model: Learner,
    scoring: Scoring,
    write: Callable[[Scored], object],
    source: Input,
    piece: Piece,
    progress: Progress,
) -> Tally:
    """Score the rows, while another thread writes those before them."""
    tally = Tally()
    with ThreadPoolExecutor(1) as writer:
        writing: Future[object] = writer.submit(lambda: None)
        for batch in source.batches(piece, progress):
            scores = model._recursion.score(batch.records, scoring.readouts)
            scored = Scored(batch.rows.cells, scoring.columns(model, scores, batch.valid))
            tally.count(batch)
            tally.add(Tally(top=_top(scored, batch, scores[:, 0, 1], tally)))
            writing.result()
            writing = writer.submit(write, scored)
        writing.result()
    return tally


def score_to_part(
    model: Learner,
    scoring: Scoring,
    target: tuple[Path, str, Layout],
    source: Input,
    piece: Piece,
    progress: Progress,
) -> tuple[Tally, Path]:
    """Score the rows into a file of their own, in a folder, a format and a layout."""
    folder, kind, columns = target
    path = folder / secrets.token_hex(8)
    with (
        path.open("xb") as file,
        contextlib.closing(Writer(file, kind, columns, scoring.schema(model), part=True)) as writer,
    ):
        return score(model, scoring, writer.write, source, piece, progress), path


def _top(scored: Scored, batch: Batch, lows: Floats, tally: Tally) -> list[Any]:
    floor = tally.top[-1][0] if len(tally.top) == EXAMPLES else -np.inf
    higher = np.flatnonzero(lows > floor)
    if not len(higher):
        return []
    best = higher[np.argsort(-lows[higher], kind="stable")[:EXAMPLES]]
    rows = np.flatnonzero(batch.valid)[best]
    found = (
        lows[best].tolist(),
        scored.cells.take(rows).records(),
        scored.added.take(rows).to_pylist(),
    )
    return list(zip(*found, strict=True))
