"""Syslog, as RFC 3164 and RFC 5424 have it, and as rsyslog writes it to files."""

from __future__ import annotations

import pyarrow as pa
import pyarrow.compute as pc

from online_eb.io.cells import TableCells
from online_eb.io.formats.grammars import Grammar, Parsed, count_matches, groups_in, or_null
from online_eb.messages import Notes

_PRIORITY = r"<(?P<priority>\d{1,3})>"
_OLD_TIME = r"[A-Z][a-z]{2} [ \d]?\d \d\d:\d\d:\d\d(?:\.\d+)?"
_NEW_TIME = r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(?:\.\d+)?(?:Z|[+-]\d\d:?\d\d)"
_HEAD = rf"^(?:{_PRIORITY})?(?P<time>{_OLD_TIME}|{_NEW_TIME}) "
_MESSAGE = r"[ \x{feff}]*(?P<message>(?s:.*))$"
_TAG = r"(?P<program>[^\s\[:]*)(?:\[(?P<pid>[^\]\s]*)\])?:?"
# A local sender leaves the host out, and then the tag's colon shows it.
_RFC_3164 = rf"{_HEAD}(?:(?P<host>\S*[^\s:]) )?{_TAG}{_MESSAGE}"
_ELEMENT = r'\[(?:[^\]"]|"(?:[^"\\]|\\.)*")*\]'
_RFC_5424 = (
    rf"^{_PRIORITY}[1-9]\d? (?P<time>{_NEW_TIME}|-) (?P<host>\S+) (?P<program>\S+) (?P<pid>\S+) "
    rf"\S+ (?:-|(?:{_ELEMENT})+){_MESSAGE}"
)
_SEVERITIES = 8


class Syslog(Grammar):
    """Lines as they are written to files, with no priority."""

    name = "syslog file"

    def count_telling(self, lines: pa.Array) -> int:
        # Without a tag's colon or brackets, it may be a table whose first column holds times.
        return count_matches(lines, rf"^(?:{_OLD_TIME}|{_NEW_TIME}) \S+ [^\s\[:]+(?:\[\d+\]|: )")

    def parse(self, lines: pa.Array, notes: Notes) -> Parsed:
        old, is_old = groups_in(lines, _RFC_3164)
        new, is_new = groups_in(lines, _RFC_5424)
        found = {name: pc.coalesce(new[name], old[name]) for name in old}
        columns = {name: or_null(found[name]) for name in ("time", "host", "program", "pid")}
        columns["message"] = pc.ascii_rtrim(found["message"], " \t")
        columns |= self._from_priority(or_null(found["priority"]).cast(pa.int64()))
        if pc.starts_with(columns["message"], "message repeated ").true_count:
            notes.add(
                "Some lines say that a message was repeated, and each counts as one row. To count "
                "every message, turn off $RepeatedMsgReduction in rsyslog."
            )
        return Parsed(TableCells(pa.record_batch(columns)), is_old | is_new)

    def _from_priority(self, priority: pa.Array) -> dict[str, pa.Array]:
        return {}


class SyslogMessages(Syslog):
    """Lines as they are sent, whose priority holds the codes of a severity and a facility."""

    name = "syslog"

    def count_telling(self, lines: pa.Array) -> int:
        return count_matches(lines, rf"^{_PRIORITY}(?:[1-9]\d? )?(?:{_OLD_TIME}|{_NEW_TIME}|-) ")

    def _from_priority(self, priority: pa.Array) -> dict[str, pa.Array]:
        facility = pc.divide(priority, _SEVERITIES)
        severity = pc.subtract(priority, pc.multiply(facility, _SEVERITIES))
        return {"severity": severity, "facility": facility}
