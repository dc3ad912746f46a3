"""The records that G is estimated from, and the form in which an estimate comes back."""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from online_eb.batch.table import Table, as_table
from online_eb.mixing.axis import Axis, concatenated, gammas
from online_eb.numerics.arrays import Floats
from online_eb.records.ranges import landmarks, typical
from online_eb.records.snapshot import Snapshot

# Bins blur the records a little. With enough records that blur looks like a few sharp peaks in G,
# so the bins get finer as the records mount, and at last the records count for no more.
_LEAST_ROWS = 768
_MOST_ROWS = 4096
_RECORDS_PER_ROW = 256
_MOST_BINNED = 10**6
_MANY_ZEROS = 0.25


class Mixture(NamedTuple):
    """Components, and their masses."""

    axis: Axis
    masses: Floats

    @property
    def mean(self) -> float:
        """The mean rate."""
        return float(self.masses @ self.axis.means)

    def times(self, factor: float) -> Mixture:
        """Return the mixture with every rate multiplied by a factor."""
        return Mixture(self.axis / (1 / factor), self.masses)

    def mirrored(self) -> Mixture:
        """Return the mixture of the ceiling less the rate."""
        return Mixture(self.axis.mirrored(), self.masses)


class Candidate(NamedTuple):
    """One estimate of G."""

    mixture: Mixture
    score: float
    """The estimate's log likelihood, penalised for its number of parameters."""
    doubt: float = 0.0
    """The squared relative spread that intervals must allow for, beyond the estimate's own."""


class Likelihood(NamedTuple):
    """How likely each row is under each of some components."""

    relative: Floats
    """The likelihoods over each row's largest, shaped (rows, components)."""
    log_peaks: Floats
    """The logs of those divisors."""
    seen: Floats
    """The chance of being in the data at all. It is one row of ones unless they are truncated."""

    def log_pmf(self, masses: Floats) -> Floats:
        """The log probability of each row under a mixture."""
        return (
            np.log(np.maximum(self.relative @ masses, 1e-300) / (self.seen @ masses))
            + self.log_peaks
        )


@dataclasses.dataclass(frozen=True)
class Problem:
    """Distinct records of one count, with exposures scaled so that an informative one is near 1."""

    counts: Floats
    exposures: Floats
    frequencies: Floats
    truncated: bool
    scale: float
    """What the exposures were divided by, and so what the rates are multiplied by."""
    ceiling: float = math.inf
    """The highest rate there can be. For shares it is the `scale`."""

    @classmethod
    def of(cls, snapshot: Snapshot, truncated: bool, scale: float | None = None) -> Problem:
        """The records of a snapshot of one count, binned if there are many distinct ones."""
        table = as_table(
            snapshot, min(max(snapshot.n // _RECORDS_PER_ROW, _LEAST_ROWS), _MOST_ROWS)
        )
        scale = scale or informative_exposure(table)
        frequencies = table.frequencies.astype(float)
        if len(frequencies) < np.count_nonzero(snapshot.exposures):
            frequencies *= min(_MOST_BINNED / frequencies.sum(), 1.0)
        ceiling = scale if snapshot.has_trials else math.inf
        counts = table.counts[:, 0].copy()
        return cls(counts, table.exposures / scale, frequencies, truncated, scale, ceiling)

    @property
    def has_ceiling(self) -> bool:
        """Whether the counts are successes out of trials."""
        return self.ceiling < math.inf

    def mirrored(self) -> Problem:
        """Return the problem of the failures."""
        failures = np.rint(self.exposures * self.ceiling) - self.counts
        return dataclasses.replace(self, counts=failures)

    def of_rarer_outcome(self) -> Problem:
        """Return the problem itself, unless most of its trials are successes."""
        return self.mirrored() if self.has_ceiling and self.mirrored().mean < self.mean else self

    def components(self, means: ArrayLike, scales: ArrayLike) -> Axis:
        """Make gammas, or betas if there is a ceiling."""
        return gammas(means, scales, self.ceiling)

    @functools.cached_property
    def n(self) -> float:
        """The number of records."""
        return float(self.frequencies.sum())

    @functools.cached_property
    def mean(self) -> float:
        """The pooled rate. Half an event stands in for none, so that it is never zero."""
        events = max(float(self.frequencies @ typical(self.counts)), 0.5)
        return events / float(self.frequencies @ self.exposures)

    @functools.cached_property
    def doubtful_zeros(self) -> float:
        """The share of records that are zeros, or far less if zeros are too few to be a kind."""
        zeros = float(self.frequencies[self.counts == 0].sum()) / self.n
        return zeros * min(zeros / _MANY_ZEROS, 1.0)

    @functools.cached_property
    def landmarks(self) -> tuple[Floats, Floats]:
        """Counts and exposures that show where rates may lie. None of them is censored."""
        return landmarks(self.counts, self.exposures)

    def likelihood(self, axis: Axis) -> Likelihood:
        """Work out how likely each row is under each of an axis's components."""
        logs = axis.log_likelihoods(self.counts, self.exposures)
        peaks = logs.max(axis=1)
        relative = np.exp(np.maximum(logs - peaks[:, None], -200))
        if not self.truncated:
            return Likelihood(relative, peaks, np.ones((1, len(axis))))
        log_zero = axis.log_likelihoods(np.zeros(len(self.counts)), self.exposures)
        return Likelihood(relative, peaks, np.maximum(-np.expm1(log_zero), 1e-100))

    def chance_of_being_seen(self, mixture: Mixture) -> float:
        """Give the chance that a unit with the records' exposures has any event."""
        seen = self.likelihood(mixture.axis).seen @ mixture.masses
        return self.n / float((self.frequencies / seen).sum())

    def log_likelihood(self, mixture: Mixture) -> float:
        """Give the log likelihood of all the records under a mixture."""
        return float(self.frequencies @ self.likelihood(mixture.axis).log_pmf(mixture.masses))


def informative_exposure(table: Table) -> float:
    """The median exposure, counting each record by its exposure, as the information does."""
    weights = table.frequencies * (table.exposures / table.exposures.max())
    return float(np.quantile(table.exposures, 0.5, weights=weights, method="inverted_cdf"))


def mixed(mixtures: list[Mixture], shares: Floats | list[float]) -> Mixture:
    """Several mixtures as one, in these proportions."""
    masses = np.concatenate([s * m.masses for m, s in zip(mixtures, shares, strict=True)])
    return Mixture(concatenated([mixture.axis for mixture in mixtures]), masses / masses.sum())


def softmax(logs: Floats) -> Floats:
    """Shares in proportion to the exponentials."""
    shares = np.exp(np.maximum(logs - logs.max(), -200))
    return shares / shares.sum()
