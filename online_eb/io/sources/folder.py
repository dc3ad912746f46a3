"""A folder in which files appear."""

from __future__ import annotations

import collections
import dataclasses
import functools
import math
import os
import time
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from online_eb.errors import InputError, ServiceError, StateError
from online_eb.io.cells import JsonCells
from online_eb.io.formats.buffer import replaced
from online_eb.io.formats.names import is_rotated
from online_eb.io.guessing import field_names
from online_eb.io.listing import is_spare_archive, is_unknown_log, list_folder
from online_eb.io.options import ReadContext
from online_eb.io.rows import Merged, Position, Rows
from online_eb.io.sources.base import POLL_SECONDS, Source
from online_eb.io.sources.ceiling import Ceiling
from online_eb.io.sources.cursors import Cursor, Piece
from online_eb.io.sources.generations import is_generation
from online_eb.io.sources.members import Member, MovedError
from online_eb.io.sources.merging import Merging, rounds
from online_eb.io.sources.opened import opening_of
from online_eb.io.sources.renames import Entries, RenameFinder, stamp_of
from online_eb.messages import listed, log, option
from online_eb.numerics.arrays import Ints
from online_eb.records.schema import Schema
from online_eb.storage.stores import ChangedError, Location, StorePath, relative

_SETTLED_SECONDS = 10.0  # a file that has been quiet for this long is taken to be finished
_MOVING_SECONDS = 0.3
_RETRY_SECONDS = 1.0


