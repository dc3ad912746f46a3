"""The River wrapper that remembers each unit."""

from __future__ import annotations

import dataclasses
import datetime
import math
from collections.abc import Hashable, Iterator
from typing import Any, ClassVar

from online_eb import options
from online_eb.alerts.incidents import Rule
from online_eb.alerts.rows import IncidentRows
from online_eb.errors import InputError
from online_eb.habits.calendar import Season, Wishes
from online_eb.messages import log
from online_eb.model.estimator import RateModel
from online_eb.model.settings import Setting
from online_eb.model.wrapper import Delegated, ModelWrapper
from online_eb.newton.single import NewtonPoissonEB
from online_eb.prior.readouts import readouts_for
from online_eb.records.durations import Duration, as_duration, has_clock_unit
from online_eb.records.keys import ONE_SERIES, Key, checked_key, fields_of
from online_eb.records.native import in_backend
from online_eb.records.times import TimeRule
from online_eb.storage import container
from online_eb.units.history import Settings, UnitHistory
from online_eb.units.listing import unit_batches

__all__ = ["UnitTracker"]

_LATER_SETTINGS = {  # which earlier formats did not have
    "timezone": None,
    "time_format": None,
    "season": "auto",
    "normal_after": None,
    "incidents": None,
    "alert_on": "high",
}


