"""Counting the records that a run loses to their times, and saying why if they are most of all."""

from __future__ import annotations

import dataclasses

from online_eb.messages import option
from online_eb.numerics.arrays import Floats
from online_eb.units.windowing import Windowing

_FEWEST = 20


@dataclasses.dataclass
class Losses:
    """What has become of the records of one run."""

    windowing: Windowing
    records: int = 0
    late: int = 0
    late_after_idling: int = 0
    strays: int = 0
    longest_delay: float = 0.0
    has_kept_any: bool = False

    def add_late(self, delays: Floats, after_idling: bool) -> None:
        """Count late records, given how far each was behind the clock."""
        self.late += len(delays)
        self.longest_delay = max(self.longest_delay, float(delays.max()))
        if after_idling:
            self.late_after_idling += len(delays)

    def are_most(self, lost: int) -> bool:
        """Whether so many are over half of a fair number of records."""
        return self.records >= _FEWEST and 2 * lost > self.records

    def explanation(self, clock: float) -> str:
        """Say how many were lost, why, and what to do, given where the clock stands."""
        if self.strays > self.late:
            return (
                f"{self.strays:,} of {self.records:,} records were far ahead of the stream's "
                f"clock, which some unit keeps at {self.windowing.spelling(clock)}. The rejects "
                "name the units; put the wrong clocks right"
            )
        count = f"{self.late:,} of {self.records:,} records were late"
        if 2 * self.late_after_idling > self.late:
            return (
                f"{count}, as their partitions had been taken for idle. A longer "
                f"{option('idle_seconds')} waits for them"
            )
        if not self.has_kept_any:
            return (
                f"{count}, as the state's windows have closed up to "
                f"{self.windowing.spelling(clock)}. If that time is wrong, "
                f"{option('reset_clock', True)} puts it back and keeps the model. If these are old "
                "records, they need a new state"
            )
        lateness = self.windowing.duration(self.longest_delay)
        return (
            f"{count}, by up to {lateness}, as they are not in the order of their times. Sort "
            f"them, or start a new state with {option('lateness', lateness)}"
        )
