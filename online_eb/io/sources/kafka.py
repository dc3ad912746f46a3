"""A Kafka topic. The checkpoint holds the offsets, so partitions are assigned, not balanced."""

from __future__ import annotations

import contextlib
import threading
import time
import zlib
from collections.abc import Collection, Generator
from typing import Any

import numpy as np

from online_eb.errors import InputError, ServiceError, StateError
from online_eb.io.cells import JsonCells
from online_eb.io.kafka import PATIENCE, Config, Topic
from online_eb.io.options import ReadContext
from online_eb.io.rows import Position, Rows
from online_eb.io.sources.base import POLL_SECONDS, Source
from online_eb.io.sources.payloads import Decoder, decode_json, decode_with
from online_eb.messages import log, option

Marks = dict[str, dict[str, Any]]
"""By partition: the `next` offset, and the offset, time and checksum of the `last` message."""

_BATCH = 2**13
_REFRESH_SECONDS = 3.0  # between refreshes, which find new partitions and a recreated topic
_GRACE_REFRESHES = 10
_DEFAULTS = {
    "group.id": "online-eb",  # librdkafka wants one, though no group is joined
    "fetch.queue.backoff.ms": 10,
    "fetch.wait.max.ms": 100,
    "reconnect.backoff.max.ms": 2000,
    "isolation.level": "read_committed",
    "queued.max.messages.kbytes": 2**14,
}
_FIXED = {
    "enable.auto.commit": False,
    "enable.auto.offset.store": False,
    "auto.offset.reset": "error",  # any other value skips lost records in silence
    "enable.partition.eof": True,  # offsets have gaps, so only the broker knows the end
    "allow.auto.create.topics": False,
}


