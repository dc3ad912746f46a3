"""Following the factor that all units share, from one noisy measure of it in each period.

Its log is a level, which takes a step in each period, plus a part that passes with the period. No
one knows how large either is, so a Kalman filter runs for each of many pairs of sizes, and they are
weighed by how well they have predicted. The first has neither: for it the factor stands still.
"""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np

from online_eb.numerics.arrays import Floats
from online_eb.numerics.elementary import exp, log
from online_eb.numerics.jit import inline, routine

MEAN, VARIANCE, LOG_WEIGHT = range(
    3
)  # the rows of the filters' array; the first two are the level's

_STEP_SDS = [0, 0.0003, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1, 3]
_PASSING_SDS = [0, 0.01, 0.03, 0.1, 0.3, 1, 3]
_STEPS, _PASSING = np.array(list(itertools.product(_STEP_SDS, _PASSING_SDS))).T.copy() ** 2
_STILL = 0
_STILL_ENOUGH = 0.25  # while that filter has this weight, the others are not heard
_LEAST_LOG_WEIGHT = -12.0  # so that a shock is believed, however long the calm before it
_FARTHEST = 30.0  # in the log


class Belief(NamedTuple):
    """The factor in the period just measured and in the next, each with the variance of its log."""

    now: float
    doubt: float
    coming: float
    coming_doubt: float


def new_filters() -> Floats:
    """Make filters for which the first period's factor is 1.

    Until there is evidence, a change is more likely to last than to pass.
    """
    weights = np.where(_PASSING == 0, 1.0, 0.05)
    weights[_STILL] = weights[1:].sum()
    return np.array([np.zeros(len(weights)), _PASSING, np.log(weights / weights.sum())])


@routine
def measure(filters: Floats, log_factor: float, variance: float, after: Floats) -> Belief:
    """Write to `after` what one more period makes of the filters. Its variance may be infinite."""
    means, variances, log_weights = after[MEAN], after[VARIANCE], after[LOG_WEIGHT]
    precision = 1.0 / variance
    peak = -math.inf
    for j in range(len(means)):
        before = filters[VARIANCE, j] + _STEPS[j]
        widening = 1.0 + (before + _PASSING[j]) * precision
        miss = log_factor - filters[MEAN, j]
        gain = before * precision / widening
        means[j] = filters[MEAN, j] + gain * miss
        variances[j] = before * (1.0 - gain)
        misfit = log(widening) + miss * miss * precision / widening
        log_weights[j] = filters[LOG_WEIGHT, j] - 0.5 * misfit
        peak = max(peak, log_weights[j])

    origin = means[_STILL]
    total = now = now_squared = level = level_squared = level_variance = ahead = 0.0
    for j in range(len(means)):
        log_weights[j] -= peak
        weight = exp(max(log_weights[j], -100.0))
        before = filters[VARIANCE, j] + _STEPS[j] + _PASSING[j]
        widening = 1.0 + before * precision
        own = log_factor + (filters[MEAN, j] - log_factor) / widening - origin
        total += weight
        now += weight * own
        now_squared += weight * (own * own + before / widening)
        level += weight * (means[j] - origin)
        level_squared += weight * (means[j] - origin) ** 2
        level_variance += weight * variances[j]
        ahead += weight * (_STEPS[j] + _PASSING[j])
    now /= total
    level /= total
    level_variance = max((level_variance + level_squared) / total - level * level, 0.0)

    is_still = math.exp(log_weights[_STILL]) > _STILL_ENOUGH * total
    for j in range(len(means)):
        if log_weights[j] < _LEAST_LOG_WEIGHT:  # it starts again from what the others know
            log_weights[j] = _LEAST_LOG_WEIGHT
            means[j] = origin + level
            variances[j] = level_variance
    if is_still:
        return Belief(_factor(origin), 0.0, _factor(origin), 0.0)
    doubt = max(now_squared / total - now * now, 0.0)
    coming_doubt = level_variance + ahead / total
    return Belief(_factor(origin + now), doubt, _factor(origin + level), coming_doubt)


@inline
def _factor(log_factor: float) -> float:
    return math.exp(min(max(log_factor, -_FARTHEST), _FARTHEST))
