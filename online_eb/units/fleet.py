"""All that is learnt of a set of units, driven by arrays. It knows nothing of River or columns."""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from online_eb.alerts.incidents import Incidents
from online_eb.habits.calendar import Wishes
from online_eb.limits import MIN_EXPOSURE
from online_eb.mixing.distribution import MixingDistribution
from online_eb.mixing.posterior import Posterior
from online_eb.numerics.arrays import Floats, Ints
from online_eb.prior.prior import Prior
from online_eb.prior.readouts import MEAN_ONLY, Readouts, Scores
from online_eb.records.ranges import typical
from online_eb.records.records import Records, record_at
from online_eb.records.snapshot import Snapshot
from online_eb.units import baselines, population
from online_eb.units.appraisal import Appraiser
from online_eb.units.dispersion import Dispersion
from online_eb.units.forecast import Forecast
from online_eb.units.habits import Habits, Watched
from online_eb.units.half_life import HalfLifeSearch
from online_eb.units.index import hashes_of
from online_eb.units.noise import Noise
from online_eb.units.outlook import DETAILS, Outlook
from online_eb.units.periods import Factors, Manner, Periods, Timeline
from online_eb.units.table import RECORDS, SIZES, TOTAL_EXPOSURE, Step, UnitTable
from online_eb.units.trails import FOLLOWED, Trails

_LONGEST_INTERVAL = 2**18  # between updates, unless the units are so many that those are costly
_ADMISSION_INTERVAL = 2**13  # records, or four for each unit, within which a unit gets its habit
_LEVELS_WORTH = 16.0  # records, which a unit's rate counts for at most when its habit begins
_IMPUTATIONS = 10  # rounds of filling in censored counts and learning G, from a standing start
_ENOUGH_UNITS = 1000  # to replace a G that the learner came with, however many records it had


