"""Counts that a table hides: ranges such as <5 and 5+, and words and marks such as Suppressed."""

from __future__ import annotations

import contextlib
import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from online_eb.errors import InputError
from online_eb.io.cells import folded
from online_eb.io.numbers import Numbers
from online_eb.io.values import is_text
from online_eb.numerics.arrays import Floats
from online_eb.records.ranges import Between, code_of

_END = r"\s*(\d{1,9}|\d{1,3}[, ]\d{3})\s*"
_UNDER = re.compile(rf"(?:<|under|below|less than|fewer than){_END}")
_AT_MOST = re.compile(rf"(?:<=|≤|up to){_END}|{_END}or (?:less|fewer)")
_OVER = re.compile(rf"(?:>|over|above|more than){_END}")
_AT_LEAST = re.compile(rf"(?:>=|≥){_END}|{_END}(?:\+|or more|and over)")
_FROM_TO = re.compile(rf"{_END}(?:-|–|to){_END}")
_USUAL_MARK = re.compile(
    r".*(suppress|censor|redact|withheld|hidden|confidential|mask|disclos|small).*"
    r"|[*†‡~^#]+|[\[(][a-z*]{1,3}[\])]|[cds]|lne|dsu"
)
_NO_MARK = re.compile(
    r".*\d.*|#.*[!?a-z]|true|false|[+-]?inf(inity)?|[{].*|\[\]|unknown|no data"
    r"|not (applicable|available)"
)


class Hidden(NamedTuple):
    """The hidden counts of a column."""

    lows: Floats
    """The column, with the low end of each."""
    codes: Floats
    """Each hidden count's code, as `records.ranges` defines it, and NaN for any other value."""
    marks: list[str]
    """The words and marks among them."""


def read_hidden(
    column: pa.Array, name: str, numbers: Numbers, suppressed: Between | None
) -> Hidden | None:
    """Look among the values that were no numbers. None if none of them is a hidden count."""
    kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
    if not is_text(kind):
        return None
    rows = np.flatnonzero(np.isnan(numbers.values) & ~numbers.blank)
    if not len(rows):
        return None
    encoded = column.take(rows).cast(pa.string()).dictionary_encode()
    texts = encoded.dictionary.to_pylist()
    # A row that repeats the header has the column's name here.
    ranges = [None if folded(text) == folded(name) else meaning(text, suppressed) for text in texts]
    if not any(ranges):
        return None
    pairs = np.array([(np.nan, np.nan) if r is None else (r.low, code_of(r)) for r in ranges])
    lows = numbers.values.copy()
    codes = np.full(len(column), np.nan)
    lows[rows], codes[rows] = pairs[encoded.indices.to_numpy()].T
    marks = [text for text, found in zip(texts, ranges, strict=True) if found and is_mark(text)]
    return Hidden(lows, codes, marks)


def meaning(text: str, suppressed: Between | None) -> Between | None:
    """The range that a cell stands for, if any. `suppressed` is that of marks, and of "<5"."""
    if is_mark(text):
        return suppressed
    found = spelt_range(text)
    is_small = _UNDER.fullmatch(folded(text)) or _AT_MOST.fullmatch(folded(text))
    return suppressed if found and suppressed and is_small else found


def spelt_range(text: str) -> Between | None:
    """The range that a text spells out, if it does and there can be such a range."""
    text = folded(text)
    with contextlib.suppress(InputError):
        if match := _UNDER.fullmatch(text):
            return Between(0, _numbers(match)[0] - 1)
        if match := _AT_MOST.fullmatch(text):
            return Between(0, *_numbers(match))
        if match := _OVER.fullmatch(text):
            return Between(_numbers(match)[0] + 1, None)
        if match := _AT_LEAST.fullmatch(text):
            return Between(_numbers(match)[0], None)
        if match := _FROM_TO.fullmatch(text):
            return Between(*_numbers(match))
    return None


def is_range_like(text: str) -> bool:
    """Whether a text is spelt as a range is, whatever its ends."""
    return any(
        form.fullmatch(folded(text)) for form in (_UNDER, _AT_MOST, _OVER, _AT_LEAST, _FROM_TO)
    )


def is_mark(text: str) -> bool:
    """Whether a text that is no number could stand for a hidden count, without saying which."""
    return not _NO_MARK.fullmatch(folded(text))


def looks_hidden(text: str) -> bool:
    """Whether a text is a range, or one of the marks that tables are known to use."""
    is_usual_mark = is_mark(text) and _USUAL_MARK.fullmatch(folded(text))
    return bool(is_usual_mark or spelt_range(text))


def _numbers(match: re.Match[str]) -> list[int]:
    return [int(re.sub(r"\D", "", group)) for group in match.groups() if group]
