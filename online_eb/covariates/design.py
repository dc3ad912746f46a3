"""The regression's terms, and the sums over records from which a Newton step is taken."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from online_eb.covariates.coefficients import FARTHEST, MISSING
from online_eb.mixing.censoring import in_range
from online_eb.numerics.arrays import Floats, Ints
from online_eb.numerics.blas import inner
from online_eb.numerics.jit import kernel
from online_eb.records.covariates import Covariates, Sample
from online_eb.records.ranges import any_censored


class Number(NamedTuple):
    """A covariate with a slope at `start`. After that comes the term for when it is missing."""

    name: str
    start: int
    centre: float
    scale: float

    @property
    def span(self) -> slice:
        """The term's parameters that are shrunk. Being missing is like a level, and as rare."""
        return slice(self.start + 1, self.start + 2)

    def entries(self, covariates: Covariates) -> tuple[Ints, Floats]:
        """Give each row's parameter, and the number by which that parameter is multiplied."""
        standard = (covariates.numbers(self.name) - self.centre) / self.scale
        known = np.isfinite(standard)
        return np.where(known, self.start, self.start + 1), np.where(known, standard, 1.0)


class Category(NamedTuple):
    """A covariate with a parameter for each of some levels, from `start` on."""

    name: str
    start: int
    levels: list[str]

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + len(self.levels))

    def entries(self, covariates: Covariates) -> tuple[Ints, Floats]:
        """Give each row's parameter and its multiplier. A level with no parameter adds nothing."""
        codes, labels = covariates.labels(self.name)
        index = {level: place for place, level in enumerate(self.levels, self.start)}
        places = np.array([index.get(label, 0) for label in (*labels, MISSING)])[codes]
        return places, np.where(places > 0, 1.0, 0.0)


Term = Number | Category


@dataclasses.dataclass
class Curvature:
    """The log likelihood near some parameters, as a quadratic. Those of splits add up."""

    gradient: Floats
    information: Floats
    excess: float
    """The weighted sum of the squared residuals, beyond what Poisson counts would have."""
    expected_excess: float
    """The `excess` that a dispersion of 1 would give."""

    @classmethod
    def of(
        cls, terms: list[Term], parameters: Floats, dispersion: float, sample: Sample
    ) -> Curvature:
        """Sum a sample's terms, for counts whose variance is mean + dispersion × mean².

        The first parameter is the intercept.
        """
        records, frequencies, covariates = sample
        places = np.zeros((1 + len(terms), len(records)), np.int64)
        values = np.ones(places.shape)
        for row, term in enumerate(terms, 1):
            places[row], values[row] = term.entries(covariates)
        logs = np.clip((parameters[places] * values).sum(axis=0), -FARTHEST, FARTHEST)
        means = np.exp(logs) * records.exposures_or_ones
        counts = records.counts[:, 0]
        variances = np.zeros(len(records))  # of a censored count, within its range
        if any_censored(counts):
            _, counts, variances = in_range(counts, means, dispersion * means)
        units = np.ones(len(records)) if frequencies is None else frequencies
        trust = 1 / (1 + dispersion * means)
        scores = units * trust * (counts - means)
        weights = units * trust**2 * np.maximum(means * (1 + dispersion * counts) - variances, 0)
        gradient = np.zeros(len(parameters))
        information = np.zeros((len(parameters), len(parameters)))
        _accumulate(places, values, scores, weights, gradient, information)
        excess = inner(units, trust**2 * ((counts - means) ** 2 + variances - counts))
        return cls(gradient, information, excess, inner(units, (trust * means) ** 2))

    def __add__(self, other: Curvature) -> Curvature:
        return Curvature(
            self.gradient + other.gradient,
            self.information + other.information,
            self.excess + other.excess,
            self.expected_excess + other.expected_excess,
        )


@kernel
def _accumulate(
    places: Ints,
    values: Floats,
    scores: Floats,
    weights: Floats,
    gradient: Floats,
    information: Floats,
) -> None:
    """X'scores and X'WX, where a row of X is zero except for its `values` at its `places`."""
    for i in range(len(scores)):
        for a in range(len(places)):
            gradient[places[a, i]] += scores[i] * values[a, i]
            weighted = weights[i] * values[a, i]
            for b in range(len(places)):
                information[places[a, i], places[b, i]] += weighted * values[b, i]
