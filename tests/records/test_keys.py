"""Units and groups that several columns name together."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from processes import run

from online_eb import InputError, NewtonPoissonEB, UnitTracker, load
from online_eb.records.keys import key_columns, key_label, key_labels
from online_eb.records.labels import group_label
from online_eb.report import render_report

pytestmark = pytest.mark.usefixtures("scratch")

PARTS = st.none() | st.text("a|\\ \n1.0é", max_size=5)
KEY = "--unit service --unit host"


@given(st.lists(st.tuples(PARTS, PARTS, PARTS), min_size=1, max_size=6))
def test_a_label_is_the_same_on_every_path_and_gives_its_parts_back(rows):
    labels = key_labels(list(zip(*rows, strict=True)), len(rows))
    assert labels.to_pylist() == [key_label(row) for row in rows]
    assert labels.to_pylist() == [group_label(label) for label in labels.to_pylist()]
    parts = pa.table(key_columns(labels, ("a", "b", "c"))).to_pylist()
    for row, found in zip(rows, parts, strict=True):
        wanted = [group_label(value) for value in row]
        assert list(found.values()) == ([None] * 3 if None in wanted else wanted)


@pytest.fixture
def rows(rng, scratch):
    rows = pd.DataFrame({"service": rng.choice(["db", "web|api"], 400), "t": np.arange(400) // 20})
    rows = rows.assign(host=rng.integers(5, size=400), zone=rng.choice(["eu", "us"], 400))
    rows["n"] = rng.poisson(np.where(rows.service == "db", 1, 6))
    rows.to_csv("in.csv", index=False)
    rows.to_json("in.jsonl", orient="records", lines=True)
    return rows


@pytest.mark.parametrize(
    "lines",
    [
        [f"fit in.csv --count n {KEY} --output o.csv --model m --no-check"],
        [f"fit in.jsonl --count n {KEY} --time t --output o.csv --model m --no-check"],
        [
            f"stream in.csv --count n {KEY} --state m --no-output --no-check",
            "units m --output o.csv",
        ],
        [f"stream in.csv --count n {KEY} --time t --window 5 --flush --state m --output o.csv"],
    ],
)
def test_each_pair_is_a_unit_and_each_part_keeps_its_column(rows, lines):
    assert [run(line) for line in lines] == [0] * len(lines)
    written = pd.read_csv("o.csv")
    assert list(written.columns[:2]) == ["service", "host"]
    sums = [table.groupby(["service", "host"]).n.sum() for table in (written, rows)]
    pd.testing.assert_series_equal(*sums)
    assert load("m").unit == ("service", "host")
    assert "web|api 0" in render_report("m") or "<td>web|api</td>" in render_report("m")


def test_events_and_a_roster_are_matched_by_the_pair(rows):
    roster = pd.DataFrame({"service": ["db", "web|api", "idle"]}).merge(rows[["host"]], "cross")
    roster.drop_duplicates().to_csv("roster.csv", index=False)
    assert run(f"fit in.csv --events {KEY} --roster roster.csv --output o.csv --no-check") == 0
    counts = pd.read_csv("o.csv").groupby("service")["count"].sum().to_dict()
    assert counts == rows.service.value_counts().to_dict() | {"idle": 0}


def test_groups_of_pairs_are_those_of_a_column_that_joins_them(rows):
    line = "fit in.csv --count n --by service --by zone --output o.csv --model m --no-check"
    assert run(line) == 0
    joined = rows.assign(both=rows.service + rows.zone)
    wanted = NewtonPoissonEB("n", by="both").fit(joined)
    np.testing.assert_allclose(pd.read_csv("o.csv").rate, wanted.predict_many(joined), rtol=1e-9)
    assert load("m").prior_for(("db", "eu")).mean == pytest.approx(wanted.prior_for("dbeu").mean)


def test_a_missing_part_leaves_no_group_and_no_unit():
    tracker = UnitTracker(NewtonPoissonEB(by=["a", "c"]), ["a", "b"])
    tracker.learn_one({"count": 1, "a": "x", "b": "y", "c": None})
    assert (tracker.n_units, tracker.group_labels) == (1, [])
    assert list(tracker.table().to_pylist()[0].items())[:4] == [
        ("a", "x"),
        ("b", "y"),
        ("count", 1),
        ("c", None),
    ]
    with pytest.raises(InputError, match=r"\('a', 'b'\) is empty or missing"):
        tracker.learn_one({"count": 1, "a": "x", "b": " ", "c": 1})


@pytest.mark.usefixtures("rows")
def test_a_key_cannot_change_its_size(capsys):
    line = "stream in.csv --count n --state s --no-output --no-check"
    assert run(f"{line} --unit host") == 0
    assert run(f"{line} {KEY}") == 1
    assert "made with unit = 'host'" in capsys.readouterr().err
    assert run(f"fit in.csv --count n {KEY} --model m --no-output --no-check") == 0
    assert run("predict in.csv --model m --unit host") == 1
    assert "one --unit for each of" in capsys.readouterr().err
    assert run(f"fit in.csv --count n {KEY} --unit rack") == 1
    assert "no column 'rack'" in capsys.readouterr().err
