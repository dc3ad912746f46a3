"""A user's Kafka properties, sorted by the client that they are for, and their secrets."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from online_eb.errors import InputError
from online_eb.storage.atomic import StrPath

Config = StrPath | Mapping[str, Any] | None
"""librdkafka settings, or a properties file of them."""

_ALIASES = {
    "metadata.broker.list": "bootstrap.servers",
    "request.required.acks": "acks",
    "message.send.max.retries": "retries",
    "max.in.flight.requests.per.connection": "max.in.flight",
    "max.request.size": "message.max.bytes",
}
_FOR_REGISTRY = ("schema.registry.", "basic.auth.", "bearer.auth.")
# Files that are shared with Java clients have these, and nothing here depends on them.
_OF_NO_USE = re.compile(
    r"(key|value)\.(de)?serializer|(key|value)\.subject\.name\.strategy|specific\.\w+\.\w+"
    r"|auto\.register\.schemas|use\.latest\.version|max\.poll\.records|buffer\.memory"
    r"|max\.block\.ms|default\.api\.timeout\.ms|transactional\.id|ssl\.protocol"
    r"|ssl\.enabled\.protocols"
)
_SECRET = re.compile(r"password|secret|jaas|token|passphrase|key\.pem|user|oauthbearer\.config")
_USER_IN_URL = re.compile(r"(?<=//)[^/\s,]*@")
_JAAS_OPTION = re.compile(r"""\b(username|password)\s*=\s*(["'])(.*?)\2""")
_MOST_IN_FLIGHT = 5  # requests, for a producer to be idempotent


class Settings:
    """Properties as users have them, which one file may hold for several kinds of client.

    Attributes
    ----------
    client
        Those for librdkafka.
    registry
        Those for a Schema Registry, less the prefix `schema.registry.`.
    unused
        The names of those that have no effect here.

    """

    def __init__(self, config: Config) -> None:
        given = _read(config) if isinstance(config, str | os.PathLike) else dict(config or {})
        self.client: dict[str, Any] = {}
        self.registry: dict[str, Any] = {}
        self.unused: list[str] = []
        for name, value in given.items():
            if name.startswith(_FOR_REGISTRY):
                self.registry[name.removeprefix("schema.registry.")] = value
            elif _OF_NO_USE.fullmatch(name):
                self.unused.append(name)
            else:
                self.client[_ALIASES.get(name, name)] = value
        self._translate_java()

    @property
    def allows_idempotence(self) -> bool:
        """Whether a producer may be idempotent, which some choices of a user's rule out."""
        in_flight = str(self.client.get("max.in.flight", _MOST_IN_FLIGHT))
        return (
            str(self.client.get("acks", "all")) in ("all", "-1")
            and str(self.client.get("retries")) != "0"
            and not (in_flight.isdecimal() and int(in_flight) > _MOST_IN_FLIGHT)
        )

    def hidden(self, text: str) -> str:
        """A text with every secret taken out."""
        secrets = [
            str(value)
            for name, value in (*self.client.items(), *self.registry.items())
            if _SECRET.search(name)
        ]
        for user in _USER_IN_URL.findall(str(self.registry.get("url", ""))):
            secrets.append(unquote(user.removesuffix("@")))
        text = _USER_IN_URL.sub("", text)
        for secret in sorted(filter(None, secrets), key=len, reverse=True):
            # A short name, such as a user called "a", is also part of many ordinary words.
            whole = rf"\b{re.escape(secret)}\b" if _is_short_word(secret) else re.escape(secret)
            text = re.sub(whole, "[hidden]", text)
        return text

    def _translate_java(self) -> None:
        """Java's clients spell a login, and a host name that is not checked, in their own way."""
        jaas = str(self.client.get("sasl.jaas.config", ""))
        options = {name: value for name, _, value in _JAAS_OPTION.findall(jaas)}
        if re.search("(Plain|Scram)LoginModule", jaas) and len(options) == 2:
            del self.client["sasl.jaas.config"]
            self.client.setdefault("sasl.username", options["username"])
            self.client.setdefault("sasl.password", options["password"])
        if self.client.get("ssl.endpoint.identification.algorithm") == "":
            self.client["ssl.endpoint.identification.algorithm"] = "none"


def _is_short_word(text: str) -> bool:
    return len(text) < 8 and text.isalnum()


def _read(path: StrPath) -> dict[str, Any]:
    settings = {}
    lines = enumerate(Path(path).read_text("utf-8-sig", "replace").splitlines(), 1)
    for number, line in lines:
        if not line.strip() or line.lstrip().startswith(("#", "!")):
            continue
        while line.endswith((" \\", "=\\", ",\\")):  # not any backslash: a password may end in one
            _, continuation = next(lines, (number, ""))
            line = line.removesuffix("\\") + continuation.strip()
        if not (match := re.fullmatch(r"\s*([\w.]+)\s*[=:]\s*(.*?)\s*", line)):
            raise InputError(f"{path}, line {number}: expected key=value")
        settings[match[1]] = match[2]
    return settings
