"""G for two counts: each one's own estimate, and as much dependence as the records bear out.

EM steps lead away from the product of the two estimates. They are first taken on half of the
records, and the other half says when to stop.
"""

from __future__ import annotations

import numpy as np

from online_eb.batch.table import Table
from online_eb.mixing.axis import Axis
from online_eb.numerics.arrays import Floats, Ints
from online_eb.refining.problem import Mixture

_MOST_WORK = 4e8  # rows times cells times steps
_PATIENCE = 1.0  # how far the other half's log likelihood may fall before the search ends


def with_dependence(table: Table, marginals: list[Mixture]) -> Floats:
    """Masses on the tensor grid of the two marginals' components."""
    used = [np.flatnonzero(marginal.masses > 1e-7) for marginal in marginals]
    first, second = (
        _relative(marginal.axis[cells], counts, table.exposures)
        for marginal, cells, counts in zip(marginals, used, table.counts.T, strict=True)
    )
    masses = np.outer(marginals[0].masses, marginals[1].masses)
    product = masses[np.ix_(*used)]
    most_steps = int(np.clip(_MOST_WORK / (len(first) * product.size), 20, 1000))
    steps = _useful_steps(first, second, table.frequencies, product, most_steps)
    fitted = product
    for step in range(steps):
        fitted = _em_step(first, second, table.frequencies, fitted, step)
    masses[np.ix_(*used)] = fitted
    return masses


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
