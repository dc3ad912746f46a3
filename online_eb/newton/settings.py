"""Checking a learner's parameters, and the design of the prior that they call for."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from online_eb.errors import InputError
from online_eb.messages import at_command_line
from online_eb.mixing.axis import Axis, default_axis
from online_eb.mixing.distribution import checked_shape
from online_eb.numerics.arrays import Floats
from online_eb.prior.kernels import Rule
from online_eb.prior.stepper import Design
from online_eb.records.columns import as_number
from online_eb.records.keys import checked_key, fields_of
from online_eb.records.schema import Schema

_SAFEGUARD = 0.3  # records' worth of a heavy tail, as a Dirichlet process keeps of its base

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


def checked_settings(settings: dict[str, Any], joint: bool) -> dict[str, Any]:
    """The settings in the form that a learner keeps them, unless one cannot be used."""
    counts = _count_names(settings["on"], joint)
    exposure = settings["exposure"]
    if isinstance(exposure, tuple) or not isinstance(exposure, Hashable):
        raise InputError(f"exposure must be the name of one field, not {exposure!r}")
    for name, (allowed, meaning) in _RANGES.items():
        value = settings[name]
        if name == "memory" and value is None:
            continue
        if as_number(value) is None or not allowed(value):
            raise InputError(f"{name} must be {meaning}, not {value!r}")
    if settings["invalid"] not in ("raise", "skip"):
        raise InputError(f"invalid must be 'raise' or 'skip', not {settings['invalid']!r}")
    initial = settings["initial"]
    if initial is not None and getattr(initial, "dim", None) != len(counts):
        raise InputError(f"initial must be a MixingDistribution of dimension {len(counts)}")
    grid = _checked_grid(settings["grid"], counts, joint)
    by = checked_key(settings["by"], "by")
    return settings | {"on": counts if joint else counts[0], "by": by, "grid": grid}


def check_change(old: dict[str, Any], new: dict[str, Any], has_baseline: bool) -> None:
    """Refuse new settings that do not fit what was learnt under the old ones."""
    changed = [name for name in _FIXED if old[name] != new[name]]
    columns = ("on", "by") if has_baseline else ("on", "by", "exposure")
    changed += [name for name in columns if len(fields_of(old[name])) != len(fields_of(new[name]))]
    if changed:
        name = changed[0]
        how = f"make a new model, as with model.clone({{{name!r}: ...}})"
        if at_command_line():
            how = "fit the model again with the flags that the stream is to have"
        raise InputError(f"{name} cannot be changed in this way once the model has learnt: {how}")


def design_for(settings: dict[str, Any], schema: Schema, refines: bool) -> Design:
    """Say how G is to be learnt under checked settings."""
    memory = settings["memory"]
    rule = Rule(
        gamma=float(settings["gamma"]),
        alpha=float(settings["alpha"]),
        least_rate=1 / float(memory) if memory else 0.0,
        safeguard=_SAFEGUARD if settings["safeguard"] else 0.0,
        average=bool(settings["average"]),
        truncated=schema.truncated,
    )
    return Design(
        dim=len(schema.counts),
        has_exposures=schema.exposure is not None,
        has_groups=schema.by is not None,
        axes=_axes_for(settings["grid"], schema.joint),
        rule=rule,
        memory=memory,
        initial=settings["initial"],
        refines=refines,
        has_trials=schema.has_trials,
    )


def even_grid(upper: ArrayLike, points: int) -> Floats:
    """Lay out the paper's grid along each coordinate, shaped (coordinates, points)."""
    uppers = np.atleast_1d(upper)
    if not isinstance(points, Integral) or points < 2:
        raise InputError(f"a grid needs a whole number of at least two points, not {points!r}")
    checked_shape([range(points)] * len(uppers))  # before any memory is taken
    return np.linspace(0, uppers, points).T


def _axes_for(grid: Any, joint: bool) -> list[Axis] | None:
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
    axes = _axes_for(grid, joint)
    checked_shape(axes or [default_axis(len(counts))] * len(counts))
    if axes is None:
        return None
    if len(axes) != len(counts):
        raise InputError(f"grid must have a list of points for each of {counts}")
    points = tuple(GridPoints(axis.means.tolist()) for axis in axes)
    return points if joint else points[0]
