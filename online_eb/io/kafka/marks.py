"""How far each partition has been read, and telling whether a topic still holds what was read."""

from __future__ import annotations

import time
import zlib
from typing import Any

from online_eb.errors import StateError
from online_eb.io.kafka import codes
from online_eb.io.kafka.topic import Topic

Fingerprint = list[int]
"""A message's offset, time and checksum."""

Marks = dict[str, dict[str, Any]]
"""By partition: the `next` offset, and the fingerprint of the `last` message, if there was one."""


def fingerprint(message: Any) -> Fingerprint:
    """What tells a message from another at the same offset."""
    return [message.offset(), message.timestamp()[1], zlib.crc32(message.value() or b"")]


def recreated(topic: Topic, sign: str) -> StateError:
    """The error for a topic that is not what it was."""
    return StateError(
        f"the topic {topic.name} is not the one that this state has read ({sign}): it was "
        "recreated, or has lost records. Use a new state folder, and a new topic for any output"
    )


class Witness:
    """Reads messages again. Not every broker has topic ids, and an id does not show a loss."""

    def __init__(self, topic: Topic, consumer: Any) -> None:
        self._topic = topic
        self._consumer = consumer

    def confirm(self, messages: dict[int, Fingerprint], timeout: float) -> None:
        """Raise unless each partition has its message, or has since let go of it in due course."""
        waiting = dict(messages)
        self._consumer.assign([self._topic.at(p, known[0]) for p, known in waiting.items()])
        try:
            deadline = time.monotonic() + timeout
            while waiting:
                if time.monotonic() > deadline:
                    raise TimeoutError(f"partition {min(waiting)} cannot be read")
                event = self._consumer.poll(0.1)
                partition = None if event is None else event.partition()
                if partition in waiting and self._settles(event, waiting[partition], timeout):
                    del waiting[partition]
                    self._consumer.incremental_unassign([self._topic.at(partition)])
        finally:
            self._consumer.unassign()

    def _settles(self, event: Any, known: Fingerprint, timeout: float) -> bool:
        offset = known[0]
        partition = event.partition()
        error = event.error()
        if error is None:
            is_same_place = event.offset() == offset  # or else compaction has removed the message
            if is_same_place and fingerprint(event) != known:
                raise recreated(self._topic, f"offset {offset} of partition {partition} differs")
            return True
        if error.name() in codes.END_OF_PARTITION | codes.OFFSET_GONE:
            _, high = bounds(self._topic, self._consumer, partition, timeout)
            if high <= offset:
                raise recreated(self._topic, f"partition {partition} now ends at {high}")
            return True
        if codes.is_lasting(error):
            raise self._topic.refusal(error)
        return False


def bounds(topic: Topic, consumer: Any, partition: int, timeout: float) -> tuple[int, int]:
    """The first offset that a partition has, and the one after its last."""
    try:
        found = consumer.get_watermark_offsets(topic.at(partition), timeout=timeout)
    except topic.kafka.KafkaException as error:
        if error.args[0].name() in codes.TOPIC_DENIED:
            raise topic.refusal(error.args[0]) from None
        raise TimeoutError(topic.say(error)) from None
    if found is None:
        raise TimeoutError(f"partition {partition} does not answer")
    return found
