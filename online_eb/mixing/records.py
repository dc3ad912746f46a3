"""Records as arrays, and what makes one valid: one rule for every way in."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from online_eb.errors import InputError
from online_eb.limits import MAX_COUNT, MAX_EXPOSURE, MIN_EXPOSURE

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]

NO_GROUP = -1


@dataclasses.dataclass(frozen=True)
class Records:
    """Valid records, column by column."""

    counts: Floats
    """Shaped (records, counts per record)."""
    exposures: Floats | None = None
    groups: Ints | None = None
    """Indices into `labels`, or `NO_GROUP`."""
    labels: Sequence[str] = ()

    def __len__(self) -> int:
        return len(self.counts)

    def __getitem__(self, rows: slice | Ints | Mask) -> Records:
        return Records(
            self.counts[rows],
            None if self.exposures is None else self.exposures[rows],
            None if self.groups is None else self.groups[rows],
            self.labels,
        )


def from_rows(rows: Sequence[tuple[Any, float, str | None]], grouped: bool) -> Records:
    """Records from each one's count or counts, exposure and group."""
    counts, exposures, labels = zip(*rows, strict=True)
    arrays = np.array(counts, dtype=float).reshape(len(rows), -1), np.array(exposures, dtype=float)
    return Records(*arrays, *encode_groups(labels)) if grouped else Records(*arrays)


def joined(parts: Sequence[Records]) -> Records:
    """A copy of like batches end to end, with only the labels that they use."""
    counts = np.concatenate([part.counts for part in parts])
    exposures = [part.exposures for part in parts if part.exposures is not None]
    labels, groups = shared_labels([(p.labels, p.groups) for p in parts if p.groups is not None])
    return Records(counts, np.concatenate(exposures) if exposures else None, groups, labels)


def shared_labels(
    parts: Sequence[tuple[Sequence[str], Ints]],
) -> tuple[tuple[str, ...], Ints | None]:
    """The labels that several lists of codes use, sorted, and every code's index into them."""
    used = {names[code] for names, codes in parts for code in np.unique(codes[codes >= 0]).tolist()}
    index = {label: code for code, label in enumerate(sorted(used))}
    recoded = [
        np.array([*(index.get(name, NO_GROUP) for name in names), NO_GROUP])[codes]
        for names, codes in parts
    ]
    return tuple(index), np.concatenate(recoded) if recoded else None


def as_numbers(values: ArrayLike, name: str) -> Floats:
    """Convert to floats, but never from text or truth values."""
    array = np.asarray(values)
    if array.dtype.kind not in "iuf":
        for index, value in enumerate(np.asarray(values, dtype=object).ravel()):
            if as_number(value) is None:
                raise InputError(f"{name} {value!r} at index {index} is not a number")
    return array.astype(np.float64, copy=False)


def as_number(value: object) -> float | None:
    """`value` as a float, or None if it is not a number."""
    if isinstance(value, str | bytes | bool | np.bool_):
        return None
    try:
        return float(value)  # type: ignore[arg-type]
    except OverflowError:
        return math.inf
    except (TypeError, ValueError):
        return None


def checked_records(counts: Floats, exposures: ArrayLike | None) -> Records:
    """Pair (n, d) counts with their exposures, or raise an error that names the first fault."""
    if exposures is not None:
        exposures = as_numbers(exposures, "exposure")
        if exposures.size not in (1, len(counts)):
            raise InputError(f"{len(counts)} records came with {exposures.size} exposures")
        exposures = np.broadcast_to(exposures.ravel(), len(counts)).copy()
    for row in np.flatnonzero(~valid_records(counts, exposures))[:1]:
        values = [*counts[row].tolist(), 1.0 if exposures is None else float(exposures[row])]
        if fault := record_fault(values[:-1], values[-1]):
            name = "count" if fault[0] < counts.shape[1] else "exposure"
            raise InputError(f"{name} {values[fault[0]]!r} at index {row} {fault[1]}")
    return Records(counts, exposures)


def group_label(value: object) -> str | None:
    """Groups are told apart by their text, so 7, 7.0 and "7" are one. Empty means none."""
    if isinstance(value, float):
        if math.isnan(value):
            return None
        value = int(value) if value.is_integer() else value
    return None if value is None else str(value).strip() or None


def valid_counts(values: Floats) -> Mask:
    """Which values are whole numbers in range. Frequencies obey the same rule."""
    return (values >= 0) & (values <= MAX_COUNT) & (values == np.floor(values))


def valid_records(counts: Floats, exposures: Floats | None, truncated: bool = False) -> Mask:
    """Which rows of `counts`, shaped (n, d), can be learnt."""
    valid = valid_counts(counts[:, 0])
    for column in counts.T[1:]:
        valid &= valid_counts(column)
    if truncated:
        valid &= counts.any(axis=1)
    if exposures is not None:
        in_range = (exposures >= MIN_EXPOSURE) & (exposures <= MAX_EXPOSURE)
        if not in_range.all():
            valid &= in_range | ((exposures == 0) & ~counts.any(axis=1))
    return valid


def count_fault(value: float) -> str | None:
    """Why `value` is no count, as the end of a sentence; None if it is one."""
    if not math.isfinite(value):
        return "is not a finite number"
    if value < 0:
        return "is negative"
    if value > MAX_COUNT:
        return f"is above the limit of {MAX_COUNT:.0e}"
    return None if value == int(value) else "is not a whole number"


def record_fault(
    counts: Sequence[float], exposure: float = 1.0, truncated: bool = False
) -> tuple[int, str] | None:
    """The first faulty field of a record, and why. The exposure is field `len(counts)`."""
    for field, count in enumerate(counts):
        if reason := count_fault(count):
            return field, reason
    if truncated and not any(counts):
        return 0, "is zero, which truncated data cannot hold"
    if not math.isfinite(exposure):
        return len(counts), "is not a finite number"
    if exposure < 0:
        return len(counts), "is negative"
    if exposure == 0:
        return (len(counts), "is zero, but the count is not") if any(counts) else None
    if not MIN_EXPOSURE <= exposure <= MAX_EXPOSURE:
        return len(counts), f"is outside the limits of {MIN_EXPOSURE:.0e} to {MAX_EXPOSURE:.0e}"
    return None


def encode_groups(labels: Sequence[str | None]) -> tuple[Ints, list[str]]:
    """Each record's index into the distinct labels, and those labels."""
    codes = {label: i for i, label in enumerate(filter(None, dict.fromkeys(labels)))}
    return np.array([codes.get(label or "", NO_GROUP) for label in labels], np.int64), list(codes)
