"""What all the units of a window have in common: a daily cycle, or a shock to the whole fleet."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from online_eb.numerics.arrays import Floats
from online_eb.numerics.blas import one_blas_thread
from online_eb.units.forecast import BURSTS, SWINGS, Forecast

_LEAST_UNITS = 3  # with fewer, one unit's trouble could not be told from everyone's
_LEAST_SPREAD = 0.02  # so that no unit, however busy, counts for more than 50 events
_OUTLYING = 12.0  # the deviance past which a unit has no say
_NEARLY_ALL = 0.99
_LEAST_JUMP = math.log(2)
_JUMP_IN_SD = 4.0
_DOUBT = 10.0
_SETTLING_WINDOWS = 3
_LONGEST_SHOCK = 100  # windows, after which the new level is the usual one
_MEMORY = 1000  # of the usual size of a change, in windows


@one_blas_thread
def shared_factor(counts: Floats, forecast: Forecast) -> float:
    """How many times its forecast the typical unit's count is. Units far from that are left out.

    One event is added to both sides, which keeps the factor of a quiet window above zero.
    """
    means = forecast.means.sum(axis=1)
    bursts, swings = forecast.noise[:, BURSTS], forecast.noise[:, SWINGS]
    excess = (forecast.means * bursts + forecast.means**2 * (forecast.doubts + swings)).sum(axis=1)
    watched = means > 1e-100
    if np.count_nonzero(watched) < _LEAST_UNITS:
        return 1.0
    y = counts.sum(axis=1)[watched]
    means = means[watched]
    spreads = np.maximum(excess[watched] / means / means, _LEAST_SPREAD)

    factor = _ratio(y, means, spreads, (y.sum() + 1) / (means.sum() + 1))
    near = _deviances(y, factor * means, spreads) < _OUTLYING
    if y[near].sum() >= _NEARLY_ALL * y.sum() and near.mean() > _NEARLY_ALL:
        return _ratio(y[near], means[near], spreads[near], factor)
    median = np.quantile(
        y / means, 0.5, weights=means / (1 + spreads * means), method="inverted_cdf"
    )
    starts = [1.0, factor, max(float(median), 1 / (means.sum() + 1))]
    return min(_without_outliers(y, means, spreads, start) for start in starts)[1]


def _ratio(y: Floats, means: Floats, spreads: Floats, factor: float) -> float:
    """The most likely factor of negative binomial counts, from a guess at it."""
    for _ in range(3):
        weights = 1 / (1 + spreads * (factor * means))
        factor = float((weights @ y + 1) / (weights @ means + 1))
    return factor


def _without_outliers(
    y: Floats, means: Floats, spreads: Floats, factor: float
) -> tuple[float, float]:
    """The misfit and the factor that result from a guess."""
    deviances = _deviances(y, factor * means, spreads)
    for _ in range(2):
        near = deviances < _OUTLYING
        factor = _ratio(y[near], means[near], spreads[near], factor)
        deviances = _deviances(y, factor * means, spreads)
    return float(np.minimum(deviances, _OUTLYING).sum()), factor


def _deviances(y: Floats, means: Floats, spreads: Floats) -> Floats:
    ratios = (1 + spreads * y) / (1 + spreads * means)
    return 2 * (y * np.log(np.maximum(y, 1) / means) - (y + 1 / spreads) * np.log(ratios))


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
