"""Fitting the dispersion of one count, from how far each record lies from its unit's one before."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from online_eb.numerics.arrays import Floats, Ints
from online_eb.numerics.blas import one_blas_thread

_EVIDENT = 3.0  # standard errors
_OVERLAP = 1.5  # neighbouring pairs share a record, which adds this much to the variance of a sum
_MOST_ROUNDS = 16
_HEAD_START = 3.0  # the events' worth by which a unit's mean count is drawn towards the usual one


class Terms(NamedTuple):
    """The dispersion of one count. Its methods give numbers and arrays the very same bits."""

    bursts: float = 0.0
    swings: float = 0.0
    usual: float = 1.0
    """The mean count of a record, for the typical unit."""

    def at(self, means: Any) -> Any:
        """Give the dispersion of counts that have these means."""
        return 1 + self.bursts + self.swings * means

    def mean_of(self, counts: Any, records: Any) -> Any:
        """Estimate a unit's mean count from its sum over so many records.

        The raw mean would not do: a unit's luck would then set its own weight.
        """
        events = _HEAD_START * self.at(counts / (records + 1e-100))
        return (counts + events) / (records + events / self.usual)

    def of(self, counts: Any, exposures: Any, squared_exposures: Any) -> Any:
        """Give a unit's dispersion from its sums."""
        records = exposures / (squared_exposures / (exposures + 1e-150) + 1e-150)
        return self.at(self.mean_of(counts, records))


def as_events(successes: Any, trials: Any) -> Any:
    """Give the number of Poisson events that vary as much as these successes, or their failures."""
    return successes * (trials - successes) / (trials + 1e-150)


class _Pairs(NamedTuple):
    """Pairs of records of the same unit."""

    units: Ints
    squares: Floats
    """The squared distance of a record from its share of the pair's events."""
    poisson: Floats
    """What that would be on average, if counts were Poisson."""
    kurtosis: Floats
    sums: Floats
    """The count and the number of such records, in two rows, from which the pair's mean is judged.

    They leave the pair itself out, unless units differ by more than its luck. Otherwise a burst
    would raise both the distance and the mean, and pass for a swing.
    """

    @classmethod
    def of(
        cls, lag: int, units: Ints, counts: Floats, exposures: Floats, has_trials: bool
    ) -> _Pairs:
        """Pair each record with the one `lag` before it."""
        later = lag + np.flatnonzero(units[lag:] == units[:-lag])
        earlier = later - lag
        events = counts[later] + counts[earlier]
        exposure = exposures[later] + exposures[earlier]
        shares = exposures[later] / exposure
        evenness = shares * exposures[earlier] / exposure
        squares = (counts[later] - shares * events) ** 2
        sums = np.array([np.bincount(units, own)[units[later]] for own in (counts, exposures)])
        between = ((events - exposure * counts.sum() / exposures.sum()) ** 2).sum()
        if between < 8 * squares.sum():  # luck alone would make it 4 times that
            sums = np.maximum(sums - [events, exposure], 0)
        kurtosis = 1 - 6 * evenness
        if has_trials:  # the pair's successes are then shared out without replacement
            sums[0] = as_events(*sums)
            events = as_events(events, exposure) * exposure / np.maximum(exposure - 1, 1)
            kurtosis = np.maximum(kurtosis, 0)
        sums[1] /= 2 * evenness * exposure  # the harmonic mean, which is what swings see
        columns = units[later], squares, events * evenness, kurtosis
        some = events * evenness > 0
        return cls._make([*(column[some] for column in columns), sums[:, some]])

    def excesses(self, terms: Terms, slack: float = 1.0) -> tuple[Floats, Floats, Floats]:
        """Give the pairs' means, their weights, and their squares less those of Poisson counts.

        A unit's squares are cut to what chance allows, so that an incident counts for little.
        """
        means = terms.mean_of(*self.sums)
        expected = terms.at(means)
        weights = 2 / (means + expected)  # times `poisson`, this is a pair's degrees of freedom
        freedoms = np.bincount(self.units, weights * self.poisson)
        seen = np.bincount(self.units, weights * self.squares / expected)
        allowed = slack * (4 * freedoms + 10 * np.sqrt(freedoms) + 10)
        kept = np.minimum(allowed / np.maximum(seen, 1e-300), 1)
        return means, weights / expected, kept[self.units] * self.squares - self.poisson


