"""The components that a mixing distribution has along one coordinate, and the default grids."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from online_eb.errors import InputError
from online_eb.mixing import betas, likelihood
from online_eb.mixing.censoring import in_range
from online_eb.numerics.arrays import Floats, Ints
from online_eb.records.columns import as_numbers
from online_eb.records.ranges import any_censored

_WIDTH = 0.6  # a component's sd over the spacing: the least at which equal weights look flat
_LEAST_SHAPE = 3.0  # wider components would reach every count, and so slow every update
_HIGHEST_RATE = 1e17
_LEAST_SHARE = 1e-13  # one less a smaller share would round too far

DEFAULT_TRIALS = 1024.0
"""The grid for shares is laid out for so many trials, until records show how many they have."""

# By dimension: the lowest rate, the step in √rate, the longest and shortest step in log rate,
# and the rate past which that shortest step lengthens. Cells multiply, so more axes are coarser.
_SPACINGS = {
    1: (1e-6, 0.125, 0.5, 0.02, 1e4),
    2: (1e-4, 0.18, 0.8, 0.08, 300),
    3: (1e-3, 0.3, 1.2, 0.2, 100),
    4: (3e-3, 0.42, 1.7, 0.5, 30),
    5: (1e-2, 0.6, 2.2, 0.8, 20),
    6: (2e-2, 0.7, 2.5, 1.0, 10),
}


@dataclasses.dataclass(eq=False)  # not frozen, which would treble the time to make one
class Axis:
    """Gamma components (see `likelihood`), or under a `ceiling` beta ones (see `betas`).

    A point's `blur` is the sd that smooths quantiles.
    """

    means: Floats
    scales: Floats
    blurs: Floats
    ceiling: float = math.inf

    def __len__(self) -> int:
        return len(self.means)

    def __getitem__(self, index: slice | Ints) -> Axis:
        return Axis(self.means[index], self.scales[index], self.blurs[index], self.ceiling)

    def __truediv__(self, divisor: float) -> Axis:
        parts = self.means / divisor, self.scales / divisor, self.blurs / divisor
        return Axis(*parts, self.ceiling / divisor)

    @property
    def bound(self) -> float | None:
        """The ceiling as kernels take it. Given None, numba compiles nothing for betas."""
        return None if self.ceiling == math.inf else self.ceiling

    @property
    def dispersions(self) -> Floats:
        """Each component's variance over its mean."""
        if self.bound is None:
            return self.scales
        return self.scales * np.maximum(self.ceiling - self.means, 0) / (self.ceiling + self.scales)

    def mirrored(self) -> Axis:
        """Return the components of the ceiling less the rate."""
        means = np.maximum(self.ceiling - self.means, 0.0)
        return Axis(means, self.scales, self.blurs, self.ceiling)

    @classmethod
    def of_points(cls, points: ArrayLike) -> Axis:
        """Point masses that stand for the cells around them."""
        means = as_numbers(points, "grid point").copy()
        if means.ndim != 1 or len(means) < 2:
            raise InputError("a grid needs a flat list of at least two points")
        if not (np.isfinite(means).all() and means[0] >= 0 and (np.diff(means) > 0).all()):
            raise InputError("grid points must be finite, non-negative and increasing")
        return cls(means, np.zeros_like(means), _WIDTH * np.gradient(means))

    def widened(self, spread: float) -> Axis:
        """Multiply every rate by a factor whose mean is 1 and whose variance is `spread`.

        Under a ceiling, it multiplies the distance to the nearer end.
        """
        distances = np.minimum(self.means, np.maximum(self.ceiling - self.means, 0))
        scales = self.scales + spread * (distances + self.scales)
        return Axis(self.means, scales, self.blurs, self.ceiling)

    def given(self, count: float | Floats, exposure: float | Floats) -> Axis:
        """Each component's posterior. For a censored count, the gamma with its two moments."""
        shrink = 1 / (1 + exposure * self.scales)
        if not any_censored(np.asarray(count)):
            means = np.minimum((self.means + count * self.scales) * shrink, self.ceiling)
            return Axis(means, self.scales * shrink, self.blurs, self.ceiling)
        counts = in_range(count, exposure * self.means, exposure * self.scales)
        means = self.means + counts.mean * self.scales
        widening = 1 + self.scales * counts.variance / np.maximum(means, likelihood.SMALLEST_MEAN)
        return Axis(means * shrink, self.scales * shrink * widening, self.blurs)

    def log_likelihoods(self, counts: Floats, exposures: Floats) -> Floats:
        """log p(count | exposure, component), shaped (records, components)."""
        out = np.empty((len(counts), len(self)))
        if self.bound is not None:
            components = self.means.copy(), self.scales.copy(), self._tabulated
            betas.log_likelihoods(counts.copy(), exposures.copy(), self.ceiling, *components, out)
            return out
        likelihood.log_likelihoods(np.maximum(counts, 0.0), exposures.copy(), *self._constants, out)
        if len(rows := np.flatnonzero(counts < 0)):
            e = exposures[rows, None]
            out[rows] = in_range(counts[rows, None], e * self.means, e * self.scales).log_chance
        return out

    def coefficients(self, counts: int) -> Floats:
        """Tabulate the parts of the likelihood that depend only on a count, for so many counts."""
        if self.bound is None:
            return likelihood.coefficients(self.means, self.scales, counts)
        return betas.coefficients(self.means, self.scales, self.ceiling, counts)

    @functools.cached_property
    def _tabulated(self) -> Floats:
        return self.coefficients(likelihood.TABULATED_COUNTS)

    @functools.cached_property
    def _constants(self) -> tuple[Floats, Floats, Floats, Floats]:
        means = self.means.copy()
        scales = self.scales.copy()
        return means, scales, likelihood.shape_terms(means, scales), self._tabulated


