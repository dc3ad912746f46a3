"""What the one-count and the joint learner share."""

from __future__ import annotations

import copy
import threading
import warnings
from collections.abc import Sequence
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from online_eb.errors import InputError, SkippedRecordsWarning
from online_eb.mixing.distribution import MixingDistribution
from online_eb.newton.interface import Progress, RateModel, no_progress
from online_eb.newton.settings import (
    SETTINGS,
    GridPoints,
    Setting,
    axes_for,
    check_change,
    checked_settings,
    schema_for,
)
from online_eb.numerics.arrays import Floats
from online_eb.prior.kernels import Rule
from online_eb.prior.readouts import MEAN_ONLY, Readouts, named_scores, readouts_for
from online_eb.prior.recursion import Recursion
from online_eb.prior.refiner import Refiner
from online_eb.records.labels import group_label
from online_eb.records.native import (
    TEXT_ADVICE,
    Checked,
    InvalidRecordError,
    NativeReader,
    to_native,
)
from online_eb.records.records import Record, Records, from_record
from online_eb.records.snapshot import Snapshot
from online_eb.storage import container

GAMMA = 0.67  # averaging likes long steps, and the theory asks for more than 2/3
ALPHA = 4.0
_SAFEGUARD = 0.3  # records' worth of a heavy tail, as a Dirichlet process keeps of its base
_MOST_REPLAYED = 2**25  # a fair sample of this size already reaches the grid's resolution
_SUSPICIOUS_SKIPS = 10  # this many bad records and no good one suggest a mistake in the set-up

_Points = GridPoints  # pickles of format version 1 look for it here, under this name

# All else in an instance was put there by its user or by a subclass, and is pickled as it is.
_OWN = {
    *SETTINGS,
    "n",
    "n_skipped",
    "lock",
    "schema",
    "_reader",
    "_recursion",
    "_refiner",
    "_engine",
    "_has_warned",
}


