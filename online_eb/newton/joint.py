"""The learner for several counts per unit."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from river import base

from online_eb.newton.learner import Learner
from online_eb.newton.settings import even_grid

__all__ = ["JointNewtonPoissonEB"]


class JointNewtonPoissonEB(Learner, base.MultiTargetRegressor):  # type: ignore[misc]
    """Empirical Bayes for up to six counts per unit, whose rates may depend on each other.

    Each count then informs the other rates. It has the methods of `NewtonPoissonEB`, and those for
    one record give a dict with an entry for each count. `prior.posterior` gives rates jointly.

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

    kind = "joint"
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
