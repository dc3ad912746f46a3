"""Opening saved models, and the checkpoints in state folders."""

from __future__ import annotations

import dataclasses
import json
import math
from typing import Any

from online_eb.covariates.adjusted import CovariateAdjusted
from online_eb.errors import LimitError, StateError
from online_eb.messages import log
from online_eb.monitoring.monitor import MergingMonitor
from online_eb.newton.interface import RateModel
from online_eb.newton.joint import JointNewtonPoissonEB
from online_eb.newton.learner import Learner
from online_eb.newton.single import NewtonPoissonEB
from online_eb.storage import container
from online_eb.storage.stores import Address, Location, located
from online_eb.units.tracker import UnitTracker, half_life_length

__all__ = ["load"]

CURRENT, PREVIOUS = "checkpoint.oeb", "previous.oeb"

_LEARNERS: dict[str, type[Learner]] = {"newton": NewtonPoissonEB, "joint": JointNewtonPoissonEB}
# By the section that each adds, the innermost first.
_WRAPPERS: dict[str, Any] = {
    "covariates": CovariateAdjusted,
    "units": UnitTracker,
    "monitor": MergingMonitor,
}


@dataclasses.dataclass(frozen=True)
class Saved:
    """A model, and what the job that made it had to add. docs/format.md lists the sections."""

    model: RateModel
    sections: dict[str, Any]
    path: Location

    @property
    def learner(self) -> Learner:
        return self.model.learner

    @property
    def unmonitored(self) -> RateModel:
        """The model, without any monitor around it."""
        return self.model if self.monitor is None else self.monitor.model

    @property
    def monitor(self) -> MergingMonitor | None:
        return self.model if isinstance(self.model, MergingMonitor) else None

    @property
    def has_begun(self) -> bool:
        """Whether it holds anything that a new start would lose."""
        return bool(self.model.n or self.model.n_skipped or self.has_read)

    @property
    def has_read(self) -> bool:
        """Whether any row has come from its source, and not with the model that it started from."""
        rows = self.sections.get("stream", {}).get("rows")
        return bool(self.model.n or self.model.n_skipped if rows is None else rows)


def load(path: Address) -> Any:
    """Open a saved model, or raise `StateError`.

    Parameters
    ----------
    path
        A model file, or a state folder, which may be in use.

    Returns
    -------
    What was saved: a learner, or a wrapper around one.

    Examples
    --------
    >>> from online_eb import NewtonPoissonEB, load
    >>> model = NewtonPoissonEB()
    >>> model.learn_many([0, 3, 1, 0, 2])
    >>> model.save("model.oeb")
    >>> load("model.oeb").n
    5

    """
    return open_saved(path).model


def comparable_settings(model: RateModel) -> dict[str, Any]:
    """A model's parameters as they come back from a file, under the names of the flags."""
    settings = model.learner.settings
    settings = {"count": settings.pop("on"), **settings, "initial": settings["initial"] is not None}
    settings |= {"unit": model.schema.unit, "time": model.schema.time}
    settings["covariate"] = list(model.schema.covariates)
    if model.adjuster is not None:
        settings["coefficients"] = model.adjuster.coefficients
    if model.tracker is not None:
        length = half_life_length(model.tracker.half_life)
        settings["half_life"] = "none" if length == math.inf else length or "auto"
    return json.loads(json.dumps(settings, default=float))


def open_saved(address: Address) -> Saved:
    """A model file, or the newest checkpoint of a folder that is whole."""
    path = located(address)
    if not path.is_dir():
        return _open_file(path)
    if (saved := latest_checkpoint(path)) is None:
        raise StateError(f"{path} is a folder with no checkpoint in it")
    return saved


def latest_checkpoint(folder: Location) -> Saved | None:
    """None if there has never been one. For a moment in each save, only the previous exists."""
    damage = None
    for name in (CURRENT, PREVIOUS):
        try:
            saved = _open_file(folder / name)
        except FileNotFoundError:
            continue
        except container.NewerFormatError:
            raise
        except (StateError, LimitError) as error:
            damage = damage or error
        else:
            if damage:
                log.warning("%s. Using the checkpoint before it.", damage)
            return saved
    if damage:
        raise StateError(f"{damage}; there is no whole checkpoint to fall back on")
    return None


def _open_file(path: Location) -> Saved:
    document = container.read(path)
    try:
        model: RateModel = _LEARNERS[document["model"]["kind"]].from_state(document)
        for section, wrapper in _WRAPPERS.items():
            if section in document:
                model = wrapper.from_state(model, document)
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        raise StateError(f"{path} does not hold a usable model: {error!r}") from error
    sections = {name: document[name] for name in document.keys() - {"model", *_WRAPPERS}}
    return Saved(model, sections, path)
