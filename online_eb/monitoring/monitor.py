"""The merging monitor."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np

from online_eb.batch.dirichlet import DirichletProcessEB
from online_eb.batch.totals import Rule, Total, Unseen
from online_eb.errors import DivergenceWarning, InputError, MisfitWarning
from online_eb.mixing.distribution import MixingDistribution
from online_eb.monitoring import saving
from online_eb.monitoring.background import CheckQueue, PendingCheck
from online_eb.monitoring.comparison import Comparison, compare
from online_eb.monitoring.notes import notes_on
from online_eb.monitoring.provenance import Provenance
from online_eb.monitoring.references import LatestFit, Reference, fitted
from online_eb.monitoring.schedule import checked_every, next_check
from online_eb.monitoring.seen_units import SeenUnits
from online_eb.newton.interface import Progress, RateModel, no_progress
from online_eb.newton.single import NewtonPoissonEB
from online_eb.newton.wrapper import ModelWrapper
from online_eb.numerics.arrays import Floats
from online_eb.prior.readouts import Readouts
from online_eb.records.builder import SnapshotBuilder, window_for
from online_eb.records.records import Record, Records
from online_eb.records.snapshot import Snapshot
from online_eb.storage import container
from online_eb.storage.stores import Address

if TYPE_CHECKING:
    import pyarrow as pa

__all__ = ["MergingMonitor"]

# All else in an instance is pickled as it is: the model, and what a user or a subclass has added.
_IN_DOCUMENT = {
    "oracle",
    "background",
    "checks",
    "provenance",
    "lock",
    "_reference",
    "_every",
    "_due",
    "_builder",
    "_latest_fit",
}


class MergingMonitor(ModelWrapper):
    """Learns and predicts as `model` does, and now and then checks it against a batch reference.

    The model's other attributes, such as `prior` and `posterior_one`, are the monitor's too.

    Parameters
    ----------
    model
        Either learner, or a `UnitTracker`, whose units then take the place of records.
    reference
        Anything with `fit(snapshot)` and then a `prior`. By default a sampler with
        `base="wide"`, whose chains are shorter if the counts span many decades.
    oracle
        The true G, if it is known. Each comparison then has both sides' regret.
    every
        Check after this many records. By default at 250, and then whenever n doubles; with a
        tracker, whenever it has grown eightfold.
    background
        Whether scheduled checks run in a thread, so that learning seldom waits for them.

    Examples
    --------
    >>> import numpy as np
    >>> from online_eb import MergingMonitor, NewtonPoissonEB
    >>> monitor = MergingMonitor(NewtonPoissonEB())
    >>> monitor.learn_many(np.random.default_rng(0).negative_binomial(3, 0.5, 1000))
    >>> [(check.n, check.is_alarm) for check in monitor.history]
    [(250, False), (500, False), (1000, False)]

    """

    def __init__(
        self,
        model: RateModel,
        reference: Reference | None = None,
        oracle: MixingDistribution | None = None,
        every: int | None = None,
        background: bool = False,
    ) -> None:
        super().__init__(model)
        self.checks = CheckQueue(self.compare)
        self.provenance = Provenance()
        self._latest_fit = LatestFit()
        self._builder = self._new_builder()
        self.reference = reference
        self.oracle = oracle
        self.every = every
        self.background = background

    @property
    def reference(self) -> Reference | None:
        """The batch method that checks use. None stands for the default."""
        return self._reference

    @reference.setter
    def reference(self, reference: Reference | None) -> None:
        if reference is not None:
            if not hasattr(reference, "fit"):
                raise InputError(f"a reference needs a method `fit`, which {reference!r} lacks")
            if self.schema.truncated and not getattr(reference, "truncated", False):
                raise InputError("a truncated model needs a reference with truncated=True")
        self._reference = reference
        self._latest_fit.keep(0, None)

    @property
    def every(self) -> int | None:
        """The number of records between checks. None checks whenever n doubles."""
        return self._every

    @every.setter
    def every(self, every: int | None) -> None:
        self._every = checked_every(every)
        self.reschedule()

    @classmethod
    def _unit_test_params(cls) -> Iterator[dict[str, Any]]:
        yield {"model": NewtonPoissonEB(invalid="skip")}

    # Learning

    def learn_one(self, x: dict[Any, Any], y: Any = None, **kwargs: Any) -> None:
        """Learn one record, and check if that is due."""
        with self.lock:
            record = self.model.admit_one(x)  # not through the wrapper, to save a call
            if record is not None:
                self.learn_record(record)

    def learn_record(self, record: Record) -> None:
        builder = self._builder
        if not builder.n:
            builder = self._seen
        self.model.learn_record(record)
        builder.add_one(record)
        if builder.n >= self._due:
            self.check_if_due()

    def learn_records(self, records: Records, readouts: Readouts | None = None) -> Floats:
        """Learn records in order, checking at the same n as a `learn_one` loop would."""
        with self.lock:
            builder = self._seen
            scores = [self.model.learn_records(records[:0], readouts)]
            while len(records):
                room = max(self._due - builder.n, 1)
                scores.append(self.model.learn_records(records[:room], readouts))
                builder.add(records[:room])
                self.check_if_due()
                records = records[room:]
            return np.concatenate(scores)

    def learn_snapshot(self, snapshot: Snapshot, progress: Progress = no_progress) -> None:
        with self.lock:
            self.model.learn_snapshot(snapshot, progress)
            self._builder = SnapshotBuilder(self.snapshot + snapshot if self._seen.n else snapshot)
            self.reschedule()

    def reschedule(self) -> None:
        """Let the next check be the first that is due after the records so far."""
        # A check on units' sums costs more, and more records of the same units change less.
        growth = 2 if self.tracker is None else 8
        self._due = next_check(self._builder.n, self.every, growth)

    def restart(self, source: Literal["shuffle", "reference"] = "shuffle") -> None:
        """Replace what the learner has learnt, as after records that came sorted.

        Parameters
        ----------
        source
            With "shuffle" it learns the snapshot afresh. With "reference" it takes the reference's
            G.

        """
        with self.lock:
            snapshot = self.recent
            if not snapshot.n:
                raise InputError("the monitor has seen no records to restart from")
            if source == "reference":
                fit = fitted(self.reference, snapshot.pooled(), self.schema.truncated)
                self.replace_prior(fit.prior, snapshot.n)
            elif source == "shuffle":
                self.relearn(snapshot)
            else:
                raise InputError(f"source must be 'shuffle' or 'reference', not {source!r}")

    @property
    def snapshot(self) -> Snapshot:
        """The records that the monitor has seen."""
        with self.lock:
            return self._seen.snapshot

    @property
    def recent(self) -> Snapshot:
        """What the reference is fitted to: the last 2 × `memory` records, or else all of them."""
        with self.lock:
            return self._seen.recent

    @property
    def _seen(self) -> SnapshotBuilder | SeenUnits:
        """The builder, in step with any setting that has been assigned to the learner."""
        if not self._builder.n:
            self._builder = self._new_builder()
        self._builder.window = window_for(self.learner.memory)
        return self._builder

    def _new_builder(self) -> SnapshotBuilder | SeenUnits:
        if self.tracker is not None:
            return SeenUnits(self.tracker)
        return SnapshotBuilder(Snapshot.for_schema(self.schema))

    # Checking

    @property
    def history(self) -> list[Comparison]:
        """Every comparison so far. Reading it waits for any that are still running."""
        with self.lock:
            return self.checks.wait()

    def history_table(self) -> pa.Table:
        """List every comparison so far.

        Returns
        -------
        `history` as an Arrow table, with one column for each field.

        """
        import pyarrow as pa

        history = self.history
        names = [field.name for field in dataclasses.fields(Comparison)]
        return pa.table({name: [getattr(check, name) for check in history] for name in names})

    def check(self) -> Comparison:
        """Compare the learner with the reference now.

        Returns
        -------
        The comparison, whose `verdict` gives it as sentences. If it failed, its `error` says why.

        """
        with self.lock:
            return self.checks.run(self.pending_check())

    def notes(self) -> list[str]:
        """Look for signs that the records are not what they are taken for.

        Returns
        -------
        A sentence or two on each sign, with the way on. Usually there is none.

        """
        return notes_on(self.recent, self.schema, self.provenance.frequency_table)

    def check_in_background(self) -> None:
        """Start a comparison of the model as it is now, unless the latest one is just that."""
        with self.lock:
            checked = [check.n for check in self.checks.finished()]
            checked += [check.n for check in self.checks.waiting]
            if self._builder.n and self._builder.n not in checked:
                self.checks.submit(self.pending_check())

    def pending_check(self) -> PendingCheck:
        """All that a comparison of the model as it is now would need."""
        seen = self._seen
        snapshot = seen.learnt_from if isinstance(seen, SeenUnits) else seen.recent
        return PendingCheck(self.learner.prior, snapshot.pooled(), seen.n)

    def compare(self, check: PendingCheck) -> Comparison:
        """Make a comparison without adding it to the history. It needs no lock."""
        try:
            result, fit = compare(
                check.prior, self.learner, check.snapshot, self.reference, self.oracle, check.n
            )
            if self.tracker is not None:
                result = dataclasses.replace(result, units=check.snapshot.n)
        except Exception as error:  # whatever a reference does, learning goes on
            return Comparison(check.n, error=f"{type(error).__name__}: {error}")
        self._latest_fit.keep(check.n, fit)
        if result.diverged:
            warnings.warn(
                f"after {result.n:,} records the learner is {result.hellinger:.3f} from the "
                f"reference, where chance explains {result.threshold:.3f}. If the records were "
                "sorted, call restart() on the monitor; if the rates drift, set `memory`.",
                DivergenceWarning,
                stacklevel=2,
            )
        elif result.misfit:
            warnings.warn(result.verdict, MisfitWarning, stacklevel=2)
        return result

    def check_if_due(self) -> None:
        """Make or start a check if the records have reached the next on the schedule."""
        if self._builder.n < self._due:
            return
        self.reschedule()
        if self.background:
            self.checks.submit(self.pending_check())
        else:
            self.checks.run(self.pending_check())

    # Totals

    def total(self, rule: Rule, level: float = 0.9, periods: float = 1.0) -> Total:
        """Sum over the units that a rule selects, as `DirichletProcessEB.total` does for `recent`.

        Parameters
        ----------
        rule
            Text such as "=0" or ">5", or a function from an array of counts to a mask.
        level
            The coverage of the interval, such as 0.9.
        periods
            The length of the next period, as a multiple of each unit's own exposure.

        Returns
        -------
        A `Total`.

        """
        return self.sampler().total(rule, level, periods)

    def unseen(self, level: float = 0.9) -> Unseen:
        """Estimate how many units had no event, as `DirichletProcessEB.unseen` does for `recent`.

        Parameters
        ----------
        level
            The coverage of the interval, such as 0.9.

        Returns
        -------
        An `Unseen`.

        """
        return self.sampler().unseen(level)

    def sampler(self) -> DirichletProcessEB:
        """A Dirichlet-process fit to `recent`."""
        with self.lock:
            n = self._builder.n
            return self._latest_fit.sampler(n, self.recent, self.reference, self.schema.truncated)

    # Saving and copying

    def save(self, path: Address) -> None:
        """Write the model, the snapshot and the history as one file, atomically."""
        with self.lock:
            self.checks.wait()
            super().save(path)

    def get_state(self) -> container.Document:
        return self.model.get_state() | self._own_sections(self.reference)

    @classmethod
    def from_state(cls, model: RateModel, document: container.Document) -> Self:
        """The monitor that `get_state` gave, around its model."""
        monitor = cls.__new__(cls)
        monitor.set_state(model, document)
        return monitor

    def set_state(self, model: RateModel, document: container.Document) -> None:
        """Become the monitor that `get_state` gave, around its model."""
        section = document["monitor"]
        reference = saving.reference_from_state(section["reference"])
        oracle = section["oracle"] and MixingDistribution.from_state(section["oracle"])
        MergingMonitor.__init__(self, model, reference, oracle, background=section["background"])
        if model.tracker is None:
            own = model.learner.own_snapshot
            if section["snapshot"] is None and own is not None:
                section = section | {"snapshot": own.get_state()}
            self._builder = SnapshotBuilder.from_state(section, window_for(model.learner.memory))
        self.every = section["every"]
        self.checks.set_state(section)
        self.provenance = Provenance.from_state(document)

    def __getstate__(self) -> dict[str, Any]:
        with self.lock:
            self.checks.wait()
            objects = {name: vars(self)[name] for name in vars(self) if name not in _IN_DOCUMENT}
            if saving.can_save(self.reference):
                return container.for_pickle(self._own_sections(self.reference), objects)
            objects["reference"] = self.reference
            return container.for_pickle(self._own_sections(None), objects)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if container.is_versioned(state):
            document, objects = container.from_pickle(state)
        else:
            document, objects = saving.upgraded_pickle(state)
        self.set_state(objects["model"], document)
        for name, value in objects.items():
            if name == "reference":
                self.reference = value
            else:
                vars(self)[name] = value

    def _own_sections(self, reference: Reference | None) -> container.Document:
        section = {
            "reference": saving.reference_state(reference),
            "oracle": self.oracle and self.oracle.get_state(),
            "every": self.every,
            "background": self.background,
            **self._seen.get_state(),
            **self.checks.get_state(),
        }
        if self.tracker is None and self.snapshot == self.learner.own_snapshot:
            section["snapshot"] = None  # one copy in the file is enough
        return {"monitor": section, **self.provenance.get_state()}
