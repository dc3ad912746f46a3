"""What a job knows of a model that the model could not know of itself."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

from online_eb.batch.totals import Unseen

EXAMPLES = 15  # of the top units, the rejected rows and the alerts


class TopUnit(NamedTuple):
    """A row with a high rate."""

    rate_low: float
    row: dict[str, Any]
    scores: dict[str, Any]


class Alert(NamedTuple):
    """A count that was far from its unit's forecast."""

    unit: str
    time: float | None
    name: str
    """Which count it was."""
    value: float
    expected: float
    surprise: float
    is_high: bool


@dataclasses.dataclass
class RowStats:
    """How many rows there were, and a few to look at."""

    rows: int = 0
    empty: int = 0
    invalid: int = 0
    rejects: list[dict[str, Any]] = dataclasses.field(default_factory=list)
    top: list[TopUnit] = dataclasses.field(default_factory=list)
    """The rows whose intervals start highest."""
    totals: int = 0
    """The rows that were totals or footers."""

    @property
    def unused(self) -> int:
        """How many rows were no records."""
        return self.empty + self.invalid + self.totals

    def add(self, other: RowStats) -> None:
        """Take in the rows that come next."""
        self.rows += other.rows
        self.empty += other.empty
        self.invalid += other.invalid
        self.totals += other.totals
        self.rejects = (self.rejects + other.rejects)[:EXAMPLES]
        self.top = sorted(self.top + other.top, key=lambda unit: -unit.rate_low)[:EXAMPLES]


@dataclasses.dataclass
class Provenance:
    """Where a model's records came from, and how they were scored."""

    origins: dict[str, str] = dataclasses.field(default_factory=dict)
    """A key and a name for each file or partition that was read. `merge` sees overlap by them."""
    scoring: dict[str, Any] = dataclasses.field(default_factory=dict)
    """The level and the threshold, and what a false discovery rate flagged."""
    frequency_table: list[str] | None = None
    """The columns of counts and of units, if the input looked like a table of frequencies."""
    alerts: list[Alert] = dataclasses.field(default_factory=list)
    """A stream's latest, the oldest first."""
    unseen: Unseen | None = None
    """What a sampler made of the units with no event, when truncated files were fitted."""
    row_stats: RowStats = dataclasses.field(default_factory=RowStats)
    """The job's rows in brief. They quote the user's data, so they are never saved."""
    note_on_zeros: str | None = None
    """What may have become of the zeros, if files that were fitted showed none."""

    def rows_summary(self, scored: bool) -> str:
        """Say what became of a job's rows."""
        stats = self.row_stats
        verb = "Scored" if scored else "Used"
        text = (
            f"{verb} {stats.rows - stats.unused:,} of {stats.rows:,} rows; "
            f"{stats.empty:,} had an empty count and {stats.invalid:,} were invalid."
        )
        if stats.totals:
            text += f" Left out {stats.totals:,} as totals or footers."
        if flagged := self.scoring.get("flagged"):
            text += f" Flagged {' and '.join(f'{units:,}' for units in flagged)}."
        return text

    def get_state(self) -> dict[str, Any]:
        """The sections of a model file."""
        return {
            "origins": self.origins,
            "scoring": self.scoring,
            "frequency_table": self.frequency_table,
            "alerts": [list(alert) for alert in self.alerts],
            "unseen": self.unseen and dataclasses.asdict(self.unseen),
            "note_on_zeros": self.note_on_zeros,
        }

    @classmethod
    def from_state(cls, document: dict[str, Any]) -> Provenance:
        """Read the provenance from a model file, which may have none of its sections."""
        return cls(
            dict(document.get("origins", {})),
            dict(document.get("scoring", {})),
            document.get("frequency_table"),
            [Alert(*alert) for alert in document.get("alerts", ())],
            Unseen(**document["unseen"]) if document.get("unseen") else None,
            note_on_zeros=document.get("note_on_zeros"),
        )
