"""A folder that holds a model together with how far it has read."""

from __future__ import annotations

from typing import Any, Protocol, Self

from online_eb.errors import StateError
from online_eb.messages import log
from online_eb.model.estimator import RateModel
from online_eb.monitoring.monitor import MergingMonitor, monitor_of
from online_eb.monitoring.saving import reference_state
from online_eb.persistence.models import (
    CURRENT,
    PREVIOUS,
    Saved,
    comparable_settings,
    latest_checkpoint,
)
from online_eb.storage import container
from online_eb.storage.atomic import StrPath, remove_scratch, sync_folder
from online_eb.storage.stores import local

__all__ = ["StateFolder"]

_FREE_TO_CHANGE = ("incidents", "alert_on", "normal_after")
_UNSAVED_DEFAULTS = {"per": 1.0, "below": None}  # of the scoring
_SOURCE_FILTERS = dict.fromkeys(("pattern", "where"))  # these are saved only if they are given
_JOB_FILTERS = dict.fromkeys(("count_if", "counter", "counter_exposure"))


class Resumable(Protocol):
    """What a checkpoint needs of a source. `io.sources.base.Source` describes each of these."""

    @property
    def identity(self) -> dict[str, Any]: ...

    @property
    def position(self) -> dict[str, Any] | None: ...

    def seek(self, position: dict[str, Any] | None) -> None: ...

    def start_over(self, position: dict[str, Any] | None) -> None: ...

    def origins(self, position: dict[str, Any]) -> dict[str, str]: ...

    def committed(self, position: dict[str, Any]) -> None: ...


