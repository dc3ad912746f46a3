"""Taking the rows of many files together in the order of their times, with bounded memory."""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from online_eb.io.sources.cursors import Cursor, Piece
from online_eb.numerics.arrays import Ints

_ROUND_ROWS = 2**17
_ROWS_PER_FILE = 64  # in a round, at least, so that each file's turn is worth its cost
_MOST_OPEN = 32
_SHARED_BYTES = 2**22  # a file's block is this, over the number of files that are being read
_BLOCK_BYTES = 2**13, 2**21


class Merging(NamedTuple):
    """What a job that has windows asks of a folder."""

    limit: float
    """By so much, the clocks of two units may differ."""
    tolerance: float
    """By so much, the last times of files that are written side by side may differ anyway."""
    idle_seconds: float
    """For so long, a file that is being written is waited for."""
    flush: bool


class Round(NamedTuple):
    """The pieces of files up to some time."""

    pieces: list[Piece]
    done: list[Cursor]
    """The files that have no more rows after these."""
    going_on: list[Cursor]

    def order(self) -> Ints | None:
        """Sort the pieces' rows, as numbered end to end. Give None if they need no interleaving."""
        filled = [piece for piece in self.pieces if len(piece.keys)]
        if all(
            one.name == other.name or one.keys[-1] <= other.keys[0]
            for one, other in itertools.pairwise(filled)
        ):
            return None
        return np.argsort(np.concatenate([piece.keys for piece in filled]), kind="stable")


def rounds(cursors: Sequence[Cursor], limit: float) -> Iterator[Round]:
    """Read on in whichever file is furthest behind, and pass on what all files have got past."""
    cursors = sorted(cursors, key=lambda cursor: (cursor.reach, cursor.name))
    behind = [(cursor.reach, rank) for rank, cursor in enumerate(cursors)]
    heapq.heapify(behind)
    begun: dict[int, Cursor] = {}
    open_files: set[int] = set()
    try:
        while behind:
            rows = 0
            while behind and rows < max(_ROUND_ROWS, _ROWS_PER_FILE * len(begun)):
                _, rank = heapq.heappop(behind)
                cursor = begun[rank] = cursors[rank]
                least, most = _BLOCK_BYTES
                size = min(max(_SHARED_BYTES // len(begun), least), most)
                rows += cursor.read(size, limit, rank in open_files or len(open_files) < _MOST_OPEN)
                if cursor.is_open:
                    open_files.add(rank)
                else:
                    open_files.discard(rank)
                if not cursor.is_read:
                    heapq.heappush(behind, (cursor.reach, rank))
            until = behind[0][0] if behind else math.inf
            pieces = [piece for rank in sorted(begun) for piece in begun[rank].take(until, limit)]
            done = [begun.pop(rank) for rank in sorted(begun) if begun[rank].is_done]
            yield Round(pieces, done, list(begun.values()))
    finally:
        for cursor in begun.values():
            cursor.close()
