"""One comparison of a learner with a batch reference."""

from __future__ import annotations

import dataclasses
import math
import time

import numpy as np

from online_eb.batch.table import as_table
from online_eb.mixing.distribution import MixingDistribution
from online_eb.mixing.metrics import hellingers, regret
from online_eb.monitoring.references import Reference, fitted
from online_eb.newton.learner import Learner
from online_eb.numerics.arrays import Floats
from online_eb.records.snapshot import Snapshot

__all__ = ["Comparison"]

# On an i.i.d. stream the order of arrival is just one more shuffle, so learners that replay
# shuffles show what chance and the learning rate explain. benchmarks/alarms.py calibrates the rest.
_SHUFFLES = 5
_MOST_REPLAYED = 2**16
_MARGIN = 4.0
_NOISE = 8.0


@dataclasses.dataclass(frozen=True)
class Comparison:
    """How far the learner was from the reference after `n` records. See docs/monitor.md."""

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

    @property
    def verdict(self) -> str:
        """The result as a sentence."""
        if self.error:
            return f"At n = {self.n:,} the check failed: {self.error}"
        verb = "DIVERGES from" if self.diverged else "agrees with"
        doubt = ""
        if self.converged is False:
            doubt = f" Its chains mixed poorly (R-hat {self.rhat:.2f})."
        return (
            f"At n = {self.n:,} the learner {verb} the batch reference: Hellinger distance "
            f"{self.hellinger:.4f} (alarm at {self.threshold:.4f}), "
            f"regret {self.regret:.3g}.{doubt}"
        )


def compare(
    prior: MixingDistribution,
    template: Learner,
    snapshot: Snapshot,
    reference: Reference | None,
    oracle: MixingDistribution | None,
    n: int,
) -> tuple[Comparison, Reference]:
    """Compare `prior`, which a learner like `template` drew from `n` records, with a fit to them.

    The snapshot holds those records, or the latest of them. The fit is returned too.
    """
    started = time.perf_counter()
    reference = fitted(reference, snapshot, template.truncated)
    middle = time.perf_counter()
    replayed = min(snapshot.n, _MOST_REPLAYED)
    shuffles = [_replay(template, snapshot, seed) for seed in range(_SHUFFLES)]
    per_record = (time.perf_counter() - middle) / (_SHUFFLES * replayed)

    exposures = typical_exposures(snapshot)
    table = as_table(snapshot, 512)
    distances = hellingers([prior, *shuffles], reference.prior, exposures, template.truncated)
    distance, *by_chance = distances.tolist()
    threshold = math.sqrt(_MARGIN * max(by_chance) ** 2 + _NOISE / replayed)
    ours, theirs = (
        g.posterior_mean(table.observed, table.exposures) for g in (prior, reference.prior)
    )
    gaps = ((ours - theirs) ** 2).reshape(len(ours), -1).sum(axis=1)
    log_n = math.log(max(n, 16))
    rate = 1 / log_n if template.gamma == 1 else n ** (template.gamma - 1)
    result = Comparison(
        n=n,
        hellinger=distance,
        regret=float(np.average(gaps, weights=table.frequencies)),
        diverged=distance > threshold,
        threshold=threshold,
        hellinger_rate=math.sqrt(rate),
        regret_rate=rate * log_n / math.log(log_n),
        rhat=getattr(reference, "rhat", None),
        ess=getattr(reference, "ess", None),
        converged=getattr(reference, "converged", None),
        learner_units=n * prior.masses.size,
        reference_units=getattr(reference, "units", None),
        learner_seconds=n * per_record,
        reference_seconds=middle - started,
        learner_regret=None if oracle is None else regret(prior, oracle, exposures),
        reference_regret=None if oracle is None else regret(reference.prior, oracle, exposures),
    )
    return result, reference


def _replay(template: Learner, snapshot: Snapshot, seed: int) -> MixingDistribution:
    learner = template.clone()
    records = next(snapshot.shuffled(np.random.default_rng(1 + seed)))
    learner.learn_records(records[:_MOST_REPLAYED])
    return learner.prior


def typical_exposures(snapshot: Snapshot) -> Floats:
    """The middles of the thirds of the positive exposures."""
    exposures = snapshot.exposures
    weights = np.where(exposures > 0, snapshot.frequencies, 0)
    return np.quantile(exposures, [1 / 6, 1 / 2, 5 / 6], weights=weights, method="inverted_cdf")
