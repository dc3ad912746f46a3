"""Finding out whose clock is wrong, when the times of successive records disagree."""

from __future__ import annotations

import collections
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from online_eb.numerics.arrays import Floats, Ints

_AROUND = 12  # records on each side of a disagreement, whose units say which side is the usual one
_SIGHTINGS = 4  # in a row and of a like size, which show a clock and not a record's delay
_MOST_LOOKS = 50  # in a batch
_MOST_UNITS = 100  # that are suspected, and as many that are named


class SkewFinder:
    """Looks where a record's time is well before that of the record that it follows.

    Of those two units, the one whose time fewer of the units around them share is suspected.
    """

    def __init__(self, tolerance: float) -> None:
        self.named: list[int] = []
        """The hashes of the units that have been found."""
        self._tolerance = tolerance
        self._sightings: dict[int, collections.deque[float]] = {}
        self._tails: dict[int, tuple[Ints, Floats, pa.Array]] = {}

    def look(
        self, partition: int, hashes: Ints, times: Floats, units: pa.Array
    ) -> Iterator[tuple[str, float]]:
        """Yield each unit that these records show to be wrong, and by how much it is ahead."""
        seen = 0
        if partition in self._tails:
            last_hashes, last_times, last_units = self._tails[partition]
            seen = len(last_times)
            hashes = np.concatenate([last_hashes, hashes])
            times = np.concatenate([last_times, times])
            units = pa.concat_arrays([last_units, units])
        tail = np.arange(max(len(times) - 2 * _AROUND, 0), len(times))
        self._tails[partition] = hashes[tail], times[tail], units.take(tail)

        rows = np.flatnonzero(times[:-1] - times[1:] > self._tolerance) + 1
        rows = rows[(rows >= seen) & (hashes[rows] != hashes[rows - 1])]
        rows = rows[~np.isin(hashes[rows], self.named) & ~np.isin(hashes[rows - 1], self.named)]
        for row in rows[:_MOST_LOOKS].tolist():
            suspect = _suspect(hashes, times, row)
            if suspect is None or len(self.named) >= _MOST_UNITS:
                continue
            size = float(times[row - 1] - times[row])
            skew = self._settled(int(hashes[suspect]), size if suspect < row else -size)
            if skew is not None:
                yield units[suspect].as_py(), skew

    def _settled(self, hashed: int, skew: float) -> float | None:
        """Take in one more sighting, and give the unit's skew if it has just become certain."""
        if hashed in self.named:
            return None
        if len(self._sightings) >= _MOST_UNITS and hashed not in self._sightings:
            del self._sightings[next(iter(self._sightings))]
        sightings = self._sightings.setdefault(hashed, collections.deque(maxlen=_SIGHTINGS))
        sightings.append(skew)
        usual = float(np.median(sightings))
        if len(sightings) < _SIGHTINGS or np.ptp(sightings) > abs(usual) / 2:
            return None
        self.named.append(hashed)
        return usual


def _suspect(hashes: Ints, times: Floats, row: int) -> int | None:
    """Give `row` or the one before it. If that unit is on both sides, its record only strayed."""
    around = slice(max(row - _AROUND, 0), row + _AROUND)
    drop = times[row - 1] - times[row]
    # Times rise as the records go on, so each is compared with those of its own side of the drop.
    before = slice(around.start, row - 1)
    after = slice(row + 1, around.stop)
    is_ahead_before = times[before] > times[row] + drop / 2
    is_behind_after = times[after] < times[row - 1] - drop / 2
    ahead = {hashes[row - 1], *hashes[before][is_ahead_before]}
    behind = {hashes[row], *hashes[after][is_behind_after]}
    if len(ahead) <= len(behind):
        return None if hashes[row - 1] in behind else row - 1
    return None if hashes[row] in ahead else row
