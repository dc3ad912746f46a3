"""Scored rows as Kafka messages, delivered at least once."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import Any

import pyarrow as pa

from online_eb.errors import ServiceError
from online_eb.io.batches import Batch
from online_eb.io.kafka import codes
from online_eb.io.kafka.topic import PATIENCE, Topic, TopicMissingError
from online_eb.io.rows import Position
from online_eb.io.sinks import lines
from online_eb.io.sinks.keys import Keys
from online_eb.io.sinks.layout import Layout, Scored
from online_eb.io.sinks.streams import Sink
from online_eb.messages import log, option

_DEFAULTS = {
    "message.timeout.ms": 0,  # wait out a broker that is away
    "linger.ms": 20,
}
_LARGEST = 10**6  # bytes in a message, by librdkafka's default
_LEAST_LARGEST = 1000  # below which librdkafka's limit cannot be set
_ASKING_SECONDS = 2.0
_DELETED = "has been deleted. Create it again, and resume from the last checkpoint"


class KafkaSink(Sink):
    """A message's value is the row as JSON. `replays` is whether the source can go back."""

    wants_scores = True

    def __init__(self, topic: Topic, replays: bool, stopping: Callable[[], bool]) -> None:
        self.name = f"the topic {topic.name}"
        self._topic = topic
        self._replays = replays
        self._stopping = stopping
        self._failure: Any = None
        self._producer: Any = None
        self._keys: Keys

    def open(self, position: Position | None) -> None:
        topic = self._topic
        self._keys = Keys(position, self._replays)
        self._find_topic()
        # With the topic's own limit, the producer also keeps its batches within it.
        largest = min(topic.largest_message(_ASKING_SECONDS) or _LARGEST, _LARGEST)
        defaults = _DEFAULTS | {
            "message.max.bytes": max(largest, _LEAST_LARGEST),
            "enable.idempotence": topic.settings.allows_idempotence,  # so a retry does not repeat
            "allow.auto.create.topics": False,
        }
        fixed = {"delivery.report.only.error": True, "on_delivery": self._delivered}
        self._producer = topic.client(topic.kafka.Producer, defaults, fixed)
        self.largest_row = int((defaults | topic.settings.client)["message.max.bytes"])
        topic.close()
        if str(topic.settings.client.get("acks")) in ("0", "1"):
            log.warning("Unless acks=all, a broker that fails may lose rows that it was sent.")

    def write(self, batch: Batch, added: pa.RecordBatch) -> None:
        if not len(batch):
            return
        values = lines.json_lines(Layout(), Scored(batch.cells, added)).split(b"\n")[:-1]
        keys = self._keys.next(batch, values)
        produce = self._producer.produce
        topic = self._topic.name
        with self._explaining():
            for value, key in zip(values, keys, strict=True):
                try:
                    produce(topic, value, key)
                except BufferError:
                    self._drain()
                    produce(topic, value, key)
            self._producer.poll(0)

    def commit(self) -> Position:
        with self._explaining():
            self._drain()
        return super().commit() | self._keys.dump()

    def close(self) -> None:
        if self._producer is not None:
            with contextlib.suppress(self._topic.kafka.KafkaException):
                self._producer.purge(blocking=False)
        self._producer = None

    def _find_topic(self) -> None:
        try:
            self._topic.at_start(self._topic.metadata, PATIENCE)
        except TopicMissingError as error:
            raise ServiceError(f"{error}; create it, to have the output go there") from None

    def _drain(self) -> None:
        complaints = self._topic.complaints
        started = time.monotonic()
        warned = False
        while self._producer.flush(0.2) and self._failure is None:
            if time.monotonic() - started > PATIENCE:
                complaints.raise_if_locked_out()
                if self._stopping():
                    raise ServiceError(f"{self.name} does not answer; the last checkpoint stands")
                self._raise_if_deleted()
                if not warned:
                    log.warning("Waiting for the broker of %s. %s", self.name, complaints.latest)
                warned = True
        if self._failure is not None:
            raise self._refusal(self._failure)
        complaints.clear()

    def _raise_if_deleted(self) -> None:
        try:
            self._topic.metadata(_ASKING_SECONDS)
        except TopicMissingError:
            raise ServiceError(f"{self.name} {_DELETED}") from None
        except TimeoutError:
            pass

    def _delivered(self, error: Any, _: Any) -> None:
        self._failure = self._failure or error

    @contextlib.contextmanager
    def _explaining(self) -> Iterator[None]:
        """A fatal error is raised by whichever of the producer's methods is called next."""
        try:
            yield
        except self._topic.kafka.KafkaException as error:
            raise self._refusal(error.args[0]) from None

    def _cause(self, error: Any) -> Any:
        """After a fatal error every call and every row fails, and only polling tells why."""
        if error.name() in codes.AFTER_FATAL:
            try:
                self._producer.flush(_ASKING_SECONDS)
                self._producer.poll(0)
            except self._topic.kafka.KafkaException as cause:
                return cause.args[0]
        return error

    def _refusal(self, error: Any) -> ServiceError:
        error = self._cause(error)
        if error.name() in codes.TOPIC_GONE:
            return ServiceError(f"{self.name} {_DELETED}")
        config = option("kafka_config")
        message = f"{self.name} did not take a row: {self._topic.say(error)}"
        if error.name() in codes.TOPIC_DENIED:
            message += ". This login needs the right WRITE on that topic"
        elif error.name() in codes.CLUSTER_DENIED:
            message += (
                ". This login needs the right WRITE on that topic and, before Kafka 2.8, "
                f"IDEMPOTENT_WRITE on the cluster or enable.idempotence=false in {config}"
            )
        elif error.name() in codes.TOO_LARGE:
            message += (
                f". Set message.max.bytes in {config} to the topic's own limit, and rows that are "
                "larger will be rejected"
            )
        return ServiceError(message)
