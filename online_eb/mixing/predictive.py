"""The distribution of a count that is yet to be seen."""

from __future__ import annotations

import dataclasses
import math
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from online_eb.errors import InputError
from online_eb.numerics.arrays import Floats, Ints
from online_eb.records.columns import as_number

__all__ = ["CountDistribution"]

_MOST_EXPECTED = 9e14  # so that no draw is past the limit of a count


class Rates(Protocol):
    """What a count's distribution needs to know of its rate's. A `MixingDistribution` is one."""

    @property
    def mean(self) -> float: ...

    @property
    def std(self) -> float: ...

    @property
    def ceiling(self) -> float: ...

    def pmf(self, y: ArrayLike, exposure: float) -> Any: ...

    def count_cdf(self, y: ArrayLike, exposure: float) -> Any: ...

    def sample(self, size: int, seed: np.random.Generator) -> Floats: ...


@dataclasses.dataclass(frozen=True)
class CountDistribution:
    """The distribution of a count to come, which is Poisson or binomial given an uncertain rate.

    Parameters
    ----------
    rates
        The distribution of the rate.
    exposure
        What the rate is multiplied by. For a share, it is the number of trials.

    Examples
    --------
    >>> from online_eb import MixingDistribution
    >>> following = MixingDistribution.gamma(2, 1).posterior(4).predictive(exposure=2)
    >>> following.mean, following.interval(0.9)
    (6.0, (1, 12))

    """

    rates: Rates
    exposure: float

    @property
    def mean(self) -> float:
        """The expected count."""
        return self.rates.mean * self.exposure

    @property
    def std(self) -> float:
        """The standard deviation, from chance and from the doubt about the rate."""
        rates = self.rates
        by_chance = self.mean - self.exposure * (rates.mean**2 + rates.std**2) / rates.ceiling
        return math.sqrt(max(by_chance, 0.0) + (rates.std * self.exposure) ** 2)

    def pmf(self, y: ArrayLike) -> Any:
        """Give the probability of a count.

        Parameters
        ----------
        y
            A count, or an array of counts.

        Returns
        -------
        P(count = y).

        """
        return self.rates.pmf(y, self.exposure)

    def cdf(self, y: ArrayLike) -> Any:
        """Give the distribution function.

        Parameters
        ----------
        y
            A count, or an array of counts.

        Returns
        -------
        P(count <= y).

        """
        return self.rates.count_cdf(y, self.exposure)

    def quantile(self, q: float) -> int:
        """Find where a share of the probability lies.

        Parameters
        ----------
        q
            A share between 0 and 1.

        Returns
        -------
        The least count whose `cdf` reaches it.

        """
        if as_number(q) is None or not 0 <= q < 1:
            raise InputError(f"a count's quantile needs a level from 0 to below 1, not {q!r}")
        low, high = -1, math.ceil(self.mean + self.std * math.sqrt(q / (1 - q)))  # by Cantelli
        while high - low > 1:
            middle = (low + high) // 2
            if self.cdf(middle) >= q:
                high = middle
            else:
                low = middle
        return high

    def interval(self, level: float = 0.9) -> tuple[int, int]:
        """Find the central range of counts.

        Parameters
        ----------
        level
            The least probability that the range holds, such as 0.9.

        Returns
        -------
        Its lowest count and its highest.

        """
        if as_number(level) is None or not 0 <= level < 1:
            raise InputError(f"an interval's level must be from 0 to below 1, not {level!r}")
        return self.quantile((1 - level) / 2), self.quantile((1 + level) / 2)

    def sample(self, size: int, seed: int | np.random.Generator | None = None) -> Ints:
        """Draw counts.

        Parameters
        ----------
        size
            How many to draw.
        seed
            A seed or a NumPy generator. The same seed gives the same draws.

        Returns
        -------
        An array of them.

        """
        rng = np.random.default_rng(seed)
        return counts_at(self.rates.sample(size, rng), self.exposure, self.rates.ceiling, rng)


def counts_at(rates: Floats, exposure: float, ceiling: float, rng: np.random.Generator) -> Ints:
    """Draw a count at each rate."""
    if ceiling == math.inf:
        return rng.poisson(np.minimum(rates * exposure, _MOST_EXPECTED))
    return rng.binomial(round(exposure * ceiling), np.minimum(rates / ceiling, 1.0))
