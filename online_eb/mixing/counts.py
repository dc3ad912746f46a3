"""The distributions of many counts at once, each a mixture of a few negative binomials."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from online_eb.numerics.arrays import Floats, Mask

_LEAST_SCALE = 1e-9


class CountLaws(NamedTuple):
    """Components along the last axis. One has the variance mean × (1 + scale)."""

    weights: Floats
    means: Floats
    scales: Floats

    @classmethod
    def of(cls, outlines: Floats, exposures: Floats) -> CountLaws:
        """Give the laws of Poisson counts, from their rates' outlines."""
        weights, means, scales = np.moveaxis(outlines, 2, 0)
        exposures = exposures[:, None, None]
        return cls(weights, exposures * means, exposures * scales)

    @property
    def sds(self) -> Floats:
        """The standard deviation of each count."""
        gaps = self.means - (self.weights * self.means).sum(axis=-1, keepdims=True)
        return np.sqrt((self.weights * (gaps**2 + self.means * (1 + self.scales))).sum(axis=-1))

    def at(self, chosen: Mask) -> CountLaws:
        """Return some of the laws, in one row."""
        return CountLaws._make(part[chosen] for part in self)

    def up_to(self, counts: Floats) -> Floats:
        """Give the chance of each count or a lower one."""
        from scipy import special

        used, y, shapes, scales = self._components(counts)
        chances = np.ones(used.shape)
        chances[used] = special.betainc(shapes, y + 1, 1 / (1 + scales))
        return (self.weights * chances).sum(axis=-1)

    def at_least(self, counts: Floats) -> Floats:
        """Give the chance of each count or a higher one."""
        from scipy import special

        used, y, shapes, scales = self._components(counts)
        chances = np.zeros(used.shape)
        chances[used] = special.betainc(np.maximum(y, 1), shapes, scales / (1 + scales))
        return np.where(counts > 0, (self.weights * chances).sum(axis=-1), 1.0)

    def summary(self, levels: Floats) -> list[Floats]:
        """Give the means, and then the quantiles at each level."""
        return [(self.weights * self.means).sum(axis=-1), *map(self.quantiles, levels.tolist())]

    def quantiles(self, level: float) -> Floats:
        """Find for each law the least count at which its distribution function reaches a level."""
        means = (self.weights * self.means).sum(axis=-1)
        sds = self.sds
        odds = np.sqrt(level / (1 - level))  # Cantelli's inequality brackets the quantile
        lows = np.maximum(np.floor(means - sds / odds), 0) - 1
        highs = np.ceil(means + sds * odds)
        while (unsettled := highs - lows > np.maximum(1, 1e-12 * highs)).any():
            middles = np.floor((lows[unsettled] + highs[unsettled]) / 2)
            is_enough = self.at(unsettled).up_to(middles) >= level
            highs[unsettled] = np.where(is_enough, middles, highs[unsettled])
            lows[unsettled] = np.where(is_enough, lows[unsettled], middles)
        return highs

    def _components(self, counts: Floats) -> tuple[Mask, Floats, Floats, Floats]:
        """Find the components that can have an event, with their counts, shapes and scales."""
        used = (self.weights > 0) & (self.means > 0)
        scales = np.maximum(self.scales[used], _LEAST_SCALE)
        y = np.broadcast_to(counts[..., None], used.shape)[used]
        return used, y, self.means[used] / scales, scales
