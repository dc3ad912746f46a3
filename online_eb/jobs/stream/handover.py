"""Starting a stream from a model that has learnt elsewhere."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from online_eb.errors import InputError
from online_eb.jobs.rows.scores import scale_of
from online_eb.messages import log, option
from online_eb.model.estimator import RateModel
from online_eb.monitoring.monitor import MergingMonitor, monitor_of, monitored
from online_eb.persistence.models import latest_checkpoint, open_saved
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
        if not saved.has_read:
            return saved.model
        blank = monitored(saved.model.unwatched.clone())
        blank.provenance.scoring = saved.sections.get("scoring", {})
        return blank
    if not path.exists():
        raise InputError(f"there is no model at {path} to start from")
    saved = open_saved(path)
    if saved.model.options >= {"unit", "truncated"}:
        raise InputError(
            f"{path} holds one total of events for each unit, which a stream cannot go on from. "
            "Stream the old events too, with --window and --flush, and start from that state"
        )
    saved.warn_of_open_windows("handed over")
    log.info("Starting from the %s records that %s has learnt.", f"{saved.model.n:,}", path)
    return saved.model


def adapted(model: RateModel, counts: Sequence[str] | None, **settings: Any) -> MergingMonitor:
    """A model with those of the settings that are not None, such as other names for its columns.

    Given a `unit`, a model that tracked none becomes the first G of a new tracker.
    """
    given = {name: value for name, value in settings.items() if value is not None}
    tracking = {name: given.pop(name) for name in UnitTracker.setting_names if name in given}
    if counts:
        if len(counts) != len(model.schema.counts):
            raise InputError(
                f"the model needs one {option('count')} for each of {model.learner.on}"
            )
        given["on"] = tuple(counts) if model.schema.joint else counts[0]
    model.learner.change_settings(given)
    monitor = monitored(model)
    if model.schema.unit is not None:
        monitor.model.change_settings(tracking)
    elif tracking:
        scoring = monitor.provenance.scoring
        monitor = MergingMonitor(UnitTracker(model.unwatched, **tracking))
        monitor.provenance.scoring = scoring
    return monitor


def scale_to_go_on_with(model: RateModel, per: float | None, state: Path) -> float:
    """Give the scale of a stream's rates. If none is asked for, it is the model's own.

    A state that has begun from such a model keeps its scale, which in format 3 was 1 by default.
    """
    monitor = monitor_of(model)
    if per is None and monitor and "per" in monitor.provenance.scoring and state.is_dir():
        saved = latest_checkpoint(state)
        if saved and saved.has_read:
            model = saved.model
    return scale_of(model, per)
