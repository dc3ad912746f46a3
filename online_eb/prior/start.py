"""Where the recursion starts: the scale of exposure, G_0 and the safeguard."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from online_eb.mixing.axis import Axis
from online_eb.mixing.distribution import MixingDistribution, outer
from online_eb.numerics.arrays import Floats

_PROJECTION_DRAWS = 2**18
_TAIL_KNEE = 300.0
_TYPICAL_COUNT = 4.0  # where on the grid a given G_0's mean goes when exposures are yet unseen


def uniform(axes: Sequence[Axis]) -> Floats:
    """A flat density on a grid of points, as the trapezoid rule weighs it."""
    return outer([_normalised(np.convolve(np.diff(axis.means), [1, 1])) for axis in axes])


def heavy_tailed(axes: Sequence[Axis], means: Floats) -> Floats:
    """Independent Lomax densities ∝ (1 + rate / mean)⁻³: flat at zero, with no rate ruled out."""
    masses = []
    for axis, mean in zip(axes, np.clip(means, 1e-12, 1e15), strict=True):
        if axis.bound is not None:
            masses.append(_logistic(axis, mean))
            continue
        edges = np.sqrt(axis.means[1:] * axis.means[:-1])
        # Far out the tail thins by one more power, or it would dominate the variance of G.
        tail = (1 + edges / mean) ** -2 / (1 + edges / (_TAIL_KNEE * mean))
        above = np.concatenate([[1.0], tail, [0.0]])
        masses.append(_normalised(np.maximum(-np.diff(above), 1e-40)))
    return outer(masses)


def _logistic(axis: Axis, mean: float) -> Floats:
    """Masses whose log odds are logistic around those of a mean. For a half, they are uniform."""
    shares = (axis.means[1:] + axis.means[:-1]) / (2 * axis.ceiling)
    centre = np.clip(mean / axis.ceiling, 1e-13, 1 - 1e-13)
    below = shares * (1 - centre) / (shares * (1 - centre) + (1 - shares) * centre)
    return _normalised(np.maximum(np.diff(below, prepend=0, append=1), 1e-40))


def anchor(counts: Floats, exposures: Floats, ceiling: float | None) -> tuple[float, Floats]:
    """A scale of exposure for the grid, and the mean counts at that scale.

    Large exposures need the finest grid, so the scale is a high quantile. It is one of the
    exposures themselves, so that rescaling them rescales it exactly. A grid's ceiling is its scale.
    """
    if ceiling is not None:
        return ceiling, ceiling * (counts.sum(axis=0) + 0.5) / (exposures.sum() + 1)
    scale = float(np.quantile(exposures, 0.95, method="lower"))
    return scale, (counts.sum(axis=0) + 0.5) / (exposures / scale).sum()


def scale_for(prior: MixingDistribution, axes: Sequence[Axis]) -> float:
    """The scale of the learner that `prior` came from, or else one that suits its mean."""
    if axes[0].bound is not None:
        return axes[0].ceiling
    scale = float(axes[0].means[-1] / max(prior.axes[0].means[-1], 1e-100))
    if _same_grid(prior, axes, scale):
        return scale
    return _TYPICAL_COUNT / max(float(np.mean(prior.mean)), 1e-100)


def project(prior: MixingDistribution, axes: Sequence[Axis], scale: float) -> Floats:
    """`prior` as masses on a grid: exactly if it is on that grid, else by a seeded sample."""
    if _same_grid(prior, axes, scale):
        return prior.masses
    rng = np.random.default_rng(0)
    rates = prior.sample(_PROJECTION_DRAWS, rng).reshape(-1, len(axes)) * scale
    # Rounding to a neighbour at random, by nearness, keeps the mean.
    cells = [
        (np.interp(column, axis.means, np.arange(len(axis))) + rng.random(len(column))).astype(int)
        for axis, column in zip(axes, rates.T, strict=True)
    ]
    shape = [len(axis) for axis in axes]
    flat = np.bincount(np.ravel_multi_index(cells, shape, mode="clip"), minlength=np.prod(shape))
    return _normalised(flat.reshape(shape))


def _same_grid(prior: MixingDistribution, axes: Sequence[Axis], scale: float) -> bool:
    return prior.masses.shape == tuple(map(len, axes)) and all(
        np.allclose(theirs.means * scale, ours.means, rtol=1e-9, atol=0)
        for theirs, ours in zip(prior.axes, axes, strict=True)
    )


def _normalised(masses: np.ndarray) -> Floats:
    return masses / masses.sum()
