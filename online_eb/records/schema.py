"""The roles that columns play. Dicts, data frames and files are all read by one schema."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Container, Sequence

import numpy as np

from online_eb.numerics.arrays import Floats, Mask
from online_eb.options import conflicts_with, given, problem_with
from online_eb.records.keys import ONE_SERIES, Key, fields_of
from online_eb.records.observation import POISSON, Observation
from online_eb.records.records import Records
from online_eb.records.times import TimeRule
from online_eb.records.validation import Fault, count_fault, valid_counts


@dataclasses.dataclass(frozen=True)
class Schema:
    """Which columns hold a record, and how a rate shows in it."""

    counts: tuple[str, ...]
    exposure: str | None = None
    by: Key | None = None
    frequency: str | None = None
    """How many units each row stands for."""
    observation: Observation = POISSON
    joint: bool = False
    """Whether results are named by their counts, as they must be if there are several."""
    unit: Key | None = None
    time: str | None = None
    time_rule: TimeRule = dataclasses.field(default_factory=TimeRule)
    events: bool = False
    """Whether each row is one event, so that there is no column for the count."""
    optional_counts: bool = False
    """Whether a unit may come with no count, no exposure or no time, to be scored by its past.

    Its counts or its time are then NaN, and its exposure is 1.
    """
    windowed: bool = False
    """Whether rows are summed over windows before they are learnt."""
    covariates: tuple[str, ...] = ()
    """The columns that baselines read. They are not among the `names`, as any may be empty."""
    count_if: tuple[str, ...] = ()
    """The conditions under which a row is an event. Every row is then one unit of exposure."""
    counter: bool = False
    """Whether the counts are running totals."""
    counter_exposure: bool = False
    """Whether the exposure is one too."""

    @functools.cached_property
    def numeric(self) -> tuple[str, ...]:
        """The columns of numbers: the counts, the exposure and the frequency, in that order."""
        others = _named(self.exposure, self.frequency)
        return others if self.events else (*self.counts, *others)

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        """The columns of numbers, and then those of the group, the unit and the time."""
        return (*self.numeric, *fields_of(self.by), *self.identifying)

    @property
    def required(self) -> tuple[str, ...]:
        """The columns that the input must have."""
        if self.optional_counts:
            return (*fields_of(self.by), *(self.covariates or fields_of(self.unit)))
        return (*self.names, *self.covariates)

    @property
    def optional_unit(self) -> bool:
        """Whether a row may name no unit, to be scored as a new one by its covariates."""
        return self.optional_counts and bool(self.covariates)

    @property
    def identifying(self) -> tuple[str, ...]:
        """The columns of the unit and the time."""
        return (*fields_of(self.unit), *_named(self.time))

    @property
    def truncated(self) -> bool:
        """Whether units with no event are missing from the data."""
        return self.observation.truncated

    @property
    def has_trials(self) -> bool:
        """Whether the exposure is a number of trials, and so the rates are shares."""
        return self.observation.has_trials

    @property
    def prefixes(self) -> list[str]:
        """For each count, what the names of its scores start with."""
        return [f"{name}_" for name in self.counts] if self.joint else [""]

    @property
    def for_scoring(self) -> Schema:
        """The schema of rows that are only scored. A unit needs no count, as it has a past."""
        if self.unit is None:
            return self
        observation = POISSON if self.truncated else self.observation
        return dataclasses.replace(self, optional_counts=True, observation=observation)

    @property
    def options(self) -> set[str]:
        """The names that the table of options has for what this schema asks for."""
        return given(
            counts=len(self.counts) > 1,
            exposure=None if self.has_trials else self.exposure,
            trials=self.has_trials,
            by=self.by,
            frequency=self.frequency,
            truncated=self.truncated,
            unit=self.unit,
            time=self.time,
            timezone=self.time_rule.timezone,
            time_format=self.time_rule.format,
            events=self.events,
            window=self.windowed,
            covariate=bool(self.covariates),
            one_series=self.unit == ONE_SERIES,
            count_if=bool(self.count_if),
            counter=self.counter,
            counter_exposure=self.counter_exposure,
        )

    @functools.cached_property
    def takes_ranges(self) -> bool:
        """Whether a count may be censored."""
        return not conflicts_with(self.options, "hidden")

    @property
    def range_fault(self) -> str:
        """Why a count may not be censored, as the end of a sentence."""
        return f"is a hidden count, and {problem_with(self.options | {'hidden'})}"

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
        records, valid = self.observation.read(counts, exposures, codes)
        if self.frequency is not None:
            valid &= valid_counts(columns[-1])
        if self.optional_counts:
            uncounted = np.all(blanks[:dim], axis=0)
            if records.exposures is not None:
                exposures = np.where(uncounted & blanks[dim], 1.0, records.exposures)
                records = dataclasses.replace(records, exposures=exposures)
            observation = self.observation if self.has_trials else POISSON
            valid |= uncounted & observation.read(np.zeros_like(counts), records.exposures, None)[1]
        return records, valid

    def fault(self, numbers: Sequence[float]) -> Fault | None:
        """Which of one row's `numeric` values is the first to be wrong, and why."""
        dim = len(self.counts)
        exposure = 1.0 if self.exposure is None else numbers[dim]
        if fault := self.observation.fault(numbers[:dim], exposure):
            return fault
        if self.frequency is not None and (reason := count_fault(numbers[-1])):
            return Fault(len(numbers) - 1, reason)
        return None


def _named(*names: str | None) -> tuple[str, ...]:
    return tuple(name for name in names if name is not None)


def free_name(name: str, taken: Container[str]) -> str:
    """A name for a column that we add, which overwrites none of the user's."""
    while name in taken:
        name = f"eb_{name}"
    return name
