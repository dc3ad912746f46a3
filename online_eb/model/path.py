"""The one path by which a record is admitted, learnt and scored.

    count ~ observation(exposure × baseline × the unit's rate),   rates ~ G

The schema's observation says which records are valid. The baselines go into their exposures. The
history turns them into evidence on their units, and the prior gives each unit's posterior, which
is then multiplied by the baseline again.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from online_eb.mixing.distribution import MixingDistribution
from online_eb.model.baseline import Baseline, with_baseline, with_baselines
from online_eb.model.data import Table
from online_eb.model.history import History
from online_eb.model.skips import Skips
from online_eb.numerics.arrays import Mask
from online_eb.prior.readouts import Readouts, Scores, in_order
from online_eb.records.covariates import NativeCovariates, Sample
from online_eb.records.native import Checked, InvalidRecordError, NativeReader
from online_eb.records.records import Record, Records, from_record
from online_eb.records.schema import Schema
from online_eb.records.tracked import reader_for
from online_eb.records.validation import checked_frequencies


@dataclasses.dataclass(eq=False)
class Path:
    """A model's parts. A wrapper makes its own path from its model's, with one part changed."""

    schema: Schema
    baselines: tuple[Baseline, ...]
    history: History
    skips: Skips

    def __post_init__(self) -> None:
        self.prior = self.history.prior
        self._has_groups = self.schema.by is not None
        self._reader = reader_for(self.schema)
        self._scoring_reader = reader_for(self.schema.for_scoring)
        # For one record each call counts, so a part that has nothing to do is left out here.
        self.admit_one = self._admit_with_baseline if self.baselines else self._reader.read_one
        self.learn_one = self.history.learn_one
        self.posterior_mean = self._mean_rate if self.baselines else self.history.posterior_mean

    def with_baseline(self, baseline: Baseline, covariates: tuple[str, ...]) -> Path:
        """Make a path that has one more baseline, which reads these columns."""
        self.prior.expect_baselines()
        schema = dataclasses.replace(self.schema, covariates=(*self.schema.covariates, *covariates))
        return dataclasses.replace(self, schema=schema, baselines=(*self.baselines, baseline))

    def columns(self, readouts: Readouts) -> list[str]:
        """Name the scores that these read-outs give for each count."""
        details = [*(["baseline"] if self.baselines else []), *self.history.columns]
        return [*readouts.names, *(details if readouts.details else ()), *readouts.next_names]

    def unit_columns(self, readouts: Readouts) -> list[str]:
        """Name the scores that they give for a whole unit, of which nothing is being forecast."""
        return [name for name in self.columns(readouts) if name not in self.history.columns]

    def check_ready(self) -> None:
        """Raise an error if a baseline has yet to be fitted."""
        for baseline in self.baselines:
            baseline.check_ready()

    # Admitting

    def admit(self, X: Any) -> Records:
        """Read a batch that is to be learnt. If this returns, learning it cannot fail."""
        self.check_ready()
        checked, columns = self._read(self._reader, X)
        records = self._with_baselines(checked.records, columns, checked.valid)
        self.history.make_room(records)
        self.skips.add(checked, self.prior.n)
        return records

    def read_table(self, X: Any, weights: Any) -> tuple[Table, Checked]:
        """Read a batch whose order does not matter, and change nothing."""
        checked, columns = self._read(self._reader, X)
        records, valid, _ = checked
        frequencies = None if weights is None else checked_frequencies(weights, len(valid))[valid]
        return Table(Sample(records, frequencies, NativeCovariates(columns, valid))), checked

    def read_to_score(self, x: Mapping[Any, Any]) -> Record:
        """Read a record that is to be scored, with its baseline if the model has any."""
        try:
            record = self._scoring_reader.read_one(x)
        except InvalidRecordError:
            if not self.skips.is_allowed:
                raise
            record = self._scoring_reader.blank
        if not self.baselines:
            return record
        self.check_ready()
        return with_baseline(record, self.baselines, x)

    def own_exposure(self, x: Mapping[Any, Any]) -> float:
        """Give a record's exposure as it came, or 1 for a record that is being skipped."""
        try:
            return self._scoring_reader.read_one(x).exposure
        except InvalidRecordError:
            return 1.0

    def _admit_with_baseline(self, x: Mapping[Any, Any]) -> Record:
        self.check_ready()
        return with_baseline(self._reader.read_one(x), self.baselines, x)

    def _read(self, reader: NativeReader, X: Any) -> tuple[Checked, dict[str, Any]]:
        """Read a batch's records, and pick out its columns of covariates."""
        columns = reader.read_covariates(X, required=not self.skips.is_allowed)
        return self.skips.permit(reader.read_many(X)), columns

    def _with_baselines(self, records: Records, columns: dict[str, Any], rows: Mask) -> Records:
        return with_baselines(records, self.baselines, NativeCovariates(columns, rows))

    # Learning and scoring records that have been admitted

    def learn(self, records: Records, readouts: Readouts | None) -> Scores:
        """Learn records in order. Given `readouts`, also score each as it is learnt."""
        scores = self.history.learn(records, readouts)
        return scores if readouts is None else self.as_rates(scores, records, readouts)

    def score(self, records: Records, readouts: Readouts) -> Scores:
        """Score each record as if it came next, and learn nothing."""
        return self.as_rates(self.history.score(records, readouts), records, readouts)

    def as_rates(self, scores: Scores, records: Records, readouts: Readouts) -> Scores:
        """Turn the scores of the units' own factors into scores of their rates."""
        if records.baselines is None:
            return scores
        named = scores.with_baselines(records.baselines)
        return Scores({name: named[name] for name in self.columns(readouts)})

    def score_rows(self, X: Any, readouts: Readouts) -> Scores:
        """Score every row of a batch. One that is skipped tells nothing, and so gets its G."""
        self.check_ready()
        (records, valid, _), columns = self._read(self._scoring_reader, X)
        if len(records) and valid.all():
            return self.score(self._with_baselines(records, columns, valid), readouts)
        blank = from_record(self._scoring_reader.blank, self._has_groups)
        blanks = blank[np.zeros(np.count_nonzero(~valid), np.int64)]
        parts = [self.score(self._with_baselines(blanks, columns, ~valid), readouts)]
        if len(records):
            parts.append(self.score(self._with_baselines(records, columns, valid), readouts))
        places = np.argsort(np.argsort(valid, kind="stable"))  # each row's, with the blanks first
        return Scores.joined(parts).take(places)

    def score_one(self, record: Record, readouts: Readouts) -> dict[str, float]:
        """Score one record, under the names that its row of a table would have."""
        if not self.schema.joint and (scores := self.history.quick_scores(record, readouts)):
            return dict(zip(readouts.names, scores, strict=True))
        named = self.score(from_record(record, self._has_groups), readouts)
        columns = in_order(named.columns(self.schema.prefixes), self.schema.prefixes)
        return {name: float(row[0]) for name, row in columns.items()}

    def _mean_rate(self, record: Record) -> Any:
        """Give one record's estimated rate, or a list of them if there are several counts."""
        mean = self.history.posterior_mean(record)
        if type(mean) is list:
            return [factor * record.baseline for factor in mean]
        return mean * record.baseline

    def posteriors(self, record: Record) -> list[MixingDistribution]:
        """Give the distribution of each of one record's rates."""
        posteriors = self.history.posteriors(record)
        if record.baseline is None:
            return posteriors
        return [posterior.scaled(record.baseline) for posterior in posteriors]
