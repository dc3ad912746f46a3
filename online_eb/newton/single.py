"""The learner for one count per unit."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from river import base

from online_eb.mixing.distribution import MixingDistribution
from online_eb.mixing.predictive import CountDistribution
from online_eb.newton.learner import Learner, even_grid
from online_eb.records.native import InvalidRecordError
from online_eb.records.ranges import ends

__all__ = ["NewtonPoissonEB"]


class NewtonPoissonEB(Learner, base.MiniBatchRegressor):
    """Empirical Bayes rates for Poisson counts, learnt one record at a time.

    Each unit has a hidden rate drawn from an unknown distribution G, and shows a count that is
    Poisson with mean rate × exposure. Every record moves G a little towards its own posterior,
    by a step of (alpha + n)^-gamma. As the records mount, G is also corrected from a summary
    of all of them. A unit's estimate is its posterior mean under G.

    Parameters
    ----------
    on
        The field that holds the count. A count that is hidden may be a `Between`.
    exposure
        The field that holds the exposure, if there is one. Rates are per unit of it.
    by
        A field whose values each get their own G, which borrows from the pooled one.
    gamma
        How fast the steps shrink, above 0.5 and at most 1.
    alpha
        How many records G_0 counts for.
    memory
        Keeps steps from falling below 1 / memory, so that G follows a drifting stream.
    truncated
        Whether units with a count of zero are missing from the data.
    grid
        Increasing rates to hold G on. The default grid covers every rate.
    initial
        G_0, such as an earlier model's `prior`; set `alpha` to that model's `n` to trust it.
    average
        Whether to report the average of the iterates, which is less noisy than the last one.
    safeguard
        Whether to keep a little mass everywhere, so that an outlier is not shrunk away.
    invalid
        With "skip", a bad record is counted in `n_skipped` and predicted by the prior.
    refine
        Whether to keep a snapshot of the records, and now and then estimate G afresh from it.
        Without that, G stays too wide for rare events and the order of the records matters.
        It has no effect on a `grid` of your own.

    Attributes
    ----------
    n, n_skipped
        How many records it has learnt, and how many it has left out.

    Examples
    --------
    >>> from online_eb import NewtonPoissonEB
    >>> model = NewtonPoissonEB(on="claims", exposure="years")
    >>> for claims, years in [(0, 1), (2, 3.5), (0, 2), (1, 2), (7, 2)] * 100:
    ...     model.learn_one({"claims": claims, "years": years})
    >>> policy = {"claims": 3, "years": 1}
    >>> round(model.predict_one(policy), 2)
    3.13
    >>> [round(end, 2) for end in model.posterior_one(policy).interval(0.9)]
    [0.4, 3.86]

    References
    ----------
    Favaro and Fortini, *Merging of Bayes and quasi-Bayes empirical Bayes procedures for Poisson
    compound decisions*.

    """

    @classmethod
    def fixed_grid(
        cls, upper: float, points: int = 1000, gamma: float = 0.99, **options: Any
    ) -> Self:
        """The recipe of the paper: an even grid from zero, a flat G_0, and no safeguard.

        Parameters
        ----------
        upper
            The highest rate on the grid.
        points
            How many points the grid has.
        gamma
            How fast the steps shrink.
        options
            Any other parameters of the learner.

        Returns
        -------
        A new learner, which does not refine.

        """
        return cls._paper(even_grid(upper, points)[0], gamma, options)

    @classmethod
    def _unit_test_params(cls) -> Iterator[dict[str, Any]]:
        yield {"invalid": "skip"}  # River's own data sets hold no counts

    def predict_one(self, x: dict[Any, Any]) -> float:
        """Estimate one unit's rate.

        Parameters
        ----------
        x
            A record, as a dict that holds the model's fields.

        Returns
        -------
        The posterior mean rate, per unit of exposure.

        """
        try:
            record = self._reader.read_one(x)
        except InvalidRecordError:
            record = self._read_to_score(x)  # only now, to save a call
        with self.lock:
            return self._engine.posterior_mean(record)

    def posterior_one(self, x: dict[Any, Any]) -> MixingDistribution:
        """Say all that is known of one unit's rate.

        Parameters
        ----------
        x
            A record, as a dict that holds the model's fields.

        Returns
        -------
        The `MixingDistribution` of that rate, with its `mean`, `interval` and `prob_above`.

        """
        record = self._read_to_score(x)
        with self.lock:
            return self._current.posterior(record)

    def predictive_one(self, x: dict[Any, Any], exposure: float | None = None) -> CountDistribution:
        """Forecast one unit's next count.

        Parameters
        ----------
        x
            A record, as a dict that holds the model's fields.
        exposure
            The exposure of the next count. By default it is the record's own.

        Returns
        -------
        A `CountDistribution`.

        Examples
        --------
        >>> from online_eb import NewtonPoissonEB
        >>> model = NewtonPoissonEB()
        >>> model.learn_many([0, 3, 1, 0, 2, 1, 0, 5] * 50)
        >>> model.predictive_one({"count": 4}, exposure=10).interval(0.9)
        (15, 42)

        """
        posterior = self.posterior_one(x)
        if exposure is None:
            try:
                _, exposure, _ = self._reader.read_one(x)
            except InvalidRecordError:  # it is being skipped, or `posterior_one` would have raised
                exposure = 1.0
        return posterior.predictive(exposure)

    def surprise_one(self, x: dict[Any, Any]) -> float:
        """Say how unusual a count is among all units.

        Parameters
        ----------
        x
            A record, as a dict that holds the model's fields.

        Returns
        -------
        -log10 of the chance of a count this high, so 3 means that one unit in 1,000 gets as far.

        """
        count, exposure, label = self._read_to_score(x)
        count = float(ends(np.array(count))[0])  # a censored one is surely as high as its low end
        certain = min(count, 1) if self.truncated else 0  # every record gets as far as this
        score, floor = self.prior_for(label).surprise([count, certain], exposure)
        return float(score - floor)
