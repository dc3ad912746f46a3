"""The default learner on rare events, sharp priors and odd data."""

import shutil

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from places import TESTS
from processes import run
from scipy import stats

from online_eb import (
    JointNewtonPoissonEB,
    MergingMonitor,
    MixingDistribution,
    NewtonPoissonEB,
    discoveries,
    fit_files,
    load,
    merge,
    regret,
)
from online_eb.batch import NPMLE, Snapshot
from online_eb.refining.gamma import fit_gamma
from online_eb.refining.problem import Problem

pytestmark = pytest.mark.usefixtures("scratch")

CASES = TESTS / "cases" / "estimates"


def learnt(data, cls=NewtonPoissonEB, **options):
    model = cls(**options)
    model.learn_many(data)
    return model


def fitted(counts, exposures=None):
    model = NewtonPoissonEB(exposure=None if exposures is None else "e")
    model.learn_summary(Snapshot.from_counts(counts, exposures))
    return model


def scored(case, flags=""):
    assert run(f"fit {CASES / case}.csv --count y {flags} --no-check --output out.csv") == 0
    return pd.read_csv("out.csv")


def coverage(rows):
    return rows.true.between(rows.rate_low, rows.rate_high).mean()


def test_rare_events_at_one_rate():
    assert scored("rare", "--frequency units").rate.tolist() == pytest.approx([0.03] * 3, rel=0.15)


def test_equal_rates():
    rows = scored("equal")
    assert rows.rate.tolist() == pytest.approx([5.39] * 100, rel=0.1)
    assert coverage(rows) > 0.85


def test_sparse_large_counts_keep_their_own_intervals():
    rows = scored("spread")
    assert 0.85 <= coverage(rows) <= 0.96
    ours, raw = (((guess - rows.true) ** 2 / rows.true).mean() for guess in (rows.rate, rows.y))
    assert ours < 1.1 * raw


def test_near_empty_rows_do_not_dilute_the_others():
    rows = scored("diluted", "--exposure e --frequency units")[:50]
    assert ((rows.rate - rows.true) ** 2).mean() < 0.02


def test_truncated_rare_events():
    assert scored("no_zeros", "--exposure e --truncated").rate.median() == pytest.approx(
        1, rel=0.15
    )


@pytest.mark.parametrize(("mean", "n"), [(0.001, 10**6), (0.03, 50_000)])
@pytest.mark.parametrize("kind", ["plain", "exposure", "by", "memory", "truncated", "joint"])
def test_one_rare_event_does_not_brand_its_unit(kind, mean, n, rng):
    counts, exposures = rng.poisson(mean, n), rng.lognormal(0, 0.5, n).round(1) + 0.1
    groups, x = rng.integers(0, 2, n), {"count": 1, "other": 0, "e": 1, "g": 0}
    if kind == "plain":
        rate = learnt(counts).predict_one(x)
    elif kind == "exposure":
        rate = learnt(np.c_[rng.poisson(mean * exposures), exposures], exposure="e").predict_one(x)
    elif kind == "by":
        data = {"count": rng.poisson(np.where(groups, 5 * mean, mean)), "g": groups}
        rate = learnt(data, by="g").predict_one(x)
    elif kind == "memory":
        rate = learnt(counts, memory=n / 8).predict_one(x)
    elif kind == "truncated":  # only the rare second events tell the rate, so it takes many more
        seen = rng.multinomial(
            int(400 / mean), stats.poisson.pmf([1, 2, 3], mean) / -np.expm1(-mean)
        )
        rate = learnt(rng.permutation(np.repeat([1, 2, 3], seen)), truncated=True).predict_one(x)
    else:
        data = np.c_[counts, rng.poisson(mean, n)]
        rate = learnt(data, JointNewtonPoissonEB, on=("count", "other")).predict_one(x)["count"]
    assert rate == pytest.approx(mean, rel=0.3)


SHARP = {
    "atoms": MixingDistribution([1, 5, 12]),
    "zeros": MixingDistribution([0, 3], scales=[0, 1]),
    "one": MixingDistribution([3]),
}


