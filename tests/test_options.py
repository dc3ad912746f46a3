"""Every pair of options works, or is refused with advice that leads to something that does."""

import itertools
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from processes import run

from online_eb import load, options
from online_eb.messages import naming_flags

pytestmark = pytest.mark.usefixtures("scratch")

OF_THE_MODEL = {
    "counts": "--count count --count m",
    "exposure": "--exposure e",
    "trials": "--trials k",
    "by": "--by g",
    "covariate": "--covariate x",
    "truncated": "--truncated",
    "no_refine": "--no-refine",
}
OF_BOTH = OF_THE_MODEL | {
    "count": "--count count",
    "unit": "--unit u",
    "time": "--time t",
    "half_life": "--half-life 2h",
    "timezone": "--timezone Europe/Berlin",
    "time_format": "--time-format seconds",
    "season": "--season 2h",
    "events": "--events",
    "where": "--where u!=3",
    "count_if": "--count-if m>2",
    "counter": "--counter",
    "hidden": "--suppressed 1-4",
    "above": "--above 2",
    "below": "--below 2",
    "per": "--per 10",
}
FLAGS = {
    "fit": OF_BOTH
    | {
        "frequency": "--frequency m",
        "roster": "--roster r.csv",
        "fdr": "--fdr 0.2",
        "next_count": "--next-count",
    },
    "stream": OF_BOTH
    | {
        "memory": "--memory 50",
        "window": "--window 1h",
        "lateness": "--lateness 1m",
        "forget_after": "--forget-after 1d",
        "flush": "--flush",
        "reset_clock": "--reset-clock",
        "alert": "--alert 1",
        "incidents": "--incidents 1",
        "normal_after": "--normal-after 3",
        "coefficients": "--start-from start.oeb",
    },
}
RULES = [*options.CONFLICTS, *options.REQUIREMENTS, *options.FALLBACKS]
NAMES = sorted({name for rule in RULES for name in (rule.option, *rule.others)} - options.JOBS)


@pytest.fixture
def _rows(rng, scratch):
    size = 48
    rows = pd.DataFrame({"count": 1 + rng.poisson(2, size), "m": 1 + rng.poisson(1, size)})
    rows = rows.assign(e=rng.uniform(1, 2, size), x=rng.normal(size=size), u=np.arange(size) % 12)
    rows = rows.assign(k=20, g=rows.u % 2, t=1_700_000_000 + 600 * np.arange(size))
    rows.to_csv("in.csv", index=False)
    rows[["u", "e", "g"]][:12].to_csv("r.csv", index=False)


def followed(problem, names, known):
    """The options after doing just what an error's last sentence says."""
    advice = problem.strip().rpartition(". ")[2]
    found = re.fullmatch(r"(?:Leave out (.*?))?(?:(?:, and give|Give) (.*))?", advice)
    assert found, problem
    leave, give = found.groups()
    by_spelling = {options.spelt(name): name for name in known}
    added = {by_spelling[word] for word in re.split(", | and ", give)} if give else set()
    dropped = {"count", "counts"} if leave == "--count" else {by_spelling.get(leave)}
    return (set(names) - dropped) | added


def attempt(command, names):
    flags = FLAGS[command]
    line = " ".join(flags[name] for name in names if name != "count" or "counts" not in names)
    if command == "fit":
        return run(f"fit in.csv {line} --model made --output out.csv --no-check")
    if "coefficients" in names:
        own = " ".join(flags[name] for name in names & OF_THE_MODEL.keys())
        for fitted in ("", own):  # if those conflict, the stream is to say so
            run(f"fit in.csv {fitted} --model start.oeb --no-output --no-check")
    return run(f"stream in.csv {line} --state made --output out.csv --no-check")


@pytest.mark.usefixtures("_rows")
@pytest.mark.parametrize(
    ("command", "first", "second"),
    [(command, *pair) for command in FLAGS for pair in itertools.combinations(FLAGS[command], 2)],
)
@pytest.mark.slow
def test_a_pair_of_flags_works_or_its_advice_does(command, first, second, capsys):
    names = {first, second}
    tried = []
    while attempt(command, names):
        assert not Path("made").exists()
        assert not Path("out.csv").exists()
        tried.append(names)
        with naming_flags():
            names = followed(capsys.readouterr().err, names, FLAGS[command])
        assert names not in tried
    assert load("made").n > 0
    assert {"rate", "count_rate", "incident"} & set(pd.read_csv("out.csv"))


@pytest.mark.parametrize("at_command_line", [False, True])
@given(
    st.sets(st.sampled_from(NAMES), max_size=8),
    st.sampled_from(["fit", "stream", "backtest", "none"]),
)
def test_advice_on_any_options_ends_in_some_that_work(at_command_line, names, job):
    known = {*NAMES, *(name for rule in options.REQUIREMENTS for name in rule.needs)}
    tried = []
    with naming_flags(at_command_line):
        while problem := options.problem_with(names | {job}):
            tried.append(names)
            names = followed(problem, names, known)
            assert names not in tried


@pytest.mark.usefixtures("_rows")
@pytest.mark.parametrize(
    ("flags", "advice"),
    [
        ("--truncated --window 1h --unit u --time t", "Leave out --truncated"),
        ("--flush", "Give --window, --time and --unit"),
        ("--alert 3 --memory 9", "Leave out --alert"),
        ("--unit u --follow --flush --time t --window 1h", "Leave out --follow"),
    ],
)
def test_advice_takes_the_other_flags_into_account(flags, advice, capsys):
    assert run(f"stream in.csv --state s {flags}") == 1
    assert capsys.readouterr().err.strip().endswith(advice)


@pytest.mark.usefixtures("_rows")
@pytest.mark.parametrize(
    ("own", "added", "advice"),
    [
        ("--unit u", "--memory 1000", "Leave out --memory, and give --half-life"),
        ("--memory 1000", "--unit u", "made with --memory. Leave out --unit"),
        ("--truncated", "--suppressed 1-4", "made with --truncated. Leave out --suppressed"),
    ],
)
def test_a_starting_models_options_count_too_and_cannot_be_left_out(own, added, advice, capsys):
    assert run(f"stream in.csv {own} --state m --no-output --no-check") == 0
    assert run(f"stream in.csv --start-from m {added} --state s") == 1
    assert capsys.readouterr().err.strip().endswith(advice)
    assert not Path("s").exists()


@pytest.mark.parametrize("command", ["fit in.csv", "stream in.csv --state s{}"])
@pytest.mark.parametrize("flags", ["", "--unit id", "--by g", "--truncated", "--exposure e"])
@pytest.mark.parametrize("more", ["", "--memory 500", "--covariate e"])
def test_the_advice_of_notes_works(command, flags, more, rng, capsys):
    """The rows have no zeros, an id that repeats, and rates that go with exposure."""
    e = rng.uniform(0.2, 2, 900)
    counts = rng.poisson(rng.gamma(3, 0.3, 900) * e**2)
    rows = pd.DataFrame({"count": counts, "e": e, "id": np.arange(900) % 200, "g": e > 1})
    rows[counts > 0].to_csv("in.csv", index=False)
    line = f"{flags} {more} --no-check --no-output"
    if ("--memory" in more and "fit" in command) or run(f"{command.format(0)} {line}"):
        return
    values = {"--truncated": "", "--by": "g", "--unit": "id"}
    advised = set(re.findall(r"--[a-z-]+", capsys.readouterr().err)) - {"--count"}
    assert advised or flags or more
    for attempt_number, flag in enumerate(advised, 1):
        assert run(f"{command.format(attempt_number)} {line} {flag} {values[flag]}") == 0
