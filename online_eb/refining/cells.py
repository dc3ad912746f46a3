"""Moving an estimate onto the components that the recursion will go on with."""

from __future__ import annotations

import numpy as np

from online_eb.mixing.axis import Axis, concatenated, fine_axis, gammas
from online_eb.numerics.arrays import Floats, Mask
from online_eb.refining.problem import Mixture, softmax

_MOST_EXTRAS = 256
_NORMAL_SCORES = np.linspace(-4.5, 4.5, 61)
_LOG_STEP = 0.02  # of a histogram; the finest step of any grid


def with_grid(mixture: Mixture) -> tuple[Mixture, Mask]:
    """Put G on the fine grid plus its own other components, sorted, and mark the grid's.

    The grid leaves room for any later record, and the others keep G as sharp as it was found.
    """
    axis, masses = mixture
    grid = fine_axis(axis.ceiling)
    cells = np.minimum(grid.means.searchsorted(axis.means), len(grid) - 1)
    is_cell = (grid.means[cells] == axis.means) & (grid.scales[cells] == axis.scales)
    grid_masses = np.bincount(cells[is_cell], masses[is_cell], len(grid)).astype(float)
    others = np.flatnonzero(~is_cell & (masses > 0))
    others = others[np.argsort(-masses[others], kind="stable")]
    extras, rest = others[:_MOST_EXTRAS], others[_MOST_EXTRAS:]
    if masses[rest].sum() > 1e-9:
        rates, shares = histogram(Mixture(axis[rest], masses[rest]))
        grid_masses += spread_on_grid(rates[None, :], shares, grid)[0]
    whole = concatenated([grid, axis[extras]])
    order = np.argsort(whole.means, kind="stable")
    return Mixture(whole[order], np.r_[grid_masses, masses[extras]][order]), order < len(grid)


def histogram(mixture: Mixture) -> tuple[Floats, Floats]:
    """Rates, the first zero and the rest evenly spaced in their logs, and the mass at each.

    Under a ceiling they are the `nodes` of the components.
    """
    axis, masses = mixture
    if axis.bound is not None:
        heavy = np.flatnonzero(masses > 1e-9 * masses.sum())
        rates, shares = nodes(axis[heavy])
        return rates.ravel(), np.outer(masses[heavy], shares).ravel()
    present = (masses > 1e-9 * masses.sum()) & (axis.means > 0)
    if not present.any():
        return np.zeros(1), masses.sum(keepdims=True)
    means, scales = axis.means[present], axis.scales[present]
    sds = np.sqrt(means * scales)
    lowest = np.maximum(means - 5 * sds, 1e-3 * means).min()
    highest = (means + 5 * sds + 10 * scales).max()
    rates = np.exp(
        np.arange(np.log(lowest) - _LOG_STEP, np.log(highest) + 2 * _LOG_STEP, _LOG_STEP)
    )
    edges = rates[:-1] * np.exp(_LOG_STEP / 2)
    shares = masses[present] @ _cell_moments(axis[np.flatnonzero(present)], edges, 0)
    return np.r_[0.0, rates], np.r_[masses[axis.means == 0].sum(), shares]


def nodes(axis: Axis) -> tuple[Floats, Floats]:
    """Give some quantiles of each beta, a row for each, and the mass that each stands for."""
    from scipy import special

    means = np.clip(axis.means / axis.ceiling, 1e-100, 1.0)[:, None]
    steps = np.maximum(axis.scales / axis.ceiling, 1e-13)[:, None]
    levels = special.ndtr(_NORMAL_SCORES)
    shares = special.betaincinv(means / steps, np.maximum(1 - means, 1e-100) / steps, levels)
    shares = np.where(axis.scales[:, None] > 0, shares, means)
    return axis.ceiling * shares, softmax(-(_NORMAL_SCORES**2) / 2)


def blurred(rates: Floats, masses: Floats, variance: float) -> tuple[Floats, Floats]:
    """A `histogram` of the rates times a log-normal factor with mean 1 and this variance."""
    log_variance = np.log1p(variance)
    reach = int(4 * np.sqrt(log_variance) / _LOG_STEP)
    if not reach or len(rates) == 1:
        return rates, masses
    kernel = np.exp(-((np.arange(-reach, reach + 1) * _LOG_STEP) ** 2) / (2 * log_variance))
    shares = np.convolve(masses[1:], kernel / kernel.sum())
    logs = np.log(rates[1]) + (np.arange(len(shares)) - reach) * _LOG_STEP - log_variance / 2
    return np.r_[0.0, np.exp(logs)], np.r_[masses[0], shares]


def spread_on_grid(rates: Floats, masses: Floats, grid: Axis) -> Floats:
    """Masses on a grid for each row of `rates`. Two cells share a rate, keeping it."""
    means = grid.means
    places = np.minimum(np.interp(rates, means, np.arange(len(means))), len(means) - 1.000001)
    below = places.astype(np.int64)
    upper_shares = (places - below) * masses
    flat = (below + len(means) * np.arange(len(rates))[:, None]).ravel()
    size = len(rates) * len(means)
    cells = np.bincount(flat, (masses - upper_shares).ravel(), size).astype(float)
    cells += np.bincount(flat + 1, upper_shares.ravel(), size)
    return cells.reshape(len(rates), len(means))


def fitted_cells(mixture: Mixture, grid: Axis) -> Mixture:
    """G on as many components as `grid` has. Each takes the mean and variance of G in its cell."""
    axis, masses = mixture
    edges = np.sqrt(grid.means[1:] * grid.means[:-1])
    shares, firsts, seconds = (masses @ _cell_moments(axis, edges, power) for power in range(3))
    used = shares > 1e-5
    means, scales = grid.means.copy(), grid.scales.copy()
    means[used] = firsts[used] / shares[used]
    scales[used] = np.maximum(seconds[used] / np.maximum(firsts[used], 1e-300) - means[used], 0)
    if masses[axis.means == 0].sum() > shares[0] / 2:
        means[0] = 0.0
        scales[0] = 0.0
    return Mixture(gammas(means, scales), shares)


def _cell_moments(axis: Axis, edges: Floats, power: int) -> Floats:
    """E[rate^power; the rate is in the cell] of each component, shaped (components, cells)."""
    from scipy import special

    means = np.maximum(axis.means, 1e-100)[:, None]
    scales = np.maximum(axis.scales[:, None], 1e-10 * means)
    moment = [np.ones_like(means), means, means * (means + scales)][power]
    shapes, places = np.broadcast_arrays(means / scales + power, edges / scales)
    below = np.where(places > shapes, 1.0, 0.0)
    near = np.abs(places - shapes) < 9 * np.sqrt(shapes) + 30  # a farther tail is below 1e-16
    below[near] = special.gammainc(shapes[near], places[near])
    return moment * np.maximum(np.diff(below, prepend=0, append=1), 0)
