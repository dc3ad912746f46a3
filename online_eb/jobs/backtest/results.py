"""What a backtest found, as numbers and as a table with its verdict."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from online_eb.jobs.backtest.rivals import EWMA
from online_eb.numerics.arrays import Floats

__all__ = ["Backtest"]

OURS = "online-eb"

_LEAST_SHARE = 0.1  # of the pooled mean, which stands in for a rival's forecast of zero
_CLEAR = 2.0  # standard errors
_LEAST_GAP = 0.005  # of the deviance, below which no one would care
_SLACK = 0.03  # of the coverage, likewise


@dataclasses.dataclass(frozen=True)
class Errors:
    """How far one method's forecasts were from the held-out counts."""

    method: str
    deviance: float
    """The mean Poisson or binomial deviance, which weighs a miss by how surprising it is."""
    rmse: float


@dataclasses.dataclass(frozen=True)
class Outcome:
    """The results for one count."""

    count: str
    methods: list[Errors]
    """Ours comes first."""
    coverage: float
    """The share of the held-out counts that were within our intervals."""
    total_ratio: float | None
    """The sum of our forecasts over that of the held-out counts."""
    verdict: str


@dataclasses.dataclass(frozen=True)
class Backtest:
    """How well a model and its simple rivals predicted held-out counts. Print it for a table.

    Parameters
    ----------
    split
        "time" if the last periods were held out, "rows" if a random half of the units' rows was,
        and "counts" if a random half of each count was.
    description
        That in a sentence or two, with what such a test cannot show.
    records
        How many counts were predicted.
    level
        The coverage that the intervals were asked for.
    outcomes
        For each count: its `methods`, each with a `deviance` and an `rmse`; our `coverage`; our
        `total_ratio` of forecasts to counts; and the `verdict`.

    Examples
    --------
    >>> from online_eb import NewtonPoissonEB, backtest, datasets
    >>> result = backtest(datasets.bundled("randhie_visits.csv"), NewtonPoissonEB("mdvis_1"))
    >>> result.split, [errors.method for errors in result.outcomes[0].methods]
    ('counts', ['online-eb', 'raw rate', 'pooled mean', 'gamma fit'])

    """

    split: str
    description: str
    records: int
    level: float
    outcomes: list[Outcome]

    def as_dict(self) -> dict[str, Any]:
        """Give the result as plain data.

        Returns
        -------
        What `online-eb backtest --json` prints.

        """
        return dataclasses.asdict(self)

    def __str__(self) -> str:
        return "\n".join(self._lines())

    def _lines(self) -> Iterator[str]:
        yield self.description
        for outcome in self.outcomes:
            yield ""
            yield f"{outcome.count:<16} {'deviance':>10} {'RMSE':>10}"
            for errors in outcome.methods:
                yield f"  {errors.method:<14} {errors.deviance:>10.4g} {errors.rmse:>10.4g}"
            yield ""
            yield (
                f"Our {100 * self.level:g}% intervals held {outcome.coverage:.1%} of the counts. "
                "Their ends are whole numbers, so with small counts they should hold more."
            )
            yield outcome.verdict


class Scorecard:
    """Gathers the forecasts of one count, as the held-out records come."""

    def __init__(self, name: str, level: float) -> None:
        self._name = name
        self._level = level
        self._records = 0
        self._held = 0
        self._forecast = 0.0
        self._actual = 0.0
        # For each method, the sums of its deviances, of its squared errors, and of the squared gaps
        # between its deviances and ours. An EWMA is known by its number.
        self._sums: dict[str | int, Floats] = {}

    def add(
        self,
        counts: Floats,
        ours: tuple[Floats, Floats, Floats],
        rivals: dict[str | int, Floats],
        pooled: Floats,
        trials: Floats | None,
    ) -> None:
        """Take in counts with our forecasts and intervals, and with the rivals' forecasts."""
        means, lows, highs = ours
        self._records += len(counts)
        self._held += int(np.count_nonzero((lows <= counts) & (counts <= highs)))
        self._forecast += float(means.sum())
        self._actual += float(counts.sum())
        own = _deviances(counts, means)
        if trials is not None:
            own += _deviances(trials - counts, trials - means)
        self._add(OURS, own, counts - means, own)
        for method, theirs in rivals.items():
            deviances = _deviances(counts, _never_zero(theirs, pooled))
            if trials is not None:
                deviances += _deviances(
                    trials - counts, _never_zero(trials - theirs, trials - pooled)
                )
            self._add(method, deviances, counts - theirs, own)

    def outcome(self) -> Outcome:
        """Sum it all up. Of the EWMAs, the one that did best stands for all."""
        means = {method: sums / self._records for method, sums in self._sums.items()}
        named = {method: own for method, own in means.items() if isinstance(method, str)}
        if ewmas := [own for method, own in means.items() if isinstance(method, int)]:
            named[EWMA] = min(ewmas, key=lambda own: own[0])
        methods = [Errors(name, float(own[0]), math.sqrt(own[1])) for name, own in named.items()]
        ours, *rivals = methods
        best = min(rivals, key=lambda errors: errors.deviance)
        gap = ours.deviance - best.deviance
        error = math.sqrt(max(named[best.method][2] - gap**2, 0) / self._records)
        coverage = self._held / self._records
        verdict = _ranking(gap, error, best) + self._of_intervals(coverage)
        ratio = self._forecast / self._actual if self._actual else None
        return Outcome(self._name, methods, coverage, ratio, verdict)

    def _add(self, method: str | int, deviances: Floats, misses: Floats, ours: Floats) -> None:
        sums = np.array([deviances.sum(), (misses**2).sum(), ((deviances - ours) ** 2).sum()])
        self._sums[method] = self._sums.get(method, 0.0) + sums

    def _of_intervals(self, coverage: float) -> str:
        error = math.sqrt(self._level * (1 - self._level) / self._records)
        if coverage < self._level - max(_CLEAR * error, _SLACK):
            return ", and its intervals were too narrow."
        return ", and its intervals held."


def _never_zero(forecasts: Floats, pooled: Floats) -> Floats:
    return np.where(forecasts > 0, forecasts, _LEAST_SHARE * pooled)


def _deviances(counts: Floats, means: Floats) -> Floats:
    from scipy import special

    return 2 * special.kl_div(counts, np.maximum(means, 1e-100))


def _ranking(gap: float, error: float, best: Errors) -> str:
    rival = f"the best simple method, the {best.method}"
    if abs(gap) <= max(_CLEAR * error, _LEAST_GAP * best.deviance):
        return f"The model was level with {rival}, as far as this test can tell"
    if gap < 0:
        return f"The model beat {rival}, with {-gap / best.deviance:.1%} less deviance"
    return f"The model lost to {rival}, which had {gap / (best.deviance + gap):.1%} less deviance"
