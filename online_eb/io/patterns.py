"""Regular expressions that users give. Arrow's RE2 runs them, in time linear in the text."""

from __future__ import annotations

import re

import pyarrow as pa
import pyarrow.compute as pc

from online_eb.errors import InputError
from online_eb.messages import option

# A quoted stretch, an escape and a class are passed over whole, as a bracket in them opens nothing.
_TOKENS = re.compile(
    r"\\Q.*?(?:\\E|$)|\\.|\[\^?\]?(?:\[:\^?[a-z]+:\]|\\.|[^\]\\])*+\]"
    r"|\(\?P<(\w+)>|\(\?<(?=\w)|\((?!\?)",
    re.DOTALL,
)
_OPENINGS = {"(": "(?:", "(?<": "(?P<"}


def check_regex(regex: str, name: str) -> None:
    """Refuse what RE2 cannot run. `name` is that of the option that it came with."""
    try:
        pc.match_substring_regex(pa.array([""]), regex)
    except (pa.ArrowInvalid, UnicodeError) as error:
        reason = str(error).removeprefix("Invalid regular expression: ")
        raise InputError(
            f"{option(name)} has a pattern that cannot be used: {reason}. Patterns are RE2's, "
            "which has no look-ahead, look-behind or back-reference"
        ) from None


def with_named_groups(pattern: str) -> str:
    """Give a pattern in the form that Arrow takes lines apart by, in which all groups are named."""
    if not isinstance(pattern, str):
        raise InputError(f"{option('pattern')} must be text, not {pattern!r}")
    regex = _TOKENS.sub(lambda token: _OPENINGS.get(token[0], token[0]), pattern)
    check_regex(regex, "pattern")
    names = [token[1] for token in _TOKENS.finditer(regex) if token[1]]
    if len(set(names)) < len(names):
        raise InputError(f"each group in {option('pattern')} needs a name of its own")
    if not names:
        raise InputError(
            f"{option('pattern')} needs a named group for each column, such as (?P<host>\\S+)"
        )
    return regex
