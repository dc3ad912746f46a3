"""Numbers as people write them: 1,234.5 or 1.234,5 or 1 234, and the many ways to say "none"."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from online_eb.io.values import has_any, is_text
from online_eb.numerics.arrays import Floats, Mask

_NOTHING = r"na n/a #n/a #na n.a. <na> nan null (null) none nil missing \n - -- – — . .. ... … : ?"
_SAYS_NONE = ["", *_NOTHING.split()]
_MISSING = pa.array(_SAYS_NONE)
_SPACES = " '’\u00a0\u202f\u2009"
_TWO_WAYS = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"
_SAMPLE = 10_000


class Notation(NamedTuple):
    """How a file writes numbers. It matters only for those that read two ways, like 1.234."""

    decimal: str | None = None
    """The decimal mark, if the user or the file's other numbers have settled it."""
    presumed: str = ".,"
    """Failing that, the marks that are taken to mean what they do in English."""


class Numbers(NamedTuple):
    """A column as floats, with NaN for what is no number."""

    values: Floats
    blank: Mask
    two_ways: Mask
    """The values that read two ways. They are NaN unless the notation settles them."""


def read_numbers(column: pa.Array, notation: Notation, whole: bool) -> Numbers:
    """Read any column. `whole` says that it holds counts, where 1.000 is never presumed to be 1."""
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    kind = column.type
    nowhere = np.zeros(len(column), bool)
    if pa.types.is_integer(kind) or pa.types.is_floating(kind):
        values = _floats(column.cast(pa.float64(), safe=False))
    elif pa.types.is_decimal(kind):  # a direct cast can be off by a bit, and so not whole
        values = _floats(column.cast(pa.string()).cast(pa.float64()))
    elif is_text(kind):
        return _from_text(column.cast(pa.string()), notation, whole)
    else:
        blank = column.is_null().to_numpy(zero_copy_only=False)
        return Numbers(np.full(len(column), np.nan), blank, nowhere)
    return Numbers(values, np.isnan(values), nowhere)


def blanks(column: pa.Array) -> Mask:
    """Which values of any column are null, or text that says "none"."""
    if is_text(column.type):
        return _blank(pc.utf8_trim_whitespace(column.cast(pa.string()).fill_null("")))
    return _mask(column.is_null(nan_is_null=True))


def is_blank(text: str) -> bool:
    """`blanks`, of one text."""
    return text.strip().lower() in _SAYS_NONE


def evident_decimal(columns: Iterable[pa.Array]) -> str | None:
    """The decimal mark that columns of numbers show, unless they show none or both."""
    marks = set()
    for column in columns:
        text = pc.utf8_trim_whitespace(column[:_SAMPLE].unique())
        point, comma = (_mask(pc.match_substring_regex(text, _pattern(mark))) for mark in ".,")
        if len(text) and np.mean(point | comma | _blank(text)) > 0.5:
            if (point & ~comma).any():
                marks.add(".")
            if (comma & ~point).any():
                marks.add(",")
    return marks.pop() if len(marks) == 1 else None


def _from_text(text: pa.Array, notation: Notation, whole: bool) -> Numbers:
    if (notation.decimal == "." and not whole) or not has_any(text, b"."):
        try:
            values = _floats(text.cast(pa.float64()))
            return Numbers(values, np.isnan(values), np.zeros(len(text), bool))
        except pa.ArrowInvalid:
            pass
    encoded = text.fill_null("").dictionary_encode()
    text = pc.utf8_trim_whitespace(encoded.dictionary)
    point, comma = _read(text, "."), _read(text, ",")
    two_ways = _mask(pc.match_substring_regex(text, _TWO_WAYS))
    first, second = (comma, point) if notation.decimal == "," else (point, comma)
    values = np.where(np.isnan(first), second, first)
    if notation.decimal is None:
        presumed = "," if whole and notation.presumed else notation.presumed
        for mark in {".", ","}.difference(presumed):
            values[two_ways & _mask(pc.match_substring(text, mark))] = np.nan
    rows = encoded.indices.to_numpy()
    return Numbers(values[rows], _blank(text)[rows], two_ways[rows])


def _pattern(decimal: str) -> str:
    point = re.escape(decimal)
    group = f"[{_grouping(decimal)}]"
    grouped = rf"[1-9]\d{{0,2}}({group}\d{{2,3}})*{group}\d{{3}}"  # in India groups are of two
    return rf"^[+-]?((\d+|{grouped})({point}\d*)?|{point}\d+)([eE][+-]?\d+)?$"


def _grouping(decimal: str) -> str:
    return _SPACES + ("," if decimal == "." else ".")


def _read(text: pa.Array, decimal: str) -> Floats:
    numbers = pc.if_else(pc.match_substring_regex(text, _pattern(decimal)), text, None)
    numbers = pc.replace_substring_regex(numbers, f"[{_grouping(decimal)}]", "")
    return _floats(pc.replace_substring(numbers, decimal, ".").cast(pa.float64()))


def _blank(text: pa.Array) -> Mask:
    return _mask(pc.is_in(pc.ascii_lower(text), _MISSING))


def _floats(column: pa.Array) -> Floats:
    return column.to_numpy(zero_copy_only=False)


def _mask(column: pa.Array) -> Mask:
    return column.fill_null(False).to_numpy(zero_copy_only=False)
