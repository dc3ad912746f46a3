"""How a rate shows in a record: which records are possible, and what each one is evidence of.

The prior can weigh a Poisson count or a range of such counts, at any exposure, and can allow for
records of all zeros being missing. It can also weigh successes out of trials. An observation puts
its records into those terms.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import ClassVar

from online_eb.limits import MAX_COUNT, MAX_TRIALS
from online_eb.numerics.arrays import Floats, Mask
from online_eb.records.ranges import with_codes
from online_eb.records.records import Records
from online_eb.records.validation import (
    Fault,
    count_fault,
    record_fault,
    valid_counts,
    valid_records,
)


@dataclasses.dataclass(frozen=True)
class Observation:
    """A count that is Poisson with mean rate × exposure, and is shown or censored to a range."""

    truncated: ClassVar[bool] = False
    """Whether units with no event are missing from the data."""
    has_trials: ClassVar[bool] = False
    """Whether the exposure is a number of trials, which the count cannot exceed."""
    plain_counts: ClassVar[tuple[int, int]] = 0, MAX_COUNT
    """Between these two, a record's largest count shows that `read` would leave it as it is."""

    def read(
        self, counts: Floats, exposures: Floats | None, codes: Floats | None
    ) -> tuple[Records, Mask]:
        """Give every row as evidence for the prior, and say which rows are valid.

        `codes` are those of any censored counts, whose low ends are in `counts`.
        """
        return Records(with_codes(counts, codes), exposures), valid_records(counts, exposures)

    def fault(self, counts: Sequence[float], exposure: float) -> Fault | None:
        """Say what is wrong with one row, if `read` finds it not valid."""
        return record_fault(counts, exposure)


class Truncated(Observation):
    """A Poisson count of a unit that is in the data only if it had an event."""

    truncated = True
    plain_counts = 1, MAX_COUNT

    def read(
        self, counts: Floats, exposures: Floats | None, codes: Floats | None
    ) -> tuple[Records, Mask]:
        records, valid = super().read(counts, exposures, codes)
        return records, valid & counts.any(axis=1)

    def fault(self, counts: Sequence[float], exposure: float) -> Fault | None:
        if not any(counts):
            return Fault(0, "is zero, which truncated data cannot hold")
        return super().fault(counts, exposure)


class Binomial(Observation):
    """A number of successes. The exposure is the number of trials, and the rate is a share."""

    has_trials = True

    def read(
        self, counts: Floats, exposures: Floats | None, codes: Floats | None
    ) -> tuple[Records, Mask]:
        records, valid = super().read(counts, exposures, codes)
        trials = records.exposures_or_ones
        return records, valid & valid_counts(trials) & (counts[:, 0] <= trials) & (
            trials <= MAX_TRIALS
        )

    def fault(self, counts: Sequence[float], exposure: float) -> Fault | None:
        for field, value in enumerate([*counts, exposure]):
            if reason := count_fault(value):
                return Fault(field, reason)
        if exposure > MAX_TRIALS:
            return Fault(1, f"is above the limit of {MAX_TRIALS:.0e} trials")
        if counts[0] > exposure:
            return Fault(0, f"is more than its {exposure:,.0f} trial(s)")
        return None


BINOMIAL = Binomial()
POISSON = Observation()
TRUNCATED = Truncated()
