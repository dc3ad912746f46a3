"""When a monitor checks."""

from __future__ import annotations

from online_eb.errors import InputError
from online_eb.limits import MAX_RECORDS
from online_eb.records.columns import as_number

FIRST_CHECK = 250
NEVER = MAX_RECORDS
"""An `every` that turns checks off."""


def checked_every(every: int | None) -> int | None:
    """The number of records between checks, unless it cannot be one."""
    if every is not None:
        number = as_number(every)
        if number is None or number < 1 or not number.is_integer():
            raise InputError(f"every must be None or a positive whole number, not {every!r}")
    return every


def next_check(n: int, every: int | None, growth: int = 2) -> int:
    """The first number of records above `n` at which a check is due.

    Without `every`, n grows so many times from one check to the next.
    """
    if every:
        return (n // int(every) + 1) * int(every)
    due = FIRST_CHECK
    while due <= n:
        due *= growth
    return due
