"""Serving a stream's status to Prometheus."""

from __future__ import annotations

import re
import time
from collections.abc import Callable, Iterator
from typing import Any

from online_eb.errors import InputError, ServiceError
from online_eb.jobs.stream.status import Status
from online_eb.messages import log, option

_ADDRESS = re.compile(r"(?:\[?(?P<host>[\w.:%-]+?)\]?:)?(?P<port>\d{1,5})")
_LOOPBACK = "127.0.0.1"
_PREFIX = "online_eb_"


class MetricsServer:
    """Listens on a port, or on "host:port". Each scrape reads the figures as they are then."""

    def __init__(self, address: int | str) -> None:
        match = _ADDRESS.fullmatch(str(address))
        if not match or int(match["port"]) >= 2**16:
            raise InputError(
                f"{option('metrics_port')} takes a port such as 9464, or an address such as "
                f"0.0.0.0:9464, not {address!r}"
            )
        try:
            import prometheus_client as prometheus
        except ImportError:
            raise InputError(
                'metrics need the extra: pip install ".[metrics]" in a clone'
            ) from None
        self._status: Callable[[], Status] | None = None
        self._at_start: dict[str, float] = {}
        registry = prometheus.CollectorRegistry()
        registry.register(self)
        prometheus.ProcessCollector(registry=registry)
        host = match["host"] or _LOOPBACK
        try:
            self._server, _ = prometheus.start_http_server(int(match["port"]), host, registry)
        except OSError as error:
            place = f"{host}:{match['port']}"
            raise ServiceError(f"metrics cannot be served on {place}: {error.strerror}") from None
        shown = f"[{host}]" if ":" in host else host
        log.info("Metrics are at http://%s:%s/metrics.", shown, self._server.server_port)

    def watch(self, status: Callable[[], Status]) -> None:
        """Serve a stream's figures from now on.

        Counters start from zero. After a crash a state's own counts fall back to its checkpoint,
        and Prometheus would take that for a restart followed by a burst.
        """
        self._at_start = {name: value or 0 for name, value, _ in _counters(status())}
        self._status = status

    def collect(self) -> Iterator[Any]:
        """What prometheus-client calls for each scrape, from a thread of its own."""
        from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

        if self._status is None:
            return
        status = self._status()
        for name, value, meaning in _counters(status):
            if value is not None:
                yield CounterMetricFamily(_PREFIX + name, meaning, value - self._at_start[name])
        for name, value, meaning in _gauges(status):
            if value is not None:
                yield GaugeMetricFamily(_PREFIX + name, meaning, value)
        if status.lag:
            meaning = "Offsets between what has been read and the partition's end."
            lag = GaugeMetricFamily(f"{_PREFIX}lag_messages", meaning, labels=["partition"])
            for partition, behind in sorted(status.lag.items()):
                lag.add_metric([str(partition)], behind)
            yield lag

    def close(self) -> None:
        """Stop listening."""
        self._server.shutdown()
        self._server.server_close()


def _counters(status: Status) -> list[tuple[str, float | None, str]]:
    alarms = [check for check in status.checks if check.is_alarm]
    return [
        ("rows_read", status.rows, "Rows that the source has given."),
        ("records_learnt", status.learnt, "Records learnt; with windows, the units' counts."),
        ("records_rejected", status.rejected, "Records rejected, the late ones among them."),
        ("records_late", status.late, "Records whose window had closed."),
        ("lines_unmatched", status.unmatched, "Lines of a log that did not match."),
        ("rows_filtered", status.filtered, "Rows that failed a condition of --where."),
        ("alerts", status.alerts, "Rows whose surprise reached the threshold."),
        ("failed_deliveries", status.failed_deliveries, "Attempts that Alertmanager did not take."),
        ("checks", len(status.checks), "Comparisons with the batch reference."),
        ("check_alarms", len(alarms), "Comparisons that found something wrong, or failed."),
    ]


def _gauges(status: Status) -> list[tuple[str, float | None, str]]:
    saved_at = round(time.time() - status.checkpoint_age, 2)
    gauges: list[tuple[str, float | None, str]] = [
        ("checkpoint_age_seconds", status.checkpoint_age, "Time since the last checkpoint."),
        ("unsaved_rows", status.unsaved, "Rows read since the last checkpoint."),
        ("open_incidents", status.open_incidents, "Incidents that have begun and not ended."),
        ("source_silent", status.silent, "1 while no row has come for far longer than ever."),
        ("units", status.units, "Units that are tracked."),
        ("checkpoint_timestamp_seconds", saved_at, "When the last checkpoint was taken."),
    ]
    if status.checks:
        last = status.checks[-1]
        gauges += [
            ("check_hellinger", last.hellinger, "The last check's distance to the reference."),
            ("check_threshold", last.threshold, "The distance at which that check would alarm."),
            ("check_regret", last.regret, "The last check's regret against the reference."),
            ("check_alarm", 1 if last.is_alarm else 0, "1 if the last check was an alarm."),
        ]
    return gauges
