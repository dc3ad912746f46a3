"""A value names the same group whichever way it comes in."""

import datetime
import unicodedata

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st
from processes import run

from online_eb import NewtonPoissonEB, load
from online_eb.records.labels import group_label

DAYS = [datetime.date(2024, 1, 1), datetime.date(2024, 1, 2), None]
TIMES = [datetime.datetime(2024, 1, 1), datetime.datetime(2024, 1, 1, 9, 30, 0, 500), None]
TIME_LABELS = ["2024-01-01", "2024-01-01 09:30:00.0005"]
BIG = 2**53

COLUMNS = {
    "dates": (pa.array(DAYS), ["2024-01-01", "2024-01-02"]),
    "microseconds": (pa.array(TIMES, pa.timestamp("us")), TIME_LABELS),
    "nanoseconds": (pa.array(TIMES, pa.timestamp("ns")), TIME_LABELS),
    "zoned": (pa.array(TIMES, pa.timestamp("us", "Asia/Tokyo")), TIME_LABELS),
    "durations": (
        pa.array([5000, 86_400_000, None], pa.duration("ms")),
        ["0:00:05", "1 day, 0:00:00"],
    ),
    "float32": (pa.array([7, 0.1, np.nan], pa.float32()), ["7", "0.1"]),
    "large ids": (pa.array([BIG, BIG + 1, None]), [str(BIG), str(BIG + 1)]),
    "text": (pa.array(["Zu\u0308rich", " 007", ""]), ["Z\u00fcrich", "007"]),
    "dictionary": (pa.array(["a", "b", None]).dictionary_encode(), ["a", "b"]),
}


def forms(table):
    """The same table as each library holds it."""
    frame = table.to_pandas(types_mapper={pa.int64(): pd.Int64Dtype()}.get)
    return {
        "arrow": table,
        "pandas": frame,
        "pandas on arrow": table.to_pandas(types_mapper=pd.ArrowDtype),
        "polars": pl.from_arrow(table),
        "lists": table.to_pydict(),
        "series": dict(frame.items()),
    }


@pytest.mark.usefixtures("scratch")
@pytest.mark.parametrize("kind", COLUMNS)
def test_every_path_gives_the_same_groups(kind):
    column, labels = COLUMNS[kind]
    table = pa.concat_tables([pa.table({"count": [1, 9, 4], "g": column})] * 30)
    looped = NewtonPoissonEB(by="g")
    for x in table.to_pylist():
        looped.learn_one(x)
    assert looped.group_labels == labels
    rates = [looped.predict_one(x) for x in table.to_pylist()]
    for name, data in forms(table).items():
        model = NewtonPoissonEB(by="g")
        model.learn_many(data)
        assert model.group_labels == labels, name
        assert np.asarray(model.predict_many(data)).tolist() == rates, name
    frame = forms(table)["pandas"]
    assert [looped.predict_one(x) for x in frame.to_dict("records")] == rates

    pq.write_table(table, "in.parquet")
    frame.to_csv("in.csv", index=False)
    for name in ("in.parquet", "in.csv"):
        assert (
            run(f"stream {name} --count count --by g --state {name}.s --no-check --no-output") == 0
        )
        assert np.asarray(load(f"{name}.s").predict_many(table)).tolist() == rates, name


def test_numpy_columns_follow_the_same_rule():
    model = NewtonPoissonEB(by="g")
    for column in (
        np.array(["2024-01-01", "NaT"], "datetime64[ns]"),
        np.array([7, np.nan], np.float32),
        np.ma.array([BIG + 1, 5], mask=[False, True]),
    ):
        model.learn_many({"count": [1, 2], "g": column})
    assert model.group_labels == ["2024-01-01", "7", str(BIG + 1)]


@pytest.mark.parametrize(
    "nothing",
    [None, pd.NA, pd.NaT, np.float32("nan"), np.datetime64("NaT", "s"), np.ma.masked, " "],
)
def test_a_missing_value_is_no_group(nothing):
    assert group_label(nothing) is None


def test_codes_that_only_look_like_numbers_stay_apart():
    codes = ["007", "7", "1.10", "1.1", "1e3", "1000", "nan", "2024-13-45T00:00"]
    assert [group_label(code) for code in codes] == codes


@given(st.text() | st.floats() | st.floats(width=32) | st.datetimes() | st.timedeltas())
def test_a_label_is_its_own_label(value):
    label = group_label(value)
    assert group_label(label) == label
    assert label is None or unicodedata.is_normalized("NFC", label)


@pytest.mark.usefixtures("scratch")
def test_labels_that_differ_only_in_case_are_noted(caplog, capsys):
    data = pd.DataFrame({"count": [1, 2, 3], "g": ["North", "north", "north"]})
    NewtonPoissonEB(by="g").learn_many(data)
    assert caplog.text.count("'North' and 'north' differ only in case") == 1
    data.to_csv("in.csv", index=False)
    assert run("fit in.csv --by g --no-output") == 0
    assert capsys.readouterr().err.count("differ only in case") == 1
