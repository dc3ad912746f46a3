"""Standard input and named pipes, which cannot go back."""

from __future__ import annotations

import contextlib
import io
import os
import select
import sys
import time
from collections.abc import Generator
from pathlib import Path
from typing import Any, BinaryIO, cast

from online_eb.io.formats import open_reader
from online_eb.io.formats.compression import OPENING_BYTES
from online_eb.io.listing import DataFile
from online_eb.io.options import ReadContext
from online_eb.io.rows import Position, Rows
from online_eb.io.sources.base import POLL_SECONDS, Source


class _Pipe(io.RawIOBase):
    """Reads as a growing file does: nothing if nothing comes soon, or once `deadline` is past."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor
        self.ended = False
        self.deadline = 0.0

    def read(self, size: int = -1) -> bytes:
        wait = self.deadline - time.monotonic()
        if self.ended or wait < 0 or not select.select([self._descriptor], [], [], wait)[0]:
            return b""
        data = os.read(self._descriptor, size)
        self.ended = not data
        return data


class PipeSource(Source):
    """Whatever arrives is new, so it has no position."""

    replays = False

    def __init__(self, path: Path | None, context: ReadContext) -> None:
        super().__init__(context, follow=False)
        self.path = path

    @property
    def _kind(self) -> dict[str, Any]:
        return {"source": "a pipe"}

    def origins(self, position: Position) -> dict[str, str]:
        return {}

    def _read(self, position: Position | None) -> Generator[Rows, None, None]:
        with self.path.open("rb") if self.path else contextlib.nullcontext(sys.stdin) as file:
            pipe = _Pipe(file.fileno())
            opening = b""
            reader = None
            while True:
                pipe.deadline = time.monotonic() + POLL_SECONDS
                final = pipe.ended
                if reader is None:
                    opening += pipe.read(OPENING_BYTES - len(opening))
                    if len(opening) >= 4 or b"\n" in opening or final:
                        name = str(self.path or "standard input")
                        reader = open_reader(cast(BinaryIO, pipe), opening, name, self.context)
                rows = reader.read(final) if reader else None
                if rows is None and final:
                    return
                yield Rows.idle(None) if rows is None else self._named(rows.within(lambda _: {}))

    def _named(self, rows: Rows) -> Rows:
        constants = DataFile(self.path or Path("stdin")).constants(self.context.names)
        return rows.with_constants(constants)
