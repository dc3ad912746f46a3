"""Learning how much more a count varies than its unit's past and Poisson noise would explain."""

from __future__ import annotations

import itertools
import math
from typing import Any

import numpy as np

from online_eb.numerics.arrays import Floats
from online_eb.numerics.blas import one_blas_thread
from online_eb.numerics.hashing import evenly_sampled
from online_eb.records.records import Records, joined
from online_eb.refining.problem import softmax
from online_eb.units.forecast import Forecast
from online_eb.units.table import Step

_BURSTS = [0, 0.1, 0.3, 1, 3, 10, 30, 100]
_SWINGS = [0, 0.002, 0.008, 0.025, 0.06, 0.12, 0.25, 0.5, 1, 2, 4]
_NOISES = np.array(list(itertools.product(_BURSTS, _SWINGS)), dtype=float)
_CHANGES = np.array([0, 0.005, 0.015, 0.04, 0.1, 0.25, 0.5])
_PRIOR = np.outer([0.4, *[0.1] * 6], 1 / (1 + _NOISES / 0.3).prod(axis=1) ** 1.5)
_SAMPLE = 2048  # records looked at between two updates
_MEMORY = 2**16  # of the likelihoods, in records looked at
_MOST_PER_RECORD = 12.0  # in log likelihood, so that an incident is not taken for noise
_DOUBT = 0.02  # changes are allowed for once the chance that there are none is below this


class Noise:
    """Weighs a grid of three causes by how well each mix of them explains a sample of forecasts.

    Events may come in bursts, the rate may swing for one record, and the rate may have changed
    to a new one from G.

    Attributes
    ----------
    allowance
        For each count, its bursts and swings, as `Forecast` takes them.
    changes
        For each count, the chance of a change. It is zero until changes are evident.

    """

    def __init__(self, dim: int) -> None:
        self._log_likelihoods = np.zeros((dim, *_PRIOR.shape))
        self._looked_at = 0
        self._pasts: list[Records] = []
        self._records: list[Records] = []
        self._settle()

    @property
    def is_unsure(self) -> bool:
        """Whether it has seen so few forecasts that it should learn from more as soon as it can."""
        return self._looked_at < _SAMPLE // 2

    def observe(self, step: Step, records: Records, n: int, interval: int) -> None:
        """Hold a sample of the records after the first `n`, of an `interval` between updates."""
        rows = np.flatnonzero(evenly_sampled(np.arange(n, n + len(records)), _SAMPLE / interval))
        rows = rows[(step.gaps[rows] < math.inf) & (records.exposures_or_ones[rows] > 0)]
        if step.tallies:  # where a unit's counts may be hidden, those shown are no fair sample
            rows = rows[~step.tallies[1].cells[rows].any(axis=(1, 2))]
        if len(rows):
            self._pasts.append(step.before[rows])
            self._records.append(Records(records.counts[rows], records.exposures_or_ones[rows]))

    def take(self) -> tuple[Records, Records] | None:
        """All that is held, which it then lets go of."""
        held = self._held()
        self._pasts = []
        self._records = []
        return held

    @one_blas_thread()
    def update(self, own: Forecast, fresh: Forecast | None, counts: Floats) -> None:
        """Learn from the held records' forecasts: by their past, and by G if rates may change."""
        self._log_likelihoods *= np.exp(-len(counts) / _MEMORY)
        self._looked_at += len(counts)
        for k, y in enumerate(counts.T):
            means = np.maximum(own.means[:, k], 1e-100)
            doubts = own.doubts[:, k]
            bursts, swings = _NOISES.T[:, :, None]
            kept = _log_pmf(y, means, means * (doubts + swings * (1 + doubts)) + bursts)
            changed = kept if fresh is None else _mixture_log_pmf(y, fresh, k)
            self._log_likelihoods[k] += _log_likelihoods(kept, changed)
        self._settle()

    def add(self, other: Noise) -> None:
        """Count another's evidence too."""
        state = other.get_state()
        self._log_likelihoods += state["log_likelihoods"]
        self._looked_at += state["looked_at"]
        self._settle()

    def get_state(self) -> dict[str, Any]:
        """The evidence and the held records, as plain data."""
        held = [records.get_state() for records in self._held() or ()]
        return {
            "log_likelihoods": self._log_likelihoods,
            "looked_at": self._looked_at,
            "held": held,
        }

    def set_state(self, state: dict[str, Any]) -> None:
        """Continue from what `get_state` gave."""
        self._log_likelihoods[:] = state["log_likelihoods"]
        self._looked_at = int(state["looked_at"])
        if state["held"]:
            self._pasts, self._records = ([Records.from_state(part)] for part in state["held"])
        self._settle()

    def _held(self) -> tuple[Records, Records] | None:
        if not self._records:
            return None
        self._pasts = [joined(self._pasts)]
        self._records = [joined(self._records)]
        return self._pasts[0], self._records[0]

    def _settle(self) -> None:
        shares = np.array([_PRIOR * softmax(logs) for logs in self._log_likelihoods])
        shares /= shares.sum(axis=(1, 2), keepdims=True)
        self.allowance = shares.sum(axis=1) @ _NOISES
        of_changes = shares.sum(axis=2)
        self.changes = np.where(of_changes[:, 0] > _DOUBT, 0.0, of_changes @ _CHANGES)


def _log_pmf(y: Floats, means: Floats, scales: Floats) -> Floats:
    """Give the log pmf of negative binomial counts along the last axis, less the term log y!."""
    from scipy import special

    scales = np.maximum(scales, 1e-6)
    shapes = means / scales
    logs = -(shapes + y) * np.log1p(scales)
    some = y > 0
    ways = special.gammaln(shapes[:, some] + y[some]) - special.gammaln(shapes[:, some])
    logs[:, some] += ways + y[some] * np.log(scales[:, some])
    return logs


def _mixture_log_pmf(y: Floats, forecast: Forecast, coordinate: int) -> Floats:
    from scipy import special

    weights, means, scales = forecast.outlines[:, coordinate].transpose(1, 2, 0)
    means = np.maximum(means * forecast.exposures, 1e-100)
    return special.logsumexp(_log_pmf(y, means, scales * forecast.exposures), axis=0, b=weights)


def _log_likelihoods(kept: Floats, changed: Floats) -> Floats:
    """For each chance of a change and each noise, from the records' log pmf in either case."""
    peaks = np.maximum(kept, changed).max(axis=0)
    kept, changed = (np.exp(np.maximum(logs - peaks, -100)) for logs in (kept, changed))
    least = np.exp(-_MOST_PER_RECORD)
    return np.array([np.log((1 - p) * kept + (p * changed + least)).sum(axis=1) for p in _CHANGES])
