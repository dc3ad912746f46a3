"""Logfmt: lines of pairs, such as `level=error msg="no route"`."""

from __future__ import annotations

import json
import re

import numpy as np
import pyarrow as pa

from online_eb.io.cells import Fields, JsonCells
from online_eb.io.formats.grammars import Grammar, Parsed, count_matches
from online_eb.limits import MAX_COLUMNS
from online_eb.messages import Notes

# No repeat gives back what it has taken, and every character starts a match, so time is linear.
_PAIR = re.compile(r'([^\s="]++)(?:(=)(?:"((?:[^"\\]++|\\.)*+)("?)|(\S*+)))?|\S', re.DOTALL)
_KEY = r"[A-Za-z_@][\w.@/-]*"
_BEGINS_WITH_A_PAIR = re.compile(f"{_KEY}=")
_TWO_PAIRS = rf'^{_KEY}=(?:"(?:[^"\\]|\\.)*"|\S*) +{_KEY}='
_NUMBER = re.compile(r"-?(?:0|[1-9]\d{0,14})(\.\d{1,15})?", re.ASCII)


class Logfmt(Grammar):
    """A key with no value is true. A line must begin with a pair, or any prose would do."""

    name = "logfmt"

    def count_telling(self, lines: pa.Array) -> int:
        count = count_matches(lines, _TWO_PAIRS)
        is_mostly_so = 2 * count >= len(lines)  # one such line may be the title of a table
        return count if is_mostly_so or count > 2 else 0

    def parse(self, lines: pa.Array, notes: Notes) -> Parsed:
        records = list(map(_fields_in, lines.to_pylist()))
        return Parsed(JsonCells(records), np.array(list(map(bool, records)), bool))


def plain_value(text: str) -> str | int | float:
    """Give the number that a text plainly is. Any other text, such as 007, stays as it is."""
    number = _NUMBER.fullmatch(text)
    if number is None:
        return text
    return float(text) if number[1] else int(text)


def _fields_in(line: str) -> Fields:
    """Take a line apart. One that is not logfmt has no fields."""
    if not _BEGINS_WITH_A_PAIR.match(line):
        return {}
    fields: Fields = {}
    for key, equals, quoted, closing, bare in _PAIR.findall(line):
        if not key or (quoted and not closing):
            return {}
        if closing:
            fields[key] = _unescaped(quoted) if "\\" in quoted else quoted
        else:
            fields[key] = plain_value(bare) if equals else True
    return fields if len(fields) <= MAX_COLUMNS else {}


def _unescaped(quoted: str) -> str:
    """Writers escape as JSON does. Text that does not, such as a Windows path, is kept."""
    try:
        return json.loads(f'"{quoted}"', strict=False).encode().decode()
    except ValueError:  # as for half of a surrogate pair, which could not be written
        return re.sub(r'\\(["\\])', r"\1", quoted)