@one_blas_thread()
def fit_dispersion(
    units: Ints, counts: Floats, exposures: Floats, has_trials: bool
) -> tuple[Terms, float]:
    """Give the terms, and the degrees of freedom behind them.

    The records must be sorted by their units' numbers, and each unit's by time.
    """
    if not counts.any():
        return Terms(), 0.0
    near = _Pairs.of(1, units, counts, exposures, has_trials)
    if not len(near.units):
        return Terms(), 0.0
    totals = np.bincount(units, counts)
    if has_trials:
        totals = as_events(totals, np.bincount(units, exposures))
    means = totals / np.bincount(units)
    typical = np.minimum(means, np.quantile(means[means > 0], 0.9)).mean()
    terms = Terms(usual=float(typical))
    if _is_overdispersed(near, terms):
        terms = _fitted(near, terms)
        terms = _without_drift(terms, near, _Pairs.of(2, units, counts, exposures, has_trials))
    means, weights, _ = near.excesses(terms)
    return terms, float((weights * terms.at(means)) @ near.poisson)


def _is_overdispersed(pairs: _Pairs, poisson: Terms) -> bool:
    """Test for bursts, and for swings, which show most where means are large."""
    means, weights, excesses = pairs.excesses(poisson)
    variances = _OVERLAP * pairs.poisson * (2 * pairs.poisson + pairs.kurtosis)
    patterns = weights, weights * np.minimum(means, 10 * poisson.usual)
    return any(
        own @ excesses > _EVIDENT * np.sqrt(np.maximum(own**2 @ variances, 1e-100))
        for own in patterns
    )


def _fitted(pairs: _Pairs, terms: Terms) -> Terms:
    """Find the bursts and the swings by weighted least squares. Swings have to be evident."""
    from scipy import optimize

    for _ in range(_MOST_ROUNDS):
        means, weights, excesses = pairs.excesses(terms)
        weights = weights / terms.at(means)
        sizes = weights * pairs.poisson
        bursts = max(float(weights @ excesses / sizes.sum()), 0.0)
        centred = means - sizes @ means / sizes.sum()
        slopes = np.bincount(pairs.units, weights * centred * (excesses - bursts * pairs.poisson))
        found = [bursts, 0.0]
        if _is_evident(slopes, 2.0):
            roots = np.sqrt(sizes)
            features = np.column_stack([roots, roots * means])
            found = optimize.nnls(features, roots * excesses / pairs.poisson)[0].tolist()
        before, terms = terms, Terms(found[0], found[1], terms.usual)
        if np.allclose(terms.at(means), before.at(means), rtol=0.02):
            break
    return terms


def _without_drift(terms: Terms, near: _Pairs, far: _Pairs) -> Terms:
    """Take out the share of the excess that is evidently drift, which fading allows for already.

    Drift adds twice as much to records that are two apart as to neighbours. Noise adds the same.
    """
    size = (
        near.units.max() + 1 if not len(far.units) else max(near.units.max(), far.units.max()) + 1
    )
    sums = []
    for pairs in (near, far):
        _, weights, excesses = pairs.excesses(terms, slack=2)
        sums.append(
            [np.bincount(pairs.units, weights * v, size) for v in (excesses, pairs.poisson)]
        )
    (near_excess, near_size), (far_excess, far_size) = sums
    both = (near_size > 0) & (far_size > 0)
    if not both.any():
        return terms
    excess = near_excess[both] / near_size[both].sum()
    growths = far_excess[both] / far_size[both].sum() - excess
    if excess.sum() <= 0 or not _is_evident(growths, _EVIDENT):
        return terms
    share = max(1 - float(growths.sum() / excess.sum()), 0.0)
    return Terms(share * terms.bursts, share * terms.swings, terms.usual)


def _is_evident(of_units: np.ndarray, errors: float) -> bool:
    """Whether a sum of a term for each unit is so many standard errors above zero."""
    return bool(
        len(of_units) > 1
        and of_units.sum() > errors * np.sqrt(len(of_units)) * of_units.std(ddof=1)
    )
