"""When a monitor checks, and on which records."""

from __future__ import annotations

from online_eb.errors import InputError
from online_eb.records.columns import as_number

FIRST_CHECK = 250

_MEMORIES = 2  # the length of the recent snapshot, within the next two bounds
_SHORTEST_WINDOW = 250
_LONGEST_WINDOW = 2**18


def checked_every(every: int | None) -> int | None:
    """The number of records between checks, unless it cannot be one."""
    if every is not None:
        number = as_number(every)
        if number is None or number < 1 or not number.is_integer():
            raise InputError(f"every must be None or a positive whole number, not {every!r}")
    return every


def next_check(n: int, every: int | None) -> int:
    """The first number of records above `n` at which a check is due."""
    if every:
        return (n // int(every) + 1) * int(every)
    doublings = (n // FIRST_CHECK).bit_length()
    return FIRST_CHECK * 2**doublings


def window_for(memory: float | None) -> int:
    """How many of the latest records a learner with this memory is checked on. Zero is all."""
    if not memory:
        return 0
    return int(min(max(_MEMORIES * memory, _SHORTEST_WINDOW), _LONGEST_WINDOW))