class StateFolder:
    """Checkpoints for your own loop. One process at a time may hold it, in a `with` block.

    Parameters
    ----------
    path
        The folder, which is made if need be.

    Examples
    --------
    >>> from online_eb import NewtonPoissonEB, StateFolder, open_source
    >>> for lines in (["count", 1, 4], [2]):
    ...     with open("log.csv", "a") as file:
    ...         print(*lines, sep="\\n", file=file)
    ...     with open_source("log.csv") as source, StateFolder("state") as state:
    ...         model = state.resume(source, NewtonPoissonEB())
    ...         for x in source:
    ...             model.learn_one(x)
    ...         state.save(model, source)
    ...     print(model.n)
    2
    3

    """

    def __init__(self, path: StrPath) -> None:
        from filelock import FileLock

        self.path = local(path, "a state folder")
        self._lock = FileLock(self.path / "lock", blocking=False, thread_local=False)
        self._saved: Saved | None = None
        self._fell_back = False
        self._first_version = container.VERSION
        self._inherited: dict[str, str] | None = None  # the origins that the model came with

    def __enter__(self) -> Self:
        if self.path.exists() and not self.path.is_dir():
            raise StateError(f"{self.path} is a file, but a state is a folder")
        self.path.mkdir(parents=True, exist_ok=True)
        try:
            self._lock.acquire()
        except TimeoutError:
            raise StateError(f"{self.path} is in use by another process") from None
        try:
            sync_folder(self.path.resolve().parent)
            remove_scratch(self.path)
            self._saved = latest_checkpoint(self.path)
            if self._saved and "stream" not in self._saved.sections:
                raise StateError(f"{self._saved.path} is a model, with no position to resume from")
        except BaseException:
            self._lock.release()
            raise
        self._fell_back = bool(self._saved and self._saved.path.name == PREVIOUS)
        return self

    def __exit__(self, *_: object) -> None:
        self._lock.release()

    @property
    def progress(self) -> dict[str, Any]:
        """What the job saved beside its model, such as its output's position; empty at first."""
        return self._saved.sections["stream"] if self._saved else {}

    def resume(self, source: Resumable, model: Any, scoring: dict[str, Any] | None = None) -> Any:
        """Go on from the last checkpoint, with the source moved to its position there.

        It raises `StateError` if the saved model has other settings, or read another source. A
        monitor's own settings may change: the saved one takes those of `model`.

        Parameters
        ----------
        source
            What `open_source` returned.
        model
            The model to start from, if there is no checkpoint yet.
        scoring
            Settings of a job's own, which must be the saved ones too.

        Returns
        -------
        The saved model, or else `model`.

        """
        self._require_lock()
        saved = self._saved
        if saved is None:
            return model
        # Until a row has been read, nothing binds the settings, or the model to start from.
        if not saved.has_begun or (model.n and not saved.has_read):
            source.start_over(self.progress["position"])
            return model
        was = _SOURCE_FILTERS | _JOB_FILTERS | comparable_settings(saved.model)
        was |= self.progress["identity"] | _UNSAVED_DEFAULTS | saved.sections.get("scoring", {})
        # Filters come first, as another one may bring other columns with it.
        now = _SOURCE_FILTERS | (_JOB_FILTERS if scoring else {})
        now |= comparable_settings(model) | source.identity
        if scoring:
            now |= _UNSAVED_DEFAULTS | scoring
        if now["refine"] and not was["refine"]:  # as when an earlier release made the state
            now["refine"] = False
            log.info(
                "%s was made without refining, and goes on so; a new state would refine.", self.path
            )
        for name, value in now.items():
            if name in was and was[name] != value:
                raise StateError(
                    f"{self.path} was made with {name} = {was[name]!r:.80}, not {value!r:.80}: "
                    "resume with the same settings, or use a new state folder"
                )
        if given := monitor_of(model):
            if saved.monitor is None:
                log.warning("%s was saved with no monitor, so it goes on without one.", self.path)
            else:
                _take_monitor_settings(saved.monitor, given)
        if model.fleet is not None:  # how it is watched may change from run to run
            own = model.unwatched.settings
            saved.model.unwatched.change_settings({name: own[name] for name in _FREE_TO_CHANGE})
        source.seek(self.progress["position"])
        self._inherited = self.progress.get("inherited", {})
        self._first_version = saved.first_version
        return saved.model

    def save(self, model: RateModel, source: Resumable) -> None:
        """Write the model and the source's position as one unit.

        Parameters
        ----------
        model
            The model, which must have learnt the last record that the source gave.
        source
            The source.

        """
        self.checkpoint(model, source, source.position, {})

    def checkpoint(
        self,
        model: RateModel,
        source: Resumable,
        position: dict[str, Any] | None,
        progress: dict[str, Any],
    ) -> None:
        """Save as `save` does, with a position that a job keeps, and `progress` of its own."""
        self._require_lock()
        monitor = monitor_of(model)
        if self._inherited is None:
            self._inherited = monitor.provenance.origins if monitor else {}
        origins = self._inherited | (source.origins(position) if position else {})
        if monitor:
            monitor.provenance.origins = origins
        stream = {
            "identity": source.identity,
            "position": position,
            "inherited": self._inherited,
            "first_version": self._first_version,
        }
        sections = {"stream": stream | progress, "origins": origins}
        # A damaged checkpoint must not displace the good one before it.
        backup = self.path / ("damaged.oeb" if self._fell_back else PREVIOUS)
        with model.lock:
            container.write(self.path / CURRENT, model.get_state() | sections, backup)
        self._fell_back = False
        if position:
            source.committed(position)

    def _require_lock(self) -> None:
        if not self._lock.is_locked:
            raise RuntimeError("use a StateFolder in a `with` block")


def _take_monitor_settings(saved: MergingMonitor, given: MergingMonitor) -> None:
    """Later checks follow the given monitor, except where it has no reference or no oracle."""
    saved.every = given.every
    saved.background = given.background
    saved.oracle = given.oracle or saved.oracle
    if given.reference is None:
        if saved.reference is not None:
            log.info("Checks go on with the saved reference, %s.", saved.reference)
    elif reference_state(given.reference) != reference_state(saved.reference):
        log.warning("The reference has changed: later checks use the given %s.", given.reference)
        saved.reference = given.reference
