"""Speaking to the user, who may be at the command line or in Python."""

from __future__ import annotations

import contextlib
import contextvars
import logging
import re
import warnings
from collections.abc import Callable, Iterator, Sequence

from online_eb.errors import DivergenceWarning, MisfitWarning

log = logging.getLogger("online_eb")

# Also those that reorder text, and the halves of characters that a file's name may hold.
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_MOST_LISTED = 40
_FEW_ROWS = 5
_FEW_OF_ALL = 0.005
_at_command_line = contextvars.ContextVar("at_command_line", default=False)

Progress = Callable[[int], object]
"""A function that is told how many more records are done."""


def no_progress(records: int) -> None:
    """Stand in as the `Progress` of a caller that does not want to know."""


def at_command_line() -> bool:
    """Whether the code that is running was started by the `online-eb` command."""
    return _at_command_line.get()


@contextlib.contextmanager
def naming_flags(enabled: bool = True) -> Iterator[None]:
    """Within this block, `option` gives flags and not keyword arguments."""
    token = _at_command_line.set(enabled)
    try:
        yield
    finally:
        _at_command_line.reset(token)


@contextlib.contextmanager
def ignoring_alarms() -> Iterator[None]:
    """Silence the warnings of checks, for a caller that shows each verdict itself."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DivergenceWarning)
        warnings.simplefilter("ignore", MisfitWarning)
        yield


def option(name: str, value: object = None) -> str:
    """An option as this user would type it: `--skip-invalid`, or `skip_invalid=True`."""
    if not at_command_line():
        return f"{name}=" if value is None else f"{name}={value!r}"
    flag = "--" + name.replace("_", "-")
    return flag if value is None or value is True else f"{flag} {value}"


def tracking(column: str | None = None) -> str:
    """How this user would ask for units to be tracked."""
    if at_command_line():
        return option("unit", column)
    return "a UnitTracker" if column is None else f"UnitTracker(model, {column!r})"


def listed(names: Sequence[str]) -> str:
    """Names for a message, cut short if need be."""
    shown = str([name[:60] for name in names[:_MOST_LISTED]])
    return f"{shown} and more" if len(names) > _MOST_LISTED else shown


def printable(text: str) -> str:
    """Spell out control characters, so that a name in the data cannot drive a terminal."""
    return _CONTROL.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


def warn_of_skipped(skipped: int, rows: int) -> None:
    """Warn if more than a few rows were not learnt from."""
    if skipped > max(_FEW_ROWS, _FEW_OF_ALL * rows):
        log.warning(
            "%s of %s rows were left out, and they may not be missing at random. If their counts "
            "are low or high ones, as where small counts are blanked, every rate is biased; write "
            "such counts as ranges, like <5.",
            f"{skipped:,}",
            f"{rows:,}",
        )


class Notes:
    """Choices that were made for the user. Each is logged once.

    A `quiet` one only keeps them, for another process to log.
    """

    def __init__(self, quiet: bool = False) -> None:
        self._quiet = quiet
        self._messages: dict[str, None] = {}

    def add(self, message: str) -> None:
        """Log a message, unless it has been logged before."""
        if message in self._messages:
            return
        self._messages[message] = None
        if not self._quiet:
            log.warning("%s", message)

    def __iter__(self) -> Iterator[str]:
        return iter(self._messages)
