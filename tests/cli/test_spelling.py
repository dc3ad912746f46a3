"""Flags that are repeated, and flags that are cut short."""

import json
from pathlib import Path

import pandas as pd
import pytest
from places import TESTS
from processes import run

from online_eb.cli.arguments import parser
from online_eb.cli.spelling import spelt_out

pytestmark = pytest.mark.usefixtures("scratch")

RELEASES = json.loads((TESTS / "frozen" / "flags.json").read_text())


def meaning(word, flags):
    """The flag that argparse takes a word for, if there is just one."""
    found = [word] if word in flags else [flag for flag in flags if flag.startswith(word)]
    return found[0] if len(found) == 1 else None


@pytest.mark.parametrize("release", RELEASES)
def test_a_prefix_that_a_release_accepted_keeps_its_meaning(release):
    commands = next(action for action in parser()._actions if action.dest == "command").choices
    changed = set()
    for command, listed in RELEASES[release].items():
        today = [flag for action in commands[command]._actions for flag in action.option_strings]
        for flag in listed.split():
            for prefix in (flag[:end] for end in range(3, len(flag) + 1)):
                was_accepted = meaning(prefix, listed.split()) == flag
                if was_accepted and meaning(spelt_out([command, prefix])[1], today) != flag:
                    changed.add(prefix)
    assert changed <= {"--per"}  # of `total`, where it has been a flag of its own since format 3


def test_an_old_prefix_works_with_its_value_in_either_form_and_a_file_may_have_its_name():
    Path("--c").write_text("a,b\n1,2\n3,4\n")
    assert run("fit --no-check --output o.csv --co=b --d , -- --c") == 0
    assert pd.read_csv("o.csv").rate.mean() == pytest.approx(3, rel=0.2)


def test_a_repeated_flag_keeps_its_last_value_with_a_note(capsys):
    Path("in.csv").write_text("count,e,f\n1,2,4\n3,2,4\n")
    assert (
        run("fit in.csv --no-check --exposure e --exposure f --per 2 --per 2 --output o.csv") == 0
    )
    said = capsys.readouterr().err
    assert "--exposure takes one value, so only the last of the 2 given is used" in said
    assert "--per" not in said
    assert pd.read_csv("o.csv").rate.mean() == pytest.approx(1, rel=0.3)
