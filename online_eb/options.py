"""Which options do not go together, which need others, and which fall back to a weaker method.

Every model and job describes itself as a set of the names below, and asks `check` before it changes
anything. A name is that of a flag, or else a job, or one of the few in `_SPELLINGS`.
"""

from __future__ import annotations

import dataclasses
import string
from collections.abc import Iterable, Set

from online_eb.errors import InputError
from online_eb.messages import at_command_line, option

JOBS = frozenset({"backtest", "fit", "stream", "total"})

_SWITCHES = {
    "counter",
    "counter_exposure",
    "events",
    "flush",
    "follow",
    "no_header",
    "refine",
    "reset_clock",
    "truncated",
}
_BROUGHT_BY = {"events": "count_if"}
_SPELLINGS = {  # at the command line, and in Python
    "clock_half_life": ("a --half-life such as 6h", "a half_life such as '6h'"),
    "clock_normal_after": ("a --normal-after such as 6h", "a normal_after such as '6h'"),
    "coefficients": ("--start-from", "coefficients="),
    "counts": ("a second --count", "a second count"),
    "covariate": ("--covariate", "the covariates"),
    "grid": ("grid=", "grid="),
    "hidden": ("--suppressed", "suppressed="),
    "no_safeguard": ("safeguard=False", "safeguard=False"),
    "one_series": ("--window with no --unit", "unit=None"),
    "plain_reference": ("reference=", "reference="),
    "refine": ("refine=True", "refine=True"),
    "trials": ("--trials", "a NewtonBinomialEB"),
    "unit": ("--unit", "a UnitTracker"),
}


@dataclasses.dataclass(frozen=True)
class Rule:
    """Something that is to be said when an `option` is given together with all the `others`."""

    option: str
    others: tuple[str, ...]
    text: str
    """A name in braces is spelt as the user would type it."""

    def applies(self, options: Set[str]) -> bool:
        return self.option in options and options >= set(self.others)

    @property
    def statement(self) -> str:
        names = {name for _, name, _, _ in string.Formatter().parse(self.text) if name}
        return self.text.format_map({name: spelt(name) for name in names})


@dataclasses.dataclass(frozen=True)
class Conflict(Rule):
    """The option must be left out. Another may do its work `instead`."""

    instead: str | None = None
    unless: str | None = None

    def applies(self, options: Set[str]) -> bool:
        return super().applies(options) and self.unless not in options


@dataclasses.dataclass(frozen=True)
class Requirement(Rule):
    """The option works only if those that it `needs` are given too."""

    needs: tuple[str, ...]
    unless: str | None = None

    def applies(self, options: Set[str]) -> bool:
        is_met = options >= set(self.needs) or self.unless in options
        return super().applies(options) and not is_met


@dataclasses.dataclass(frozen=True)
class Fallback(Rule):
    """The option is accepted, but a weaker method takes its place."""


