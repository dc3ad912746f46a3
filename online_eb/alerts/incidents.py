"""Turning surprises into incidents, each of which is announced when it begins and when it ends."""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from online_eb.errors import InputError
from online_eb.habits.layout import HIGH, IN_LINE, LOW, NEW_NORMAL, SUSTAINED_HIGH, SUSTAINED_LOW
from online_eb.habits.normal import HOLDING_SURPRISE
from online_eb.habits.rounds import NOTABLE, are_many
from online_eb.habits.watcher import Seen
from online_eb.messages import option
from online_eb.numerics.arrays import Floats
from online_eb.records.columns import as_number
from online_eb.records.records import Records

SIDES = {"high": (1,), "low": (-1,), "both": (1, -1)}
RECOVERED, BECAME_NORMAL = "recovered", "new normal"

_LEAST_CALM = 3  # records in line, after which an incident is over
_FAR = 3.0  # sd from its own normal, at which a unit counts as part of the fleet's incident
_WORST = 3  # units that a fleet's incident names
_AT_ONCE = 2  # units that are announced before a round has shown whether it is the fleet's trouble
_MOST_POINTS = 80
_REMEMBERED = 6


class Rule(NamedTuple):
    """The surprise at which something is out of line, and on which sides."""

    threshold: float
    sides: tuple[int, ...]

    @classmethod
    def of(cls, threshold: float, alert_on: str, name: str = "incidents") -> Rule:
        """Read the options as users give them."""
        if alert_on not in SIDES:
            raise InputError(f"{option('alert_on')} must be high, low or both, not {alert_on!r}")
        if as_number(threshold) is None or not 0 <= threshold < math.inf:
            raise InputError(f"{option(name)} must be a surprise of 0 or more, not {threshold!r}")
        return cls(float(threshold), SIDES[alert_on])


@dataclasses.dataclass
class Incident:
    """A unit, or the whole fleet, that is or was out of line."""

    unit: str | None
    coordinate: int
    """Which of the model's counts it is in."""
    side: int
    started: float
    number: int = 0
    """It is 0 until the incident is announced."""
    time: float = 0.0
    count: float = 0.0
    normal: float = 0.0
    """These three are of its latest record."""
    surprise: float = 0.0
    """The highest so far."""
    units: int = 1
    worst: list[str] = dataclasses.field(default_factory=list)
    ending: str | None = None
    calm: int = 0
    was_held: bool = False
    """Whether the model has kept it from teaching its baseline."""
    lead_up: int = 0
    points: list[list[float]] = dataclasses.field(default_factory=list)
    """The count, the normal and its sd, for that many records before it, and then for its own."""

    def follow(self, time: float, count: float, view: Any, threshold: float) -> None:
        """Take in its next record, which may end it."""
        surprise = _surprise(view["surprises"], self.side)
        self.time = time
        self.count = count
        self.normal = float(view["normal"])
        self.surprise = max(self.surprise, surprise)
        if len(self.points) < _MOST_POINTS:
            self.points.append([count, self.normal, float(view["sd"])])
        self.was_held |= bool(view["state"] == self.side)
        is_calm = view["state"] == IN_LINE and surprise < min(threshold, NOTABLE)
        self.calm = self.calm + 1 if is_calm else 0
        if view["state"] == NEW_NORMAL:
            self.ending = BECAME_NORMAL
        elif self.was_held and view["state"] != self.side:
            self.ending = RECOVERED
        elif self.calm >= _LEAST_CALM:  # a young unit's forecast may simply have caught up
            first_count, first_normal, _ = np.sqrt(self.points[self.lead_up])
            has_moved = abs(math.sqrt(count) - first_count) < abs(math.sqrt(count) - first_normal)
            self.ending = BECAME_NORMAL if has_moved and not view["is_known"] else RECOVERED


@dataclasses.dataclass
class _Troubles:
    """All that is out of line in one count."""

    units: dict[str, Incident] = dataclasses.field(default_factory=dict)
    fleet: Incident | None = None
    distances: dict[str, float] = dataclasses.field(default_factory=dict)
    """Those of this round's units that are far from their own normal."""
    announced: int = 0
    """How many units have been announced in this round."""

    def get_state(self) -> dict[str, Any]:
        """Give the fields as plain data, in which no unit's label is a key."""
        state = dataclasses.asdict(self)
        return state | {"units": [*state["units"].values()], "distances": [*self.distances.items()]}


