"""A file's text as UTF-8, a block at a time, with marks that can be checked on coming back."""

from __future__ import annotations

import codecs
import hashlib
from collections.abc import Callable
from typing import BinaryIO

from online_eb.errors import InputError, StateError
from online_eb.io.formats.compression import READ_ERRORS, WINDOW, Content
from online_eb.io.options import ReadContext
from online_eb.io.rows import Position
from online_eb.messages import option

_BOMS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_BY_ZEROS = {b"\1\0\1\0": "utf-16-le", b"\0\1\0\1": "utf-16-be"}  # with no byte-order mark
_WINDOWS_1252 = "".join(bytes([b]).decode("cp1252", "ignore") or chr(b) for b in range(256))


class TextBuffer:
    """`data` holds the text from `offset` on. It `ended` if the file had no more just then."""

    def __init__(self, content: Content, name: str, context: ReadContext) -> None:
        self.name = name
        self._file = content.file
        self._context = context
        self.data = b""
        self.offset = 0
        self.ended = False
        self._head = self._tail = b""
        opening = content.opening
        encoding = next(
            (v for k, v in _BOMS.items() if opening.startswith(k)), context.options.encoding
        )
        encoding = encoding or _BY_ZEROS.get(bytes(map(bool, opening[:4])), "utf-8")
        self._decoder = None
        if not encoding.startswith("utf-8"):
            if encoding == "utf-16" and opening[:2] not in _BOMS:
                encoding = "utf-16-le" if opening[0] else "utf-16-be"
            self._decoder = codecs.getincrementaldecoder(encoding)("replace")
        self._seekable = not content.is_unpacked and not self._decoder and content.file.seekable()
        self.data = self._as_utf8(opening)

    def fill(self, size: int) -> None:
        """Read until the buffer has `size` bytes, or the file has no more for now."""
        parts = [self.data]
        held = len(self.data)
        while held < size:
            raw = self._read(size - held)
            self.ended = not raw
            if self.ended:
                break
            parts.append(self._as_utf8(raw))
            held += len(parts[-1])
        self.data = b"".join(parts)

    def advance(self, size: int) -> None:
        """Let go of the first bytes of the buffer."""
        self._head, self._tail = _windows(self._head, self._tail, self.data, size)
        self.data = self.data[size:]
        self.offset = self.offset + size

    def marker(self) -> Callable[[int], Position]:
        """A function from a place in the present buffer to its mark."""
        offset = self.offset
        known = (self._head, self._tail, self.data)
        return lambda size: {"offset": offset + size, "digest": digest(*_windows(*known, size))}

    def seek(self, mark: Position) -> None:
        """Go to a mark, or raise if what lies before it is not what it was."""
        target = mark["offset"]
        while self.offset < target:
            if self._seekable and self.offset >= WINDOW and target - self.offset > WINDOW:
                self.data = b""
                self.offset = self._file.seek(target - WINDOW)
            self.fill(WINDOW)
            if not self.data:
                break
            self.advance(min(len(self.data), target - self.offset))
        if self.marker()(0) != {"offset": target, "digest": mark["digest"]}:
            raise replaced(self.name)

    def _read(self, size: int) -> bytes:
        try:
            return self._file.read(size)
        except READ_ERRORS as error:
            raise InputError(f"{self.name} cannot be read: {error}") from error

    def _as_utf8(self, raw: bytes) -> bytes:
        if self._decoder is None:
            return raw
        try:
            text = self._decoder.decode(raw)
        except UnicodeError as error:
            raise InputError(f"{self.name}: {error}; {option('encoding')} names another") from error
        if "\ufffd" in text:
            self._context.notes.add(f"{self.name} has bytes that are no text in its encoding.")
        return text.encode()


def decoded(raw: bytes, name: str, context: ReadContext) -> str:
    """UTF-8 if it is that. Otherwise the commonest code page, with a word to the user."""
    try:
        return raw.decode()
    except UnicodeDecodeError:
        context.notes.add(
            f"{name} is not UTF-8, so it is read as Windows-1252; "
            f"{option('encoding')} names another."
        )
        return codecs.charmap_decode(raw, "strict", _WINDOWS_1252)[0]


def digest(*parts: bytes) -> str:
    """A short fingerprint."""
    return hashlib.sha256(b"".join(parts)).hexdigest()[:32]


def file_digest(file: BinaryIO, size: int) -> str:
    """A fingerprint of both ends of the first `size` bytes of a file. It leaves the file there."""
    parts = []
    for start in (0, max(size - WINDOW, 0)):
        file.seek(start)
        parts.append(file.read(min(size, WINDOW)))
    return digest(*parts)


def replaced(name: str) -> StateError:
    """The error for an input that no longer matches a checkpoint."""
    return StateError(
        f"{name} is not the file that this state has read: it was replaced, edited or truncated. "
        "Put the old file back, or use a new state folder"
    )


def _windows(head: bytes, tail: bytes, block: bytes, size: int) -> tuple[bytes, bytes]:
    head += block[: min(size, WINDOW - len(head))]
    return head, (tail + block[max(size - WINDOW, 0) : size])[-WINDOW:]
