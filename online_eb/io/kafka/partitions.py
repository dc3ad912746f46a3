"""Consuming a topic's partitions, each from its mark on."""

from __future__ import annotations

import dataclasses
import threading
import time
from collections.abc import Iterable
from typing import Any

import numpy as np

from online_eb.errors import StateError
from online_eb.io.kafka import codes
from online_eb.io.kafka.ends import Ends
from online_eb.io.kafka.marks import Fingerprint, Marks, Witness, bounds, fingerprint, recreated
from online_eb.io.kafka.topic import Topic
from online_eb.messages import Notes, log, option
from online_eb.numerics.arrays import Ints

_BATCH = 2**13
_BYTES_PER_MESSAGE = 200  # beside its value
_CLOSING_SECONDS = 3.0
_REPEAT_SECONDS = 60.0  # between warnings of one fault
_DEFAULTS = {
    "group.id": "online-eb",  # librdkafka wants one, though no group is joined
    "fetch.queue.backoff.ms": 10,
    "fetch.wait.max.ms": 100,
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
_ONE_AT_A_TIME = {
    "queued.min.messages": 1,
    "max.partition.fetch.bytes": 2**12,
    "fetch.min.bytes": 1,
    "fetch.wait.max.ms": 10,
    "fetch.queue.backoff.ms": 1,
    "socket.timeout.ms": 10_000,  # only then does it turn from a broker that hangs to another
}


@dataclasses.dataclass(frozen=True)
class Fetched:
    """Messages, and the offsets at which some partitions were found to end."""

    messages: list[Any]
    partitions: Ints
    offsets: Ints
    ended: dict[int, int]

    @property
    def is_full(self) -> bool:
        """Whether more messages were probably waiting."""
        return len(self.messages) + len(self.ended) == _BATCH

    @property
    def size(self) -> int:
        """Roughly the bytes that the messages take in memory."""
        return sum(map(len, self.messages)) + _BYTES_PER_MESSAGE * len(self.messages)

    def marks_after(self, done: int, before: Marks) -> Marks:
        """The marks once this many of the messages are done."""
        marks = dict(before)
        seen, from_end = np.unique(self.partitions[:done][::-1], return_index=True)
        for partition, row in zip(seen.tolist(), (done - 1 - from_end).tolist(), strict=True):
            last = fingerprint(self.messages[row])
            marks[str(partition)] = {"next": last[0] + 1, "last": last}
        if done == len(self.messages):
            for partition, end in self.ended.items():
                mark = marks[str(partition)]
                marks[str(partition)] = mark | {"next": max(mark["next"], end)}
        return marks


class Partitions:
    """The checkpoint holds the offsets, so partitions are assigned, and no group is joined.

    Attributes
    ----------
    marks
        How far each has been read. A partition has its mark from the moment that it is opened, so
        that a loss is noticed even where no message has been read.
    unopened
        Those that the topic had when the stream began, and whose first offset is not yet known.
        Any other partition with no mark was added later, and so began at 0.
    highs
        The offset at which each ended, when that was last heard.

    """

    def __init__(self, topic: Topic, group: str | None, skip_lost: bool, notes: Notes) -> None:
        self.marks: Marks = {}
        self.unopened: list[int] | None = None
        self.highs: dict[int, int] = {}
        self._topic = topic
        self._group = group
        self._skip_lost = skip_lost
        self._notes = notes
        self._leaders: dict[int, int | None] = {}
        self._assigned: set[int] = set()
        self._goals: dict[int, int] = {}  # where each ended when it was first opened
        self._finished: set[int] = set()
        self._caught_up: set[int] = set()
        self._warned: dict[str, float] = {}
        self._consumer = self._new_consumer()
        self._rereader = topic.client(topic.kafka.Consumer, _DEFAULTS, _FIXED | _ONE_AT_A_TIME)
        self._witness = Witness(topic, self._rereader)
        self._ends = Ends(topic)
        if topic.settings.client.get("isolation.level", "read_committed") != "read_committed":
            notes.add(
                "The Kafka settings give isolation.level=read_uncommitted, so the records of "
                "aborted transactions are learnt too. Leave that line out to pass over them."
            )

    @property
    def are_finished(self) -> bool:
        """Whether each has been read as far as it went when it was opened."""
        return self._finished >= self._leaders.keys()

    @property
    def held_up(self) -> list[int]:
        """The partitions that gave their last message, although more lie behind a transaction."""
        return sorted(p for p in self._caught_up if self.highs[p] > self.marks[str(p)]["next"])

    def caught_up(self) -> dict[int, bool]:
        """Say for each partition whether its leader has just said that it has nothing more."""
        if len(self._leaders) < 2:  # one alone has no other to be waited for by
            return dict.fromkeys(self._leaders, False)
        for broker in self._ends.collect():
            self._warn(f"Broker {broker} does not answer, so windows wait for its partitions.")
        quiet = {p: leader for p in self._caught_up if (leader := self._leaders[p]) is not None}
        self._ends.ask(quiet)
        ends = {p: end for p in quiet if (end := self._ends.of(p)) is not None}
        self.highs = self.highs | {p: max(end, self.highs[p]) for p, end in ends.items()}
        idle = ends.keys() - set(self.held_up)
        return {partition: partition in idle for partition in self._leaders}

    def follow(self, leaders: dict[int, int | None], timeout: float) -> None:
        """Take up those of these partitions that are not being read, as far as they answer."""
        has_moved = any(leaders.get(p) != self._leaders[p] for p in self._assigned)
        self._leaders = leaders
        if self.unopened is None:
            self.unopened = [p for p in sorted(leaders) if str(p) not in self.marks]
        for partition in sorted(p for p, leader in leaders.items() if leader is None):
            self._warn(
                f"Partition {partition} of {self._topic.name} has no leader; waiting for it."
            )
        if has_moved:
            self._find_new_leaders(timeout)
        waiting = [p for p in sorted(leaders.keys() - self._assigned) if leaders[p] is not None]
        if waiting:
            self._topic.metadata(timeout, self._consumer)
        for leader in {leaders[partition] for partition in waiting}:
            try:
                self._open([p for p in waiting if leaders[p] == leader], timeout)
            except TimeoutError as error:
                self._warn(f"Waiting for broker {leader}, which leads some partitions: {error}")

    def probe(self, timeout: float) -> None:
        """Have the consumer itself log in to every broker that it reads from."""
        one_of_each = {leader: p for p, leader in self._leaders.items() if leader is not None}
        for partition in one_of_each.values():
            bounds(self._topic, self._consumer, partition, timeout)

    def fetch(self, seconds: float) -> Fetched:
        """What arrives in so long. It counts as read once it is passed to `advance`."""
        kind = self._topic.kafka.Message
        try:
            events = self._consumer.consume(_BATCH, seconds)
        except self._topic.kafka.KafkaException as fatal:
            raise self._topic.refusal(fatal.args[0]) from None
        errors = list(map(kind.error, events))
        ended: dict[int, int] = {}
        messages = events
        if any(errors):
            messages = [event for event, error in zip(events, errors, strict=True) if not error]
            for event, error in zip(events, errors, strict=True):
                if error and error.name() in codes.END_OF_PARTITION:
                    ended[event.partition()] = event.offset()
                elif error:
                    self._handle(error, event.partition())
        partitions = np.fromiter(map(kind.partition, messages), np.int64, len(messages))
        offsets = np.fromiter(map(kind.offset, messages), np.int64, len(messages))
        return Fetched(messages, partitions, offsets, ended)

    def confirm(self, fetched: Fetched, timeout: float) -> None:
        """Raise unless the topic still has a message from before these, or else their first."""
        known = self._last_messages(self._assigned)
        busy = set(np.unique(fetched.partitions).tolist()) & known.keys()
        if known:
            partition = min(busy or known)
            self._witness.confirm({partition: known[partition]}, timeout)
        elif fetched.messages:
            first = fetched.messages[0]
            self._witness.confirm({first.partition(): fingerprint(first)}, timeout)

    def advance(self, fetched: Fetched) -> None:
        """Move the marks past what was fetched."""
        self.marks = fetched.marks_after(len(fetched.messages), self.marks)
        busy = set(np.unique(fetched.partitions).tolist())
        self._caught_up -= busy
        for partition in busy | fetched.ended.keys():
            reached = self.marks[str(partition)]["next"]
            if fetched.ended.get(partition) == reached:
                self._caught_up.add(partition)
            if partition in fetched.ended or reached >= self._goals[partition]:
                self._finished.add(partition)

    def update_highs(self) -> None:
        """Take the partitions' ends from the latest fetches, without asking a broker."""
        for partition in self._assigned:
            _, high = self._consumer.get_watermark_offsets(self._topic.at(partition), cached=True)
            if high > self.highs[partition]:
                self.highs = self.highs | {partition: high}

    def commit(self, marks: Marks) -> None:
        """Tell the consumer group, if there is one. Only lag tools read that, so it may fail."""
        if self._group and marks:
            offsets = [self._topic.at(int(p), mark["next"]) for p, mark in marks.items()]
            try:
                self._consumer.commit(offsets=offsets, asynchronous=True)
            except self._topic.kafka.KafkaException as error:
                self._on_commit(error)

    def close(self) -> None:
        """Close the consumers, and give the commits under way a few seconds to arrive."""
        threads = [_start_closing(self._consumer), _start_closing(self._rereader)]
        deadline = time.monotonic() + _CLOSING_SECONDS
        for thread in threads:
            thread.join(max(deadline - time.monotonic(), 0))

    def _new_consumer(self) -> Any:
        fixed = _FIXED | {"on_commit": self._on_commit}
        if self._group:
            fixed["group.id"] = self._group
        return self._topic.client(self._topic.kafka.Consumer, _DEFAULTS, fixed)

    def _find_new_leaders(self, timeout: float) -> None:
        """Have the consumer ask who leads now, and replace it if it gets no answer.

        It asks the broker that it last spoke to, even one that hangs, until its socket times out.
        That takes a minute, and a shorter limit would cut off large fetches on a slow link.
        """
        try:
            self._topic.metadata(timeout, self._consumer)
        except TimeoutError:
            _start_closing(self._consumer)
            self._consumer = self._new_consumer()
            self._assigned.clear()
            self._caught_up.clear()

    def _open(self, partitions: list[int], timeout: float) -> None:
        ends = {p: bounds(self._topic, self._consumer, p, timeout) for p in partitions}
        starts = {p: self._starting_mark(p, *ends[p]) for p in partitions}
        known = self._last_messages(partitions)
        if still_there := {p: last for p, last in known.items() if last[0] >= ends[p][0]}:
            self._witness.confirm(still_there, timeout)
        # Only transactions' leavings lie between a last message and the next offset. They are
        # read again, since some brokers misreport aborted transactions to a reader that skips them.
        offsets = {p: mark["next"] for p, mark in starts.items()}
        offsets |= {p: last[0] + 1 for p, last in still_there.items()}
        self._consumer.incremental_assign([self._topic.at(*place) for place in offsets.items()])
        self._assigned.update(partitions)
        self.marks = self.marks | {str(p): mark for p, mark in starts.items()}
        self.unopened = [p for p in self.unopened or () if p not in starts]
        self.highs = self.highs | {p: high for p, (_, high) in ends.items()}
        self._goals = self.highs | self._goals

    def _starting_mark(self, partition: int, low: int, high: int) -> dict[str, Any]:
        first = low if partition in (self.unopened or ()) else 0
        mark = self.marks.get(str(partition), {"next": first, "last": None})
        if mark["next"] > high:
            sign = f"partition {partition} ends at {high}, before {mark['next']}"
            raise recreated(self._topic, sign)
        if mark["next"] >= low:
            return mark
        lost = (
            f"offsets {mark['next']} to {low - 1} of {self._topic.name}, partition {partition} "
            "were deleted by retention before they were read"
        )
        if not self._skip_lost:
            raise StateError(f"{lost}; {option('skip_lost', True)} goes on without them")
        log.warning("Going on, though %s.", lost)
        return {"next": low, "last": None}

    def _last_messages(self, partitions: Iterable[int]) -> dict[int, Fingerprint]:
        led = [p for p in partitions if self._leaders[p] is not None and str(p) in self.marks]
        return {p: last for p in led if (last := self.marks[str(p)]["last"])}

    def _handle(self, error: Any, partition: int) -> None:
        if error.name() in codes.OFFSET_GONE:  # opening it again finds out why
            if partition in self._assigned:
                self._consumer.incremental_unassign([self._topic.at(partition)])
            self._assigned.discard(partition)
            self._caught_up.discard(partition)
        elif error.name() in codes.GROUP_DENIED:  # librdkafka looks a group up, used or not
            if self._group:
                self._on_commit(error)
        elif codes.is_lasting(error):
            raise self._topic.refusal(error)
        else:
            self._warn(f"Trying {self._topic.name} again after an error: {self._topic.say(error)}")

    def _warn(self, message: str) -> None:
        now = time.monotonic()
        self._warned = {text: at for text, at in self._warned.items() if now - at < _REPEAT_SECONDS}
        if message not in self._warned:
            log.warning("%s", message)
            self._warned[message] = now

    def _on_commit(self, error: Any, *_: Any) -> None:
        if error is not None:
            self._notes.add(f"Offsets were not committed to the group: {self._topic.say(error)}")


def _start_closing(consumer: Any) -> threading.Thread:
    """Close a consumer in a thread, since that takes most of a minute if its broker is gone."""
    thread = threading.Thread(target=consumer.close, daemon=True)
    thread.start()
    return thread
