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

    The parameters are those of `NewtonPoissonEB`, except that `on` is a sequence of fields and
    `grid` has a list of points for each. The counts share one exposure.

    Examples
    --------
    >>> model = JointNewtonPoissonEB(on=("a", "b"))
    >>> model.learn_many({"a": [0, 5] * 200, "b": [0, 6] * 200})
    >>> [round(model.predict_one({"a": 0, "b": b})["a"]) for b in (0, 6)]
    [0, 5]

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
        """The paper's recursion, with one upper end for all coordinates or one for each."""
        grid = even_grid(np.broadcast_to(upper, len(on)), points)
        return cls._paper(grid, gamma, {"on": on, **options})

    @classmethod
    def _unit_test_params(cls) -> Iterator[dict[str, Any]]:
        yield {"on": ("a", "b"), "invalid": "skip"}

    def predict_one(self, x: dict[Any, Any]) -> dict[Any, float]:
        """The posterior mean of each rate."""
        means = self.posterior_mean(self._read_to_score(x))
        return dict(zip(self.on, means if len(self.on) > 1 else [means], strict=True))

    def posterior_one(self, x: dict[Any, Any]) -> dict[str, MixingDistribution]:
        """The distribution of each rate. `prior.posterior` gives the joint one."""
        posteriors = self.posteriors(self._as_batch(self._read_to_score(x)))
        return dict(zip(self.on, posteriors, strict=True))
