"""Decoding messages by the schemas that a Schema Registry holds."""

from __future__ import annotations

import contextlib
import importlib
from collections.abc import Callable, Iterator
from typing import Any

import orjson

from online_eb.errors import InputError, ServiceError
from online_eb.io.kafka.frames import SchemaId, schema_id, unframed
from online_eb.io.kafka.settings import Settings
from online_eb.messages import option

_DEFAULTS = {"timeout": 5, "max.retries": 0}  # the stream does the waiting, so that it can stop
_NUMBERS = ("timeout", "max.retries", "retries.wait.ms", "retries.max.wait.ms", "cache.capacity")
_MODULES = ("confluent_kafka.schema_registry", "fastavro", "google.protobuf")
_NO_SUCH_SCHEMA = range(40401, 40404)  # the registry's codes for a subject, a version and an id
_BUSY = (408, 429)
_SERIALIZED = "serialized"  # a Protobuf schema as a compiled descriptor, and not as source text


class RegistryDownError(ServiceError):
    """The registry is away for now, which is no message's fault."""


class Registry:
    """Looks up each message's own schema, once, so schemas may change in mid-stream."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._name = f"the Schema Registry at {settings.hidden(str(settings.registry['url']))}"
        self._clients: dict[str | None, Any] = {}
        self._decoders: dict[SchemaId, Callable[[bytes], Any]] = {}
        self._failures: dict[SchemaId, str] = {}

    def check(self) -> None:
        """Refuse settings that cannot work. The registry itself is not asked."""
        self._client(None)

    def decode(self, data: bytes, subject: str) -> Any:
        """A framed value, in JSON's types. Anything but a `ServiceError` is the message's fault."""
        key = schema_id(data)
        if key not in self._decoders:
            self._learn(key, subject)
        return self._decoders[key](unframed(data))

    def forget_failures(self) -> None:
        """Let schemas that were not found be looked up again."""
        self._failures.clear()

    def close(self) -> None:
        """Let go of connections."""
        while self._clients:
            _, client = self._clients.popitem()
            client.__exit__(None, None, None)

    def _learn(self, key: SchemaId, subject: str) -> None:
        if key not in self._failures:
            try:
                self._decoders[key] = self._decoder(key, subject)
                return
            except LookupError:
                self._failures[key] = f"{self._name} has no schema {key}, or none that it refers to"
        raise ValueError(self._failures[key])

    def _decoder(self, key: SchemaId, subject: str) -> Callable[[bytes], Any]:
        schema = self._schema(key, subject, None)
        kind = schema.schema_type or "AVRO"
        if kind == "JSON":
            return orjson.loads
        form = _SERIALIZED if kind == "PROTOBUF" else None
        if form:
            schema = self._schema(key, subject, form)
        references = self._references(schema, form)
        try:
            if kind == "PROTOBUF":
                from online_eb.io.kafka.protobuf import ProtobufDecoder

                return ProtobufDecoder(schema.schema_str, references)
            from online_eb.io.kafka.avro import AvroDecoder

            return AvroDecoder(schema.schema_str, references)
        except Exception as error:  # rejecting would lose every message of this schema
            raise ServiceError(
                f"the {kind} schema {key} of {self._name} cannot be used: {error!r:.200}"
            ) from None

    def _schema(self, key: SchemaId, subject: str, form: str | None) -> Any:
        """A registry finds a schema's context, and the right to read it, by the topic's subject."""
        client = self._client(form)
        if not isinstance(key, int):
            with self._asking():
                return client.get_schema_by_guid(str(key), fmt=form)
        with contextlib.suppress(LookupError), self._asking():
            return client.get_schema(key, subject_name=subject, fmt=form)
        with self._asking():  # the producer may name its subjects in another way
            return client.get_schema(key, fmt=form)

    def _references(self, schema: Any, form: str | None) -> dict[str, str]:
        """Collect by name the text of each schema that this one needs, dependencies first."""
        texts: dict[str, str] = {}
        for reference in schema.references or ():
            with self._asking():
                found = self._client(form).get_version(
                    reference.subject, reference.version, deleted=True, fmt=form
                )
            texts |= self._references(found.schema, form)
            texts[reference.name] = found.schema.schema_str
        return texts

    @contextlib.contextmanager
    def _asking(self) -> Iterator[None]:
        """Sorts failures into a schema that is not there, a passing outage, and a wrong set-up."""
        from confluent_kafka.schema_registry.error import SchemaRegistryError

        try:
            yield
        except SchemaRegistryError as error:
            status = error.http_status_code
            if error.error_code in _NO_SUCH_SCHEMA:
                raise LookupError from None
            if status >= 500 or status in _BUSY:
                raise RegistryDownError(f"{self._name}, which answers with {status}.") from None
            advice = "Check its address"
            if status in (401, 403):
                advice = f"Check basic.auth.user.info, or the like, in {option('kafka_config')}"
            raise ServiceError(f"{self._name} answers with {status}. {advice}") from None
        except (ValueError, KeyError, TypeError):
            raise ServiceError(f"{self._name} does not answer as a registry would") from None
        except Exception as error:  # its HTTP library differs between versions of the client
            cause = self._settings.hidden(str(error) or type(error).__name__)
            raise RegistryDownError(f"{self._name}, which does not answer: {cause}") from None

    def _client(self, form: str | None) -> Any:
        """One for each form of schema, since a client's cache does not tell forms apart."""
        if form not in self._clients:
            try:
                registry, *_ = map(importlib.import_module, _MODULES)
                kind = registry.SchemaRegistryClient
            except ImportError:
                raise ServiceError(
                    'Avro and Protobuf need the extra: pip install ".[schema-registry]" in a clone'
                ) from None
            try:
                self._clients[form] = kind.new_client(self._client_settings())
            except (OSError, TypeError, ValueError) as error:
                reason = self._settings.hidden(str(error))
                raise ServiceError(f"a Schema Registry setting is refused: {reason}") from None
        return self._clients[form]

    def _client_settings(self) -> dict[str, Any]:
        """Python's client takes numbers as numbers, and finds for itself where credentials are."""
        settings: dict[str, Any] = _DEFAULTS | self._settings.registry
        settings |= {name: int(settings[name]) for name in _NUMBERS if name in settings}
        if settings.pop("basic.auth.credentials.source", None) == "SASL_INHERIT":
            login = [self._settings.client.get(f"sasl.{part}") for part in ("username", "password")]
            settings["basic.auth.user.info"] = "{}:{}".format(*login)
        return settings


def registry_for(url: str | None, settings: Settings) -> Registry | None:
    """Return the registry at an address, or else the one that the settings name, if any."""
    if url is not None:
        if "@" in url or not url.startswith(("http://", "https://", "mock://")):
            raise InputError(  # the text may hold a password, so is not repeated
                f"{option('schema_registry')} takes an address such as https://host:8081, with "
                f"credentials in {option('kafka_config')}"
            )
        settings.registry["url"] = url
    if not settings.registry.get("url"):
        return None
    registry = Registry(settings)
    if url is not None:  # one that a shared file names may never be needed
        registry.check()
    return registry
