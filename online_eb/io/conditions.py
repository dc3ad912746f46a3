"""Comparisons such as `status>=500`, by which rows are chosen. They are parsed, and never run."""

from __future__ import annotations

import dataclasses
import math
import operator
import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from online_eb.errors import InputError
from online_eb.io.cells import Cells
from online_eb.io.numbers import Notation, read_numbers
from online_eb.io.patterns import check_regex
from online_eb.io.values import text_of
from online_eb.messages import option
from online_eb.numerics.arrays import Floats, Mask
from online_eb.records.times import NUMBER, TimeRule

Texts = str | Sequence[str] | None

_CONDITION = re.compile(r"([^=!<>~]+)(!=|!~|=~|==|<=|>=|[=<>~])(.*)", re.DOTALL)
_SYNONYMS = {"==": "=", "=~": "~"}
_ORDERINGS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_QUOTED = re.compile(r"([\"'])(.*)\1", re.DOTALL)
_JOINED = re.compile(r"(?i)(\s(and|or)\s|&&|\|\|)\s*[\w.]+\s*[=!<>~]")
_CODE = re.compile(r"0\d+|\d{16,}")  # digits that a number would not keep


@dataclasses.dataclass(frozen=True)
class Condition:
    """A test of one column. A missing value is empty text, which is neither large nor small."""

    column: str
    comparison: str
    value: str
    is_quoted: bool = False

    @classmethod
    def of(cls, text: object, name: str) -> Condition:
        """Parse a condition. `name` is that of the option that it came with."""
        match = _CONDITION.fullmatch(text) if isinstance(text, str) else None
        if match is None or not match[1].strip():
            raise InputError(
                f"{option(name)} takes a column, one of = != < <= > >= ~ !~, and a value, as in "
                f"'status>=500', and not {text!r}. In a shell it needs quotes"
            )
        comparison = _SYNONYMS.get(match[2], match[2])
        quoted = _QUOTED.fullmatch(match[3].strip())
        value = quoted[2] if quoted else match[3].strip()
        condition = cls(match[1].strip(), comparison, value, bool(quoted))
        if comparison.endswith("~"):
            check_regex(value, name)
        elif problem := condition._problem(name):
            raise InputError(f"{option(name)} cannot use {text!r}: {problem}")
        return condition

    def __str__(self) -> str:
        value = f'"{self.value}"' if self.is_quoted else self.value
        return f"{self.column}{self.comparison}{value}"

    def passed_by(self, cells: Cells, notation: Notation, time_rule: TimeRule) -> Mask:
        """Say which rows pass."""
        column = cells.column(self.column)
        if column is None:
            column = pa.nulls(len(cells), pa.string())
        if self.comparison in _ORDERINGS:
            return _ORDERINGS[self.comparison](*self._as_numbers(column, notation, time_rule))
        if self.comparison.endswith("~"):
            holds = _mask(pc.match_substring_regex(_as_text(column), self.value))
        elif self._is_number and not (self.is_quoted or _CODE.fullmatch(self.value)):
            holds = read_numbers(column, notation, whole=False).values == float(self.value)
        else:
            holds = _mask(pc.equal(pc.utf8_trim_whitespace(_as_text(column)), self.value.strip()))
        return ~holds if self.comparison.startswith("!") else holds

    @property
    def _is_number(self) -> bool:
        return bool(re.fullmatch(NUMBER, self.value, re.ASCII))

    def _as_numbers(
        self, column: pa.Array, notation: Notation, time_rule: TimeRule
    ) -> tuple[Floats, float]:
        """Give the column and the value as numbers, or else as times."""
        if self._is_number:
            return read_numbers(column, notation, whole=False).values, float(self.value)
        in_iso = TimeRule(time_rule.timezone, in_seconds=True)
        times = dataclasses.replace(time_rule, in_seconds=True).read(column)
        if np.isnan(times).all():  # the rule's format is that of another column
            times = in_iso.read(column)
        return times, in_iso.read_one(self.value)

    def _problem(self, name: str) -> str | None:
        if not self.is_quoted and _JOINED.search(self.value):
            return f"repeat {option(name)} for tests that must all hold, and use ~ for a choice"
        if not self.is_quoted and self.value.startswith(tuple("=<>~")):
            return "the comparisons are = != < <= > >= ~ and !~"
        is_unordered = not self._is_number and math.isnan(TimeRule().read_one(self.value))
        if self.comparison in _ORDERINGS and is_unordered:
            return f"{self.comparison} needs a number or a time. For a choice of words, use ~"
        return None


def conditions_in(texts: Texts, name: str) -> tuple[Condition, ...]:
    """Parse one condition or several, and put them in an order of their own."""
    if texts is None:
        return ()
    listed = texts if isinstance(texts, list | tuple) else [texts]
    return tuple(sorted({Condition.of(text, name) for text in listed}, key=str))


def spelt_conditions(texts: Texts, name: str) -> tuple[str, ...]:
    """Check some conditions, and spell them in the one way that a state keeps."""
    return tuple(map(str, conditions_in(texts, name)))


def _as_text(column: pa.Array) -> pa.Array:
    return text_of(column).fill_null("")


def _mask(column: pa.Array) -> Mask:
    return column.to_numpy(zero_copy_only=False)
