"""The learner for successes out of trials."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, Literal

from river import base

from online_eb.errors import InputError
from online_eb.mixing.distribution import MixingDistribution
from online_eb.newton.learner import ALPHA, GAMMA, Learner
from online_eb.records.keys import Key
from online_eb.records.observation import BINOMIAL, Observation

__all__ = ["NewtonBinomialEB"]


class NewtonBinomialEB(Learner, base.MiniBatchRegressor):
    """Empirical Bayes shares for binomial counts, learnt one record at a time.

    Each unit has a hidden share, which is its chance of success, drawn from an unknown distribution
    G. It shows how many of its trials succeeded. G is learnt as `NewtonPoissonEB` learns it, and
    the methods are the same: a rate is a share, and an exposure is a number of trials.

    Parameters
    ----------
    on
        The field that holds the number of successes.
    trials
        The field that holds the number of trials. A unit with none was not observed.
    by, gamma, alpha, memory, average, invalid, refine
        As in `NewtonPoissonEB`.
    initial
        G_0, such as an earlier model's `prior` or `MixingDistribution.beta(2, 8)`.

    Attributes
    ----------
    n, n_skipped
        How many records it has learnt, and how many it has left out.

    Examples
    --------
    >>> from online_eb import NewtonBinomialEB
    >>> model = NewtonBinomialEB("made", trials="attempts")
    >>> for made, attempts in [(7, 10), (19, 20), (3, 4), (22, 40), (40, 50)] * 20:
    ...     model.learn_one({"made": made, "attempts": attempts})
    >>> round(model.predict_one({"made": 2, "attempts": 2}), 2)
    0.79

    """

    kind = "binomial"

    def __init__(
        self,
        on: Any = "count",
        trials: str = "trials",
        *,
        by: Key | None = None,
        gamma: float = GAMMA,
        alpha: float = ALPHA,
        memory: float | None = None,
        initial: MixingDistribution | None = None,
        average: bool = True,
        invalid: Literal["raise", "skip"] = "raise",
        refine: bool = True,
    ) -> None:
        super().__init__(
            on,
            trials,
            by=by,
            gamma=gamma,
            alpha=alpha,
            memory=memory,
            initial=initial,
            average=average,
            invalid=invalid,
            refine=refine,
        )

    @property
    def trials(self) -> str:
        """The field that holds the number of trials, which is the learner's exposure."""
        return self.exposure

    @trials.setter
    def trials(self, name: str) -> None:
        self.exposure = name

    def _observation_for(self, settings: dict[str, Any]) -> Observation:
        return BINOMIAL

    def _checked(self, settings: dict[str, Any]) -> dict[str, Any]:
        if settings["exposure"] is None:
            raise InputError("trials must be the name of a field, not None")
        return super()._checked(settings)

    @classmethod
    def _unit_test_params(cls) -> Iterator[dict[str, Any]]:
        yield {"invalid": "skip"}  # River's own data sets hold no counts
