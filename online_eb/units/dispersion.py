"""How many times as much a unit's counts vary as Poisson counts would, and so what they are worth.

A count whose mean is μ has the variance μ (1 + bursts + μ swings), and the factor in brackets is
its dispersion. A unit's summed count and exposure are both divided by that. Its raw rate stays as
it is, and it has as much say as so many fewer Poisson events would.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from online_eb.numerics.arrays import Floats, Ints
from online_eb.numerics.blas import one_blas_thread
from online_eb.numerics.hashing import evenly_sampled
from online_eb.records.records import Records

BURSTS, SWINGS = range(2)  # the columns of an array with a row for each count
HALF_AN_EVENT = 0.5  # is added to a unit's count, so that its mean is never taken for zero

_SAMPLED_UNITS = 2**13
_SAMPLED_RECORDS = 2**16
_MOST_INHERITED = 2000.0  # degrees of freedom, which a stream's own then displace
_EVIDENT = 3.0  # standard errors
_ROUNDS = 16
_UNIT, _TIME, _EXPOSURE, _COUNTS = range(4)  # the columns of the sampled records


class Scatter(NamedTuple):
    """For some units, how far the records of one count lie from one another."""

    dispersions: Floats
    """The squared distances, over what they would be for Poisson counts."""
    means: Floats
    """The mean count of a record."""
    freedoms: Floats
    """The degrees of freedom that each dispersion rests on."""

    @classmethod
    def of(cls, squares: Floats, poisson: Floats, means: Floats, pairs: Floats) -> Scatter:
        """Take the squared distances and their Poisson expectation, from so many pairs."""
        some = poisson > 0
        dispersions = np.divide(squares, poisson, out=np.ones(len(some)), where=some)
        events = means * (pairs + 1)  # a sparse unit has no more to say than it has events
        return cls(dispersions, means, np.where(some, pairs * events / (events + pairs + 1), 0.0))


class Dispersion:
    """Learns the dispersion from the latest records of a sample of units.

    Attributes
    ----------
    terms
        For each count, its bursts and its swings. They are zero until they are evident.
    mean_count
        For each count, its mean in a record of the typical unit.

    """

    def __init__(self, dim: int) -> None:
        self.terms = np.zeros((dim, 2))
        self.mean_count = np.zeros(dim)
        self._freedom = 0.0
        self._inherited = self.terms, 0.0
        self._share = 1.0
        self._settled = np.empty((0, _COUNTS + dim))
        self._fresh: list[Floats] = []

    @classmethod
    def from_scatters(cls, scatters: list[Scatter]) -> Dispersion:
        """Learn from the scatter of each count, among records that have no order."""
        dispersion = cls(len(scatters))
        dispersion._learn(scatters)
        return dispersion

    @property
    def typical(self) -> Floats:
        """For each count, the dispersion of the typical unit."""
        return 1 + self.terms[:, BURSTS] + self.terms[:, SWINGS] * self.mean_count

    def of(self, sums: Records, squared_exposures: Floats) -> Floats:
        """Give each unit's dispersion. Several counts share an exposure, and so their largest."""
        exposures = np.maximum(sums.exposures_or_ones, 1e-150)
        per_record = squared_exposures / exposures / exposures
        means = (sums.counts + HALF_AN_EVENT) * per_record[:, None]
        return (1 + self.terms[:, BURSTS] + self.terms[:, SWINGS] * means).max(axis=1)

    def observe(self, hashes: Ints, records: Records) -> None:
        """Hold those of the records that are of the sampled units, and are not censored."""
        chosen = evenly_sampled(hashes, self._share) & (records.exposures_or_ones > 0)
        chosen &= records.counts[:, 0] >= 0
        rows = np.flatnonzero(chosen)[-_SAMPLED_RECORDS:]
        times = np.zeros(len(rows)) if records.times is None else records.times[rows]
        columns = [hashes[rows], times, records.exposures_or_ones[rows], records.counts[rows]]
        self._fresh.append(np.column_stack(columns))
        if len(self._fresh) > 64:
            self._fresh = [self._joined_fresh()]

    def update(self, factors_at: Callable[[Floats], Floats], units: int) -> None:
        """Learn afresh. `factors_at` gives the shared factor at any times since the last update."""
        fresh = self._joined_fresh()
        fresh[:, _EXPOSURE] *= factors_at(fresh[:, _TIME])
        self._fresh = []
        held = np.concatenate([self._settled, fresh])[-_SAMPLED_RECORDS:]
        self._share = min(_SAMPLED_UNITS / max(units, 1), 1.0)
        self._settled = held[evenly_sampled(held[:, _UNIT].astype(np.int64), self._share)]
        held = held[np.lexsort([held[:, _TIME], held[:, _UNIT]])]
        _, numbers = np.unique(held[:, _UNIT], return_inverse=True)
        exposures = held[:, _EXPOSURE]
        near, far = (
            [_scatter_at(lag, numbers, counts, exposures) for counts in held[:, _COUNTS:].T]
            for lag in (1, 2)
        )
        self._learn(near, far)

    def _learn(self, scatters: list[Scatter], farther: list[Scatter] | None = None) -> None:
        """Learn from each count's scatter, less any drift that `farther` records show."""
        terms = np.array([_fitted(scatter) for scatter in scatters])
        if farther is not None:
            terms *= np.array(list(map(_passing_share, scatters, farther, terms)))[:, None]
        own = float(scatters[0].freedoms.sum())
        inherited, theirs = self._inherited
        theirs = max(theirs - own, 0.0)
        self._freedom = own + theirs
        self.terms = _pooled(terms, own, inherited, theirs)
        if own > theirs:
            self.mean_count = np.array([_typical_mean(scatter) for scatter in scatters])

    def add(self, other: Dispersion) -> None:
        """Count what another has learnt too."""
        state = other.get_state()
        ours, theirs = self._freedom, state["freedom"]
        self.terms = _pooled(self.terms, ours, other.terms, theirs)
        self.mean_count = _pooled(self.mean_count, ours, other.mean_count, theirs)
        self._freedom += theirs
        self._inherited = self.terms, min(self._freedom, _MOST_INHERITED)

    def rescale(self, factor: float) -> None:
        """Multiply all exposures up to the last update."""
        self._settled[:, _EXPOSURE] *= factor

    def get_state(self) -> dict[str, Any]:
        """Give the estimate and the held records, as plain data."""
        return {
            "terms": self.terms,
            "mean_count": self.mean_count,
            "freedom": self._freedom,
            "inherited": list(self._inherited),
            "share": self._share,
            "held": [self._settled, self._joined_fresh()],
        }

    def set_state(self, state: dict[str, Any]) -> None:
        """Continue from what `get_state` gave."""
        self.terms = np.array(state["terms"]).reshape(self.terms.shape)
        self.mean_count = np.array(state["mean_count"])
        self._freedom = float(state["freedom"])
        self._inherited = tuple(state["inherited"])
        self._share = float(state["share"])
        self._settled, *self._fresh = map(np.array, state["held"])

    def _joined_fresh(self) -> Floats:
        return np.concatenate([self._settled[:0], *self._fresh])[-_SAMPLED_RECORDS:]


