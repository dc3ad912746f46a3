"""What Python's own objects, and the same values in files, are read as."""

import datetime
import io
import math
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st
from processes import run
from river import compat
from river.stream import iter_csv

from online_eb import (
    InputError,
    JointNewtonPoissonEB,
    MergingMonitor,
    MixingDistribution,
    NewtonPoissonEB,
    fit_files,
    load,
)
from online_eb.batch import Snapshot
from online_eb.errors import SkippedRecordsWarning

pytestmark = pytest.mark.usefixtures("scratch")

CHUNKED = pa.chunked_array([pa.array(part).dictionary_encode() for part in ([1, None], [7])])
MASKED = np.ma.array([1, 99, 7], mask=[False, True, False])
WITH_A_NULL = {
    "table": pa.table({"count": CHUNKED}),
    "column": CHUNKED,
    "dict": {"count": CHUNKED},
    "dict of one array": {"count": pa.array([1, None, 7])},
    "pandas on arrow": pa.table({"count": CHUNKED}).to_pandas(types_mapper=pd.ArrowDtype),
    "masked": MASKED,
    "masked table": MASKED[:, None],
    "dict of masked": {"count": MASKED},
}


@pytest.mark.parametrize("data", WITH_A_NULL.values(), ids=WITH_A_NULL)
def test_a_null_takes_no_other_rows_value(data):
    with pytest.raises(InputError, match="row 1"):
        NewtonPoissonEB().learn_many(data)
    monitor = MergingMonitor(NewtonPoissonEB(invalid="skip"))
    monitor.learn_many(data)
    assert (monitor.snapshot, monitor.n_skipped) == (Snapshot.from_counts([1, 7]), 1)


@pytest.mark.parametrize("column", [CHUNKED, MASKED], ids=["arrow", "masked"])
def test_snapshots_and_distributions_see_a_null_too(column):
    for read in (Snapshot.from_counts, MixingDistribution.gamma(2, 1).posterior_mean):
        with pytest.raises(InputError, match="index 1"):
            read(column)


def test_the_command_sees_a_null_in_a_dictionary():
    pq.write_table(pa.table({"count": CHUNKED}), "in.parquet", row_group_size=2)
    assert run("fit in.parquet --model m --no-check") == 0
    assert load("m").snapshot == Snapshot.from_counts([1, 7])


@pytest.mark.parametrize("kind", ["timedelta64[ns]", "timedelta64[s]", "datetime64[ns]"])
def test_a_time_is_no_exposure(kind, capsys):
    times = np.array([86_400, 90_000]).astype(kind)
    frame = pd.DataFrame({"count": [1, 2], "e": times})
    frame.to_parquet("in.parquet")
    model = NewtonPoissonEB(exposure="e")
    for attempt in (
        lambda: model.learn_many(frame),
        lambda: model.learn_many({"count": [1, 2], "e": times}),
        lambda: model.predict_many(pa.table(frame)),
        lambda: model.learn_one({"count": 1, "e": times[0]}),
        lambda: model.learn_one({"count": 1, "e": datetime.timedelta(1)}),
        lambda: model.prior.posterior_mean([1, 2], times),
        lambda: Snapshot.from_counts([1, 2], times),
        lambda: fit_files("in.parquet", model, skip_invalid=True),
    ):
        with pytest.raises(InputError, match=r"convert it .*np\.timedelta64\(1, 'D'\)"):
            attempt()
    for command in ("fit in.parquet", "stream in.parquet --state s"):
        assert run(f"{command} --exposure e") == 1
        assert "column 'e' is a date or a duration" in capsys.readouterr().err


EDGES = [
    0,
    1,
    -1,
    2.5,
    3.0,
    1e15,
    2e15,
    1e-101,
    1e101,
    math.nan,
    math.inf,
    10**400,
    True,
    "1",
    None,
]


@given(st.sampled_from(EDGES), st.sampled_from(EDGES), st.booleans())
@pytest.mark.filterwarnings("ignore::online_eb.errors.SkippedRecordsWarning")
def test_dicts_and_batches_follow_one_rule(count, exposure, truncated):
    class Other(dict):
        """Not a plain dict, so that it takes the general path."""

    x = {"count": count, "e": exposure}
    models = [NewtonPoissonEB(exposure="e", truncated=truncated, invalid="skip") for _ in range(3)]
    models[0].learn_one(x)
    models[1].learn_one(Other(x))
    models[2].learn_many({name: [value] for name, value in x.items()})
    assert len({(model.n, model.n_skipped, model.prior) for model in models}) == 1


