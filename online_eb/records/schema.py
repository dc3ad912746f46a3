"""The roles that columns play. Dicts, data frames and files are all read by one schema."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from online_eb.numerics.arrays import Floats, Mask
from online_eb.records.records import Records
from online_eb.records.validation import count_fault, record_fault, valid_counts, valid_records


@dataclasses.dataclass(frozen=True)
class Schema:
    """Which columns hold a record, and whether a record may be all zeros."""

    counts: tuple[str, ...]
    exposure: str | None = None
    by: str | None = None
    frequency: str | None = None
    """How many units each row stands for."""
    truncated: bool = False

    @functools.cached_property
    def numeric(self) -> tuple[str, ...]:
        """The columns of numbers: the counts, the exposure and the frequency, in that order."""
        others = [name for name in (self.exposure, self.frequency) if name is not None]
        return (*self.counts, *others)

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        """The columns of numbers, and then that of groups."""
        return self.numeric if self.by is None else (*self.numeric, self.by)

    def validate(self, columns: Sequence[Floats]) -> tuple[Records, Mask]:
        """Every row of the `numeric` columns as a record, and which of those are valid."""
        dim = len(self.counts)
        counts = np.column_stack(columns[:dim])
        exposures = None if self.exposure is None else columns[dim]
        valid = valid_records(counts, exposures, self.truncated)
        if self.frequency is not None:
            valid &= valid_counts(columns[-1])
        return Records(counts, exposures), valid

    def fault(self, numbers: Sequence[float]) -> tuple[int, str] | None:
        """Which of one row's `numeric` values is the first to be wrong, and why."""
        dim = len(self.counts)
        exposure = 1.0 if self.exposure is None else numbers[dim]
        if fault := record_fault(numbers[:dim], exposure, self.truncated):
            return fault
        if self.frequency is not None and (reason := count_fault(numbers[-1])):
            return len(numbers) - 1, reason
        return None
