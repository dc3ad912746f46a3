"""Measuring the factor that the units of one period have in common.

Each record is compared with its own unit's past, by the estimator of Mantel and Haenszel. That
needs no G, and it does not matter which units happen to report.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from online_eb.numerics.jit import inline, routine

PAIR = np.dtype([(name, float) for name in ("count", "exposure", "past_count", "past_exposure")])
"""A record and its unit's past. One with no `past_exposure` is not compared."""

_LEAST_SPREAD = 0.02  # so that no unit, however busy, counts for more than 50 events
_OUTLYING = 12.0  # the squared distance, in sd, past which a unit loses its say
_HEAVIEST_TAIL = 10.0
_ROUNDS = 4
_FEWEST_EXPECTED = 2.0  # if fewer events are expected, nothing is measured,
_FEWEST_SEEN = 10.0  # unless this many are seen


class Tally(NamedTuple):
    """Weighted sums whose ratio is the factor, and the variance of `events` about its mean."""

    events: float
    exposure: float
    variance: float


@routine
def tally_of(pairs: np.ndarray, factor: float, bursts: float, swings: float) -> Tally:
    """Compare some records with their pasts, from a guess at the factor."""
    tally = Tally(0.0, 0.0, 0.0)
    for turn in range(_ROUNDS):
        tally = _tally_at(pairs, factor, bursts, swings, turn > 0)
        guess = factor
        # A trace of an event on both sides keeps the factor of a quiet period above zero.
        trace = 1e-3 * (tally.events + factor * tally.exposure) + 1e-100
        factor = (tally.events + trace) / (tally.exposure + trace / factor)
        if turn and abs(factor - guess) < 0.01 * guess:
            break
    return tally


@inline
def _tally_at(pairs: np.ndarray, factor: float, bursts: float, swings: float, wary: bool) -> Tally:
    events = exposure = variance = 0.0
    for pair in pairs:
        if pair.past_exposure <= 0.0:
            continue
        whole = pair.past_exposure + factor * pair.exposure
        share = factor * pair.exposure / whole
        mean = share * (pair.count + pair.past_count)
        dispersion = 1.0 + bursts + swings * mean
        weight = 1.0 / (dispersion + _LEAST_SPREAD * mean)
        if wary:
            expected = factor * pair.exposure * pair.past_count / pair.past_exposure
            gap = math.sqrt(pair.count + 0.375) - math.sqrt(expected + 0.375)
            distance = 4.0 * gap * gap * (1.0 - share) * weight
            distance /= min(dispersion, _HEAVIEST_TAIL)  # noisy counts have outliers of their own
            weight *= (_OUTLYING / max(distance, _OUTLYING)) ** 2
        events += weight * pair.count * (1.0 - share)
        exposure += weight * pair.past_count * pair.exposure / whole
        variance += weight * weight * dispersion * mean * (1.0 - share)
    return Tally(events, exposure, variance)


@routine
def measured(tally: Tally, guess: float) -> tuple[float, float]:
    """Give the log of the factor and its variance, which is infinite if events are too few."""
    # In these units the events are like a Poisson count.
    worth = max(tally.events, 1e-100) / tally.variance if tally.events else 1.0
    if not 0.0 < worth < math.inf:
        worth = 1.0
    seen = worth * tally.events
    expected = worth * tally.exposure * guess
    if not tally.exposure or (expected < _FEWEST_EXPECTED and seen < _FEWEST_SEEN):
        return math.log(guess), math.inf
    if (seen - expected) ** 2 < 9.0 * expected:  # the log of a small count would be too low
        return math.log(guess) + seen / expected - 1.0, 1.0 / expected
    return math.log(guess * (seen + 0.5) / expected), 1.0 / max(seen, min(expected, 4.0))
