"""Choosing among the ways in which the opening lines of a text could be cut into columns."""

from __future__ import annotations

import re
from typing import NamedTuple

from online_eb.errors import InputError
from online_eb.io.cells import folded, placeholder
from online_eb.io.formats.header import Header, find_header
from online_eb.io.options import ONE_COLUMN, ReadContext
from online_eb.messages import option

SPACES = " "
ROW_NAMES = "row"

_UNIQ_C = re.compile(rb"(?=[ \d]{7} (?:\S|$)) *\d+ ")  # a count in seven places, and then a line
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}( \d{3})+([.,]\d+)?")
_NUMBERING = re.compile(
    r"(?i:(^|[\W_])(id|index|key|no|nr|num|number|row|rank|#|day|week|month|period|unit)$)|[a-z]I[dD]$"
)


class Cut(NamedTuple):
    """The opening rows that are not blank, as one delimiter cuts them."""

    mark: str
    rows: list[list[str]]
    ends: list[int]
    """Where the text starts, and then where each row ends."""
    header: Header
    most_cells: int = 0
    """If it is not zero, the most cells in a line. The last cell has the rest of the line."""
    has_row_names: bool = False


def cut_by(
    mark: str, rows: list[list[str]], ends: list[int], text: bytes, context: ReadContext
) -> Cut:
    """Cut rows at a mark and find the header, which R writes one short, without row names."""
    if not context.options.no_header and _has_row_names(mark, rows, text[ends[1] :], context):
        named = [[ROW_NAMES, *rows[0]], *rows[1:]]
        return Cut(mark, named, ends, find_header(named, context), has_row_names=True)
    return Cut(mark, rows, ends, find_header(rows, context))


def is_from_uniq(text: bytes, is_whole: bool) -> bool:
    """Whether the opening lines are just what `uniq -c` writes."""
    lines = text[: 2**16].splitlines(keepends=True)
    if lines and not lines[-1].endswith(b"\n") and (not is_whole or len(text) > 2**16):
        lines.pop()
    is_padded = any(line.startswith(b" ") for line in lines)
    return is_padded and all(_UNIQ_C.match(line.rstrip(b"\r\n")) for line in lines)


def cut_as_uniq(rows: list[list[str]], context: ReadContext) -> Cut:
    """The count, and the line that was counted."""
    names = [placeholder(0), placeholder(1)]
    if not {*names} & {*context.wanted}:
        names[0] = context.wanted[0] if context.wanted else "count"
    return Cut(SPACES, rows, [0], Header(names, 0, (True, True, 1.0, 2)), most_cells=2)


def best_cut(cuts: list[Cut], name: str, context: ReadContext) -> Cut:
    """The likeliest. Spaces separate columns only if no other mark does."""
    if len(cuts) == 1:
        return cuts[0]
    best = max([cut for cut in cuts if cut.mark != SPACES], key=lambda cut: cut.header.fit)
    spaced = next((cut for cut in cuts if cut.mark == SPACES), None)
    if (
        spaced
        and spaced.header.is_regular
        and not best.header.is_regular
        and _is_columns(spaced, best, name, context)
    ):
        return spaced
    is_one_name = len(best.header.names) == 1
    if is_one_name and not any(len(row) > 1 for row in best.rows[: best.header.rows]):
        return best._replace(mark=ONE_COLUMN)  # in which a comma belongs to the number
    return best


def _is_columns(spaced: Cut, whole: Cut, name: str, context: ReadContext) -> bool:
    """Whether spaces separate columns, and are not within names and numbers."""
    body = spaced.rows[spaced.header.rows :]
    if not body:
        return False
    lines = [" ".join(row) for row in body]
    could_be_numbers = all(map(_GROUPED.fullmatch, lines))
    if spaced.has_row_names and len(spaced.header.names) == 2:  # one name, over rows of two cells
        if not _is_serial(body):
            return False
    elif whole.header.is_named:
        return False
    elif spaced.header.is_named:
        return True
    if could_be_numbers:
        raise InputError(
            f"{name}: {lines[0]!r} could be one number or {len(body[0])} columns: say which with "
            f"{option('delimiter', 'none')} or {option('delimiter', 'space')}"
        )
    return True


def _has_row_names(
    mark: str, rows: list[list[str]], body_text: bytes, context: ReadContext
) -> bool:
    header, *body = rows
    if not body or any(len(row) != len(header) + 1 for row in body):
        return False
    firsts = [row[0] for row in body]
    if len(set(firsts)) < len(firsts) or not all(cell.strip() for cell in [*firsts, *header]):
        return False
    is_quoted = body_text.lstrip().startswith(b'"')
    is_numbered = _is_serial(body) and not _NUMBERING.search(header[0].strip())
    if not any(row[-1].strip() for row in body):  # it may just be that rows end in the delimiter
        wanted = set(map(folded, context.wanted or ["count"]))
        is_as_r_writes = mark == "\t" or folded(header[0]) in wanted
        return is_numbered and is_as_r_writes and folded(header[-1]) not in wanted
    # Among commas, one cell too many is more often a decimal comma with no quotes.
    return mark in ("\t", SPACES) or is_quoted or is_numbered


def _is_serial(rows: list[list[str]]) -> bool:
    return all(row[0].strip() == str(number) for number, row in enumerate(rows, 1))
