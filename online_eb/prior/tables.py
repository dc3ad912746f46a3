"""What the kernels need to know of a grid, computed once and shared by all models on it."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from online_eb.mixing import betas, likelihood
from online_eb.mixing.axis import DEFAULT_TRIALS, Axis, default_axis, fine_axis
from online_eb.mixing.distribution import checked_shape
from online_eb.numerics.arrays import Floats, Ints
from online_eb.numerics.elementary import exp
from online_eb.numerics.jit import also_in_kernels, inline, kernel

MEAN, SCALE, BLUR, SHAPE_TERM, LOWEST, HIGHEST = range(6)  # rows of `Tables.components`

# Likelihoods this far below their peak, in logs, are left out. The default grid can afford to be
# brisk, since its safeguard keeps mass everywhere; a user's grid loses only what would underflow.
DEFAULT_DEPTH = 40.0
_EXACT_DEPTH = 330.0
_CACHED_CELLS = 2**19
_LANES = 16  # a window of a multiple of this many cells leaves no scalar remainder loop


class Tables(NamedTuple):
    """Constants of a grid. The first index is the coordinate, the last the component.

    If intervals come from widened components, the coordinates are there a second time, with those.
    """

    sizes: Ints
    components: Floats
    coefficients: Floats
    """See `likelihood.coefficients`."""
    rows: Floats
    """The likelihood of each small count at exposure 1, over its peak."""
    windows: Ints
    """For each tabulated count, the start and the end of the part of its row that matters."""
    depth: float
    ceiling: float | None
    """The highest rate, if the components are betas."""


@also_in_kernels
def has_widened(tables: Tables) -> bool:
    """Whether intervals have components of their own."""
    return len(tables.components) > len(tables.sizes)


@also_in_kernels
def widened(tables: Tables) -> Tables:
    """Give the tables from which intervals are read, which with no doubt are the same ones."""
    first = len(tables.components) - len(tables.sizes)
    return Tables(
        tables.sizes,
        tables.components[first:],
        tables.coefficients[first:],
        tables.rows[first:],
        tables.windows[first:],
        tables.depth,
        tables.ceiling,
    )


@inline
def _search(values: Floats, size: int, target: float) -> int:
    """How many of the first `size` sorted values are below `target`. It compiles to no branch."""
    base = 0
    while size > 1:
        half = size >> 1
        base += half if values[np.uint64(base + half)] < target else 0
        size -= half
    return base + 1 if values[base] < target else base


@inline
def _padded(start: int, end: int, size: int) -> tuple[int, int]:
    start &= ~3
    return start, min(start + ((end - start + _LANES - 1) & -_LANES), size)


@inline
def _likely_rates(y: float, e: float, depth: float) -> tuple[float, float]:
    """The rates between which a count's likelihood is within `depth` of its peak."""
    reach = math.sqrt(2.0 * depth * y)
    return (y - reach) / e, (y + reach + depth) / e


@kernel
def likelihood_row(
    components: Floats,
    table: Floats,
    size: int,
    depth: float,
    y: float,
    e: float,
    row: Floats,
    ceiling: float | None,
) -> tuple[int, int]:
    """Write the likelihood over its peak into `row`, in the window that is returned."""
    start, end = 0, size
    failures = 0.0
    if e > 0.0:
        low, high = _likely_rates(y, e, depth)
        if ceiling is not None:
            failures = betas.failures_of(y, e * ceiling)
            fewest, most = _likely_rates(failures, e, depth)
            high = min(high, ceiling - fewest)
            low = min(max(low, ceiling - most), high)
        start = max(_search(components[HIGHEST], size, low) - 1, 0)
        end = min(_search(components[LOWEST], size, high) + 1, size)
        start &= ~3
    window = row[start:end]
    means = components[MEAN]
    scales = components[SCALE]
    if ceiling is None:
        terms = components[SHAPE_TERM]
        likelihood.relative_log_likelihood(y, e, means, scales, terms, table, start, window)
    else:
        betas.relative_log_likelihood(y, failures, ceiling, means, scales, table, start, window)
    peak = -math.inf
    for j in range(len(window)):
        peak = window[j] if window[j] > peak else peak
    while row[start] < peak - depth:
        start += 1
    while row[end - 1] < peak - depth:
        end -= 1
    start = start & ~3
    computed = end
    start, end = _padded(start, end, size)
    row[computed:end] = -math.inf
    window = row[start:end]
    for j in range(len(window)):
        relative = window[j] - peak
        window[j] = exp(relative) if relative >= -depth else 0.0
    return start, end


def build_tables(
    axes: Sequence[Axis],
    depth: float = _EXACT_DEPTH,
    counts: int = 1024,
    doubts: Sequence[float] = (),
) -> Tables:
    """Tabulate a grid, with the likelihoods of at most so many small `counts`.

    `doubts` are the spreads by which the axes are widened for intervals.
    """
    sizes = np.array(checked_shape(axes))
    if any(doubts):
        axes = [*axes, *map(Axis.widened, axes, doubts)]
    dim = len(axes)
    width = int(sizes.max())
    cached = int(
        np.clip(_CACHED_CELLS // (len(sizes) * width), likelihood.TABULATED_COUNTS, counts)
    )
    components = np.zeros((dim, 6, width))
    bound = axes[0].bound
    own_coefficients = [axis.coefficients(cached) for axis in axes]
    coefficients = np.zeros((dim, len(own_coefficients[0]), width))
    rows = np.zeros((dim, cached, width))
    windows = np.empty((dim, cached, 2), np.int64)
    for k, axis in enumerate(axes):
        size = len(axis)
        terms = likelihood.shape_terms(axis.means, axis.scales)
        reach = _reach(axis, depth) if depth < _EXACT_DEPTH else np.outer([-1, 1], [np.inf] * size)
        components[k, :, :size] = axis.means, axis.scales, axis.blurs, terms, *reach
        coefficients[k, :, :size] = own_coefficients[k]
        for y in range(cached):
            windows[k, y] = likelihood_row(
                components[k], coefficients[k], size, depth, float(y), 1.0, rows[k, y], bound
            )
    return Tables(sizes, components, coefficients, rows, windows, depth, bound)


@functools.cache
def default_tables(dim: int, has_trials: bool) -> Tables:
    """The tables of the default grid."""
    return build_tables(default_axes(dim, has_trials), DEFAULT_DEPTH)


def default_axes(dim: int, has_trials: bool) -> list[Axis]:
    """The default grid."""
    return [fine_axis(DEFAULT_TRIALS) if has_trials else default_axis(dim)] * dim


def _reach(axis: Axis, depth: float) -> Floats:
    """Rates below and above which a component has under exp(-depth) of its mass, both sorted."""
    lowest, highest = _gamma_reach(axis, depth)
    if axis.bound is not None:
        from_above = axis.ceiling - np.array(_gamma_reach(axis.mirrored(), depth))
        lowest, highest = np.maximum(lowest, from_above[1]), np.minimum(highest, from_above[0])
    return np.array([np.minimum.accumulate(lowest[::-1])[::-1], np.maximum.accumulate(highest)])


def _gamma_reach(axis: Axis, depth: float) -> tuple[Floats, Floats]:
    ratio = depth * axis.scales / np.maximum(axis.means, likelihood.SMALLEST_MEAN)
    lowest = axis.means * np.maximum(1 - np.sqrt(2 * ratio), np.exp(-1 - ratio))
    return lowest, axis.means * (1 + np.sqrt(2 * ratio) + ratio)
