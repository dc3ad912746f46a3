"""One model from several, each of which has seen its own part of the data."""

from __future__ import annotations

from collections.abc import Sequence

from online_eb.errors import InputError, StateError
from online_eb.jobs.files.job import as_list
from online_eb.jobs.fit.fitting import fit_snapshot
from online_eb.monitoring.monitor import MergingMonitor
from online_eb.monitoring.provenance import Provenance
from online_eb.persistence.models import comparable_settings, open_saved
from online_eb.records.snapshot import Snapshot
from online_eb.storage.stores import Address, Location, located
from online_eb.units.fleet import Fleet
from online_eb.units.table import UnitTable
from online_eb.units.tracker import UnitTracker

__all__ = ["merge"]


def merge(paths: Sequence[Address], *, check: bool = True) -> MergingMonitor:
    """Make the model that `fit` would give on all the records of several models.

    It raises `StateError` if two have read the same file or partition, if they differ in a setting,
    or if one has learnt records that its snapshot does not hold. Of a model with `memory`, only the
    recent records are taken. The result refines if any of them does. Trackers give a tracker, in
    which a unit that several have seen is added up.

    Parameters
    ----------
    paths
        State folders, or files of models that have a monitor.
    check
        Whether to compare the result with the batch reference.

    Returns
    -------
    A `MergingMonitor` around the merged model.

    Examples
    --------
    >>> from online_eb import MergingMonitor, NewtonPoissonEB, merge
    >>> for name, counts in {"east.oeb": [0, 3, 1], "west.oeb": [2, 0]}.items():
    ...     monitor = MergingMonitor(NewtonPoissonEB())
    ...     monitor.learn_many(counts)
    ...     monitor.save(name)
    >>> merge(["east.oeb", "west.oeb"], check=False).n
    5

    """
    locations = list(map(located, as_list(paths)))
    if not locations:
        raise InputError("there is nothing to merge")
    first = _open_monitor(locations[0])
    scoring = first.provenance.scoring
    provenance = Provenance({}, {k: scoring[k] for k in ("level", "above", "per") if k in scoring})
    skipped = 0
    refine = False
    owners: dict[str, Location] = {}
    snapshots: list[Snapshot] = []
    merged = MergingMonitor(first.model.clone())
    if merged.adjuster is not None:
        merged.adjuster.errors = first.adjuster.errors
    units = None if merged.tracker is None else _UnitMerger(merged.tracker)
    for index, path in enumerate(locations):
        monitor = _open_monitor(path) if index else first
        _check_settings(locations[0], first, path, monitor)
        origins = monitor.provenance.origins
        snapshot = _records_of(path, monitor)
        if shared := [key for key in origins if key in owners]:
            name = origins[shared[0]]
            raise StateError(f"{owners[shared[0]]} and {path} overlap: both have read {name}")
        if (
            snapshot.n
            and snapshot in snapshots
            and _same_units(locations[snapshots.index(snapshot)], monitor)
        ):
            twin = locations[snapshots.index(snapshot)]
            if not origins or twin not in owners.values():  # nothing else tells them apart
                raise StateError(f"{twin} and {path} overlap: they hold the very same records")
        owners |= dict.fromkeys(origins, path)
        snapshots.append(snapshot)
        provenance.origins |= origins
        skipped += monitor.n_skipped
        refine = refine or monitor.learner.refine
        if units:
            units.add(path, monitor.tracker.fleet)
    if not any(snapshot.n for snapshot in snapshots):
        raise StateError("none of the states has learnt a record")
    merged.learner.refine = refine
    merged.provenance = provenance
    merged.count_skipped(skipped)
    if units is None:
        fit_snapshot(merged, sum(snapshots[1:], snapshots[0]), check)
        return merged
    units.finish()
    merged.reschedule()
    if check:
        merged.check()
    return merged


class _UnitMerger:
    """Adds up the units of several fleets, in a new tracker."""

    def __init__(self, tracker: UnitTracker) -> None:
        self._tracker = tracker
        self._table = UnitTable(len(tracker.schema.counts), tracker.schema.by is not None)
        self._records = 0
        self._window: float | None = None

    def add(self, path: Location, fleet: Fleet) -> None:
        if self._window not in (None, fleet.window):
            raise StateError(f"{path} and the states before it differ in their windows")
        self._window = fleet.window
        self._tracker.fleet.add_evidence(fleet)
        fleet.absorb_level()
        self._table.add_table(fleet.table, fleet.half_life, fleet.window)
        self._records += fleet.n

    def finish(self) -> None:
        self._table.sort()
        self._tracker.fleet.window = self._window or 0.0
        self._tracker.fleet.adopt(self._table, self._records)


def _same_units(path: Location, monitor: MergingMonitor) -> bool:
    """Two trackers with equal snapshots may yet know other units. Plain models know none."""
    if monitor.tracker is None:
        return True
    other = _open_monitor(path).tracker
    return bool(other.fleet.table.index.labels == monitor.tracker.fleet.table.index.labels)


def _open_monitor(path: Location) -> MergingMonitor:
    saved = open_saved(path)
    if saved.monitor is None and saved.model.tracker is not None:
        return MergingMonitor(saved.model)  # a tracker holds all that is needed
    monitor = saved.monitor
    if monitor is None:
        raise StateError(f"{path} was saved without a monitor, so it has no snapshot to merge")
    return monitor


def _records_of(path: Location, monitor: MergingMonitor) -> Snapshot:
    if monitor.tracker is not None or monitor.snapshot.n == monitor.n:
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
    first_path: Location, first: MergingMonitor, path: Location, other: MergingMonitor
) -> None:
    theirs = comparable_settings(other)
    for name, value in comparable_settings(first).items():
        if theirs.get(name) != value and name != "refine":
            raise StateError(
                f"{first_path} and {path} are incompatible: {name} is {value!r:.80} in one and "
                f"{theirs.get(name)!r:.80} in the other"
            )
