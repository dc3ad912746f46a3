"""The simple forecasts that a user would make without this library."""

from __future__ import annotations

import math

import numpy as np

from online_eb.batch.classical import BetaBinomial, GammaPoisson
from online_eb.numerics.arrays import Floats, Ints
from online_eb.records.snapshot import Snapshot

RAW, POOLED, GAMMA, LAST, EWMA = "raw rate", "pooled mean", "gamma fit", "last period", "best EWMA"

BETA = "beta fit"

_INSTANT = 1e-4  # a half-life after which only a unit's last period is left


class Rivals:
    """Each unit's sums of one count, faded by each of several half-lives in periods."""

    def __init__(self, units: int, periods: int, has_trials: bool) -> None:
        """With one period nothing can fade, and only the rivals that need no time take part."""
        self.half_lives = []
        if periods > 1:
            self.half_lives = (2 ** np.arange(-1, math.log2(periods) + 2, 0.5)).tolist()
        self._decays = math.log(2) / np.array([math.inf, _INSTANT, *self.half_lives])
        self._counts, self._exposures = np.zeros((2, units, len(self._decays)))
        self._latest = np.zeros(units)
        self._totals = np.zeros(2)
        self._has_trials = has_trials
        self._head_start = 0.0, 0.0

    def learn(self, units: Ints, periods: Ints, counts: Floats, exposures: Floats) -> None:
        """Take in records, none of which is earlier than any before."""
        distinct, places = np.unique(units, return_inverse=True)
        earlier = self._latest[distinct]
        np.maximum.at(self._latest, units, periods)
        for k, decay in enumerate(self._decays):
            fades = np.exp(-decay * (self._latest[distinct] - earlier))
            weights = np.exp(-decay * (self._latest[units] - periods))
            for sums, terms in ((self._counts, counts), (self._exposures, exposures)):
                sums[distinct, k] = fades * sums[distinct, k] + np.bincount(places, weights * terms)
        self._totals += counts.sum(), exposures.sum()

    def fit_prior(self) -> None:
        """Fit a gamma or a beta G to the units as they now are."""
        seen = self._exposures[:, 0] > 0
        counts, exposures = self._counts[seen, 0], self._exposures[seen, 0]
        if self._has_trials:
            beta = BetaBinomial().fit(Snapshot.from_counts(counts, trials=exposures))
            self._head_start = beta.a, beta.a + beta.b
        else:
            gamma = GammaPoisson().fit(Snapshot.from_counts(counts, exposures))
            self._head_start = gamma.shape, gamma.rate

    @property
    def pooled(self) -> float:
        """The rate of all units together. Half an event stands in for none."""
        return float(max(self._totals[0], 0.5) / self._totals[1])

    def rates(self, units: Ints) -> tuple[dict[str, Floats], Floats]:
        """Give each rival's rates, and then those of each EWMA. A new unit has the pooled mean."""
        counts = self._counts[units]
        exposures = self._exposures[units]
        ratios = np.full(counts.shape, self.pooled)
        np.divide(counts, exposures, out=ratios, where=exposures > 0)
        events, exposure = self._head_start
        rates = {
            RAW: ratios[:, 0],
            POOLED: np.full(len(units), self.pooled),
            BETA if self._has_trials else GAMMA: (events + counts[:, 0])
            / (exposure + exposures[:, 0]),
        }
        if self.half_lives:
            rates[LAST] = ratios[:, 1]
        return rates, ratios[:, 2:]
