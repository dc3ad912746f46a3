"""Keeping a workbook's sheets small enough to read.

A sheet is unpacked as a full rectangle, so one stray cell far out could take gigabytes. In such a
sheet the cells are first moved together, by dropping the rows and columns that hold nothing.
"""

from __future__ import annotations

import io
import re
import zipfile
from typing import BinaryIO

from online_eb.errors import LimitError
from online_eb.limits import MAX_SHEET_CELLS, MAX_WORKBOOK_BYTES

_SHEET = re.compile(r"worksheets/[^/]+\.xml$")
_CELL = re.compile(rb"""(<(?:\w+:)?c\b[^>]*?\sr=["'])([A-Z]{1,3})(\d{1,9})""")
_ROW = re.compile(rb"""(<(?:\w+:)?row\b[^>]*?)\sr=["']\d+["']""")
_DIMENSION = re.compile(rb"<(?:\w+:)?dimension\b[^>]*/>")
_SMALL = 2**20  # cells in a rectangle that needs no thought


def compacted(file: BinaryIO) -> BinaryIO:
    """Return the workbook, or a copy in which no sheet is mostly empty. Refuse a huge one."""
    if zipfile.is_zipfile(file):
        with zipfile.ZipFile(file) as package:
            if sum(part.file_size for part in package.infolist()) > MAX_WORKBOOK_BYTES:
                raise LimitError(
                    f"it unpacks to more than the limit of {MAX_WORKBOOK_BYTES:,} bytes"
                )
            sheets = {
                name: _compacted(package.read(name))
                for name in package.namelist()
                if _SHEET.search(name)
            }
            if any(sheets.values()):
                file = io.BytesIO()
                with zipfile.ZipFile(file, "w") as copy:
                    for name in package.namelist():
                        copy.writestr(name, sheets.get(name) or package.read(name))
    file.seek(0)
    return file


def _compacted(sheet: bytes) -> bytes | None:
    """A sheet's XML with its cells moved together, or None if they are near enough."""
    columns: set[bytes] = set()
    rows: set[bytes] = set()
    for cell in _CELL.finditer(sheet):
        columns.add(cell[2])
        rows.add(cell[3])
    used = len(columns) * len(rows)
    if used > MAX_SHEET_CELLS:
        raise LimitError(
            f"a sheet has cells in {len(rows):,} rows and {len(columns):,} columns, past the limit "
            f"of {MAX_SHEET_CELLS:,} cells"
        )
    spanned = max(map(_number, columns), default=0) * max(map(int, rows), default=0)
    if spanned <= max(_SMALL, 2 * used):
        return None
    new_columns = {old: _letters(k) for k, old in enumerate(sorted(columns, key=_number), 1)}
    new_rows = {old: b"%d" % k for k, old in enumerate(sorted(rows, key=int), 1)}
    sheet = _CELL.sub(lambda cell: cell[1] + new_columns[cell[2]] + new_rows[cell[3]], sheet)
    return _DIMENSION.sub(b"", _ROW.sub(rb"\1", sheet))


def _number(letters: bytes) -> int:
    """A column's number, from 1 for A."""
    return sum((letter - ord("A") + 1) * 26**k for k, letter in enumerate(reversed(letters)))


def _letters(number: int) -> bytes:
    higher, last = divmod(number - 1, 26)
    return (_letters(higher) if higher else b"") + bytes([ord("A") + last])
