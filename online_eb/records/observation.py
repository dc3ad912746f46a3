"""How a rate shows in a record: which records are possible, and what each one is evidence of.

The prior can weigh a Poisson count or a range of such counts, at any exposure, and can allow for
records of all zeros being missing. An observation puts its records into those terms.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import ClassVar

from online_eb.limits import MAX_COUNT
from online_eb.numerics.arrays import Floats, Mask
from online_eb.records.ranges import with_codes
from online_eb.records.records import Records
from online_eb.records.validation import Fault, record_fault, valid_records


@dataclasses.dataclass(frozen=True)
class Observation:
    """A count that is Poisson with mean rate × exposure, and is shown or censored to a range."""

    truncated: ClassVar[bool] = False
    """Whether units with no event are missing from the data."""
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


POISSON = Observation()
TRUNCATED = Truncated()
