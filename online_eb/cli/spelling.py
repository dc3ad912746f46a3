"""Flags that are repeated, and flags that are cut short."""

from __future__ import annotations

import argparse
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

# A flag may be cut to any prefix that no other flag has. These prefixes once meant one flag, and
# must go on doing so, although a newer flag begins in the same way. A test finds any that is new.
_OLDER_FLAG_WINS = {
    "fit": {
        "--by": "--b",
        "--count": "--c --co --cou --coun",
        "--decimal": "--d --de",
        "--help": "--h",
        "--per": "--p",
        "--report": "--r",
        "--time": "--ti --tim",
        "--truncated": "--tr",
        "--workers": "--w",
    },
    "stream": {
        "--above": "--a",
        "--by": "--b",
        "--count": "--co --cou --coun",
        "--decimal": "--d --de",
        "--follow": "--f --fo",
        "--help": "--h",
        "--idle-seconds": "--i",
        "--keep-total": "--ke",
        "--level": "--l",
        "--memory": "--m --me",
        "--partitions": "--p --pa",
        "--skip-lost": "--sk --ski --skip --skip-",
        "--state": "--st --sta",
        "--time": "--ti --tim",
        "--truncated": "--t --tr",
        "--window": "--w",
    },
    "predict": {
        "--by": "--b",
        "--count": "--c --co --cou --coun",
        "--decimal": "--d --de",
        "--no-header": "--n",
        "--per": "--p",
        "--time": "--t --ti --tim",
        "--workers": "--w",
    },
    "total": {
        "--periods": "--p --pe",
    },
    "report": {
        "--decimal": "--d --de",
        "--no-check": "--n --no --no-",
        "--per": "--p",
        "--sheet": "--s",
    },
}


def spelt_out(argv: Sequence[str]) -> list[str]:
    """Write in full any flag that is cut so short that a newer one would now share its prefix."""
    older = _OLDER_FLAG_WINS.get(argv[0], {}) if argv else {}
    meanings = {prefix: flag for flag, prefixes in older.items() for prefix in prefixes.split()}
    words = []
    for word in itertools.takewhile(lambda word: word != "--", argv):
        prefix, equals, value = word.partition("=")
        words.append(meanings.get(prefix, prefix) + equals + value)
    return [*words, *argv[len(words) :]]


class KeepLast(argparse.Action):
    """Stores a flag's value, and remembers every value that the flag has had."""

    def __call__(
        self, parser: Any, namespace: argparse.Namespace, value: Any, flag: str | None = None
    ) -> None:
        setattr(namespace, self.dest, value)
        if self.option_strings:
            given = vars(namespace).setdefault("values_given", {})
            given.setdefault(self.option_strings[0], []).append(value)


def notes_on_repeats(arguments: argparse.Namespace) -> Iterator[str]:
    """Name each flag that takes one value, and was given different ones."""
    for flag, values in vars(arguments).get("values_given", {}).items():
        if any(value != values[-1] for value in values):
            yield f"{flag} takes one value, so only the last of the {len(values)} given is used."
