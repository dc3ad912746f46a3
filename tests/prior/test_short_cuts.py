"""Queues, blocks and interpolation must give what the plain way gives."""

import itertools
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from online_eb import (
    Between,
    CovariateAdjusted,
    JointNewtonPoissonEB,
    MergingMonitor,
    NewtonPoissonEB,
    UnitTracker,
    fit_files,
    stream,
)
from online_eb.batch import Snapshot
from online_eb.errors import LimitError
from online_eb.jobs.files import interpolation
from online_eb.prior import groups, prior
from online_eb.prior.readouts import Scores, readouts_for

pytestmark = pytest.mark.usefixtures("scratch")

LEARNERS = {
    "plain": NewtonPoissonEB("a"),
    "exposures": NewtonPoissonEB("a", "e"),
    "memory": NewtonPoissonEB("a", memory=5000),
    "groups": NewtonPoissonEB("a", by="g"),
    "truncated": NewtonPoissonEB("b", truncated=True),
    "hidden": NewtonPoissonEB("hidden"),
    "joint": JointNewtonPoissonEB(("a", "b")),
    "no refining": NewtonPoissonEB("a", "e", refine=False),
}


def table_of(size, seed=0):
    rng = np.random.default_rng(seed)
    rates = rng.gamma(2, 1.5, size)
    e = rng.lognormal(0, 1, size)
    table = pd.DataFrame({"a": rng.poisson(rates * e), "b": 1 + rng.poisson(rates), "e": e})
    table["g"] = rng.choice(["x", "y", "z"], size)
    table["unit"] = rng.integers(30, size=size)
    table["hidden"] = [Between(1, 3) if 1 <= a <= 3 else a for a in table.a]
    return table


@pytest.mark.parametrize("kind", LEARNERS)
def test_blocks_do_not_depend_on_how_records_come_or_when_they_are_read(kind, rng, monkeypatch):
    monkeypatch.setattr(prior, "_MOST_QUEUED", 4200)
    table = table_of(10_400)
    whole = LEARNERS[kind].clone()
    whole.learn_many(table)
    model = LEARNERS[kind].clone()
    cuts = [0, 4000, *np.sort(rng.integers(4000, len(table), 24)), len(table)]
    for turn, (start, end) in enumerate(itertools.pairwise(cuts)):
        part = table[start:end]
        if turn % 4 == 0:
            model.learn_many(part)
            continue
        for x in part.to_dict("records"):
            if turn % 4 == 1:
                model.predict_one(x)
            model.learn_one(x)
        if turn % 4 == 2:
            model = pickle.loads(pickle.dumps(model))
    assert model.prior == whole.prior
    assert model.path.prior.snapshot == whole.path.prior.snapshot
    np.testing.assert_array_equal(model.predict_many(table[:50]), whole.predict_many(table[:50]))


def test_a_block_is_one_step_towards_its_mean_posterior():
    counts = table_of(8192 + 128).a.to_numpy()
    model = NewtonPoissonEB()
    model.learn_many(counts[:8192])
    before = model.prior
    model.learn_many(counts[8192:-1])
    assert model.prior == before
    model.learn_many(counts[-1:])
    posterior = np.mean([before.posterior(y).weights for y in counts[8192:]], axis=0)
    step = 128 / len(counts) * (posterior - before.weights)
    moved = model.prior.weights - before.weights
    assert np.abs(moved - step).sum() < 0.03 * np.abs(step).sum()


def test_a_stream_scores_as_a_loop_does_after_blocks_begin():
    table = table_of(4700)[["a"]]
    table.to_csv("in.csv", index=False)
    quiet = MergingMonitor(NewtonPoissonEB("a"), every="never")
    stream("in.csv", quiet, "state", output="out.parquet", checkpoint_every=1001)
    model = NewtonPoissonEB("a")
    looped = []
    for x in table.to_dict("records"):
        looped.append(model.score_one(x) | {"rate": model.predict_one(x)})
        model.learn_one(x)
    pd.testing.assert_frame_equal(
        pd.read_parquet("out.parquet").drop(columns="a"), pd.DataFrame(looped), check_exact=True
    )


def test_a_queued_record_past_the_limit_of_groups_is_refused_at_once(monkeypatch):
    monkeypatch.setattr(groups, "MAX_GROUPS", 2)
    model = NewtonPoissonEB(by="g")
    for label in "ab":
        model.learn_one({"count": 1, "g": label})
    with pytest.raises(LimitError):
        model.learn_one({"count": 1, "g": "c"})
    assert model.n == model.path.prior.snapshot.n == 2


