"""Two textbook baselines."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from river import base

from online_eb.batch.table import Data, Table, as_table
from online_eb.errors import InputError
from online_eb.mixing.distribution import MixingDistribution
from online_eb.numerics.arrays import Floats
from online_eb.numerics.blas import one_blas_thread
from online_eb.records.columns import as_numbers
from online_eb.records.ranges import any_censored
from online_eb.records.validation import checked_records

__all__ = ["GammaPoisson", "Robbins"]


class GammaPoisson(base.Base):
    """The gamma G of greatest likelihood, for each coordinate on its own.

    Attributes
    ----------
    prior
        The estimate.
    shape, rate
        Its parameters.

    Examples
    --------
    >>> import numpy as np
    >>> from online_eb.batch import GammaPoisson
    >>> fit = GammaPoisson().fit(np.random.default_rng(0).negative_binomial(3, 0.5, 10_000))
    >>> round(fit.shape, 1), round(fit.rate, 1)
    (2.9, 1.0)

    """

    def __init__(self) -> None:
        pass

    @one_blas_thread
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
        table = as_table(data)
        fits = np.array(
            [_fit_gamma(table, y, m) for y, m in zip(table.counts.T, table.mean, strict=True)]
        )
        self.shape, self.rate = fits.T if len(fits) > 1 else fits[0].tolist()
        self.prior = MixingDistribution([fits[:, 0] / fits[:, 1]], scales=1 / fits[:, 1])
        return self


def _fit_gamma(table: Table, counts: Floats, mean: float) -> tuple[float, float]:
    from scipy.optimize import minimize

    shares = table.frequencies / table.frequencies.sum()

    def parameters(logs: Floats) -> tuple[float, float]:
        return float(np.exp(logs[0])), float(np.exp(logs[0] - logs[1]) / mean)

    def loss(logs: Floats) -> float:
        (axis,) = MixingDistribution.gamma(*parameters(logs)).axes
        return -shares @ axis.log_likelihoods(counts, table.exposures)[:, 0]

    options = {"xatol": 1e-6, "fatol": 1e-12, "initial_simplex": [[0, 0], [1, 0], [0, 0.3]]}
    found = minimize(
        loss, [0, 0], method="Nelder-Mead", bounds=[(-12, 20), (-20, 20)], options=options
    )
    return parameters(found.x)


class Robbins(base.Base):
    """Robbins' formula, (y + 1) N(y + 1) / N(y), where N is how often a count was seen.

    It estimates no G, and so has no `prior`. It needs all exposures to be the same.

    Examples
    --------
    >>> from online_eb.batch import Robbins
    >>> Robbins().fit([0] * 80 + [1] * 16 + [2] * 4).posterior_mean([0, 1]).tolist()
    [0.2, 0.5]

    """

    def __init__(self) -> None:
        pass

    def fit(self, data: Data) -> Self:
        """Count how often each count was seen.

        Parameters
        ----------
        data
            A `Snapshot`, or an array of counts.

        Returns
        -------
        The estimator itself.

        """
        table = as_table(data)
        if any_censored(table.counts):
            raise InputError("Robbins' formula needs every count itself, and not a range")
        if np.ptp(table.exposures):
            raise InputError("Robbins' formula needs all exposures to be the same")
        self._seen = dict(zip(map(tuple, table.counts.tolist()), table.frequencies, strict=True))
        self._exposure = table.exposures[0]
        self._steps = np.eye(table.counts.shape[1])
        return self

    def posterior_mean(self, y: ArrayLike) -> Any:
        """Estimate rates by the formula.

        Parameters
        ----------
        y
            A count, or an array of counts.

        Returns
        -------
        The rates, with NaN for a count that was never seen.

        """
        counts = as_numbers(y, "count")
        rows = checked_records(counts.reshape(-1, len(self._steps)), None).counts
        here = np.array([[self._seen.get(tuple(row), np.nan)] for row in rows])
        above = [[self._seen.get(tuple(up), 0) for up in row + self._steps] for row in rows]
        return ((rows + 1) * above / here / self._exposure).reshape(counts.shape)[()]