CONFLICTS = [
    Conflict(
        "memory",
        ("unit",),
        "{memory} has no use where units are tracked, as G is learnt from their sums",
        instead="half_life",
    ),
    Conflict("covariate", ("events",), "an event has no exposure for a baseline to multiply"),
    Conflict("covariate", ("window",), "a unit that is silent in a window has no covariates there"),
    Conflict("covariate", ("counts",), "covariates need one count, and not several"),
    Conflict("truncated", ("covariate",), "covariates need a count with its zeros"),
    Conflict(
        "truncated", ("window",), "windows fill in the zeros that {truncated} says are missing"
    ),
    Conflict(
        "truncated", ("roster",), "a roster shows the zeros that {truncated} says are missing"
    ),
    Conflict("truncated", ("unit", "stream"), "a unit's history needs its zeros too"),
    Conflict("truncated", ("unit", "fit"), "a unit's history needs its zeros too", unless="events"),
    Conflict("plain_reference", ("truncated",), "a truncated model needs a truncated reference"),
    Conflict("exposure", ("trials",), "the trials are the exposure"),
    Conflict("counts", ("trials",), "trials have one count of successes"),
    Conflict("covariate", ("trials",), "a baseline could take a share past 1"),
    Conflict("truncated", ("trials",), "shares need the units that had no success"),
    Conflict("hidden", ("trials",), "a number of successes cannot be hidden"),
    Conflict("grid", ("trials",), "shares have a grid of their own"),
    Conflict("incidents", ("trials",), "incidents are by a normal rate, which shares do not have"),
    Conflict("normal_after", ("trials",), "shares have no normal to change"),
    Conflict(
        "trials",
        ("events",),
        "an event is no trial, unless a test says if it is a success",
        unless="count_if",
    ),
    Conflict("trials", ("total",), "totals are sums of Poisson rates"),
    Conflict("frequency", ("unit",), "a row that stands for many units names none"),
    Conflict("count", ("events",), "with {events} a row is one event, so there is no {count}"),
    Conflict("counts", ("events",), "with {events} a row is one event, so there is only one count"),
    Conflict("exposure", ("events", "stream"), "with {events} a window is the exposure"),
    Conflict("exposure", ("count_if",), "with {count_if} the rows are the exposure"),
    Conflict("roster", ("count_if",), "with {count_if} a unit that has no row has no exposure"),
    Conflict("truncated", ("count_if",), "{count_if} shows the zeros that {truncated} denies"),
    Conflict("counter", ("events",), "an event is no running total"),
    Conflict("counter", ("hidden",), "a total that is hidden has no known increase"),
    Conflict("by", ("one_series",), "one series has no groups, but each can be a unit"),
    Conflict("delimiter", ("pattern",), "{pattern} takes the lines apart"),
    Conflict("no_header", ("pattern",), "{pattern} names the columns"),
    Conflict("half_life", ("events", "fit"), "fit counts all events as one period, so none fades"),
    Conflict("counts", ("hidden",), "a model of several counts cannot take hidden ones"),
    Conflict("truncated", ("hidden",), "a truncated model cannot take hidden counts"),
    Conflict("window", ("hidden",), "hidden counts cannot be summed over a window"),
    Conflict(
        "follow", ("flush",), "{flush} acts at the source's end, which {follow} never reaches"
    ),
    Conflict("above", ("below", "fdr"), "{fdr} flags rates on one side, and not on both"),
    Conflict("hidden", ("backtest",), "a hidden count can be neither split nor forecast"),
    Conflict("alert", ("incidents",), "{alert} writes records, and {incidents} writes incidents"),
    Conflict("workers", ("scheduler",), "{workers} starts a cluster, and {scheduler} joins one"),
]

REQUIREMENTS = [
    Requirement("events", (), "{events} needs {unit}, to say whose event each row is", ("unit",)),
    Requirement("events", ("stream",), "in a stream, {events} needs {window}", ("window",)),
    Requirement("window", (), "{window} needs {time}", ("time",)),
    Requirement("counter", (), "{counter} needs {unit}, to say whose total it is", ("unit",)),
    Requirement(
        "counter_exposure",
        (),
        "{counter_exposure} needs {counter} and {exposure}",
        ("counter", "exposure"),
    ),
    Requirement("lateness", (), "{lateness} needs {window}", ("window",)),
    Requirement("forget_after", (), "{forget_after} needs {window}", ("window",)),
    Requirement("reset_clock", (), "{reset_clock} needs {window}", ("window",)),
    Requirement("flush", (), "{flush} needs {window}", ("window",)),
    Requirement("time", (), "{time} needs {unit}, to say whose past is to fade", ("unit",)),
    Requirement("timezone", (), "{timezone} needs {time}", ("time",)),
    Requirement("time_format", (), "{time_format} needs {time}", ("time",)),
    Requirement("half_life", (), "{half_life} needs {unit}, to say whose past fades", ("unit",)),
    Requirement("clock_half_life", (), "{clock_half_life} needs {time}", ("time",)),
    Requirement(
        "half_life",
        ("fit",),
        "fit ignores the order of the rows, so {half_life} needs {time}",
        ("time",),
    ),
    Requirement("alert", (), "{alert} needs {unit}, as a surprise is by a unit's past", ("unit",)),
    Requirement("incidents", (), "{incidents} needs {unit}, to say what is out of line", ("unit",)),
    Requirement("season", (), "{season} needs {time}", ("time",)),
    Requirement("normal_after", (), "{normal_after} needs {unit}", ("unit",)),
    Requirement("clock_normal_after", (), "{clock_normal_after} needs {time}", ("time",)),
    Requirement(
        "alertmanager", (), "{alertmanager} needs {incidents} and {time}", ("incidents", "time")
    ),
    Requirement(
        "roster", (), "{roster} lists the units with no event, so it needs {events}", ("events",)
    ),
    Requirement(
        "exposure", ("events", "fit"), "the exposures of events come from {roster}", ("roster",)
    ),
    Requirement(
        "covariate",
        ("stream",),
        "a stream does not learn coefficients, and takes them from a fitted model",
        ("coefficients",),
    ),
    Requirement(
        "fdr",
        (),
        "{fdr} needs {above} or {below}, to say what to look for",
        ("above",),
        unless="below",
    ),
    Requirement("periods", ("backtest",), "{periods} needs {time}", ("time",)),
    Requirement("no_safeguard", (), "the safeguard must be on with the default grid", ("grid",)),
]

