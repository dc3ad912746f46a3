"""What the report has to say of a model, as numbers and sentences."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from online_eb.batch import DirichletProcessEB, Total
from online_eb.batch.table import as_table, sampled
from online_eb.limits import MAX_COUNT
from online_eb.messages import ignoring_alarms
from online_eb.mixing.distribution import MixingDistribution
from online_eb.model.estimator import RateModel
from online_eb.monitoring.comparison import (
    MOST_REPLAYED,
    Comparison,
    distances_on,
    typical_exposures,
)
from online_eb.monitoring.monitor import monitor_of
from online_eb.records.labels import NO_GROUP
from online_eb.report.units import fading, how_units_vary, of_units

_MOST_GROUPS = 15
_SHARES = (216, 36, 6)  # a model with few checks gets more, on one in so many of its records
_LEAST_PART = 20


def number(value: float) -> str:
    """Three significant digits, and no exponent for numbers of ordinary size."""
    return f"{value:,.0f}" if 100 <= abs(value) < 1e15 else f"{value:.3g}"


class Findings:
    """What the report says of a model, worked out when needed. Most of it needs a snapshot."""

    def __init__(self, model: RateModel, scoring: dict[str, Any], check: bool) -> None:
        self.model = model
        self.schema = model.schema
        self.design = model.path.prior.design
        self.scoring = scoring
        self.level = scoring.get("level", 0.9)
        self.has_baseline = bool(model.path.baselines)
        self.per = 1.0 if self.has_baseline else scoring.get("per", 1.0)
        """What G's rates are multiplied by when they are shown. With covariates it has no rates."""
        self.prior = model.prior
        # A column that is just called "count" would make for "a count of count".
        self.names = ["events" if n == "count" else str(n) for n in self.schema.counts]
        self.monitor = monitor_of(model)
        recent = self.monitor.recent if self.monitor else None
        self.snapshot = recent.pooled() if recent and recent.exposures.any() else None
        self.exposure = float(typical_exposures(self.snapshot)[1]) if self.snapshot else 1.0
        if self.snapshot is None and self.design.has_exposures:
            self.exposure = model.path.prior.exposure_scale
        self._check = check

    @functools.cached_property
    def latest(self) -> Comparison | None:
        """A comparison of the model as it is now."""
        if not (self.monitor and self.snapshot and self._check):
            return None
        history = self.monitor.history
        if history and history[-1].n == self.monitor.seen.n:
            return history[-1]
        with ignoring_alarms():
            return self.monitor.compare(self.monitor.pending_check(is_routine=False))

    @functools.cached_property
    def reference(self) -> DirichletProcessEB | None:
        """The sampler, fitted to the units that G stands for."""
        if not (self.monitor and self.latest):
            return None
        return self.monitor.sampler(self.monitor.seen.basis)

    def history(self) -> tuple[list[Comparison], bool]:
        """Checks to plot, and whether some were made for it, on random parts of the records."""
        if not (self.monitor and self.snapshot and self.latest):
            return self.monitor.history if self.monitor else [], False
        checks = [check for check in self.monitor.history if check.n < self.latest.n]
        if len(checks) >= 2 or self.latest.units:
            return [*checks, self.latest], False
        records = next(self.snapshot.shuffled(np.random.default_rng(0)))
        sizes = [self.snapshot.n // share for share in _SHARES]
        sizes = sorted({min(size, MOST_REPLAYED) for size in sizes if size >= _LEAST_PART})
        sampler = DirichletProcessEB.affordable(self.snapshot, self.schema.truncated)
        iterations = max(sampler.iterations // 8, 150)
        brief = sampler.clone({"iterations": iterations, "burn_in": iterations // 5})
        parts = [self.snapshot.cleared().with_records(records[:size]) for size in sizes]
        earlier = [
            distances_on(part, self.model.learner, brief) for part in parts if part.exposures.any()
        ]
        return [*earlier, self.latest], bool(earlier)

    def summary(self) -> Iterator[str]:
        """The opening sentences."""
        model = self.model
        sentence = f"The model has learnt from {model.n:,} records{of_units(model)}"
        if self.schema.by:
            sentence += f" in {len(model.group_labels):,} groups"
        if model.n_skipped:
            sentence += f", and has left out {model.n_skipped:,}"
        yield f"{sentence}."
        if self.snapshot and (hidden := self.snapshot.frequencies[self.snapshot.censored].sum()):
            yield f"Of their counts, {hidden:,} are known only to lie in a range."
        if self.has_baseline:
            yield (
                "Each unit's rate is the baseline that its covariates give, times a factor of its "
                "own. Except among the top units, the rates on this page are those factors, and an "
                "exposure is the count that the baseline leads one to expect."
            )
        if model.n:
            yield from map(self._shrinkage, range(len(self.names)))
        if self.schema.unit is not None and not self.schema.truncated:  # events have no past
            yield fading(model)
            yield from how_units_vary(model)
        if self.design.memory:
            yield f"It follows drift, with a memory of {self.design.memory:,.0f} records."
        yield self._agreement()
        if self.monitor:
            yield from self.monitor.notes()
        yield from self._decisions()
        if self.schema.truncated and self.reference:
            yield self.reference.unseen(self.level).verdict

    def totals(self, rules: Sequence[str]) -> list[tuple[str, Total]]:
        """Give the totals for these rules, or else for the least count and the top twentieth."""
        fleet = self.model.fleet
        if not (self.monitor and self.snapshot and self.latest) or self.schema.has_trials:
            return []
        if fleet and fleet.current_half_life:
            return []  # sums over a whole history would not match the rates on the page
        if not rules and self.snapshot.censored.any():
            rules = [">=0"]  # any other might split a range
        if not rules:
            sums = self.snapshot.records.counts.sum(axis=1)
            sizes = self.snapshot.frequencies
            high = np.quantile(sums, 0.95, weights=sizes, method="inverted_cdf")
            least = 1 if self.schema.truncated else 0
            rules = [f">{high:.0f}", ">=0"]
            if sums.min() == least:
                rules = [f"={least}", *rules]
        return [(rule, self.monitor.total(rule, self.level).per(self.per)) for rule in rules]

    def groups(self) -> list[tuple[str, int | None, MixingDistribution]]:
        """The largest groups, with their sizes if those are known, and their G."""
        sizes: dict[str, int | None] = dict.fromkeys(self.model.group_labels)
        if self.monitor and self.schema.by:
            snapshot = self.monitor.snapshot
            codes = np.asarray(snapshot.records.groups)
            labels = snapshot.records.labels
            totals = np.bincount(codes - NO_GROUP, snapshot.frequencies, len(labels) + 1)[1:]
            sizes = {labels[code]: int(totals[code]) for code in np.argsort(-totals, kind="stable")}
        largest = list(sizes.items())[:_MOST_GROUPS]
        return [(label, size, self.shown(self.model.prior_for(label))) for label, size in largest]

    def shown(self, prior: MixingDistribution) -> MixingDistribution:
        """A G on the scale that the user has asked for."""
        return prior if self.per == 1 else prior.scaled(self.per)

    def _shrinkage(self, k: int) -> str:
        prior = self.prior.marginal(k)
        exposure = self.exposure
        name = self.names[k]
        low, high = self.shown(prior).interval(0.9)
        per = f" per unit of {self.schema.exposure}" if self.schema.exposure else ""
        if self.per != 1:
            per = f" per {self.per:,g} {self.schema.exposure or 'units'}"
        elif self.has_baseline:
            per = " times the baseline"
        text = f"The average rate of {name} is {number(self.per * prior.mean)}{per}, and nine"
        text += f" units in ten lie between {number(low)} and {number(high)}."
        count = min(max(prior.predictive(exposure).quantile(0.98), 2), MAX_COUNT)
        if self.schema.has_trials:
            count = min(count, int(exposure))
        rate = self.per * prior.posterior_mean(count, exposure)
        at = f" at the typical exposure of {number(exposure)}" if self.design.has_exposures else ""
        if self.schema.has_trials:
            at = f" out of {exposure:,.0f}"
        if self.model.fleet is not None and not at and exposure != 1:
            at = f" over {number(exposure)} {'windows' if self.model.fleet.window else 'records'}"
        text += f" A count of {count:,}{at} suggests a rate of {number(rate)}"
        text += f", where the raw figure is {number(self.per * count / exposure)}."
        if self.snapshot and not self.snapshot.censored.any():
            table = sampled(as_table(self.snapshot), 2000)
            shrunk = self.prior.posterior_mean(table.observed, table.exposures)
            pair = shrunk.reshape(len(table.counts), -1)[:, k], table.counts[:, k] / table.exposures
            ours, raw = (table.frequencies @ np.abs(rates - table.mean[k]) for rates in pair)
            if ours < raw:
                text += f" Overall, estimates move {1 - ours / raw:.0%} of the way to the average."
        return text

    def _agreement(self) -> str:
        check = self.latest
        if check is None:
            return "The learner has not been compared with a batch reference for this report."
        if check.error or (not check.diverged and (check.misfit or check.too_few)):
            return check.verdict
        distances = (
            f"(Hellinger distance {check.hellinger:.2g}; the alarm is at {check.threshold:.2g})"
        )
        method = "a slower Dirichlet-process fit to the same records"
        text = f"The learner agrees with {method} {distances}."
        if check.diverged:
            text = f"The learner diverges from {method} {distances}. The records may have come"
            text += " sorted, or the rates may drift: treat the estimates with care."
        if check.converged is False:
            text += " That fit mixed poorly, so its intervals are rough."
        return text

    def _decisions(self) -> Iterator[str]:
        sides = [side for side in ("above", "below") if self.scoring.get(side) is not None]
        for side, (k, name) in itertools.product(sides, enumerate(self.names)):
            rate = self.scoring[side]
            share = self.prior.marginal(k).prob_above(rate / self.per)
            if side == "below":
                share = 1 - share
            text = f"About {share:.1%} of units have a rate of {name} {side} {rate:g}."
            if self.has_baseline:  # G alone cannot say how many
                text = f"The units of interest have a rate of {name} {side} {rate:g}."
            if fdr := self.scoring.get("fdr"):
                text += f" Of all units, {self.scoring['flagged'][k]:,} are flagged as such, with"
                text += f" at most {100 * fdr:g}% of the flags expected to be false."
            yield text
