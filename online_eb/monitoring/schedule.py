"""When a monitor checks."""

from __future__ import annotations

from typing import Any, Final

from online_eb.errors import InputError
from online_eb.limits import MAX_RECORDS
from online_eb.records.columns import as_number

FIRST_CHECK = 250
NEVER: Final = "never"
"""The `every` that turns checks off."""


def checked_every(every: Any) -> Any:
    """Return the number of records between checks, unless it cannot be one."""
    if every is None or every == NEVER:
        return every
    number = as_number(every)
    if number is None or number < 1 or not number.is_integer():
        raise InputError(f"every must be None, 'never' or a positive whole number, not {every!r}")
    return NEVER if number >= MAX_RECORDS else int(number)


def next_check(n: int, every: int | str | None, growth: int) -> int:
    """The first number of records above `n` at which a check is due.

    Without `every`, n grows so many times from one check to the next.
    """
    if every == NEVER:
        return MAX_RECORDS
    if every:
        return (n // int(every) + 1) * int(every)
    due = FIRST_CHECK
    while due <= n:
        due *= growth
    return due
