"""Scored rows as Kafka messages, delivered at least once."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

import pyarrow as pa

from online_eb.errors import ServiceError
from online_eb.io.batches import Batch
from online_eb.io.kafka import PATIENCE, Config, Topic
from online_eb.io.rows import Position
from online_eb.io.sinks import lines
from online_eb.io.sinks.layout import Layout, Scored
from online_eb.io.sinks.streams import Sink
from online_eb.messages import log

_DEFAULTS = {
    "enable.idempotence": True,  # a retry then neither repeats nor reorders
    "message.timeout.ms": 0,  # wait out a broker that is away
    "reconnect.backoff.max.ms": 2000,
    "linger.ms": 20,
}


class KafkaSink(Sink):
    """A message's value is the row as JSON. Its key is the row's place, the same in a repeat."""

    wants_scores = True

    def __init__(self, url: str, config: Config, stopping: Callable[[], bool]) -> None:
        self._topic = Topic(url, config)
        self._stopping = stopping
        self.name = f"the topic {self._topic.name}"
        self._failure: Any = None
        self._producer: Any = None

    def open(self, position: Position | None) -> None:
        fixed = {"delivery.report.only.error": True, "on_delivery": self._delivered}
        self._producer = self._topic.client(self._topic.kafka.Producer, _DEFAULTS, fixed)
        try:
            self._topic.partitions(self._producer, PATIENCE)
        except TimeoutError as error:
            raise self._topic.unreachable(self._producer, error) from None

    def write(self, batch: Batch, added: pa.RecordBatch) -> None:
        values = lines.json_lines(Layout(), Scored(batch.cells, added)).split(b"\n")
        for index, value in zip(batch.indices.tolist(), values, strict=False):
            key = ":".join(map(str, batch.rows.place(index).values()))
            while True:
                try:
                    self._producer.produce(self._topic.name, value, key)
                    break
                except BufferError:
                    self._drain()
                except self._topic.kafka.KafkaException as error:
                    raise self._refusal(error) from None
        self._producer.poll(0)

    def commit(self) -> Position:
        self._drain()
        return super().commit()

    def close(self) -> None:
        if self._producer is not None:
            self._producer.purge(blocking=False)
        self._producer = None

    def _drain(self) -> None:
        started = time.monotonic()
        warned = False
        while self._producer.flush(0.2) and self._failure is None:
            if time.monotonic() - started > PATIENCE:
                if self._stopping():
                    raise ServiceError(f"{self.name} does not answer; the last checkpoint stands")
                if not warned:
                    log.warning("Waiting for the broker of %s. %s", self.name, self._topic.trouble)
                warned = True
        if self._failure is not None:
            raise self._refusal(self._failure)

    def _delivered(self, error: Any, _: Any) -> None:
        self._failure = self._failure or error

    def _refusal(self, error: Any) -> ServiceError:
        return ServiceError(f"{self.name} did not take a row: {self._topic.say(error)}")
