"""The Dirichlet-process reference."""

from __future__ import annotations

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from river.base import Base

from online_eb.batch import histogram, neal8, totals
from online_eb.batch.diagnostics import rhat_and_ess
from online_eb.batch.draws import Draws
from online_eb.batch.row_likelihoods import SEEN, BaseMeasure
from online_eb.batch.table import Data, Table, as_snapshot, as_table, refuse_trials, sampled
from online_eb.batch.totals import Rule, Total, Unseen
from online_eb.errors import ConvergenceWarning, InputError
from online_eb.mixing.distribution import MixingDistribution, interval_levels
from online_eb.numerics.arrays import Floats, Ints
from online_eb.numerics.cpus import usable_cpus
from online_eb.numerics.hashing import distinct_rows
from online_eb.numerics.jit import Extras
from online_eb.records.ranges import typical

__all__ = ["DirichletProcessEB"]

_WORST_RHAT = 1.05
_LEAST_ESS = 50
_DOUBLINGS = 5
_FEWER_ROWS = 256
_SWEEPS_PER_ROOT = 100  # times the seventh root of n, which is about what it takes to converge
_MANY_RECORDS = 10**6
_BUDGET = 2 * 10**8  # likelihoods in a chain of a routine check
_COST_OF_A_RANGE = 20  # in likelihoods of plain counts
_Draw = tuple[Floats, int]  # the clusters, and the likelihoods that it took to reach them
_Chain = Callable[[list[int]], list[_Draw]]  # goes on, with a draw after each of so many sweeps


