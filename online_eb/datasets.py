"""Priors with known oracles, and streams simulated from them, for experiments."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from river.datasets import base
from scipy import special

from online_eb import data
from online_eb.errors import InputError
from online_eb.limits import MAX_CELLS
from online_eb.mixing.distribution import MixingDistribution
from online_eb.numerics.arrays import Floats, Ints

__all__ = [
    "HALF_GAUSSIAN",
    "PAPER_PRIORS",
    "ROOT_HALF_CAUCHY",
    "UNIFORM",
    "WEIBULL",
    "PoissonMixture",
    "Prior",
    "Sample",
    "bundled",
    "paper_upper",
]

_BLOCK = 2**12


@dataclasses.dataclass(frozen=True)
class Prior:
    """A distribution of rates, given by its quantile function.

    Parameters
    ----------
    name
        What it is called in results.
    quantile
        A function from an array of shares to the rates below which those shares lie.

    Examples
    --------
    >>> import numpy as np
    >>> from online_eb.datasets import Prior
    >>> exponential = Prior("exponential", lambda u: -np.log1p(-u))
    >>> round(exponential.oracle().posterior_mean(3), 3)  # exactly (1 + 3) / 2
    2.0

    """

    name: str
    quantile: Callable[[Floats], Floats] = dataclasses.field(repr=False)

    def oracle(self, dim: int = 1) -> MixingDistribution:
        """Give the true G, whose `posterior_mean` is the best estimate that there can be.

        Parameters
        ----------
        dim
            How many independent rates a unit has.

        Returns
        -------
        A `MixingDistribution`.

        """
        side = min((MAX_CELLS / 2) ** (1 / dim), 5000)
        # Cells of equal mass stand at their medians, and grow ever finer in both tails.
        low, high = (np.geomspace(1e-12, 0.02, math.ceil(share * side)) for share in (0.1, 0.6))
        middle = np.linspace(0.02, 0.98, math.ceil(0.3 * side) + 2)[1:-1]
        edges = np.r_[0, low, middle, 1 - high[::-1], 1]
        marginal = MixingDistribution(self.quantile((edges[1:] + edges[:-1]) / 2), np.diff(edges))
        return MixingDistribution.product(*[marginal] * dim)


def _weibull(u: Floats) -> Floats:
    return 5 * np.cbrt(-np.log1p(-u))


def _half_gaussian(u: Floats) -> Floats:
    return -special.ndtri((1 - u) / 2)


def _root_half_cauchy(u: Floats) -> Floats:
    return np.sqrt(np.tan(np.pi / 2 * u))


WEIBULL = Prior("Weibull", _weibull)
UNIFORM = Prior("uniform", functools.partial(np.multiply, 3))
HALF_GAUSSIAN = Prior("half-Gaussian", _half_gaussian)
ROOT_HALF_CAUCHY = Prior("root half-Cauchy", _root_half_cauchy)
PAPER_PRIORS = (WEIBULL, UNIFORM, HALF_GAUSSIAN, ROOT_HALF_CAUCHY)


class Sample(NamedTuple):
    """Simulated units, as arrays.

    Attributes
    ----------
    counts, rates
        They are shaped (n,) or (n, dim).
    exposures
        They are shaped (n,).

    Examples
    --------
    >>> from online_eb.datasets import PoissonMixture
    >>> counts, rates, exposures = PoissonMixture(seed=0).sample(3)
    >>> counts.tolist(), rates.round(1).tolist()
    ([6, 2, 2], [5.0, 3.4, 1.7])

    """

    counts: Ints
    rates: Floats
    exposures: Floats


class PoissonMixture(base.SyntheticDataset):
    """An endless River stream of counts, with each unit's true rate as the target.

    Parameters
    ----------
    prior
        The distribution of rates.
    dim
        Counts per unit. One is called "count"; several are "a", "b" and so on.
    exposures
        A distribution of exposures, for the field "exposure". By default there is none.
    seed
        The same seed gives the same stream.

    Examples
    --------
    >>> from online_eb.datasets import UNIFORM, PoissonMixture
    >>> x, rate = next(iter(PoissonMixture(UNIFORM, seed=1)))
    >>> x, round(rate, 2)
    ({'count': 3}, 1.54)

    """

    def __init__(
        self,
        prior: Prior = WEIBULL,
        dim: int = 1,
        exposures: Prior | None = None,
        seed: int | None = None,
    ) -> None:
        if not 1 <= dim <= 26:
            raise InputError(f"dim must be from 1 to 26, not {dim!r}")
        task = base.REG if dim == 1 else base.MO_REG
        features = dim if exposures is None else dim + 1
        super().__init__(task=task, n_features=features, n_outputs=dim)
        self.prior = prior
        self.dim = dim
        self.exposures = exposures
        self.seed = seed

    def sample(self, n: int) -> Sample:
        """Take the start of the stream as arrays.

        Parameters
        ----------
        n
            How many units to take.

        Returns
        -------
        A `Sample`.

        """
        blocks = itertools.islice(self._blocks(), n // _BLOCK + 1)
        return Sample(*(np.concatenate(parts)[:n] for parts in zip(*blocks, strict=True)))

    def __iter__(self) -> Iterator[tuple[dict[str, float], Any]]:
        names = "abcdefghijklmnopqrstuvwxyz"[: self.dim]
        for block in self._blocks():
            for counts, rates, exposure in zip(*(part.tolist() for part in block), strict=True):
                x = {"count": counts}
                y = rates
                if self.dim > 1:
                    x, y = (dict(zip(names, values, strict=True)) for values in (counts, rates))
                yield (x if self.exposures is None else x | {"exposure": exposure}), y

    def _blocks(self) -> Iterator[Sample]:
        rng = np.random.default_rng(self.seed)
        shape = (_BLOCK, self.dim) if self.dim > 1 else (_BLOCK,)
        while True:
            rates = self.prior.quantile(rng.random(shape))
            exposures = np.ones(_BLOCK)
            if self.exposures is not None:
                exposures = self.exposures.quantile(rng.random(_BLOCK))
            yield Sample(rng.poisson((rates.T * exposures).T), rates, exposures)


def bundled(name: str) -> Path:
    """Find a file of real data that comes with the package.

    Parameters
    ----------
    name
        One of "auckland_walkers.csv.gz", "nyc_flight_periods.csv", "nyc_late_departures.csv.gz" and
        "randhie_visits.csv". The README beside them describes each, and gives its source.

    Returns
    -------
    The file's path.

    Examples
    --------
    >>> from online_eb.datasets import bundled
    >>> bundled("nyc_flight_periods.csv").read_text().splitlines()[0]
    'flight,late_1,flights_1,carrier,origin,hour,distance,late_2,flights_2'

    """
    folder = Path(data.__file__).parent
    names = sorted(path.name for path in folder.glob("*.csv*"))
    if name not in names:
        raise InputError(f"there is no bundled file {name!r}; there are {names}")
    return folder / name


def paper_upper(counts: ArrayLike) -> Any:
    """The upper end that the paper gives to a fixed grid.

    Parameters
    ----------
    counts
        They are shaped (n,) or (n, d).

    Returns
    -------
    One number, or one for each column of counts.

    Examples
    --------
    >>> from online_eb.datasets import paper_upper
    >>> float(paper_upper([0, 3, 9]))
    21.0

    """
    high = np.quantile(np.asarray(counts), 0.99, axis=0)
    return np.maximum(np.max(counts, axis=0), np.ceil(high + 4 * np.sqrt(np.maximum(high, 1))))