class Incidents:
    """The incidents that are open, and the notices that no one has yet taken."""

    def __init__(self, dim: int) -> None:
        self.rule: Rule | None = None
        self._troubles = [_Troubles() for _ in range(dim)]
        self._announced = 0
        self._ended: list[Incident] = []
        self._notices: list[Incident] = []

    @property
    def open(self) -> list[Incident]:
        """Those that have been announced and have not ended, the oldest first."""
        every = [one for own in self._troubles for one in (*own.units.values(), own.fleet)]
        return sorted((one for one in every if one and one.number), key=lambda one: one.number)

    @property
    def latest(self) -> list[Incident]:
        """The last few that were announced, whether or not they have ended."""
        return sorted([*self._ended, *self.open], key=lambda one: one.number)[-_REMEMBERED:]

    def take_notices(self) -> list[Incident]:
        """Give a copy of each incident as it was when it began or ended, since the last call."""
        notices, self._notices = self._notices, []
        return notices

    def follow(
        self,
        records: Records,
        times: Floats,
        seen: list[Seen],
        normal_after: float,
        is_window: bool,
    ) -> None:
        """Take in records that have been judged, with the rounds that they ended."""
        assert records.units is not None
        steps = []
        for k, own in enumerate(seen):
            steps += [(int(ended["place"]), False, k, j) for j, ended in enumerate(own.rounds)]
            steps += [(row, True, k, row) for row in self._rows_to_follow(records, k, own.views)]
        for _, is_record, k, j in sorted(steps):
            own = seen[k]
            if is_record:
                record = records.units[j].as_py(), float(times[j]), float(records.counts[j, k])
                self._follow_unit(k, *record, own.views[j], own.lead_ups[j], is_window)
            else:
                self._follow_fleet(k, own.rounds[j], own.rounds_lead_ups[j])
                self._end_round(k, float(own.rounds[j]["time"]), normal_after)
        for k in range(len(seen) if is_window and len(records) else 0):
            self._end_round(k, float(times[0]), normal_after)

    def get_state(self) -> dict[str, Any]:
        """Give the incidents as plain data."""
        return {
            "troubles": [own.get_state() for own in self._troubles],
            "announced": self._announced,
            "ended": list(map(dataclasses.asdict, self._ended)),
            "notices": list(map(dataclasses.asdict, self._notices)),
        }

    def set_state(self, state: dict[str, Any]) -> None:
        """Continue from what `get_state` gave."""
        self._announced = int(state["announced"])
        self._ended = [Incident(**fields) for fields in state["ended"]]
        self._notices = [Incident(**fields) for fields in state["notices"]]
        for own, saved in zip(self._troubles, state["troubles"], strict=True):
            own.units = {one["unit"]: Incident(**one) for one in saved["units"]}
            own.fleet = saved["fleet"] and Incident(**saved["fleet"])
            own.distances = dict(saved["distances"])
            own.announced = int(saved["announced"])

    def _rows_to_follow(self, records: Records, k: int, views: np.ndarray) -> list[int]:
        """Find the records that are out of line, and all those of units that are or will be."""
        import pyarrow as pa
        import pyarrow.compute as pc

        assert self.rule is not None
        assert records.units is not None
        are_surprising = views["surprises"].max(axis=1, initial=0) >= self.rule.threshold
        chosen = are_surprising | (np.abs(views["distance"]) >= _FAR)
        labels = [*self._troubles[k].units]
        if are_surprising.any():
            labels += records.units.filter(are_surprising).to_pylist()
        if labels:
            known = pa.array(labels, records.units.type)
            chosen |= pc.is_in(records.units, known).to_numpy(zero_copy_only=False)
        return np.flatnonzero(chosen & (records.exposures_or_ones > 0)).tolist()

    def _side_of(self, view: Any) -> int:
        """Give the side on which a record begins an incident, or 0."""
        assert self.rule is not None
        surprise, side = max((_surprise(view["surprises"], side), side) for side in self.rule.sides)
        # The record with which a change ends still has the sustained surprise of that change.
        is_over = view["is_known"] and view["state"] == IN_LINE and surprise >= HOLDING_SURPRISE
        if is_over or view["state"] == NEW_NORMAL or surprise < self.rule.threshold:
            return 0
        return side

    def _follow_unit(
        self,
        k: int,
        unit: str,
        time: float,
        count: float,
        view: Any,
        lead_up: np.ndarray,
        is_window: bool,
    ) -> None:
        assert self.rule is not None
        own = self._troubles[k]
        if abs(view["distance"]) >= _FAR:
            own.distances[unit] = float(view["distance"])
        incident = own.units.get(unit)
        is_new = incident is None
        if incident is None:
            if not (side := self._side_of(view)):
                return
            incident = own.units[unit] = _begun(unit, k, side, time, view, lead_up)
        incident.follow(time, max(count, 0.0), view, self.rule.threshold)
        if incident.ending:
            self._end(incident)
        elif not is_window and (not is_new or own.announced < _AT_ONCE):
            self._announce_unless_fleets(incident)

    def _follow_fleet(self, k: int, ended: Any, lead_up: np.ndarray) -> None:
        assert self.rule is not None
        own = self._troubles[k]
        view = ended["fleet"]
        time = float(ended["time"])
        if own.fleet is None:
            crowded = [
                side for side in self.rule.sides if self._is_crowded(own, side, ended["units"])
            ]
            if not (side := self._side_of(view) or next(iter(crowded), 0)):
                return
            own.fleet = _begun(None, k, side, time, view, lead_up)
        fleet = own.fleet
        fleet.follow(time, float(ended["count"]), view, self.rule.threshold)
        troubled = {unit: one for unit, one in own.units.items() if one.side == fleet.side}
        distances = {unit: fleet.side * distance for unit, distance in own.distances.items()}
        out = dict.fromkeys(troubled, 0.0) | {u: far for u, far in distances.items() if far > 0}
        fleet.units = len(out)
        fleet.worst = sorted(out, key=lambda unit: (-out[unit], unit))[:_WORST]
        if fleet.ending == BECAME_NORMAL:  # and so it has for the units that were part of it
            own.units = {u: one for u, one in own.units.items() if one.number or u not in troubled}
        elif self._is_crowded(own, fleet.side, ended["units"]):
            typical = float(np.median([one.surprise for one in troubled.values()]))
            fleet.surprise = max(fleet.surprise, typical)
            fleet.ending = None
            fleet.calm = 0
        if fleet.ending:
            self._end(fleet)
        elif not fleet.number:
            self._announce(fleet)

    @staticmethod
    def _is_crowded(own: _Troubles, side: int, units: float) -> bool:
        """Whether many units are out of line on a side, not all with incidents of their own."""
        troubled = [one for one in own.units.values() if one.side == side]
        return are_many(len(troubled), units) and not all(one.number for one in troubled)

    def _end_round(self, k: int, time: float, normal_after: float) -> None:
        own = self._troubles[k]
        for incident in list(own.units.values()):
            if time - incident.time > normal_after:  # the unit has stopped reporting
                incident.time = time
                incident.ending = BECAME_NORMAL
                self._end(incident)
            else:
                self._announce_unless_fleets(incident)
        own.distances = {}
        own.announced = 0

    def _announce_unless_fleets(self, incident: Incident) -> None:
        own = self._troubles[incident.coordinate]
        if not incident.number and not (own.fleet and own.fleet.side == incident.side):
            own.announced += 1
            self._announce(incident)

    def _announce(self, incident: Incident) -> None:
        self._announced += 1
        incident.number = self._announced
        self._notify(incident)

    def _end(self, incident: Incident) -> None:
        own = self._troubles[incident.coordinate]
        if incident.unit is None:
            own.fleet = None
        else:
            del own.units[incident.unit]
            incident.units = 0
        if incident.number:
            self._ended = [*self._ended, incident][-_REMEMBERED:]
            self._notify(incident)

    def _notify(self, incident: Incident) -> None:
        self._notices.append(dataclasses.replace(incident, points=[], lead_up=0))


def _surprise(surprises: Floats, side: int) -> float:
    kinds = (HIGH, SUSTAINED_HIGH) if side > 0 else (LOW, SUSTAINED_LOW)
    return float(max(surprises[kind] for kind in kinds))


def _begun(
    unit: str | None, k: int, side: int, time: float, view: Any, lead_up: np.ndarray
) -> Incident:
    dispersion = float(view["sd"] ** 2 / max(view["normal"], 1e-100))
    points = [[y, mean, math.sqrt(dispersion * mean)] for y, mean in lead_up.tolist() if mean > 0]
    return Incident(unit, k, side, time, lead_up=len(points), points=points)
