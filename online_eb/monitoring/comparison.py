"""One comparison of a learner with a batch reference."""

from __future__ import annotations

import dataclasses
import math
import time

import numpy as np

from online_eb.batch.table import as_table
from online_eb.messages import at_command_line, option
from online_eb.mixing.distribution import MixingDistribution
from online_eb.mixing.metrics import hellingers, regret
from online_eb.monitoring.misfit import allowed_shortfall, shortfall
from online_eb.monitoring.references import Reference, fitted
from online_eb.newton.learner import Learner
from online_eb.numerics.arrays import Floats
from online_eb.records.ranges import codes_in
from online_eb.records.snapshot import Snapshot

__all__ = ["Comparison"]

# On an i.i.d. stream the order of arrival is just one more shuffle, so learners that replay
# shuffles show what chance and the learning rate explain. benchmarks/alarms.py calibrates the rest.
_SHUFFLES = 5
_FAR_UNDER = 0.7
MOST_REPLAYED = 2**16
_BLIND_ABOVE = 0.5  # the distance between Poisson laws with means of 1.6 and 3.2
_PLAIN_ALLOWANCE = 4.0, 8.0  # times the shuffles' squared distance, and times 1 / n
_REFINED_ALLOWANCE = 2.5, 1.5  # refined shuffles end near one another, so less is chance
_LEAST_RECORDS = 30


@dataclasses.dataclass(frozen=True)
class Comparison:
    """How far the learner was from the reference after `n` records.

    Attributes
    ----------
    hellinger
        The distance between the two laws of counts. With exposures, its square is averaged over
        their 1/6, 1/2 and 5/6 quantiles.
    regret
        The mean squared gap between the two sides' estimates for the records, summed over counts.
    diverged, threshold
        Whether `hellinger` is above what chance and the learning rate explain, and what that is.
    misfit, shortfall
        Whether the learner's G explains the counts clearly worse than another does, and by how
        much in log likelihood.
    hellinger_rate, regret_rate
        The paper's rates of convergence at this n and gamma. Compare slopes, and not levels.
    rhat, ess, converged
        The sampler's diagnostics.
    learner_units, reference_units
        The work done: n times the grid's cells, and the sampler's evaluations of the likelihood.
    learner_seconds, reference_seconds
        The time taken. The learner's is extrapolated from shuffles of the records.
    learner_regret, reference_regret
        Each side's regret against the monitor's `oracle`, if it has one.
    units
        How many units were compared, where the records are those of a `UnitTracker`.
    error
        Why the check failed, if it did. Learning goes on.

    Examples
    --------
    >>> from online_eb import MergingMonitor, NewtonPoissonEB
    >>> monitor = MergingMonitor(NewtonPoissonEB()).fit([0, 3, 1, 0, 2, 1, 0, 5] * 50)
    >>> check = monitor.history[-1]
    >>> check.n, check.hellinger < check.threshold
    (400, True)

    """

    n: int
    hellinger: float | None = None
    regret: float | None = None
    diverged: bool = False
    threshold: float | None = None
    hellinger_rate: float | None = None
    regret_rate: float | None = None
    rhat: float | None = None
    ess: float | None = None
    converged: bool | None = None
    learner_units: int | None = None
    reference_units: int | None = None
    learner_seconds: float | None = dataclasses.field(default=None, compare=False)
    reference_seconds: float | None = dataclasses.field(default=None, compare=False)
    learner_regret: float | None = None
    reference_regret: float | None = None
    error: str | None = None
    misfit: bool = False
    shortfall: float | None = None
    units: int | None = None

    @property
    def too_few(self) -> bool:
        """Whether chance alone explains so large a distance that the check could see nothing."""
        return (self.units or self.n) < _LEAST_RECORDS or (self.threshold or 0) > _BLIND_ABOVE

    @property
    def is_alarm(self) -> bool:
        """Whether the check found something wrong, or failed."""
        return self.diverged or self.misfit or self.error is not None

    @property
    def verdict(self) -> str:
        """The result as sentences, with what to do if something is wrong."""
        at = f"At n = {self.n:,}"
        if self.units == 1:
            at += ", from one unit,"
        elif self.units:
            at += f", from {self.units:,} units,"
        if self.error:
            return f"{at} the check failed: {self.error}"
        distances = f"Hellinger distance {self.hellinger:.4f} (alarm at {self.threshold:.4f})"
        if self.diverged:
            text = f"{at} the learner DIVERGES from the batch reference: {distances}. "
            text += self._if_misled
        elif self.misfit:
            text = (
                f"{at} the learner MISFITS: another distribution of rates explains the counts "
                f"better, by {self.shortfall:,.0f} in log likelihood. If the learner has "
                f"{_not_refining()} or a grid of its own, use the default one. {self._if_misled}"
            )
        elif self.units == 1:
            return f"{at} there is no spread of rates to check against the batch reference."
        elif self.too_few:
            what = "units" if self.units else "records"
            return f"{at} the {what} are too few to check the learner against the batch reference."
        else:
            text = f"{at} the learner agrees with the batch reference: {distances}"
            text += f", regret {self.regret:.3g}."
        if self.converged is False:
            text += f" The reference's chains mixed poorly (R-hat {self.rhat:.2f})."
        return text

    @property
    def _if_misled(self) -> str:
        cure = "use `online-eb fit`" if at_command_line() else "call restart() on the monitor"
        fading = option("half_life" if self.units else "memory")
        return f"If the records came sorted, {cure}; if the rates drift, set {fading}."


