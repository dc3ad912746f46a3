"""What a client says of its connections, and when that is a reason to stop waiting."""

from __future__ import annotations

import time
from typing import Any

from online_eb.errors import ServiceError
from online_eb.io.kafka import codes
from online_eb.io.kafka.settings import Settings
from online_eb.messages import option

LOGIN_SECONDS = 20.0  # for which logins may fail, as they do while a broker restarts


class Complaints:
    """librdkafka tries a failed login again for ever, and only reports it in passing."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self.latest = ""
        self._refusals: dict[str, tuple[float, str]] = {}  # by broker: since when, and its words

    def hear(self, error: Any) -> None:
        """The clients' `error_cb`."""
        if error.name() in codes.ALL_BROKERS_DOWN:  # which follows the errors that say why
            return
        self.latest = self._settings.hidden(error.str())
        broker = self.latest.partition(": ")[0]
        if error.name() in codes.LOGIN_FAILED:
            since, _ = self._refusals.get(broker, (time.monotonic(), ""))
            self._refusals[broker] = since, self.latest
        else:
            self._refusals.pop(broker, None)

    @property
    def has_refusals(self) -> bool:
        """Whether a login has failed since the brokers last answered."""
        return bool(self._refusals)

    def clear(self) -> None:
        """Hear that every broker that is needed has answered."""
        self.latest = ""
        self._refusals.clear()

    def raise_if_locked_out(self, seconds: float | None = None) -> None:
        """Raise if a broker has refused the login for this long."""
        for since, words in self._refusals.values():
            if time.monotonic() - since >= (LOGIN_SECONDS if seconds is None else seconds):
                raise ServiceError(
                    "the login to Kafka is refused. Check the credentials and certificates in "
                    f"{option('kafka_config')}: {words}"
                )
