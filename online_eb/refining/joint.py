"""G for several counts: each one's own estimate, and as much dependence as the records bear out.

EM steps lead away from the product of those estimates. They are first taken on half of the
records, and the other half says when to stop.
"""

from __future__ import annotations

import functools

import numpy as np

from online_eb.batch.table import Table
from online_eb.mixing.axis import Axis, fine_axis
from online_eb.mixing.distribution import outer
from online_eb.numerics.arrays import Floats, Ints
from online_eb.records.snapshot import Snapshot
from online_eb.refining.groups import GroupFits, fit_groups
from online_eb.refining.problem import Mixture

_LEAST_MASS = 1e-7  # of a component that takes part in the steps
_LEAST_MASS_OF_MANY = 1e-4  # with over two counts, whose cells multiply
_INDEPENDENT_SHARE = 0.01
_RAKINGS = 8
_MOST_WORK = 4e8  # rows times cells times steps
_PATIENCE = 1.0  # how far the other half's log likelihood may fall before the search ends


def with_dependence(table: Table, marginals: list[Mixture]) -> Floats:
    """Give masses on the tensor grid of the marginals' components.

    Half of the axes are taken as one and the rest as another, so that the grid is a matrix.
    """
    least = _LEAST_MASS if len(marginals) == 2 else _LEAST_MASS_OF_MANY
    used = [np.flatnonzero(marginal.masses > least) for marginal in marginals]
    likelihoods = [
        _relative(marginal.axis[cells], counts, table.exposures)
        for marginal, cells, counts in zip(marginals, used, table.counts.T, strict=True)
    ]
    half = len(marginals) // 2
    first = functools.reduce(_row_products, likelihoods[:half])
    second = functools.reduce(_row_products, likelihoods[half:])
    masses = outer([marginal.masses for marginal in marginals])
    product = masses[np.ix_(*used)].reshape(first.shape[1], second.shape[1])
    most_steps = int(np.clip(_MOST_WORK / (len(first) * product.size), 20, 1000))
    steps = _useful_steps(first, second, table.frequencies, product, most_steps)
    fitted = product
    for step in range(steps):
        fitted = _em_step(first, second, table.frequencies, fitted, step)
    masses[np.ix_(*used)] = fitted.reshape([len(cells) for cells in used])
    return masses


def fit_joint_groups(
    snapshot: Snapshot, scale: float, axes: list[Axis], pooled: Floats
) -> GroupFits | None:
    """Give each group the pooled G, reweighted until each count has the group's own G."""
    fits = []
    for coordinate in range(snapshot.dim):
        fit = fit_groups(snapshot.marginal(coordinate, grouped=True), scale, truncated=False)
        if fit is None:
            return None
        fits.append(fit)
    targets = [fit.masses @ _shares_on(axis) for fit, axis in zip(fits, axes, strict=True)]
    labels, sizes, *_ = fits[0]
    masses = np.empty((len(labels), pooled.size))
    for group in range(len(labels)):
        masses[group] = _raked(pooled, [target[group] for target in targets]).ravel()
    return GroupFits(labels, sizes, masses, tuple(fit.doubts[0] for fit in fits))


def _shares_on(axis: Axis) -> Floats:
    """Share each cell of the fine grid between the two nearest components, keeping its mean."""
    places = np.interp(fine_axis().means, axis.means, np.arange(len(axis)))
    return np.maximum(1 - np.abs(places[:, None] - np.arange(len(axis))), 0)


def _raked(masses: Floats, marginals: list[Floats]) -> Floats:
    """Fit masses to marginals by iterative proportional fitting, which keeps their odds ratios."""
    masses = masses + _INDEPENDENT_SHARE * outer(marginals)  # so that every cell can be reached
    for _ in range(_RAKINGS):
        for coordinate, wanted in enumerate(marginals):
            along = np.moveaxis(masses, coordinate, -1)
            found = along.sum(axis=tuple(range(masses.ndim - 1)))
            along *= wanted / np.maximum(found, 1e-100)
    return masses


def _row_products(first: Floats, second: Floats) -> Floats:
    """Give for each row the product of every column of one matrix with every one of another."""
    return (first[:, :, None] * second[:, None, :]).reshape(len(first), -1)


def _useful_steps(
    first: Floats, second: Floats, frequencies: Ints, masses: Floats, most_steps: int
) -> int:
    half = np.random.default_rng(0).binomial(frequencies, 0.5)
    other = frequencies - half
    if not half.any():
        return 0
    fits = [other @ np.log(_pmf(first, second, masses))]
    while len(fits) <= most_steps and fits[-1] > max(fits) - _PATIENCE:
        masses = _em_step(first, second, half, masses, len(fits) - 1)
        fits.append(other @ np.log(_pmf(first, second, masses)))
    # The first step that is about as good as the best, and more for twice the records.
    return int(1.5 * np.argmax(np.array(fits) > max(fits) - 0.3))


def _em_step(first: Floats, second: Floats, frequencies: Ints, masses: Floats, step: int) -> Floats:
    """The first steps are short, as one whole step already fits sparse counts too closely."""
    weights = frequencies / frequencies.sum() / _pmf(first, second, masses)
    length = min(0.05 * 1.5 ** min(step, 10), 0.9)
    return masses * (1 - length + length * (first.T @ (weights[:, None] * second)))


def _pmf(first: Floats, second: Floats, masses: Floats) -> Floats:
    return np.maximum(np.vecdot(first @ masses, second), 1e-100)


def _relative(axis: Axis, counts: Floats, exposures: Floats) -> Floats:
    logs = axis.log_likelihoods(counts, exposures)
    return np.exp(np.maximum(logs - logs.max(axis=1, keepdims=True), -100))
