"""How a running stream is doing, and the line that says so on a terminal."""

from __future__ import annotations

import dataclasses
import logging
import sys
import time
from collections.abc import Callable

from tqdm import tqdm

from online_eb.messages import at_command_line, log
from online_eb.monitoring.comparison import Comparison

_REDRAW_SECONDS = 0.5


@dataclasses.dataclass(frozen=True)
class Status:
    """Counts are over the state's whole life. What does not apply to a stream is None."""

    rows: int
    learnt: int
    rejected: int
    unsaved: int
    """The rows that have been read since the last checkpoint."""
    checkpoint_age: float
    lag: dict[int, int]
    checks: list[Comparison]
    units: int | None
    late: int | None = None
    unmatched: int | None = None
    filtered: int | None = None
    alerts: int | None = None
    open_incidents: int | None = None
    failed_deliveries: int | None = None
    silent: int | None = None
    """1 while a followed source is taken to be silent."""


class StatusLine:
    """One line that is drawn again and again, if the command's standard error is a terminal."""

    def __init__(self) -> None:
        is_shown = at_command_line() and sys.stderr.isatty()
        self._bar = None
        self._drawn_at = time.monotonic()
        self._rows: int | None = None
        if is_shown:
            self._bar = tqdm(bar_format="{desc}", leave=False, dynamic_ncols=True)
            log.addFilter(self._make_way)

    def update(self, status_now: Callable[[], Status]) -> None:
        """Draw it, if that is due."""
        seconds = time.monotonic() - self._drawn_at
        if self._bar is None or seconds < _REDRAW_SECONDS:
            return
        status = status_now()
        speed = None if self._rows is None else (status.rows - self._rows) / seconds
        self._bar.set_description_str(as_line(status, speed))
        self._drawn_at += seconds
        self._rows = status.rows

    def clear(self) -> None:
        """Make way for other text, until it is next drawn."""
        if self._bar is not None:
            self._bar.clear()

    def close(self) -> None:
        """Take it off the screen for good."""
        if self._bar is not None:
            log.removeFilter(self._make_way)
            self._bar.close()

    def _make_way(self, _: logging.LogRecord) -> bool:
        self.clear()
        return True


def as_line(status: Status, speed: float | None) -> str:
    """The most useful figures first, since a narrow terminal cuts the line short."""
    figures = [
        (status.learnt, "{:,} learnt"),
        (speed, "{:,.0f} rows/s"),
        (sum(status.lag.values()) if status.lag else None, "lag {:,}"),
        (status.rejected or None, "{:,} rejected"),
        (status.late or None, "{:,} late"),
        (status.unmatched or None, "{:,} unmatched"),
        (status.units, "{:,} units"),
        (status.open_incidents, "{:,} open incidents"),
        (status.alerts, "{:,} alerts"),
        (status.checkpoint_age if status.unsaved else None, "saved {:.0f} s ago"),
    ]
    parts = [layout.format(value) for value, layout in figures if value is not None]
    if status.checks:
        parts.append("check: ALARM" if status.checks[-1].is_alarm else "check: fine")
    return " | ".join(parts)
