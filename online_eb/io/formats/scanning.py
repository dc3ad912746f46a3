"""Finding the records and cells of text.

Arrow's readers tell neither where in the file a row ends nor how to go on after a broken one, and
a stream needs both. The cells found here are laid out as Arrow strings, so nothing is copied twice.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from online_eb.limits import MAX_QUOTED_LINES
from online_eb.numerics.arrays import Bytes, Ints
from online_eb.numerics.jit import inline, kernel

# What `delimited` writes of a record: its bytes; its first cell and how many it has; how many up to
# the last that is not blank; and whether it has a quote that opens a value and never closes it.
START, END, FIRST, CELLS, FILLED, STRAY = range(6)

_LF, _CR, _TAB, _SPACE, _QUOTE, _COMMA, _BACKSLASH = b'\n\r\t ",\\'
_OPEN_LIST, _CLOSE_LIST, _OPEN_OBJECT, _CLOSE_OBJECT = b"[]{}"
_STRAY = -1
_UNFINISHED = -2
_NO_BYTE = -1


@inline
def _after_spaces(block: Bytes, i: int) -> int:
    while i < len(block) and (block[i] == _SPACE or block[i] == _TAB):
        i += 1
    return i


@inline
def _closing_quote(block: Bytes, i: int, delimiter: int, last: bool) -> int:
    """Where the quoted value that starts at `i` ends."""
    size = len(block)
    lines = 0
    while i < size and lines <= MAX_QUOTED_LINES:
        if block[i] == _QUOTE:
            following = block[i + 1] if i + 1 < size else _LF
            if following != _QUOTE:
                # Past a line break, a quote in mid-cell more likely opens another row's value.
                return i if not lines or following == delimiter or following <= _SPACE else _STRAY
            i += 1
        if block[i] == _LF or (block[i] == _CR and i + 1 < size and block[i + 1] != _LF):
            lines += 1
        i += 1
    return _STRAY if last or i < size else _UNFINISHED


@kernel
def delimited(
    block: Bytes,
    delimiter: int,
    most_cells: int,
    last: bool,
    text: Bytes,
    offsets: NDArray[np.int32],
    records: Ints,
) -> int:
    """Take whole records apart until `records` is full, and return how many there were.

    Cell k, without its quoting, is `text[offsets[k] : offsets[k + 1]]`. Cell 0 is empty. A space as
    the delimiter stands for any run of spaces and tabs. Cell `most_cells` has the rest of its line.
    """
    size = len(block)
    by_spaces = delimiter == _SPACE
    i = 0
    written = 0
    cell = 1
    offsets[0] = offsets[1] = 0
    for count in range(len(records)):
        if i >= size:
            return count
        record = records[count]
        record[START] = i
        record[FIRST] = cell
        record[FILLED] = 0
        record[STRAY] = 0
        mark = delimiter
        other_mark = _TAB if by_spaces else delimiter
        while True:
            if by_spaces:
                i = _after_spaces(block, i)
            if cell - record[FIRST] + 1 == most_cells:
                mark = other_mark = _NO_BYTE
            opening = i
            has_content = False
            while opening < size and block[opening] == _SPACE:
                opening += 1
            is_rest = mark != delimiter
            if opening < size and block[opening] == _QUOTE and not is_rest:
                closing = _closing_quote(block, opening + 1, delimiter, last)
                if closing == _UNFINISHED:
                    return count
                if closing == _STRAY:
                    record[STRAY] = 1
                else:
                    i = opening + 1
                    while i < closing:
                        text[written] = block[i]
                        has_content |= block[i] > _SPACE
                        written += 1
                        i += 2 if block[i] == _QUOTE else 1
                    i += 1
            while i < size:
                byte = block[np.uint64(i)]
                if byte == mark or byte == other_mark or byte == _LF or byte == _CR:
                    break
                text[np.uint64(written)] = byte
                has_content |= byte > _SPACE
                written += 1
                i += 1
            cell += 1
            offsets[cell] = written
            if has_content:
                record[FILLED] = cell - record[FIRST]
            if by_spaces:
                i = _after_spaces(block, i)
            if i >= size or block[i] == _LF or block[i] == _CR:
                break
            if not by_spaces:
                i += 1
        end = i
        while end < size and block[end] == _CR:  # Python on Windows can write \r\r\n
            end += 1
        if end >= size and not last:
            return count
        i = end + 1 if end < size and block[end] == _LF else min(i + 1, size)
        record[END] = i
        record[CELLS] = cell - record[FIRST]
    return len(records)


@kernel
def json_values(block: Bytes, spans: Ints) -> int:
    """Write the start and end of JSON values that commas or spaces set apart; return how many."""
    count = 0
    depth = 0
    start = -1
    quoted = False
    escaped = False
    for i in range(len(block)):
        byte = block[i]
        end = -1
        if quoted:
            quoted = escaped or byte != _QUOTE
            escaped = not escaped and byte == _BACKSLASH
        elif depth == 0 and (byte <= _SPACE or byte == _COMMA or byte == _CLOSE_LIST):
            end = i
        else:
            start = i if start < 0 else start
            quoted = byte == _QUOTE
            if byte == _OPEN_LIST or byte == _OPEN_OBJECT:
                depth += 1
            elif depth and (byte == _CLOSE_LIST or byte == _CLOSE_OBJECT):
                depth -= 1
                end = -1 if depth else i + 1
        if start >= 0 and end >= 0:
            spans[count, 0] = start
            spans[count, 1] = end
            count = count + 1
            start = -1
            if count == len(spans):
                break
    return count