class FolderSource(Source):
    """Reads files at any depth, and whatever is later added to them.

    Files go in the order of their names, or of their first times if records have times. For a job
    that has windows, their rows are interleaved by time.

    The position has one entry for each file, which follows it if it is renamed or compressed.
    """

    def __init__(self, path: Location, context: ReadContext, follow: bool, skip_lost: bool) -> None:
        super().__init__(context, follow)
        self.path = path
        self._skip_lost = skip_lost
        self._excluded: set[Location] = set()
        self._doubted: set[str] = set()
        self._files: Entries = {}
        self._gone: list[Position] = []
        self._current: str | None = None
        self._schema: Schema | None = None
        self._ceiling: Ceiling | None = None
        self._is_waiting = False

    @property
    def _kind(self) -> dict[str, Any]:
        return {"source": "a folder"}

    def origins(self, position: Position) -> dict[str, str]:
        return {entry["origin"]: name for name, entry in position["files"].items()}

    def exclude(self, *paths: Path) -> None:
        self._excluded |= {path.resolve() for path in paths}

    def order_by_time(self, schema: Schema, merging: Merging | None) -> None:
        self._schema = None if schema.time is None else schema
        self._ceiling = merging and Ceiling(merging, self.follow)

    def found_nothing(self) -> None:
        raise InputError(f"there is no record in {self.path}, or in any folder within it")

    def _read(self, position: Position | None) -> Generator[Rows, None, None]:
        if position:
            self._files = position["files"]
            self._gone = position.get("gone", [])
            self._current = position["current"]
        while True:
            started = time.monotonic()
            try:
                yield from self._read_all()
            except (MovedError, ChangedError):
                continue
            except ServiceError as error:
                self._wait_out(error)
                yield self._under_ceiling(Rows.idle(None))
                continue
            if self._is_waiting:
                log.warning("The store is back.")
            self._is_waiting = False
            self._current = None
            yield self._under_ceiling(Rows.idle(self._whole_position()))
            if not self.follow:
                return
            if not self._files and not self._gone:
                self.context.notes.add(f"There is no record in {self.path} yet; waiting.")
            time.sleep(min(POLL_SECONDS + 10 * (time.monotonic() - started), 1.0))

    def _wait_out(self, error: ServiceError) -> None:
        """A stream that follows a store waits for it, for as long as it takes."""
        if not self.follow:
            raise error
        if not self._is_waiting:
            log.warning("Waiting for the store: %s", error)
        self._is_waiting = True
        time.sleep(_RETRY_SECONDS)

    def _read_all(self) -> Iterator[Rows]:
        """Read whatever is new in the folder."""
        found = self._look()
        changed = [
            Member(
                self.path, name, status, self._is_final(status), self._files.get(name), self.context
            )
            for name, status in found.items()
            if self._has_changed(name, status)
        ]
        schema = self._schema
        if schema and self._ceiling:
            newest = max((status.st_mtime for status in found.values()), default=0.0)
            lately = newest - self._ceiling.merging.idle_seconds
            fresh = [name for name, status in found.items() if status.st_mtime >= lately]
            self._ceiling.expect({name: self._files.get(name, {}) for name in fresh})
            yield from self._interleaved(changed, schema, self._ceiling)
            return
        if schema and len(changed) > 1:
            changed.sort(key=lambda file: (file.name != self._current, file.next_time(schema)))
        for file in changed:
            for rows in file.blocks():
                yield from self._passed_on(file.name, rows)
            self._mark_as_read(file)

    def _interleaved(
        self, changed: list[Member], schema: Schema, ceiling: Ceiling
    ) -> Iterator[Rows]:
        """Read files side by side."""
        files = {file.name: file for file in changed}
        cursors = [
            Cursor(file.name, functools.partial(file.timed_blocks, schema), file.next_time(schema))
            for file in changed
        ]
        for taken in rounds(cursors, ceiling.merging.limit):
            ceiling.observe(taken)
            order = taken.order()
            for name, rows, _ in taken.pieces:
                if order is None or not len(rows):
                    yield from self._passed_on(name, rows)
            if order is not None:
                yield from self._merged([piece for piece in taken.pieces if len(piece.rows)], order)
            self._files = self._files | {
                cursor.name: files[cursor.name].as_read(self._files[cursor.name])
                for cursor in taken.done
                if cursor.name in self._files
            }
        if ceiling.ahead:
            self.context.notes.add(
                f"The times in {listed(ceiling.ahead)} run ahead of those in the other files, so "
                "a clock may be fast. Windows that only those have reached get no zeros."
            )

    def _passed_on(self, name: str, rows: Rows) -> Iterator[Rows]:
        """Yield rows of one file, with the whole folder's positions."""
        before = self._whole_position()
        end = rows.after(len(rows)) or {}

        def position(entry: Position) -> Position:
            current = None if rows.closing and entry == end else name
            return before | {"files": before["files"] | {name: entry}, "current": current}

        rows_here = rows.within(position)
        if len(rows):
            yield self._under_ceiling(rows_here)
        else:  # a header, after which records of any time may come
            yield dataclasses.replace(rows_here, ceiling=-math.inf)
        self._files = self._files | {name: end}

    def _merged(self, pieces: list[Piece], order: Ints) -> Iterator[Rows]:
        """Yield rows of several files as one batch."""
        before = self._whole_position()
        keys = np.concatenate([piece.keys for piece in pieces])
        merged = Merged([piece.rows for piece in pieces], order, keys[order])

        @functools.lru_cache(1)
        def position(done: int) -> Position:
            taken = zip(pieces, merged.taken(done), strict=True)
            entries = {piece.name: piece.rows.after(rows) for piece, rows in taken if rows}
            return before | {"files": before["files"] | entries}

        names_alone = JsonCells([dict.fromkeys(field_names(pieces[0].rows))] * len(order))
        yield self._under_ceiling(
            Rows(names_alone, position, merged.place, merged.raw, merged=merged)
        )
        self._files = position(len(order))["files"]

    def _whole_position(self) -> Position:
        return {"files": self._files, "gone": self._gone, "current": None}

    def _under_ceiling(self, rows: Rows) -> Rows:
        return dataclasses.replace(rows, ceiling=self._ceiling.time) if self._ceiling else rows

    def _look(self) -> dict[str, os.stat_result]:
        """Bring the entries up to date, and give the files to read, in order."""
        try:
            present, data = self._list()
        except FileNotFoundError:
            if not (self.follow and isinstance(self.path, StorePath)):
                raise
            present, data = {}, []  # a folder in a store is there only while it holds something
        found = RenameFinder(self.path, present, self.context).locate(self._files, self._gone)
        for name, entry in found.vanished.items():
            is_reused = name in present and name not in found.files and not is_rotated(name)
            if is_reused and entry["row"]:
                self._refuse_replaced(name)
            elif name == self._current:
                log.warning("%s was removed before it was read to its end.", self.path / name)
        self._doubted.clear()
        self._files = found.files
        self._gone = found.gone
        known = [name for name in present if name in self._files]
        paths = {self.path / name for name in present}
        by_stem = collections.defaultdict(list)
        for path in paths:
            by_stem[path.stem].append(path)
        new = [
            name
            for name in data
            if name not in self._files and self._is_wanted(name, present[name], paths, by_stem)
        ]
        order = sorted(known, key=lambda name: (name != self._current, name)) + sorted(new)
        return {name: present[name] for name in order}

    def _list(self) -> tuple[dict[str, os.stat_result], list[str]]:
        """Every file that is not hidden, and which of them are meant to be read."""
        listing = list_folder(self.path, self.context.notes, self._excluded)
        names = {path: str(relative(path, self.path)) for path in listing.data | listing.others}
        present = {names[path]: status for path, status in (listing.data | listing.others).items()}
        return present, [names[path] for path in listing.data]

    def _refuse_replaced(self, name: str) -> None:
        if name not in self._doubted:  # its old content may be on its way to another name
            self._doubted.add(name)
            time.sleep(_MOVING_SECONDS)
            raise MovedError
        if not self._skip_lost:
            advice = f"{option('skip_lost', True)} reads it as a new file"
            raise StateError(f"{replaced(str(self.path / name))}; {advice}")
        log.warning("%s has been replaced, and is read as a new file.", self.path / name)

    def _is_wanted(
        self,
        name: str,
        status: os.stat_result,
        paths: set[Location],
        by_stem: dict[str, list[Location]],
    ) -> bool:
        """Whether a new file is to be read now."""
        path = self.path / name
        is_final = self._is_final(status)
        if not status.st_size:
            if is_final:
                self.context.notes.add(f"Empty files in {self.path} are passed over.")
            return False
        if is_spare_archive(path, paths, self.context.notes) or is_unknown_log(path, self.context):
            return False
        if is_final:
            return True
        # A log that is rotated by copying is whole for a moment after its copy has appeared.
        stems = (path.name[:end] for end in range(1, len(path.name) + 1))
        kin = [other for stem in stems for other in by_stem.get(stem, ())]
        logs = [other for other in kin if other.parent == path.parent]
        return not any(
            is_generation(path.name, other) and opening_of(other).startswith(opening_of(path))
            for other in logs
        )

    def _is_final(self, status: os.stat_result) -> bool:
        return not self.follow or time.time() - status.st_mtime > _SETTLED_SECONDS

    def _has_changed(self, name: str, status: os.stat_result) -> bool:
        entry = self._files.get(name, {})
        return entry.get("finished" if self._is_final(status) else "seen") != stamp_of(status)

    def _mark_as_read(self, file: Member) -> None:
        if entry := self._files.get(file.name):
            self._files = self._files | {file.name: file.as_read(entry)}


class ObjectSource(FolderSource):
    """One file in a store. Nothing there is rotated, so it is a folder of just that file."""

    def __init__(
        self, path: StorePath, context: ReadContext, follow: bool, skip_lost: bool
    ) -> None:
        super().__init__(path.parent, context, follow, skip_lost)
        self._object = path

    def found_nothing(self) -> None:
        log.warning("There is no record in %s.", self._object)

    def _list(self) -> tuple[dict[str, os.stat_result], list[str]]:
        return {self._object.name: self._object.stat()}, [self._object.name]
