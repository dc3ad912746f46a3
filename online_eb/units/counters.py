"""Running totals, and how much each has increased since its unit's last."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from online_eb.numerics.arrays import Floats, Ints, Mask, enlarged
from online_eb.numerics.jit import kernel
from online_eb.units.index import UnitIndex

if TYPE_CHECKING:
    import pyarrow as pa


class Increases(NamedTuple):
    """What some samples of running totals say."""

    values: Floats
    """A row for each sample. It is NaN for a unit's first, and for one that is stale."""
    is_stale: Mask
    """Which samples are no newer than one that was taken before them."""

    def at(self, rows: slice | Ints) -> Increases:
        """Return those of some of the samples."""
        return Increases(self.values[rows], self.is_stale[rows])


class Counters:
    """The latest sample of each unit. A total that falls has restarted from zero."""

    def __init__(self, width: int) -> None:
        """A sample has so many totals."""
        self._index = UnitIndex()
        self._latest = np.empty((0, 1 + width))

    def advance(self, units: pa.Array, times: Floats | None, totals: Floats) -> Increases:
        """Take in samples, in order. A total that is NaN says nothing."""
        known = len(self._index)
        rows = self._index.add(units)
        self._latest = enlarged(self._latest, len(self._index))
        self._latest[known : len(self._index)] = np.nan
        times = np.full(len(rows), np.nan) if times is None else np.array(times)
        increases = Increases(np.full(totals.shape, np.nan), np.zeros(len(rows), bool))
        _advance(self._latest, rows, times, np.array(totals, order="C"), *increases)
        return increases

    def get_state(self) -> dict[str, Any]:
        """Give the samples as plain data that shares their memory."""
        return {"units": self._index.get_state(), "latest": self._latest[: len(self._index)]}

    def set_state(self, state: dict[str, Any]) -> None:
        """Continue from what `get_state` gave."""
        self._index = UnitIndex.from_state(state["units"])
        self._latest = state["latest"].reshape(len(self._index), self._latest.shape[1])


@kernel
def _advance(
    latest: Floats, rows: Ints, times: Floats, totals: Floats, increases: Floats, is_stale: Mask
) -> None:
    """A row of `latest` holds a time, and then the totals."""
    width = totals.shape[1]
    for i in range(len(rows)):
        if math.isnan(totals[i, 0]):
            continue
        own = latest[rows[i]]
        has_risen = False
        for k in range(width):
            has_risen |= totals[i, k] > own[1 + k]
        # A total that has risen is the newer one, whatever a wrong clock says.
        if times[i] <= own[0] and not has_risen:
            is_stale[i] = True
            continue
        own[0] = times[i]
        for k in range(width):
            has_restarted = totals[i, k] < own[1 + k]
            increases[i, k] = totals[i, k] if has_restarted else totals[i, k] - own[1 + k]
            own[1 + k] = totals[i, k]
