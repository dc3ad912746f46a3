"""How far out of line some records are."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from online_eb.habits.layout import HIGH, LOW, SUSTAINED_HIGH, SUSTAINED_LOW
from online_eb.habits.watcher import Seen
from online_eb.numerics.arrays import Floats

COLUMNS = {
    "surprise": HIGH,
    "surprise_low": LOW,
    "sustained": SUSTAINED_HIGH,
    "sustained_low": SUSTAINED_LOW,
}


class Verdicts(NamedTuple):
    """For each count, what is seen of the records, with a view filled in for every one."""

    seen: list[Seen]

    @classmethod
    def blank(cls, records: int, dim: int) -> Verdicts:
        """Make verdicts in which no unit is known."""
        return cls([Seen.blank(records) for _ in range(dim)])

    def fill_in(
        self, rows: np.ndarray, means: Floats, sds: Floats, high: Floats, low: Floats
    ) -> None:
        """Judge the records of units that are not known, by forecasts from their few records."""
        for k, seen in enumerate(self.seen):
            views = seen.views
            views["normal"][rows] = means[:, k]
            views["sd"][rows] = sds[:, k]
            views["surprises"][rows] = np.column_stack([high[:, k], low[:, k]] * 2)
            views["distance"][rows] = 0.0
            views["is_known"][rows] = 0.0

    def columns(self) -> dict[str, Floats]:
        """Give the surprises and the normal counts, each shaped (records, counts)."""
        surprises = np.stack([seen.views["surprises"] for seen in self.seen], axis=1)
        normals = np.stack([seen.views["normal"] for seen in self.seen], axis=1)
        columns = {name: surprises[:, :, place] for name, place in COLUMNS.items()}
        return columns | {"normal": normals}
