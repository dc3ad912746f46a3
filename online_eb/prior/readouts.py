"""What is read from a unit's posterior, and what those numbers are called."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from online_eb.errors import InputError
from online_eb.mixing.distribution import interval_levels
from online_eb.numerics.arrays import Floats, Ints
from online_eb.records.columns import as_number

_RATES = ("rate", "rate_low", "rate_high", "baseline")
_NOTHING = np.empty(0)


class Readouts(NamedTuple):
    """What to read from a posterior, after its mean: quantiles, then chances above thresholds."""

    levels: Floats = _NOTHING
    thresholds: Floats = _NOTHING
    details: bool = False
    """Whether the model's other parts add what they know, such as a baseline or a forecast."""

    @property
    def names(self) -> list[str]:
        """What the mean, the quantiles and the chances are called."""
        ends = ("rate_low", "rate_high")[: len(self.levels)]
        return ["rate", *ends, *["prob_above"] * len(self.thresholds)]

    @property
    def n_rates(self) -> int:
        """How many of the first read-outs are rates: the mean, and the quantiles."""
        return 1 + len(self.levels)


MEAN_ONLY = Readouts()


def readouts_for(level: float, above: float | None, details: bool = False) -> Readouts:
    """Ask for an interval, and perhaps for the probability of a rate above a threshold."""
    if above is None:
        return Readouts(interval_levels(level), _NOTHING, details)
    if as_number(above) is None or not 0 <= above < math.inf:
        raise InputError(f"above must be a finite rate that is not negative, not {above!r}")
    return Readouts(interval_levels(level), np.array([float(above)]), details)


class Scores(dict[str, Floats]):
    """Read-outs by name. Each has a row for every record, and a column for every count."""

    @classmethod
    def of(cls, array: Floats, readouts: Readouts) -> Scores:
        """Name what a kernel has written, which is shaped (records, counts, read-outs)."""
        return cls({name: array[:, :, place] for place, name in enumerate(readouts.names)})

    @classmethod
    def joined(cls, parts: Sequence[Scores]) -> Scores:
        """Put the scores of one or more batches end to end."""
        if len(parts) == 1:
            return parts[0]
        return cls({name: np.concatenate([part[name] for part in parts]) for name in parts[0]})

    def take(self, rows: Ints) -> Scores:
        """Return the scores of some records."""
        return Scores({name: values[rows] for name, values in self.items()})

    def times(self, factor: float | Floats) -> Scores:
        """Return the scores with every one that is a rate multiplied by a factor."""
        return self.adding({name: self[name] * factor for name in _RATES if name in self})

    def adding(self, others: dict[str, Floats]) -> Scores:
        """Return the scores with more at the end, or in the place of any of the same name."""
        return Scores(self | others)

    def columns(self, prefixes: Sequence[str]) -> dict[str, np.ndarray]:
        """Lay the scores out as flat columns, whose names start with their count's prefix."""
        return {
            prefix + name: values[:, coordinate]
            for coordinate, prefix in enumerate(prefixes)
            for name, values in self.items()
        }
