"""How many times as much a unit's counts vary as Poisson counts would, and so what they are worth.

A count whose mean is μ has the variance μ (1 + bursts + μ swings), and the factor in brackets is
its dispersion. A unit's summed count and exposure are both divided by that. Its raw rate stays as
it is, and it has as much say as so many fewer Poisson events would. For n trials with a share p,
the variance n p (1 - p) takes the place of μ, so successes and failures are treated alike.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from online_eb.numerics.arrays import Floats, Ints
from online_eb.numerics.hashing import evenly_sampled
from online_eb.records.records import Records
from online_eb.units.scatter import Terms, as_events, fit_dispersion

BURSTS, SWINGS = range(2)  # the columns of an array with a row for each count

_SAMPLED_UNITS = 2**13
_SAMPLED_RECORDS = 2**16
_MOST_INHERITED = 2000.0  # degrees of freedom, which a stream's own then displace
_UNIT, _TIME, _EXPOSURE, _COUNTS = range(4)  # the columns of the sampled records


class Dispersion:
    """Learns the dispersion from the latest records of a sample of units.

    Attributes
    ----------
    terms
        Those of each count. The bursts and the swings are zero until they are evident.

    """

    def __init__(self, dim: int, has_trials: bool) -> None:
        self._has_trials = has_trials
        self.terms = [Terms()] * dim
        self._freedom = 0.0
        self._inherited = self.terms, 0.0
        self._share = 1.0
        self._settled = np.empty((0, _COUNTS + dim))
        self._fresh: list[Floats] = []

    @property
    def is_poisson(self) -> bool:
        """Whether every dispersion is 1."""
        return not any(terms.bursts or terms.swings for terms in self.terms)

    @property
    def allowance(self) -> Floats:
        """For each count, its bursts and its swings."""
        return np.array(self.terms)[:, : SWINGS + 1]

    @property
    def typical(self) -> list[float]:
        """For each count, the dispersion of the typical unit."""
        return [terms.at(terms.usual) for terms in self.terms]

    def of(self, sums: Records, squared_exposures: Floats) -> Floats:
        """Give each unit's dispersion. Several counts share an exposure, and so their largest."""
        exposures = sums.exposures_or_ones
        counts = as_events(sums.counts.T, exposures) if self._has_trials else sums.counts.T
        pairs = zip(self.terms, counts, strict=True)
        return np.max([terms.of(own, exposures, squared_exposures) for terms, own in pairs], axis=0)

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

    def update(self, factors_at: Callable[[Floats], Floats], units: int) -> bool:
        """Learn afresh, and say whether the dispersion has turned out to be quite another.

        `factors_at` gives the shared factor at any times since the last update.
        """
        fresh = self._joined_fresh()
        fresh[:, _EXPOSURE] *= factors_at(fresh[:, _TIME])
        self._fresh = []
        held = np.concatenate([self._settled, fresh])[-_SAMPLED_RECORDS:]
        self._share = min(_SAMPLED_UNITS / max(units, 1), 1.0)
        self._settled = held[evenly_sampled(held[:, _UNIT].astype(np.int64), self._share)]
        held = held[np.lexsort([held[:, _TIME], held[:, _UNIT]])]
        _, numbers = np.unique(held[:, _UNIT], return_inverse=True)
        fits = [
            fit_dispersion(numbers, own, held[:, _EXPOSURE], self._has_trials)
            for own in held[:, _COUNTS:].T
        ]
        terms = [terms for terms, _ in fits]
        own = max(freedom for _, freedom in fits)
        inherited, theirs = self._inherited
        theirs = max(theirs - own, 0.0)
        self._freedom = own + theirs
        before, self.terms = self.terms, _pooled(terms, own, inherited, theirs)
        return any(map(_differ_much, before, self.terms))

    def learn_unordered(self, hashes: Ints, records: Records) -> None:
        """Learn from some units' records, which have no order, and keep none of them."""
        other = Dispersion(len(self.terms), self._has_trials)
        shuffled = np.random.default_rng(0).permutation(min(len(records), _SAMPLED_RECORDS))
        other.observe(hashes[shuffled], records[shuffled])
        other.update(np.ones_like, 0)
        self.add(other)

    def add(self, other: Dispersion) -> None:
        """Count what another has learnt too."""
        theirs = other.get_state()["freedom"]
        self.terms = _pooled(self.terms, self._freedom, other.terms, theirs)
        self._freedom += theirs
        self._inherited = self.terms, min(self._freedom, _MOST_INHERITED)

    def rescale(self, factor: float) -> None:
        """Multiply all exposures up to the last update."""
        self._settled[:, _EXPOSURE] *= factor

    def get_state(self) -> dict[str, Any]:
        """Give the estimate and the held records, as plain data."""
        return {
            "terms": np.array(self.terms),
            "freedom": self._freedom,
            "inherited": [np.array(self._inherited[0]), self._inherited[1]],
            "share": self._share,
            "held": [self._settled, self._joined_fresh()],
        }

    def set_state(self, state: dict[str, Any]) -> None:
        """Continue from what `get_state` gave."""
        self.terms = _as_terms(state["terms"].reshape(len(self.terms), -1))
        self._freedom = float(state["freedom"])
        inherited, freedom = state["inherited"]
        self._inherited = _as_terms(inherited), float(freedom)
        self._share = float(state["share"])
        self._settled, *self._fresh = map(np.array, state["held"])

    def _joined_fresh(self) -> Floats:
        return np.concatenate([self._settled[:0], *self._fresh])[-_SAMPLED_RECORDS:]


def divided(sums: Records, dispersions: Floats) -> Records:
    """Return sums that are worth as much as these, if counts were Poisson."""
    exposures = sums.exposures_or_ones / dispersions
    return dataclasses.replace(sums, counts=sums.counts / dispersions[:, None], exposures=exposures)


def _differ_much(one: Terms, other: Terms) -> bool:
    means = other.usual * np.array([0.25, 4])
    return bool((np.abs(np.log2(one.at(means) / other.at(means))) > 1).any())


def _as_terms(rows: Floats) -> list[Terms]:
    return [Terms._make(row) for row in rows.tolist()]


def _pooled(
    one: list[Terms], weight: float, other: list[Terms], other_weight: float
) -> list[Terms]:
    if not other_weight:
        return one
    return _as_terms(np.average([one, other], axis=0, weights=[weight, other_weight]))
