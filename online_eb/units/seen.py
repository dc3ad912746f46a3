"""What a monitor has seen, where it watches a tracker: the units, each once."""

from __future__ import annotations

from typing import TYPE_CHECKING

from online_eb.errors import InputError
from online_eb.messages import option
from online_eb.model.seen import Seen
from online_eb.records.snapshot import Snapshot
from online_eb.units import population

if TYPE_CHECKING:
    from online_eb.units.history import UnitHistory


class SeenUnits(Seen):
    """What a model has `Seen` if it tracks units. Its history holds them, so this keeps nothing."""

    growth = 8  # a check on units' sums costs more, and more records of the same units change less

    def __init__(self, history: UnitHistory) -> None:
        self._history = history
        self._latest: tuple[int, Snapshot] | None = None

    @property
    def n(self) -> int:
        return self._history.n

    @property
    def snapshot(self) -> Snapshot:
        if self._latest is None or self._latest[0] != self.n or not self.n:
            self._latest = self.n, self._history.fleet.snapshot()
        return self._latest[1]

    @property
    def basis(self) -> Snapshot:
        """The units as they were when G was last learnt. Against later ones it would seem off."""
        basis = self._history.fleet.basis
        return self.snapshot if basis is None else basis

    @property
    def whole_counts(self) -> Snapshot:
        fleet = self._history.fleet
        if not fleet.table.is_censored:
            return population.snapshot_of_totals(fleet.table, fleet.has_trials)
        if fleet.current_half_life is not None:
            raise InputError(
                "the units' hidden counts are kept only as they have faded, so they cannot be "
                f"summed: fit the model again with {option('half_life', 'none')}"
            )
        return self.snapshot