def dispersion_of_one(
    count: float, exposure: float, squared_exposures: float, bursts: float, swings: float
) -> float:
    """Give the dispersion of a unit with one count, with the very bits of `Dispersion.of`."""
    exposure = max(exposure, 1e-150)
    return (
        1 + bursts + swings * ((count + HALF_AN_EVENT) * (squared_exposures / exposure / exposure))
    )


def divided(sums: Records, dispersions: Floats) -> Records:
    """Return sums that are worth as much as these, if counts were Poisson."""
    exposures = sums.exposures_or_ones / dispersions
    return dataclasses.replace(sums, counts=sums.counts / dispersions[:, None], exposures=exposures)


def _pooled(one: Floats, weight: float, other: Floats, other_weight: float) -> Floats:
    if not other_weight:
        return one
    return (weight * one + other_weight * other) / (weight + other_weight)


def _scatter_at(lag: int, units: Ints, counts: Floats, exposures: Floats) -> Scatter:
    """Compare each record with the one `lag` before it. The records are sorted by their units."""
    size = units.max(initial=-1) + 1
    later = lag + np.flatnonzero(units[lag:] == units[:-lag])
    earlier = later - lag
    events = counts[later] + counts[earlier]
    shares = exposures[later] / (exposures[later] + exposures[earlier])

    def summed(values: Floats) -> Floats:
        return np.bincount(units[later], values, size).astype(float)

    squares = summed((counts[later] - shares * events) ** 2)
    poisson = summed(events * shares * (1 - shares))
    rates = (np.bincount(units, counts) + HALF_AN_EVENT) / np.bincount(units, exposures)
    harmonic = 2 * shares * exposures[earlier]  # the exposure of a pair's record, as swings see it
    sizes = summed(harmonic**2) / np.maximum(summed(harmonic), 1e-300)
    return Scatter.of(squares, poisson, rates * sizes, summed(np.ones(len(later))))


def _capped(scatter: Scatter, expected: Floats) -> Floats:
    """Cut the units' dispersions to what chance allows, so that an incident counts for little."""
    most = 4 + 10 / np.sqrt(np.maximum(scatter.freedoms, 0.25))
    return np.minimum(scatter.dispersions, most * expected)


@one_blas_thread
def _fitted(scatter: Scatter) -> Floats:
    """Find the bursts and the swings, by weighted least squares on the units' dispersions."""
    from scipy import optimize

    scatter = Scatter._make(column[scatter.freedoms > 0] for column in scatter)
    terms = np.zeros(2)
    if not len(scatter.means):
        return terms
    features = np.column_stack([np.ones(len(scatter.means)), scatter.means])
    for _ in range(_ROUNDS):
        expected = 1 + features @ terms
        roots = np.sqrt(scatter.freedoms) / expected
        excess = _capped(scatter, expected) - 1
        terms, _ = optimize.nnls(features * roots[:, None], excess * roots)
    # Were the counts Poisson, a unit's dispersion would have a variance of about 2 / freedom.
    pattern = 1 - 1 / (1 + features @ terms)
    spread = np.sqrt(2 * scatter.freedoms @ pattern**2)
    evidence = (scatter.freedoms * pattern) @ excess
    if evidence <= _EVIDENT * spread:
        return np.zeros(2)
    return terms


@one_blas_thread
def _passing_share(near: Scatter, far: Scatter, terms: Floats) -> float:
    """Give the share of the excess that is noise, and not drift, which fading allows for already.

    Drift adds twice as much to records that are two apart as to neighbours. Noise adds the same.
    """
    expected = 1 + terms[BURSTS] + terms[SWINGS] * near.means
    weights = far.freedoms / expected
    total = weights @ (_capped(near, expected) - 1)
    growth = weights * (_capped(far, 2 * expected) - _capped(near, 2 * expected))
    drift = growth.sum() - np.sqrt(growth @ growth)  # less one standard error
    return float(np.clip(1 - drift / total, 0, 1)) if total > 0 else 1.0


def _typical_mean(scatter: Scatter) -> float:
    if not scatter.freedoms.any():
        return 0.0
    return float(np.quantile(scatter.means, 0.5, weights=scatter.freedoms, method="inverted_cdf"))