class UnitTracker(ModelWrapper):
    """Rates of units that report again and again, each from all of its own records.

    For each unit it keeps the sums of its counts and of its exposures, in which older records weigh
    less and less. The unit's rate is its posterior given those sums, which count for less if its
    counts vary more than Poisson counts do. G is learnt from the units, each once, however often it
    reports. With times, each period has a factor that all units share, and rates are as of the
    latest period.

    It has the methods of its learner. They score a record as if it were its unit's next, and one
    with no count by its unit's past alone.

    Parameters
    ----------
    model
        Either learner, or a `CovariateAdjusted`. It names the counts, the exposure and the groups,
        and holds G.
    unit
        The field whose values tell units apart, or a tuple of fields that do so together. With
        None, all records are of one series.
    time
        The field that says when a record was seen: ISO 8601 text, a date or a datetime, epoch
        seconds or milliseconds, or a period number. Without it, a unit's own records count time.
    half_life
        How long a record takes to lose half its weight: a number, or with `time` also text such as
        "6h". With "auto" it is learnt from how well it predicts, and with None nothing fades.
    timezone
        The zone of times that name none, and of days and weeks, such as "Europe/Berlin". By default
        it is UTC.
    time_format
        How times are spelt, if they are not recognised: a pattern of `strptime`, or one of "days",
        "excel", "seconds", "milliseconds", "year-week", "year-month" and "financial-year".
    season
        With "auto", a daily and a weekly cycle are used where they predict better, and with None
        there is none. A length such as "1w", a number of periods, or several such, give others.
    normal_after
        How long a change must last to become the new normal. By default it is a day, or longer
        where records are hours apart.
    incidents
        The surprise at which a unit or the fleet is out of line. If it is given, `take_incidents`
        says when that begins and ends.
    alert_on
        The side on which incidents are looked for: "high", "low" or "both".

    Examples
    --------
    >>> from online_eb import NewtonPoissonEB, UnitTracker
    >>> tracker = UnitTracker(NewtonPoissonEB("errors"), unit="host")
    >>> for minute in range(30):
    ...     for host in range(10):
    ...         tracker.learn_one({"host": host, "errors": (host + minute) % 3 + host})
    >>> round(tracker.predict_one({"host": 7}), 1)
    8.0
    >>> tracker.forecast_one({"host": 7}).interval(0.9)
    (4, 13)
    >>> round(tracker.surprise_one({"host": 7, "errors": 25}), 1)
    5.7

    """

    rebuilt: ClassVar[set[str]] = {"_history"}

    unit: Any = Setting()
    time: Any = Setting()
    half_life: Any = Setting()
    timezone: Any = Setting()
    time_format: Any = Setting()
    season: Any = Setting()
    normal_after: Any = Setting()
    incidents: Any = Setting()
    alert_on: Any = Setting()

    # A tracker has these only if its model does.
    covariates = Delegated()
    categories = Delegated()
    coefficients = Delegated()
    errors = Delegated()
    bounds = Delegated()
    coefficient_table = Delegated()
    baseline_one = Delegated()

    _history: UnitHistory

    def __init__(
        self,
        model: RateModel,
        unit: Key | None = "unit",
        time: str | None = None,
        half_life: Duration | None = "auto",
        timezone: str | None = None,
        time_format: str | None = None,
        season: Season = "auto",
        normal_after: Duration | None = None,
        incidents: float | None = None,
        alert_on: str = "high",
    ) -> None:
        settings: dict[str, Any] = {"model": model, "unit": unit}
        settings |= {"time": time, "half_life": half_life}
        settings |= {"timezone": timezone, "time_format": time_format, "season": season}
        settings |= {"normal_after": normal_after, "incidents": incidents, "alert_on": alert_on}
        self._configure(settings)

    @property
    def n_units(self) -> int:
        """How many units it knows."""
        return len(self.fleet.table)

    @property
    def current_half_life(self) -> float | None:
        """The half-life in force, in seconds, periods or records. None if nothing fades."""
        return self.fleet.current_half_life

    def forecast_one(self, x: dict[Any, Any]) -> Any:
        """Forecast a record's count from its unit's history alone.

        Parameters
        ----------
        x
            A record, as a dict that holds the model's fields.

        Returns
        -------
        A `CountDistribution`, with the allowance for noise that has been learnt.

        """
        record = self.path.read_to_score(x)
        with self.lock:
            forecast = self._history.forecast(record)
        coordinates = range(len(self.schema.counts))
        return self._for_each_count([forecast.distribution(0, k) for k in coordinates])

    def take_incidents(self) -> list[dict[str, Any]]:
        """List the incidents that have begun or ended since the last call. It needs `incidents`.

        Returns
        -------
        A dict for each beginning and each end, with the columns of `stream --incidents`.

        Examples
        --------
        >>> from online_eb import NewtonPoissonEB, UnitTracker
        >>> tracker = UnitTracker(NewtonPoissonEB(), unit="host", time="t", incidents=6)
        >>> for t in range(120):
        ...     for host in "abcde":
        ...         count = 90 if host == "c" and 100 <= t < 105 else 18 + t % 5
        ...         tracker.learn_one({"host": host, "t": t, "count": count})
        >>> [(row["status"], row["host"], row["t"]) for row in tracker.take_incidents()]
        [('firing', 'c', 100), ('resolved', 'c', 107)]

        """
        if self.incidents is None:
            raise InputError("give incidents=, the surprise at which a unit is out of line")
        with self.lock:
            return IncidentRows(self.schema).dicts(self.fleet.incidents.take_notices())

    @property
    def open_incidents(self) -> list[dict[str, Any]]:
        """The incidents that have begun and not ended, as `take_incidents` gives them."""
        with self.lock:
            return IncidentRows(self.schema).dicts(self.fleet.incidents.open)

    def table(
        self,
        level: float = 0.9,
        above: float | None = None,
        backend: str = "pyarrow",
        below: float | None = None,
        next_count: bool = False,
        next_exposure: float | None = None,
    ) -> Any:
        """List the units.

        Parameters
        ----------
        level
            The coverage of the interval, such as 0.9.
        above
            A rate. If it is given, `prob_above` is the chance that the unit's rate exceeds it.
        backend
            The library whose table it is to be: "pyarrow", "pandas" or "polars".
        below
            A rate. If it is given, `prob_below` is the chance that the unit's rate is under it.
        next_count
            Whether to forecast each unit's next count, as `next_count`, `next_low` and `next_high`.
        next_exposure
            The exposure of that count, which asks for it too. By default it is the unit's mean.

        Returns
        -------
        A table with each unit's summed counts and exposure, its `records`, and its rate.

        Examples
        --------
        >>> from online_eb import NewtonPoissonEB, UnitTracker
        >>> tracker = UnitTracker(NewtonPoissonEB("errors"), unit="host")
        >>> tracker.learn_many({"host": ["a", "b"] * 20, "errors": [1, 6, 0, 4] * 10})
        >>> [(row["host"], round(row["rate"], 1)) for row in tracker.table().to_pylist()]
        [('a', 0.5), ('b', 5.1)]

        """
        import pyarrow as pa

        readouts = readouts_for(level, above, False, below, next_count, next_exposure)
        with self.lock:
            batches = unit_batches(self.fleet, self.schema, readouts)
            return in_backend(pa.Table.from_batches(list(batches)), backend)

    # Settings

    @property
    def binding_settings(self) -> dict[str, Any]:
        length = half_life_length(self.half_life)
        half_life = "none" if length == math.inf else length or "auto"
        seasons = Wishes.of(self.season, None, None).seasons
        season = "auto" if seasons is None else [length.value for length in seasons] or "none"
        own = {"unit": self.unit, "time": self.time, "half_life": half_life}
        return self.model.binding_settings | own | {"timezone": self.timezone, "season": season}

    def options_added(self, settings: dict[str, Any]) -> set[str]:
        names = "time", "timezone", "time_format", "normal_after", "incidents"
        given = options.given(**{name: settings[name] for name in names})
        given |= options.given(unit=True, one_series=_key_of_units(settings["unit"]) == ONE_SERIES)
        given |= season_options(settings["season"], settings["normal_after"])
        return given | half_life_options(settings["half_life"])

    def _checked(self, settings: dict[str, Any]) -> dict[str, Any]:
        unit = _key_of_units(settings["unit"])
        time = settings["time"]
        if isinstance(time, tuple) or not isinstance(time, Hashable):
            raise InputError("a tracker's time must be the name of one field")
        TimeRule(settings["timezone"], settings["time_format"]).check()
        _following(settings)
        self._require_inside(super()._checked(settings), "unit")
        if self._goes_on_with(settings["model"]):
            if (time is None) != (self.time is None):
                raise InputError("time cannot be added or removed once the tracker has learnt")
            if len(fields_of(unit)) != len(fields_of(self.unit)):
                raise InputError(f"unit must have as many fields as {self.unit!r}, which it learnt")
        season = settings["season"]
        return settings | {
            "unit": unit,
            "season": list(season) if type(season) is tuple else season,
        }

    def _goes_on_with(self, model: RateModel) -> bool:
        """Whether it has units, and they belong to this model's G."""
        history = vars(self).get("_history")
        return bool(history and history.n and history.prior is model.path.prior)

    def _assemble(self) -> None:
        super()._assemble()
        following = _following(self.settings)
        in_seconds = has_clock_unit(self.half_life) or following.wishes.needs_clock
        rule = TimeRule(self.timezone, self.time_format, in_seconds)
        schema = dataclasses.replace(
            self.path.schema, unit=self.unit, time=self.time, time_rule=rule
        )
        if self._goes_on_with(self.model):
            self._history.change(schema, following)
        else:
            self._history = UnitHistory(self.path.prior, schema, following)
        self.path = dataclasses.replace(self.path, schema=schema, history=self._history)

    @property
    def _mutable_attributes(self) -> set[str]:
        return {"model", "half_life", "normal_after", "incidents", "alert_on"}

    @classmethod
    def _unit_test_params(cls) -> Iterator[dict[str, Any]]:
        yield {"model": NewtonPoissonEB(invalid="skip")}

    # Saving and copying

    def own_sections(self) -> container.Document:
        params = {name: _plain(value) for name, value in self.settings.items() if name != "model"}
        return {"units": {"params": params, **self.fleet.get_state()}}

    def set_state(self, model: RateModel, document: container.Document) -> None:
        if model.learner.memory:  # until format 4 it could be assigned, and was then saved
            log.warning("The model was saved with a memory, which a tracker has no use for.")
            model.learner.memory = None
        self._adopt(
            self._checked({"model": model, **_LATER_SETTINGS, **document["units"]["params"]})
        )
        self.fleet.set_state(document["units"])


