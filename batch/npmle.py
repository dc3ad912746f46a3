"""The nonparametric maximum-likelihood estimate of G."""

from __future__ import annotations

import warnings
from typing import Self

import numpy as np
from river import base

from online_eb.batch.table import Data, Table, as_table
from online_eb.errors import ConvergenceWarning
from online_eb.mixing.distribution import MixingDistribution
from online_eb.mixing.records import Floats

__all__ = ["NPMLE"]

_STEPS = 200


class NPMLE(base.Base):
    """The G of greatest likelihood on a grid, by Newton steps that are each one NNLS problem.

    Parameters
    ----------
    points
        About how many rates to try, evenly spaced in √rate. Observed rates are tried too.
    tolerance
        The `gap` at which to stop.
    max_rows
        Past this many distinct records, they are binned. None never bins.

    Attributes
    ----------
    prior
        The estimate, which has few atoms: good for means, too coarse for intervals.
    gap
        No G on the grid has a mean log likelihood, on the rows fitted, more than this above it.

    """

    prior: MixingDistribution
    gap: float

    def __init__(
        self, points: int = 300, tolerance: float = 1e-6, max_rows: int | None = 2048
    ) -> None:
        self.points, self.tolerance, self.max_rows = points, tolerance, max_rows

    def fit(self, data: Data) -> Self:
        """Fit a snapshot or an array of counts."""
        table = as_table(data, self.max_rows)
        atoms = _candidates(table, self.points)
        axes = zip(MixingDistribution(atoms)._axes, table.counts.T, strict=True)
        logs = np.sum([axis.log_likelihoods(y, table.exposures) for axis, y in axes], axis=0)
        likelihoods = np.exp(np.maximum(logs - logs.max(axis=1, keepdims=True), -200))
        shares = table.frequencies / table.frequencies.sum()
        weights = np.full(len(atoms), 1 / len(atoms))
        for _ in range(20):  # EM first: Newton's quadratic is poor while some row is unlikely
            weights *= (shares / (likelihoods @ weights)) @ likelihoods
        for step in range(_STEPS + 1):
            ratios = likelihoods / (likelihoods @ weights)[:, None]
            self.gap = max(float(np.log((shares @ ratios).max())), 0.0)  # by Jensen's inequality
            if self.gap <= self.tolerance or step == _STEPS:
                break
            weights = _newton_step(ratios, shares, weights)
        if self.gap > self.tolerance:
            message = f"the NPMLE stopped at an optimality gap of {self.gap:.1e}"
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        self.prior = MixingDistribution(atoms[weights > 0], weights[weights > 0])
        return self


def _candidates(table: Table, points: int) -> Floats:
    rates = table.counts / table.exposures[:, None]
    side = max(round(points ** (1 / rates.shape[1])), 2)
    grids = np.linspace(np.sqrt(rates.min(axis=0)), np.sqrt(rates.max(axis=0)), side).T ** 2
    mesh = np.column_stack([axis.ravel() for axis in np.meshgrid(*grids)])
    observed = np.unique(rates, axis=0)
    picks = np.linspace(0, len(observed) - 1, points).astype(int)
    return np.unique(np.concatenate([mesh, observed[picks]]), axis=0)


def _newton_step(ratios: Floats, shares: Floats, weights: Floats) -> Floats:
    from scipy.optimize import nnls

    # Around r = 1, log r is -(r - 2)²/2 plus a constant. Over weights that sum to one, that is
    # the least squares below, with its solution rescaled.
    system = np.vstack([np.sqrt(shares)[:, None] * (ratios - 2), np.ones(len(weights))])
    norms = np.linalg.norm(system, axis=0)
    target = nnls(system / norms, np.r_[np.zeros(len(shares)), 1.0], maxiter=30 * len(weights))[0]
    target = target / norms / (target / norms).sum()
    change, lengths = ratios @ target - 1, 0.5 ** np.arange(30)
    gains = np.log1p(np.maximum(np.outer(lengths, change), -1 + 1e-15)) @ shares
    safe = lengths * change.min() > -0.9  # a rare row must not be given up for a tiny gain
    return weights + lengths[np.where(safe, gains, -np.inf).argmax()] * (target - weights)
