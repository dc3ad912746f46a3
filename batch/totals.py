"""Sums over many units, where the doubt about G does not average out."""

from __future__ import annotations

import dataclasses
import math
import operator
import re
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from online_eb.batch.draws import Draws
from online_eb.batch.table import Table, as_table
from online_eb.errors import InputError
from online_eb.limits import MAX_RANGE_END
from online_eb.mixing.distribution import MixingDistribution, interval_levels
from online_eb.numerics.arrays import Floats, Ints, Mask
from online_eb.numerics.blas import one_blas_thread
from online_eb.records.ranges import codes_in, ends, from_code
from online_eb.records.snapshot import Snapshot

__all__ = ["Total", "Unseen"]

Rule = str | Callable[[Ints], ArrayLike]

_MOST_ROWS = 512
_REPEATS = 8  # simulated totals for each draw of G
_TESTS = {
    "": operator.eq,
    "=": operator.eq,
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


@dataclasses.dataclass(frozen=True)
class Total:
    """Sums over the units that a rule selects. With several counts, each is a list.

    Attributes
    ----------
    units, observed
        How many units were selected, and the sum of their counts, with each censored one at its
        low end.
    rate, rate_low, rate_high
        The sum of their rates.
    count, count_low, count_high
        The sum of their next counts.
    converged
        Whether the chains behind the intervals mixed well. If not, the intervals are rough.

    Examples
    --------
    >>> import numpy as np
    >>> from online_eb.batch import DirichletProcessEB
    >>> counts = np.random.default_rng(0).negative_binomial(3, 0.5, 1000)
    >>> zeros = DirichletProcessEB().fit(counts).total("=0")
    >>> zeros.units, zeros.observed, round(zeros.count, -2)
    (133, 0, 200.0)

    """

    units: int
    observed: Any
    rate: Any
    rate_low: Any
    rate_high: Any
    count: Any
    count_low: Any
    count_high: Any
    converged: bool = True

    def per(self, exposure: float) -> Total:
        """Return a copy whose rates are per so many units of exposure."""
        names = "rate", "rate_low", "rate_high"
        scaled = {name: (exposure * np.array(getattr(self, name))).tolist() for name in names}
        return dataclasses.replace(self, **scaled)


@dataclasses.dataclass(frozen=True)
class Unseen:
    """How many units had no event. The data bound this from below only.

    Any number of units with rates near zero would leave the same data, so `estimate`, `low` and
    `high` rest on the prior's view of how common such rates are. `at_least`, Chao's estimate of a
    lower bound, holds for every G up to sampling error.

    Attributes
    ----------
    seen
        How many units had an event.
    estimate, low, high
        The number of the others, and its interval.
    at_least
        The lower bound.

    Examples
    --------
    >>> import numpy as np
    >>> from online_eb.batch import DirichletProcessEB
    >>> counts = np.random.default_rng(0).negative_binomial(3, 0.5, 1000)
    >>> unseen = DirichletProcessEB(truncated=True).fit(counts[counts > 0]).unseen()
    >>> unseen.seen, round(unseen.at_least)
    (867, 111)

    """

    seen: int
    estimate: float
    low: float
    high: float
    at_least: float

    @property
    def verdict(self) -> str:
        """The result as sentences."""
        interval = f"{self.low:,.0f} to {self.high:,.0f}, unless very many have rates near zero"
        if math.isnan(self.low):
            interval = "by the learner alone; the report has an interval"
        return (
            f"Beside the {self.seen:,} units seen, about {self.estimate:,.0f} had no event "
            f"({interval}). "
            f"The data alone put it at about {self.at_least:,.0f} or more, and set no upper limit."
        )


def selector(rule: Rule) -> Callable[[Ints], ArrayLike]:
    """A rule as a function. Text is about a unit's count, or the sum of its several counts."""
    if callable(rule):
        return rule
    match = re.fullmatch(r"\s*([<>=!]*)\s*(\d{1,18})\s*", str(rule))
    if not match or match[1] not in _TESTS:
        raise InputError(f"a rule is a comparison with a count, such as =0 or >5, not {rule!r}")
    return lambda counts: _TESTS[match[1]](counts.reshape(len(counts), -1).sum(1), int(match[2]))


@one_blas_thread()
def total(
    draws: Draws, snapshot: Snapshot, rule: Rule, level: float, periods: float, seed: int
) -> Total:
    """Sum over the chosen units. Given G they are independent, so a draw's sum is near a gamma."""
    levels = interval_levels(level)
    rng = np.random.default_rng(seed)
    if not 0 < periods < np.inf:
        raise InputError(f"periods must be positive and finite, not {periods!r}")
    chosen = np.asarray(selector(rule)(snapshot.counts))
    if chosen.shape != (len(snapshot),) or chosen.dtype != bool:
        raise InputError("a rule must return one truth value for each record")
    _refuse_split_ranges(rule, codes_in(snapshot.records.counts))
    if not chosen.any():
        zeros = np.zeros(draws.components.coordinate_shape, int)
        return Total(0, *(zeros.tolist() for _ in range(7)))
    table = _rows(snapshot, chosen)
    counts, exposures, sizes = table
    given = draws.given(table.observed, exposures)

    def summed(scales: Floats) -> tuple[Floats, Floats]:
        mean = np.maximum(np.tensordot(sizes * scales, given.means, 1), 1e-100)
        variance = np.maximum(np.tensordot(sizes * scales**2, given.variances, 1), 1e-16 * mean**2)
        mean = mean.repeat(_REPEATS, -1)
        variance = variance.repeat(_REPEATS, -1)
        return mean.mean(-1), rng.gamma(mean**2 / variance, variance / mean)

    rate, rates = summed(np.ones(len(counts)))
    count, expected = summed(exposures * periods)
    rate_ends = np.quantile(rates, levels, axis=-1)
    count_ends = np.quantile(rng.poisson(expected), levels, axis=-1, method="inverted_cdf")
    observed = snapshot.frequencies[chosen] @ snapshot.counts[chosen]
    values = observed, rate, *rate_ends, count, *count_ends
    return Total(int(snapshot.frequencies[chosen].sum()), *(value.tolist() for value in values))


def _refuse_split_ranges(rule: Rule, codes: Floats) -> None:
    for code, low, high in zip(codes, *ends(codes), strict=True):
        counts = np.arange(low, min(high, 2 * MAX_RANGE_END) + 1).astype(np.int64)
        if np.ptp(np.asarray(selector(rule)(counts), dtype=int)):
            raise InputError(
                f"some counts are known only as {from_code(code)}, and the rule takes a part of "
                "that range: choose one that takes all of it or none"
            )


@one_blas_thread()
def unseen(draws: Draws, wide: Draws, snapshot: Snapshot, level: float, seed: int) -> Unseen:
    """The estimate is from `draws`. The interval also spans that of `wide`, which is unsteady."""
    _, exposures, sizes = _rows(snapshot, np.ones(len(snapshot), bool))
    rng = np.random.default_rng(seed)
    # Each unit that was seen stands for a geometric number like it that were not.
    numbers = [
        rng.poisson(np.minimum(rng.gamma(sizes[:, None], 1 / seen - 1).sum(axis=0), 1e18))
        for seen in (draws.seen(exposures), wide.seen(exposures))
    ]
    quantiles = np.array([np.quantile(own, interval_levels(level)) for own in numbers])
    low, high = float(quantiles.min()), float(quantiles.max())
    return Unseen(snapshot.n, float(np.median(numbers[0])), low, high, _chao(snapshot))


@one_blas_thread()
def unseen_under(prior: MixingDistribution, snapshot: Snapshot) -> Unseen:
    """Estimate the number of unseen units from one G. With no sampler, the interval is NaN."""
    _, exposures, sizes = _rows(snapshot, np.ones(len(snapshot), bool))
    seen = -np.expm1(prior.log_pmf(np.zeros(prior.coordinate_shape), exposures))
    estimate = float(sizes @ (1 / np.maximum(seen, 1e-15) - 1))
    return Unseen(snapshot.n, estimate, math.nan, math.nan, _chao(snapshot))


def _chao(snapshot: Snapshot) -> float:
    events = snapshot.records.counts.sum(axis=1)
    once, twice = (float(snapshot.frequencies[events == k].sum()) for k in (1, 2))
    return once * max(once - 1, 0) / (2 * (twice + 1))


def _rows(snapshot: Snapshot, chosen: Mask) -> Table:
    """The chosen records as a few hundred rows, whose frequencies add up to their number."""
    records = snapshot.records[chosen]
    sizes = snapshot.frequencies[chosen]
    exposures = snapshot.exposures[chosen]
    if len(records) <= _MOST_ROWS or not exposures.any():
        return Table(records.counts, exposures, sizes)
    idle = exposures == 0  # these teach nothing, so a table leaves them out; yet they have rates
    part = Snapshot.empty(snapshot.dim, snapshot.has_exposure).with_records(records, sizes)
    table = as_table(part, _MOST_ROWS)
    scaled = table.frequencies * (sizes[~idle].sum() / table.frequencies.sum())
    return Table(
        np.concatenate([table.counts, records.counts[idle]]),
        np.concatenate([table.exposures, exposures[idle]]),
        np.concatenate([scaled, sizes[idle]]),
    )