class Learner(RateModel):
    """Newton's recursion behind River's interface. `NewtonPoissonEB` documents the parameters."""

    is_joint = False

    on: Any
    exposure: str | None
    by: str | None
    gamma: float
    alpha: float
    memory: float | None
    truncated: bool
    grid: Any
    initial: MixingDistribution | None
    average: bool
    safeguard: bool
    invalid: Literal["raise", "skip"]
    refine: bool

    def __init__(
        self,
        on: Any = "count",
        exposure: str | None = None,
        *,
        by: str | None = None,
        gamma: float = GAMMA,
        alpha: float = ALPHA,
        memory: float | None = None,
        truncated: bool = False,
        grid: Any = None,
        initial: MixingDistribution | None = None,
        average: bool = True,
        safeguard: bool = True,
        invalid: Literal["raise", "skip"] = "raise",
        refine: bool = True,
    ) -> None:
        self.n = 0
        self.n_skipped = 0
        self.lock = threading.RLock()
        self._has_warned = False
        settings = {
            "on": on,
            "exposure": exposure,
            "by": by,
            "gamma": gamma,
            "alpha": alpha,
            "memory": memory,
            "truncated": truncated,
            "grid": grid,
            "initial": initial,
            "average": average,
            "safeguard": safeguard,
            "invalid": invalid,
            "refine": refine,
        }
        self._configure(checked_settings(settings, self.is_joint))

    # What has been learnt

    @property
    def learner(self) -> Learner:
        return self

    @property
    def prior(self) -> MixingDistribution:
        """G as it stands; with groups, the pooled one. Later learning does not change it."""
        return self.prior_for(None)

    def prior_for(self, group: object) -> MixingDistribution:
        """Give the distribution of rates in one group.

        Parameters
        ----------
        group
            A value of the field `by`.

        Returns
        -------
        That group's G. A group that has not been seen has the pooled one.

        """
        with self.lock:
            return self._current.prior(group_label(group))

    @property
    def group_labels(self) -> list[str]:
        """The groups that it has seen, in order of first appearance."""
        with self.lock:
            return list(self._recursion.groups.rows)

    @property
    def exposure_scale(self) -> float:
        """An exposure like those of the opening records, for which the grid is laid out."""
        with self.lock:
            return self._current.exposure_scale

    @property
    def is_refining(self) -> bool:
        """Whether it has `refine` on, and is of a kind that can be refined."""
        return self._refiner is not None

    @property
    def own_snapshot(self) -> Snapshot | None:
        """Every record that it has learnt, if it refines. If not, it keeps none."""
        with self.lock:
            return None if self._refiner is None else self._refiner.snapshot

    @property
    def _current(self) -> Recursion:
        """The recursion, once it has taken every step that is due. The caller holds the lock."""
        return self._recursion if self._refiner is None else self._refiner.recursion

    # Learning

    def learn_one(self, x: dict[Any, Any], y: Any = None) -> None:
        """Learn one record.

        Parameters
        ----------
        x
            A record, as a dict that holds the model's fields.
        y
            It is ignored, since there is no target.

        """
        # This is `admit_one` and `learn_record`, whose calls would add a fifth to the time.
        with self.lock:
            try:
                record = self._reader.read_one(x)
            except InvalidRecordError as error:
                self.skip(error)
                return
            self._engine.learn_one(record)
            self.n += 1

    def admit_one(self, x: dict[Any, Any]) -> Record | None:
        try:
            return self._reader.read_one(x)
        except InvalidRecordError as error:
            self.skip(error)
            return None

    def admit_many(self, X: Any) -> Records:
        return self.admit_checked(self._reader.read_many(X))

    def skip(self, error: InvalidRecordError) -> None:
        """Count a bad record, or raise its error, as `invalid` says."""
        if self.invalid == "raise":
            raise error
        self.n_skipped += 1
        self._warn_if_nothing_is_learnt(str(error), stacklevel=4)

    def admit_checked(self, checked: Checked) -> Records:
        """`admit_many`, for a batch that has been read."""
        records, valid, problem = self.unless_refused(checked)
        self._recursion.groups.find(records, admit=True)
        self.n_skipped += len(valid) - len(records)
        if problem and len(valid) and not len(records):
            self._warn_if_nothing_is_learnt(problem, stacklevel=5, whole_batch=len(valid) > 1)
        return records

    def unless_refused(self, checked: Checked) -> Checked:
        """The same batch, unless it has a bad record and those are not to be skipped."""
        if checked.problem and self.invalid == "raise":
            raise InputError(checked.problem)
        return checked

    def count_learnt(self, records: int, groups: Sequence[str] = ()) -> None:
        """Hear that a wrapper, which holds the lock, has taken in records to `relearn` from."""
        if groups:
            self._recursion.groups.admit(groups)
        self.n += records

    def within_group_limit(self, records: Records) -> Records:
        """The same records, with no group for any whose new label there is no room for."""
        with self.lock:
            return self._recursion.groups.within_limit(records)

    def learn_record(self, record: Record) -> None:
        self._engine.learn_one(record)
        self.n += 1

    def learn_records(self, records: Records, readouts: Readouts | None = None) -> Floats:
        with self.lock:
            scores = self._engine.learn(records, readouts)
            self.n += len(records)
            return scores

    def learn_snapshot(self, snapshot: Snapshot, progress: Progress = no_progress) -> None:
        with self.lock:
            if self._refiner is None:
                self._replay(snapshot, progress)
            else:
                self._refiner.learn_snapshot(snapshot)
                progress(snapshot.n)
            self.n += snapshot.n

    def count_skipped(self, records: int) -> None:
        with self.lock:
            self.n_skipped += records

    def replace_prior(self, prior: MixingDistribution, records: int) -> None:
        with self.lock:
            self._engine.replace_prior(prior, self.exposure is not None, records)

    def relearn(self, snapshot: Snapshot) -> None:
        with self.lock:
            if self._refiner is None:
                self._recursion.begin(self.initial, self.exposure is not None)
                self._replay(snapshot, no_progress)
            else:
                self._refiner.refine(snapshot)

    def _replay(self, snapshot: Snapshot, progress: Progress) -> None:
        """Step through a snapshot's records in a seeded shuffle, since sorted ones mislead."""
        replayed = 0
        for records in snapshot.shuffled(np.random.default_rng(0)):
            self._recursion.learn(records)
            progress(len(records))
            replayed += len(records)
            if replayed >= _MOST_REPLAYED:
                break

    def _warn_if_nothing_is_learnt(
        self, problem: str, stacklevel: int, whole_batch: bool = False
    ) -> None:
        if self.n or self._has_warned:
            return
        if whole_batch or self.n_skipped >= _SUSPICIOUS_SKIPS or TEXT_ADVICE in problem:
            self._has_warned = True
            message = f"every record so far has been skipped, so nothing is learnt: {problem}"
            warnings.warn(message, SkippedRecordsWarning, stacklevel=stacklevel)

    # Scoring

    @property
    def score_prefixes(self) -> list[str]:
        """For each count, what the names of its scores start with."""
        return [f"{name}_" for name in self.schema.counts] if self.is_joint else [""]

    def score_records(self, records: Records, readouts: Readouts) -> Floats:
        with self.lock:
            return self._current.score(records, readouts)

    def outline_records(self, records: Records) -> Floats:
        """Each posterior as a few gammas, shaped (records, rates, *`outlines.SHAPE`)."""
        with self.lock:
            return self._current.outline(records)

    def posteriors(self, record: Records) -> list[MixingDistribution]:
        """The distribution of each rate, given a batch of one record."""
        with self.lock:
            return self._current.posteriors(record)

    def posterior_mean(self, record: Record) -> Any:
        """The estimated rate, or a list of them if there are several counts."""
        with self.lock:
            return self._current.posterior_mean(record)

    def score_one(
        self, x: dict[Any, Any], level: float = 0.9, above: float | None = None
    ) -> dict[str, float]:
        """Estimate one unit's rate, with an interval.

        Parameters
        ----------
        x
            A record, as a dict that holds the model's fields.
        level
            The coverage of the interval, such as 0.9.
        above
            A rate. If it is given, `prob_above` is the chance that the unit's rate exceeds it.

        Returns
        -------
        One row of `score_many`, as a dict.

        Examples
        --------
        >>> from online_eb import NewtonPoissonEB
        >>> model = NewtonPoissonEB()
        >>> model.learn_many([0, 3, 1, 0, 2, 1, 0, 5] * 50)
        >>> {name: round(value, 2) for name, value in model.score_one({"count": 4}).items()}
        {'rate': 2.83, 'rate_low': 1.84, 'rate_high': 3.81}

        """
        readouts = readouts_for(level, above)
        record = self._read_to_score(x)
        with self.lock:
            scores = self._current.score_one(record, readouts)
        names = readouts.names
        if self.is_joint:
            names = [prefix + name for prefix in self.score_prefixes for name in names]
        return dict(zip(names, scores, strict=True))

    def predict_many(self, X: Any) -> Any:
        """Estimate the rate of each row.

        Parameters
        ----------
        X
            A pandas, polars or Arrow table or column, a dict of columns, or an array of the counts
            followed by the exposure.

        Returns
        -------
        The posterior mean rates, as a column of the library that `X` is from. Several counts give a
        table.

        """
        means = self._score_rows(X, MEAN_ONLY)[:, :, 0]
        names = self.schema.counts if self.is_joint else ("rate",)
        return to_native(X, dict(zip(names, means.T, strict=True)), series=not self.is_joint)

    def score_many(self, X: Any, level: float = 0.9, above: float | None = None) -> Any:
        """Estimate the rate of each row, with an interval.

        Parameters
        ----------
        X
            A pandas, polars or Arrow table or column, a dict of columns, or an array of the counts
            followed by the exposure.
        level
            The coverage of the interval, such as 0.9.
        above
            A rate. If it is given, `prob_above` is the chance that the unit's rate exceeds it.

        Returns
        -------
        A table of `rate`, `rate_low` and `rate_high`, from the library that `X` is from.

        Examples
        --------
        >>> from online_eb import NewtonPoissonEB
        >>> model = NewtonPoissonEB()
        >>> model.learn_many([0, 3, 1, 0, 2, 1, 0, 5] * 50)
        >>> model.score_many([0, 4], above=2).round(2).tolist()
        [[0.61, 0.12, 2.33, 0.07], [2.83, 1.84, 3.81, 0.93]]

        """
        readouts = readouts_for(level, above)
        columns = named_scores(self._score_rows(X, readouts), readouts, self.score_prefixes)
        return to_native(X, columns, series=False)

    def _score_rows(self, X: Any, readouts: Readouts) -> Floats:
        records, valid, _ = self.unless_refused(self._reader.read_many(X))
        scores = self.score_records(records, readouts)
        if len(records) == len(valid):
            return scores
        of_prior = self.score_records(self._as_batch(self._empty_record), readouts)
        every_row = np.repeat(of_prior, len(valid), axis=0)
        every_row[valid] = scores
        return every_row

    def _read_to_score(self, x: dict[Any, Any]) -> Record:
        try:
            return self._reader.read_one(x)
        except InvalidRecordError:
            if self.invalid == "raise":
                raise
            return self._empty_record

    @property
    def _empty_record(self) -> Record:
        """A skipped record tells nothing, just like one with no exposure: it gets the prior."""
        dim = len(self.schema.counts)
        return [0.0] * dim if dim > 1 else 0.0, 0.0, None

    def _as_batch(self, record: Record) -> Records:
        return from_record(record, self.by is not None)

    # Settings

    @property
    def settings(self) -> dict[str, Any]:
        """The constructor's arguments, by name."""
        return {name: getattr(self, name) for name in SETTINGS}

    def change_settings(self, changes: dict[str, Any]) -> None:
        """What assigning to a parameter does: it takes effect at once, or is refused."""
        if "_recursion" not in vars(self):  # a subclass is assigning ahead of the constructor
            vars(self).update(changes)
            return
        with self.lock:
            settings = checked_settings(self.settings | changes, self.is_joint)
            if not self.n:
                self._configure(settings)
                return
            check_change(self.settings, settings, self.is_joint)
            learnt = self.get_state()["model"]
            self._configure(settings)
            self._continue_from(learnt)

    def _configure(self, settings: dict[str, Any]) -> None:
        """Start from nothing, under settings that have been checked."""
        schema = schema_for(settings, self.is_joint)
        rule = Rule(
            gamma=float(settings["gamma"]),
            alpha=float(settings["alpha"]),
            least_rate=1 / float(settings["memory"]) if settings["memory"] else 0.0,
            safeguard=_SAFEGUARD if settings["safeguard"] else 0.0,
            average=bool(settings["average"]),
            truncated=schema.truncated,
        )
        recursion = Recursion(len(schema.counts), axes_for(settings["grid"], self.is_joint), rule)
        if settings["initial"] is not None:
            recursion.begin(settings["initial"], exposed=schema.exposure is not None)
        vars(self).update(settings)
        self.schema = schema
        self._reader = NativeReader(schema)
        self._recursion = recursion
        self._refiner = None
        if settings["refine"] and settings["grid"] is None:
            self._refiner = Refiner(recursion, schema, settings["memory"], settings["initial"])
        self._engine = self._refiner or recursion

    def _continue_from(self, section: dict[str, Any]) -> None:
        self._recursion.set_state(section["recursion"])
        if self._refiner is not None:
            self._refiner.set_state(section["refiner"])

    @classmethod
    def _paper(cls, grid: Any, gamma: float, options: dict[str, Any]) -> Self:
        options = {"alpha": 1.0, "average": False, "safeguard": False, "refine": False, **options}
        return cls(grid=grid, gamma=gamma, **options)

    @property
    def _mutable_attributes(self) -> set[str]:
        return {"gamma", "alpha", "memory"}

    # Saving and copying

    def get_state(self) -> container.Document:
        refiner = {} if self._refiner is None else {"refiner": self._refiner.get_state()}
        section = (
            _section(self.settings, self.n, self.n_skipped, self._recursion.get_state()) | refiner
        )
        return {"model": {"kind": "joint" if self.is_joint else "newton", **section}}

    @classmethod
    def from_state(cls, document: container.Document) -> Self:
        """The learner that `get_state` gave."""
        learner = cls.__new__(cls)
        learner.set_state(document)
        return learner

    def set_state(self, document: container.Document) -> None:
        """Become the learner that `get_state` gave."""
        section = document["model"]
        settings = {"refine": False, **section["params"]}  # format version 1 had no such setting
        if settings["grid"] is None and "refiner" not in section:  # it kept no records to refine
            settings["refine"] = False
        if settings["initial"] is not None:
            settings["initial"] = MixingDistribution.from_state(settings["initial"])
        Learner.__init__(self, **settings)
        self.n = int(section["n"])
        self.n_skipped = int(section["n_skipped"])
        self._continue_from(section)

    def clone(
        self, new_params: dict[str, Any] | None = None, include_attributes: bool = False
    ) -> Self:
        """Make a learner with the same settings.

        Parameters
        ----------
        new_params
            Any settings that are to differ.
        include_attributes
            Whether the copy keeps what has been learnt.

        Returns
        -------
        The new learner.

        """
        if not include_attributes:
            return super().clone(new_params)
        twin = copy.deepcopy(self)
        changes = dict(new_params or {})
        twin.change_settings({name: changes.pop(name) for name in SETTINGS if name in changes})
        vars(twin).update(changes)  # a subclass's own parameters
        return twin

    def __getstate__(self) -> dict[str, Any]:
        with self.lock:
            document = copy.deepcopy(self.get_state())
        extras = {name: value for name, value in vars(self).items() if name not in _OWN}
        return container.for_pickle(document, extras)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if container.is_versioned(state):
            document, extras = container.from_pickle(state)
        else:  # format version 1 pickled the attributes themselves
            settings = {name: state[name] for name in SETTINGS if name in state}
            section = _section(settings, state["n"], state["n_skipped"], vars(state["_recursion"]))
            document = {"model": section}
            extras = {name: state[name] for name in state.keys() - _OWN - {"_fields"}}
        self.set_state(document)
        vars(self).update(extras)


for _name in SETTINGS:
    setattr(Learner, _name, Setting(_name))


def even_grid(upper: ArrayLike, points: int) -> Floats:
    """The paper's grid along each coordinate, shaped (coordinates, points)."""
    return np.linspace(0, np.atleast_1d(upper), points).T


def _section(
    settings: dict[str, Any], n: int, n_skipped: int, recursion: dict[str, Any]
) -> dict[str, Any]:
    """A learner's part of a model file."""
    params = dict(settings)
    if settings["initial"] is not None:
        params["initial"] = settings["initial"].get_state()
    if settings["grid"] is not None:
        params["grid"] = [
            list(axis) if isinstance(axis, tuple) else axis for axis in params["grid"]
        ]
    return {"params": params, "n": n, "n_skipped": n_skipped, "recursion": recursion}
