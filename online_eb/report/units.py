"""What the report has to say of units over time."""

from __future__ import annotations

import datetime
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from online_eb.model.estimator import RateModel
from online_eb.numerics.arrays import Floats
from online_eb.prior.readouts import readouts_for
from online_eb.records.keys import ONE_SERIES
from online_eb.records.records import Records
from online_eb.records.times import LEAST_EPOCH
from online_eb.records.units import as_labels
from online_eb.records.zones import iso_time
from online_eb.report.plots import ready
from online_eb.units.index import UNKNOWN
from online_eb.units.table import TIME

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_COURSES = 5
_NOTABLE = 1.05
_CLOCK_UNITS = {"days": 86_400, "hours": 3600, "minutes": 60}


class Course(NamedTuple):
    """One unit's rate over time. Each row of `rates` has the mean and the ends of an interval."""

    label: str
    times: Floats
    rates: Floats


def of_units(model: RateModel) -> str:
    """What follows a number of records, if the model knows how many units they are of."""
    if model.fleet is None or model.schema.unit == ONE_SERIES:
        return ""
    return f" of {len(model.fleet.table):,} units"


def fading(model: RateModel) -> str:
    """The half-life in force, as a sentence."""
    half_life = model.fleet.current_half_life
    if half_life is None:
        return "A unit's records all weigh the same."
    return f"A unit's past fades with a half-life of {_length(model, half_life)}."


def _length(model: RateModel, length: float) -> str:
    """Spell a length of a tracker's time."""
    if model.schema.time is None:
        return f"{length:.3g} records"
    if np.abs(model.fleet.table.cells[:1, TIME]).sum() < LEAST_EPOCH:
        return f"{length:.3g} in {model.schema.time!r}"
    larger = (pair for pair in _CLOCK_UNITS.items() if length >= 2 * pair[1])
    unit, size = next(larger, ("seconds", 1))
    return f"{length / size:.3g} {unit}"


def how_units_vary(model: RateModel, only_notable: bool = False) -> list[str]:
    """Say in plain words how much a unit's counts vary, and how all rates have moved together."""
    fleet = model.fleet
    sentences = []
    for name, dispersion in zip(model.schema.counts, fleet.dispersion.typical, strict=True):
        counts = f"A unit's counts of {name!r}" if model.schema.joint else "A unit's counts"
        if dispersion >= _NOTABLE:
            times = f"{dispersion:,.0f}" if dispersion >= 10 else f"{dispersion:.1f}"
            sentences.append(
                f"{counts} typically vary {times} times as much as chance alone would make them "
                f"(the dispersion), so {times} events tell as much as one independent event "
                "would. Rates and intervals allow for that."
            )
        elif not only_notable:
            sentences.append(f"{counts} vary about as chance alone would make them (dispersion 1).")
    if seasons := fleet.habits.seasons:
        lengths = " and one of ".join(_length(model, season) for season in seasons)
        sentences.append(f"Counts follow a cycle of {lengths}. Rates have the season taken out.")
    trend = fleet.periods.trend
    if not fleet.has_windows and max(trend, 1 / trend) >= _NOTABLE:
        sentences.append(
            f"All rates have moved together, and in the latest period they are {trend:.3g} times "
            "those of the first. Every rate is given as of the latest period."
        )
    return sentences


def when(time: float | None) -> str:
    """A record's time for a table."""
    if time is None:
        return ""
    return iso_time(time) if abs(time) >= LEAST_EPOCH else f"{time:g}"


def courses(model: RateModel, level: float, per: float) -> list[Course]:
    """Give the rates over time of the followed units that are now highest, under today's G."""
    fleet = model.fleet
    readouts = readouts_for(level, None)
    found = []
    for label, trail in fleet.trails.by_label.items():
        (row,) = fleet.table.index.find(as_labels([label]))
        if row == UNKNOWN or len(trail.points) < 2:
            continue
        points = np.array(trail.points)
        now = fleet.sums(np.full(len(points), row))
        sums = Records(points[:, 2:], points[:, 1], now.groups, now.labels)
        scores = fleet.prior.score(sums, readouts)
        own = fleet.score_units(np.array([row]), readouts)
        scores = scores.times(own.get("baseline", 1.0))
        rates = per * np.column_stack([scores[name][:, 0] for name in readouts.names])
        low = own["rate_low"][0, 0]
        found.append((-low, Course(label, points[:, 0], rates)))
    return [course for _, course in sorted(found, key=lambda pair: pair[0])[:_MOST_COURSES]]


def plot_courses(courses: list[Course], ax: Axes | None = None) -> Axes:
    """A line for each unit, with its interval as a band."""
    from matplotlib import dates

    ax = ready(ax)
    is_dated = np.abs(courses[0].times).max() >= LEAST_EPOCH
    for label, times, rates in courses:
        places: Any = (1000 * times).astype("datetime64[ms]") if is_dated else times
        (line,) = ax.plot(
            places, rates[:, 0], lw=1.4, label=f" {label[:22]}"
        )  # "_x" would be hidden
        ax.fill_between(places, rates[:, 1], rates[:, 2], color=line.get_color(), alpha=0.12, lw=0)
    if is_dated:
        locator = dates.AutoDateLocator(tz=datetime.UTC, maxticks=7)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    ax.set(ylabel="rate", ylim=(0, None))
    ax.legend(frameon=False, fontsize=8, ncols=3, loc="lower left", bbox_to_anchor=(0, 1))
    return ax