@pytest.mark.parametrize("name", SHARP)
def test_sharp_priors_are_learnt_as_well_as_by_the_npmle(name, rng):
    oracle, regrets = SHARP[name], []
    for _ in range(8):
        counts = rng.poisson(oracle.sample(20_000, rng))
        regrets.append(
            [regret(g, oracle) for g in (fitted(counts).prior, NPMLE().fit(counts).prior)]
        )
    ours, theirs = np.mean(regrets, axis=0)
    assert ours < 2 * theirs


@pytest.mark.parametrize("n", [50, 5000])
@pytest.mark.parametrize("name", SHARP)
def test_intervals_cover_on_sharp_priors(name, n, rng):
    hits = []
    for _ in range(30):
        rates = SHARP[name].sample(n, rng)
        counts = rng.poisson(rates)
        _, low, high = fitted(counts).score_many(counts).T
        hits.append(np.mean((low <= rates) & (rates <= high)))
    assert np.mean(hits) > 0.85


def test_equal_rates_are_seldom_flagged(rng):
    samples = rng.poisson(5, (60, 200))
    flags = [discoveries(fitted(y).score_many(y, above=5.5)[:, 3], 0.1).any() for y in samples]
    assert np.mean(flags) <= 0.1


def test_the_gamma_estimate_has_the_moments_of_a_large_sample(rng):
    counts = rng.negative_binomial(2, 0.4, 10**6)
    axis, masses = fit_gamma(Problem.of(Snapshot.from_counts(counts), False)).candidate.mixture
    prior = MixingDistribution.from_axes([axis], masses)
    assert prior.mean == pytest.approx(counts.mean(), rel=1e-4)
    assert prior.std**2 == pytest.approx(counts.var() - counts.mean(), rel=0.01)


def test_a_record_between_refinements_takes_one_newton_step(rng):
    model = learnt(rng.negative_binomial(2, 0.4, 1024))
    before = model.prior
    model.learn_one({"count": 7})
    expected = before.weights + (before.posterior(7).weights - before.weights) / (4 + 1024)
    assert model.prior.weights == pytest.approx(expected, rel=1e-4, abs=1e-12)


def test_order_is_forgotten_at_a_refinement(rng):
    counts = rng.negative_binomial(2, 0.4, 2048)
    assert learnt(np.sort(counts)).prior == learnt(counts).prior == fitted(counts).prior


def test_groups_of_another_shape_keep_it(rng):
    groups = rng.integers(0, 4, 20_000)
    rates = np.where(groups == 0, rng.choice([0.5, 9.5], 20_000), 5.0)
    model = learnt({"count": rng.poisson(rates), "g": groups}, by="g")
    assert model.predict_one({"count": 1, "g": 0}) == pytest.approx(0.5, abs=0.15)
    assert model.predict_one({"count": 1, "g": 1}) == pytest.approx(5, abs=0.3)


SIZES = st.sampled_from([0, 1, 2, 7, 300, 10**6, 10**15])
EXPOSURES = st.sampled_from([1e-100, 1e-6, 0.5, 1.0, 1e4, 1e100])


@given(
    st.lists(st.tuples(SIZES, EXPOSURES, st.integers(1, 10**9)), min_size=1, max_size=5),
    st.sampled_from([{}, {"truncated": True}, {"by": "g"}, {"on": ("count", "count2")}]),
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_any_valid_records_give_finite_scores(rows, options):
    data = pd.DataFrame(rows, columns=["count", "e", "units"]).assign(g=range(len(rows)))
    data["count2"] = data["count"][::-1].to_numpy()
    if options.get("truncated"):
        data["count"] = data["count"].clip(lower=1)
    data.to_parquet("in.parquet")
    model = (JointNewtonPoissonEB if "on" in options else NewtonPoissonEB)(exposure="e", **options)
    scores = fit_files("in.parquet", model, frequency="units", check=False).score_many(data)
    assert np.isfinite(scores.to_numpy()).all()


def test_a_released_state_merges_with_a_new_one_and_the_result_refines():
    shutil.copy(TESTS / "frozen" / "version-1-monitor.oeb", "old")
    old = load("old")
    new = MergingMonitor(old.model.clone({"refine": True}))
    new.learn_many([1, 2, 3])
    new.save("new")
    assert (old.refine, merge(["old", "new"], check=False).refine) == (False, True)
