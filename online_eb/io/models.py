"""Opening saved models."""

from __future__ import annotations

from typing import Any

from online_eb import archive
from online_eb.atomic import StrPath
from online_eb.errors import StateError
from online_eb.monitor import MergingMonitor
from online_eb.newton.joint import JointNewtonPoissonEB
from online_eb.newton.learner import Learner
from online_eb.newton.single import NewtonPoissonEB

__all__ = ["load"]

_KINDS: dict[str, type[Learner]] = {"newton": NewtonPoissonEB, "joint": JointNewtonPoissonEB}


def load(path: StrPath) -> Any:
    """Open what `save` or `online-eb fit --model` wrote, or raise `StateError`."""
    state = archive.read(path)
    try:
        model = _KINDS[state["model"]["kind"]]._from_state(state["model"])
        return MergingMonitor._from_state(model, state["monitor"]) if "monitor" in state else model
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        raise StateError(f"{path} does not hold a usable model: {error!r}") from error
