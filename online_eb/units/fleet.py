"""All that is learnt of a set of units, driven by arrays. It knows nothing of River or columns."""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from online_eb.mixing.distribution import MixingDistribution
from online_eb.mixing.posterior import Posterior
from online_eb.numerics.arrays import Floats, Ints
from online_eb.prior.prior import Prior
from online_eb.prior.readouts import Readouts, Scores
from online_eb.records.ranges import typical
from online_eb.records.records import Records, record_at
from online_eb.records.snapshot import Snapshot
from online_eb.units import baselines, censored, population
from online_eb.units.dispersion import Dispersion, divided
from online_eb.units.forecast import Forecast
from online_eb.units.half_life import HalfLifeSearch
from online_eb.units.index import hashes_of
from online_eb.units.noise import Noise
from online_eb.units.periods import Factors, Manner, Periods, Timeline
from online_eb.units.shocks import ShockDetector
from online_eb.units.table import RECORDS, SIZES, Step, UnitTable
from online_eb.units.trails import FOLLOWED, Trails

FORECASTS = ("expected", "surprise", "surprise_low")

_LONGEST_INTERVAL = 2**18  # between updates, unless the units are so many that those are costly
_IMPUTATIONS = 10  # rounds of filling in censored counts and learning G, from a standing start
_ENOUGH_UNITS = 1000  # to replace a G that the learner came with, however many records it had


class WindowScores(NamedTuple):
    """What learning one window gave."""

    scores: Scores
    factor: float
    shock: float | None
    """The fleet's count over that of the window before, if a shock begins here."""


