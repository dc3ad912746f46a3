"""Single records on their way to a fleet, which learns a batch far faster than its records."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from online_eb import limits
from online_eb.records.records import FIELDS, Record, from_fields, new_record
from online_eb.units.fleet import Fleet
from online_eb.units.periods import Calm
from online_eb.units.scatter import Terms, as_events
from online_eb.units.table import Past, fading, next_time

_MOST_QUEUED = 2**16
_TIME = Record._fields.index("time")


class _Outlook(NamedTuple):
    """What a rate depends on, beside G and its unit's sums, as plain numbers."""

    calm: Calm
    dispersion: Terms

    @classmethod
    def of(cls, fleet: Fleet) -> _Outlook:
        calm = fleet.periods.calm
        if fleet.has_trials:
            calm = Calm(1.0, limits.MAX_RECORDS, -math.inf, math.inf)
        elif fleet.has_windows:  # their level is not the factor with which a record would be learnt
            calm = calm._replace(earliest=math.inf)
        return cls(calm, fleet.dispersion.terms[0])


class RecordQueue:
    """Holds records until something asks for the fleet, or the fleet has something to learn.

    G stays as it is until then, so a rate needs only its unit's sums. Those are followed here, for
    as long as the shared factor stays as it is too.
    """

    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        self._fields: list[Any] = []
        self._room = 0
        self._pasts: dict[Any, Past] = {}
        self._followed = 0  # the fields that `_pasts` has taken in
        self._last_asked: tuple[Record, Past] | None = None
        self._outlook: _Outlook | None = None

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
        self._outlook = None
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
        if type(count) is list or count < 0 or fleet.table.is_censored or fleet.habits.has_seasons:
            return None
        if not self._follow():
            self._flush()
        calm, terms = self._outlook = self._outlook or _Outlook.of(fleet)
        if time is not None and not calm.earliest <= time <= calm.latest:
            return None
        half_life = fleet.half_life
        if math.isnan(count):
            count = exposure = 0.0
            if time is None:  # asking is no record, so it fades nothing
                half_life = math.inf
        past = self._after(count, calm.factor * exposure, unit, time, half_life)
        self._last_asked = record, past
        _, exposure, count, sizes = past
        events = as_events(count, exposure) if fleet.has_trials else count
        dispersion = terms.of(events, exposure, sizes)
        sums = new_record((count / dispersion, exposure / dispersion, group, None, None, None))
        return fleet.prior.posterior_mean(sums) * calm.factor

    def _follow(self) -> bool:
        """Follow the waiting records' sums, unless they would change the shared factor."""
        fields = self._fields
        calm, _ = self._outlook = self._outlook or _Outlook.of(self._fleet)
        has_times = bool(fields) and fields[_TIME] is not None
        if has_times and len(fields) >= FIELDS * calm.records:
            return False
        for start in range(self._followed, len(fields), FIELDS):
            count, exposure, _, unit, time, _ = fields[start : start + FIELDS]
            if has_times and not calm.earliest <= time <= calm.latest:
                return False
            exposure *= calm.factor
            self._pasts[unit] = self._after(count, exposure, unit, time, self._fleet.half_life)
        self._followed = len(fields)
        return True

    def _after(
        self, count: float, exposure: float, unit: Any, time: float | None, half_life: float
    ) -> Past:
        """What a record would make of its unit's past."""
        latest, exposures, counts, sizes = self._pasts.get(unit) or self._fleet.table.past_of(unit)
        time = next_time(latest) if time is None else time
        latest, fade, weight = fading(latest, exposures, time, half_life)
        sizes = fade * sizes + weight * exposure * exposure
        return latest, fade * exposures + weight * exposure, fade * counts + weight * count, sizes
