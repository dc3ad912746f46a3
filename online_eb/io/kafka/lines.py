"""Messages that are the lines of a log."""

from __future__ import annotations

import numpy as np
import pyarrow as pa

from online_eb.io.cells import Fields, JsonCells
from online_eb.io.formats.buffer import decoded
from online_eb.io.formats.json import LOOKS_LIKE_JSON
from online_eb.io.formats.lines import grammar_named, grammar_shown, without_colours
from online_eb.io.formats.logfmt import plain_value
from online_eb.io.options import ReadContext
from online_eb.io.rows import UNMATCHED

_NO_LOG = "none"
_LOOKED_AT = 200


class LineMessages:
    """Finds out whether a topic holds a log, and takes its messages apart if it does.

    Attributes
    ----------
    grammar
        The name of the log's grammar, once messages have shown whether there is one.

    """

    def __init__(self, context: ReadContext) -> None:
        self.grammar: str | None = None
        self._context = context

    def are_lines(self, values: list[bytes | None]) -> bool:
        """Whether these values, like all of the topic's, are lines of a log."""
        if self.grammar is None:
            opening = [value for value in values[:_LOOKED_AT] if value]
            self.grammar = self._grammar_in(opening)
        return self.grammar not in (None, _NO_LOG)

    def read(self, values: list[bytes | None]) -> tuple[list[Fields], dict[int, str]]:
        """Give a record for each value, and why some are empty ones."""
        context = self._context
        texts = [decoded(value or b"", "A message", context).rstrip("\r\n") for value in values]
        grammar = grammar_named(str(self.grammar), context)
        cells, fits = grammar.parse(without_colours(pa.array(texts, pa.string())), context.notes)
        if isinstance(cells, JsonCells):
            records = cells.records()
        else:
            records = list(map(_with_numbers, cells.table().to_pylist()))
        return records, dict.fromkeys(np.flatnonzero(~fits).tolist(), UNMATCHED)

    def _grammar_in(self, opening: list[bytes]) -> str | None:
        has_records = any(LOOKS_LIKE_JSON.match(value) or value[0] == 0 for value in opening)
        if has_records and self._context.options.pattern is None:  # a zero begins a registry's id
            return _NO_LOG
        return grammar_shown(b"\n".join(opening), self._context)


def _with_numbers(record: Fields) -> Fields:
    return {name: plain_value(x) if isinstance(x, str) else x for name, x in record.items()}
