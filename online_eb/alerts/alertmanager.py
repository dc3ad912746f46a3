"""A client of Prometheus Alertmanager's API, version 2.

An alert that is firing is sent again and again, each time with an `endsAt` a little way ahead. That
is a lease: it outlasts a restart, and it runs out if the stream has been retired.
"""

from __future__ import annotations

import base64
import http.client
import json
import threading
import time
import urllib.parse
from typing import Any, NamedTuple

from online_eb.errors import InputError
from online_eb.messages import log, option
from online_eb.records.zones import iso_time

LEASE_SECONDS = 900.0
RESEND_SECONDS = 60.0

_RETRY_SECONDS = 2.0
_TIMEOUT_SECONDS = 5.0
_LAST_WAIT_SECONDS = 3.0
_AT_ONCE = 500


class Page(NamedTuple):
    """An alert. Its labels say which one it is."""

    labels: dict[str, str]
    annotations: dict[str, str]
    started: float

    @property
    def key(self) -> tuple[tuple[str, str], ...]:
        return tuple(sorted(self.labels.items()))


class Alertmanager:
    """Keeps an Alertmanager told of some alerts, from a thread, so that no caller waits for it."""

    def __init__(self, url: str, stream: str) -> None:
        """Every alert gets the name of the `stream` as a label."""
        self._address = _checked(url)
        self._stream = stream
        self.failures = 0
        self._firing: dict[Any, Page] = {}
        self._ended: dict[Any, tuple[Page, float]] = {}
        self._lock = threading.Lock()
        self._has_news = threading.Event()
        self._is_closing = False
        self._thread = threading.Thread(
            target=self._run, name="online-eb-alertmanager", daemon=True
        )

    def start(self, state: list[Any]) -> None:
        """Begin to send, with the alerts that `get_state` gave."""
        for *fields, ended in state:
            page = Page(*fields)
            if ended is None:
                self._firing[page.key] = page
            else:
                self._ended[page.key] = page, ended
        self._thread.start()

    def has(self, page: Page) -> bool:
        """Whether an alert is among those that are firing."""
        return page.key in self._firing

    def show(self, pages: list[Page]) -> None:
        """Have these alerts fire, and resolve any others."""
        firing = {page.key: page for page in pages}
        with self._lock:
            earlier, self._firing = self._firing, firing
            self._ended |= {key: (earlier[key], time.time()) for key in earlier.keys() - firing}
            self._ended = {key: own for key, own in self._ended.items() if key not in firing}
        if earlier.keys() != firing.keys():
            self._has_news.set()

    def get_state(self) -> list[Any]:
        """Give the alerts that are firing, and those whose end is yet to be sent, as plain data."""
        with self._lock:
            firing = [[*page, None] for page in self._firing.values()]
            return firing + [[*page, ended] for page, ended in self._ended.values()]

    def close(self) -> None:
        """Try once more to send, and stop. Alerts that are firing keep their lease."""
        self._is_closing = True
        self._has_news.set()
        if self._thread.is_alive():
            self._thread.join(_LAST_WAIT_SECONDS)

    def _run(self) -> None:
        is_down = False
        while True:
            self._has_news.clear()
            is_last = self._is_closing
            try:
                self._send()
            except (OSError, http.client.HTTPException) as error:
                self.failures += 1
                if not is_down:
                    log.warning(
                        "Alertmanager at %s: %s. Open incidents will be sent again.",
                        self._name,
                        error,
                    )
                is_down = True
            else:
                if is_down:
                    log.info("Alertmanager at %s is up to date again.", self._name)
                is_down = False
            if is_last:
                return
            self._has_news.wait(_RETRY_SECONDS if is_down else RESEND_SECONDS)

    def _send(self) -> None:
        now = time.time()
        with self._lock:
            # Once its lease has run out, an alert needs no word of its end.
            self._ended = {
                key: own for key, own in self._ended.items() if now < own[1] + LEASE_SECONDS
            }
            ended = dict(self._ended)
            alerts = [
                *ended.values(),
                *((page, now + LEASE_SECONDS) for page in self._firing.values()),
            ]
        for start in range(0, len(alerts), _AT_ONCE):
            self._post(
                [self._body(page, end, now) for page, end in alerts[start : start + _AT_ONCE]]
            )
        with self._lock:
            self._ended = {
                key: own for key, own in self._ended.items() if own is not ended.get(key)
            }

    def _body(self, page: Page, end: float, now: float) -> dict[str, Any]:
        return {
            "labels": page.labels | {"stream": self._stream},
            "annotations": page.annotations,
            "startsAt": iso_time(min(page.started, end, now)),
            "endsAt": iso_time(end),
        }

    def _post(self, alerts: list[dict[str, Any]]) -> None:
        """Send some alerts. No redirect is followed, so a password goes to this host alone."""
        address = self._address
        headers = {"Content-Type": "application/json"}
        if address.username is not None:
            login = urllib.parse.unquote(f"{address.username}:{address.password or ''}")
            headers["Authorization"] = f"Basic {base64.b64encode(login.encode()).decode()}"
        kind = (
            http.client.HTTPSConnection if address.scheme == "https" else http.client.HTTPConnection
        )
        connection = kind(str(address.hostname), address.port, timeout=_TIMEOUT_SECONDS)
        try:
            path = urllib.parse.quote(address.path.rstrip("/"), safe="/%").removesuffix(
                "/api/v2/alerts"
            )
            connection.request("POST", f"{path}/api/v2/alerts", json.dumps(alerts), headers)
            status = connection.getresponse().status
        finally:
            connection.close()
        if status != http.HTTPStatus.OK:
            raise OSError(f"it answered with the status {status}")

    @property
    def _name(self) -> str:
        """The address, without any login."""
        return f"{self._address.scheme}://{self._address.netloc.rpartition('@')[2]}"


def _checked(url: str) -> urllib.parse.SplitResult:
    try:
        address = urllib.parse.urlsplit(url)
        is_whole = address.scheme in ("http", "https") and address.hostname and address.port != 0
        # A login with a bare / or # in it would be taken for the host, and be shown as that.
        if is_whole and "@" not in address.path + address.query + address.fragment:
            str(address.hostname).encode("idna")
            return address
    except (ValueError, AttributeError):
        pass
    raise InputError(  # it may hold a password, so it is not quoted
        f"{option('alertmanager')} takes an address such as http://localhost:9093, with any "
        "login percent-encoded"
    )