class DirichletProcessEB(Base):
    """The posterior mean of G under a Dirichlet-process prior, by MCMC.

    Given a snapshot that has trials, its likelihood is binomial and its base measure is a beta.

    Parameters
    ----------
    sampler
        "histogram" works on distinct records. "neal8" is the paper's, and visits every record.
    concentration
        How many records the base measure counts for.
    iterations, burn_in, thin
        Of each chain.
    seed
        The same seed gives the same fit.
    chains
        By default two for "histogram" and, as in the paper, one for "neal8".
    max_rows
        Past this many distinct records, "histogram" bins them. None never bins.
    truncated
        Whether units with no event are missing from the data. It needs the histogram sampler.
    base
        "paper" is a gamma of shape 3 (2 in several dimensions) with the data's mean, which pulls
        outliers in. "wide" falls only as the root of the rate, up to the highest rate seen.
    doublings
        How many times chains that have not converged may go on to twice their length. They stop
        halfway if they have by then. By default five for "histogram", and none for "neal8".

    Attributes
    ----------
    prior
        The posterior mean of G, with the base measure's share.
    rhat, ess
        The worst split R-hat and effective sample size, over the probability and the estimated
        rates of five records spread through the data.
    units
        Likelihood evaluations, the paper's computational units.

    Examples
    --------
    >>> import numpy as np
    >>> from online_eb.batch import DirichletProcessEB
    >>> counts = np.random.default_rng(0).negative_binomial(3, 0.5, 1000)
    >>> fit = DirichletProcessEB().fit(counts)
    >>> fit.prior.posterior_mean([1, 7]).round().tolist()
    [2.0, 5.0]

    """

    prior: MixingDistribution
    rhat: float
    ess: float
    units: int
    draws: Draws
    """One G for each step of the chains that was kept."""
    expects_more = False
    """Whether larger fits will follow, so that one compilation is to serve for all."""
    truncated = False  # these three are for pickles that are older than the parameters
    base = "paper"
    doublings: int | None = 0

    def __init__(
        self,
        sampler: Literal["histogram", "neal8"] = "histogram",
        concentration: float = 1.0,
        iterations: int = 5000,
        burn_in: int = 1000,
        thin: int = 5,
        seed: int = 0,
        chains: int | None = None,
        max_rows: int | None = 512,
        truncated: bool = False,
        base: Literal["paper", "wide"] = "paper",
        doublings: int | None = None,
    ) -> None:
        if base not in ("paper", "wide"):
            raise InputError(f"base must be 'paper' or 'wide', not {base!r}")
        if sampler not in ("histogram", "neal8"):
            raise InputError(f"sampler must be 'histogram' or 'neal8', not {sampler!r}")
        if not 0 < concentration < math.inf:
            raise InputError(f"concentration must be positive and finite, not {concentration!r}")
        if burn_in < 0 or thin < 1 or iterations - burn_in < 4 * thin:
            raise InputError(f"{iterations=}, {burn_in=} and {thin=} must leave four draws or more")
        if any(value is not None and value < 1 for value in (chains, max_rows)):
            raise InputError(f"{chains=} and {max_rows=} must each be None or positive")
        if doublings is not None and doublings < 0:
            raise InputError(f"{doublings=} must be None, or else 0 or more")
        if truncated and sampler != "histogram":
            raise InputError("truncated data need sampler='histogram'")
        self.sampler = sampler
        self.concentration = concentration
        self.seed = seed
        self.iterations = iterations
        self.burn_in = burn_in
        self.thin = thin
        self.chains = chains
        self.max_rows = max_rows
        self.truncated = truncated
        self.base = base
        self.doublings = doublings

    @classmethod
    def affordable(cls, data: Data, truncated: bool) -> Self:
        """The wide base, with shorter chains where many rows meet many clusters."""
        table = as_table(data, cls().max_rows)
        has_trials = as_snapshot(data).has_trials
        _, clusters = _first_clusters(table, np.random.default_rng(0), has_trials)
        rows = len(table.counts) + _COST_OF_A_RANGE * np.count_nonzero(table.counts[:, 0] < 0)
        work = int(rows) * (len(clusters) + 20)
        iterations = min(max(_BUDGET // work, 150), cls().iterations)
        thin = max(iterations // 300, 5)  # each draw that is kept slows every read-out
        return cls(
            iterations=iterations,
            burn_in=iterations // 5,
            thin=thin,
            truncated=truncated,
            base="wide",
        )

    @classmethod
    def brief(cls, data: Data, truncated: bool) -> Self:
        """The affordable sampler, with chains that start short and go on only until they converge.

        That is enough for G's mean, and too little for the ends of a band or of a total.
        """
        longer = cls.affordable(data, truncated)
        usual = int(_SWEEPS_PER_ROOT * as_snapshot(data).n ** (1 / 7))
        iterations = min(usual, longer.iterations)
        spare = math.ceil(math.log2(longer.iterations / iterations))
        lengths = {"iterations": iterations, "burn_in": iterations // 8}
        thin = max(iterations // 200, 1)
        others = {"thin": thin, "doublings": _DOUBLINGS + spare, "max_rows": _FEWER_ROWS}
        sampler = longer.clone(lengths | others)
        sampler.expects_more = True
        return sampler

    def fit(self, data: Data) -> Self:
        """Run the sampler, and warn if its chains mix poorly.

        Parameters
        ----------
        data
            A `Snapshot`, or an array of counts.

        Returns
        -------
        The estimator itself, with its `prior`.

        """
        if not self.sample(data).converged:
            warnings.warn(
                f"the chains may not have converged (R-hat {self.rhat:.2f}, effective sample "
                f"size {self.ess:.0f}): raise `iterations` and `thin`, or `doublings`",
                ConvergenceWarning,
                stacklevel=2,
            )
        return self

    @property
    def converged(self) -> bool:
        """Whether R-hat is under 1.05 and the effective sample size at least 50."""
        return self.rhat < _WORST_RHAT and self.ess >= _LEAST_ESS

    def band(self, y: ArrayLike, exposure: ArrayLike = 1.0, level: float = 0.9) -> tuple[Any, Any]:
        """Say how far the doubt about G could move the estimate for a count.

        Parameters
        ----------
        y
            A count, or an array of counts.
        exposure
            The exposure at which counts are seen.
        level
            The coverage of the band at each count, such as 0.9.

        Returns
        -------
        The low and the high ends of a credible band for the curve from count to rate.

        """
        low, high = np.quantile(
            self.draws.given(y, exposure).means, interval_levels(level), axis=-1
        )
        return low, high

    def total(self, rule: Rule, level: float = 0.9, periods: float = 1.0) -> Total:
        """Sum the rates and the next counts of the fitted units that a rule selects.

        Intervals hold the doubt about G, under the wide base. The paper's base pulls outliers in
        and rules out faint rates, which one unit's estimate hardly feels, but a sum's narrow
        interval does.

        Parameters
        ----------
        rule
            Text such as "=0" or ">5", or a function from an array of counts to a mask.
        level
            The coverage of the interval, such as 0.9.
        periods
            The length of the next period, as a multiple of each unit's own exposure.

        Returns
        -------
        A `Total`.

        """
        refuse_trials(self._snapshot, "a total")
        wide = self._under("wide")
        sums = totals.total(wide.draws, self._snapshot, rule, level, periods, self.seed)
        return dataclasses.replace(sums, converged=wide.converged)

    def unseen(self, level: float = 0.9) -> Unseen:
        """Estimate how many units are missing from truncated data, because they had no event.

        Parameters
        ----------
        level
            The coverage of the interval, such as 0.9.

        Returns
        -------
        An `Unseen`.

        """
        if not self.truncated:
            raise InputError("only a fit with truncated=True has unseen units")
        paper, wide = self._under("paper"), self._under("wide")
        return totals.unseen(paper.draws, wide.draws, self._snapshot, level, self.seed)

    def _under(self, base: str) -> Self:
        """Return a fit to this one's records under a base measure: itself, if it has that base."""
        return self if base == self.base else self._twin

    @functools.cached_property
    def _twin(self) -> Self:
        other = "paper" if self.base == "wide" else "wide"
        return self.clone({"sampler": "histogram", "base": other}).sample(self._snapshot)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_draws" in state:  # as format version 1 named it
            state["draws"] = state.pop("_draws")
        state.pop("_wide", None)  # its twin did not know its own base, and is fitted again
        vars(self).update(state)

    def sample(self, data: Data) -> Self:
        """`fit` without the warning, for a caller that reports `converged` in its own way."""
        vars(self).pop("_twin", None)
        exact = self.sampler == "neal8"
        self._snapshot = as_snapshot(data, self.truncated)
        if exact and self._snapshot.censored.any():
            raise InputError("censored counts need sampler='histogram'")
        table = as_table(self._snapshot, None if exact else self.max_rows)
        has_trials = self._snapshot.has_trials
        if exact:
            refuse_trials(self._snapshot, "sampler='neal8'")
        if has_trials:
            shape, rates = _beta_base(table, self.base)
        elif self.base == "wide":
            shape, rates = _wide_base(table)
        else:
            shape, rates = _paper_base(table, self.truncated)
        chains = self.chains or (1 if exact else 2)
        *streams, rng = np.random.default_rng(self.seed).spawn(chains + 1)
        model = float(self.concentration), shape, rates
        by_rows = functools.partial(
            _histogram, truncated=self.truncated, has_trials=has_trials, is_whole=self.expects_more
        )
        start = _neal8 if exact else by_rows
        runs = [start(table, model, stream) for stream in streams]
        length = (self.iterations - self.burn_in) // self.thin
        steps = [self.burn_in] + [self.thin] * length
        kept: list[list[Floats]] = [[] for _ in runs]
        self.units = 0
        doublings = (0 if exact else _DOUBLINGS) if self.doublings is None else self.doublings
        thin = self.thin
        with ThreadPoolExecutor(max(usable_cpus() - 1, 1)) as pool:
            for stage in range(2 * doublings + 1):
                # This thread takes a chain too. Two new threads would often start on one core.
                others = [pool.submit(run, steps) for run in runs[1:]]
                results = [runs[0](steps), *(other.result() for other in others)]
                self.units += sum(cost for result in results for _, cost in result)
                for own, result in zip(kept, results, strict=True):
                    own[:] = [*own, *(clusters for clusters, _ in result)][-length:]
                self._summarise([draw for own in kept for draw in own], shape, rates, rng)
                self._diagnose(table, chains)
                if self.converged:
                    break
                # A doubling has two stages. After both, draws are as many as before and twice as
                # far apart, and the burn-in has kept its share.
                if stage % 2 == 0:
                    thin *= 2
                    kept = [own[1::2] for own in kept]
                steps = [thin] * math.ceil(self.iterations / self.thin / 4)
        return self

    def _diagnose(self, table: Table, chains: int) -> None:
        probes = sampled(table, 5)
        logs, means, _ = self.draws.given(probes.observed, probes.exposures)
        if self.truncated:  # the data say nothing of the rest
            logs -= np.log(self.draws.seen(probes.exposures))
        curves = logs, means
        length = len(self.draws.starts) // chains
        traces = np.concatenate([curve.reshape(-1, chains, length) for curve in curves])
        rhats, sizes = zip(*map(rhat_and_ess, traces), strict=True)
        self.rhat = max(rhats)
        self.ess = min(sizes)

    def _summarise(
        self, draws: list[Floats], shape: float, rates: Floats, rng: np.random.Generator
    ) -> None:
        """Keep the mean of G, with the atoms integrated out, and one G for each draw."""
        unseen = np.zeros((1, 2 + len(rates)))
        unseen[0, 0] = self.concentration  # the base measure is a cluster without data
        clusters = np.concatenate([part for draw in draws for part in (unseen, draw)])
        starts = np.cumsum([0] + [len(draw) + 1 for draw in draws[:-1]])
        shapes = shape + clusters[:, 2:]
        exposures = rates + clusters[:, 1:2]
        has_trials = self._snapshot.has_trials
        ceiling = 1.0 if has_trials else math.inf
        scales = 1 / (shapes + exposures if has_trials else exposures)
        means = np.minimum(shapes * scales, ceiling)
        firsts, same = distinct_rows(clusters[:, 1:].copy().view(np.int64))
        # With truncation, the draws differ in how many units they hold.
        sizes = np.repeat(np.add.reduceat(clusters[:, 0], starts), [len(d) + 1 for d in draws])
        masses = np.bincount(same, clusters[:, 0] / sizes)
        self.prior = MixingDistribution(
            means[firsts], masses, scales=scales[firsts], ceiling=ceiling
        )
        atoms = rng.beta(shapes, exposures) if has_trials else rng.gamma(shapes, scales)
        spreads = np.zeros_like(scales)
        atoms[starts] = means[starts]
        spreads[starts] = scales[starts]
        weights = rng.gamma(clusters[:, 0])
        components = MixingDistribution(atoms, weights, scales=spreads, ceiling=ceiling)
        self.draws = Draws(components, starts)


def _paper_base(table: Table, truncated: bool) -> tuple[float, Floats]:
    """The shape and the rates of a gamma with the data's mean."""
    shape = 3.0 if table.counts.shape[1] == 1 else 2.0
    units_per_record = table.size_with_unseen() if truncated else 1
    return shape, shape / table.mean * units_per_record


def _wide_base(table: Table) -> tuple[float, Floats]:
    """Jeffreys' density for a Poisson rate, fading out around the highest one seen."""
    exposures = np.maximum(table.exposures, np.median(table.exposures))
    return 0.5, 1 / np.maximum((typical(table.counts) / exposures[:, None]).max(axis=0), table.mean)


def _beta_base(table: Table, base: str) -> tuple[float, Floats]:
    """Give the shapes of a beta that does for shares what either gamma does for rates."""
    trials = table.exposures
    failures = Table(trials[:, None] - table.counts, trials, table.frequencies)
    if base == "wide":  # each shape makes it fade out towards the other's end
        (_, of_failures), (_, of_successes) = _wide_base(failures), _wide_base(table)
        return max(float(of_failures[0]) - 1, 0.5), np.maximum(of_successes - 1, 0.5)
    odds = table.mean / failures.mean
    return 3 * max(float(odds[0]), 1.0), 3 * np.maximum(1 / odds, 1.0)


def _first_clusters(
    table: Table, rng: np.random.Generator, has_trials: bool = False
) -> tuple[Ints, Floats]:
    """Each row's cluster, and the clusters: rows of like rates, cut differently for each chain."""
    _, exposures, frequencies = table
    counts = typical(table.counts)
    median = np.median(exposures)
    roots = np.sqrt(counts * (median / np.maximum(exposures, median))[:, None])
    if has_trials:
        roots = math.sqrt(median) * np.arcsin(np.sqrt(counts / exposures[:, None]))
        exposures = exposures - counts[:, 0]
    width = rng.uniform(0.7, 1.4) * counts.shape[1]
    if frequencies.sum() > _MANY_RECORDS:  # these need more atoms, and a new one is slow to grow
        width /= 2
    _, labels = distinct_rows((roots / width + rng.random()).astype(np.int64))
    columns = [np.ones(len(counts)), exposures, *counts.T]
    return labels, np.column_stack([np.bincount(labels, frequencies * c) for c in columns])


def _histogram(
    table: Table,
    model: tuple[float, float, Floats],
    rng: np.random.Generator,
    truncated: bool,
    has_trials: bool,
    is_whole: bool,
) -> _Chain:
    _, clusters = _first_clusters(table, rng, has_trials)
    shares: Extras = True if has_trials else None
    if has_trials:
        table = table._replace(exposures=table.exposures - table.counts[:, 0])
    if truncated:
        exposures, rows = np.unique(table.exposures, return_inverse=True)
        counts = np.full((len(exposures), table.counts.shape[1]), SEEN)
        seen = counts, exposures, -np.bincount(rows, table.frequencies).astype(np.int64)
        table = Table._make(map(np.concatenate, zip(table, seen, strict=True)))
    extras = True if is_whole else histogram.extras_for(table.counts, table.frequencies)
    kinds = extras, histogram.ranges_in(table.counts), shares
    concentration, shape, rates = model
    prior = concentration, BaseMeasure(shape, rates)

    def go_on(steps: list[int]) -> list[_Draw]:
        nonlocal clusters
        draws = histogram.chain(table, clusters, *prior, np.array(steps), rng, *kinds)
        clusters, _ = draws[-1]
        return draws

    return go_on


def _neal8(table: Table, model: tuple[float, float, Floats], rng: np.random.Generator) -> _Chain:
    labels, first = _first_clusters(table, rng)
    rows = rng.permutation(np.repeat(np.arange(len(labels)), table.frequencies))
    records = table.counts[rows], table.exposures[rows], labels[rows]
    size = len(first)
    clusters = np.zeros((len(rows) + neal8.AUXILIARY, first.shape[1]))
    clusters[:size] = first

    def go_on(steps: list[int]) -> list[_Draw]:
        nonlocal size
        draws = []
        for repeats in steps:
            size, cost = neal8.sweeps(*records, clusters, size, *model, repeats, rng)
            draws.append((clusters[:size][clusters[:size, 0] > 0], cost))
        return draws

    return go_on
