"""Asking the leaders where partitions end, so that silence is not taken for an empty one."""

from __future__ import annotations

import time
from typing import Any, NamedTuple

from online_eb.io.kafka.topic import Topic

_ASK_EVERY = 0.5  # these three are in seconds
_FRESH_FOR = 2.0
_TIMEOUT = 5.0


class _Question(NamedTuple):
    asked_at: float
    answers: dict[Any, Any]


class Ends:
    """The high watermarks that brokers have lately given. Nothing here waits for a broker.

    A consumer hears that it is at the end of a partition only once. That says nothing of a broker
    that has hung since, or of messages that wait behind an open transaction.
    """

    def __init__(self, topic: Topic) -> None:
        self._topic = topic
        self._questions: dict[int, _Question] = {}  # by broker, as one that hangs fails them all
        self._asked_at: dict[int, float] = {}
        self._answers: dict[int, tuple[float, int]] = {}

    def ask(self, leaders: dict[int, int]) -> None:
        """Put the question for these partitions to their leaders, unless it is out already."""
        now = time.monotonic()
        for broker in set(leaders.values()) - self._questions.keys():
            if now - self._asked_at.get(broker, -_ASK_EVERY) >= _ASK_EVERY:
                partitions = [p for p, leader in leaders.items() if leader == broker]
                self._questions[broker] = _Question(now, self._topic.ends(partitions, _TIMEOUT))
                self._asked_at[broker] = now

    def collect(self) -> list[int]:
        """Take in the answers that have come, and list the brokers that have failed to give any."""
        silent = []
        for broker, (asked_at, answers) in list(self._questions.items()):
            is_over = time.monotonic() - asked_at > _TIMEOUT
            done = {place: answer for place, answer in answers.items() if answer.done()}
            if len(done) < len(answers) and not is_over:
                continue
            del self._questions[broker]
            ends = {
                p: answer.result().offset for p, answer in done.items() if not answer.exception()
            }
            # A partition's own error comes as an offset below zero.
            given = {place.partition: (asked_at, end) for place, end in ends.items() if end >= 0}
            self._answers |= given
            if not given and time.monotonic() - asked_at > _FRESH_FOR:
                silent.append(broker)
        return silent

    def of(self, partition: int) -> int | None:
        """Give the offset at which a partition ends, if that has just been heard."""
        asked_at, end = self._answers.get(partition, (0.0, None))
        return end if time.monotonic() - asked_at <= _FRESH_FOR else None