def _key_of_units(unit: Any) -> Key:
    is_empty = isinstance(unit, list | tuple) and not unit
    key = None if is_empty else checked_key(unit, "unit")
    return ONE_SERIES if key is None else key


def _following(settings: dict[str, Any]) -> Settings:
    """Read a tracker's settings as its history takes them."""
    rule = Rule.of(settings["incidents"] or 0, settings["alert_on"])
    return Settings(
        half_life_length(settings["half_life"]),
        Wishes.of(settings["season"], settings["normal_after"], settings["timezone"]),
        None if settings["incidents"] is None else rule,
    )


def _plain(value: Any) -> Any:
    """Give a setting in a form that a file can hold."""
    if isinstance(value, list):
        return list(map(_plain, value))
    return f"{value.total_seconds()!r}s" if isinstance(value, datetime.timedelta) else value


def season_options(season: Season, normal_after: Duration | None) -> set[str]:
    """Name the options that these two stand for. A season that is "auto" or None is none."""
    seasons = Wishes.of(season, None, None).seasons
    return options.given(season=bool(seasons), clock_normal_after=has_clock_unit(normal_after))


def half_life_options(half_life: Duration | None) -> set[str]:
    """Name the options that a `half_life` stands for. One that is learnt or infinite is none."""
    is_fixed = half_life_length(half_life) not in (None, math.inf)
    return options.given(half_life=is_fixed, clock_half_life=has_clock_unit(half_life))


def half_life_length(half_life: Duration | None) -> float | None:
    """Read a `half_life` as a number: infinite if nothing fades, and None if it is learnt."""
    word = half_life.strip().lower() if isinstance(half_life, str) else half_life
    if word == "auto":
        return None
    if half_life is None or word in ("none", math.inf):
        return math.inf
    return as_duration(half_life, "half_life")
