"""What the learners add to the contract that every model keeps."""

import functools
import math
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from river import compose, evaluate, metrics

from online_eb import InputError, JointNewtonPoissonEB, MixingDistribution, NewtonPoissonEB, load
from online_eb.errors import LimitError

LEARNERS = {
    "default": NewtonPoissonEB("a"),
    "plain": NewtonPoissonEB("a", "e", by="g", refine=False),
    "initial": NewtonPoissonEB("a", initial=MixingDistribution.gamma(2, 1), alpha=30),
    "exposure": NewtonPoissonEB("a", "e"),
    "paper": NewtonPoissonEB.fixed_grid(30, 100, on="a"),
    "groups": NewtonPoissonEB("a", "e", by="g", memory=50),
    "joint": JointNewtonPoissonEB(("a", "b"), "e"),
}
every_learner = pytest.mark.parametrize("template", LEARNERS.values(), ids=LEARNERS)


def frame(n=600):
    rng = np.random.default_rng(1)
    e = rng.lognormal(0, 1, n)
    a, b = rng.poisson(rng.gamma(2, 2, n) * e, (2, n))
    a[n // 2] = 5000
    return pd.DataFrame({"a": a, "b": b, "e": e, "g": rng.integers(0, 9, n)})


def same(one, other):
    return one.n == other.n and one.prior == other.prior and one.prior_for(3) == other.prior_for(3)


@functools.cache
def looped(name):
    model = LEARNERS[name].clone()
    for x in frame().to_dict("records"):
        model.learn_one(x)
    return model


@pytest.mark.parametrize("name", LEARNERS)
@given(cuts=st.lists(st.integers(0, 600), max_size=4))
def test_batches_equal_a_loop_however_they_are_cut(name, cuts):
    data, batched = frame(), LEARNERS[name].clone()
    edges = [0, *sorted(cuts), len(data)]
    for i in range(len(edges) - 1):
        batched.learn_many(data[edges[i] : edges[i + 1]])
    assert same(looped(name), batched)


@every_learner
@pytest.mark.parametrize("cut", [0, 37, 400])
def test_saved_and_pickled_models_continue_bit_for_bit(template, cut, tmp_path):
    data, model = frame(), template.clone()
    model.learn_many(data[:cut])
    model.save(tmp_path / "model")
    copies = [load(tmp_path / "model"), pickle.loads(pickle.dumps(model))]
    model.learn_many(data[cut:])
    for copy in copies:
        for x in data[cut:].to_dict("records"):
            copy.learn_one(x)
        assert same(copy, model)


@every_learner
def test_every_read_out_agrees_with_the_prior(template):
    data, model = frame(), template.clone()
    model.learn_many(data)
    scores = model.score_many(data[:20]).to_numpy()
    for x, row in zip(data.to_dict("records"), scores, strict=False):
        mean, posterior, y = model.predict_one(x), model.posterior_one(x), x["a"]
        if isinstance(mean, dict):
            mean, posterior, y = mean["a"], posterior["a"], [x["a"], x["b"]]
        exact = model.prior_for(x["g"]).posterior(y, x["e"] if model.exposure else 1).marginal(0)
        assert [mean, posterior.std] == pytest.approx([exact.mean, exact.std])
        assert row[:3] == pytest.approx([mean, *exact.interval(0.9)])
        assert posterior.interval(0.9) == pytest.approx(exact.interval(0.9))


@every_learner
@pytest.mark.parametrize("bad", [-1, 2.5, math.nan, math.inf, "3", None, True, 10**16])
def test_a_bad_count_is_named_and_changes_nothing(template, bad):
    data, model = frame(10).astype(object), template.clone()
    data.loc[7, "a"] = bad
    with pytest.raises(InputError, match="row 7") as error:
        model.learn_many(data)
    assert repr(bad) in str(error.value)
    with pytest.raises(InputError, match="'a'"):
        model.learn_one(data.loc[7].to_dict())
    assert same(model, template)
    lenient = template.clone({"invalid": "skip"})
    lenient.learn_many(data)
    assert (lenient.n, lenient.n_skipped) == (9, 1)


@pytest.mark.parametrize("bad", [-1, 0, math.nan, math.inf, "long"])
def test_a_bad_exposure_is_named(bad):
    with pytest.raises(InputError, match=f"{bad!r} in 'e'"):
        NewtonPoissonEB("a", "e").learn_one({"a": 2, "e": bad})


def test_a_missing_field_lists_those_there_are():
    with pytest.raises(InputError, match=r"'count' is missing.*'claims'"):
        NewtonPoissonEB().predict_one({"claims": 1})


def test_no_exposure_teaches_nothing_and_gets_the_prior_mean():
    model = NewtonPoissonEB("a", "e")
    model.learn_many(frame())
    before = model.prior
    model.learn_one({"a": 0, "e": 0})
    assert model.prior == before
    assert model.predict_one({"a": 0, "e": 0}) == pytest.approx(before.mean)


@pytest.mark.parametrize(
    ("make", "kind"),
    [
        (pd.DataFrame, pd.Series),
        (pl.DataFrame, pl.Series),
        (pa.table, pa.ChunkedArray),
        (dict, np.ndarray),
    ],
)
def test_results_come_from_the_library_of_the_input(make, kind):
    model = NewtonPoissonEB()
    model.learn_many(make({"count": [0.0, 3.0, 8.0]}))
    rates = model.predict_many(make({"count": [0, 3]}))
    assert isinstance(rates, kind)
    assert list(np.asarray(rates)) == [model.predict_one({"count": y}) for y in (0, 3)]


def test_a_pandas_index_is_kept():
    assert list(NewtonPoissonEB().predict_many(pd.Series([1, 2], ["x", "y"])).index) == ["x", "y"]


def test_pipeline_and_progressive_validation(rng):
    rates = rng.gamma(2, 1, 3000)
    counts = rng.poisson(rates)
    dataset = [({"claims": y}, rate) for y, rate in zip(counts, rates, strict=True)]
    pipeline = compose.Renamer({"claims": "count"}) | NewtonPoissonEB()
    error = evaluate.progressive_val_score(dataset, pipeline, metrics.MSE())
    assert error.get() < 0.6 * np.mean((counts - rates) ** 2)


def test_too_many_cells_are_refused():
    with pytest.raises(LimitError, match="fewer points"):
        JointNewtonPoissonEB(tuple("abcdefg"))


def test_a_grid_that_is_too_large_is_refused_before_it_is_made(monkeypatch):
    monkeypatch.delattr(np, "linspace")
    with pytest.raises(LimitError, match="fewer points"):
        NewtonPoissonEB.fixed_grid(10, 10**9)
    with pytest.raises(LimitError, match="fewer points"):
        JointNewtonPoissonEB.fixed_grid(10, 10**4)
