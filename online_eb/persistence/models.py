"""Opening saved models, and the checkpoints in state folders."""

from __future__ import annotations

import dataclasses
import json
from typing import Any

from online_eb.covariates.adjusted import CovariateAdjusted
from online_eb.errors import LimitError, StateError
from online_eb.messages import log, option
from online_eb.model.estimator import RateModel
from online_eb.model.wrapper import ModelWrapper
from online_eb.monitoring.monitor import MergingMonitor, monitor_of
from online_eb.newton.binomial import NewtonBinomialEB
from online_eb.newton.joint import JointNewtonPoissonEB
from online_eb.newton.learner import Learner
from online_eb.newton.single import NewtonPoissonEB
from online_eb.storage import container
from online_eb.storage.stores import Address, Location, located
from online_eb.units.tracker import UnitTracker

__all__ = ["load"]

CURRENT, PREVIOUS = "checkpoint.oeb", "previous.oeb"

LEARNERS: list[type[Learner]] = [NewtonPoissonEB, JointNewtonPoissonEB, NewtonBinomialEB]
# By the section that each adds, the innermost first.
WRAPPERS: dict[str, type[ModelWrapper]] = {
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
    def monitor(self) -> MergingMonitor | None:
        return monitor_of(self.model)

    @property
    def has_begun(self) -> bool:
        """Whether it holds anything that a new start would lose."""
        return bool(self.model.n or self.model.n_skipped or self.has_read)

    @property
    def has_read(self) -> bool:
        """Whether any row has come from its source, and not with the model that it started from."""
        rows = self.sections.get("stream", {}).get("rows")
        return bool(self.model.n or self.model.n_skipped if rows is None else rows)

    @property
    def first_version(self) -> int:
        """The format version in which a state began. Any before 4 counts as 3."""
        return self.sections.get("stream", {}).get("first_version", 3)

    def warn_of_open_windows(self, fate: str) -> None:
        """Warn that the events of any open windows are not in the model, and so miss its `fate`."""
        if self.sections.get("stream", {}).get("windows", {}).get("open"):
            log.warning(
                "%s has open windows, whose events are not %s; %s closes them first.",
                self.path.parent,
                fate,
                option("flush", True),
            )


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
    return json.loads(json.dumps(model.binding_settings, default=float))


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
        learners = {learner.kind: learner for learner in LEARNERS}
        model: RateModel = learners[document["model"]["kind"]].from_state(document)
        for section, wrapper in WRAPPERS.items():
            if section in document:
                model = wrapper.from_state(model, document)
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        raise StateError(f"{path} does not hold a usable model: {error!r}") from error
    sections = {name: document[name] for name in document.keys() - {"model", *WRAPPERS}}
    return Saved(model, sections, path)
