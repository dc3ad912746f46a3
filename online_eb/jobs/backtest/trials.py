"""The three ways of holding data out, and the forecasts that each calls for."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from online_eb.errors import InputError
from online_eb.jobs.backtest.gathered import Gathered
from online_eb.jobs.backtest.results import Backtest, Scorecard
from online_eb.jobs.backtest.rivals import Rivals
from online_eb.messages import Notes, option
from online_eb.model.baseline import with_baselines
from online_eb.model.data import Table
from online_eb.model.estimator import RateModel
from online_eb.numerics.arrays import Floats, Ints
from online_eb.prior.readouts import readouts_for
from online_eb.records.covariates import Sample
from online_eb.records.records import Records

_HELD_OUT = 0.25  # of the periods
_MOST_STEPS = 1000  # past this many held-out periods, several are predicted at once
_MOST_DRAWN = 10**9 - 1  # NumPy draws from no more
_MOST_FITS = 4  # in between, the model learns each period as a stream would
_REPEATING = 1.5  # rows for each unit, from which its rows are split and not its counts


class Trial:
    """A model and its rivals, which learn the same records and are asked about the same others."""

    def __init__(self, template: RateModel, data: Gathered, level: float, notes: Notes) -> None:
        self._template = self._model = template
        self._data = data
        self._level = level
        self._readouts = readouts_for(level, None, next_count=True)
        self._notes = notes
        self._predicted = 0
        self._has_trials = template.schema.has_trials
        self._cards = [Scorecard(str(name), level) for name in template.schema.counts]
        records = data.records
        self._units = np.arange(len(data))
        if records.units is not None:
            self._units = records.units.dictionary_encode().indices.to_numpy().astype(np.int64)
        self._periods = np.zeros(len(data), np.int64)
        if records.times is not None:
            _, self._periods = np.unique(records.times, return_inverse=True)
        sizes = int(self._units.max()) + 1, int(self._periods.max()) + 1
        self._rivals = [Rivals(*sizes, self._has_trials) for _ in self._cards]

    def run(self, periods: int | None, rng: np.random.Generator) -> Backtest:
        """Hold out whatever suits the data, and predict it."""
        if self._data.records.times is not None:
            split, description = "time", self._by_time(periods)
        elif len(self._data) >= _REPEATING * (self._units.max() + 1):
            split, description = "rows", self._by_rows(rng)
        else:
            split, description = "counts", self._by_counts(rng)
        outcomes = [card.outcome() for card in self._cards]
        return Backtest(split, description, self._predicted, self._level, outcomes)

    def _by_time(self, periods: int | None) -> str:
        total = int(self._periods.max()) + 1
        held_out = periods or max(int(_HELD_OUT * total), 1)
        if held_out >= total:
            advice = (
                f"Give fewer {option('periods')}" if total > 1 else f"Leave out {option('time')}"
            )
            raise InputError(
                f"the data have {total:,} period(s), so none would be left to learn from. {advice}"
            )
        order = np.argsort(self._periods, kind="stable")
        firsts = np.arange(total - held_out, total, math.ceil(held_out / _MOST_STEPS))
        past, *steps = np.split(order, self._periods[order].searchsorted(firsts))
        self._teach_rivals(past, self._data[past])
        learnt = len(past)
        for number, rows in enumerate(steps):
            if number % math.ceil(len(steps) / _MOST_FITS) == 0:
                self._fit(self._data[order[:learnt]])
            coming = self._data[rows]
            self._predict(rows, coming, self._without_counts(coming))
            self._model.learn_records(self._adjusted(coming))
            self._model.fleet.end_period()
            self._teach_rivals(rows, coming)
            learnt += len(rows)
        each = "Each" if len(steps) == held_out else "Each short run"
        return (
            f"{each} of the last {held_out:,} of {total:,} periods was predicted from those before "
            f"it: {self._predicted:,} counts in all. The best EWMA is picked with hindsight."
        )

    def _by_rows(self, rng: np.random.Generator) -> str:
        shown, hidden = np.array_split(rng.permutation(len(self._data)), 2)
        self._teach_rivals(shown, self._data[shown])
        self._fit(self._data[shown])
        self._predict(hidden, self._data[hidden], self._without_counts(self._data[hidden]))
        return (
            f"Each unit's count was split at random, by whole rows, and {len(hidden):,} rows were "
            "predicted from the other half. That cannot show whether rates change over time; "
            f"with {option('time')} it would."
        )

    def _by_counts(self, rng: np.random.Generator) -> str:
        first, second = self._halves(rng)
        is_seen = (first.records.exposures_or_ones > 0) & (second.records.exposures_or_ones > 0)
        if self._template.schema.truncated:  # in half the time, these are all that would be seen
            is_seen &= first.records.counts.any(axis=1)
        rows = np.flatnonzero(is_seen)
        if not len(rows):
            raise InputError(
                f"there are too few {'trials' if self._has_trials else 'events'} to split"
            )
        shown = first[rows]
        self._teach_rivals(rows, shown)
        self._fit(shown)
        question = shown if shown.records.units is None else self._without_counts(shown)
        self._predict(rows, second[rows], question)
        return (
            f"Each of {len(rows):,} counts was split at random, and one half was predicted from "
            "the other. That takes events to be independent and rates to be fixed, so it cannot "
            "show bursts, or whether rates change over time."
        )

    def _halves(self, rng: np.random.Generator) -> tuple[Gathered, Gathered]:
        """Split each count at random. Trials are split evenly, and an odd one is left out."""
        counts = self._data.records.counts
        if not self._has_trials:
            halves = rng.binomial(counts.astype(np.int64), 0.5).astype(float)
            return self._data.with_counts(halves), self._data.with_counts(counts - halves)
        trials = self._data.records.exposures_or_ones[:, None]
        half = np.floor(trials / 2)
        first = _drawn(counts, trials, half, rng)
        second = _drawn(counts - first, trials - half, half, rng)
        halved = dataclasses.replace(self._data.records, exposures=half[:, 0])
        data = dataclasses.replace(self._data, records=halved)
        return data.with_counts(first), data.with_counts(second)

    def _fit(self, shown: Gathered) -> None:
        self._model = self._template.clone()
        table = Table(Sample(shown.records, None, shown))
        self._model.learn_summary(self._model.summarise(table, self._notes))
        for rivals in self._rivals:
            rivals.fit_prior()

    def _teach_rivals(self, rows: Ints, shown: Gathered) -> None:
        exposures = shown.records.exposures_or_ones
        for rivals, counts in zip(self._rivals, shown.records.counts.T, strict=True):
            rivals.learn(self._units[rows], self._periods[rows], counts, exposures)

    def _predict(self, rows: Ints, hidden: Gathered, question: Gathered) -> None:
        """Have every method forecast the `hidden` counts. Ours is asked by scoring a `question`."""
        scores = self._model.score_records(self._adjusted(question), self._readouts)
        exposures = hidden.records.exposures_or_ones
        self._predicted += len(rows)
        for k, (card, rivals) in enumerate(zip(self._cards, self._rivals, strict=True)):
            named, ewmas = rivals.rates(self._units[rows])
            rates: list[tuple[str | int, Floats]] = [*named.items(), *enumerate(ewmas.T)]
            means, lows, highs = (scores[name][:, k] for name in self._readouts.next_names)
            card.add(
                hidden.records.counts[:, k],
                (means, lows, highs),
                {method: own * exposures for method, own in rates},
                rivals.pooled * exposures,
                exposures if self._has_trials else None,
            )

    def _adjusted(self, some: Gathered) -> Records:
        return with_baselines(some.records, self._model.path.baselines, some)

    @staticmethod
    def _without_counts(some: Gathered) -> Gathered:
        return some.with_counts(np.full(some.records.counts.shape, np.nan))


def _drawn(successes: Floats, trials: Floats, size: Floats, rng: np.random.Generator) -> Floats:
    """Count the successes among so many of the trials, drawn without replacement."""
    failures = trials - successes
    good, bad = (np.minimum(part, _MOST_DRAWN).astype(np.int64) for part in (successes, failures))
    exact = rng.hypergeometric(good, bad, np.minimum(size.astype(np.int64), good + bad))
    # Among still more trials, the rarer outcome's are as if each were drawn by itself.
    rarer = np.minimum(successes, failures)
    part = size / np.maximum(trials, 1)
    noise = rng.binomial(rarer.astype(np.int64), part) - rarer * part
    rough = np.rint(successes * part + noise * np.sqrt(1 - rarer / np.maximum(trials, 1)))
    drawn = np.where(trials <= _MOST_DRAWN, exact, rough)
    return np.clip(drawn, np.maximum(size - failures, 0), np.minimum(successes, size))