WRAPPED = {
    "tracker": UnitTracker(NewtonPoissonEB("a", "e", by="g")),
    "monitor": MergingMonitor(NewtonPoissonEB("a", "e"), every="never"),
    "covariates": CovariateAdjusted(
        NewtonPoissonEB("a", "e"), ["b", "g"], coefficients={"b": 0.1, "g": {"x": 0.3}}
    ),
}


@pytest.mark.parametrize("kind", LEARNERS | WRAPPED)
@pytest.mark.parametrize("above", [None, 2.5])
def test_one_record_is_scored_as_its_row_of_a_table_is(kind, above):
    table = table_of(300)
    model = (LEARNERS | WRAPPED)[kind].clone()
    model.learn_many(table)
    one_by_one = pd.DataFrame([model.score_one(x, 0.8, above) for x in table.to_dict("records")])
    pd.testing.assert_frame_equal(one_by_one, model.score_many(table, 0.8, above), rtol=1e-12)


@given(
    st.lists(
        st.tuples(
            st.sampled_from(["a", "é", "c"]),
            st.none() | st.integers(0, 30),
            st.floats(0.1, 5),
            st.integers(0, 400),
        ),
        max_size=30,
    ),
    st.sampled_from([None, "t"]),
    st.sampled_from([None, 3]),
)
def test_a_trackers_queue_predicts_as_its_table_would(events, time, half_life):
    queued = UnitTracker(NewtonPoissonEB("n", "e", refine=False), "u", time, half_life)
    queued.learn_many({"n": [1, 4] * 100, "e": [1] * 200, "u": ["a", "b"] * 100, "t": [0] * 200})
    batched = queued.clone(include_attributes=True)
    for unit, count, exposure, when in events:
        x = {"u": unit, "n": count, "e": exposure, "t": when}
        columns = {name: [value] for name, value in x.items()}
        assert queued.predict_one(x) == batched.predict_many(columns)[0]
        if count is not None:
            queued.learn_one(x)
            batched.learn_many(columns)
        assert queued.n == batched.n
    assert queued.table() == batched.table()


@pytest.mark.parametrize(
    "model",
    [
        NewtonPoissonEB("a", "e"),
        NewtonPoissonEB("hidden", "e", by="g"),
        NewtonPoissonEB("spiky", "e"),
        WRAPPED["covariates"],
    ],
    ids=["plain", "hidden in groups", "peaks and large counts", "covariates"],
)
def test_interpolated_scores_are_within_a_thousandth(model, rng, monkeypatch):
    monkeypatch.setattr(interpolation, "_BYTES_PER_GROUP", 1)
    table = table_of(2000 if model.on == "hidden" else 20_000)
    table["spiky"] = rng.poisson(rng.choice([0, 1, 6, 500], len(table)) * table.e)
    table.loc[0, ["a", "hidden", "spiky", "e"]] = 0
    spelt = ["1-3" if isinstance(count, Between) else count for count in table.hidden]
    table.assign(hidden=spelt).to_csv("in.csv", index=False)
    above = None if model.schema.covariates else 3.0
    fdr = above and 0.1
    fitted = fit_files("in.csv", model, output="o.parquet", above=above, fdr=fdr, check=False)
    exact = fitted.score_many(table, above=above)
    written = pd.read_parquet("o.parquet")
    assert not written.rate.equals(exact.rate)
    for name in exact:
        tolerance = {"atol": 1e-4} if name == "prob_above" else {"rtol": 1e-3}
        np.testing.assert_allclose(written[name], exact[name], **tolerance)
    if fdr:
        assert [written.flagged.sum()] == fitted.provenance.scoring["flagged"]


def test_interpolated_scores_do_not_depend_on_other_records_or_threads():
    table = table_of(6000)
    model = NewtonPoissonEB("a", "e")
    model.learn_many(table)
    records = model.admit_many(table)
    alone, shared = (interpolation.Interpolator(model, readouts_for(0.9, 2.0)) for _ in range(2))
    with ThreadPoolExecutor(4) as pool:
        parts = pool.map(shared.score, [records[k : k + 100] for k in range(0, 6000, 100)])
    np.testing.assert_equal(Scores.joined(list(parts)), alone.score(records))


def test_intervals_hold_when_millions_of_records_are_binned(rng):
    rates = stats.weibull_min(3, scale=5).rvs(4_000_000, rng)
    e = stats.weibull_min(3, scale=5).rvs(len(rates), rng)
    counts = rng.poisson(rates * e)
    model = NewtonPoissonEB(exposure="e")
    model.learn_summary(Snapshot.from_counts(counts, e))
    _, low, high = model.score_many({"count": counts[:20_000], "e": e[:20_000]}).T
    assert np.mean((low <= rates[:20_000]) & (rates[:20_000] <= high)) == pytest.approx(
        0.9, abs=0.01
    )
