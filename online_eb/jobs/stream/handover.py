"""Starting a stream from a model that has learnt elsewhere."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from online_eb.errors import InputError
from online_eb.jobs.fit.fitting import monitored
from online_eb.messages import log, option
from online_eb.monitoring.monitor import MergingMonitor
from online_eb.newton.interface import RateModel
from online_eb.persistence.models import Saved, latest_checkpoint, open_saved
from online_eb.storage.stores import Address, located
from online_eb.units.tracker import UnitTracker


def starting_model(address: Address, state: Path) -> RateModel:
    """The model at a path. Once the state has begun, a blank one with the state's own settings.

    So the same command can be run again, even after that file has been replaced or removed.
    """
    path = located(address)
    saved = latest_checkpoint(state) if state.is_dir() else None
    if saved and (saved.has_read or (saved.has_begun and not path.exists())):
        log.info("%s has begun, so %s is not read.", state, path)
        return saved.unmonitored.clone() if saved.has_read else saved.model
    if not path.exists():
        raise InputError(f"there is no model at {path} to start from")
    saved = open_saved(path)
    if saved.model.tracker is not None and saved.learner.truncated:
        raise InputError(
            f"{path} holds one total of events for each unit, which a stream cannot go on from. "
            "Stream the old events too, with --window and --flush, and start from that state"
        )
    _warn_of_open_windows(saved)
    log.info("Starting from the %s records that %s has learnt.", f"{saved.model.n:,}", path)
    return saved.model


def adapted(model: RateModel, counts: Sequence[str] | None, **settings: Any) -> MergingMonitor:
    """A model with those of the settings that are not None, such as other names for its columns.

    Given a `unit`, a model that tracked none becomes the first G of a new tracker.
    """
    given = {name: value for name, value in settings.items() if value is not None}
    tracking = {name: given.pop(name) for name in ("unit", "time", "half_life") if name in given}
    learner = model.learner
    if counts:
        if len(counts) != len(model.schema.counts):
            raise InputError(f"the model needs one {option('count')} for each of {learner.on}")
        given["on"] = tuple(counts) if learner.is_joint else counts[0]
    for name, value in given.items():
        setattr(learner, name, value)
    if model.tracker is not None:
        for name, value in tracking.items():
            setattr(model.tracker, name, value)
    elif tracking:
        if "unit" not in tracking:
            raise InputError(f"the model tracks no units, so it needs {option('unit')} too")
        model = UnitTracker(model.adjuster or learner, **tracking)
    return monitored(model)


def _warn_of_open_windows(saved: Saved) -> None:
    if saved.sections.get("stream", {}).get("windows", {}).get("open"):
        log.warning(
            "%s has open windows, whose events are not handed over; %s closes them first.",
            saved.path.parent,
            option("flush", True),
        )
