"""What is read from a unit's posterior, and what those numbers are called."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from online_eb.errors import InputError
from online_eb.mixing.distribution import interval_levels
from online_eb.numerics.arrays import Floats
from online_eb.records.columns import as_number

FORECASTS = ("expected", "surprise", "surprise_low")
_NOTHING = np.empty(0)


class Readouts(NamedTuple):
    """What to read from a posterior, after its mean: quantiles, then chances above thresholds."""

    levels: Floats = _NOTHING
    thresholds: Floats = _NOTHING
    forecasts: bool = False
    """Whether the `FORECASTS` come last. Only a model that tracks units has them."""
    baseline: bool = False
    """Whether the `baseline` comes last. Only records with covariates have one."""

    @property
    def size(self) -> int:
        """How many numbers that is, with the mean."""
        return len(self.names)

    @property
    def names(self) -> list[str]:
        """What they are called."""
        names = ["rate", *("rate_low", "rate_high")[: len(self.levels)]]
        names += ["prob_above"] * len(self.thresholds)
        if self.baseline:
            names.append("baseline")
        return [*names, *FORECASTS] if self.forecasts else names

    @property
    def n_rates(self) -> int:
        """How many of the first read-outs are rates: the mean, and the quantiles."""
        return 1 + len(self.levels)

    def apply_baselines(self, scores: Floats, baselines: Floats) -> None:
        """Turn scores of the units' own factors into scores of their rates, in place."""
        scores[:, :, : self.n_rates] *= baselines[:, None, None]
        if self.baseline:
            scores[:, 0, -1] = baselines


MEAN_ONLY = Readouts()


def readouts_for(level: float, above: float | None) -> Readouts:
    """An interval, and perhaps the probability of a rate above a threshold."""
    if above is None:
        return Readouts(interval_levels(level))
    if as_number(above) is None or not 0 <= above < math.inf:
        raise InputError(f"above must be a finite rate that is not negative, not {above!r}")
    return Readouts(interval_levels(level), np.array([float(above)]))


def named_scores(scores: Floats, readouts: Readouts, prefixes: list[str]) -> dict[str, Floats]:
    """Scores shaped (records, rates, read-outs) as columns. Each rate has a prefix."""
    return {
        prefix + name: scores[:, k, j]
        for k, prefix in enumerate(prefixes)
        for j, name in enumerate(readouts.names)
    }
