"""Checking a learner's parameters, whether they are given at the start or assigned later."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from typing import Any

from online_eb.errors import InputError
from online_eb.mixing.axis import Axis
from online_eb.records.columns import as_number
from online_eb.records.schema import Schema

SETTINGS = (
    "on",
    "exposure",
    "by",
    "gamma",
    "alpha",
    "memory",
    "truncated",
    "grid",
    "initial",
    "average",
    "safeguard",
    "invalid",
    "refine",
)

# What has been learnt rests on these, so they are fixed once there is a record.
_FIXED = ("truncated", "grid", "initial", "average", "safeguard", "refine")

_RANGES: dict[str, tuple[Callable[[float], bool], str]] = {
    "gamma": (lambda gamma: 0.5 < gamma <= 1, "above 0.5 and at most 1"),
    "alpha": (lambda alpha: 1e-6 <= alpha < math.inf, "positive and finite"),
    "memory": (lambda memory: 2 <= memory < math.inf, "None or at least 2"),
}


class GridPoints(tuple[float, ...]):
    """A grid that River can compare and clone, and that prints briefly."""

    def __repr__(self) -> str:
        return f"<{len(self)} points from {self[0]:g} to {self[-1]:g}>"


class Setting:
    """A parameter whose assignment takes effect at once. Reading it is plain attribute access."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __set__(self, learner: Any, value: object) -> None:
        learner.change_settings({self._name: value})


def checked_settings(settings: dict[str, Any], joint: bool) -> dict[str, Any]:
    """The settings in the form that a learner keeps them, unless one cannot be used."""
    counts = _count_names(settings["on"], joint)
    for name in ("exposure", "by"):
        if not isinstance(settings[name], Hashable):
            raise InputError(
                f"{name} must be the name of one field, not {settings[name]!r}; "
                "to use several, join them into one field"
            )
    for name, (allowed, meaning) in _RANGES.items():
        value = settings[name]
        if name == "memory" and value is None:
            continue
        if as_number(value) is None or not allowed(value):
            raise InputError(f"{name} must be {meaning}, not {value!r}")
    if settings["invalid"] not in ("raise", "skip"):
        raise InputError(f"invalid must be 'raise' or 'skip', not {settings['invalid']!r}")
    if not settings["safeguard"] and settings["grid"] is None:
        raise InputError(f"safeguard must be on with the default grid, not {settings['safeguard']}")
    initial = settings["initial"]
    if initial is not None and getattr(initial, "dim", None) != len(counts):
        raise InputError(f"initial must be a MixingDistribution of dimension {len(counts)}")
    grid = _checked_grid(settings["grid"], counts, joint)
    return settings | {"on": counts if joint else counts[0], "grid": grid}


def check_change(old: dict[str, Any], new: dict[str, Any], joint: bool) -> None:
    """Refuse new settings that do not fit what was learnt under the old ones."""
    changed = [name for name in _FIXED if old[name] != new[name]]
    changed += [name for name in ("exposure", "by") if (old[name] is None) != (new[name] is None)]
    if joint and len(old["on"]) != len(new["on"]):
        changed.append("on")
    if changed:
        raise InputError(
            f"{changed[0]} cannot be changed in this way once the model has learnt: "
            f"make a new model, as with model.clone({{{changed[0]!r}: ...}})"
        )


def schema_for(settings: dict[str, Any], joint: bool) -> Schema:
    """The columns that checked settings name."""
    counts = settings["on"] if joint else (settings["on"],)
    return Schema(
        counts, settings["exposure"], settings["by"], truncated=bool(settings["truncated"])
    )


def axes_for(grid: Any, joint: bool) -> list[Axis] | None:
    """A `grid` setting as axes. None stands for the default grid."""
    if grid is None:
        return None
    return [Axis.of_points(points) for points in (grid if joint else [grid])]


def _count_names(on: Any, joint: bool) -> tuple[str, ...]:
    if not joint:
        if isinstance(on, tuple) or not isinstance(on, Hashable):
            raise InputError(f"on={on!r} names several counts: use JointNewtonPoissonEB")
        return (on,)  # type: ignore[return-value]
    names = tuple(on) if hasattr(on, "__iter__") and not isinstance(on, str) else ()
    hashable = all(isinstance(name, Hashable) for name in names)
    if not names or not hashable or len(set(names)) < len(names):
        raise InputError(f"on must be a sequence of distinct names, not {on!r}")
    return names


def _checked_grid(grid: Any, counts: tuple[str, ...], joint: bool) -> Any:
    axes = axes_for(grid, joint)
    if axes is None:
        return None
    if len(axes) != len(counts):
        raise InputError(f"grid must have a list of points for each of {counts}")
    points = tuple(GridPoints(axis.means.tolist()) for axis in axes)
    return points if joint else points[0]
