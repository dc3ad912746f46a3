"""What reading from Kafka and writing to it share: addresses, settings and their secrets."""

from __future__ import annotations

import logging
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from online_eb.errors import InputError, ServiceError
from online_eb.messages import log, option
from online_eb.storage.atomic import StrPath

Config = StrPath | Mapping[str, Any] | None
"""librdkafka settings, or a properties file of them."""

PATIENCE = 10.0  # seconds that a broker has to answer at the start

_URL = re.compile(r"kafka://([\w.,:\[\]-]*)/([\w.-]{1,249})/?")
_SECRET = re.compile(r"password|secret|jaas|token|passphrase|key\.pem|user|oauthbearer\.config")


def is_kafka(address: object) -> bool:
    """Whether a source or an output is a topic."""
    return isinstance(address, str) and address.startswith("kafka:")


class Topic:
    """A topic, and the settings with which to reach it."""

    def __init__(self, url: str, config: Config) -> None:
        if not (match := _URL.fullmatch(url)):  # the text may hold a password, so is not repeated
            raise InputError(
                "a topic is given as kafka://host:port/topic, with credentials in "
                + option("kafka_config")
            )
        try:
            import confluent_kafka
        except ImportError:
            raise InputError('Kafka needs the extra: pip install ".[kafka]" in a clone') from None
        self.kafka = confluent_kafka
        self.name = match[2]
        self.settings = (
            _read(config) if isinstance(config, str | os.PathLike) else dict(config or {})
        )
        if match[1]:
            self.settings["bootstrap.servers"] = match[1]
        if "bootstrap.servers" not in self.settings:
            raise InputError(f"{url} names no broker, and nor does bootstrap.servers")
        self.trouble = ""
        """The client's latest complaint."""

    def client(self, kind: Any, defaults: dict[str, Any], fixed: dict[str, Any]) -> Any:
        """A consumer, producer or admin client. The user's settings go between the two given."""
        chatter = logging.Logger("librdkafka")
        chatter.addFilter(self._relay)
        quiet = {"enable.metrics.push": False, "logger": chatter, "error_cb": self._complain}
        try:
            return kind(quiet | defaults | self.settings | fixed)
        except (self.kafka.KafkaException, TypeError, ValueError) as error:
            raise InputError(f"a Kafka setting is refused: {self.say(error)}") from None

    def partitions(self, client: Any, timeout: float) -> tuple[set[int], str]:
        """The topic's partitions and the cluster's id. A silent broker raises `TimeoutError`."""
        try:
            cluster = client.list_topics(self.name, timeout=timeout)
        except self.kafka.KafkaException as error:
            raise TimeoutError(self.say(error)) from None
        topic = cluster.topics.get(self.name)
        if topic is None or topic.error is not None:
            code = self.kafka.KafkaError.UNKNOWN_TOPIC_OR_PART
            if topic is None or topic.error.code() == code:
                raise ServiceError(f"the topic {self.name!r} does not exist")
            if topic.error.code() == self.kafka.KafkaError.LEADER_NOT_AVAILABLE:
                raise TimeoutError(self.say(topic.error))
            raise ServiceError(f"the topic {self.name!r} is refused: {self.say(topic.error)}")
        return set(topic.partitions), cluster.cluster_id or ""

    def unreachable(self, client: Any, error: Exception) -> ServiceError:
        """The error for a broker that does not answer at the start."""
        client.poll(0)  # hears what the client has had to say
        brokers = self.settings["bootstrap.servers"]
        return ServiceError(f"cannot reach a Kafka broker at {brokers}: {self.trouble or error}")

    def say(self, error: Any) -> str:
        """An error as text, with no secret in it."""
        error = error.args[0] if isinstance(error, self.kafka.KafkaException) else error
        text = error.str() if isinstance(error, self.kafka.KafkaError) else str(error)
        for key, value in self.settings.items():
            if _SECRET.search(key) and str(value):
                text = text.replace(str(value), "[hidden]")
        return text

    def _complain(self, error: Any) -> None:
        if error.code() != self.kafka.KafkaError._ALL_BROKERS_DOWN:
            self.trouble = self.say(error)

    def _relay(self, record: logging.LogRecord) -> bool:
        if "debug" in self.settings:
            log.info(self.say(record.getMessage()))
        return False


def _read(path: StrPath) -> dict[str, Any]:
    settings = {}
    for number, line in enumerate(Path(path).read_text("utf-8-sig", "replace").splitlines(), 1):
        if line.strip() and not line.lstrip().startswith(("#", "!")):
            if not (match := re.fullmatch(r"\s*([\w.]+)\s*[=:]\s*(.*?)\s*", line)):
                raise InputError(f"{path}, line {number}: expected key=value")
            settings[match[1]] = match[2]
    return settings
