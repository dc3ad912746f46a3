"""What the rest of the package may ask of a learner, or of anything that wraps one."""

from __future__ import annotations

import abc
import threading
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from river import base

from online_eb.mixing.distribution import MixingDistribution
from online_eb.numerics.arrays import Floats
from online_eb.prior.readouts import Readouts
from online_eb.records.records import Record, Records
from online_eb.records.schema import Schema
from online_eb.records.snapshot import Snapshot
from online_eb.storage import container
from online_eb.storage.stores import Address

if TYPE_CHECKING:
    from online_eb.newton.learner import Learner

Progress = Callable[[int], object]
"""Told how many more records are done."""


def no_progress(records: int) -> None:
    """The `Progress` of a caller that does not want to know."""


class RateModel(base.Estimator):
    """A learner, or a wrapper around one. River's methods are written in terms of the others.

    Attributes
    ----------
    schema
        The columns that it reads.
    n, n_skipped
        How many records it has learnt, and how many it has left out. Only the learner writes them.
    lock
        Held by every call that reads or changes what was learnt, so threads take turns. A wrapper
        shares its learner's.

    """

    schema: Schema
    n: int
    n_skipped: int
    lock: threading.RLock

    @property
    @abc.abstractmethod
    def learner(self) -> Learner:
        """The learner inside all wrappers."""

    @property
    def tracker(self) -> Any:
        """The `UnitTracker` among the wrappers, or None."""
        return None

    @property
    def adjuster(self) -> Any:
        """The `CovariateAdjusted` among the wrappers, or None."""
        return None

    @abc.abstractmethod
    def admit_one(self, x: dict[Any, Any]) -> Record | None:
        """The record in a dict. A bad one is an error, or else is counted and gives None."""

    @abc.abstractmethod
    def admit_many(self, X: Any) -> Records:
        """The same for a batch. If this returns, learning the records cannot fail."""

    @abc.abstractmethod
    def learn_record(self, record: Record) -> None:
        """Learn one record. The caller holds the lock."""

    @abc.abstractmethod
    def learn_records(self, records: Records, readouts: Readouts | None = None) -> Floats:
        """Learn records in order. Given `readouts`, also score each with the G from before it."""

    @abc.abstractmethod
    def learn_snapshot(self, snapshot: Snapshot, progress: Progress = no_progress) -> None:
        """Learn records whose order is unknown."""

    @abc.abstractmethod
    def score_records(self, records: Records, readouts: Readouts) -> Floats:
        """Read-outs of each record's posterior, shaped (records, rates, read-outs)."""

    @abc.abstractmethod
    def count_skipped(self, records: int) -> None:
        """Hear that a reader has left out this many more bad records."""

    @abc.abstractmethod
    def replace_prior(self, prior: MixingDistribution, records: int) -> None:
        """Take `prior` as G, as if learnt from so many records. Groups keep what is their own."""

    @abc.abstractmethod
    def relearn(self, snapshot: Snapshot) -> None:
        """Forget G and learn it from `snapshot`. The counters stay as they are."""

    @abc.abstractmethod
    def get_state(self) -> container.Document:
        """The sections of a model file. Arrays are not copied, so hold the lock while in use."""

    def learn_one(self, x: dict[Any, Any], y: Any = None) -> None:
        """Learn one record. `y` is ignored."""
        with self.lock:
            record = self.admit_one(x)
            if record is not None:
                self.learn_record(record)

    def learn_many(self, X: Any, y: Any = None, **kwargs: Any) -> None:
        """Learn rows in order, exactly as `learn_one` would, or none of them if one is bad.

        Parameters
        ----------
        X
            A pandas, polars or Arrow table or column, a dict of columns, or an array of the counts
            followed by the exposure.
        y
            It is ignored, since there is no target.

        """
        with self.lock:
            self.learn_records(self.admit_many(X))

    def save(self, path: Address) -> None:
        """Write the model whole or not at all. `online_eb.load` continues from it bit for bit.

        Parameters
        ----------
        path
            A file, on a disk or in a store such as "s3://bucket/key".

        """
        with self.lock:
            container.write(path, self.get_state())

    @property
    def _supervised(self) -> bool:
        return False
