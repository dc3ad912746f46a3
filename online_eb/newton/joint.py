"""The learner for several counts per unit."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from river import base

from online_eb.mixing.distribution import MixingDistribution
from online_eb.newton.learner import Learner, even_grid

__all__ = ["JointNewtonPoissonEB"]


class JointNewtonPoissonEB(Learner, base.MultiTargetRegressor):  # type: ignore[misc]
    """Empirical Bayes for up to six counts per unit, whose rates may depend on each other.

    Each count then informs the other rates. It has the methods of `NewtonPoissonEB`, except
    `predictive_one` and `surprise_one`.

    Parameters
    ----------
    on
        The fields that hold the counts, which share one exposure.
    exposure, by, gamma, alpha, memory, truncated, initial, average, safeguard, invalid, refine
        As in `NewtonPoissonEB`.
    grid
        A list of points for each count. The default grid covers every rate.

    Examples
    --------
    >>> from online_eb import JointNewtonPoissonEB
    >>> model = JointNewtonPoissonEB(on=("a", "b"))
    >>> model.learn_many({"a": [0, 5] * 200, "b": [0, 6] * 200})
    >>> [round(model.predict_one({"a": 0, "b": b})["a"], 1) for b in (0, 6)]
    [0.0, 5.0]

    """

    is_joint = True

    @classmethod
    def fixed_grid(
        cls,
        upper: ArrayLike,
        points: int = 201,
        gamma: float = 1.0,
        *,
        on: tuple[str, ...] = ("a", "b"),
        **options: Any,
    ) -> Self:
        """The recipe of the paper: an even grid from zero, a flat G_0, and no safeguard.

        Parameters
        ----------
        upper
            The highest rate on the grid, for all counts or for each.
        points
            How many points the grid has along each axis.
        gamma
            How fast the steps shrink.
        on
            The fields that hold the counts.
        options
            Any other parameters of the learner.

        Returns
        -------
        A new learner, which does not refine.

        """
        grid = even_grid(np.broadcast_to(upper, len(on)), points)
        return cls._paper(grid, gamma, {"on": on, **options})

    @classmethod
    def _unit_test_params(cls) -> Iterator[dict[str, Any]]:
        yield {"on": ("a", "b"), "invalid": "skip"}

    def predict_one(self, x: dict[Any, Any]) -> dict[Any, float]:
        """Estimate one unit's rates.

        Parameters
        ----------
        x
            A record, as a dict that holds the model's fields.

        Returns
        -------
        The posterior mean of each rate, under its count's name.

        """
        means = self.posterior_mean(self._read_to_score(x))
        return dict(zip(self.on, means if len(self.on) > 1 else [means], strict=True))

    def posterior_one(self, x: dict[Any, Any]) -> dict[str, MixingDistribution]:
        """Say what is known of each of one unit's rates. `prior.posterior` gives them jointly.

        Parameters
        ----------
        x
            A record, as a dict that holds the model's fields.

        Returns
        -------
        The `MixingDistribution` of each rate, under its count's name.

        """
        posteriors = self.posteriors(self._as_batch(self._read_to_score(x)))
        return dict(zip(self.on, posteriors, strict=True))
