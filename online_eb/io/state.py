"""A folder that holds a model together with how far it has read."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any, Self

from online_eb import archive
from online_eb.atomic import StrPath, remove_scratch, sync_folder
from online_eb.errors import StateError
from online_eb.io.models import CURRENT, PREVIOUS, Saved, latest_checkpoint, learner_of
from online_eb.io.rows import Position
from online_eb.io.sources.base import Source

__all__ = ["StateFolder"]


class StateFolder:
    """Checkpoints for your own loop. One process at a time may hold it, in a `with` block.

    Examples
    --------
    >>> import tempfile
    >>> from online_eb import NewtonPoissonEB, open_source
    >>> folder = Path(tempfile.mkdtemp())
    >>> for lines in ("count\\n1\\n4\\n", "2\\n"):
    ...     with open(folder / "log.csv", "a") as file:
    ...         _ = file.write(lines)
    ...     with open_source(folder / "log.csv") as source, StateFolder(folder / "state") as state:
    ...         model = state.resume(source, NewtonPoissonEB())
    ...         for x in source:
    ...             model.learn_one(x)
    ...         state.save(model, source)
    >>> model.n
    3

    """

    def __init__(self, path: StrPath) -> None:
        from filelock import FileLock

        self.path = Path(path)
        self._lock = FileLock(self.path / "lock", blocking=False, thread_local=False)
        self._saved: Saved | None = None

    def __enter__(self) -> Self:
        if self.path.exists() and not self.path.is_dir():
            raise StateError(f"{self.path} is a file, but a state is a folder")
        self.path.mkdir(parents=True, exist_ok=True)
        try:
            self._lock.acquire()
        except TimeoutError:
            raise StateError(f"{self.path} is in use by another process") from None
        try:
            sync_folder(self.path.resolve().parent)
            remove_scratch(self.path)
            self._saved = latest_checkpoint(self.path)
            if self._saved and "stream" not in self._saved.sections:
                raise StateError(f"{self._saved.path} is a model, with no position to resume from")
        except BaseException:
            self._lock.release()
            raise
        self._fell_back = bool(self._saved and self._saved.path.name == PREVIOUS)
        return self

    def __exit__(self, *_: object) -> None:
        self._lock.release()

    def resume(self, source: Source, model: Any) -> Any:
        """The saved model, with `source` moved to its position; `model` if there is none yet.

        It raises `StateError` if the saved one has other settings, or read another source.
        """
        return self._resume(source, model, {})

    def save(self, model: Any, source: Source) -> None:
        """Write the model and the source's position as one unit. Learn the last dict first."""
        self._save(model, source, source.position, {}, {})

    def _resume(self, source: Source, model: Any, scoring: dict[str, Any]) -> Any:
        self._require_lock()
        saved = self._saved
        if saved is None or not (saved.learner.n or saved.learner.n_skipped):
            return model  # nothing was learnt, so nothing binds the settings yet
        stream = saved.sections["stream"]
        was = settings_of(saved.model) | stream["identity"] | saved.sections.get("scoring", {})
        for name, value in (settings_of(model) | source.identity | scoring).items():
            if name in was and was[name] != value:
                raise StateError(
                    f"{self.path} was made with {name} = {was[name]!r:.80}, not {value!r:.80}: "
                    "resume with the same settings, or use a new state folder"
                )
        source.seek(stream["position"])
        return saved.model

    def _save(
        self,
        model: Any,
        source: Source,
        position: Position | None,
        outputs: dict[str, Any],
        scoring: dict[str, Any],
    ) -> None:
        self._require_lock()
        stream = {"identity": source.identity, "position": position, **outputs}
        origins = source.origins(position) if position else {}
        sections = {"stream": stream, "origins": origins, "scoring": scoring}
        # A damaged checkpoint must not displace the good one before it.
        backup = self.path / ("damaged.oeb" if self._fell_back else PREVIOUS)
        archive.write(self.path / CURRENT, model._document() | sections, backup)
        self._fell_back = False
        if position:
            source.committed(position)

    def _require_lock(self) -> None:
        if not self._lock.is_locked:
            raise RuntimeError("use a StateFolder in a `with` block")


def settings_of(model: Any) -> dict[str, Any]:
    """A learner's parameters as they come back from a file, under the names of the flags."""
    params = learner_of(model)._get_params()
    params = {"count": params.pop("on"), **params, "initial": params["initial"] is not None}
    return json.loads(json.dumps(params, default=float))