FALLBACKS = [
    Fallback("refine", ("grid",), "On a grid of your own, G is not refined."),
    Fallback(
        "trials",
        ("time",),
        "A factor could take a share past 1, so shares have no seasons and no shared trend.",
    ),
    Fallback("time", ("events", "fit"), "All events count as one period, so {time} is not used."),
    Fallback(
        "covariate",
        ("total",),
        "With covariates, a total rate is a sum of multiples of the units' baselines.",
    ),
    Fallback(
        "unit",
        ("total",),
        "A total is over each unit's whole history with nothing faded, so its rates are averages "
        "over that time, and its next count is for as long again. Its intervals take counts to be "
        "Poisson.",
    ),
]


def check(options: Set[str], fixed: Set[str] = frozenset()) -> None:
    """Refuse options that cannot work together, with advice that leads to some that can.

    Those that are `fixed`, such as a saved model's, are in force too, and cannot be left out.
    """
    if problem := problem_with(options | fixed, fixed):
        raise InputError(problem)


def problem_with(options: Set[str], fixed: Set[str] = frozenset()) -> str | None:
    """Say what is wrong with some options and what to do about it, if anything is wrong."""
    if conflict := _conflict_in(options):
        free = [name for name in conflict.others if name not in JOBS and name not in fixed]
        if conflict.option in fixed and not free and JOBS & set(conflict.others):
            return f"{conflict.statement}, and the model was made with {spelt(conflict.option)}"
        if conflict.option in fixed and free:
            had = f"The model was made with {spelt(conflict.option)}"
            return f"{conflict.statement}. {had}. {_leave_out(free[0], options)}"
        advice = _leave_out(conflict.option, options)
        rest = set(options) - {conflict.option}
        if conflict.instead and (added := _to_add(rest, [conflict.instead])):
            advice += f", and give {_listed(added)}"
        return f"{conflict.statement}. {advice}"
    for requirement in REQUIREMENTS:
        if requirement.applies(options):
            added = _to_add(options, requirement.needs)
            advice = f"Give {_listed(added)}" if added else _leave_out(requirement.option, options)
            return f"{requirement.statement}. {advice}"
    return None


def conflicts_with(options: Set[str], name: str) -> bool:
    """Whether one more option would conflict with any of these. A note must not advise it then."""
    return any(rule.applies({*options, name}) and not rule.applies(options) for rule in CONFLICTS)


def fallbacks(options: Set[str]) -> dict[str, str]:
    """Give a sentence on each of the options for which a weaker method has to stand in."""
    return {rule.option: rule.statement for rule in FALLBACKS if rule.applies(options)}


def given(**values: object) -> set[str]:
    """Name the options whose values are neither None nor False."""
    return {name for name, value in values.items() if value is not None and value is not False}


def spelt(name: str) -> str:
    """Spell an option as this user would type it."""
    if name in _SPELLINGS:
        flag, argument = _SPELLINGS[name]
        return flag if at_command_line() else argument
    return option(name, True if name in _SWITCHES else None)


def _leave_out(name: str, options: Set[str]) -> str:
    """Advise against an option, or against the one that has brought it along."""
    cause = _BROUGHT_BY.get(name, name)
    return f"Leave out {spelt(cause if cause in options else name)}"


def _conflict_in(options: Set[str]) -> Conflict | None:
    return next((conflict for conflict in CONFLICTS if conflict.applies(options)), None)


def _to_add(options: Set[str], names: Iterable[str]) -> list[str]:
    """List the names that are lacking, with all that those need, unless they would conflict."""
    added = [name for name in names if name not in options]
    while unmet := [rule for rule in REQUIREMENTS if rule.applies({*options, *added})]:
        added += [name for name in unmet[0].needs if name not in {*options, *added}]
    return [] if _conflict_in({*options, *added}) else added


def _listed(names: list[str]) -> str:
    *others, last = map(spelt, names)
    return f"{', '.join(others)} and {last}" if others else last
