"""One model from several, each of which has seen its own part of the data."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from online_eb.atomic import StrPath
from online_eb.errors import InputError, StateError
from online_eb.io.models import open_saved
from online_eb.io.state import settings_of
from online_eb.jobs.files import learn_snapshot
from online_eb.mixing.snapshot import Snapshot
from online_eb.monitor import MergingMonitor

__all__ = ["merge"]


def merge(paths: Sequence[StrPath], *, check: bool = True) -> MergingMonitor:
    """The model that `fit` would give on all the records of these state folders or model files.

    It raises `StateError` if two have read the same file or partition, or differ in a setting.
    Of a model with `memory`, only the recent records are taken.
    """
    return merged(paths, check)[0]


def merged(paths: Sequence[StrPath], check: bool) -> tuple[MergingMonitor, dict[str, Any]]:
    """The model, and the sections to save with it, so that it can itself be merged safely."""
    if not paths:
        raise InputError("there is nothing to merge")
    first, skipped = open_saved(paths[0]), 0
    origins: dict[str, str] = {}
    owners: dict[str, StrPath] = {}
    snapshots: list[Snapshot] = []
    for index, path in enumerate(paths):
        saved = open_saved(path) if index else first
        if saved.monitor is None:
            raise StateError(f"{path} was saved without a monitor, so it has no snapshot to merge")
        theirs = settings_of(saved.model)
        for name, value in settings_of(first.model).items():
            if theirs[name] != value:
                raise StateError(
                    f"{paths[0]} and {path} are incompatible: {name} is {value!r:.80} in one and "
                    f"{theirs[name]!r:.80} in the other"
                )
        own, snapshot = saved.sections.get("origins", {}), saved.monitor.recent
        for key in own.keys() & owners.keys():
            raise StateError(f"{owners[key]} and {path} overlap: both have read {own[key]}")
        if not own and snapshot.n and snapshot in snapshots:
            twin = paths[snapshots.index(snapshot)]
            raise StateError(f"{twin} and {path} overlap: they hold the very same records")
        origins, owners = origins | own, owners | dict.fromkeys(own, path)
        snapshots.append(snapshot)
        skipped += saved.learner.n_skipped
    whole = sum(snapshots[1:], snapshots[0])
    if not whole.n:
        raise StateError("none of the states has learnt a record")
    model = first.learner.clone()
    model.n_skipped = skipped
    scoring = {
        k: v for k, v in first.sections.get("scoring", {}).items() if k in ("level", "above")
    }
    return learn_snapshot(model, whole, check), {"origins": origins, "scoring": scoring}
