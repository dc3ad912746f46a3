"""Incidents as the rows that users see."""

from __future__ import annotations

import dataclasses
import datetime
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from online_eb.alerts.incidents import Incident
from online_eb.records.keys import ONE_SERIES, fields_of, key_columns
from online_eb.records.schema import Schema, free_name
from online_eb.records.times import LEAST_EPOCH
from online_eb.records.zones import iso_time, zone_named

if TYPE_CHECKING:
    import pyarrow as pa


@dataclasses.dataclass(frozen=True)
class IncidentRows:
    """Lays incidents out in columns. Given a window's `spelling`, times are those of windows."""

    schema: Schema
    spelling: Callable[[float], Any] | None = None

    def table(self, incidents: Sequence[Incident]) -> pa.RecordBatch:
        """Give a row for each incident, as it is now."""
        import pyarrow as pa

        def column(value_of: Callable[[Incident], Any], kind: Any = None) -> pa.Array:
            return pa.array(list(map(value_of, incidents)), kind)

        text = pa.string()
        columns = [
            ("incident", column(lambda one: one.number, pa.int64())),
            ("status", column(lambda one: "resolved" if one.ending else "firing", text)),
            ("scope", column(scope_of, text)),
            *key_columns(column(lambda one: one.unit, text), self.schema.unit).items(),
            ("side", column(side_of, text)),
            ("started", column(lambda one: self.spelt(one.started))),
            (self._time_name, column(lambda one: self.spelt(one.time))),
            ("count", column(lambda one: min(int(one.count), 2**62), pa.int64())),
            ("normal", column(lambda one: one.normal, pa.float64())),
            ("surprise", column(lambda one: one.surprise, pa.float64())),
            ("units", column(lambda one: one.units, pa.int64())),
            ("ending", column(lambda one: one.ending, text)),
            ("worst", column(lambda one: self.names_of(one.worst) or None, text)),
        ]
        if self.schema.joint:
            columns.append(
                ("counted", column(lambda one: self.schema.counts[one.coordinate], text))
            )
        names: list[str] = []
        for name, _ in columns:
            names.append(free_name(str(name), names))
        return pa.record_batch([values for _, values in columns], names)

    def dicts(self, incidents: Sequence[Incident]) -> list[dict[str, Any]]:
        """Give the same rows as dicts."""
        return self.table(incidents).to_pylist() if incidents else []

    def parts_of(self, unit: str) -> dict[str, str]:
        """Give the value of each of a unit's fields."""
        import pyarrow as pa

        columns = key_columns(pa.array([unit], pa.string()), self.schema.unit)
        return {str(name): column[0].as_py() or "" for name, column in columns.items()}

    def name_of(self, unit: str) -> str:
        """Spell a unit's label for people."""
        if self.schema.unit == ONE_SERIES:
            return "the series"
        if len(fields_of(self.schema.unit)) == 1:
            return unit
        return "/".join(self.parts_of(unit).values())

    def names_of(self, units: list[str]) -> str:
        """List some units for people."""
        return ", ".join(map(self.name_of, units))

    def spelt(self, time: float) -> Any:
        """Spell a time: in ISO 8601, unless times are numbers of periods or of records."""
        if self.spelling is not None:
            return self.spelling(time)
        zone = self.schema.time_rule.timezone
        if time >= LEAST_EPOCH and self.schema.time is not None:
            return iso_time(time, datetime.UTC if zone is None else zone_named(zone))
        return int(time) if time.is_integer() else time

    @property
    def _time_name(self) -> str:
        return "window" if self.spelling else self.schema.time or "record"


def scope_of(incident: Incident) -> str:
    """Say whether an incident is a unit's or the fleet's."""
    return "fleet" if incident.unit is None else "unit"


def side_of(incident: Incident) -> str:
    """Say whether the counts of an incident are too high or too low."""
    return "high" if incident.side > 0 else "low"
