"""The access logs of Apache and nginx, in the common and the combined format."""

from __future__ import annotations

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from online_eb.io.cells import TableCells
from online_eb.io.formats.grammars import Grammar, Parsed, count_matches, groups_in, or_null
from online_eb.io.values import has_any
from online_eb.messages import Notes

_ADDRESS = r"[\w.:%-]+"
_VISITOR = rf"(?P<client>{_ADDRESS}(?:, {_ADDRESS})*) \S+ (?P<user>[^\"\t]+)"
_REST = r' \[\d[^\]\["]*\] "[^"]*" (?:\d{3}|-) (?:\d{1,18}|-)(?: |$)'
_EMPTY_USER = r'^([^"]*) "" \['
_IS_HTTP = r"^[A-Z][A-Z_-]* +[^ ?]"
_IS_COMBINED = r'^"[^"]*" "[^"]*"(?: |$)'
_ESCAPE = re.compile(rb'\\(?:x([0-9A-Fa-f]{2})|(["\\bfnrtv]))')
_CONTROLS = {b"b": b"\b", b"f": b"\f", b"n": b"\n", b"r": b"\r", b"t": b"\t", b"v": b"\v"}


class AccessLog(Grammar):
    """A request that is not HTTP, such as a scanner's, has a dash for its method and its path."""

    name = "access"
    _visitor = _VISITOR

    def count_telling(self, lines: pa.Array) -> int:
        return count_matches(_with_bare_quotes(lines), f"^{self._visitor}{_REST}")

    def parse(self, lines: pa.Array, notes: Notes) -> Parsed:
        # RE2 tests a line far faster than it finds its groups, so lines are cut at marks.
        lines = _with_bare_quotes(lines)
        fits = pc.match_substring_regex(lines, f"^{self._visitor}{_REST}")
        head, rest = _partition(_only(lines, fits), '] "')
        visitor, time = _partition(head, " [", from_end=True)
        request, rest = _partition(rest, '" ')
        status, rest = _partition(rest, " ")
        size, rest = _partition(rest, " ")
        who, _ = groups_in(visitor, f"^{self._visitor}$")
        columns = {
            "client": who.pop("client"),
            "user": _unescaped(or_null(who.pop("user"))),
            "time": time,
            **_request_columns(request),
            "status": or_null(status).cast(pa.int64()),
            "bytes": pc.replace_substring(size, "-", "0").cast(pa.int64()),
            **_last_columns(rest),
            **who,
        }
        return Parsed(TableCells(pa.record_batch(columns)), fits.to_numpy(zero_copy_only=False))


class SitesAccessLog(AccessLog):
    """Apache's log of several sites, whose lines begin with the site's name and port."""

    name = "access by site"
    _visitor = rf"(?P<site>[\w.-]+):\d+ {_VISITOR}"


def _with_bare_quotes(lines: pa.Array) -> pa.Array:
    """Respell Apache's quotes within values as nginx does, so that any other delimits one."""
    if has_any(lines, b"\\"):
        lines = pc.replace_substring(lines, "\\\\", "\\x5C")
        lines = pc.replace_substring(lines, '\\"', "\\x22")
    if count_matches(lines, _EMPTY_USER):
        lines = pc.replace_substring_regex(lines, _EMPTY_USER, r"\1 - [")
    return lines


def _request_columns(request: pa.Array) -> dict[str, pa.Array]:
    request = pc.if_else(pc.match_substring_regex(request, _IS_HTTP), request, "- -")
    method, target = _partition(request, " ")
    target = pc.replace_substring_regex(target, r" +HTTP/[\d.]+$", "")
    path, query = _partition(pc.ascii_trim(target, " "), "?")
    return {"method": method, "path": _unescaped(path), "query": _unescaped(query)}


def _last_columns(rest: pa.Array) -> dict[str, pa.Array]:
    is_combined = pc.match_substring_regex(rest, _IS_COMBINED)
    referer, others = _partition(_only(rest, is_combined), '" "')
    agent, extra = _partition(others, '"')
    extra = pc.ascii_trim(pc.if_else(is_combined, extra, rest), " ")
    found = {"referer": pc.ascii_ltrim(referer, '"'), "agent": agent, "extra": extra}
    return {name: _unescaped(or_null(column)) for name, column in found.items()}


def _only(texts: pa.Array, chosen: pa.Array) -> pa.Array:
    return texts if chosen.true_count == len(texts) else pc.if_else(chosen, texts, None)


def _partition(texts: pa.Array, mark: str, from_end: bool = False) -> tuple[pa.Array, pa.Array]:
    """Give what comes before a mark, and what comes after it. That is null if there is no mark."""
    parts = pc.split_pattern(texts, mark, max_splits=1, reverse=from_end)
    offsets = parts.offsets.to_numpy()
    sizes = np.diff(offsets)
    before = parts.values.take(pa.array(offsets[:-1], mask=sizes < 1))
    return before, parts.values.take(pa.array(offsets[:-1] + 1, mask=sizes < 2))


def _unescaped(column: pa.Array) -> pa.Array:
    """Undo the servers' escapes. Bytes that are not UTF-8 keep theirs."""
    if not has_any(column, b"\\"):
        return column
    is_escaped = pc.match_substring(column, "\\").fill_null(False)
    raws = column.filter(is_escaped).cast(pa.binary()).to_pylist()
    texts = [_ESCAPE.sub(_meaning, raw).decode(errors="backslashreplace") for raw in raws]
    return pc.replace_with_mask(column, is_escaped, pa.array(texts, pa.string()))


def _meaning(escape: re.Match[bytes]) -> bytes:
    code, letter = escape.groups()
    return bytes([int(code, 16)]) if code else _CONTROLS.get(letter, letter)
