"""Logs, in which each line is a record, apart from lines such as those of a stack trace."""

from __future__ import annotations

import contextlib
import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from online_eb.io.formats.access import AccessLog, SitesAccessLog
from online_eb.io.formats.buffer import decoded
from online_eb.io.formats.grammars import Grammar, Pattern
from online_eb.io.formats.logfmt import Logfmt
from online_eb.io.formats.syslog import Syslog, SyslogMessages
from online_eb.io.formats.text import Dialect, Split, TextReader, unended
from online_eb.io.options import ReadContext
from online_eb.io.rows import UNMATCHED
from online_eb.io.values import has_any

# Where two fit equally well, the earlier is taken.
GRAMMARS: dict[str, Grammar] = {
    grammar.name: grammar
    for grammar in (SyslogMessages(), Syslog(), SitesAccessLog(), AccessLog(), Logfmt())
}

OPENING_BYTES = 2**16
"""So much of a text is looked at, to see what kind of log it is."""

_COLOUR = r"\x1b\[[0-9;]*m"
_PLACEHOLDER = re.compile(r"column_\d+")


class LineReader(TextReader):
    """Reads lines by the user's pattern, or else by the grammar that the opening lines show."""

    is_table = False

    def _sniff(self, block: bytes, last: bool) -> tuple[Dialect, int] | None:
        name = grammar_shown(block, self.context) or self.earlier.get("lines")
        return None if name is None else ({"lines": name, "ending": _ending_in(block)}, 0)

    def _split(self, block: bytes, last: bool) -> Split:
        assert self.dialect is not None
        ending = ord(self.dialect["ending"])
        ends = np.flatnonzero(np.frombuffer(block, np.uint8) == ending) + 1
        if last and block and block[-1] != ending:
            ends = np.append(ends, len(block))
        bounds = np.append(0, ends)
        buffers = [None, pa.py_buffer(bounds.astype(np.int32)), pa.py_buffer(block)]
        lines = self._as_text(pa.Array.from_buffers(pa.binary(), len(ends), buffers))
        lines = pc.ascii_rtrim(lines, "\r\n")
        kept = np.flatnonzero(pc.binary_length(lines).to_numpy() > 0)
        if len(kept) < len(lines):
            lines = lines.take(kept)
        grammar = grammar_named(self.dialect["lines"], self.context)
        cells, fits = grammar.parse(without_colours(lines), self.context.notes)
        faults = dict.fromkeys(np.flatnonzero(~fits).tolist(), UNMATCHED)
        size = int(bounds[-1])
        return Split(cells, bounds[kept], bounds[kept + 1], size, faults, unended(block, size))

    def _as_text(self, lines: pa.Array) -> pa.Array:
        with contextlib.suppress(pa.ArrowInvalid):
            return lines.cast(pa.string())
        texts = [decoded(raw, self.text.name, self.context) for raw in lines.to_pylist()]
        return pa.array(texts, pa.string())


def grammar_shown(opening: bytes, context: ReadContext) -> str | None:
    """Name the grammar by which a text that begins so is to be read, if it is a log."""
    options = context.options
    if options.pattern is not None:
        return Pattern.name
    # These ask for the log to be cut at its spaces, as any other text is.
    has_placeholders = any(_PLACEHOLDER.fullmatch(str(name)) for name in context.names)
    if options.delimiter or options.no_header or has_placeholders:
        return None
    text = opening[:OPENING_BYTES].decode("utf-8-sig", "replace")
    texts = [line.rstrip("\r") for line in text.split(_ending_in(opening)) if line]
    lines = without_colours(pa.array(texts, pa.string()))
    telling = {name: grammar.count_telling(lines) for name, grammar in GRAMMARS.items()}
    likeliest = max(telling, key=lambda name: telling[name])
    return likeliest if telling[likeliest] else None


def grammar_named(name: str, context: ReadContext) -> Grammar:
    """Give the grammar that `grammar_shown` has named."""
    pattern = context.options.pattern
    return GRAMMARS[name] if pattern is None else Pattern(pattern)


def without_colours(lines: pa.Array) -> pa.Array:
    """Drop the codes by which a program colours its log for a terminal."""
    return pc.replace_substring_regex(lines, _COLOUR, "") if has_any(lines, b"\x1b") else lines


def _ending_in(opening: bytes) -> str:
    """A return ends lines only in a text with no line feed, since a message may hold one."""
    has_returns = b"\r" in opening.rstrip(b"\r")
    return "\r" if has_returns and b"\n" not in opening else "\n"
