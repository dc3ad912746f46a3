"""Numbering units by their labels.

A dict of ten million strings would take a gigabyte, and a Python call for each record. Here the
labels lie end to end in one array, under a hash table that a kernel probes.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Self

import numpy as np

from online_eb import limits
from online_eb.errors import LimitError
from online_eb.numerics.arrays import Bytes, Ints, Mask, enlarged
from online_eb.numerics.jit import brief_kernel, inline, kernel
from online_eb.records.units import from_buffers, text_buffers

if TYPE_CHECKING:
    import pyarrow as pa

UNKNOWN = -1

_FULLEST = 0.7
_AT_ONCE = 2**20
_ROW_BITS = 2**31 - 1  # a slot holds its row plus one here, and the label's hash in the bits above
_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


class UnitIndex:
    """Gives each label a row, in order of first appearance. Labels are Arrow's large strings."""

    def __init__(self) -> None:
        self._size = 0
        self._offsets = np.zeros(1, np.int64)
        self._text = np.zeros(0, np.uint8)
        self._slots = np.zeros(2, np.int64)

    def __len__(self) -> int:
        return self._size

    @property
    def labels(self) -> pa.Array:
        """Row by row. Later changes leave these as they are."""
        return from_buffers(self._offsets[: self._size + 1], self._text)

    def find(self, labels: pa.Array, hashes: Ints | None = None) -> Ints:
        """Each label's row, or `UNKNOWN`."""
        return self._look_up(labels, hashes, add=False)

    def find_one(self, label: str) -> int:
        """One label's row, or `UNKNOWN`."""
        return _find_one(self._slots, self._offsets, self._text, label.encode(errors="replace"))

    def add(self, labels: pa.Array, hashes: Ints | None = None) -> Ints:
        """Each label's row, with new rows for new labels."""
        self.check_room(labels)
        offsets, _ = text_buffers(labels)
        size = self._size + len(labels)
        characters = int(self._offsets[self._size] + offsets[-1] - offsets[0])
        self._offsets = enlarged(self._offsets, size + 1)
        self._text = enlarged(self._text, characters)
        if size > _FULLEST * len(self._slots):
            slots = _empty_slots(size)
            _move_slots(self._slots, slots)
            self._slots = slots
        return self._look_up(labels, hashes, add=True)

    def check_room(self, labels: pa.Array) -> None:
        """Raise if these labels would take the index past the limit."""
        room = limits.MAX_UNITS - self._size
        if len(labels) <= room:
            return
        new = labels.filter(self.find(labels) == UNKNOWN).unique()
        if len(new) > room:
            raise LimitError(
                f"unit {new[room].as_py()!r} is past the limit of {limits.MAX_UNITS:,} units for "
                "one model: split the units among several models, as by Kafka partition"
            )

    def keep_only(self, rows: Ints | Mask) -> None:
        """Drop all other labels, and number these in the order given."""
        del self._slots  # each array goes as soon as it can, to make room for the copies
        labels = self.labels.filter(rows) if rows.dtype == bool else self.labels.take(rows)
        offsets, text = text_buffers(labels)
        del self._offsets, self._text
        self._take_over(offsets, text)

    def get_state(self) -> dict[str, Any]:
        """The labels, as plain data that shares their memory."""
        offsets = self._offsets[: self._size + 1]
        return {"offsets": offsets, "text": self._text[: offsets[-1]]}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        """The index that `get_state` gave. It takes over the arrays."""
        index = cls()
        from_buffers(state["offsets"], state["text"]).validate(full=True)  # or a kernel may stray
        index._take_over(state["offsets"], state["text"])
        return index

    def _take_over(self, offsets: Ints, text: Bytes) -> None:
        self._offsets = np.require(offsets, np.int64, ["C", "W"])
        self._text = np.require(text, np.uint8, ["C", "W"])
        self._size = len(offsets) - 1
        self._slots = _empty_slots(self._size)
        labels = self.labels
        for start in range(0, self._size, _AT_ONCE):
            _fill_slots(hashes_of(labels[start : start + _AT_ONCE]), start, self._slots)

    def _look_up(self, labels: pa.Array, hashes: Ints | None, add: bool) -> Ints:
        hashes = hashes_of(labels) if hashes is None else hashes
        rows = np.empty(len(labels), np.int64)
        known = self._slots, self._offsets, self._text, self._size
        self._size = _look_up(*known, *text_buffers(labels), hashes, add, rows)
        return rows


