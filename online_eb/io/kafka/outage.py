"""Waiting out trouble at the brokers, for as long as it may pass."""

from __future__ import annotations

import time
from collections.abc import Callable

from online_eb.io.kafka.complaints import Complaints
from online_eb.io.kafka.topic import TopicMissingError
from online_eb.messages import log

MISSING_SECONDS = 30.0  # as long as librdkafka itself gives a topic to become known


class Outage:
    """Tells the user once when trouble begins, and once when it ends."""

    def __init__(self, complaints: Complaints) -> None:
        self._complaints = complaints
        self._warning: str | None = None
        self._missing_since: float | None = None

    @property
    def is_on(self) -> bool:
        """Whether the last attempt failed."""
        return self._warning is not None

    def attempt(self, step: Callable[[], None]) -> bool:
        """Whether a step that needs the brokers went through. Lasting trouble is raised."""
        try:
            step()
        except TimeoutError as error:
            self._missing_since = None
            self._complaints.raise_if_locked_out()
            is_refused = self._complaints.has_refusals
            problem = "refuses the login" if is_refused else "does not answer"
            self._warn(f"The broker {problem}; waiting for it.", self._complaints.latest or error)
        except TopicMissingError as error:
            self._missing_since = self._missing_since or time.monotonic()
            if time.monotonic() - self._missing_since >= MISSING_SECONDS:
                raise
            self._warn(f"A broker says that {error}; waiting {MISSING_SECONDS:g} seconds for it.")
        else:
            if self.is_on:
                log.warning("The broker is back.")
            self._warning = None
            self._missing_since = None
        return not self.is_on

    def _warn(self, warning: str, detail: object = "") -> None:
        if warning != self._warning:
            log.warning("%s", f"{warning} {detail}".strip())
        self._warning = warning
