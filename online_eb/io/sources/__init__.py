"""Where records come from."""

from __future__ import annotations

import os
from collections.abc import Collection, Sequence
from pathlib import Path

from online_eb.errors import InputError
from online_eb.io.kafka import Config, is_kafka
from online_eb.io.options import ReadContext, ReadOptions
from online_eb.io.sources.base import Source
from online_eb.io.sources.file import FileSource
from online_eb.io.sources.folder import FolderSource
from online_eb.io.sources.kafka import KafkaSource
from online_eb.io.sources.payloads import Decoder
from online_eb.io.sources.pipe import PipeSource
from online_eb.storage.atomic import StrPath

__all__ = ["open_source"]


def open_source(
    address: StrPath,
    *,
    follow: bool = False,
    numbers: Sequence[str] = (),
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    keep_total: bool = False,
    delimiter: str | None = None,
    no_header: bool = False,
    partitions: Collection[int] | None = None,
    kafka_config: Config = None,
    group: str | None = None,
    decoder: Decoder | None = None,
    skip_lost: bool = False,
) -> Source:
    """A source to iterate as dicts, or to give to `stream`. Close it, or use it in a `with`.

    Parameters
    ----------
    address
        A file, a folder, "-" for standard input, or "kafka://host:port/topic".
    follow
        Whether to wait for more at the end.
    numbers
        The text columns that iteration turns into numbers. By default, every value that is one,
        save those with a leading zero or over 15 digits. The first also names bare numbers.
    encoding, decimal, sheet, keep_total, delimiter, no_header
        As the flags of the same names, for what a file does not say of itself.
    partitions
        The partitions to read. By default all of them, and any that are added.
    kafka_config
        librdkafka settings: a dict, or a properties file.
    group
        A consumer group to commit offsets to after each checkpoint, for lag tools to read.
    decoder
        Turns a message's bytes into a dict or a number, for Avro, Protobuf and the like.
    skip_lost
        Whether to go on, with a warning, when unread messages or rotated files have been deleted.

    """
    options = ReadOptions(
        encoding, decimal, sheet, keep_total, delimiter, no_header, keep_blank=False
    )
    context = ReadContext(options, tuple(numbers))
    if is_kafka(address):
        return KafkaSource(
            str(address), context, follow, partitions, kafka_config, group, decoder, skip_lost
        )
    if partitions or group or decoder:
        raise InputError("partitions, a group and a decoder are only for a Kafka source")
    if os.fspath(address) == "-":
        return PipeSource(None, context)
    path = Path(address)
    if not path.exists():
        raise InputError(f"{path} does not exist")
    if path.is_dir():
        return FolderSource(path, context, follow, skip_lost)
    if path.is_file():
        return FileSource(path, context, follow, skip_lost)
    return PipeSource(path, context)
