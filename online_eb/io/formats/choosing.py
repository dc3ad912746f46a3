"""Choosing the reader of a text, by its name, its first lines and the file that it follows."""

from __future__ import annotations

from online_eb.io.formats import names
from online_eb.io.formats.buffer import TextBuffer, replaced
from online_eb.io.formats.delimited import DelimitedReader, TabDelimitedReader
from online_eb.io.formats.json import LOOKS_LIKE_JSON, JsonReader
from online_eb.io.formats.lines import OPENING_BYTES, LineReader, grammar_shown
from online_eb.io.formats.text import Dialect, TextReader
from online_eb.io.options import ReadContext
from online_eb.io.rows import Position, Rows

TEXT_FORMATS: dict[str, type[TextReader]] = {
    ".csv": DelimitedReader,
    **dict.fromkeys(names.TAB_EXTENSIONS, TabDelimitedReader),
    **dict.fromkeys(names.JSON_EXTENSIONS, JsonReader),
}
_BY_DIALECT: dict[str, type[TextReader]] = {
    "delimiter": DelimitedReader,
    "json": JsonReader,
    "lines": LineReader,
}


class NewTextReader:
    """Reads a text from its start. One that is still being written may not yet show its format."""

    def __init__(
        self, text: TextBuffer, extension: str, context: ReadContext, earlier: Dialect
    ) -> None:
        self._text = text
        self._extension = extension
        self._context = context
        self._earlier = earlier
        self._reader: TextReader | None = None

    def read(self, final: bool, most_bytes: int | None = None) -> Rows | None:
        """Give the next rows, as `TextReader.read` does."""
        if self._reader is None or self._reader.dialect is None:
            self._text.fill(OPENING_BYTES)
            kind = self._kind(is_growing=self._text.ended and not final)
            if kind is None:
                return None
            self._reader = kind(self._text, self._context, earlier=self._earlier)
        return self._reader.read(final, most_bytes)

    def _kind(self, is_growing: bool) -> type[TextReader] | None:
        opening = self._text.data
        if self._context.options.pattern is not None:
            return LineReader
        if self._extension in TEXT_FORMATS:
            return TEXT_FORMATS[self._extension]
        if LOOKS_LIKE_JSON.match(opening):
            return JsonReader
        if is_growing and b"\n" not in opening and b"\r" not in opening:
            return None
        if "lines" in self._earlier or grammar_shown(opening, self._context):
            return LineReader
        return DelimitedReader


def resumed_reader(text: TextBuffer, context: ReadContext, position: Position) -> TextReader:
    """Go on in the format that a position names. The file may have been renamed since."""
    if "dialect" not in position:
        raise replaced(text.name)
    kind = next(kind for key, kind in _BY_DIALECT.items() if key in position["dialect"])
    return kind(text, context, position)


def is_log(opening: bytes, context: ReadContext) -> bool:
    """Whether a text that begins so is a log that can be read."""
    return bool(LOOKS_LIKE_JSON.match(opening) or grammar_shown(opening, context))