def hashes_of(labels: pa.Array) -> Ints:
    """A number from 0 to 2³² for each label. Stored samples of units depend on it."""
    hashes = np.empty(len(labels), np.int64)
    _hash(*text_buffers(labels), hashes)
    return hashes


def _empty_slots(size: int) -> Ints:
    return np.zeros(1 << int(size / _FULLEST + 1).bit_length(), np.int64)


@inline
def _hash_of(label: Bytes | bytes) -> int:
    mixed = _MULTIPLIER
    for byte in label:
        mixed = (mixed ^ np.uint64(byte)) * _MULTIPLIER
    mixed = (mixed ^ (mixed >> np.uint64(29))) * _MULTIPLIER
    return int(np.int64(mixed >> np.uint64(32)))


@kernel
def _hash(offsets: Ints, text: Bytes, hashes: Ints) -> None:
    for i in range(len(hashes)):
        hashes[i] = _hash_of(text[offsets[i] : offsets[i + 1]])


@inline
def _place(entry: int, slots: Ints) -> None:
    mask = len(slots) - 1
    slot = (entry >> 31) & mask
    while slots[slot]:
        slot = (slot + 1) & mask
    slots[slot] = entry


@kernel
def _fill_slots(hashes: Ints, first_row: int, slots: Ints) -> None:
    for i in range(len(hashes)):
        _place(hashes[i] << 31 | first_row + i + 1, slots)


@kernel
def _move_slots(old: Ints, slots: Ints) -> None:
    for entry in old:
        if entry:
            _place(entry, slots)


@inline
def _is_same(one: Bytes | bytes, other: Bytes) -> bool:
    if len(one) != len(other):
        return False
    differences = 0
    for k in range(len(one)):
        differences |= one[k] ^ other[k]
    return differences == 0


@inline
def _probe(
    slots: Ints, offsets: Ints, text: Bytes, label: Bytes | bytes, hashed: int
) -> tuple[int, int]:
    """A label's row or `UNKNOWN`, and the slot at which the search ended."""
    mask = len(slots) - 1
    slot = hashed & mask
    while slots[slot]:
        row = (slots[slot] & _ROW_BITS) - 1
        if slots[slot] >> 31 == hashed and _is_same(label, text[offsets[row] : offsets[row + 1]]):
            return row, slot
        slot = (slot + 1) & mask
    return UNKNOWN, slot


@brief_kernel
def _find_one(slots: Ints, offsets: Ints, text: Bytes, label: bytes) -> int:
    return _probe(slots, offsets, text, label, _hash_of(label))[0]


@kernel
def _look_up(
    slots: Ints,
    offsets: Ints,
    text: Bytes,
    size: int,
    wanted_offsets: Ints,
    wanted_text: Bytes,
    hashes: Ints,
    add: bool,
    rows: Ints,
) -> int:
    """Fill in `rows`, and return how many labels there now are."""
    for i in range(len(rows)):
        label = wanted_text[wanted_offsets[i] : wanted_offsets[i + 1]]
        rows[i], slot = _probe(slots, offsets, text, label, hashes[i])
        if add and rows[i] == UNKNOWN:
            for k in range(len(label)):
                text[offsets[size] + k] = label[k]
            offsets[size + 1] = offsets[size] + len(label)
            slots[slot] = hashes[i] << 31 | size + 1
            rows[i] = size
            size += 1
    return size
