"""What a unit's sums are worth, and the rates and the forecasts that follow from them."""

from __future__ import annotations

import dataclasses

import numpy as np

from online_eb.numerics.arrays import Floats
from online_eb.prior.prior import Prior
from online_eb.prior.readouts import MEAN_ONLY, Readouts, Scores
from online_eb.records.records import Records
from online_eb.units import censored
from online_eb.units.dispersion import Dispersion, divided
from online_eb.units.forecast import Forecast
from online_eb.units.noise import Noise
from online_eb.units.table import Step


@dataclasses.dataclass
class Appraiser:
    """Reads sums in the light of G, the dispersion and the noise, as those are at the time."""

    prior: Prior
    dispersion: Dispersion
    noise: Noise
    allows_changes: bool
    """Whether a unit's rate may have been drawn anew, as it may if the half-life is learnt."""

    def weighed(self, step: Step) -> Step:
        """Return a step with its sums replaced by what they are worth."""
        tallies = step.tallies or (None, None)
        before, after = map(self.worth, (step.before, step.after), step.sizes, tallies)
        return step._replace(before=before, after=after)

    def worth(self, sums: Records, sizes: Floats, tallies: censored.Tallies | None) -> Records:
        """Take any censored records into some sums, and divide them by their dispersions."""
        whole = sums
        if tallies is not None:
            whole = censored.equivalent(sums, tallies, self.gammas_of_g(sums))
        if self.dispersion.is_poisson:
            return whole
        return divided(whole, self.dispersion.of(sums, sizes))

    def rates(
        self, sums: Records, readouts: Readouts, levels: float | Floats, doubts: float | Floats
    ) -> Scores:
        """Read the posteriors given some sums, at shared factors whose logs have these variances.

        Any baselines of the sums apply to the thresholds, and not yet to the rates.
        """
        levels = np.atleast_1d(levels)
        if not len(readouts.thresholds):
            sums = dataclasses.replace(sums, baselines=None)
        elif len(np.unique(levels)) == 1:
            readouts = readouts._replace(thresholds=readouts.thresholds / levels[0])
        else:
            sums = dataclasses.replace(sums, baselines=levels * sums.baselines_or_ones)
        scores = self.prior.score(sums, readouts).times(levels[:, None])
        return scores.widened(doubts, readouts.levels)

    def coming_rates(self, pasts: Records) -> Floats:
        """Give the means of what `forecast` gives for an exposure of 1, in far less time."""
        rates = self.prior.score(pasts, MEAN_ONLY)["rate"]
        if not self._has_changes:
            return rates
        fresh = self.prior.score(_nothing(pasts), MEAN_ONLY)["rate"]
        return rates + self.noise.changes * (fresh - rates)

    def forecast(self, pasts: Records, exposures: Floats, doubts: float | Floats = 0.0) -> Forecast:
        """Forecast counts, at shared factors whose logs have these variances."""
        outlines = self.prior.outline(pasts)
        if self.prior.design.has_trials:  # the noise and the shared factors are those of rates
            return Forecast(outlines, exposures, self.dispersion.allowance, has_trials=True)
        forecast = Forecast(outlines, exposures, self._allowance)
        if self._has_changes:
            forecast = forecast.with_changes(self._outlines_of_g(pasts), self.noise.changes)
        return forecast.widened(doubts)

    def learn_noise(self) -> None:
        """Have the noise learn from the records that it holds."""
        if held := self.noise.take():
            pasts, records = held
            own = Forecast(self.prior.outline(pasts), records.exposures_or_ones, self._allowance)
            fresh = dataclasses.replace(own, outlines=self._outlines_of_g(pasts))
            self.noise.update(own, fresh if self.allows_changes else None, records.counts)

    def gammas_of_g(self, sums: Records) -> Floats:
        """For each unit, give the shape and the rate of a gamma like its group's G."""
        g = Forecast(self._outlines_of_g(sums), np.ones(len(sums)), self.noise.allowance)
        shapes = 1 / np.clip(g.doubts[:, 0], 1e-4, 10)
        return np.column_stack([shapes, shapes / np.maximum(g.means[:, 0], 1e-100)])

    @property
    def _has_changes(self) -> bool:
        return self.allows_changes and bool(self.noise.changes.any())

    @property
    def _allowance(self) -> Floats:
        """The bursts and swings of forecasts. Until those show their own, the dispersion's."""
        if self.noise.is_unsure:
            return np.maximum(self.noise.allowance, self.dispersion.allowance)
        return self.noise.allowance

    def _outlines_of_g(self, sums: Records) -> Floats:
        return self.prior.outline(_nothing(sums))


def _nothing(sums: Records) -> Records:
    """Give the sums of new units in the same groups."""
    zeros = np.zeros_like(sums.counts)
    return Records(zeros, zeros[:, 0], sums.groups, sums.labels)
