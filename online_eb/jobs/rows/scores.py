"""The columns that scoring adds to rows."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np
import pyarrow as pa

from online_eb.errors import InputError
from online_eb.messages import option
from online_eb.mixing.decisions import PROBABILITY_BINS, least_flagged, probability_bins
from online_eb.newton.interface import RateModel
from online_eb.numerics.arrays import Floats, Ints, Mask
from online_eb.prior.readouts import Readouts, named_scores, readouts_for
from online_eb.records.columns import as_number

_RATES = ("rate", "rate_low", "rate_high", "baseline")


@dataclasses.dataclass(frozen=True)
class Scoring:
    """An interval's level, a threshold, and the false discovery rate at which to flag."""

    level: float = 0.9
    above: float | None = None
    fdr: float | None = None
    cutoffs: tuple[float, ...] = ()
    """For each count, the least `prob_above` to flag, once that has been found."""
    forecasts: bool = False
    """Whether to add `expected` and the surprises, which only a tracker has."""
    baseline: bool = False
    """Whether to add `baseline`, which only a model with covariates has."""
    per: float = 1.0
    """Rates are written per so many units of exposure, and `above` is on that scale."""

    def __post_init__(self) -> None:
        readouts_for(self.level, self.above)  # refuses bad values before any work is done
        if as_number(self.per) is None or not 0 < self.per < math.inf:
            raise InputError(f"{option('per')} must be a positive number, not {self.per!r}")
        if self.fdr is not None and (self.above is None or not 0 < self.fdr < 1):
            raise InputError(
                f"{option('fdr')} must be between 0 and 1, and needs {option('above')} to say "
                "what to look for"
            )

    @property
    def readouts(self) -> Readouts:
        readouts = readouts_for(self.level, None if self.above is None else self.above / self.per)
        return readouts._replace(forecasts=self.forecasts, baseline=self.baseline)

    @property
    def chances_alone(self) -> Readouts:
        """What it takes to find the units to flag."""
        return Readouts(thresholds=self.readouts.thresholds)

    @property
    def settings(self) -> dict[str, Any]:
        """What is saved with the model."""
        settings = {"level": self.level, "above": self.above}
        return settings if self.per == 1 else settings | {"per": self.per}

    @classmethod
    def as_saved(cls, settings: dict[str, Any], model: RateModel) -> Scoring:
        """The scoring that gave some `settings`, less any flags."""
        return cls(
            settings.get("level", 0.9),
            settings.get("above"),
            baseline=model.adjuster is not None,
            per=settings.get("per", 1.0),
        )

    def with_cutoffs(self, histograms: Floats) -> tuple[Scoring, dict[str, Any]]:
        """From the units' `prob_above` in bins: a scoring that flags, and what is saved of it."""
        assert self.fdr is not None
        cutoffs = [least_flagged(histogram, self.fdr) for histogram in histograms]
        flagged = [
            int(histogram[int(cutoff * PROBABILITY_BINS) :].sum())
            for histogram, cutoff in zip(histograms, cutoffs, strict=True)
        ]
        saved = self.settings | {"fdr": self.fdr, "cutoffs": cutoffs, "flagged": flagged}
        return dataclasses.replace(self, cutoffs=tuple(cutoffs)), saved

    def binned(self, scores: Floats, units: Ints | None = None) -> Floats:
        """A histogram of the last read-out, shaped (counts, bins). A row may be many units."""
        chances = scores[:, :, -1]
        return np.array(
            [
                np.bincount(probability_bins(column), units, PROBABILITY_BINS + 1)
                for column in chances.T
            ],
            dtype=float,
        )

    def schema(self, model: RateModel) -> pa.Schema:
        """The names and types of `columns`."""
        nothing = np.empty((0, len(model.schema.counts), self.readouts.size))
        return self.columns(model, nothing).schema

    def columns(
        self, model: RateModel, scores: Floats, valid: Mask | None = None
    ) -> pa.RecordBatch:
        """Named columns. Given `valid`, they have an empty value for every other row."""
        prefixes = model.learner.score_prefixes
        if self.per != 1:
            scores = scores * [self.per if name in _RATES else 1.0 for name in self.readouts.names]
        named: dict[str, np.ndarray] = dict(named_scores(scores, self.readouts, prefixes))
        for prefix, cutoff in zip(prefixes, self.cutoffs, strict=False):
            named[f"{prefix}flagged"] = named[f"{prefix}prob_above"] >= cutoff
        columns = pa.record_batch(
            {name: pa.array(values, from_pandas=True) for name, values in named.items()}
        )
        if valid is None or valid.all():
            return columns
        return columns.take(pa.array(valid.cumsum() - 1, mask=~valid))
