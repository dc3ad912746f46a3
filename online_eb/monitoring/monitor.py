"""The merging monitor."""

from __future__ import annotations

import copy
import dataclasses
import warnings
from collections.abc import Iterator
from typing import Any, ClassVar, Literal, Self, cast

from online_eb import options
from online_eb.batch.dirichlet import DirichletProcessEB
from online_eb.batch.totals import Rule, Total, Unseen
from online_eb.errors import DivergenceWarning, InputError, MisfitWarning
from online_eb.messages import Progress, log, no_progress
from online_eb.mixing.distribution import MixingDistribution
from online_eb.model.estimator import RateModel
from online_eb.model.history import History, Summary
from online_eb.model.settings import Setting
from online_eb.model.wrapper import Delegated, ModelWrapper
from online_eb.monitoring import saving
from online_eb.monitoring.background import CheckQueue, PendingCheck
from online_eb.monitoring.comparison import Comparison, compare
from online_eb.monitoring.notes import note_on_shares, notes_on
from online_eb.monitoring.provenance import Provenance
from online_eb.monitoring.references import LatestFit, Reference, fitted
from online_eb.monitoring.schedule import NEVER, checked_every, next_check
from online_eb.newton.single import NewtonPoissonEB
from online_eb.prior.readouts import Readouts, Scores
from online_eb.records.native import in_backend
from online_eb.records.records import Record, Records
from online_eb.records.snapshot import Snapshot
from online_eb.storage import container
from online_eb.storage.stores import Address

__all__ = ["MergingMonitor"]