def _not_refining() -> str:
    return "--no-refine" if at_command_line() else "refine=False"


def compare(
    prior: MixingDistribution,
    template: Learner,
    snapshot: Snapshot,
    reference: Reference | None,
    oracle: MixingDistribution | None,
    n: int,
    is_routine: bool,
) -> tuple[Comparison, Reference]:
    """Compare `prior`, which a learner like `template` drew from `n` records, with a fit to them.

    The snapshot holds those records, or the latest of them. The fit is returned too.
    """
    started = time.perf_counter()
    reference = fitted(reference, snapshot, template.truncated, is_routine)
    middle = time.perf_counter()
    shuffles = [_replay(template, snapshot, 0)]
    replayed = min(snapshot.n, MOST_REPLAYED)
    per_record = (time.perf_counter() - middle) / replayed

    exposures = typical_exposures(snapshot)
    codes = codes_in(snapshot.records.counts)
    margin, noise = _REFINED_ALLOWANCE if template.path.prior.design.refines else _PLAIN_ALLOWANCE

    def distance_and_threshold() -> tuple[float, float]:
        laws = [prior, *shuffles]
        own, *by_chance = hellingers(laws, reference.prior, exposures, template.truncated, codes)
        return float(own), math.sqrt(margin * max(by_chance) ** 2 + noise / replayed)

    distance, threshold = distance_and_threshold()
    # More shuffles can only raise the threshold, so far under it they could not change the verdict.
    if not is_routine or distance > _FAR_UNDER * threshold or threshold > _BLIND_ABOVE / 2:
        shuffles += [_replay(template, snapshot, seed) for seed in range(1, _SHUFFLES)]
        distance, threshold = distance_and_threshold()
    gap = shortfall(prior, snapshot, template.truncated)
    hellinger_rate, regret_rate = _rates_in_theory(n, template.gamma)
    result = Comparison(
        n=n,
        hellinger=distance,
        regret=_regret_on(snapshot, prior, reference.prior),
        diverged=distance > threshold,
        threshold=threshold,
        hellinger_rate=hellinger_rate,
        regret_rate=regret_rate,
        rhat=getattr(reference, "rhat", None),
        ess=getattr(reference, "ess", None),
        converged=getattr(reference, "converged", None),
        learner_units=n * prior.masses.size,
        reference_units=getattr(reference, "units", None),
        learner_seconds=n * per_record,
        reference_seconds=middle - started,
        learner_regret=None if oracle is None else regret(prior, oracle, exposures),
        reference_regret=None if oracle is None else regret(reference.prior, oracle, exposures),
        misfit=gap > allowed_shortfall(snapshot.n, template.memory),
        shortfall=gap,
    )
    return result, reference


def distances_on(snapshot: Snapshot, template: Learner, reference: Reference) -> Comparison:
    """The two distances alone, for a new learner on these records. It gives no verdict."""
    prior = _replay(template, snapshot, 0)
    theirs = fitted(reference, snapshot, template.truncated).prior
    codes = codes_in(snapshot.records.counts)
    (distance,) = hellingers(
        [prior], theirs, typical_exposures(snapshot), template.truncated, codes
    ).tolist()
    hellinger_rate, regret_rate = _rates_in_theory(snapshot.n, template.gamma)
    regret = _regret_on(snapshot, prior, theirs)
    return Comparison(
        snapshot.n, distance, regret, hellinger_rate=hellinger_rate, regret_rate=regret_rate
    )


def _regret_on(snapshot: Snapshot, ours: MixingDistribution, theirs: MixingDistribution) -> float:
    table = as_table(snapshot, 512)
    one, other = (g.posterior_mean(table.observed, table.exposures) for g in (ours, theirs))
    gaps = ((one - other) ** 2).reshape(len(one), -1).sum(axis=1)
    return float(np.average(gaps, weights=table.frequencies))


def _rates_in_theory(n: int, gamma: float) -> tuple[float, float]:
    """The paper's bounds on the Hellinger distance and on the regret, up to constants."""
    log_n = math.log(max(n, 16))
    rate = 1 / log_n if gamma == 1 else n ** (gamma - 1)
    return math.sqrt(rate), rate * log_n / math.log(log_n)


def _replay(template: Learner, snapshot: Snapshot, seed: int) -> MixingDistribution:
    learner = template.clone()
    learner.by = None  # the snapshot is pooled
    if snapshot.has_exposure and learner.exposure is None:  # a unit's sums have one anyway
        learner.exposure = "exposure"
    records = next(snapshot.shuffled(np.random.default_rng(1 + seed)))
    learner.learn_records(records[:MOST_REPLAYED])
    return learner.prior


def typical_exposures(snapshot: Snapshot) -> Floats:
    """The middles of the thirds of the positive exposures."""
    exposures = snapshot.exposures
    weights = np.where(exposures > 0, snapshot.frequencies, 0)
    return np.quantile(exposures, [1 / 6, 1 / 2, 5 / 6], weights=weights, method="inverted_cdf")
