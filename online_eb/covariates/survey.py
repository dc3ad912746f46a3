"""A first look at the covariates: which are numbers, on what scale, and which levels there are."""

from __future__ import annotations

import collections
import dataclasses
import math
from collections.abc import Collection, Sequence
from typing import Self

import numpy as np

from online_eb.covariates.bounds import extremes_of
from online_eb.covariates.coefficients import MISSING
from online_eb.errors import LimitError
from online_eb.limits import MAX_GROUPS
from online_eb.numerics.arrays import Floats
from online_eb.numerics.blas import inner
from online_eb.records.covariates import Sample
from online_eb.records.ranges import typical

_STRAY_WORDS = 0.05  # a column with a smaller share of words is one of numbers


@dataclasses.dataclass
class Spread:
    """What is known of one covariate's values."""

    numbers: float = 0.0
    mean: float = 0.0
    squares: float = 0.0
    """The sum of the numbers' squared distances from their mean."""
    words: int = 0
    extremes: Floats = dataclasses.field(default_factory=lambda: np.empty(0))

    @classmethod
    def of(cls, values: Floats, words: int) -> Self:
        known = values[np.isfinite(values)]
        mean = float(known.mean()) if len(known) else 0.0
        return cls(len(known), mean, float(((known - mean) ** 2).sum()), words, extremes_of(known))

    def __add__(self, other: Spread) -> Spread:
        numbers = self.numbers + other.numbers
        gap = other.mean - self.mean
        share = other.numbers / max(numbers, 1)
        squares = self.squares + other.squares + gap * gap * self.numbers * share
        extremes = extremes_of(np.append(self.extremes, other.extremes))
        return Spread(numbers, self.mean + gap * share, squares, self.words + other.words, extremes)

    @property
    def is_numeric(self) -> bool:
        return self.words <= _STRAY_WORDS * self.numbers

    @property
    def std(self) -> float:
        return math.sqrt(self.squares / max(self.numbers, 1))


@dataclasses.dataclass
class Survey:
    """The spreads of some covariates, and the totals that give the pooled rate."""

    spreads: dict[str, Spread]
    events: float
    exposure: float

    @classmethod
    def of(cls, names: Sequence[str], sample: Sample) -> Self:
        records, frequencies, covariates = sample
        weights = np.ones(len(records)) if frequencies is None else frequencies
        spreads = {n: Spread.of(covariates.numbers(n), covariates.words(n)) for n in names}
        exposure = weights.sum() if records.exposures is None else inner(weights, records.exposures)
        return cls(spreads, inner(weights, typical(records.counts[:, 0])), float(exposure))

    def __add__(self, other: Survey) -> Survey:
        spreads = {name: spread + other.spreads[name] for name, spread in self.spreads.items()}
        return Survey(spreads, self.events + other.events, self.exposure + other.exposure)


@dataclasses.dataclass
class Levels:
    """For each of some categories, how many rows have each of its levels."""

    rows: dict[str, collections.Counter[str]]

    @classmethod
    def of(cls, names: Collection[str], sample: Sample) -> Self:
        rows = {}
        for name in names:
            codes, labels = sample.covariates.labels(name)
            sizes = np.bincount(codes + 1, minlength=len(labels) + 1).tolist()
            rows[name] = +collections.Counter(dict(zip((MISSING, *labels), sizes, strict=True)))
        return cls(rows)

    def __add__(self, other: Levels) -> Levels:
        rows = {name: sizes + other.rows[name] for name, sizes in self.rows.items()}
        for name, sizes in rows.items():
            if len(sizes) > MAX_GROUPS:
                raise LimitError(
                    f"the covariate {name!r} has more than the limit of {MAX_GROUPS:,} levels"
                )
        return Levels(rows)

    def commonest(self, name: str, most: int) -> list[str]:
        """List a category's commonest levels, sorted, whatever the order of the rows."""
        sizes = self.rows[name]
        return sorted(sorted(sizes, key=lambda level: (-sizes[level], level))[:most])
