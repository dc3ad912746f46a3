"""A topic's address, the clients that reach it, and what its cluster says of it."""

from __future__ import annotations

import contextlib
import functools
import logging
import re
import time
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from online_eb.errors import InputError, ServiceError
from online_eb.io.kafka import codes
from online_eb.io.kafka.complaints import Complaints
from online_eb.io.kafka.settings import Config, Settings
from online_eb.messages import log, option

T = TypeVar("T")

PATIENCE = 10.0  # seconds that a broker has to answer at the start

_URL = re.compile(r"kafka://([\w.,:\[\]-]*)/([\w.-]{1,249})/?")
_NOBODY_THERE = re.compile("refused|resolve|unreachable|no route", re.IGNORECASE)
_RETRY_SECONDS = 0.2
_WITHOUT_ID_SECONDS = 60.0  # after a request for the id has timed out


class TopicMissingError(ServiceError):
    """One broker's word. It may be wrong for a while, as when that broker has just started."""


class Metadata(NamedTuple):
    """What a cluster says of a topic."""

    cluster: str | None
    leaders: dict[int, int | None]
    """By partition, the broker that leads it, if any does."""


class Topic:
    """A topic, and the settings with which to reach it. `right` is the ACL that its user needs.

    A broker that does not answer in time gives a `TimeoutError`.
    """

    def __init__(self, url: str, config: Config, right: str) -> None:
        if not (match := _URL.fullmatch(url)):  # the text may hold a password, so is not repeated
            raise InputError(
                "a topic is given as kafka://host:port/topic, with credentials in "
                + option("kafka_config")
            )
        try:
            import confluent_kafka.admin
        except ImportError:
            raise InputError('Kafka needs the extra: pip install ".[kafka]" in a clone') from None
        self.kafka = confluent_kafka
        self.name = match[2]
        self.settings = Settings(config)
        self.complaints = Complaints(self.settings)
        self._right = right
        self._has_controller = True
        self._ask_for_id_from = 0.0
        if match[1]:
            self.settings.client["bootstrap.servers"] = match[1]
        if "bootstrap.servers" not in self.settings.client:
            raise InputError(f"{url} names no broker, and nor does bootstrap.servers")

    def client(self, kind: Any, defaults: dict[str, Any], fixed: dict[str, Any]) -> Any:
        """A consumer, producer or admin client. The user's settings go between the two given."""
        chatter = logging.Logger("librdkafka")
        chatter.addFilter(self._relay)
        shared = {
            "enable.metrics.push": False,
            "reconnect.backoff.max.ms": 2000,
            "topic.metadata.refresh.interval.ms": 3000,  # a hung broker names no successor
            "logger": chatter,
            "error_cb": self.complaints.hear,
        }
        try:
            return kind(shared | defaults | self.settings.client | fixed)
        except (self.kafka.KafkaException, TypeError, ValueError) as error:
            raise InputError(f"a Kafka setting is refused: {self.say(error)}") from None

    @functools.cached_property
    def _admin(self) -> Any:
        """An admin client with its own connection, so that no question queues behind a fetch."""
        return self.client(self.kafka.admin.AdminClient, {}, {"allow.auto.create.topics": False})

    def close(self) -> None:
        """Let go of its own connection."""
        vars(self).pop("_admin", None)

    def at(self, partition: int, offset: int | None = None) -> Any:
        """Name a partition of the topic, and perhaps an offset, as the clients take them."""
        offset = self.kafka.OFFSET_INVALID if offset is None else offset
        return self.kafka.TopicPartition(self.name, partition, offset)

    def metadata(self, timeout: float, client: Any = None) -> Metadata:
        """Ask the cluster. A `client` that is given does the asking, and so learns the answer."""
        admin = self._admin
        try:
            cluster = (admin if client is None else client).list_topics(self.name, timeout)
        except self.kafka.KafkaException as error:
            if client is None and error.args[0].name() in codes.TIMED_OUT:
                self.close()  # or it would go on asking a broker that hangs, and no other
            raise TimeoutError(self.say(error)) from None
        finally:
            admin.poll(0)  # hears what that client has had to say
        self._has_controller = cluster.controller_id in cluster.brokers
        topic = cluster.topics.get(self.name)
        if topic is None or (topic.error and topic.error.name() in codes.NO_SUCH_TOPIC):
            raise TopicMissingError(f"the topic {self.name!r} does not exist")
        if topic.error is not None:
            if codes.is_lasting(topic.error):
                raise self.refusal(topic.error)
            raise TimeoutError(self.say(topic.error))
        leaders = {p: None if of.leader < 0 else of.leader for p, of in topic.partitions.items()}
        return Metadata(cluster.cluster_id or None, leaders)

    def id(self, timeout: float) -> str | None:
        """None if the broker is too old to have topic ids, or does not say."""
        # librdkafka puts this question to the controller, which a reader can do without.
        if not self._has_controller or time.monotonic() < self._ask_for_id_from:
            return None
        topics = self.kafka.TopicCollection([self.name])
        try:
            (future,) = self._admin.describe_topics(topics, request_timeout=timeout).values()
            found = future.result().topic_id
        except self.kafka.KafkaException as error:
            if error.args[0].name() in codes.TIMED_OUT:
                self._ask_for_id_from = time.monotonic() + _WITHOUT_ID_SECONDS
            return None
        is_known = found.get_most_significant_bits() or found.get_least_significant_bits()
        return str(found) if is_known else None

    def largest_message(self, timeout: float) -> int | None:
        """In bytes. None if the broker will not say, since that takes a right of its own."""
        if not self._has_controller:
            return None
        with contextlib.suppress(self.kafka.KafkaException, KeyError, TypeError):
            resource = self.kafka.admin.ConfigResource("topic", self.name)
            (future,) = self._admin.describe_configs([resource], request_timeout=timeout).values()
            return int(future.result()["max.message.bytes"].value)
        return None

    def at_start(self, ask: Callable[[float], T], patience: float) -> T:
        """The answer to a first question, or an error that says why there is none.

        `ask` takes a timeout, and is called again after trouble that may pass.
        """
        started = time.monotonic()
        while True:
            try:
                return ask(max(started + patience - time.monotonic(), patience / 10))
            except TopicMissingError:
                if time.monotonic() - started > patience / 2:
                    raise
            except TimeoutError as error:
                if time.monotonic() - started > patience:
                    self.complaints.raise_if_locked_out(0)
                    raise self._unreachable(error) from None
            time.sleep(_RETRY_SECONDS)

    def is_same(self, other: Topic) -> bool:
        """Whether two addresses lead to one topic, as those of a cluster's two listeners do."""
        if self.name != other.name:
            return False
        ours = self.at_start(self.metadata, PATIENCE)
        theirs = other.at_start(other.metadata, PATIENCE)
        if ours.cluster != theirs.cluster or ours.leaders.keys() != theirs.leaders.keys():
            return False
        ids = [topic.id(PATIENCE) for topic in (self, other)]
        if all(ids):
            return ids[0] == ids[1]
        # Clusters that were set up from one recipe share their id, but not their messages.
        before, between, after = (topic.size(list(ours.leaders)) for topic in (self, other, self))
        return before is None or between is None or after is None or before <= between <= after

    def size(self, partitions: list[int]) -> int | None:
        """The sum of the offsets at which some partitions end. None if a broker does not say."""
        with contextlib.suppress(self.kafka.KafkaException):
            return sum(end.result().offset for end in self.ends(partitions, PATIENCE).values())
        return None

    def ends(self, partitions: list[int], timeout: float) -> dict[Any, Any]:
        """Ask for some partitions' high watermarks, and give a future for each."""
        latest = {self.at(p): self.kafka.admin.OffsetSpec.latest() for p in partitions}
        everything = self.kafka.IsolationLevel.READ_UNCOMMITTED
        return self._admin.list_offsets(latest, isolation_level=everything, request_timeout=timeout)

    def refusal(self, error: Any) -> ServiceError:
        """The error for a lasting one of the client's."""
        message = f"the topic {self.name!r} is refused: {self.say(error)}"
        if error.name() in codes.TOPIC_DENIED:
            message += f". This login needs the right {self._right} on that topic"
        return ServiceError(message)

    def say(self, error: Any) -> str:
        """An error as text, with no secret in it."""
        error = error.args[0] if isinstance(error, self.kafka.KafkaException) else error
        text = error.str() if isinstance(error, self.kafka.KafkaError) else str(error)
        return self.settings.hidden(text)

    def _unreachable(self, error: Exception) -> ServiceError:
        settings = self.settings.client
        cause = self.complaints.latest or str(error)
        message = f"cannot reach a Kafka broker at {settings['bootstrap.servers']}: {cause}"
        if not _NOBODY_THERE.search(cause.rpartition(": ")[2]):
            protocol = settings.get("security.protocol", "PLAINTEXT")
            message += (
                f". If that port wants TLS or SASL, give security.protocol (now {protocol}) and "
                f"the credentials in {option('kafka_config')}"
            )
        return ServiceError(message)

    def _relay(self, record: logging.LogRecord) -> bool:
        if "debug" in self.settings.client:
            log.info(self.say(record.getMessage()))
        return False
