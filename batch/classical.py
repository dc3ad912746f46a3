"""The textbook baselines."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from river import base

from online_eb.batch.table import Data, Table, as_table, refuse_trials
from online_eb.errors import InputError
from online_eb.mixing.distribution import MixingDistribution
from online_eb.numerics.arrays import Floats
from online_eb.numerics.blas import one_blas_thread
from online_eb.records.columns import as_numbers
from online_eb.records.ranges import any_censored
from online_eb.records.snapshot import Snapshot
from online_eb.records.validation import checked_records

__all__ = ["BetaBinomial", "GammaPoisson", "Robbins"]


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

    @one_blas_thread()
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
        refuse_trials(data, "GammaPoisson")
        table = as_table(data)
        fits = np.array(
            [_fit_gamma(table, y, m) for y, m in zip(table.counts.T, table.mean, strict=True)]
        )
        self.shape, self.rate = fits.T if len(fits) > 1 else fits[0].tolist()
        self.prior = MixingDistribution([fits[:, 0] / fits[:, 1]], scales=1 / fits[:, 1])
        return self


def _fit_gamma(table: Table, counts: Floats, mean: float) -> tuple[float, float]:
    def parameters(logs: Floats) -> tuple[float, float]:
        return float(np.exp(logs[0])), float(np.exp(logs[0] - logs[1]) / mean)

    return parameters(
        _likeliest(lambda logs: MixingDistribution.gamma(*parameters(logs)), table, counts)
    )


def _likeliest(
    family: Callable[[Floats], MixingDistribution], table: Table, counts: Floats
) -> Floats:
    """Search a family by two logs: of how narrow G is, and of its distance from a first guess."""
    from scipy.optimize import minimize

    shares = table.frequencies / table.frequencies.sum()

    def loss(logs: Floats) -> float:
        (axis,) = family(logs).axes
        return -shares @ axis.log_likelihoods(counts, table.exposures)[:, 0]

    options = {"xatol": 1e-6, "fatol": 1e-12, "initial_simplex": [[0, 0], [1, 0], [0, 0.3]]}
    bounds = [(-12, 20), (-20, 20)]
    return minimize(loss, [0, 0], method="Nelder-Mead", bounds=bounds, options=options).x


class BetaBinomial(base.Base):
    """The beta G of greatest likelihood, for successes out of trials.

    Attributes
    ----------
    prior
        The estimate.
    a, b
        Its shapes.

    Examples
    --------
    >>> import numpy as np
    >>> from online_eb.batch import BetaBinomial, Snapshot
    >>> rng = np.random.default_rng(0)
    >>> successes = rng.binomial(30, rng.beta(6, 2, 10_000))
    >>> fit = BetaBinomial().fit(Snapshot.from_counts(successes, trials=30))
    >>> round(fit.a), round(fit.b)
    (6, 2)

    """

    def __init__(self) -> None:
        pass

    @one_blas_thread()
    def fit(self, data: Snapshot) -> Self:
        """Find the estimate.

        Parameters
        ----------
        data
            A `Snapshot` that has trials.

        Returns
        -------
        The estimator itself, with its `prior`.

        """
        if not (isinstance(data, Snapshot) and data.has_trials):
            raise InputError("BetaBinomial needs trials, as from Snapshot.from_counts(y, trials=n)")
        table = as_table(data)
        successes = table.counts[:, 0]
        outcomes = table.frequencies @ np.column_stack([successes, table.exposures - successes])
        pooled_odds = (outcomes[0] + 0.5) / (outcomes[1] + 0.5)

        def shapes(logs: Floats) -> tuple[float, float]:
            odds = np.clip(pooled_odds * np.exp(logs[1]), 1e-15, 1e15)
            return float(np.exp(logs[0]) * (1 + odds)), float(np.exp(logs[0]) * (1 + 1 / odds))

        best = _likeliest(lambda logs: MixingDistribution.beta(*shapes(logs)), table, successes)
        self.a, self.b = shapes(best)
        self.prior = MixingDistribution.beta(self.a, self.b)
        return self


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
        refuse_trials(data, "Robbins' formula")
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
