"""A learner's parameters as plain data, and what earlier releases stored of a learner."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from online_eb.mixing.distribution import MixingDistribution

_BASELINE_ALONE = "the baseline"  # until format 4, the exposure of a learner under covariates


def params_of(settings: dict[str, Any]) -> dict[str, Any]:
    """Convert a learner's settings for a model file."""
    params = dict(settings)
    if settings["initial"] is not None:
        params["initial"] = settings["initial"].get_state()
    if settings["grid"] is not None:
        params["grid"] = [
            list(axis) if isinstance(axis, tuple) else axis for axis in params["grid"]
        ]
    return params


def settings_from(params: dict[str, Any]) -> dict[str, Any]:
    """Convert back what `params_of` gave."""
    if params["initial"] is None:
        return params
    return params | {"initial": MixingDistribution.from_state(params["initial"])}


def upgraded(section: dict[str, Any]) -> dict[str, Any]:
    """Bring a learner's section of a file from any format version to the present one."""
    if "has_baseline" in section:
        return section
    params = {"refine": False, **section["params"]}  # version 1 had no such setting
    if params["grid"] is None and "refiner" not in section:  # it kept no records to refine from
        params["refine"] = False
    has_baseline = params["exposure"] == _BASELINE_ALONE
    if has_baseline:
        params["exposure"] = None
    return section | {"params": params, "has_baseline": has_baseline}


def upgraded_pickle(
    attributes: dict[str, Any], setting_names: Sequence[str]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Make a document and its objects from a learner that version 1 pickled as its attributes."""
    old = dict(attributes)
    section = {
        "params": params_of({name: old.pop(name) for name in setting_names if name in old}),
        "n": old.pop("n"),
        "n_skipped": old.pop("n_skipped"),
        "recursion": vars(old.pop("_recursion")),
    }
    old.pop("_fields", None)
    return {"model": section}, old
