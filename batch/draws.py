"""Many draws of G, held end to end so that one pass conditions them all."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from online_eb.mixing.distribution import MixingDistribution
from online_eb.numerics.arrays import Floats, Ints

_CHUNK_CELLS = 2**21


class Given(NamedTuple):
    """What each draw makes of some records. The draws run along the last axis."""

    log_pmf: Floats
    means: Floats
    variances: Floats


@dataclasses.dataclass(frozen=True)
class Draws:
    """The components of every draw, and where each draw starts among them."""

    components: MixingDistribution
    starts: Ints

    def given(self, y: ArrayLike, exposure: ArrayLike) -> Given:
        """The probability of records, and the posterior moments of their rates."""
        components = self.components
        starts = self.starts
        records, shape = components.as_records(y, exposure)
        weights = np.maximum(components.weights, 1e-300)
        log_pmf = np.empty((len(records), len(starts)))
        means, variances = np.empty((2, len(records), components.dim, len(starts)))
        sizes = np.diff([*starts, len(weights)])
        step = max(_CHUNK_CELLS // len(weights), 1)
        for first in range(0, len(records), step):
            rows = slice(first, first + step)
            part = records[rows]
            logs = sum(components.log_likelihoods(part), np.log(weights))
            peaks = np.maximum.reduceat(logs, starts, axis=1)
            masses = np.exp(np.maximum(logs - np.repeat(peaks, sizes, axis=1), -300))
            evidence = self._sums(masses)
            log_pmf[rows] = peaks + np.log(evidence / self._sums(weights))
            for k, axis in enumerate(components.axes):
                after = axis.given(part.counts[:, k, None], np.asarray(part.exposures)[:, None])
                moments = masses * after.means
                means[rows, k] = mean = self._sums(moments) / evidence
                square = self._sums(moments * (after.means + after.dispersions)) / evidence
                variances[rows, k] = np.maximum(square - mean**2, 0)
        shape = (*shape, *components.coordinate_shape, len(starts))
        return Given(log_pmf, means.reshape(shape), variances.reshape(shape))

    def seen(self, exposures: Floats) -> Floats:
        """The chance of any event at all, shaped (exposures, draws)."""
        zeros = np.zeros(self.components.dim)
        return np.maximum(-np.expm1(self.given(zeros, exposures).log_pmf), 1e-15)

    def _sums(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self.starts, axis=-1)
