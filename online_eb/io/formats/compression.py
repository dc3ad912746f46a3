"""Compressed files, and zip files that hold one table."""

from __future__ import annotations

import bz2
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import PurePosixPath
from typing import Any, BinaryIO, NamedTuple, cast

import pyarrow as pa

from online_eb.errors import InputError
from online_eb.io.formats.names import is_data_file, is_hidden
from online_eb.messages import listed

OPENING_BYTES = 8
"""So many bytes tell a file's format."""

WINDOW = 2**16
"""A file is known by this many bytes at its start, and as many before a position."""

READ_ERRORS = (OSError, EOFError, lzma.LZMAError, zlib.error, zipfile.BadZipFile, pa.ArrowException)
"""What reading a damaged or unfinished file may raise."""

_ZIP = b"PK\x03\x04"
_WORKBOOK_PART = re.compile(r"\[Content_Types\]\.xml|mimetype|xl/.*")
_CODECS: dict[tuple[bytes, ...], Callable[[BinaryIO], Any]] = {
    (b"\x1f\x8b",): lambda file: pa.CompressedInputStream(file, "gzip"),
    (b"\x28\xb5\x2f\xfd",): lambda file: pa.CompressedInputStream(file, "zstd"),
    (b"\xfd7zXZ\x00",): lambda file: io.BufferedReader(_Streams(file, lzma.LZMADecompressor)),
    tuple(
        b"BZh%d%s" % (level, block) for level in range(1, 10) for block in (b"1AY&", b"\x17rE8")
    ): lambda file: io.BufferedReader(_Streams(file, bz2.BZ2Decompressor)),
}


class NotOneTableError(InputError):
    """A zip file holds several tables, or none."""


class Content(NamedTuple):
    """A file's bytes with any compression undone, of which `opening` has been read."""

    file: BinaryIO
    opening: bytes
    is_unpacked: bool = False
    member: str | None = None
    """The name that it has in a zip file."""

    def head(self) -> bytes:
        """The first `WINDOW` bytes. It reads on from the opening."""
        return self.opening + self.file.read(WINDOW - len(self.opening))


class _View(io.RawIOBase):
    """A file that stays open when this is closed, as Arrow does with what it has unpacked."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        return self._file.read(size)

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        return self._file.seek(offset, whence)


class _Streams(io.RawIOBase):
    """Compressed streams that lie end to end, perhaps with zeros between them.

    Python's own readers take padding or a damaged stream for the end of the file, in silence.
    """

    def __init__(self, file: BinaryIO, new_decompressor: Callable[[], Any]) -> None:
        self._file = file
        self._new_decompressor = new_decompressor
        self._decompressor = new_decompressor()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = b""
        while len(buffer) and not data:
            packed = b""
            if self._decompressor.eof:
                if not (packed := self._after_padding(self._decompressor.unused_data)):
                    break
                self._decompressor = self._new_decompressor()
            elif self._decompressor.needs_input and not (packed := self._file.read(WINDOW)):
                raise EOFError("it ends in the middle of its compressed data")
            data = self._decompressor.decompress(packed, len(buffer))
        buffer[: len(data)] = data
        return len(data)

    def _after_padding(self, packed: bytes) -> bytes:
        while not packed.lstrip(b"\0"):
            if not (packed := self._file.read(WINDOW)):
                break
        return packed.lstrip(b"\0")


def content_of(file: BinaryIO, opening: bytes, name: str) -> Content:
    """`opening` is what has been read from `file`. A workbook is a zip file too, and stays one."""
    codec = next((codec for magics, codec in _CODECS.items() if opening.startswith(magics)), None)
    if codec is None and not opening.startswith(_ZIP):
        return Content(file, opening)
    if not file.seekable():
        raise InputError(f"{name}: only plain text can be streamed from a pipe; name the file")
    member = None
    try:
        if codec is None and (member := _only_table(file, name)) is None:
            file.seek(len(opening))
            return Content(file, opening)
        file.seek(0)
        view = cast(BinaryIO, _View(file))
        unpacked = codec(view) if codec else _member(view, str(member))
        return Content(unpacked, unpacked.read(OPENING_BYTES), True, member)
    except (*READ_ERRORS, RuntimeError) as error:  # that is how zipfile asks for a password
        raise InputError(f"{name} cannot be read: {error}") from error


def _member(file: BinaryIO, name: str) -> Any:
    return zipfile.ZipFile(file).open(name)


def _only_table(file: BinaryIO, name: str) -> str | None:
    """The member of a zip file to read, or None if it may be a workbook."""
    if not zipfile.is_zipfile(file):
        return None
    members = [entry.filename for entry in zipfile.ZipFile(file).infolist() if not entry.is_dir()]
    if any(map(_WORKBOOK_PART.fullmatch, members)):
        return None
    members = [m for m in members if not any(map(is_hidden, PurePosixPath(m).parts))]
    tables = [member for member in members if is_data_file(PurePosixPath(member).name)] or members
    if len(tables) != 1:
        raise NotOneTableError(
            f"{name} must hold one table, and has {listed(tables)}: unzip it, and name the folder"
        )
    return tables[0]
