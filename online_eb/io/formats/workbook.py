"""Excel and OpenDocument workbooks. Cells become text, as if the sheet were saved as CSV."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING, BinaryIO

import pyarrow as pa

from online_eb.errors import InputError
from online_eb.io.cells import find_column
from online_eb.io.formats.compression import READ_ERRORS
from online_eb.io.formats.header import OPENING_ROWS, find_header
from online_eb.io.formats.sheets import compacted
from online_eb.io.formats.tables import no_rows
from online_eb.io.options import ReadContext
from online_eb.messages import listed, option

if TYPE_CHECKING:
    from python_calamine import CalamineWorkbook


def workbook_batches(
    name: str, context: ReadContext, file: BinaryIO, first: int
) -> Iterator[pa.RecordBatch]:
    """The rows of the sheet that was asked for, or of the only one that could be meant."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        rows = _chosen_sheet(CalamineWorkbook.from_filelike(compacted(file)), name, context)
    except (CalamineError, *READ_ERRORS, RuntimeError) as error:
        raise InputError(f"{name} cannot be read as a workbook: {error}") from error
    opening = list(itertools.islice(rows, OPENING_ROWS))
    if not opening:
        raise InputError(f"{name}: the sheet is empty")
    header = find_header(opening, context)
    header.announce(name, context)
    rows = itertools.islice(itertools.chain(opening, rows), header.rows + first, None)
    names = header.names
    # Columns that are blank from the top down are a margin, and no part of the table.
    margin = next(k for k in range(len(names)) if any(row[k].strip() for row in opening))
    schema = pa.schema([(column, pa.string()) for column in names[margin:]])
    yield no_rows(schema)
    while part := list(itertools.islice(rows, 2**20 // len(names))):
        yield pa.record_batch(list(zip(*part, strict=True))[margin : len(names)], schema)


def _chosen_sheet(book: CalamineWorkbook, name: str, context: ReadContext) -> Iterator[list[str]]:
    from python_calamine import SheetTypeEnum

    titles = [sheet.name for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    if (asked := context.options.sheet) is not None:
        index = find_column(titles, asked)
        if index is None and asked.isdecimal() and 0 < int(asked) <= len(titles):
            index = int(asked) - 1
        if index is None:
            raise InputError(f"{name} has no sheet {asked!r}; its sheets are {listed(titles)}")
        return _rows(book, titles[index])
    fitting = titles
    if len(titles) > 1:
        openings = {t: list(itertools.islice(_rows(book, t), OPENING_ROWS)) for t in titles}
        filled = [title for title in titles if openings[title]]
        fitting = [t for t in filled if find_header(openings[t], context).is_named] or filled
    if len(fitting) != 1:
        raise InputError(
            f"{name}: say which sheet to read, with {option('sheet')}: {listed(titles)}"
        )
    if len(titles) > 1:
        context.notes.add(f"{name}: reading sheet {fitting[0]!r}; {option('sheet')} names another.")
    return _rows(book, fitting[0])


def _rows(book: CalamineWorkbook, title: str) -> Iterator[list[str]]:
    sheet = book.get_sheet_by_name(title)
    for values in sheet.iter_rows() if sheet.start else ():
        row = [str(int(v)) if type(v) is float and v.is_integer() else str(v) for v in values]
        if any(cell.strip() for cell in row):
            yield row
