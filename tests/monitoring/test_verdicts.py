"""What a check says, and the notes on the data."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from places import TESTS
from processes import run

from online_eb import MergingMonitor, NewtonPoissonEB, fit_files, load
from online_eb.batch import Snapshot
from online_eb.errors import MisfitWarning
from online_eb.jobs.demo import RAND

pytestmark = pytest.mark.usefixtures("scratch")

CASES = TESTS / "cases" / "estimates"


def test_a_grid_that_is_too_short_misfits(rng):
    monitor = MergingMonitor(NewtonPoissonEB.fixed_grid(3), every=2000)
    with pytest.warns(MisfitWarning, match="grid of its own"):
        monitor.learn_many(rng.poisson(4.5, 2000))
    (check,) = monitor.history
    assert (check.misfit, check.diverged) == (True, False)
    assert "agrees" not in check.verdict


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("refine", [False, True])
def test_the_recursion_alone_misfits_rare_events(refine):
    monitor = MergingMonitor(NewtonPoissonEB(refine=refine))
    monitor.learn_summary(Snapshot.from_counts([0, 1, 2], frequencies=[194_090, 5820, 90]))
    assert monitor.check().misfit is not refine


def test_a_short_sorted_stream_ends_in_an_alarm(capsys):
    for _ in range(2):
        assert run(f"stream {CASES}/short_sorted.csv --state s --no-output") == 0
    (check,) = load("s").history
    assert (check.n, check.is_alarm) == (240, True)
    assert "use `online-eb fit`" in capsys.readouterr().err


def test_four_records_are_too_few(capsys):
    assert run(f"fit {CASES}/frequency_table.csv --no-output") == 0
    said = capsys.readouterr().err
    assert "too few to check" in said
    assert "agrees" not in said


def test_one_series_has_no_spread_of_rates_to_check(rng, capsys):
    rows = [f"{60 * minute},{count}\n" for minute, count in enumerate(rng.poisson(5, 300))]
    Path("in.csv").write_text("time,count\n" + "".join(rows))
    assert run("stream in.csv --time time --window 1m --state s --no-output") == 0
    assert "from one unit, there is no spread of rates" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("case", "flags", "words"),
    [
        ("no_zeros", "--count y --exposure e", "use --truncated"),
        ("equal", "--count y", "within chance"),
        ("size_matters", "--count y --exposure e", "go with exposure"),
        ("frequency_table", "", "--count claims and --frequency count"),
        ("frequency_table", "--count claims", "--count claims and --frequency count"),
    ],
)
def test_a_note_is_in_the_summary_in_show_and_in_the_report(case, flags, words, capsys):
    common = f"{CASES / case}.csv {flags} --no-output --no-check"
    for line in (f"fit {common} --model m", f"stream {common} --state s"):
        assert run(line) == 0
        assert words in capsys.readouterr().err
    for line in ("show m", "show s", "report m --no-check"):
        assert run(line) == 0
        assert words in capsys.readouterr().out
    assert run("show m --json") == 0
    notes = json.loads(capsys.readouterr().out)["notes"]
    assert len([note for note in notes if "--trials" not in note]) == 1


def test_ordinary_data_get_no_note(rng):
    assert fit_files(RAND, NewtonPoissonEB("mdvis_1", "time_1"), check=False).notes() == []
    for mean in (0.5, 3, 80):
        exposures = rng.lognormal(0, 0.7, 900)
        counts = rng.poisson(rng.gamma(2, mean / 2, 900) * exposures)
        pd.DataFrame({"id": range(900), "count": np.sort(counts)[::-1]}).to_csv(
            "a.csv", index=False
        )
        pd.DataFrame({"count": counts, "e": exposures}).to_csv("b.csv", index=False)
        assert fit_files("a.csv", NewtonPoissonEB(), check=False).notes() == []
        assert fit_files("b.csv", NewtonPoissonEB(exposure="e"), check=False).notes() == []
