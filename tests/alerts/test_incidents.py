"""One row when something goes out of line, and one when it is back."""

import pickle
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from fleets import STREAM, TROUBLE, daily, rows_of, steady, written
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from processes import kill_at_random_moments, run
from river import anomaly

from online_eb import InputError, NewtonPoissonEB, SurpriseDetector, UnitTracker, report

pytestmark = pytest.mark.usefixtures("scratch")

BOTH = "--incidents 6 --alert-on both"


def tracker(**options):
    return UnitTracker(NewtonPoissonEB(), "unit", "time", incidents=6, alert_on="both", **options)


def test_a_healthy_fleet_writes_a_header_and_no_row(rng):
    out = written(rng.poisson(steady()), BOTH)
    assert out.empty
    wanted = "incident status scope unit side started window count normal surprise units ending"
    assert list(out)[:12] == wanted.split()


@pytest.mark.parametrize(("factor", "side"), [(0, "low"), (3, "high")])
def test_a_hosts_trouble_is_one_incident_that_ends_when_it_is_back(factor, side, rng):
    means = steady()
    means[TROUBLE:260, 0] *= factor
    out = written(rng.poisson(means), BOTH)
    assert out[["incident", "status", "unit", "side"]].values.tolist() == [
        [1, "firing", "h00", side],
        [1, "resolved", "h00", side],
    ]
    assert TROUBLE <= out.number[0] <= TROUBLE + 1
    assert 260 <= out.number[1] <= 266
    assert out.ending[1] == "recovered"
    assert list(out.normal) == pytest.approx([20, 20], rel=0.1)


def test_only_the_side_that_is_asked_for_counts(rng):
    means = steady()
    means[TROUBLE:, :2] *= [0, 3]
    assert list(written(rng.poisson(means), "--incidents 6 --alert-on low").unit) == ["h00"]


@pytest.mark.parametrize(("hosts", "factor"), [(12, 0), (12, 10), (20, 0), (20, 10)])
def test_many_hosts_trouble_is_one_incident_of_the_fleet(hosts, factor, rng):
    means = steady()
    means[TROUBLE:230, :hosts] *= factor
    out = written(rng.poisson(means), BOTH)
    assert out[["status", "scope"]].values.tolist() == [["firing", "fleet"], ["resolved", "fleet"]]
    assert out.units[0] == hosts
    assert all(int(name[1:]) < hosts for name in out.worst[0].split(", "))
    assert out.normal[1] == pytest.approx(means[0].sum(), rel=0.05)


def test_a_slow_ramp_of_the_whole_fleet_is_one_incident(rng):
    means = steady()
    means[TROUBLE:] *= np.linspace(1, 3, 100)[:, None]
    out = written(rng.poisson(means), BOTH)
    assert list(out.scope) == ["fleet"]
    assert out.number[0] < TROUBLE + 25


@pytest.mark.parametrize(("rate", "factor", "wait"), [(2, 0, 18), (20, 1.5, 16)])
def test_evidence_gathers_over_windows(rate, factor, wait, rng):
    means = steady()
    means[:, 0] = rate
    means[TROUBLE:, 0] *= factor
    out = written(rng.poisson(means), BOTH)
    assert list(out.unit) == ["h00"]
    assert TROUBLE < out.number[0] <= TROUBLE + wait


def test_a_huge_spike_hides_no_later_ones(rng):
    means = steady()
    means[TROUBLE, 0] *= 200
    means[TROUBLE + 20 :: 20, 0] *= 5
    out = written(rng.poisson(means), BOTH)
    assert list(out.number[out.status == "firing"]) == list(range(TROUBLE, 300, 20))
    assert set(out.side) == {"high"}


def test_a_new_unit_is_judged_in_its_first_window(rng):
    counts = rng.poisson(steady()).astype(float)
    counts[:, 0] = np.where(np.arange(300) < TROUBLE, np.nan, 500)
    first = written(counts, "--incidents 4").query("unit == 'h00'").iloc[0]
    assert (first.unit, first.number) == ("h00", TROUBLE)


def test_a_change_that_lasts_becomes_the_new_normal(rng):
    means = steady(400)
    means[TROUBLE:, 0] *= 3
    means[350:360, 0] /= 3
    out = written(rng.poisson(means), f"{BOTH} --normal-after 4h")
    assert list(out.ending.fillna("")) == ["", "new normal", "", "recovered"]
    assert out.number[1] == TROUBLE + 48
    assert (out.side[2], out.normal[2]) == ("low", pytest.approx(60, rel=0.1))


@pytest.mark.parametrize("factor", [0.1, 3])
def test_the_fleet_is_quiet_once_its_change_is_the_new_normal(factor, rng):
    means = steady(400)
    means[TROUBLE:] *= factor
    out = written(rng.poisson(means), f"{BOTH} --normal-after 4h")
    assert out[["scope", "ending"]].fillna("").values.tolist() == [
        ["fleet", ""],
        ["fleet", "new normal"],
    ]


