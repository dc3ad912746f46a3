"""What is read from a unit's posterior, and what those numbers are called."""

from __future__ import annotations

import math
import statistics
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from online_eb.errors import InputError
from online_eb.messages import option
from online_eb.mixing.distribution import interval_levels
from online_eb.numerics.arrays import Floats, Ints
from online_eb.records.columns import as_number
from online_eb.records.records import Records

T = TypeVar("T")

_RATES = ("rate", "rate_low", "rate_high", "baseline")
LATER_COLUMNS = ("sustained", "sustained_low", "normal")
"""These come after all others, which programs may find by their places."""

_NOTHING = np.empty(0)


class NextCount(NamedTuple):
    """The count that is to be forecast."""

    exposure: float | None = None
    """By default it is the record's own."""

    def exposures_of(self, records: Records) -> Floats:
        """Give each record's next exposure, multiplied by any baseline as its own is."""
        if self.exposure is None:
            return records.exposures_or_ones
        return self.exposure * records.baselines_or_ones


class Readouts(NamedTuple):
    """What to read from a posterior, after its mean: quantiles, then chances beyond thresholds."""

    levels: Floats = _NOTHING
    thresholds: Floats = _NOTHING
    details: bool = False
    """Whether the model's other parts add what they know, such as a baseline or a forecast."""
    chances: tuple[str, ...] = ("prob_above",)
    """The name of the chance at each threshold, which says on which side of it that is."""
    next_count: NextCount | None = None
    """Whether to forecast each unit's next count too."""

    @property
    def names(self) -> list[str]:
        """What the mean, the quantiles and the chances are called."""
        ends = ("rate_low", "rate_high")[: len(self.levels)]
        return ["rate", *ends, *self.chances[: len(self.thresholds)]]

    @property
    def n_rates(self) -> int:
        """How many of the first read-outs are rates: the mean, and the quantiles."""
        return 1 + len(self.levels)

    @property
    def next_names(self) -> list[str]:
        """What the forecast of the next count is called, if there is to be one."""
        return [] if self.next_count is None else ["next_count", "next_low", "next_high"]


MEAN_ONLY = Readouts()


def readouts_for(
    level: float,
    above: float | None,
    details: bool = False,
    below: float | None = None,
    next_count: bool = False,
    next_exposure: float | None = None,
) -> Readouts:
    """Ask for an interval, and perhaps for chances beyond thresholds and for the next count."""
    if above is None and below is None and not next_count and next_exposure is None:
        return Readouts(interval_levels(level), _NOTHING, details)
    if above is not None and (as_number(above) is None or not 0 <= above < math.inf):
        raise InputError(f"above must be a finite rate that is not negative, not {above!r}")
    for name, value in {"below": below, "next_exposure": next_exposure}.items():
        if value is not None and (as_number(value) is None or not 0 < value < math.inf):
            raise InputError(f"{option(name)} must be a positive, finite number, not {value!r}")
    sides = {"prob_above": above, "prob_below": below}
    given = {name: float(rate) for name, rate in sides.items() if rate is not None}
    following = NextCount(next_exposure) if next_count or next_exposure else None
    thresholds = np.array(list(given.values()))
    return Readouts(interval_levels(level), thresholds, details, tuple(given), following)


class Scores(dict[str, Floats]):
    """Read-outs by name. Each has a row for every record, and a column for every count."""

    @classmethod
    def of(cls, array: Floats, readouts: Readouts) -> Scores:
        """Name what a kernel has written, which is shaped (records, counts, read-outs)."""
        scores = cls({name: array[:, :, place] for place, name in enumerate(readouts.names)})
        if "prob_below" in scores:  # kernels give the chance above every threshold
            scores["prob_below"] = 1 - scores["prob_below"]
        return scores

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

    def with_baselines(self, baselines: Floats) -> Scores:
        """Turn the scores of factors into those of rates, and add the baselines."""
        each = np.broadcast_to(baselines[:, None], self["rate"].shape)
        return self.times(each).adding({"baseline": each})

    def widened(self, doubts: float | Floats, levels: Floats) -> Scores:
        """Widen the intervals for an unknown factor on each rate, whose log has this variance.

        In the log, each end's distance from the rate and that factor's reach add as squares.
        """
        if not np.any(doubts):
            return self
        rates = self["rate"]
        ends = {}
        for name, level in zip(("rate_low", "rate_high"), levels.tolist(), strict=False):
            reach = statistics.NormalDist().inv_cdf(level) * np.sqrt(doubts).reshape(-1, 1)
            with np.errstate(divide="ignore", invalid="ignore"):
                distances = np.log(self[name] / rates)
                wider = rates * np.exp(np.sign(reach) * np.hypot(distances, reach))
            ends[name] = np.where((reach != 0) & (rates > 0), wider, self[name])
        return self.adding(ends)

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


def in_order(columns: dict[str, T], prefixes: Sequence[str]) -> dict[str, T]:
    """Return flat columns with the `LATER_COLUMNS` moved to the end."""
    later = [prefix + name for prefix in prefixes for name in LATER_COLUMNS]
    earlier = {name: values for name, values in columns.items() if name not in later}
    return earlier | {name: columns[name] for name in later if name in columns}
