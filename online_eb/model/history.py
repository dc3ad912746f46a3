"""The part of a model that says what evidence there is on a record's unit."""

from __future__ import annotations

import abc
import functools
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from online_eb.messages import Progress
from online_eb.mixing.counts import laws_of
from online_eb.mixing.distribution import MixingDistribution
from online_eb.model.baseline import Baseline
from online_eb.model.data import Data
from online_eb.model.seen import Seen, SeenRecords
from online_eb.prior.prior import Prior
from online_eb.prior.readouts import Readouts, Scores
from online_eb.records.builder import SnapshotBuilder
from online_eb.records.ranges import ends
from online_eb.records.records import Record, Records
from online_eb.records.snapshot import Snapshot

Summary = Any
"""What a history needs to know of records in no order. Its `n` is how many there are."""


class History(abc.ABC):
    """Turns records into evidence on their units, which a prior then learns from and scores."""

    columns: ClassVar[tuple[str, ...]] = ()
    """The scores that it adds, if read-outs ask for details."""

    def __init__(self, prior: Prior) -> None:
        self.prior = prior

    @property
    def fleet(self) -> Any:
        """The units that it remembers, or None."""
        return None

    @property
    def facts(self) -> dict[str, Any]:
        """What it adds to a description of the model."""
        return {}

    def forget(self) -> None:
        """Start from nothing, and have the prior do so too."""
        self.prior.forget()

    def make_room(self, records: Records) -> None:
        """Refuse records that would go past a limit, so that learning them cannot fail."""
        self.prior.admit_groups_of(records)

    @abc.abstractmethod
    def learn(self, records: Records, readouts: Readouts | None) -> Scores:
        """Learn records in order. Given `readouts`, also score each as it is learnt."""

    @abc.abstractmethod
    def score(self, records: Records, readouts: Readouts) -> Scores:
        """Score each record as if it came next, and learn nothing."""

    @abc.abstractmethod
    def summarise(self, data: Data, baselines: Sequence[Baseline]) -> Summary:
        """Read records whose order does not matter, and change nothing."""

    @abc.abstractmethod
    def learn_summary(self, summary: Summary, progress: Progress) -> None:
        """Learn the records that `summarise` has read."""

    @abc.abstractmethod
    def watch(self) -> Seen:
        """Give a monitor the means to follow what G is learnt from."""

    # One record. These give what a batch of one would, in a fraction of the time.

    @abc.abstractmethod
    def learn_one(self, record: Record) -> None:
        """Learn a record."""

    @abc.abstractmethod
    def posterior_mean(self, record: Record) -> Any:
        """Give the estimated rate, or a list of them if there are several counts."""

    @abc.abstractmethod
    def posteriors(self, record: Record) -> list[MixingDistribution]:
        """Give the distribution of each rate."""

    @abc.abstractmethod
    def surprises(self, record: Record) -> list[float]:
        """Give -log10 of the chance of each count being so high."""

    def quick_scores(self, record: Record, readouts: Readouts) -> list[float] | None:
        """Give the read-outs in order, or None if the record has to be scored as a batch."""
        return None


class RecordAlone(History):
    """No history: each record is a unit of its own, and is all the evidence that there is."""

    def learn(self, records: Records, readouts: Readouts | None) -> Scores:
        return self.prior.learn(records, readouts)

    def score(self, records: Records, readouts: Readouts) -> Scores:
        evidence = records.without_unknown_counts()
        scores = self.prior.score(evidence, readouts)
        if readouts.next_count is None:
            return scores
        exposures = readouts.next_count.exposures_of(records)
        laws = laws_of(self.prior.outline(evidence), exposures, self.prior.design.has_trials)
        forecasts = laws.summary(readouts.levels)
        return scores.adding(dict(zip(readouts.next_names, forecasts, strict=True)))

    def summarise(self, data: Data, baselines: Sequence[Baseline]) -> Snapshot:
        new_builder = functools.partial(SnapshotBuilder, self.prior.design.empty_snapshot)
        return data.tallied(new_builder, baselines).snapshot

    def learn_summary(self, summary: Snapshot, progress: Progress) -> None:
        self.prior.learn_snapshot(summary, progress)

    def watch(self) -> Seen:
        return SeenRecords(self.prior)

    # These two are the prior's own methods, since one more call would add a twentieth to the time.

    @property
    def learn_one(self) -> Any:
        return self.prior.learn_one

    @property
    def posterior_mean(self) -> Any:
        return self.prior.posterior_mean

    def posteriors(self, record: Record) -> list[MixingDistribution]:
        return self.prior.posteriors(record)

    def surprises(self, record: Record) -> list[float]:
        g = self.prior.distribution(record.group)
        counts, _ = ends(np.array(record.counts, dtype=float))  # a range is surely so high
        certain = np.minimum(counts, 1 if self.prior.design.rule.truncated else 0)
        surprise, floor = g.surprise([counts, certain], record.exposure)
        return np.atleast_1d(surprise - floor).tolist()

    def quick_scores(self, record: Record, readouts: Readouts) -> list[float] | None:
        return self.prior.quick_scores(record, readouts)
