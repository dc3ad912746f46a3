"""How to read a source."""

from __future__ import annotations

import codecs
import dataclasses
import functools
from typing import Any

from online_eb import options
from online_eb.errors import InputError
from online_eb.io.conditions import Condition, Texts, conditions_in, spelt_conditions
from online_eb.io.hidden import spelt_range
from online_eb.io.numbers import Notation
from online_eb.io.patterns import with_named_groups
from online_eb.limits import MAX_RANGE_END
from online_eb.messages import Notes, option
from online_eb.records.keys import fields_of
from online_eb.records.ranges import Between
from online_eb.records.schema import Schema

ONE_COLUMN = "\0"

_DELIMITERS = {
    "comma": ",",
    "semicolon": ";",
    "pipe": "|",
    "tab": "\t",
    "\\t": "\t",
    "space": " ",
    "whitespace": " ",
    "none": ONE_COLUMN,
}


@dataclasses.dataclass(frozen=True)
class ReadOptions:
    """The user's answers to what a file does not say of itself."""

    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    keep_total: bool = False
    delimiter: str | None = None
    """A space stands for any run of spaces and tabs, and `ONE_COLUMN` for a file of one column."""
    no_header: bool = False
    suppressed: Between | str | None = None
    """What words and marks in place of a count stand for, such as "1-9"."""
    keep_blank: bool = True
    """Whether an empty line in a file of one column is a row."""
    pattern: str | None = None
    """A regular expression whose named groups are the columns of each line."""
    where: Texts = ()
    """The conditions that a row must pass."""

    def __post_init__(self) -> None:
        options.check(
            options.given(pattern=self.pattern, delimiter=self.delimiter, no_header=self.no_header)
        )
        if self.pattern is not None:
            with_named_groups(self.pattern)
        object.__setattr__(self, "where", spelt_conditions(self.where, "where"))
        if self.decimal not in (None, ".", ","):
            raise InputError(f"the decimal mark must be '.' or ',', not {self.decimal!r}")
        if self.suppressed is not None and self.hidden_range is None:
            raise InputError(
                f"{option('suppressed')} takes a range such as 1-9 or <5, with ends of at most "
                f"{MAX_RANGE_END:,}, not {self.suppressed!r}"
            )
        if self.delimiter is not None:
            mark = _DELIMITERS.get(self.delimiter.lower(), self.delimiter)
            if len(mark) != 1 or not mark.isascii() or mark in '"\r\n':
                raise InputError(
                    f"a delimiter is one ASCII character, or tab, space or none, not {mark!r}"
                )
            object.__setattr__(self, "delimiter", mark)
        if self.encoding is not None:
            try:
                "".encode(self.encoding)  # a codec such as hex exists, but is not for text
            except LookupError:
                raise InputError(f"{self.encoding!r} is not an encoding; try cp1252") from None
            object.__setattr__(self, "encoding", codecs.lookup(self.encoding).name)

    @functools.cached_property
    def conditions(self) -> tuple[Condition, ...]:
        """`where`, parsed."""
        return conditions_in(self.where, "where")

    @property
    def hidden_range(self) -> Between | None:
        """`suppressed` as a range."""
        if isinstance(self.suppressed, Between | None):
            return self.suppressed
        return spelt_range(str(self.suppressed))

    def notation(self, found: Notation) -> Notation:
        """A file's own way of writing numbers, unless the user has settled it."""
        return found._replace(decimal=self.decimal or found.decimal)


@dataclasses.dataclass
class ReadContext:
    """What the readers of one source share."""

    options: ReadOptions = dataclasses.field(default_factory=ReadOptions)
    wanted: tuple[str, ...] = ()
    """The numeric columns, a count first, once they are known. They help to find the header."""
    identifying: tuple[str, ...] = ()
    """The columns of the unit and the time, which help too."""
    by: tuple[str, ...] = ()
    covariates: tuple[str, ...] = ()
    others: tuple[str, ...] = ()
    """Any other columns that will be read, such as those that a condition tests."""
    notes: Notes = dataclasses.field(default_factory=Notes)
    headers: dict[bytes, dict[str, Any]] = dataclasses.field(default_factory=dict)
    """The last header line that named the wanted columns, and the dialect that it showed."""

    @property
    def bare_name(self) -> str:
        """What to call numbers that come with no name."""
        return (*self.wanted, *self.identifying, "count")[0]

    def expect(self, schema: Schema) -> None:
        """Hear which columns will be read."""
        self.headers = {}
        self.wanted = schema.numeric
        self.identifying = schema.identifying
        self.by = fields_of(schema.by)
        self.covariates = schema.covariates
        self.others += tuple(test.column for test in conditions_in(schema.count_if, "count_if"))

    @property
    def names(self) -> tuple[str, ...]:
        """Every column that will be read."""
        others = *self.others, *(condition.column for condition in self.options.conditions)
        return (*self.wanted, *self.identifying, *self.by, *self.covariates, *others)