class KafkaSource(Source):
    """`open_source` documents the parameters."""

    def __init__(
        self,
        url: str,
        context: ReadContext,
        follow: bool,
        partitions: Collection[int] | None,
        config: Config,
        group: str | None,
        decoder: Decoder | None,
        skip_lost: bool,
    ) -> None:
        super().__init__(context, follow)
        self.topic = Topic(url, config)
        self._chosen = partitions and sorted(set(partitions))
        self._group = group
        self._decoder = decoder
        self._skip_lost = skip_lost
        self._consumer: Any = None
        self._admin: Any = None
        self._ids: dict[str, str | None] = {"cluster": None, "id": None}
        self._marks: Marks = {}
        self._ends: dict[int, int] = {}  # of the assigned partitions, when they were assigned
        self._unchecked: dict[int, Any] = {}  # last messages, to be met again before any new one
        self._caught_up: set[int] = set()
        self._away = 0  # after an outage, how many more refreshes may fail

    @property
    def identity(self) -> dict[str, Any]:
        return {"source": f"the topic {self.topic.name}", "partitions": self._chosen or None}

    def origins(self, position: Position) -> dict[str, str]:
        topic = f"topic {self.topic.name}, partition"
        return {f"{position['cluster']} {topic} {p}": f"{topic} {p}" for p in position["marks"]}

    def committed(self, position: Position) -> None:
        if self._group and self._consumer is not None and position["marks"]:
            offsets = [self._at(int(p), mark["next"]) for p, mark in position["marks"].items()]
            try:  # only lag tools read these, so a failure must not stop the stream
                self._consumer.commit(offsets=offsets, asynchronous=True)
            except self.topic.kafka.KafkaException as error:
                self._on_commit(error)

    def close(self) -> None:
        super().close()
        if self._consumer is not None:
            # Closing waits for the commits under way: for most of a minute, if the broker is gone.
            closing = threading.Thread(target=self._consumer.close, daemon=True)
            closing.start()
            closing.join(_REFRESH_SECONDS)
        self._consumer = self._admin = None

    def _read(self, position: Position | None) -> Generator[Rows, None, None]:
        self._connect(position)
        unfinished = set(self._ends)
        refreshed = time.monotonic()
        while self.follow or unfinished:
            before = self._marks
            messages, ended = self._split_events(self._consumer.consume(_BATCH, POLL_SECONDS))
            yield self._as_rows(messages, before, ended)
            reached = {
                int(p) for p, m in self._marks.items() if m["next"] >= self._ends.get(int(p), 0)
            }
            unfinished -= ended.keys() | (reached - self._unchecked.keys())
            if time.monotonic() - refreshed > _REFRESH_SECONDS:
                self._refresh_or_wait()
                refreshed = time.monotonic()

    def _connect(self, position: Position | None) -> None:
        from confluent_kafka.admin import AdminClient

        fixed = _FIXED | {"on_commit": self._on_commit}
        fixed |= {"group.id": self._group} if self._group else {}
        self._consumer = self.topic.client(self.topic.kafka.Consumer, _DEFAULTS, fixed)
        self._admin = self.topic.client(AdminClient, {}, {"allow.auto.create.topics": False})
        if position:
            self._marks = position["marks"]
            self._ids = {key: position[key] for key in self._ids}
        try:
            self._refresh_metadata(PATIENCE)
        except TimeoutError as error:
            raise self.topic.unreachable(self._admin, error) from None

    def _refresh_or_wait(self) -> None:
        try:
            self._refresh_metadata(1.0)
        except TimeoutError:
            if not self._away:
                log.warning("The broker does not answer; waiting for it. %s", self.topic.trouble)
            self._away = _GRACE_REFRESHES
        except ServiceError:
            if not self._away:  # a broker that has just come back may not know its topics yet
                raise
            self._away -= 1
        else:
            if self._away:
                log.warning("The broker is back.")
            self._away = 0

    def _refresh_metadata(self, timeout: float) -> None:
        """Check that this is still the same topic, and take up any partition that is new."""
        # The admin client has its own connection, so its questions do not queue behind a fetch.
        present, cluster = self.topic.partitions(self._admin, timeout)
        for key, value in {"cluster": cluster, "id": self._topic_id(timeout)}.items():
            if value and self._ids[key] not in (None, value):
                owner = "cluster" if key == "cluster" else "topic"
                raise self._recreated(f"its {owner} id differs")
            self._ids = self._ids | {key: value or self._ids[key]}
        if gone := sorted(set(map(int, self._marks)) - present):
            raise self._recreated(f"partition {gone[0]} is gone")
        if absent := sorted(set(self._chosen or ()) - present):
            raise InputError(
                f"{self.topic.name} has partitions 0 to {max(present)}, and no {absent[0]}"
            )
        if new := set(self._chosen or present) - self._ends.keys():
            self.topic.partitions(self._consumer, timeout)  # which tells the consumer of them too
            bounds = {partition: self._bounds(partition, timeout) for partition in new}
            starts = [self._at(p, self._first_offset(p, *ends)) for p, ends in bounds.items()]
            self._consumer.incremental_assign(starts)
            self._ends |= {partition: high for partition, (_, high) in bounds.items()}

    def _topic_id(self, timeout: float) -> str | None:
        kafka = self.topic.kafka
        self._admin.poll(0)
        with contextlib.suppress(kafka.KafkaException):  # an older broker has none to give
            topics = kafka.TopicCollection([self.topic.name])
            (future,) = self._admin.describe_topics(topics, request_timeout=timeout).values()
            found = future.result().topic_id
            if found.get_most_significant_bits() or found.get_least_significant_bits():
                return str(found)
        return None

    def _bounds(self, partition: int, timeout: float) -> tuple[int, int]:
        try:
            low, high = self._consumer.get_watermark_offsets(self._at(partition), timeout=timeout)
        except (self.topic.kafka.KafkaException, TypeError) as error:  # a timeout can give None
            raise TimeoutError(self.topic.say(error)) from None
        return low, high

    def _first_offset(self, partition: int, low: int, high: int) -> int:
        start = self.topic.kafka.OFFSET_BEGINNING
        mark = self._marks.get(str(partition))
        if mark and mark["next"] > high:
            raise self._recreated(f"partition {partition} ends at {high}, before {mark['next']}")
        if mark and mark["next"] < low:
            lost = (
                f"offsets {mark['next']} to {low - 1} of {self.topic.name}, partition {partition} "
                "were deleted by retention before they were read"
            )
            if not self._skip_lost:
                raise StateError(f"{lost}; {option('skip_lost', True)} goes on without them")
            log.warning("Going on, though %s.", lost)
        elif mark and mark["last"] and mark["last"][0] >= low:
            start = mark["last"][0]
            self._unchecked[partition] = mark
        elif mark:
            start = mark["next"]
        return start

    def _split_events(self, events: list[Any]) -> tuple[list[Any], dict[int, int]]:
        """The new messages, and the offsets at which some partitions were found to end."""
        errors = list(map(self.topic.kafka.Message.error, events))
        if not any(errors) and not self._unchecked:
            return events, {}
        messages = []
        ended = {}
        codes = self.topic.kafka.KafkaError
        for event, error in zip(events, errors, strict=True):
            if error is None:
                if not self._unchecked or self._is_new(event):
                    messages.append(event)
            elif error.code() == codes._PARTITION_EOF:
                ended[event.partition()] = event.offset()
                self._unchecked.pop(event.partition(), None)
            elif error.code() in (codes._AUTO_OFFSET_RESET, codes.OFFSET_OUT_OF_RANGE):
                raise StateError(
                    f"{self.topic.name}, partition {event.partition()} no longer has the next "
                    "offset: retention deleted it, or the topic was recreated"
                )
            elif error.code() in (codes.UNKNOWN_TOPIC_OR_PART, codes._UNKNOWN_PARTITION):
                self._refresh_or_wait()
            elif error.retriable() or error.code() in (codes._TRANSPORT, codes._TIMED_OUT):
                self.topic.trouble = self.topic.say(error)
            else:
                raise ServiceError(f"{self.topic.name} cannot be read: {self.topic.say(error)}")
        return messages, ended

    def _is_new(self, message: Any) -> bool:
        """Not every broker has topic ids, so the last message is read again and compared."""
        if (mark := self._unchecked.get(message.partition())) is None:
            return True
        if message.offset() >= mark["next"]:
            del self._unchecked[message.partition()]
            return True
        if (found := _fingerprint(message)) != mark["last"]:
            raise self._recreated(f"offset {found[0]} of partition {message.partition()} differs")
        return False

    def _as_rows(self, messages: list[Any], before: Marks, ended: dict[int, int]) -> Rows:
        kind = self.topic.kafka.Message
        ids = self._ids
        size = len(messages)
        values = list(map(kind.value, messages))
        partitions = np.fromiter(map(kind.partition, messages), np.int64, size)
        offsets = np.fromiter(map(kind.offset, messages), np.int64, size)

        def after(done: int) -> Position:
            marks = dict(before)
            seen, from_end = np.unique(partitions[:done][::-1], return_index=True)
            for partition, row in zip(seen.tolist(), (done - 1 - from_end).tolist(), strict=True):
                last = _fingerprint(messages[row])
                marks[str(partition)] = {"next": last[0] + 1, "last": last}
            if done == size:
                for partition, end in ended.items():
                    mark = marks.get(str(partition), {"next": 0, "last": None})
                    marks[str(partition)] = mark | {"next": max(mark["next"], end)}
            return ids | {"marks": marks}

        self._marks = after(size)["marks"]
        self._caught_up -= set(np.unique(partitions).tolist())
        self._caught_up |= {p for p, end in ended.items() if end >= self._marks[str(p)]["next"]}
        if self._decoder:
            objects, faults = decode_with(self._decoder, values, self.context.bare_name)
        else:
            objects, faults = decode_json(
                values, lambda row: messages[row].headers(), self.context.bare_name
            )
        stamps = {"partition": partitions, "offset": offsets}
        return Rows(
            JsonCells(objects),
            after,
            lambda row: {"topic": self.topic.name} | {k: int(v[row]) for k, v in stamps.items()},
            lambda row: values[row] or b"",
            faults,
            stamps=stamps,
            partitions={p: p in self._caught_up and not self._away for p in self._ends},
        )

    def _at(self, partition: int, *offset: int) -> Any:
        return self.topic.kafka.TopicPartition(self.topic.name, partition, *offset)

    def _on_commit(self, error: Any, *_: Any) -> None:
        if error is not None:
            self.context.notes.add(
                f"Offsets were not committed to the group: {self.topic.say(error)}"
            )

    def _recreated(self, sign: str) -> StateError:
        return StateError(
            f"the topic {self.topic.name} is not the one that this state has read ({sign}): it was "
            "recreated, or has lost records. Use a new state folder"
        )


def _fingerprint(message: Any) -> list[int]:
    return [message.offset(), message.timestamp()[1], zlib.crc32(message.value() or b"")]