class Fleet:
    """Each unit's sums, and what is learnt across units: G, the half-life and the noise.

    Those change only at an `update`. In between, a record's scores depend on nothing but its own
    unit's sums and its period's shared factor, so whole batches can be scored at once.

    Attributes
    ----------
    half_life
        The one in force. It is infinite if nothing fades.
    basis
        The snapshot of units that G was last learnt from, if it has been.
    window
        If exposures are the time for which units were watched, the length of an exposure of 1.

    """

    def __init__(self, prior: Prior, half_life: float | None) -> None:
        dim = prior.design.dim
        self.prior = prior
        self.table = UnitTable(dim, prior.design.has_groups)
        self.is_searching = half_life is None
        self.half_life = half_life or math.inf
        self.dispersion = Dispersion(dim)
        self.search = HalfLifeSearch(prior, self.dispersion)
        self.noise = Noise(dim)
        self.periods = Periods()
        self.trails = Trails()
        self.basis: Snapshot | None = None
        self.window = 0.0
        self.has_windows = False
        self.n = 0
        self._updated_at = 0
        self._units_at_update = 0
        self._shocks = ShockDetector()
        self._is_rehearsal = False

    @property
    def level(self) -> tuple[float, float]:
        """The shared factor by which rates are multiplied, and the variance of its log.

        It is the latest period's. A window is too brief for that, so of its factor only what is
        likely to last counts. An update takes the level into the sums, and so makes it 1.
        """
        belief = self.periods.belief
        return (belief.coming if self.has_windows else belief.now), belief.doubt

    # Learning

    def learn(self, records: Records, readouts: Readouts | None) -> Scores:
        """Learn records in order. Given `readouts`, also score each as it is learnt."""
        if not len(records):
            names = [*readouts.names, *(FORECASTS if readouts.details else ())] if readouts else []
            return Scores({name: np.empty((0, self.table.dim)) for name in names})
        self.table.index.check_room(records.units)
        scores = []
        while len(records):
            room = self.next_pause - self.n
            self.prior.n += len(records[:room])
            scores.append(self.learn_counted(records[:room], readouts))
            records = records[room:]
        return Scores.joined(scores)

    def learn_counted(self, records: Records, readouts: Readouts | None) -> Scores:
        """Learn records that the prior's `n` counts already, and that end by the next pause."""
        pause = self.next_pause
        hashes = hashes_of(records.units)
        rows = self.table.rows_for(records.units, hashes)
        step, factors = self._advance(rows, records, records)
        self._observe(hashes, step, records, factors.own, factors.latest)
        scores = self._scores(step, records, factors, readouts) if readouts else Scores()
        if self.n == pause:
            self._pause()
        return scores

    def learn_window(
        self, records: Records, evidence: Records, known: int, readouts: Readouts | None
    ) -> WindowScores:
        """Learn one window, with a record for each row of the table. The first `known` are not new.

        `evidence` is what the records say of the rates, which for a new unit is less.
        """
        self.has_windows = True
        rows = np.arange(len(records))
        has_prior = self.basis is not None or self.prior.n > self.n
        expected, _ = self.level
        self.prior.n += len(records)
        step, _ = self._advance(rows, records, evidence)
        self.periods.measure(self.table, self._manner)
        factor = self.periods.belief.now
        forecast = self._forecast(step.before, expected * records.exposures_or_ones)
        watched = dataclasses.replace(forecast, exposures=factor * evidence.exposures_or_ones)
        usual = watched.means[:known].sum() / factor
        shock = self._shocks.update(factor, usual) if known else None

        sums = self.sums()
        self._observe(
            hashes_of(records.units), step._replace(after=sums), evidence, factor, self.level[0]
        )
        self._pause()
        if readouts is None:
            return WindowScores(Scores(), factor / expected, shock)
        surprises = np.zeros((2, *records.counts.shape))
        if has_prior:  # with no G yet, there is nothing to be surprised by
            surprises[:] = watched.surprises(evidence.counts)
        rates = self.rates(self.sums(), readouts, *self.level)
        return WindowScores(_with_forecasts(rates, forecast, *surprises), factor / expected, shock)

    def _advance(self, rows: Ints, records: Records, evidence: Records) -> tuple[Step, Factors]:
        """Add records to their units' sums, with their periods' factors."""
        self.table.add_baselines(rows, records, self._times_of(records))
        if records.times is not None:
            step, factors = self.periods.advance(self.table, rows, records, evidence, self._manner)
            return self._weighed(step), factors
        factors = self._factors_of(records)
        evidence = evidence.times_exposures(factors.own)
        return self._weighed(self.table.advance(rows, records, evidence, self.half_life)), factors

    def _observe(
        self,
        hashes: Ints,
        step: Step,
        records: Records,
        factors: float | Floats,
        levels: float | Floats,
    ) -> None:
        """Show records that have been added to all that learns across units."""
        interval = max(self._interval, len(records))  # a window may be longer
        evidence = records.times_exposures(factors)
        if self.is_searching:
            rough = dataclasses.replace(evidence, counts=typical(evidence.counts))
            self.search.observe(hashes, step.gaps, rough, self.n, interval, self._units_at_update)
        self.noise.observe(step, evidence, self.n, interval)
        self.dispersion.observe(hashes, records)
        sums = step.after.times_exposures(1 / levels)
        self.trails.observe(records, hashes, self._times_of(records), sums)
        self.n += len(records)
        self.prior.admit_groups(self.table.group_labels)

    def _times_of(self, records: Records) -> Floats:
        """Give the next records' times, or if they have none, their numbers."""
        if records.times is not None:
            return records.times
        return np.arange(self.n + 1, self.n + 1 + len(records), dtype=np.float64)

    @property
    def _manner(self) -> Manner:
        return Manner(self.half_life, *self.dispersion.allowance.max(axis=0).tolist())

    @property
    def _interval(self) -> int:
        """How many records lie between the last update and the next."""
        n = self._updated_at
        longest = max(_LONGEST_INTERVAL, 2 * self._units_at_update)
        return min(max(n // 4, min(n, 16), 1), longest)

    @property
    def next_pause(self) -> int:
        """The number of records at which there is next something to learn across units."""
        due = self._updated_at + self._interval
        if not self.noise.is_unsure:
            return due
        step = max(self._interval // 16, 32)
        return min((self.n // step + 1) * step, due)

    def _pause(self) -> None:
        if self.n >= self._updated_at + self._interval:
            self.update()
        elif self.noise.is_unsure:
            self._learn_noise()

    def _learn_noise(self) -> None:
        if held := self.noise.take():
            pasts, records = held
            outlines = self.prior.outline(pasts)
            own = Forecast(outlines, records.exposures_or_ones, self._allowance)
            fresh = dataclasses.replace(own, outlines=self._outlines_of_g(pasts))
            self.noise.update(own, fresh if self.is_searching else None, records.counts)

    def update(self) -> None:
        """Learn the noise, the half-life, the dispersion and G afresh."""
        self._learn_noise()
        self.search.score()
        if self.dispersion.update(self.periods.so_far().at, len(self.table)):
            # What seemed to be change may have been noise.
            self.search.forget_losses()
            self.periods.forget_changes()
        if self.is_searching:
            self.half_life = self.search.choose()
        if not self._is_rehearsal:
            self.periods.forget_oldest()
        self.absorb_level()
        self._learn_g()
        self.trails.follow(
            population.highest(self.table, self.sums, self.prior.distribution(), 2 * FOLLOWED)
        )
        self._updated_at = self.n
        self._units_at_update = len(self.table)

    def _learn_g(self) -> None:
        snapshot = self.snapshot()
        brought = self.prior.n - self.n
        if snapshot.exposures.any() and snapshot.n >= min(brought, _ENOUGH_UNITS):
            self.prior.relearn(snapshot)
            self.basis = snapshot

    def absorb_level(self) -> None:
        """Take the level into the sums. G must be learnt again after this."""
        level, _ = self.level
        if level != 1.0:
            self.table.multiply_exposures(1 / level)
            for part in (self.search, self.dispersion, self.periods, self._shocks):
                part.rescale(1 / level)

    def end_period(self) -> None:
        """Measure the latest period's factor from all its records. Rows may be moved after this."""
        self.periods.let_go(self.table, self._manner)

    def add_evidence(self, other: Fleet) -> None:
        """Count what another fleet has found of how units vary, and take on its trails."""
        self.search.add(other.search)
        self.noise.add(other.noise)
        self.dispersion.add(other.dispersion)
        self.trails.set_state(self.trails.get_state() + other.trails.get_state())

    def rehearse(self, sample: Records) -> tuple[float, Timeline | None]:
        """Learn from some units' records in order, all but their sums and G.

        It gives the half-life and the factors with which all records are then to be summed.
        """
        rehearsal = Fleet(self.prior.blank(), None if self.is_searching else self.half_life)
        rehearsal._is_rehearsal = True
        rehearsal.learn(sample, None)
        rehearsal.end_period()
        rehearsal.update()
        self.add_evidence(rehearsal)
        self.periods = rehearsal.periods
        timeline = self.periods.so_far()
        return rehearsal.half_life, None if np.allclose(timeline.factors, 1) else timeline

    def adopt(self, table: UnitTable, records: int) -> None:
        """Begin from the sums of so many records, and learn G from them."""
        self.table = table
        self.n = records
        self.prior.n += records
        self.prior.admit_groups(table.group_labels)
        for _ in range(_IMPUTATIONS if table.is_censored else 0):
            self._learn_g()
        self.update()

    # Reading

    def snapshot(self) -> Snapshot:
        """The units as they now are, each once."""
        return population.snapshot_of(self.table, self.level[0], self.dispersion, self._gammas_of_g)

    @property
    def current_half_life(self) -> float | None:
        """The half-life in force, or None if nothing fades."""
        return None if self.half_life == math.inf else self.half_life

    def sums(self, rows: slice | Ints = slice(None)) -> Records:
        """Give what some units' faded sums and censored records are worth, as Poisson sums."""
        sums = self.table.sums(rows)
        tallies = self.table.tallies_of(rows) if self.table.is_censored else None
        return self._worth(sums, self.table.cells[rows, SIZES], tallies)

    def score(self, records: Records, readouts: Readouts) -> Scores:
        """What `learn` would give for each record, if it came next. Counts may be NaN."""
        factors = self._factors_of(records)
        step = self._preview(records, factors)
        scores = self._scores(step, records, factors, readouts)
        if readouts.next_count is None:
            return scores
        # A record with no count stands for the next one itself.
        is_next = np.isnan(records.counts[:, 0])
        if records.times is not None:
            is_next &= ~np.isnan(records.times)
        belief = self.periods.belief
        exposures = readouts.next_count.exposures_of(records)
        exposures = exposures * np.where(is_next, factors.own, belief.coming)
        doubts = np.where(is_next, factors.doubts, belief.coming_doubt)
        return scores.adding(self._next_counts(step.after, exposures, doubts, readouts))

    def score_units(self, rows: Ints, readouts: Readouts) -> Scores:
        """Score some units by their past alone, each with its latest baseline."""
        sums = self.sums(rows)
        if len(self.table.baselines):
            sums = dataclasses.replace(sums, baselines=baselines.latest(self.table.baselines[rows]))
        scores = self.rates(sums, readouts, *self.level)
        if sums.baselines is not None:
            scores = scores.with_baselines(sums.baselines)
        if readouts.next_count is None:
            return scores
        exposure = readouts.next_count.exposure or self._usual_exposures(rows)
        belief = self.periods.belief
        exposures = belief.coming * exposure * sums.baselines_or_ones
        return scores.adding(self._next_counts(sums, exposures, belief.coming_doubt, readouts))

    def forecast(self, records: Records) -> Forecast:
        """Forecast the records' counts from their units' past alone."""
        factors = self._factors_of(records)
        pasts = self._preview(records, factors).before
        return self._forecast(pasts, factors.own * records.exposures_or_ones, factors.doubts)

    def posteriors(self, record: Records) -> list[MixingDistribution]:
        """The distribution of each rate, for a batch of one record."""
        factors = self._factors_of(record)
        sums = record_at(self._preview(record, factors).after, 0)
        level, doubt = factors.latest.item(), factors.doubts.item()
        return [Posterior.doubting(own.scaled(level), doubt) for own in self.prior.posteriors(sums)]

    def rates(
        self, sums: Records, readouts: Readouts, levels: float | Floats, doubts: float | Floats
    ) -> Scores:
        """Read the posteriors given some sums, at shared factors whose logs have these variances.

        Any baselines of the sums apply to the thresholds, and not yet to the rates.
        """
        levels = np.atleast_1d(levels)
        if not len(readouts.thresholds):
            sums = dataclasses.replace(sums, baselines=None)
        elif len(np.unique(levels)) == 1:
            readouts = readouts._replace(thresholds=readouts.thresholds / levels[0])
        else:
            sums = dataclasses.replace(sums, baselines=levels * sums.baselines_or_ones)
        scores = self.prior.score(sums, readouts).times(levels[:, None])
        return scores.widened(doubts, readouts.levels)

    def _usual_exposures(self, rows: Ints) -> Floats:
        """Give the mean exposure of each unit's records, or of its one period of counted events."""
        totals = self.table.own_exposures(rows)
        if self.window and not self.has_windows:
            return totals
        return totals / np.maximum(self.table.cells[rows, RECORDS], 1)

    def _factors_of(self, records: Records) -> Factors:
        """Give the shared factors that records would have, if each came next."""
        if records.times is not None and not self.has_windows:
            return self.periods.factors_at(records.times)
        level, doubt = self.level
        return Factors(*np.repeat([[level], [level], [doubt]], len(records), axis=1))

    def _preview(self, records: Records, factors: Factors) -> Step:
        rows = self.table.index.find(records.units)
        uncounted = np.isnan(records.counts[:, 0])
        evidence = records.times_exposures(factors.own).without_unknown_counts()
        step = self._weighed(self.table.preview(rows, evidence, self.half_life))
        if records.times is None and uncounted.any():  # asking is no record, so it fades nothing
            unfaded = self._weighed(self.table.preview(rows, evidence, math.inf)).after
            step.after.counts[uncounted] = unfaded.counts[uncounted]
            step.after.exposures_or_ones[uncounted] = unfaded.exposures_or_ones[uncounted]
        return step

    def _scores(self, step: Step, records: Records, factors: Factors, readouts: Readouts) -> Scores:
        sums = dataclasses.replace(step.after, baselines=records.baselines)
        rates = self.rates(sums, readouts, factors.latest, factors.doubts)
        if not readouts.details:
            return rates
        exposures = factors.own * records.exposures_or_ones
        forecast = self._forecast(step.before, exposures, factors.doubts)
        return _with_forecasts(rates, forecast, *forecast.surprises(records.counts))

    def _forecast(
        self, pasts: Records, exposures: Floats, doubts: float | Floats = 0.0
    ) -> Forecast:
        forecast = Forecast(self.prior.outline(pasts), exposures, self._allowance)
        if self.is_searching and self.noise.changes.any():
            forecast = forecast.with_changes(self._outlines_of_g(pasts), self.noise.changes)
        return forecast.widened(doubts)

    def _next_counts(
        self, sums: Records, exposures: Floats, doubts: float | Floats, readouts: Readouts
    ) -> dict[str, Floats]:
        laws = self._forecast(sums, exposures, doubts).laws
        return dict(zip(readouts.next_names, laws.summary(readouts.levels), strict=True))

    @property
    def _allowance(self) -> Floats:
        """The bursts and swings of forecasts. Until those show their own, the dispersion's."""
        if self.noise.is_unsure:
            return np.maximum(self.noise.allowance, self.dispersion.allowance)
        return self.noise.allowance

    def _weighed(self, step: Step) -> Step:
        """Return the step with its sums replaced by what they are worth."""
        tallies = step.tallies or (None, None)
        before, after = map(self._worth, (step.before, step.after), step.sizes, tallies)
        return step._replace(before=before, after=after)

    def _worth(self, sums: Records, sizes: Floats, tallies: censored.Tallies | None) -> Records:
        """Take any censored records into some sums, and divide them by their dispersions."""
        whole = sums
        if tallies is not None:
            whole = censored.equivalent(sums, tallies, self._gammas_of_g(sums))
        if self.dispersion.is_poisson:
            return whole
        return divided(whole, self.dispersion.of(sums, sizes))

    def _gammas_of_g(self, sums: Records) -> Floats:
        """For each unit, the shape and the rate of a gamma like its group's G."""
        g = Forecast(self._outlines_of_g(sums), np.ones(len(sums)), self.noise.allowance)
        shapes = 1 / np.clip(g.doubts[:, 0], 1e-4, 10)
        return np.column_stack([shapes, shapes / np.maximum(g.means[:, 0], 1e-100)])

    def _outlines_of_g(self, sums: Records) -> Floats:
        """For each unit, the outline of its group's G."""
        nothing = np.zeros_like(sums.counts)
        return self.prior.outline(Records(nothing, nothing[:, 0], sums.groups, sums.labels))

    # Saving

    def get_state(self) -> dict[str, Any]:
        """All that has been learnt, as plain data that shares memory with the fleet."""
        return {
            "n": self.n,
            "table": self.table.get_state(),
            "half_life": self.current_half_life,
            "search": self.search.get_state(),
            "noise": self.noise.get_state(),
            "trails": self.trails.get_state(),
            "basis": None if self.basis is None else self.basis.get_state(),
            "window": self.window,
            "last_update": [self._updated_at, self._units_at_update],
            "shocks": dataclasses.asdict(self._shocks),
            "has_windows": self.has_windows,
            "dispersion": self.dispersion.get_state(),
            "periods": self.periods.get_state(),
        }

    def set_state(self, state: dict[str, Any]) -> None:
        """Continue from what `get_state` gave, whose arrays it takes over."""
        self.n = int(state["n"])
        self.table = UnitTable.from_state(state["table"], self.table.dim, self.table.has_groups)
        self.half_life = float(state["half_life"] or math.inf)
        self.search.set_state(state["search"])
        self.noise.set_state(state["noise"])
        self.trails.set_state(state["trails"])
        self.basis = None if state["basis"] is None else Snapshot.from_state(state["basis"])
        self.window = float(state["window"])
        self._updated_at, self._units_at_update = map(int, state["last_update"])
        self._shocks = ShockDetector(**state["shocks"])
        if (
            "level" in state
        ):  # until format 5 only windows had shared factors, and this was their mean
            level, windows = map(float, state["level"])
            self.periods.rescale(level)
            self.has_windows = windows > 0
            return
        self.has_windows = bool(state["has_windows"])
        self.dispersion.set_state(state["dispersion"])
        self.periods.set_state(state["periods"], len(self.table))


def _with_forecasts(rates: Scores, forecast: Forecast, high: Floats, low: Floats) -> Scores:
    return rates.adding(dict(zip(FORECASTS, (forecast.means, high, low), strict=True)))
