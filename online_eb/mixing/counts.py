"""The distributions of many counts at once, each a mixture of a few simple ones."""

from __future__ import annotations

import dataclasses

import numpy as np

from online_eb.mixing import betas
from online_eb.numerics.arrays import Floats, Mask

_LEAST_SCALE = 1e-9


@dataclasses.dataclass(frozen=True)
class CountLaws:
    """Negative binomials along the last axis. One has the variance mean × (1 + scale)."""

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
        return np.sqrt(
            (self.weights * (gaps**2 + self.means * np.maximum(1 + self.scales, 0))).sum(axis=-1)
        )

    def at(self, chosen: Mask) -> CountLaws:
        """Return some of the laws, in one row."""
        return type(self)(*(getattr(self, part.name)[chosen] for part in dataclasses.fields(self)))

    def noisier(self, bursts: Floats, swings: Floats) -> CountLaws:
        """Return the laws with a variance of μ (1 + bursts + μ swings) where it was μ."""
        scales = self.scales + swings * (self.means + self.scales) + bursts
        return CountLaws(self.weights, self.means, scales)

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


@dataclasses.dataclass(frozen=True)
class SuccessLaws(CountLaws):
    """Beta-binomials. They vary less than Poisson counts may, so their scales may be negative."""

    trials: Floats

    @classmethod
    def of(cls, outlines: Floats, exposures: Floats) -> CountLaws:
        """Give the laws of the successes in so many trials, from their shares' outlines."""
        weights, shares, dispersions = np.moveaxis(outlines, 2, 0)
        trials = np.broadcast_to(np.rint(exposures)[:, None, None], shares.shape)
        return cls(weights, trials * shares, (trials - 1) * dispersions - shares, trials)

    def noisier(self, bursts: Floats, swings: Floats) -> CountLaws:
        others = 1 - self._shares
        scales = self.scales + others * (bursts + swings * self.means * others)
        most = self.trials * others - 1  # as where all trials have the same outcome
        return SuccessLaws(self.weights, self.means, np.minimum(scales, most), self.trials)

    def up_to(self, counts: Floats) -> Floats:
        return self._at_most(counts[..., None], self._shares)

    def at_least(self, counts: Floats) -> Floats:
        return self._at_most(self.trials - counts[..., None], 1 - self._shares)

    @property
    def correlations(self) -> Floats:
        """For each component, the correlation between any two of its trials."""
        excess = (1 + self.scales) / np.maximum(1 - self._shares, 1e-16) - 1
        return excess / np.maximum(self.trials - 1, 1)

    @property
    def _shares(self) -> Floats:
        return np.minimum(self.means / np.maximum(self.trials, 1), 1.0)

    def _at_most(self, counts: Floats, shares: Floats) -> Floats:
        chances = betas.count_cdf(counts, self.trials, shares, self.correlations)
        return (self.weights * chances).sum(axis=-1)


def laws_of(outlines: Floats, exposures: Floats, has_trials: bool) -> CountLaws:
    """Give the laws of counts at some exposures, from their rates' outlines."""
    return (SuccessLaws if has_trials else CountLaws).of(outlines, exposures)
