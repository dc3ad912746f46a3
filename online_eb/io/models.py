"""Opening saved models, and the checkpoints in state folders."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from online_eb import archive
from online_eb.atomic import StrPath
from online_eb.errors import LimitError, StateError
from online_eb.io import log
from online_eb.monitor import MergingMonitor
from online_eb.newton.joint import JointNewtonPoissonEB
from online_eb.newton.learner import Learner
from online_eb.newton.single import NewtonPoissonEB

__all__ = ["load"]

CURRENT, PREVIOUS = "checkpoint.oeb", "previous.oeb"

_KINDS: dict[str, type[Learner]] = {"newton": NewtonPoissonEB, "joint": JointNewtonPoissonEB}


@dataclasses.dataclass(frozen=True)
class Saved:
    """A model, and what the job that made it had to add. docs/format.md lists the sections."""

    model: Any
    sections: dict[str, Any]
    path: Path

    @property
    def learner(self) -> Learner:
        return learner_of(self.model)

    @property
    def monitor(self) -> MergingMonitor | None:
        return self.model if isinstance(self.model, MergingMonitor) else None


def load(path: StrPath) -> Any:
    """Open a model file or a state folder, even one in use, or raise `StateError`."""
    return open_saved(path).model


def learner_of(model: Any) -> Learner:
    """The learner itself, or the one that a monitor wraps."""
    return model.model if isinstance(model, MergingMonitor) else model


def open_saved(path: StrPath) -> Saved:
    """A model file, or the newest checkpoint of a folder that is whole."""
    if not Path(path).is_dir():
        return _open_file(Path(path))
    if (saved := latest_checkpoint(Path(path))) is None:
        raise StateError(f"{path} is a folder with no checkpoint in it")
    return saved


def latest_checkpoint(folder: Path) -> Saved | None:
    """None if there has never been one. For a moment in each save, only the previous exists."""
    damage = None
    for name in (CURRENT, PREVIOUS):
        try:
            saved = _open_file(folder / name)
        except FileNotFoundError:
            continue
        except archive.NewerFormatError:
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


@contextlib.contextmanager
def usable(path: StrPath) -> Iterator[None]:
    """Turn whatever goes wrong in taking a document apart into a `StateError`."""
    try:
        yield
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        raise StateError(f"{path} does not hold a usable model: {error!r}") from error


def _open_file(path: Path) -> Saved:
    document = archive.read(path)
    with usable(path):
        state = document.pop("model")
        model: Any = _KINDS[state["kind"]]._from_state(state)
        if "monitor" in document:
            model = MergingMonitor._from_state(model, document.pop("monitor"))
    return Saved(model, document, path)
