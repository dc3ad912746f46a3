"""The columns that scoring adds to rows."""

from __future__ import annotations

import dataclasses
import functools
import math
import operator
from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa

from online_eb import options
from online_eb.errors import InputError
from online_eb.jobs.rows.rounding import check_digits, rounded
from online_eb.messages import log, option
from online_eb.mixing.decisions import PROBABILITY_BINS, least_flagged, probability_bins
from online_eb.model.estimator import RateModel
from online_eb.monitoring.monitor import monitor_of
from online_eb.numerics.arrays import Floats, Ints, Mask
from online_eb.prior.readouts import Readouts, Scores, in_order, readouts_for
from online_eb.records.columns import as_number


@dataclasses.dataclass(frozen=True)
class Scoring:
    """An interval's level, a threshold, and the false discovery rate at which to flag."""

    level: float = 0.9
    above: float | None = None
    fdr: float | None = None
    cutoffs: tuple[float, ...] = ()
    """For each count, the least chance to flag, once that has been found."""
    details: bool = True
    """Whether to add what the model's other parts know of a row, such as its `baseline`."""
    per: float = 1.0
    """Rates are written per so many units of exposure, and `above` is on that scale."""
    below: float | None = None
    next_count: bool = False
    next_exposure: float | None = None
    digits: int | None = None

    def __post_init__(self) -> None:
        self._readouts_at(1.0)  # refuses bad values before any work is done
        check_digits(self.digits)
        if as_number(self.per) is None or not 0 < self.per < math.inf:
            raise InputError(f"{option('per')} must be a positive number, not {self.per!r}")
        if self.fdr is not None and not 0 < self.fdr < 1:
            raise InputError(f"{option('fdr')} must be between 0 and 1, not {self.fdr!r}")
        options.check(options.given(above=self.above, below=self.below, fdr=self.fdr))

    @property
    def readouts(self) -> Readouts:
        return self._readouts_at(self.per)

    def _readouts_at(self, per: float) -> Readouts:
        own = self.details, self.below, self.next_count, self.next_exposure
        readouts = readouts_for(self.level, self.above, *own)
        return readouts._replace(thresholds=readouts.thresholds / per)

    @property
    def chances_alone(self) -> Readouts:
        """What it takes to find the units to flag."""
        return Readouts(thresholds=self.readouts.thresholds, chances=self.readouts.chances)

    @property
    def settings(self) -> dict[str, Any]:
        """What is saved with the model."""
        settings = {"level": self.level, "above": self.above}
        if self.below is not None:
            settings["below"] = self.below
        return settings if self.per == 1 else settings | {"per": self.per}

    @classmethod
    def as_saved(cls, settings: dict[str, Any]) -> Scoring:
        """Rebuild the scoring that gave some `settings`, less any flags."""
        return cls(
            settings.get("level", 0.9),
            settings.get("above"),
            per=settings.get("per", 1.0),
            below=settings.get("below"),
        )

    def with_cutoffs(self, histograms: Iterable[Floats]) -> tuple[Scoring, dict[str, Any]]:
        """Give a scoring that flags units, and what is saved of it.

        `histograms` are what `binned` gives for parts of the units. They are read only if needed.
        """
        if self.fdr is None:
            return self, self.settings
        histograms = functools.reduce(operator.add, histograms)
        cutoffs = [least_flagged(histogram, self.fdr) for histogram in histograms]
        flagged = [
            int(histogram[int(cutoff * PROBABILITY_BINS) :].sum())
            for histogram, cutoff in zip(histograms, cutoffs, strict=True)
        ]
        saved = self.settings | {"fdr": self.fdr, "cutoffs": cutoffs, "flagged": flagged}
        return dataclasses.replace(self, cutoffs=tuple(cutoffs)), saved

    def binned(self, scores: Scores, units: Ints | None = None) -> Floats:
        """Count the units by their chances, shaped (counts, bins). A row may be many units."""
        chances = scores[self.readouts.chances[0]]
        return np.array(
            [
                np.bincount(probability_bins(column), units, PROBABILITY_BINS + 1)
                for column in chances.T
            ],
            dtype=float,
        )

    def schema(self, model: RateModel, of_units: bool = False) -> pa.Schema:
        """The names and types of `columns`, for records or for whole units."""
        nothing = np.empty((0, len(model.schema.counts)))
        names = (model.path.unit_columns if of_units else model.path.columns)(self.readouts)
        return self.columns(model, Scores(dict.fromkeys(names, nothing))).schema

    def columns(
        self, model: RateModel, scores: Scores, valid: Mask | None = None, **others: Floats
    ) -> pa.RecordBatch:
        """Named columns, with any `others`. Given `valid`, every other row has empty values."""
        prefixes = model.schema.prefixes
        named = (scores if self.per == 1 else scores.times(self.per)).columns(prefixes)
        for prefix, cutoff in zip(prefixes, self.cutoffs, strict=False):
            named[f"{prefix}flagged"] = named[prefix + self.readouts.chances[0]] >= cutoff
        columns = pa.record_batch(
            {
                name: pa.array(values, from_pandas=True)
                for name, values in in_order(named | others, prefixes).items()
            }
        )
        columns = rounded(columns, self.digits)
        if valid is None or valid.all():
            return columns
        return columns.take(pa.array(valid.cumsum() - 1, mask=~valid))


def scale_of(model: RateModel, per: float | None) -> float:
    """Give the scale of rates that is asked for, or else the one that the model was made with."""
    if per is not None:
        return Scoring(per=per).per
    monitor = monitor_of(model)
    own = monitor.provenance.scoring.get("per", 1.0) if monitor else 1.0
    if own != 1:
        log.info("Rates are per %g, as the model's were; %s says otherwise.", own, option("per"))
    return own
