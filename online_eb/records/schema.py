"""The roles that columns play. Dicts, data frames and files are all read by one schema."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Container, Sequence

import numpy as np

from online_eb.numerics.arrays import Floats, Mask
from online_eb.records.ranges import with_codes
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
    unit: str | None = None
    time: str | None = None
    in_seconds: bool = False
    """Whether a length of time was given in hours or the like, so that times must be seconds."""
    events: bool = False
    """Whether each row is one event, so that there is no column for the count."""
    optional_counts: bool = False
    """Whether a unit may come with no count, no exposure or no time, to be scored by its past.

    Its counts or its time are then NaN, and its exposure is 1.
    """
    windowed: bool = False
    """Whether rows are summed over windows before they are learnt."""
    covariates: tuple[str, ...] = ()
    """These are not among the `names`, since a record is valid without them."""

    @functools.cached_property
    def numeric(self) -> tuple[str, ...]:
        """The columns of numbers: the counts, the exposure and the frequency, in that order."""
        others = _given(self.exposure, self.frequency)
        return others if self.events else (*self.counts, *others)

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        """The columns of numbers, and then those of the group, the unit and the time."""
        return (*self.numeric, *_given(self.by), *self.identifying)

    @property
    def required(self) -> tuple[str, ...]:
        """The columns that the input must have."""
        return (
            _given(self.by, self.unit) if self.optional_counts else (*self.names, *self.covariates)
        )

    @property
    def identifying(self) -> tuple[str, ...]:
        """The columns of the unit and the time."""
        return _given(self.unit, self.time)

    @property
    def range_fault(self) -> str | None:
        """Why a count may not be censored, as the end of a sentence; None if it may."""
        if len(self.counts) > 1:
            return "is a hidden count, which a model of several counts cannot take: fit each apart"
        if self.truncated:
            return (
                "is a hidden count, which a truncated model cannot take: add the units with no "
                "event as zeros, and leave truncation off"
            )
        if self.windowed:
            return "is a hidden count, which cannot be summed over a window: leave windows off"
        return None

    def validate(
        self, columns: Sequence[Floats], blanks: Sequence[Mask] = (), codes: Floats | None = None
    ) -> tuple[Records, Mask]:
        """Every row of the `numeric` columns as a record, and which of those are valid.

        `blanks` says where each column is empty, which matters only with `optional_counts`.
        `codes` are those of any censored counts, whose low ends are in the first column.
        """
        dim = len(self.counts)
        counts = np.column_stack(columns[:dim])
        exposures = None if self.exposure is None else columns[dim]
        valid = valid_records(counts, exposures, self.truncated)
        if self.frequency is not None:
            valid &= valid_counts(columns[-1])
        if self.optional_counts:
            uncounted = np.all(blanks[:dim], axis=0)
            if exposures is not None:
                exposures = np.where(uncounted & blanks[dim], 1.0, exposures)
            valid |= uncounted & valid_records(np.zeros_like(counts), exposures)
        return Records(with_codes(counts, codes), exposures), valid

    def fault(self, numbers: Sequence[float]) -> tuple[int, str] | None:
        """Which of one row's `numeric` values is the first to be wrong, and why."""
        dim = len(self.counts)
        exposure = 1.0 if self.exposure is None else numbers[dim]
        if fault := record_fault(numbers[:dim], exposure, self.truncated):
            return fault
        if self.frequency is not None and (reason := count_fault(numbers[-1])):
            return len(numbers) - 1, reason
        return None


def _given(*names: str | None) -> tuple[str, ...]:
    return tuple(name for name in names if name is not None)


def free_name(name: str, taken: Container[str]) -> str:
    """A name for a column that we add, which overwrites none of the user's."""
    while name in taken:
        name = f"eb_{name}"
    return name
