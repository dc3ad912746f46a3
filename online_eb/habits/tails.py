"""Turning a distance from normal into a surprise, by a tail that is learnt from all units.

Distances are counted in bins, by side and by the size of the normal count. A scaled Student's t is
fitted to each set of bins. The last bin is open, so an incident counts the same whatever its size.
"""

from __future__ import annotations

import functools
import math

import numpy as np

from online_eb.habits.layout import EDGES, HIGH, SUSTAINED_HIGH
from online_eb.numerics.arrays import Floats
from online_eb.numerics.blas import one_blas_thread
from online_eb.numerics.jit import inline

_SCALES = np.geomspace(0.3, 2.5, 48)
_HEAVINESSES = np.array([0.001, 0.01, 0.02, 0.035, 0.05, 0.075, 0.1, 0.14, 0.2, 0.27, 0.35])
_INCIDENTS = np.where(np.arange(len(EDGES) + 1) < len(EDGES), 3e-5, 3e-4)  # their share of each bin
_FIRST_INCIDENTS = 2.0  # in each of the last two bins, which say nothing of the noise
_OVERLAP = 4.0  # sustained distances share their records, so this many count for one
_SLACK = 1.0  # by which a sustained surprise may exceed that of its own tail
# Where single records have heavy tails, short runs have them too, and long ones much less so.
_SPAN_WEIGHTS = np.array([1.0, 0.8, 0.8, 1.1, 1.55])
_LIGHT, _HEAVY = 0.08, 0.16  # one over the degrees of freedom, between which those come into force
# Past this normal deviate, a surprise of 3.5, no stream has rows enough to show its tail. That is
# taken to be exponential from there on, or with a heavy one not even an outage would ever reach 6.
_KNEE = 3.4
_MOST_SURPRISE = 300.0


@inline
def heaviness(tails: Floats) -> float:
    """Give 0 if single records have nearly normal tails, and up to 1 if they have heavy ones."""
    return min(max((1.0 / tails[HIGH, 1] - _LIGHT) / (_HEAVY - _LIGHT), 0.0), 1.0)


@inline
def span_weight(tails: Floats, span: int) -> float:
    """Give what the distance over a span is multiplied by, to be as rare as a single record's."""
    return 1.0 + heaviness(tails) * (_SPAN_WEIGHTS[span] - 1.0)


@inline
def surprise_of(tails: Floats, kind: int, distance: float) -> float:
    """Give a surprise by the tail of single high records, which incidents spoil least.

    The kind's own tail can only lower it.
    """
    if not distance > 0.0:
        return 0.0
    own = _surprise_at(distance, tails[kind, 0], tails[kind, 1])
    if kind == HIGH:
        return own
    slack = _SLACK if kind >= SUSTAINED_HIGH else 0.0
    return min(_surprise_at(distance, tails[HIGH, 0], tails[HIGH, 1]), own + slack)


@inline
def _surprise_at(distance: float, scale: float, freedom: float) -> float:
    """Give -log10 of the chance of a distance this large, which is never less than a normal's."""
    # This transform makes Student's t very nearly normal (Wallace, 1959).
    z = math.sqrt((freedom - 0.5) * math.log1p((distance / scale) ** 2 / freedom))
    at_knee = scale * math.sqrt(freedom * math.expm1(_KNEE**2 / (freedom - 0.5)))
    if distance > at_knee:
        z = max(z, _KNEE * math.sqrt(distance / at_knee))
    chance = 0.5 * math.erfc(min(z, distance) / math.sqrt(2.0))
    return -math.log10(chance) if chance > 1e-300 else _MOST_SURPRISE


@one_blas_thread()
def fitted_tails(distances: Floats) -> Floats:
    """Give the scale and the degrees of freedom for each set of bins, on the last axis."""
    scales, heavinesses, log_chances, log_priors = _grid()
    worth = np.where(np.arange(distances.shape[1]) >= SUSTAINED_HIGH, 1 / _OVERLAP, 1.0)
    spared = np.where(np.arange(len(EDGES) + 1) >= len(EDGES) - 1, _FIRST_INCIDENTS, 0.0)
    logs = np.maximum(distances * worth[:, None] - spared, 0.0) @ log_chances.T + log_priors
    shares = np.exp(logs - logs.max(axis=-1, keepdims=True))
    shares /= shares.sum(axis=-1, keepdims=True)
    return np.stack([np.exp(shares @ np.log(scales)), 1 / (shares @ heavinesses)], axis=-1)


@functools.cache
def _grid() -> tuple[Floats, Floats, Floats, Floats]:
    """Give the candidates' two parameters, their log chances of each bin, and their log priors."""
    from scipy import special

    scales, heavinesses = (grid.ravel() for grid in np.meshgrid(_SCALES, _HEAVINESSES))
    freedoms = 1 / heavinesses[:, None]
    z = np.sqrt((freedoms - 0.5) * np.log1p((EDGES / scales[:, None]) ** 2 / freedoms))
    chances = -np.diff(special.ndtr(-z), prepend=1, append=0)
    log_priors = -0.5 * (np.log(scales) / 0.3) ** 2 - 8 * heavinesses
    return scales, heavinesses, np.log(chances + _INCIDENTS), log_priors
