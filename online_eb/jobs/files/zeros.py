"""Noticing that a table shows no zero, which sums over units' rows would hide."""

from __future__ import annotations

import dataclasses
import math
from typing import Self

import numpy as np

from online_eb.messages import at_command_line, option
from online_eb.records.ranges import Between, codes_in, from_code
from online_eb.records.records import Records
from online_eb.records.schema import Schema
from online_eb.records.times import LEAST_EPOCH

_MANY = 8  # if so many zeros are expected, seeing none is no chance


@dataclasses.dataclass
class SmallCounts:
    """What is known of the small counts in some rows, and of the times that the rows span."""

    zeros: int = 0
    ones: int = 0
    twos: int = 0
    hidden: int = 0
    ranges: set[float] = dataclasses.field(default_factory=set)
    earliest: float = math.inf
    latest: float = -math.inf

    def with_records(self, records: Records) -> Self:
        """Take in more records. Once there is a zero, nothing else matters."""
        if self.zeros or not len(records):
            return self
        counts = records.counts.sum(axis=1)
        self.zeros += int(np.count_nonzero(counts == 0))
        self.ones += int(np.count_nonzero(counts == 1))
        self.twos += int(np.count_nonzero(counts == 2))
        self.hidden += int(np.count_nonzero(counts < 0))
        self.ranges.update(codes_in(records.counts).tolist())
        if records.times is not None:
            self.earliest = min(self.earliest, float(records.times.min()))
            self.latest = max(self.latest, float(records.times.max()))
        return self

    def __add__(self, other: SmallCounts) -> SmallCounts:
        return SmallCounts(
            self.zeros + other.zeros,
            self.ones + other.ones,
            self.twos + other.twos,
            self.hidden + other.hidden,
            self.ranges | other.ranges,
            min(self.earliest, other.earliest),
            max(self.latest, other.latest),
        )

    def note(self, schema: Schema) -> str | None:
        """Say what has probably become of the zeros, if there should be some."""
        if self.zeros or schema.events or schema.truncated:
            return None
        if self.ranges:
            return self._note_on_hidden()
        expected = self.ones**2 / (2 * (self.twos + 1))  # Chao's lower bound
        if schema.unit is None or expected < _MANY:
            return None
        return (
            f"No row has a count of 0, where about {expected:,.0f} or more would be expected. If "
            f"a unit has no row for a period with no event, every rate is too high: "
            f"{self._way_to_fill(schema)}."
        )

    def _note_on_hidden(self) -> str | None:
        ranges = [found for found in map(from_code, self.ranges) if isinstance(found, Between)]
        lowest = min(ranges, key=lambda found: (found.low, found.high or math.inf), default=None)
        if lowest is None or lowest.low != 1 or lowest.high is None or self.hidden < _MANY:
            return None
        return (
            f"Hidden counts are read as {lowest}, yet no zero is shown. If zeros are hidden too, "
            f"small units' rates are far too high: use {option('suppressed', f'0-{lowest.high}')}."
        )

    def _way_to_fill(self, schema: Schema) -> str:
        if schema.time is None or schema.exposure is not None:
            return "add those rows, with counts of 0"
        job = "`online-eb stream`" if at_command_line() else "stream"
        span = math.ceil(self.latest - self.earliest)
        window = option("window", 1)
        if self.latest >= LEAST_EPOCH:
            window = f"a {option('window')} of one period"
        return (
            f"give the same file and columns to {job} with {window} {option('lateness', span)} "
            f"{option('flush', True)}, which fills in the zeros"
        )
