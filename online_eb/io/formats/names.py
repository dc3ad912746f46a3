"""What a file's name says of it."""

from __future__ import annotations

import re
from pathlib import PurePath

PARQUET_EXTENSIONS = (".parquet", ".pq")
ARROW_EXTENSIONS = (".arrow", ".arrows", ".feather", ".ipc")
WORKBOOK_EXTENSIONS = (".xlsx", ".xlsm", ".xlsb")
TAB_EXTENSIONS = (".tsv", ".tab")
JSON_EXTENSIONS = (".json", ".jsonl", ".ndjson")
LOG_EXTENSION = ".log"

_UNRELIABLE = (
    "",
    ".txt",
    ".psv",
    ".xls",
    ".ods",
)  # only the bytes tell what kind of data they hold
_TABLES = (
    ".csv",
    *PARQUET_EXTENSIONS,
    *ARROW_EXTENSIONS,
    *WORKBOOK_EXTENSIONS,
    *TAB_EXTENSIONS,
    *JSON_EXTENSIONS,
)
_DATA = (*_TABLES, *_UNRELIABLE)
_COMPRESSION = re.compile(r"\.(gz|gzip|zst|zstd|xz|bz2|zip)$", re.IGNORECASE)
_PAPERS = re.compile(
    r"(read_?me|licen[cs]e|copying|notice|changelog|makefile|manifest)(\.txt)?", re.IGNORECASE
)

STAMP = r"\d(?:[\dT:._-]*\d)?Z?"
"""The number or the date that log rotation puts into a name."""

_ROTATED = re.compile(rf"(.+\.[a-z]+)[._-]{STAMP}|(.+?)\.{STAMP}", re.IGNORECASE)
_ROTATED_LOG = re.compile(
    rf"(.*(?:log|messages|secure|\.(?:[ct]sv|jsonl?|ndjson|txt|out)))[._-]{STAMP}", re.IGNORECASE
)


def uncompressed(name: str) -> str:
    """A name without the extension of its compression."""
    return _COMPRESSION.sub("", name)


def is_compressed(name: str) -> bool:
    """Whether a name ends in the extension of a compression."""
    return uncompressed(name) != name


def is_rotated(name: str) -> bool:
    """Whether a number or a date follows a name's extension, as in app.jsonl.1."""
    return bool(_ROTATED.fullmatch(uncompressed(name)))


def extension(name: str) -> str:
    """A file's extension, leaving aside what compression and log rotation have added."""
    name = uncompressed(PurePath(name).name)
    if match := _ROTATED.fullmatch(name):
        name = match[1] or match[2]
    return PurePath(name).suffix.lower()


def before_rotation(name: str) -> str:
    """Give the name that a log had before it was rotated and compressed."""
    name = uncompressed(name)
    match = _ROTATED_LOG.fullmatch(name)  # the number that ends 10.0.0.1 or web.01 is no rotation's
    return match[1] if match else name


def is_table_file(name: str) -> bool:
    """Whether a file's extension says that it holds a table."""
    return extension(name) in _TABLES


def is_hidden(name: str) -> bool:
    """Whether a file or a folder is some tool's own, as `_SUCCESS` and `.part-0.crc` are."""
    return name.startswith((".", "~$")) or (name.startswith("_") and "=" not in name)


def is_data_file(name: str) -> bool:
    """Whether a file in a folder is meant to be read: not hidden, temporary or of another kind."""
    return extension(name) in _DATA and not is_hidden(name) and not _PAPERS.fullmatch(name)