def test_a_nightly_job_is_quiet_after_a_few_days(rng):
    means = steady(24 * 14)
    means[6::24, 0] *= 10
    out = written(rng.poisson(means), BOTH, 3600)
    assert out.number[out.unit == "h00"].max() < 24 * 4


def test_a_deep_weekend_is_quiet_after_three_weeks(rng):
    means = daily(168 * 5, rate=200)
    means[np.arange(len(means)) % 168 >= 120] *= 0.1
    assert written(rng.poisson(means), BOTH, 3600).number.max() < 168 * 3 + 12


def test_a_dead_host_does_not_recover_because_its_nights_are_quiet(rng):
    means = daily(24 * 18)
    means[np.arange(len(means)) % 24 < 7] = 0.3
    means[24 * 14 + 10 : 24 * 17 + 10, 0] = 0
    out = written(rng.poisson(means), f"{BOTH} --normal-after 1w", 3600)
    out = out[out.number > 24 * 7]
    assert list(out.status) == ["firing", "resolved"]
    assert out.number.iloc[1] >= 24 * 17 + 10


def troubled(seed):
    means = steady(120, 6)
    means[60:70, 0] *= 4
    means[90:100] = 0
    return rows_of(np.random.default_rng(seed).poisson(means))


@settings(max_examples=8, phases=[Phase.generate])
@given(st.integers(0, 99), st.lists(st.integers(1, 719), max_size=4))
def test_neither_batches_nor_saving_change_an_incident(seed, cuts):
    rows = troubled(seed)
    whole = tracker()
    whole.learn_many(rows)
    model, found = tracker(), []
    for start, stop in zip([0, *sorted(cuts)], [*sorted(cuts), 720], strict=True):
        for x in rows[start:stop][:5].to_dict("records"):
            model.learn_one(x)
        model.learn_many(rows[start:stop][5:])
        model = pickle.loads(pickle.dumps(model))
        found += model.take_incidents()
    assert found == whole.take_incidents()
    assert {"unit", "fleet"} == {row["scope"] for row in found}
    assert whole.open_incidents == []


@pytest.mark.slow
@pytest.mark.parametrize("windows", ["", "--window 1h --flush"])
def test_kills_change_no_row(windows, start, rng):
    means = daily(3000)
    for first in range(100, 2900, 90):
        means[first : first + 50, : rng.choice([1, 1, 15])] *= rng.choice([0, 5])
    rows_of(rng.poisson(means), 3600).to_csv("in.csv", index=False)
    line = f"{STREAM} {windows} {BOTH} --normal-after 3d"
    assert run(f"{line} --state whole --output whole.csv") == 0
    line += " --state s --output out.csv --checkpoint-every 700"
    kill_at_random_moments(start, line, rng, 3)
    assert run(line) == 0
    assert Path("out.csv").read_bytes() == Path("whole.csv").read_bytes()
    assert len(pd.read_csv("out.csv")) > 40


def test_an_output_of_rows_does_not_go_on_as_one_of_incidents(capsys):
    troubled(0).to_csv("in.csv", index=False)
    assert run(f"{STREAM} --state s --output out.csv") == 0
    before = Path("out.csv").read_bytes()
    assert run(f"{STREAM} --state s --output out.csv {BOTH}") != 0
    assert "--new-output" in capsys.readouterr().err
    assert Path("out.csv").read_bytes() == before


def test_the_report_draws_each_recent_incident_and_names_stay_text():
    model = tracker()
    model.learn_many(troubled(0).replace({"h00": "<b>$a$"}))
    page = report.render_report(model)
    assert "&lt;b&gt;$a$, too high" in page
    assert "The fleet, too low" in page
    assert not re.search("<b>\\$", page)


def test_a_river_filter_takes_a_tracker():
    detector = SurpriseDetector(UnitTracker(NewtonPoissonEB(), "unit", "time"), "low")
    alarm = anomaly.ThresholdFilter(detector, threshold=6)
    flagged = []
    for number, x in enumerate(troubled(0)[:570].to_dict("records")):
        if alarm.classify(alarm.score_one(x)):
            flagged.append(number // 6)
        detector.learn_one(x)
    assert 90 <= min(flagged) <= 91


@pytest.mark.parametrize(
    "options",
    [{"incidents": -1}, {"incidents": "x"}, {"alert_on": "up"}, {"normal_after": "soon"}],
)
def test_a_bad_setting_is_named(options):
    with pytest.raises(InputError, match=next(iter(options))):
        UnitTracker(NewtonPoissonEB(), "unit", "time", **options)
