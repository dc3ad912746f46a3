"""One model from several, each of which has seen its own part of the data."""

from __future__ import annotations

from collections.abc import Sequence

from online_eb.errors import InputError, StateError
from online_eb.jobs.files.job import as_list
from online_eb.jobs.fit.teaching import teach
from online_eb.monitoring.monitor import MergingMonitor, monitored
from online_eb.monitoring.provenance import Provenance
from online_eb.persistence.models import comparable_settings, open_saved
from online_eb.records.snapshot import Snapshot
from online_eb.storage.stores import Address, Location, located
from online_eb.units.fleet import Fleet
from online_eb.units.history import UnitSummary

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
    provenance = Provenance(
        {}, {k: scoring[k] for k in ("level", "above", "below", "per") if k in scoring}
    )
    skipped = 0
    refine = False
    owners: dict[str, Location] = {}
    merged = MergingMonitor(first.model.clone())
    parts = _Records() if merged.fleet is None else _Units(merged.fleet)
    snapshots: list[Snapshot] = []
    for index, path in enumerate(locations):
        monitor = _open_monitor(path) if index else first
        _check_settings(locations[0], first, path, monitor)
        origins = monitor.provenance.origins
        if shared := [key for key in origins if key in owners]:
            name = origins[shared[0]]
            raise StateError(f"{owners[shared[0]]} and {path} overlap: both have read {name}")
        snapshot = parts.add(path, monitor)
        if snapshot.n and snapshot in snapshots:
            twin = locations[snapshots.index(snapshot)]
            is_told_apart = origins and twin in owners.values()
            if not is_told_apart and parts.are_alike(twin, monitor):
                raise StateError(f"{twin} and {path} overlap: they hold the very same records")
        owners |= dict.fromkeys(origins, path)
        snapshots.append(snapshot)
        provenance.origins |= origins
        skipped += monitor.n_skipped
        refine = refine or monitor.refine
    if not any(snapshot.n for snapshot in snapshots):
        raise StateError("none of the states has learnt a record")
    merged.refine = refine
    merged.provenance = provenance
    merged.count_skipped(skipped)
    teach(merged, parts.summary(), check)
    return merged


class _Records:
    """Adds up the snapshots of models in which each record is a unit."""

    def __init__(self) -> None:
        self._snapshots: list[Snapshot] = []

    def add(self, path: Location, monitor: MergingMonitor) -> Snapshot:
        """Take in a model, and give the snapshot that it has brought."""
        snapshot: Snapshot | None = monitor.recent
        if monitor.snapshot.n != monitor.n:  # it learnt some before it had a monitor
            snapshot = None if monitor.memory else monitor.path.prior.snapshot
        if snapshot is None:
            raise StateError(
                f"{path} has learnt {monitor.n:,} records, but its snapshot holds only the "
                f"{monitor.snapshot.n:,} that its monitor saw, so merging would lose the rest. "
                "Wrap a learner in its monitor before it learns"
            )
        self._snapshots.append(snapshot)
        return snapshot

    def are_alike(self, path: Location, monitor: MergingMonitor) -> bool:
        """Whether two models with equal snapshots have the same units, as far as they know."""
        return True

    def summary(self) -> Snapshot:
        return sum(self._snapshots[1:], self._snapshots[0])


class _Units:
    """Adds up the units of several models, for a new fleet."""

    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        self._records = 0
        self._window: float | None = None

    def add(self, path: Location, monitor: MergingMonitor) -> Snapshot:
        snapshot = monitor.recent
        fleet = monitor.fleet
        if self._window not in (None, fleet.window):
            raise StateError(f"{path} and the states before it differ in their windows")
        self._window = self._fleet.window = fleet.window
        self._fleet.add_evidence(fleet)
        fleet.end_period()
        fleet.absorb_level()
        self._fleet.has_windows = fleet.has_windows
        self._fleet.table.add_table(fleet.table, fleet.half_life, fleet.window)
        self._records += fleet.n
        return snapshot

    def are_alike(self, path: Location, monitor: MergingMonitor) -> bool:
        other = open_saved(path).model
        return bool(other.fleet.table.index.labels == monitor.fleet.table.index.labels)

    def summary(self) -> UnitSummary:
        self._fleet.table.sort()
        return UnitSummary(self._fleet, self._fleet.table, self._records)


def _open_monitor(path: Location) -> MergingMonitor:
    saved = open_saved(path)
    saved.warn_of_open_windows("merged")
    if saved.monitor is None and saved.model.fleet is None:  # a fleet holds all that is needed
        raise StateError(f"{path} was saved without a monitor, so it has no snapshot to merge")
    return monitored(saved.model)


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
