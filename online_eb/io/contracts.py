"""What every source and sink agrees on."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, Protocol

if TYPE_CHECKING:
    import pyarrow as pa

    from online_eb.mixing.validity import Floats, Ints, Mask

Position = dict[str, Any]
"""A place in a source or sink, as plain JSON, from which work continues exactly."""


@dataclasses.dataclass(frozen=True)
class Columns:
    """The columns that a job reads. With no `counts`, a file source picks the count column."""

    counts: tuple[str, ...] = ()
    exposure: str | None = None
    frequency: str | None = None
    by: str | None = None
    truncated: bool = False


@dataclasses.dataclass(frozen=True)
class Problem:
    """Why one row of a batch cannot be learnt."""

    row: int
    place: str
    reason: str
    harmless: bool = False
    """An empty count or a closing total: counted and left unscored, but never an error."""


@dataclasses.dataclass(frozen=True)
class Batch:
    """Consecutive records. `table` has every row as it came; the arrays only the valid ones."""

    table: pa.Table
    valid: Mask
    counts: Floats
    """Shaped (valid rows, count columns)."""
    exposures: Floats | None
    frequencies: Ints | None
    groups: pa.StringArray | None
    problems: Sequence[Problem]
    position: Position
    """Where to resume once this batch is dealt with."""


class Source(Protocol):
    """Records in arrival order."""

    columns: Columns
    """As asked for, until the first batch; from then on as the input spells them."""

    def batches(self, position: Position | None = None) -> Iterator[Batch]:
        """Yield what follows `position`. A source that waits yields an empty batch now and then."""


class Sink(Protocol):
    """Scored rows, appended so that a crash can be undone. It is opened at a `Position`."""

    def write(self, table: pa.Table) -> None:
        """Append rows. What is stored does not depend on how rows are cut into tables."""

    def commit(self) -> Position:
        """Make all rows durable. Reopening at the result drops whatever came later."""

    def close(self) -> None:
        """Release the file or connection."""