@functools.cache
def default_axis(dim: int) -> Axis:
    """Overlapping gammas from nearly zero to past the largest count, for an exposure near 1.

    A Poisson likelihood is 0.5 wide in √rate, so the steps are even in √rate; at both ends they
    turn even in log rate. There a likelihood can be narrower than a step, which is why the
    components are gammas and not points: the posterior can then settle between two of them.
    """
    return _spaced(*_SPACINGS[min(dim, max(_SPACINGS))])


@functools.lru_cache(32)
def fine_axis(ceiling: float = math.inf) -> Axis:
    """The default for one count, with a point at zero and twice the cells among rare events."""
    lowest, root_step, longest, shortest, knee = _SPACINGS[1]
    if ceiling < math.inf:
        return _spaced_under(ceiling, lowest, root_step, longest / 2, shortest)
    return concatenated([ZERO, _spaced(lowest, root_step, longest / 2, shortest, knee)])


def gammas(means: ArrayLike, scales: ArrayLike, ceiling: float = math.inf) -> Axis:
    """Components with these means and scales, and no blur. Under a ceiling they are betas."""
    means, scales = np.broadcast_arrays(np.asarray(means, float), np.asarray(scales, float))
    return Axis(means.copy(), scales.copy(), np.zeros(len(means)), ceiling)


def concatenated(axes: Sequence[Axis]) -> Axis:
    """The components of several axes, end to end."""
    return Axis(
        np.concatenate([axis.means for axis in axes]),
        np.concatenate([axis.scales for axis in axes]),
        np.concatenate([axis.blurs for axis in axes]),
        min(axis.ceiling for axis in axes),
    )


ZERO = gammas([0.0], [0.0])
"""The rate of a unit that can have no event."""


def _spaced(lowest: float, root_step: float, longest: float, shortest: float, knee: float) -> Axis:
    means = [lowest]
    steps = []
    while means[-1] < _HIGHEST_RATE:
        rate = means[-1]
        near = min(longest, 2 * root_step / math.sqrt(rate))
        steps.append(min(max(near, shortest * (1 + rate / knee) ** 0.25), 20.0))
        means.append(min(rate * math.exp(steps[-1]), _HIGHEST_RATE))
    shapes = np.maximum((_WIDTH * np.array([*steps, steps[-1]])) ** -2, _LEAST_SHAPE)
    return Axis(np.array(means), means / shapes, np.zeros(len(means)))


def _spaced_under(
    ceiling: float, lowest: float, root_step: float, longest: float, shortest: float
) -> Axis:
    """Space betas as `_spaced` does gammas, in the log of the odds and alike from both ends."""
    least = max(lowest / ceiling, _LEAST_SHARE)
    shares = []
    steps = []
    log_odds = 0.0
    while (share := 1 / (1 + math.exp(-log_odds))) > least:
        variance = share * (1 - share)
        near = 2 * root_step / math.sqrt(ceiling * variance)
        shares.append(share)
        steps.append(min(max(near, shortest * (4 * variance) ** -0.15), longest))
        log_odds -= steps[-1]
    uppers = ceiling * (1 - np.array([*shares, 0.0]))
    lowers = ceiling - uppers  # so that mirroring gives the very same numbers
    shapes = np.maximum((_WIDTH * np.array(steps)) ** -2 / (1 - np.array(shares)), _LEAST_SHAPE)
    scales = lowers / np.append(shapes, 1.0)
    return gammas(np.r_[lowers[:0:-1], uppers], np.r_[scales[:0:-1], scales], ceiling)
