"""All that is learnt of a set of units, driven by arrays. It knows nothing of River or columns."""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from online_eb.mixing.distribution import MixingDistribution
from online_eb.numerics.arrays import Floats, Ints
from online_eb.prior.prior import Prior
from online_eb.prior.readouts import Readouts, Scores
from online_eb.records.ranges import typical
from online_eb.records.records import Records, record_at
from online_eb.records.snapshot import Snapshot
from online_eb.units import censored, population
from online_eb.units.forecast import Forecast
from online_eb.units.half_life import HalfLifeSearch
from online_eb.units.index import hashes_of
from online_eb.units.noise import Noise
from online_eb.units.shared import ShockDetector, shared_factor
from online_eb.units.table import EXPOSURE, SQUARES, Step, UnitTable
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

    Those three change only at an `update`. In between, a record's scores depend on nothing but its
    own unit's sums, so whole batches can be scored at once.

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
        self.search = HalfLifeSearch(prior)
        self.noise = Noise(dim)
        self.trails = Trails()
        self.basis: Snapshot | None = None
        self.window = 0.0
        self.n = 0
        self._updated_at = 0
        self._units_at_update = 0
        self._shocks = ShockDetector()
        # A window is learnt with its shared factor as part of the exposure. The level is the faded
        # mean of those factors: rates are multiplied by it, until an update takes it into the sums.
        self.level = 1.0
        self._windows = 0.0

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
        records = _exposed(records)
        hashes = hashes_of(records.units)
        rows = self.table.rows_for(records.units, hashes)
        step = self._advance(rows, hashes, records, _exposed(records, self.level))
        scores = self._scores(step, records, readouts) if readouts else Scores()
        if self.n == pause:
            self._pause()
        return scores

    def learn_window(
        self,
        records: Records,
        evidence: Records,
        known: int,
        length: float,
        readouts: Readouts | None,
    ) -> WindowScores:
        """Learn one window, with a record for each row of the table. The first `known` are not new.

        `evidence` is what the records say of the rates, which for a new unit is less.
        """
        rows = np.arange(len(records))
        step = self._with_censored(self.table.preview(rows, records, self.half_life))
        forecast = self._forecast(step.before, records)
        watched = dataclasses.replace(forecast, exposures=self.level * evidence.exposures_or_ones)
        familiar = watched.first(known)
        has_prior = self.basis is not None or self.prior.n > self.n
        factor = shared_factor(evidence.counts[:known], familiar) if has_prior else 1.0
        absolute = factor * self.level
        shock = self._shocks.update(absolute, familiar.means.sum() / self.level) if known else None

        self.prior.n += len(records)
        self._advance(rows, hashes_of(records.units), records, _exposed(evidence, absolute))
        self._windows = self._windows * 2 ** (-length / self.half_life) + 1
        self.level += (absolute - self.level) / self._windows
        self._pause()
        if readouts is None:
            return WindowScores(Scores(), factor, shock)
        surprises = np.zeros((2, *records.counts.shape))
        if has_prior:  # with no G yet, there is nothing to be surprised by
            surprises[:] = watched.times(factor).surprises(evidence.counts)
        rates = self.rates(self.sums(), readouts)
        return WindowScores(_with_forecasts(rates, forecast, *surprises), factor, shock)

    def _advance(self, rows: Ints, hashes: Ints, records: Records, evidence: Records) -> Step:
        step = self._with_censored(self.table.advance(rows, records, evidence, self.half_life))
        interval = max(self._interval, len(records))  # a window may be longer
        if self.is_searching:
            rough = dataclasses.replace(evidence, counts=typical(evidence.counts))
            self.search.observe(hashes, step.gaps, rough, self.n, interval, self._units_at_update)
        self.noise.observe(step, evidence, self.n, interval)
        times = records.times
        if times is None:
            times = np.arange(self.n + 1, self.n + 1 + len(records), dtype=np.float64)
        self.trails.observe(records, hashes, times, _exposed(step.after, 1 / self.level))
        self.n += len(records)
        self.prior.admit_groups(self.table.group_labels)
        return step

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
            own = Forecast(outlines, records.exposures_or_ones, self.noise.allowance)
            fresh = dataclasses.replace(own, outlines=self._outlines_of_g(pasts))
            self.noise.update(own, fresh if self.is_searching else None, records.counts)

    def update(self) -> None:
        """Learn the noise, the half-life and G afresh."""
        self._learn_noise()
        if self.is_searching:
            self.half_life = self.search.choose()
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
        if self.level != 1.0:
            self.table.cells[:, SQUARES : EXPOSURE + 1] /= self.level
            self.table.tallies.cells[:, :, censored.EXPOSURE] /= self.level
            self.search.rescale(1 / self.level)
            self._shocks.rescale(1 / self.level)
            self.level = 1.0

    def add_evidence(self, other: Fleet) -> None:
        """Count what another fleet has found of the half-life and the noise, and its trails."""
        self.search.add(other.search)
        self.noise.add(other.noise)
        self.trails.set_state(self.trails.get_state() + other.trails.get_state())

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
        return population.snapshot_of(self.table, self.level, self._gammas_of_g)

    @property
    def current_half_life(self) -> float | None:
        """The half-life in force, or None if nothing fades."""
        return None if self.half_life == math.inf else self.half_life

    def sums(self, rows: slice | Ints = slice(None)) -> Records:
        """Some units' faded sums, with what their censored records tell taken in."""
        sums = self.table.sums(rows)
        if not self.table.is_censored:
            return sums
        return censored.equivalent(sums, self.table.tallies_of(rows), self._gammas_of_g(sums))

    def score(self, records: Records, readouts: Readouts) -> Scores:
        """What `learn` would give for each record, if it came next. Counts may be NaN."""
        records = _exposed(records)
        return self._scores(self._preview(records), records, readouts)

    def forecast(self, records: Records) -> Forecast:
        """Forecast the records' counts from their units' past alone."""
        records = _exposed(records)
        return self._forecast(self._preview(records).before, records)

    def posteriors(self, record: Records) -> list[MixingDistribution]:
        """The distribution of each rate, for a batch of one record."""
        posteriors = self.prior.posteriors(record_at(self._preview(_exposed(record)).after, 0))
        return [posterior.scaled(self.level) for posterior in posteriors]

    def rates(self, sums: Records, readouts: Readouts) -> Scores:
        """Read-outs of the posteriors given some faded sums, without the forecasts."""
        own = Readouts(readouts.levels, readouts.thresholds / self.level)
        return self.prior.score(sums, own).times(self.level)

    def _preview(self, records: Records) -> Step:
        rows = self.table.index.find(records.units)
        uncounted = np.isnan(records.counts[:, 0])
        exposures = np.where(uncounted, 0.0, self.level * records.exposures_or_ones)
        evidence = dataclasses.replace(
            records, counts=np.nan_to_num(records.counts), exposures=exposures
        )
        step = self._with_censored(self.table.preview(rows, evidence, self.half_life))
        if records.times is None and uncounted.any():  # asking is no record, so it fades nothing
            unfaded = self._with_censored(self.table.preview(rows, evidence, math.inf)).after
            step.after.counts[uncounted] = unfaded.counts[uncounted]
            step.after.exposures_or_ones[uncounted] = unfaded.exposures_or_ones[uncounted]
        return step

    def _scores(self, step: Step, records: Records, readouts: Readouts) -> Scores:
        rates = self.rates(step.after, readouts)
        if not readouts.details:
            return rates
        forecast = self._forecast(step.before, records)
        return _with_forecasts(rates, forecast, *forecast.surprises(records.counts))

    def _forecast(self, pasts: Records, records: Records) -> Forecast:
        outlines = self.prior.outline(pasts)
        forecast = Forecast(outlines, self.level * records.exposures_or_ones, self.noise.allowance)
        if self.is_searching and self.noise.changes.any():
            return forecast.with_changes(self._outlines_of_g(pasts), self.noise.changes)
        return forecast

    def _with_censored(self, step: Step) -> Step:
        """Return the step with what the units' censored records tell taken into its sums."""
        if not step.tallies:
            return step
        priors = self._gammas_of_g(step.before)
        before = censored.equivalent(step.before, step.tallies[0], priors)
        after = censored.equivalent(step.after, step.tallies[1], priors)
        return step._replace(before=before, after=after)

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
            "level": [self.level, self._windows],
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
        self.level, self._windows = map(float, state["level"])


def _with_forecasts(rates: Scores, forecast: Forecast, high: Floats, low: Floats) -> Scores:
    return rates.adding(dict(zip(FORECASTS, (forecast.means, high, low), strict=True)))


def _exposed(records: Records, factor: float = 1.0) -> Records:
    """Return the records with their exposures, which are 1 if there were none, times a factor."""
    return dataclasses.replace(records, exposures=factor * records.exposures_or_ones)
