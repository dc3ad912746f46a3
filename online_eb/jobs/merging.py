"""One model from several, each of which has seen its own part of the data."""

from __future__ import annotations

from collections.abc import Sequence

from online_eb.errors import InputError, StateError
from online_eb.jobs.files import as_list
from online_eb.jobs.fitting import fit_snapshot
from online_eb.monitoring.monitor import MergingMonitor
from online_eb.monitoring.provenance import Provenance
from online_eb.persistence.models import comparable_settings, open_saved
from online_eb.records.snapshot import Snapshot
from online_eb.storage.atomic import StrPath

__all__ = ["merge"]


def merge(paths: Sequence[StrPath], *, check: bool = True) -> MergingMonitor:
    """The model that `fit` would give on all the records of these state folders or model files.

    It raises `StateError` if two have read the same file or partition, if they differ in a
    setting, or if one has learnt records that its snapshot does not hold. Of a model with
    `memory`, only the recent records are taken. The result refines if any of them does.
    """
    paths = as_list(paths)
    if not paths:
        raise InputError("there is nothing to merge")
    first = _open_monitor(paths[0])
    scoring = first.provenance.scoring
    provenance = Provenance({}, {k: scoring[k] for k in ("level", "above") if k in scoring})
    skipped = 0
    refine = False
    owners: dict[str, StrPath] = {}
    snapshots: list[Snapshot] = []
    for index, path in enumerate(paths):
        monitor = _open_monitor(path) if index else first
        _check_settings(paths[0], first, path, monitor)
        origins = monitor.provenance.origins
        snapshot = _records_of(path, monitor)
        if shared := [key for key in origins if key in owners]:
            name = origins[shared[0]]
            raise StateError(f"{owners[shared[0]]} and {path} overlap: both have read {name}")
        if snapshot.n and snapshot in snapshots:
            twin = paths[snapshots.index(snapshot)]
            if not origins or twin not in owners.values():  # nothing else tells them apart
                raise StateError(f"{twin} and {path} overlap: they hold the very same records")
        owners |= dict.fromkeys(origins, path)
        snapshots.append(snapshot)
        provenance.origins |= origins
        skipped += monitor.n_skipped
        refine = refine or monitor.learner.refine
    whole = sum(snapshots[1:], snapshots[0])
    if not whole.n:
        raise StateError("none of the states has learnt a record")
    merged = MergingMonitor(first.model.clone())
    merged.learner.refine = refine
    merged.provenance = provenance
    merged.count_skipped(skipped)
    fit_snapshot(merged, whole, check)
    return merged


def _open_monitor(path: StrPath) -> MergingMonitor:
    monitor = open_saved(path).monitor
    if monitor is None:
        raise StateError(f"{path} was saved without a monitor, so it has no snapshot to merge")
    return monitor


def _records_of(path: StrPath, monitor: MergingMonitor) -> Snapshot:
    if monitor.snapshot.n == monitor.n:
        return monitor.recent
    snapshot = monitor.learner.own_snapshot  # it learnt some before it had a monitor
    if snapshot is None or monitor.learner.memory:
        raise StateError(
            f"{path} has learnt {monitor.n:,} records, but its snapshot holds only the "
            f"{monitor.snapshot.n:,} that its monitor saw, so merging would lose the rest. "
            "Wrap a learner in its monitor before it learns"
        )
    return snapshot


def _check_settings(
    first_path: StrPath, first: MergingMonitor, path: StrPath, other: MergingMonitor
) -> None:
    theirs = comparable_settings(other)
    for name, value in comparable_settings(first).items():
        if theirs[name] != value and name != "refine":
            raise StateError(
                f"{first_path} and {path} are incompatible: {name} is {value!r:.80} in one and "
                f"{theirs[name]!r:.80} in the other"
            )
