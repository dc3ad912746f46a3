"""A Kafka topic as a source."""

from __future__ import annotations

import functools
import time
from collections.abc import Callable, Collection, Generator
from typing import Any

from online_eb.errors import InputError
from online_eb.io.cells import JsonCells
from online_eb.io.kafka.decoding import Decoded, MessageReader
from online_eb.io.kafka.marks import recreated
from online_eb.io.kafka.outage import Outage
from online_eb.io.kafka.partitions import Fetched, Partitions
from online_eb.io.kafka.registry import RegistryDownError
from online_eb.io.kafka.topic import PATIENCE, Topic
from online_eb.io.options import ReadContext
from online_eb.io.rows import Position, Rows
from online_eb.io.sources.base import POLL_SECONDS, Source
from online_eb.messages import log

_REFRESH_SECONDS = 3.0  # between refreshes, which find new partitions and their leaders
_TIMEOUT = 5.0  # seconds that a broker has to answer a running stream
_RETRY_SECONDS = 0.5
_FETCHING_PER_CONFIRMING = 5
_MOST_HELD_BYTES = 2**26


class KafkaSource(Source):
    """No message is passed on until the topic is known to be still the same one.

    So whatever a stream has learnt or written may be checkpointed, even while the brokers are away.
    `open_source` documents the parameters.
    """

    def __init__(
        self,
        topic: Topic,
        reader: MessageReader,
        context: ReadContext,
        follow: bool,
        partitions: Collection[int] | None,
        group: str | None,
        skip_lost: bool,
    ) -> None:
        super().__init__(context, follow)
        self.topic = topic
        self._reader = reader
        self._chosen = partitions and sorted(set(partitions))
        self._group = group
        self._skip_lost = skip_lost
        self._outage = Outage(topic.complaints)
        self._ids: dict[str, str | None] = {"cluster": None, "id": None}
        self._refreshed_at = 0.0
        self._confirming_took = 0.0
        self._partitions: Partitions
        self._is_connected = False

    @property
    def _kind(self) -> dict[str, Any]:
        return {"source": f"the topic {self.topic.name}", "partitions": self._chosen or None}

    def origins(self, position: Position) -> dict[str, str]:
        topic = f"topic {self.topic.name}, partition"
        return {f"{position['cluster']} {topic} {p}": f"{topic} {p}" for p in position["marks"]}

    def lag(self, position: Position | None) -> dict[int, int]:
        if not (position and self._is_connected):
            return {}
        marks = position["marks"]
        highs = self._partitions.highs
        return {p: max(highs[p] - marks[str(p)]["next"], 0) for p in highs if str(p) in marks}

    def committed(self, position: Position) -> None:
        if self._is_connected:
            self._partitions.commit(position["marks"])

    def close(self) -> None:
        super().close()
        if self._is_connected:
            self._is_connected = False
            self._partitions.close()
        self._reader.close()
        self.topic.close()

    def _read(self, position: Position | None) -> Generator[Rows, None, None]:
        self._connect(position)
        while self.follow or not self._partitions.are_finished:
            backlog = self._fetch()
            if backlog[0].messages or backlog[0].ended:
                yield from self._until(functools.partial(self._confirm, backlog[0]))
            while backlog:
                fetched = backlog.pop(0)
                decoded = yield from self._decode(fetched)
                position_after = self._positions_in(fetched)
                self._partitions.advance(fetched)
                self._partitions.update_highs()
                yield self._as_rows(fetched, decoded, position_after)
            if time.monotonic() - self._refreshed_at > _REFRESH_SECONDS:
                self._outage.attempt(self._refresh)
        for partition in self._partitions.held_up:
            log.info("Partition %s has more messages, behind an open transaction.", partition)

    def _connect(self, position: Position | None) -> None:
        notes = self.context.notes
        if unused := self.topic.settings.unused:
            notes.add(f"These Kafka settings have no use here: {', '.join(unused)}.")
        self._partitions = Partitions(self.topic, self._group, self._skip_lost, notes)
        self._is_connected = True
        if position:
            self._ids = {key: position[key] for key in self._ids}
            self._partitions.marks = position["marks"]
            self._partitions.unopened = position.get("unopened")  # which version 1 did not keep
            keys = self._reader.keys
            keys.key_type = keys.key_type or position.get("key_type")
            self._reader.lines.grammar = position.get("grammar")
        self.topic.at_start(self._refresh, PATIENCE)

    def _fetch(self) -> list[Fetched]:
        """One batch, or more while they are full, so that confirming takes little of the time."""
        deadline = time.monotonic() + _FETCHING_PER_CONFIRMING * self._confirming_took
        backlog = [self._partitions.fetch(POLL_SECONDS)]
        held = 0
        while backlog[-1].is_full and time.monotonic() < deadline:
            held += backlog[-1].size
            if held > _MOST_HELD_BYTES:
                break
            backlog.append(self._partitions.fetch(POLL_SECONDS))
        return backlog

    def _until(self, step: Callable[[], None]) -> Generator[Rows, None, None]:
        """Yield idle rows, which let a job checkpoint or stop, until a step goes through."""
        while not self._outage.attempt(step):
            yield self._waiting()

    def _decode(self, fetched: Fetched) -> Generator[Rows, None, Decoded]:
        has_waited = False
        while True:
            try:
                decoded = self._reader.read(fetched.messages)
                break
            except RegistryDownError as error:
                if not has_waited:
                    log.warning("Waiting for %s", error)
                has_waited = True
            yield self._waiting()
        if has_waited:
            log.warning("The Schema Registry is back.")
        return decoded

    def _waiting(self) -> Rows:
        time.sleep(_RETRY_SECONDS)
        self._partitions.update_highs()
        return Rows.idle(self._position_at(self._partitions.marks))

    def _confirm(self, fetched: Fetched) -> None:
        """Raise unless the topic is, after a fetch, what it was before it."""
        started = time.monotonic()
        if self._ids["id"] is None or self.topic.id(_TIMEOUT) != self._ids["id"]:
            self._identify(_TIMEOUT)
            self._partitions.confirm(fetched, _TIMEOUT)
        self._confirming_took = time.monotonic() - started

    def _refresh(self, timeout: float = _TIMEOUT) -> None:
        """Check that this is still the same topic, and take up any partition that is waiting."""
        try:
            leaders = self._identify(timeout)
            self._partitions.follow({p: leaders[p] for p in self._chosen or leaders}, timeout)
            if self.topic.complaints.has_refusals:  # a connection that is open outlives its login
                self._partitions.probe(timeout)
        finally:
            self._refreshed_at = time.monotonic()
        self.topic.complaints.clear()

    def _identify(self, timeout: float) -> dict[int, int | None]:
        """The leader of each partition, unless the topic shows itself to be another."""
        cluster, leaders = self.topic.metadata(timeout)
        for key, value in {"cluster": cluster, "id": self.topic.id(timeout)}.items():
            if value and self._ids[key] not in (None, value):
                owner = "cluster" if key == "cluster" else "topic"
                raise recreated(self.topic, f"its {owner} id differs")
            self._ids = self._ids | {key: value or self._ids[key]}
        if gone := sorted(set(map(int, self._partitions.marks)) - leaders.keys()):
            raise recreated(self.topic, f"partition {gone[0]} is gone")
        if absent := sorted(set(self._chosen or ()) - leaders.keys()):
            raise InputError(
                f"{self.topic.name} has partitions 0 to {max(leaders)}, and no {absent[0]}"
            )
        return leaders

    def _position_at(self, marks: dict[str, Any]) -> Position:
        position: Position = self._ids | {"marks": marks, "unopened": self._partitions.unopened}
        found = {"key_type": self._reader.keys.key_type, "grammar": self._reader.lines.grammar}
        return position | {name: value for name, value in found.items() if value}

    def _positions_in(self, fetched: Fetched) -> Callable[[int], Position]:
        before = self._position_at(self._partitions.marks)
        return lambda done: before | {"marks": fetched.marks_after(done, before["marks"])}

    def _as_rows(
        self, fetched: Fetched, decoded: Decoded, after: Callable[[int], Position]
    ) -> Rows:
        stamps = {"partition": fetched.partitions, "offset": fetched.offsets}
        caught_up = self._partitions.caught_up()
        return Rows(
            JsonCells(decoded.records),
            after,
            lambda row: {"topic": self.topic.name} | {k: int(v[row]) for k, v in stamps.items()},
            lambda row: fetched.messages[row].value() or b"",
            decoded.faults,
            stamps=stamps,
            partitions=dict.fromkeys(caught_up, False) if self._outage.is_on else caught_up,
        )
