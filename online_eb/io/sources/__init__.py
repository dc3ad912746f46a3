"""Where records come from."""

from __future__ import annotations

from collections.abc import Collection, Sequence

from online_eb.errors import InputError
from online_eb.io.conditions import Texts
from online_eb.io.formats.names import extension, is_data_file
from online_eb.io.kafka import is_kafka
from online_eb.io.kafka.decoding import Decoder, MessageReader
from online_eb.io.kafka.registry import registry_for
from online_eb.io.kafka.settings import Config
from online_eb.io.kafka.topic import Topic
from online_eb.io.options import ReadContext, ReadOptions
from online_eb.io.sources.base import Source
from online_eb.io.sources.file import FileSource
from online_eb.io.sources.folder import FolderSource, ObjectSource
from online_eb.io.sources.kafka import KafkaSource
from online_eb.io.sources.pipe import PipeSource
from online_eb.records.ranges import Between
from online_eb.storage.stores import Address, StorePath, located

__all__ = ["open_source"]


def open_source(
    address: Address,
    *,
    follow: bool = False,
    numbers: Sequence[str] = (),
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    keep_total: bool = False,
    delimiter: str | None = None,
    no_header: bool = False,
    suppressed: Between | str | None = None,
    partitions: Collection[int] | None = None,
    kafka_config: Config = None,
    group: str | None = None,
    decoder: Decoder | None = None,
    skip_lost: bool = False,
    schema_registry: str | None = None,
    message_fields: Sequence[str] = (),
    key_type: str | None = None,
    pattern: str | None = None,
    where: Texts = None,
) -> Source:
    """Open a source of records, to iterate as dicts or to give to `stream`.

    Parameters
    ----------
    address
        A file or a folder, on a disk or in a store such as "s3://bucket/key"; "-" for standard
        input; or "kafka://host:port/topic".
    follow
        Whether to wait for more at the end.
    numbers
        The text columns that iteration turns into numbers. By default, every value that is one,
        save those with a leading zero or over 15 digits. The first also names bare numbers, and
        a hidden count in it becomes a `Between`.
    encoding, decimal, sheet, keep_total, delimiter, no_header, suppressed
        As the flags of the same names, for what a file does not say of itself.
    partitions
        The partitions to read. By default all of them, and any that are added.
    kafka_config
        librdkafka settings: a dict, or a properties file.
    group
        A consumer group to commit offsets to after each checkpoint, for lag tools to read.
    decoder
        Turns a message's bytes into a dict or a number, for a format that has no registry.
    skip_lost
        Whether to go on, with a warning, when unread messages or rotated files have been deleted.
    schema_registry
        The address of the Schema Registry by which to read Avro and Protobuf. By default it is
        `schema.registry.url` in `kafka_config`, which also holds any credentials.
    message_fields
        Which of "kafka.key", "kafka.key.NAME", "kafka.timestamp", "file.name" and "file.folder" to
        add to each record. Those that a model names are added anyway by `stream`.
    key_type
        What the messages' keys are: "text", "integer", "bytes", or "schema" for those that a
        registry describes. By default it is the type that the first keys fit.
    pattern
        A regular expression whose named groups are the fields of each line or message.
    where
        A condition such as "status>=500", or several, which a record must pass.

    Returns
    -------
    An iterator of flat dicts. Its `position` is just past the last one, `seek` starts it from a
    position, and `rejected` counts the rows that could not be taken apart. `unmatched` counts the
    lines of a log that are no records. Close it, or use it in a `with` block.

    Examples
    --------
    >>> from online_eb import datasets, open_source
    >>> with open_source(datasets.bundled("nyc_late_departures.csv.gz")) as source:
    ...     print(next(source))
    {'departed': '2013-01-01T13:11:00Z', 'flight': 'MQ4576', 'origin': 'LGA', 'dest': 'CLT'}

    """
    options = ReadOptions(
        encoding,
        decimal,
        sheet,
        keep_total,
        delimiter,
        no_header,
        suppressed,
        keep_blank=False,
        pattern=pattern,
        where=where,
    )
    context = ReadContext(options, tuple(numbers), others=tuple(message_fields))
    if is_kafka(address):
        topic = Topic(str(address), kafka_config, "READ")
        registry = registry_for(schema_registry, topic.settings)
        reader = MessageReader(context, decoder, registry, key_type)
        return KafkaSource(topic, reader, context, follow, partitions, group, skip_lost)
    if partitions or group or decoder or schema_registry or key_type:
        raise InputError(
            "partitions, a group, a decoder, a key type and a Schema Registry are only for a Kafka "
            "source"
        )
    if str(address) == "-":
        return PipeSource(None, context)
    path = located(address)
    if not path.exists():
        # A store has no empty folders, so one that is to be followed need not exist yet.
        if not (follow and isinstance(path, StorePath) and path.bucket.exists()):
            raise InputError(f"{path} does not exist")
        if not (extension(path.name) and is_data_file(path.name)):
            return FolderSource(path, context, follow, skip_lost)
    if path.is_dir():
        return FolderSource(path, context, follow, skip_lost)
    if isinstance(path, StorePath):
        return ObjectSource(path, context, follow, skip_lost)
    if path.is_file():
        return FileSource(path, context, follow, skip_lost)
    return PipeSource(path, context)
