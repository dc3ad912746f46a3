"""Telling a sudden change of the whole fleet from its usual ups and downs."""

from __future__ import annotations

import dataclasses
import math

_LEAST_JUMP = math.log(2)
_JUMP_IN_SD = 4.0
_DOUBT = 10.0
_SETTLING_WINDOWS = 3
_LONGEST_SHOCK = 100  # windows, after which the new level is the usual one
_MEMORY = 1000  # of the usual size of a change, in windows


@dataclasses.dataclass
class ShockDetector:
    """Tells a sudden change of the whole fleet from its usual ups and downs, once for each."""

    windows: int = 0
    previous: float = 0.0
    """The log of the last window's factor."""
    variance: float = 0.0
    """The variance of the changes in the log of the shared factor."""
    before_shock: float | None = None
    shock_start: int = 0

    def update(self, factor: float, expected: float) -> float | None:
        """Take in a window's factor, and give its ratio to the one before if a shock begins.

        `expected` is the fleet's count at a factor of 1.
        """
        log_factor = math.log(factor)
        previous = self.previous if self.windows else log_factor
        change = log_factor - previous
        threshold = self._jump_threshold(expected * max(factor, math.exp(previous)))
        is_jump = self.windows >= _SETTLING_WINDOWS and abs(change) > threshold
        self.windows += 1
        self.previous = log_factor
        usual = threshold if is_jump else change
        self.variance += (usual**2 - self.variance) / min(self.windows, _MEMORY)
        if self.before_shock is not None:
            is_return = is_jump and change * (previous - self.before_shock) < 0
            if is_return or self._has_faded(log_factor - self.before_shock):
                self.before_shock = None
        elif is_jump:
            self.before_shock = previous
            self.shock_start = self.windows
            return math.exp(change)
        return None

    def _jump_threshold(self, count: float) -> float:
        """The least change in the log that is a jump, where the fleet has about this count."""
        variance = max(self.variance, 2 * (1 / (1 + count)))
        variance *= 1 + _DOUBT / max(self.windows, 1)  # a few changes may all have been small
        return max(_JUMP_IN_SD * math.sqrt(variance), _LEAST_JUMP)

    def _has_faded(self, gap: float) -> bool:
        """Whether a shock is over, with the log factor this far from where it was before."""
        return abs(gap) < _LEAST_JUMP / 4 or self.windows - self.shock_start > _LONGEST_SHOCK

    def rescale(self, factor: float) -> None:
        """Hear that factors are from now on this many times what they were."""
        self.previous += math.log(factor)
        if self.before_shock is not None:
            self.before_shock += math.log(factor)