class WindowScores(NamedTuple):
    """What learning one window gave."""

    scores: Scores
    factor: float
    shocks: list[tuple[float, float]]
    """The fleet's count and its normal, for each count in which a shock begins here."""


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
    has_trials
        Whether rates are shares. A factor could take one past 1, so periods then have none, and
        units have no habits.
    window
        If exposures are the time for which units were watched, the length of an exposure of 1.

    """

    def __init__(self, prior: Prior, half_life: float | None, wishes: Wishes) -> None:
        dim = prior.design.dim
        self.prior = prior
        self.has_trials = prior.design.has_trials
        self.table = UnitTable(dim, prior.design.has_groups)
        self.half_life = half_life or math.inf
        self.dispersion = Dispersion(dim, self.has_trials)
        self.search = HalfLifeSearch(prior, self.dispersion)
        self.noise = Noise(dim)
        self.appraiser = Appraiser(prior, self.dispersion, self.noise, half_life is None)
        self.periods = Periods()
        self.habits = Habits(dim, wishes)
        self.incidents = Incidents(dim)
        self.trails = Trails()
        self.basis: Snapshot | None = None
        self.window = 0.0
        self.has_windows = False
        self.n = 0
        self._updated_at = 0
        self._units_at_update = 0
        self._is_rehearsal = False

    @property
    def is_searching(self) -> bool:
        """Whether the half-life is learnt."""
        return self.appraiser.allows_changes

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
            names = [*readouts.names, *(DETAILS if readouts.details else ())] if readouts else []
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
        watched = self.habits.watch(records, hashes, keep=True)
        evidence = _seasoned(records, watched)
        step, factors = self._advance(rows, records, evidence)
        outlook = Outlook(self.appraiser, records, step, factors, watched)
        self._look_out(outlook, readouts, is_window=False)
        self._observe(hashes, step, evidence, factors.own, factors.latest)
        scores = outlook.scores(readouts) if readouts else Scores()
        if self.n == pause:
            self._pause()
        return scores

    def learn_window(
        self, records: Records, evidence: Records, readouts: Readouts | None
    ) -> WindowScores:
        """Learn one window, with a record for each row of the table.

        `evidence` is what the records say of the rates, which for a new unit is less.
        """
        self.has_windows = True
        has_prior = self.basis is not None or self.prior.n > self.n
        self.prior.n += len(records)
        hashes = hashes_of(records.units)
        factors = self._factors_of(records)
        watched = self.habits.watch(evidence, hashes, keep=True, is_window=True)
        # A new unit's count may be that of part of the window, which can only make it seem low.
        is_partial = (evidence.exposures_or_ones == 0) & (records.exposures_or_ones > 0)
        seasoned = _seasoned(evidence, watched)
        step, _ = self._advance(np.arange(len(records)), records, seasoned)
        if not self.has_trials:
            self.periods.measure(self.table, self._manner)
        factor = self.periods.belief.now
        excuse = factor / factors.own[0]
        exposures = np.where(is_partial, records.exposures_or_ones, evidence.exposures_or_ones)
        counts = np.where(is_partial[:, None], records.counts, evidence.counts)
        judged = dataclasses.replace(records, counts=counts, exposures=exposures)
        outlook = Outlook(
            self.appraiser, judged, step, factors, watched, excuse, has_prior, is_partial
        )
        self._look_out(outlook, readouts, is_window=True)
        details = outlook.details(records.exposures_or_ones) if readouts else {}

        sums = self.sums()
        self._observe(hashes, step._replace(after=sums), seasoned, factor, self.level[0])
        if self._pause():
            sums = self.sums()
        scores = Scores()
        if readouts is not None:
            scores = self.appraiser.rates(sums, readouts, *self.level).adding(details)
        if watched is None:
            return WindowScores(scores, excuse, [])
        return WindowScores(scores, watched.shared_factor or excuse, watched.shocks)

    def _look_out(self, outlook: Outlook, readouts: Readouts | None, is_window: bool) -> None:
        """Have the forecasts learn records that have been added, and follow any incidents."""
        if len(self.habits) or (readouts and readouts.details):
            outlook.blend(self.habits, keep=True)
        if self.incidents.rule is not None:
            calendar = self.habits.calendar
            patience = math.inf if calendar is None else calendar.normal_after
            times = self._times_of(outlook.records)
            self.incidents.follow(
                outlook.records, times, outlook.verdicts.seen, patience, is_window
            )

    def _advance(self, rows: Ints, records: Records, evidence: Records) -> tuple[Step, Factors]:
        """Add records to their units' sums, with their periods' factors."""
        self.table.add_baselines(rows, records, self._times_of(records))
        if records.times is not None and not self.has_trials:
            step, factors = self.periods.advance(self.table, rows, records, evidence, self._manner)
            return self.appraiser.weighed(step), factors
        factors = self._factors_of(records)
        evidence = evidence.times_exposures(factors.own)
        step = self.table.advance(rows, records, evidence, self.half_life)
        return self.appraiser.weighed(step), factors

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
        if not self.has_trials:
            self.noise.observe(step, evidence, self.n, interval)
            self.habits.note_gaps(step.gaps, records.times)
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
        step = max(_ADMISSION_INTERVAL, 4 * self._units_at_update)
        if self.noise.is_unsure and not self.has_trials:
            step = max(self._interval // 16, 32)
        return min((self.n // step + 1) * step, due)

    def _pause(self) -> bool:
        """Learn what is due, and say whether that was a whole update."""
        is_due = self.n >= self._updated_at + self._interval
        if is_due:
            self.update()
        elif self.noise.is_unsure:
            self.appraiser.learn_noise()
        self._begin_habits()
        return is_due

    def _begin_habits(self) -> None:
        """Give the units that have had enough records a habit, whose level starts at their rate."""
        rows = self.habits.newcomers(self.table)
        if len(rows):
            rates = self.appraiser.rates(self.sums(rows), MEAN_ONLY, *self.level)["rate"]
            cells = self.table.cells[rows]
            usual = np.maximum(cells[:, TOTAL_EXPOSURE] / cells[:, RECORDS], MIN_EXPOSURE)
            rates = np.maximum(rates, 1e-6 / usual[:, None])
            events = rates * (usual * np.minimum(cells[:, RECORDS], _LEVELS_WORTH))[:, None]
            self.habits.admit(self.table.index.labels.take(rows), events, rates, usual)

    def update(self) -> None:
        """Learn the noise, the half-life, the dispersion and G afresh."""
        self.appraiser.learn_noise()
        self.habits.review()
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
            for part in (self.search, self.dispersion, self.periods):
                part.rescale(1 / level)

    def end_period(self) -> None:
        """Measure the latest period's factor from all its records. Rows may be moved after this."""
        self.periods.let_go(self.table, self._manner)

    def add_evidence(self, other: Fleet) -> None:
        """Count what another fleet has found of how units vary, with its habits and trails."""
        self.search.add(other.search)
        self.noise.add(other.noise)
        self.dispersion.add(other.dispersion)
        self.habits.add(other.habits)
        self.trails.set_state(self.trails.get_state() + other.trails.get_state())

    def rehearse(self, sample: Records) -> tuple[float, Timeline | None]:
        """Learn from some units' records in order, all but their sums and G.

        It gives the half-life and the factors with which all records are then to be summed.
        """
        half_life = None if self.is_searching else self.half_life
        rehearsal = Fleet(self.prior.blank(), half_life, self.habits.wishes)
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
        return population.snapshot_of(
            self.table, self.level[0], self.dispersion, self.appraiser.gammas_of_g, self.has_trials
        )

    @property
    def current_half_life(self) -> float | None:
        """The half-life in force, or None if nothing fades."""
        return None if self.half_life == math.inf else self.half_life

    def sums(self, rows: slice | Ints = slice(None)) -> Records:
        """Give what some units' faded sums and censored records are worth, as Poisson sums."""
        sums = self.table.sums(rows)
        tallies = self.table.tallies_of(rows) if self.table.is_censored else None
        return self.appraiser.worth(sums, self.table.cells[rows, SIZES], tallies)

    def outlook(self, records: Records) -> Outlook:
        """Give all that `learn` would know of each record, if it came next. Counts may be NaN."""
        factors = self._factors_of(records)
        watched = self.habits.watch(records, None, keep=False)
        evidence = _seasoned(records, watched).times_exposures(factors.own)
        evidence = evidence.without_unknown_counts()
        rows = self.table.index.find(records.units)
        step = self.appraiser.weighed(self.table.preview(rows, evidence, self.half_life))
        uncounted = np.isnan(records.counts[:, 0])
        if records.times is None and uncounted.any():  # asking is no record, so it fades nothing
            unfaded = self.appraiser.weighed(self.table.preview(rows, evidence, math.inf)).after
            step.after.counts[uncounted] = unfaded.counts[uncounted]
            step.after.exposures_or_ones[uncounted] = unfaded.exposures_or_ones[uncounted]
        return Outlook(self.appraiser, records, step, factors, watched)

    def score(self, records: Records, readouts: Readouts) -> Scores:
        """What `learn` would give for each record, if it came next. Counts may be NaN."""
        outlook = self.outlook(records)
        if readouts.details or readouts.next_count:
            outlook.blend(self.habits, keep=False)
        scores = outlook.scores(readouts)
        if readouts.next_count is None:
            return scores
        exposures = readouts.next_count.exposures_of(records)
        following = self._next_counts(outlook.step.after, exposures, readouts)
        # A record with a time and no count stands for the next one itself.
        is_next = np.isnan(records.counts)
        if records.times is not None and is_next.any():
            is_next &= ~np.isnan(records.times)[:, None]
            for name, own in outlook.forecast(exposures).next_counts(readouts).items():
                following[name] = np.where(is_next, own, following[name])
        return scores.adding(following)

    def score_units(self, rows: Ints, readouts: Readouts) -> Scores:
        """Score some units by their past alone, each with its latest baseline."""
        sums = self.sums(rows)
        if len(self.table.baselines):
            sums = dataclasses.replace(sums, baselines=baselines.latest(self.table.baselines[rows]))
        scores = self.appraiser.rates(sums, readouts, *self.level)
        if sums.baselines is not None:
            scores = scores.with_baselines(sums.baselines)
        if readouts.next_count is None:
            return scores
        exposure = readouts.next_count.exposure or self._usual_exposures(rows)
        return scores.adding(self._next_counts(sums, exposure * sums.baselines_or_ones, readouts))

    def forecast(self, records: Records) -> Forecast:
        """Forecast the records' counts from their units' past alone."""
        outlook = self.outlook(records)
        outlook.blend(self.habits, keep=False)
        return outlook.forecast(records.exposures_or_ones)

    def posteriors(self, record: Records) -> list[MixingDistribution]:
        """The distribution of each rate, for a batch of one record."""
        outlook = self.outlook(record)
        level, doubt = outlook.factors.latest.item(), outlook.factors.doubts.item()
        posteriors = self.prior.posteriors(record_at(outlook.step.after, 0))
        return [Posterior.doubting(own.scaled(level), doubt) for own in posteriors]

    def _next_counts(
        self, sums: Records, exposures: Floats, readouts: Readouts
    ) -> dict[str, Floats]:
        """Forecast counts in the coming period, whatever its season."""
        belief = self.periods.belief
        forecast = self.appraiser.forecast(sums, belief.coming * exposures, belief.coming_doubt)
        return forecast.next_counts(readouts)

    def _usual_exposures(self, rows: Ints) -> Floats:
        """Give the mean exposure of each unit's records, or of its one period of counted events."""
        totals = self.table.own_exposures(rows)
        if self.window and not self.has_windows:
            return totals
        return totals / np.maximum(self.table.cells[rows, RECORDS], 1)

    def _factors_of(self, records: Records) -> Factors:
        """Give the shared factors that records would have, if each came next."""
        if records.times is not None and not (self.has_windows or self.has_trials):
            return self.periods.factors_at(records.times)
        level, doubt = self.level
        return Factors(*np.repeat([[level], [level], [doubt]], len(records), axis=1))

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
            "has_windows": self.has_windows,
            "dispersion": self.dispersion.get_state(),
            "periods": self.periods.get_state(),
            "habits": self.habits.get_state(),
            "incidents": self.incidents.get_state(),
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
        if "level" in state:  # until format 5, the mean of the windows' factors
            level, windows = map(float, state["level"])
            self.periods.rescale(level)
            self.has_windows = windows > 0
            return
        self.has_windows = bool(state["has_windows"])
        self.dispersion.set_state(state["dispersion"])
        self.periods.set_state(state["periods"], len(self.table))
        self.habits.set_state(state["habits"])
        self.incidents.set_state(state["incidents"])


def _seasoned(records: Records, watched: Watched | None) -> Records:
    return records if watched is None else records.times_exposures(watched.seasons)
