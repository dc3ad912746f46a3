"""The priors on which accuracy is measured."""

from collections.abc import Callable

import numpy as np
from scipy import stats

from online_eb.datasets import PAPER_PRIORS, Prior

Quantiles = Callable[[np.ndarray], np.ndarray]


def mix(share: float, low: Quantiles, high: Quantiles) -> Quantiles:
    return lambda u: np.where(u < share, low(u / share % 1), high((u - share) / (1 - share) % 1))


def atoms(*rates: float) -> Quantiles:
    return lambda u: np.array(rates)[np.minimum((len(rates) * u).astype(int), len(rates) - 1)]


# The constants of `online_eb.refining` were chosen on these.
SMOOTH = (
    *PAPER_PRIORS,
    Prior("gamma(0.7, 0.3)", stats.gamma(0.7, scale=0.3).ppf),
    Prior("gamma(2, 1.5)", stats.gamma(2, scale=1.5).ppf),
    Prior("gamma(30, 2)", stats.gamma(30, scale=2).ppf),
)
SHARP = (
    Prior("two bands", mix(0.5, stats.uniform(1, 1).ppf, stats.uniform(8, 3).ppf)),
    Prior("half zeros", mix(0.5, np.zeros_like, stats.gamma(3).ppf)),
    Prior("three atoms", atoms(1.0, 5.0, 12.0)),
    Prior("one atom", atoms(3.0)),
    Prior("atom and slab", mix(0.95, atoms(1.0), stats.uniform(3, 9).ppf)),
)

# These were first run once the constants had been chosen. One rule was added in their light: that a
# gamma's pile of rates next to zero reaches zero.
HELD_OUT = (
    Prior("log-normal", stats.lognorm(1.0, scale=2).ppf),
    Prior("Pareto", stats.pareto(2.5, scale=1.5).ppf),
    Prior("U-shaped", stats.beta(0.5, 0.5, scale=10).ppf),
    Prior("triangular", stats.triang(0.8, scale=20).ppf),
    Prior("two bells", mix(0.7, stats.gamma(10, scale=0.2).ppf, stats.gamma(40, scale=0.5).ppf)),
    Prior("close atoms", atoms(2.0, 4.0)),
    Prior("mostly zeros", mix(0.9, np.zeros_like, stats.expon(scale=2).ppf)),
    Prior("three decades", stats.loguniform(1, 1000).ppf),
)
