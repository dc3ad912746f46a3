"""All that is known of some records at their places in a stream, and the scores read from it."""

from __future__ import annotations

import dataclasses
import functools

import numpy as np

from online_eb.habits.verdicts import Verdicts
from online_eb.numerics.arrays import Floats, Mask
from online_eb.prior.readouts import Readouts, Scores
from online_eb.records.ranges import any_censored
from online_eb.records.records import Records
from online_eb.units.appraisal import Appraiser
from online_eb.units.forecast import Forecast
from online_eb.units.habits import Habits, Watched
from online_eb.units.periods import Factors
from online_eb.units.table import Step

DETAILS = ("expected", "surprise", "surprise_low", "sustained", "sustained_low", "normal")


@dataclasses.dataclass
class Outlook:
    """Records, with their units' sums, their shared factors and what habits make of them."""

    appraiser: Appraiser
    records: Records
    step: Step
    factors: Factors
    watched: Watched | None
    excuse: float = 1.0
    """Another multiple of its forecast at which the count of a unit with no habit is in line."""
    has_prior: bool = True
    """With no G yet, there is nothing to be surprised by."""
    is_partial: Mask | None = None
    """Which records may lack some of their events, and so cannot be too low."""
    rates: Floats | None = None
    """The forecast of each count for an exposure of 1, once `blend` has been called."""

    @functools.cached_property
    def multipliers(self) -> Floats:
        """What each record's season and period multiply its unit's rate by."""
        return self.factors.own if self.watched is None else self.factors.own * self.watched.seasons

    def blend(self, habits: Habits, keep: bool) -> Floats:
        """Find the best forecasts, and if `keep`, have the habits learn how good theirs were."""
        self.rates = self._own_rates
        if self.watched is not None:
            self.rates = habits.blended(self.watched, self.rates, keep)
        return self.rates

    def scores(self, readouts: Readouts) -> Scores:
        """Give the rates with each record taken in, and any details. See `blend` for those."""
        sums = dataclasses.replace(self.step.after, baselines=self.records.baselines)
        rates = self.appraiser.rates(sums, readouts, self.factors.latest, self.factors.doubts)
        if not readouts.details:
            return rates
        return rates.adding(self.details(self.records.exposures_or_ones))

    def details(self, exposures: Floats) -> dict[str, Floats]:
        """Give the forecasts at some exposures, the surprises and the normal counts."""
        assert self.rates is not None
        expected = self.rates * exposures[:, None]
        return {"expected": expected} | self.verdicts.columns()

    def forecast(self, exposures: Floats) -> Forecast:
        """Forecast counts at some exposures from the units' past alone, with the blend's means."""
        assert self.rates is not None
        own = self.appraiser.forecast(
            self.step.before, self.multipliers * exposures, self.factors.doubts
        )
        return own.times(self.rates / np.maximum(self._own_rates, 1e-300))

    @functools.cached_property
    def verdicts(self) -> Verdicts:
        """How far out of line each record is: by its unit's habit, or else by its forecast."""
        records = self.records
        verdicts = Verdicts.blank(*records.counts.shape)
        if self.watched is not None:
            verdicts = Verdicts(self.watched.seen)
        is_known = np.all([seen.views["is_known"] for seen in verdicts.seen], axis=0)
        if any_censored(records.counts):
            is_known &= records.counts[:, 0] >= 0
        if len(rows := np.flatnonzero(~is_known)):
            exposures = (self.multipliers * records.exposures_or_ones)[rows]
            forecast = self.appraiser.forecast(
                self.step.before[rows], exposures, self.factors.doubts[rows]
            )
            surprises = np.array(forecast.surprises(records.counts[rows]))
            if self.excuse != 1.0:
                surprises = np.minimum(
                    surprises, forecast.times(self.excuse).surprises(records.counts[rows])
                )
            if not self.has_prior:
                surprises[:] = 0.0
            if self.is_partial is not None:
                surprises[1, self.is_partial[rows]] = 0.0
            verdicts.fill_in(rows, forecast.means, forecast.laws.sds, *surprises)
        for seen, counts in zip(verdicts.seen, records.counts.T, strict=True):
            seen.views["surprises"][np.isnan(counts)] = np.nan
        return verdicts

    @functools.cached_property
    def _own_rates(self) -> Floats:
        return self.appraiser.coming_rates(self.step.before) * self.multipliers[:, None]