@pytest.mark.parametrize("wrap", [lambda model: model, MergingMonitor], ids=["bare", "monitored"])
def test_skipping_everything_is_warned_of_once(wrap):
    model = wrap(NewtonPoissonEB(invalid="skip"))
    with pytest.warns(SkippedRecordsWarning, match="converters") as caught:  # noqa: PT031
        for x, _ in iter_csv(io.StringIO("count\n" + "3\n" * 30)):
            model.learn_one(x)
    assert (len(caught), model.n_skipped) == (1, 30)
    with pytest.warns(SkippedRecordsWarning, match="'count' is missing"):
        model.clone().learn_many({"claims": [1, 2]})


@pytest.mark.filterwarnings("error")
def test_skipping_some_is_not_warned_of():
    model = NewtonPoissonEB(invalid="skip")
    for count in [-1, 2, "3", *[None] * 20]:
        model.learn_one({"count": count})
    assert model.n == 1


GAMMA = MixingDistribution.gamma(2, 1)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: NewtonPoissonEB().learn_one(3), "a record is a dict"),
        (lambda: NewtonPoissonEB(invalid="skip").predict_one([3]), "a record is a dict"),
        (lambda: JointNewtonPoissonEB(("a", "b")).learn_one((1, 2)), "a record is a dict"),
        (lambda: NewtonPoissonEB().learn_many({"count": 3}), "use learn_one"),
        (lambda: NewtonPoissonEB().learn_many(3), "an array needs"),
        (lambda: NewtonPoissonEB(by="g").learn_many({"count": [1, 2], "g": [1]}), "equally long"),
        (lambda: NewtonPoissonEB(by={"a", "b"}), "by must be the name of a field, or a tuple"),
        (lambda: NewtonPoissonEB(exposure=["e"]), "exposure must be the name of one field"),
        (lambda: NewtonPoissonEB(gamma="fast"), "gamma must be"),
        (lambda: JointNewtonPoissonEB(3), "distinct names"),
        (lambda: MergingMonitor("model"), "must be a learner"),
        (lambda: MergingMonitor(NewtonPoissonEB(), every="often"), "every must be"),
        (lambda: GAMMA.predictive().interval(-0.5), "level"),
        (lambda: GAMMA.interval(-0.5), "level"),
        (lambda: GAMMA.interval("wide"), "level"),
        (lambda: GAMMA.count_cdf(1, exposure=-1), "exposure"),
        (lambda: GAMMA.marginal(1), "coordinates"),
        (lambda: MixingDistribution.gamma(1, 0), "positive"),
    ],
)
def test_a_mistake_gets_a_plain_message(mistake, message):
    with pytest.raises(InputError, match=message):
        mistake()


@pytest.mark.parametrize("wrap", [lambda model: model, MergingMonitor], ids=["bare", "monitored"])
def test_scikit_learn_can_drive_a_learner(wrap, rng):
    frame = pd.DataFrame({"claims": rng.poisson(3, 200), "years": rng.uniform(1, 2, 200)})
    direct = NewtonPoissonEB("claims", "years")
    adapted = compat.convert_river_to_sklearn(wrap(direct.clone()))
    direct.learn_many(frame)
    assert (
        adapted.fit(frame, frame.claims).predict(frame).tolist()
        == direct.predict_many(frame).tolist()
    )
    with pytest.raises(InputError, match="in this order"):
        adapted.fit(frame.assign(age=40), frame.claims)


def test_fit_files_skips_if_the_model_does_and_each_side_names_its_own_option(capsys):
    Path("in.csv").write_text("count\n1\n-2\n3\n")
    monitor = fit_files("in.csv", NewtonPoissonEB(invalid="skip"), check=False)
    assert (monitor.n, monitor.n_skipped) == (2, 1)
    with pytest.raises(InputError, match="; skip_invalid=True leaves"):
        fit_files("in.csv", NewtonPoissonEB())
    assert run("fit in.csv") == 1
    assert "; --skip-invalid leaves" in capsys.readouterr().err
    with pytest.raises(InputError, match="needs above="):
        fit_files("in.csv", NewtonPoissonEB(), fdr=0.1)
