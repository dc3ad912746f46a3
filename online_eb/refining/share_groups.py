"""The G of each group of shares, as a beta at the group's own level.

A factor on a share could take it past 1, so groups cannot share a shape as those of rates do. They
share the correlation between two trials of one unit, which says how far units differ.
"""

from __future__ import annotations

import numpy as np

from online_eb.batch.table import Table
from online_eb.mixing.axis import Axis, gammas
from online_eb.numerics.arrays import Floats, Ints
from online_eb.refining import cells
from online_eb.refining.problem import softmax

_MOST_ROWS = 2**13
_POINTS = 12
_WIDEST = 0.95
_AT_ONCE = 512


def betas_on(grid: Axis, table: Table, groups: Ints) -> Floats:
    """Give each group's masses on a grid."""
    successes, trials, frequencies = table.counts[:, 0], table.exposures, table.frequencies
    within = between = 0.0
    for _ in range(3):
        weights = 1 / (1 + (trials - 1) * within)
        totals = np.bincount(groups, frequencies * weights * successes).astype(float)
        volumes = np.bincount(groups, frequencies * weights * trials).astype(float)
        trust = 1 / (1 + volumes * between)
        mean = (trust @ totals + 0.5 * trust.min()) / (trust @ volumes + trust.min())
        between = _correlation(totals, volumes, np.full(len(totals), mean), np.ones(len(totals)))
        worth = 1 / between - 1
        others = np.maximum(totals[groups] - weights * successes, 0)
        rest = np.maximum(volumes[groups] - weights * trials, others)
        within = _correlation(
            successes, trials, (others + worth * mean) / (rest + worth), frequencies
        )
    levels = (totals + worth * mean) / (volumes + worth)
    # The correlation was fitted to predictions, so it holds the usual error of a level already.
    errors = 1 / (volumes + worth + 1)
    excess = np.maximum(errors - np.average(errors, weights=np.bincount(groups, frequencies)), 0)
    correlations = np.minimum(within + excess, _WIDEST)
    axis = gammas(levels, correlations / (1 - correlations), 1.0) / (1 / grid.ceiling)
    starts = range(0, len(axis), _AT_ONCE)
    parts = (cells.nodes(axis[start : start + _AT_ONCE]) for start in starts)
    return np.concatenate([cells.spread_on_grid(*part, grid) for part in parts])


def _correlation(
    successes: Floats, trials: Floats, means: Floats, frequencies: np.ndarray
) -> float:
    """Give its posterior mean under a prior that is flat in its root, from a sample of the rows."""
    from scipy import special

    rows = slice(None, None, -(-len(trials) // _MOST_ROWS))
    failures = np.maximum(trials - successes, 0)[rows]
    means = np.clip(means[rows], 1e-15, 1 - 1e-15)
    low, high = max(1e-3 / trials.sum(), 1e-12), _WIDEST
    for _ in range(3):
        candidates = np.geomspace(low, high, _POINTS)
        worths = 1 / candidates[:, None] - 1
        a, b = worths * means, worths * (1 - means)
        fits = (
            special.betaln(a + successes[rows], b + failures) - special.betaln(a, b)
        ) @ frequencies[rows]
        shares = softmax(fits + np.log(candidates) / 2)
        likely = np.flatnonzero(shares > 1e-4)
        low, high = candidates[np.clip([likely[0] - 1, likely[-1] + 1], 0, _POINTS - 1)]
    return float(shares @ candidates)