class MergingMonitor(ModelWrapper):
    """Learns and predicts as `model` does, and now and then checks it against a batch reference.

    The model's public attributes, such as `prior` and `half_life`, are the monitor's too.

    Parameters
    ----------
    model
        Any other model. The units of a `UnitTracker` take the place of records.
    reference
        Anything with `fit(snapshot)` and then a `prior`. By default a sampler with
        `base="wide"`, whose chains are shorter if the counts span many decades.
    oracle
        The true G, if it is known. Each comparison then has both sides' regret.
    every
        Check after this many records. By default at 250, and then whenever n doubles; with a
        tracker, whenever it has grown eightfold. With "never", only `check` makes one.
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

    rebuilt: ClassVar[set[str]] = {
        "checks",
        "provenance",
        "seen",
        "_watched",
        "_due",
        "_latest_fit",
    }

    reference: Any = Setting()
    oracle: Any = Setting()
    every: Any = Setting()
    background: Any = Setting()

    score_many: Any = Delegated()
    posterior_one: Any = Delegated()
    predictive_one: Any = Delegated()
    surprise_one: Any = Delegated()

    # A monitor has these only if its model does.
    unit = Delegated()
    time = Delegated()
    half_life = Delegated()
    timezone = Delegated()
    time_format = Delegated()
    season = Delegated()
    normal_after = Delegated()
    incidents = Delegated()
    alert_on = Delegated()
    take_incidents = Delegated()
    open_incidents = Delegated()
    n_units = Delegated()
    current_half_life = Delegated()
    forecast_one = Delegated()
    table = Delegated()
    covariates = Delegated()
    categories = Delegated()
    coefficients = Delegated()
    errors = Delegated()
    bounds = Delegated()
    coefficient_table = Delegated()
    baseline_one = Delegated()

    def __init__(
        self,
        model: RateModel,
        reference: Reference | None = None,
        oracle: MixingDistribution | None = None,
        every: int | Literal["never"] | None = None,
        background: bool = False,
    ) -> None:
        own = {"reference": reference, "oracle": oracle, "every": every, "background": background}
        self._configure({"model": model, **own})

    # Learning

    def _learn_and_watch(self, record: Record) -> None:
        self.model.path.learn_one(record)
        seen = self.seen
        seen.add_one(record)
        if seen.n >= self._due:
            self.check_if_due()

    def learn_records(self, records: Records, readouts: Readouts | None = None) -> Scores:
        """Learn records in order, checking at the same n as a `learn_one` loop would."""
        with self.lock:
            scores = []
            while len(records):
                room = max(self._due - self.seen.n, 1)
                scores.append(self.model.learn_records(records[:room], readouts))
                self.seen.add(records[:room])
                self.check_if_due()
                records = records[room:]
            return Scores.joined(scores) if scores else self.model.learn_records(records, readouts)

    def learn_many(self, X: Any, y: Any = None, w: Any = None, **kwargs: Any) -> None:
        with self.lock:
            super().learn_many(X, y, w, **kwargs)
            self.check_if_due()  # rows with weights are learnt all at once

    def fit(self, X: Any, y: Any = None, w: Any = None) -> Self:
        with self.lock:
            super().fit(X, y, w)
            self.reschedule()
            if self.every != NEVER:
                self.check()
        return self

    def learn_summary(self, summary: Summary, progress: Progress = no_progress) -> None:
        with self.lock:
            self.model.learn_summary(summary, progress)
            self.seen.add_summary(summary)

    def forget(self) -> None:
        with self.lock:
            self.checks.wait()
            self.model.forget()
            self._begin()
            self.reschedule()

    def reschedule(self) -> None:
        """Let the next check be the first that is due after the records so far."""
        self._due = next_check(self.seen.n, self.every, self.seen.growth)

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
                self.path.prior.replace(fit.prior, snapshot.n)
            elif source == "shuffle":
                self.path.prior.relearn(snapshot)
            else:
                raise InputError(f"source must be 'shuffle' or 'reference', not {source!r}")

    @property
    def snapshot(self) -> Snapshot:
        """The records that the monitor has seen."""
        with self.lock:
            return self.seen.snapshot

    @property
    def recent(self) -> Snapshot:
        """What the reference is fitted to: the last 2 × `memory` records, or else all of them."""
        with self.lock:
            return self.seen.recent

    # Checking

    @property
    def history(self) -> list[Comparison]:
        """Every comparison so far. Reading it waits for any that are still running."""
        with self.lock:
            return self.checks.wait()

    def history_table(self, backend: str = "pyarrow") -> Any:
        """List every comparison so far.

        Parameters
        ----------
        backend
            The library whose table it is to be: "pyarrow", "pandas" or "polars".

        Returns
        -------
        `history` as a table, with one column for each field of a `Comparison`.

        """
        import pyarrow as pa

        history = self.history
        names = [field.name for field in dataclasses.fields(Comparison)]
        columns = {name: [getattr(check, name) for check in history] for name in names}
        return in_backend(pa.table(columns), backend)

    def check(self) -> Comparison:
        """Compare the learner with the reference now.

        Returns
        -------
        The comparison, whose `verdict` gives it as sentences. If it failed, its `error` says why.

        """
        with self.lock:
            return self.checks.run(self.pending_check(is_routine=False))

    def notes(self) -> list[str]:
        """Look for signs that the records are not what they are taken for.

        Returns
        -------
        A sentence or two on each sign, with the way on. Usually there is none.

        """
        with self.lock:
            others = self.options - {"exposure"}
            may_be_shares = "exposure" in self.options and not options.conflicts_with(
                others, "trials"
            )
            if self.fleet is not None and self.fleet.table.is_censored:
                may_be_shares = False
            if may_be_shares and (note := note_on_shares(self.seen.whole_counts, self.schema)):
                return [note, *notes_on(self.recent, self.schema, self.provenance, of_spread=False)]
            return notes_on(self.recent, self.schema, self.provenance)

    def check_in_background(self) -> None:
        """Start a comparison of the model as it is now, unless the latest one is just that."""
        with self.lock:
            checked = [check.n for check in self.checks.finished()]
            checked += [check.n for check in self.checks.waiting]
            if self.seen.n and self.seen.n not in checked:
                self.checks.submit(self.pending_check())

    def pending_check(self, is_routine: bool = True) -> PendingCheck:
        """All that a comparison of the model as it is now would need."""
        return PendingCheck(self.prior, self.seen.basis.pooled(), self.seen.n, is_routine)

    def compare(self, check: PendingCheck) -> Comparison:
        """Make a comparison without adding it to the history. It needs no lock."""
        try:
            sides = check.prior, self.learner, check.snapshot, self.reference
            result, fit = compare(*sides, self.oracle, check.n, check.is_routine)
            if self.schema.unit is not None:
                result = dataclasses.replace(result, units=check.snapshot.n)
        except Exception as error:  # whatever a reference does, learning goes on
            return Comparison(check.n, error=f"{type(error).__name__}: {error}")
        if self.reference is not None or not check.is_routine:
            self._latest_fit.keep(check.snapshot, fit)
        if result.diverged:
            warnings.warn(result.verdict, DivergenceWarning, stacklevel=2)
        elif result.misfit:
            warnings.warn(result.verdict, MisfitWarning, stacklevel=2)
        return result

    def check_if_due(self) -> None:
        """Make or start a check if the records have reached the next on the schedule."""
        if self.seen.n < self._due:
            return
        self.reschedule()
        check = self.pending_check()
        if not check.snapshot.exposures.any():  # as after a first window, which teaches nothing
            return
        if self.background:
            self.checks.submit(check)
        else:
            self.checks.run(check)

    # Totals

    def total(self, rule: Rule, level: float = 0.9, periods: float = 1.0) -> Total:
        """Sum over the units that a rule selects, as `DirichletProcessEB.total` does for `recent`.

        With a tracker, a unit's count and exposure are those of its whole history.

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
        options.check({"total"}, fixed=options.given(trials=self.schema.has_trials))
        with self.lock:
            return self.sampler(self.seen.whole_counts).total(rule, level, periods)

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
        with self.lock:
            return self.sampler(self.seen.whole_counts).unseen(level)

    def sampler(self, snapshot: Snapshot) -> DirichletProcessEB:
        """Give a Dirichlet-process fit to a snapshot, which the latest check may have made."""
        with self.lock:
            return self._latest_fit.sampler(snapshot, self.reference, self.schema.truncated)

    # Settings

    @property
    def unwatched(self) -> RateModel:
        return self.model.unwatched

    def facts(self, per: float = 1.0) -> dict[str, Any]:
        with self.lock:
            checks = self.checks.finished()
            return super().facts(per) | {"last_check": checks[-1].verdict if checks else None}

    def options_added(self, settings: dict[str, Any]) -> set[str]:
        reference = settings["reference"]
        is_plain = reference is not None and not getattr(reference, "truncated", False)
        return options.given(plain_reference=is_plain)

    def _checked(self, settings: dict[str, Any]) -> dict[str, Any]:
        reference = settings["reference"]
        oracle = settings["oracle"]
        if reference is not None and not hasattr(reference, "fit"):
            raise InputError(f"a reference needs a method `fit`, which {reference!r} lacks")
        if not isinstance(oracle, MixingDistribution | None):
            raise InputError(f"oracle must be a MixingDistribution, not {oracle!r}")
        return super()._checked(settings) | {"every": checked_every(settings["every"])}

    def _assemble(self) -> None:
        super()._assemble()
        self.path = copy.copy(self.path)
        self.path.learn_one = self._learn_and_watch
        if not hasattr(self, "seen") or (self.seen.n and self._watched is not self.path.history):
            self._begin()
        elif not self.seen.n:  # the records' columns may have changed
            self._watch()
        self.seen.follow_settings()
        self._latest_fit = LatestFit()
        self.reschedule()

    def _begin(self) -> None:
        self.checks = CheckQueue(self.compare)
        self.provenance = Provenance()
        self._latest_fit = LatestFit()
        self._watch()

    def _watch(self) -> None:
        self._watched: History = self.path.history
        self.seen = self._watched.watch()

    @property
    def _scorer(self) -> Any:
        return self.model

    @property
    def _mutable_attributes(self) -> set[str]:
        return {"model", "reference", "oracle", "every", "background"}

    @classmethod
    def _unit_test_params(cls) -> Iterator[dict[str, Any]]:
        yield {"model": NewtonPoissonEB(invalid="skip")}

    # Saving and copying

    def save(self, path: Address) -> None:
        """Write the model, the snapshot and the history as one file, atomically."""
        with self.lock:
            self.checks.wait()
            super().save(path)

    def own_sections(self) -> container.Document:
        return self._sections_with(self.reference)

    def set_state(self, model: RateModel, document: container.Document) -> None:
        section = document["monitor"]
        settings = {
            "model": model,
            "reference": saving.reference_from_state(section["reference"]),
            "oracle": section["oracle"] and MixingDistribution.from_state(section["oracle"]),
            "every": section["every"],
            "background": section["background"],
        }
        if model.schema.truncated and self.options_added(settings):  # until format 4 it could be
            log.warning("The saved reference is not truncated, so checks use the default one.")
            settings["reference"] = None
        self._adopt(self._checked(settings))
        self.seen.set_state(section)
        self.reschedule()
        self.checks.set_state(section)
        self.provenance = Provenance.from_state(document)

    def __getstate__(self) -> dict[str, Any]:
        with self.lock:
            self.checks.wait()
            if saving.can_save(self.reference):
                return container.for_pickle(self.own_sections(), self._objects)
            objects = self._objects | {"reference": self.reference}
            return container.for_pickle(self._sections_with(None), objects)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if not container.is_versioned(state):
            state = container.for_pickle(*saving.upgraded_pickle(state))
        super().__setstate__(state)

    def _sections_with(self, reference: Reference | None) -> container.Document:
        section = {
            "reference": saving.reference_state(reference),
            "oracle": self.oracle and self.oracle.get_state(),
            "every": self.every,
            "background": self.background,
            **self.seen.get_state(),
            **self.checks.get_state(),
        }
        return {"monitor": section, **self.provenance.get_state()}


def monitor_of(model: RateModel) -> MergingMonitor | None:
    """Give the model itself if it offers a monitor's checks and records, or else None."""
    return None if model.unwatched is model else cast(MergingMonitor, model)


def monitored(model: RateModel, background: bool = False) -> MergingMonitor:
    """Give the model itself if it is watched already, or else a monitor around it."""
    return monitor_of(model) or MergingMonitor(model, background=background)
