"""Records that a model may read several times and in any order: a table, or files."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Protocol, Self, TypeVar

from online_eb.model.baseline import Baseline, with_baselines
from online_eb.numerics.arrays import Ints
from online_eb.records.covariates import Sample
from online_eb.records.records import Records


class Tally(Protocol):
    """All that is kept of some records, such as a `SnapshotBuilder`. It may change in place."""

    @property
    def n(self) -> int: ...

    def with_records(self, records: Records, frequencies: Ints | None = None) -> Self: ...

    def __add__(self, other: Self) -> Self: ...


T = TypeVar("T", bound=Tally)


class Data(Protocol):
    """What fitting needs of its records. Each call is one pass over them."""

    def summed(self, summarise: Callable[[Sample], Any]) -> Any:
        """Apply a function to every batch with its covariates, and add up what it gives."""

    def tallied(self, new_tally: Callable[[], T], baselines: Sequence[Baseline]) -> T:
        """Put every record into a tally, with its exposure multiplied by its baseline."""


@dataclasses.dataclass(frozen=True)
class Table:
    """`Data` that is in memory, as one batch."""

    sample: Sample

    def summed(self, summarise: Callable[[Sample], Any]) -> Any:
        return summarise(self.sample)

    def tallied(self, new_tally: Callable[[], T], baselines: Sequence[Baseline]) -> T:
        records, frequencies, covariates = self.sample
        return new_tally().with_records(with_baselines(records, baselines, covariates), frequencies)
