"""Forecasts of counts, and how surprising a count is under its forecast."""

from __future__ import annotations

import dataclasses
import functools
import math

import numpy as np

from online_eb.mixing.counts import CountLaws, SuccessLaws, laws_of
from online_eb.mixing.distribution import MixingDistribution
from online_eb.mixing.predictive import CountDistribution
from online_eb.mixing.quantiles import MEAN, SCALE, WEIGHT
from online_eb.numerics.arrays import Floats
from online_eb.numerics.elementary import exp, log_slope
from online_eb.numerics.jit import kernel
from online_eb.prior.readouts import Readouts
from online_eb.records.ranges import any_censored, ends
from online_eb.units.dispersion import BURSTS, SWINGS

_MOST_SUMMED = 100  # a larger count's tails are left to the incomplete beta function
_LEAST_BY_DIFFERENCE = 1e-7  # and so is a tail too small to be found as one less the rest
_MOST_DOUBT = 1.0
_LEAST_CHANCE = 1e-300


@dataclasses.dataclass(frozen=True)
class Forecast:
    """For some records, the distribution of each count: a mixture of negative binomials.

    Given the rate, a count with mean μ has the variance μ (1 + bursts) + μ² swings.
    """

    outlines: Floats
    """The rates' outlines, shaped (records, counts, 3, components): see `mixing.outlines`."""
    exposures: Floats
    noise: Floats
    """For each count, its bursts and its swings."""
    has_trials: bool = False

    def times(self, factors: float | Floats) -> Forecast:
        """Return the forecast with its rates multiplied, all alike or shaped (records, counts)."""
        outlines = self.outlines.copy()
        outlines[:, :, MEAN:] *= np.asarray(factors)[..., None, None]
        return dataclasses.replace(self, outlines=outlines)

    def widened(self, doubts: float | Floats) -> Forecast:
        """Allow that each rate is multiplied by an unknown factor, whose log has this variance."""
        if not np.any(doubts):
            return self
        spreads = np.expm1(np.minimum(doubts, _MOST_DOUBT)).reshape(-1, 1, 1)
        outlines = self.outlines.copy()
        outlines[:, :, SCALE] += spreads * (outlines[:, :, MEAN] + outlines[:, :, SCALE])
        return dataclasses.replace(self, outlines=outlines)

    def with_changes(self, fresh: Floats, chances: Floats) -> Forecast:
        """Allow that each rate has, by some chance, been drawn anew from the outlines `fresh`."""
        outlines = np.concatenate([self.outlines, fresh], axis=3)
        own = self.outlines.shape[3]
        outlines[:, :, WEIGHT, :own] *= 1 - chances[:, None]
        outlines[:, :, WEIGHT, own:] *= chances[:, None]
        return dataclasses.replace(self, outlines=outlines)

    def next_counts(self, readouts: Readouts) -> dict[str, Floats]:
        """Give the means and the intervals, under the names of the next count."""
        return dict(zip(readouts.next_names, self.laws.summary(readouts.levels), strict=True))

    @functools.cached_property
    def means(self) -> Floats:
        """The expected counts, shaped (records, counts)."""
        rates = np.einsum("ikb,ikb->ik", self.outlines[:, :, WEIGHT], self.outlines[:, :, MEAN])
        return rates * self.exposures[:, None]

    @functools.cached_property
    def doubts(self) -> Floats:
        """The variance of each rate over its squared mean, with no noise."""
        weights, means, scales = np.moveaxis(self.outlines, 2, 0)
        first = np.maximum((weights * means).sum(axis=2, keepdims=True), 1e-150)
        ratios = means / first
        return np.maximum((weights * ratios * (ratios + scales / first)).sum(axis=2) - 1, 0)

    @property
    def laws(self) -> CountLaws:
        """The distributions of the counts, with the noise in them."""
        laws = laws_of(self.outlines, self.exposures, self.has_trials)
        return laws.noisier(*self.noise.T[:, :, None])

    def distribution(self, record: int, coordinate: int) -> CountDistribution:
        """Give the forecast of one count of one record."""
        exposure = float(self.exposures[record])
        weights, means, scales = self.outlines[record, coordinate]
        if isinstance(laws := self.laws, SuccessLaws):
            correlations = np.clip(laws.correlations[record, coordinate], 0, 1 - 1e-9)
            scales = correlations / (1 - correlations)
            shares = MixingDistribution(np.minimum(means, 1), weights, scales=scales, ceiling=1)
            return shares.predictive(exposure)
        bursts, swings = self.noise[coordinate]
        scales = scales + swings * (means + scales) + (bursts / exposure if exposure else 0.0)
        return MixingDistribution(means, weights, scales=scales).predictive(exposure)

    def surprises(self, counts: Floats) -> tuple[Floats, Floats]:
        """-log10 of the chance of a count this high, and of one this low."""
        if any_censored(counts):  # each side gets the least surprise that the range allows
            lows, highs = ends(counts)
            is_open = highs == math.inf
            too_high, _ = self.surprises(lows)
            _, too_low = self.surprises(np.where(is_open, 0.0, highs))
            return too_high, np.where(is_open, 0.0, too_low)
        if self.has_trials:
            known = np.nan_to_num(counts)
            return _surprise(self.laws.at_least(known)), _surprise(self.laws.up_to(known))
        high, low = np.empty((2, *counts.shape))
        _summed_tails(
            self.outlines, np.array(self.exposures), self.noise, np.array(counts), high, low
        )
        rest = ~(high > _LEAST_BY_DIFFERENCE) & ~np.isnan(counts)
        if rest.any():
            laws = self.laws.at(rest)
            high[rest] = laws.at_least(counts[rest])
            low[rest] = laws.up_to(counts[rest])
        return _surprise(high), _surprise(low)


def _surprise(chances: Floats) -> Floats:
    return np.abs(np.log10(np.clip(chances, _LEAST_CHANCE, 1.0)))


@kernel
def _summed_tails(
    outlines: Floats, exposures: Floats, noise: Floats, counts: Floats, high: Floats, low: Floats
) -> None:
    """P(count >= y) and P(count <= y), by summing from zero. They are NaN where y is large."""
    for i in range(len(counts)):
        for k in range(counts.shape[1]):
            y = counts[i, k]
            high[i, k] = low[i, k] = math.nan
            if not y <= _MOST_SUMMED:
                continue
            below = at = 0.0
            for band in range(outlines.shape[3]):
                mean = exposures[i] * outlines[i, k, MEAN, band]
                scale = exposures[i] * outlines[i, k, SCALE, band]
                scale += noise[k, SWINGS] * (mean + scale) + noise[k, BURSTS]
                shrink = 1.0 / (1.0 + scale)
                term = outlines[i, k, WEIGHT, band] * exp(-mean * log_slope(1.0 + scale))
                for count in range(int(y) if term else 0):
                    below += term
                    term *= (mean + count * scale) * (shrink / (count + 1))
                at += term
            high[i, k] = 1.0 - below
            low[i, k] = below + at
