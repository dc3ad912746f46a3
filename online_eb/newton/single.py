"""The learner for one count per unit."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, Self

from river import base

from online_eb.newton.learner import Learner
from online_eb.newton.settings import even_grid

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
        A field whose values each get their own G, which borrows from the pooled one. With a tuple
        of fields, each combination of their values is a group.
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

    kind = "newton"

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
