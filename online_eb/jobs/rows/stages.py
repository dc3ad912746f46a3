"""The steps between a job's source and its model."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from online_eb.io.batches import Batch
from online_eb.io.rows import Rows


class Stage:
    """Turns batches into batches. It may drop rows, make new ones, or hold some back.

    What comes out must not depend on where the batches that go in are cut. A stage that has
    state gives it in `commit`, and a resumed job hands that to `open`.
    """

    name: str | None = None
    """The key of its state in a checkpoint, if it has state."""

    def open(self, state: Any) -> None:
        """Go on from what `commit` gave, or begin if that is None."""

    def process(self, batch: Batch) -> Iterator[Batch]:
        """The batches that are ready, now that this one has come."""
        yield batch

    def after_rows(self, rows: Rows) -> Iterator[Batch]:
        """The batches that are ready, now that all of what the source last gave has come."""
        yield from ()

    def idle(self) -> None:
        """Hear that the source has been quiet for a while."""

    def finish(self) -> Iterator[Batch]:
        """The batches that are ready, now that the source has ended."""
        yield from ()

    @property
    def figures(self) -> dict[str, int]:
        """What it has counted, under the names that a `Status` has for that."""
        return {}

    @property
    def summary(self) -> str | None:
        """What the user is to be told when the run stops."""
        return None

    @property
    def failure(self) -> str | None:
        """Why the run must not pass for a success, although it has come to its end."""
        return None

    @property
    def can_commit(self) -> bool:
        """Whether a checkpoint may be taken now."""
        return True

    def commit(self) -> Any:
        """Make its work durable, and give its state as plain data."""

    def close(self) -> None:
        """Let go of files."""


def processed(stages: Sequence[Stage], batches: Iterable[Batch]) -> Iterator[Batch]:
    """What comes out of the last stage when these batches go into the first."""
    if not stages:
        yield from batches
        return
    for batch in batches:
        yield from processed(stages[1:], stages[0].process(batch))


def finished(stages: Sequence[Stage]) -> Iterator[Batch]:
    """What comes out of the last stage when each in turn hears that the source has ended."""
    return released(stages, lambda stage: stage.finish())


def released(stages: Sequence[Stage], tell: Callable[[Stage], Iterator[Batch]]) -> Iterator[Batch]:
    """What comes out of the last stage when each in turn is told something."""
    for index, stage in enumerate(stages):
        yield from processed(stages[index + 1 :], tell(stage))
