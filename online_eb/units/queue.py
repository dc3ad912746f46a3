"""Single records on their way to a fleet, which learns a batch far faster than its records."""

from __future__ import annotations

import math
from typing import Any

from online_eb import limits
from online_eb.records.records import FIELDS, Record, from_fields, new_record
from online_eb.units.fleet import Fleet
from online_eb.units.table import Past, fading, next_time

_MOST_QUEUED = 2**16


class RecordQueue:
    """Holds records until something asks for the fleet, or the fleet has something to learn.

    G stays as it is until then, so a rate needs only its unit's sums. Those are followed here.
    """

    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        self._fields: list[Any] = []
        self._room = 0
        self._pasts: dict[Any, Past] = {}
        self._followed = 0  # the fields that `_pasts` has taken in
        self._last_asked: tuple[Record, Past] | None = None

    @property
    def n(self) -> int:
        """How many records the fleet has, with those that are waiting."""
        return self._fleet.n + len(self._fields) // FIELDS

    @property
    def fleet(self) -> Fleet:
        """The fleet, once it has learnt every record."""
        self._flush()
        return self._fleet

    def _flush(self) -> None:
        fields = self._fields
        self._fields = []
        self._pasts = {}
        self._followed = 0
        self._last_asked = None
        if fields:
            self._fleet.learn_counted(from_fields(fields, self._fleet.table.has_groups), None)

    def add(self, record: Record) -> bool:
        """Take in a record, unless the fleet might refuse it. Say whether it did."""
        fleet = self._fleet
        count, group = record.counts, record.group
        if not self._fields:
            free_rows = limits.MAX_UNITS - len(fleet.table)
            self._room = min(fleet.next_pause - fleet.n, free_rows, _MOST_QUEUED)
        is_censored = type(count) is not list and count < 0
        is_new_group = group is not None and not fleet.table.has_group(group)
        if is_censored or is_new_group or self._room <= 0:
            return False
        if self._last_asked and self._last_asked[0] == record:  # as in a loop that predicts first
            self._pasts[record.unit] = self._last_asked[1]
            self._followed += FIELDS
        self._last_asked = None
        self._fields += record
        fleet.prior.n += 1
        self._room -= 1
        if not self._room:
            self._flush()
        return True

    def rate(self, record: Record) -> float | None:
        """Estimate the rate of a record with one plain count or none. Any other gives None."""
        fleet = self._fleet
        count, exposure, group, unit, time, _ = record
        if type(count) is list or count < 0 or fleet.table.is_censored:
            return None
        if self._followed < len(self._fields):
            self._follow()
        half_life = fleet.half_life
        if math.isnan(count):
            count = exposure = 0.0
            if time is None:  # asking is no record, so it fades nothing
                half_life = math.inf
        past = self._after(count, exposure, unit, time, half_life)
        self._last_asked = record, past
        _, exposure, count = past
        sums = new_record((count, exposure, group, None, None, None))
        return fleet.prior.posterior_mean(sums) * fleet.level

    def _follow(self) -> None:
        fields = self._fields
        for start in range(self._followed, len(fields), FIELDS):
            count, exposure, _, unit, time, _ = fields[start : start + FIELDS]
            self._pasts[unit] = self._after(count, exposure, unit, time, self._fleet.half_life)
        self._followed = len(fields)

    def _after(
        self, count: float, exposure: float, unit: Any, time: float | None, half_life: float
    ) -> Past:
        """What a record would make of its unit's past."""
        fleet = self._fleet
        latest, exposures, counts = self._pasts.get(unit) or fleet.table.past_of(unit)
        time = next_time(latest) if time is None else time
        latest, fade, weight = fading(latest, exposures, time, half_life)
        exposures = fade * exposures + weight * (fleet.level * exposure)
        return latest, exposures, fade * counts + weight * count
