"""The nonparametric maximum-likelihood estimate of G."""

from __future__ import annotations

import warnings
from typing import Self

import numpy as np
from river import base

from online_eb.batch.table import Data, Table, as_snapshot, as_table
from online_eb.errors import ConvergenceWarning
from online_eb.mixing.distribution import MixingDistribution
from online_eb.numerics.arrays import Floats
from online_eb.numerics.blas import one_blas_thread
from online_eb.records.ranges import landmarks

__all__ = ["NPMLE"]

_EM_STEPS = 20  # EM goes first: Newton's quadratic is poor while some row is unlikely
_STEPS = 200
_SHORTEST_STEP = 2.0**-29
_FAINTEST = 0.05  # the least mean count tried for truncated data, which bounds the unseen units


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
    truncated
        Whether units with no event are missing from the data. With unequal exposures the problem
        is then not convex, and `gap` holds only near the estimate.

    Attributes
    ----------
    prior
        The estimate, which has few atoms: good for means, too coarse for intervals.
    gap
        No G on the grid has a mean log likelihood, on the rows fitted, more than this above it.

    Examples
    --------
    >>> from online_eb.batch import NPMLE
    >>> fit = NPMLE().fit([0, 1, 0, 2, 1, 9, 11, 8] * 20)
    >>> fit.prior.posterior_mean([1, 9]).round(1).tolist()
    [0.8, 9.3]

    """

    prior: MixingDistribution
    gap: float
    truncated = False  # for pickles that are older than the parameter

    def __init__(
        self,
        points: int = 300,
        tolerance: float = 1e-6,
        max_rows: int | None = 2048,
        truncated: bool = False,
    ) -> None:
        self.points = points
        self.tolerance = tolerance
        self.max_rows = max_rows
        self.truncated = truncated

    @one_blas_thread()
    def fit(self, data: Data) -> Self:
        """Find the estimate.

        Parameters
        ----------
        data
            A `Snapshot`, or an array of counts.

        Returns
        -------
        The estimator itself, with its `prior`.

        """
        snapshot = as_snapshot(data, self.truncated)
        table = as_table(snapshot, self.max_rows)
        ceiling = 1.0 if snapshot.has_trials else np.inf
        atoms = _candidates(table, self.points, self.truncated)
        atoms = np.minimum(atoms, ceiling)
        axes = zip(MixingDistribution(atoms, ceiling=ceiling).axes, table.counts.T, strict=True)
        logs = np.sum([axis.log_likelihoods(y, table.exposures) for axis, y in axes], axis=0)
        likelihoods = np.exp(np.maximum(logs - logs.max(axis=1, keepdims=True), -200))
        shares = table.frequencies / table.frequencies.sum()
        weights = np.full(len(atoms), 1 / len(atoms))
        seen = -np.expm1(-np.outer(table.exposures, atoms.sum(axis=1))) if self.truncated else None
        for step in range(_EM_STEPS + _STEPS + 1):
            # Truncation divides by P(seen), whose tangent makes this the usual problem in `masses`.
            tilt = 1.0 if seen is None else (shares / (seen @ weights)) @ seen
            masses = weights * tilt
            ratios = likelihoods / tilt / (likelihoods @ weights)[:, None]
            gradient = shares @ ratios
            self.gap = max(float(np.log(gradient.max())), 0.0)  # by Jensen's inequality
            if self.gap <= self.tolerance or step == _EM_STEPS + _STEPS:
                break
            masses = masses * gradient if step < _EM_STEPS else newton_step(ratios, shares, masses)
            weights = masses / tilt
        if self.gap > self.tolerance:
            message = f"the NPMLE stopped at an optimality gap of {self.gap:.1e}"
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        self.prior = MixingDistribution(atoms[weights > 0], weights[weights > 0], ceiling=ceiling)
        return self


def _candidates(table: Table, points: int, truncated: bool) -> Floats:
    counts, exposures = landmarks(table.counts, table.exposures)
    rates = counts / exposures[:, None]
    side = max(round(points ** (1 / rates.shape[1])), 2)
    least = (
        np.full(rates.shape[1], _FAINTEST / table.exposures.max())
        if truncated
        else rates.min(axis=0)
    )
    grids = np.linspace(np.sqrt(least), np.sqrt(rates.max(axis=0)), side).T ** 2
    mesh = np.column_stack([axis.ravel() for axis in np.meshgrid(*grids)])
    observed = np.unique(rates, axis=0)
    picks = np.linspace(0, len(observed) - 1, points).astype(int)
    return np.unique(np.concatenate([mesh, observed[picks]]), axis=0)


def newton_step(ratios: Floats, shares: Floats, weights: Floats) -> Floats:
    """Better weights, from each row's share and its likelihoods over its present probability."""
    from scipy.optimize import nnls

    # Around r = 1, log r is -(r - 2)²/2 plus a constant. Over weights that sum to one, that is
    # the least squares below, with its solution rescaled.
    system = np.ones((len(shares) + 1, len(weights)))
    system[:-1] = np.sqrt(shares)[:, None] * (ratios - 2)
    wanted = np.zeros(len(system))
    wanted[-1] = 1.0
    norms = np.sqrt(np.einsum("ij,ij->j", system, system))
    target = nnls(system / norms, wanted, maxiter=30 * len(weights))[0] / norms
    target /= target.sum()
    return weights + _best_length(ratios @ target - 1, shares) * (target - weights)


def _best_length(change: Floats, shares: Floats) -> float:
    """Find the best step length among 1, 1/2, 1/4 and so on, stopping once the gain falls."""
    length = 0.5 if change.min() <= -0.9 else 1.0  # a rare row is not given up for a tiny gain
    gain = np.log1p(length * change) @ shares
    while length > _SHORTEST_STEP:
        shorter = np.log1p(length / 2 * change) @ shares
        if shorter <= gain:
            break
        length /= 2
        gain = shorter
    return length
