"""Statistical claims, against plain NumPy and closed forms."""

import functools

import numpy as np
import pytest
from scipy import stats

from online_eb import JointNewtonPoissonEB, MixingDistribution, NewtonPoissonEB, regret


def fitted(data, cls=NewtonPoissonEB, **options):
    model = cls(**options)
    model.learn_many(data)
    return model


@pytest.mark.parametrize(("dim", "points", "gamma"), [(1, 1000, 0.99), (2, 41, 1.0)])
@pytest.mark.parametrize("exposed", [False, True])
def test_fixed_grid_is_the_papers_recursion(dim, points, gamma, exposed, rng):
    e = rng.lognormal(0, 0.5, 1500) if exposed else np.ones(1500)
    counts = rng.poisson(5 * rng.weibull(3, (1500, dim)) * e[:, None])
    grid = np.linspace(0, 20, points)
    rule = np.trapezoid(np.eye(points), grid)
    rule = functools.reduce(np.multiply.outer, [rule] * dim)
    density = np.full(rule.shape, 20.0**-dim)
    for n, y in enumerate(counts, 1):
        rows = stats.poisson.pmf(y[:, None], grid * e[n - 1])
        joint, a = functools.reduce(np.multiply.outer, rows) * density, (1 + n) ** -gamma
        density = (1 - a) * density + a * joint / (joint * rule).sum()
    cls = NewtonPoissonEB if dim == 1 else JointNewtonPoissonEB
    model = cls.fixed_grid(20, points, exposure="e")
    model.learn_many(np.column_stack([counts, e]))
    np.testing.assert_allclose(model.prior.weights, (density * rule).ravel(), rtol=1e-10)


def test_the_average_weighs_step_n_by_n_plus_alpha(rng):
    grid, counts = np.linspace(0.1, 9, 30), rng.poisson(3, 700)
    initial = MixingDistribution.on_grid(grid, weights=np.arange(1, 31))
    weights = average = initial.weights
    for n, y in enumerate(counts, 1):
        joint = weights * stats.poisson.pmf(y, grid)
        weights = weights + (4 + n) ** -0.67 * (joint / joint.sum() - weights)
        average = average + 2 / (5 + n) * (weights - average)
    model = fitted(counts, grid=grid, initial=initial, safeguard=False)
    np.testing.assert_allclose(model.prior.weights, average, rtol=1e-9)


@pytest.mark.parametrize(("shape", "rate"), [(1, 30), (0.3, 0.2), (6, 1.5), (30, 0.1), (9, 1e-3)])
def test_the_default_nears_the_oracle_at_any_scale(shape, rate, rng):
    oracle = MixingDistribution.gamma(shape, rate)
    model = fitted(rng.poisson(rng.gamma(shape, 1 / rate, 100_000)))
    assert regret(model.prior, oracle) < 0.01 * shape / (rate * (rate + 1))  # of the Bayes risk


@pytest.mark.parametrize("mean", [0.02, 4, 300])
def test_outliers_survive_a_million_ordinary_counts(mean, rng):
    model = fitted(rng.poisson(mean * 1.12 * rng.weibull(3, 10**6)))
    for count in (60, 10**5, 10**9, 10**15):
        assert abs(model.predict_one({"count": count}) - count) < 3 * count**0.5


@pytest.mark.parametrize("counts", [[], [7], [10**15], np.zeros(10**6)], ids=len)
def test_degenerate_streams_stay_finite(counts):
    scores = fitted(counts).score_many([0, 1, 10**9])
    assert np.isfinite(scores).all()
    assert (scores[:, 1] < scores[:, 2]).all()


@pytest.mark.parametrize("unit", [1e-9, 365.25, 1e12])
def test_the_unit_of_exposure_only_rescales(unit, rng):
    e = rng.lognormal(0, 2, 5000)
    data = np.column_stack([rng.poisson(rng.gamma(2, 0.2, 5000) * e), e])
    plain, scaled = (fitted(d, exposure="e").score_many(d) for d in (data, data * [1, unit]))
    np.testing.assert_allclose(scaled * unit, plain, rtol=1e-5)


@pytest.mark.parametrize(
    "prior",
    [
        stats.weibull_min(3, scale=5),
        stats.halfnorm(),
        stats.uniform(0, 3),
        stats.gamma(30, scale=10),
    ],
)
def test_intervals_cover(prior, rng):
    """Small counts leave G in doubt, so one sample's coverage has an sd of 0.02 at any size."""
    hits = []
    for _ in range(20):
        rates = prior.rvs(200_000, rng)
        counts = rng.poisson(rates)
        _, low, high = fitted(counts).score_many(counts).T
        hits.append(np.mean((low <= rates) & (rates <= high)))
    assert 0.87 < np.mean(hits) < 0.93


def test_the_safeguard_does_not_inflate_the_spread_of_g(rng):
    assert fitted(rng.poisson(rng.gamma(4, 1, 1000))).prior.std == pytest.approx(2, rel=0.1)


def test_starting_from_an_earlier_fit(rng):
    e = rng.lognormal(5, 1, 20_000)
    data = np.column_stack([rng.poisson(rng.gamma(2, 0.01, 20_000) * e), e])
    yesterday = fitted(data, exposure="e")
    today = fitted(data[:5], exposure="e", initial=yesterday.prior, alpha=yesterday.n)
    np.testing.assert_allclose(today.predict_many(data), yesterday.predict_many(data), rtol=0.02)
    assert NewtonPoissonEB(initial=MixingDistribution.gamma(6, 2)).predict_one(
        {"count": 3}
    ) == pytest.approx(3, rel=0.02)


def test_the_joint_learner_gains_from_dependence(rng):
    rates = rng.gamma(2, 2, (20_000, 1)) * [1, 0.5]
    counts = rng.poisson(rates)
    joint = fitted(counts, JointNewtonPoissonEB, on=("a", "b")).predict_many(counts)
    apart = np.column_stack([fitted(y).predict_many(y) for y in counts.T])
    assert np.mean((joint - rates) ** 2) < 0.8 * np.mean((apart - rates) ** 2)


def test_memory_follows_a_shift(rng):
    counts = rng.poisson(np.r_[rng.gamma(2, 1, 100_000), rng.gamma(12, 0.5, 5000)])
    now = MixingDistribution.gamma(12, 2)
    assert regret(fitted(counts, memory=1000).prior, now) < 0.5 * regret(fitted(counts).prior, now)


def test_small_groups_beat_pooling_and_separate_fits(rng):
    groups = rng.integers(0, 300, 6000)
    rates = rng.lognormal(1, 0.5, 300)[groups] * rng.gamma(8, 1 / 8, 6000)
    counts = rng.poisson(rates)
    data, separate = {"count": counts, "g": groups}, np.empty(6000)
    for own in (groups == g for g in range(300)):
        separate[own] = fitted(counts[own]).predict_many(counts[own])
    guesses = fitted(data, by="g").predict_many(data), fitted(data).predict_many(data), separate
    grouped, *others = (np.mean((guess - rates) ** 2) for guess in guesses)
    assert grouped < min(others)


def test_truncation_is_corrected_for(rng):
    counts, oracle = rng.poisson(rng.gamma(4, 0.5, 100_000)), MixingDistribution.gamma(4, 2)
    seen = counts[counts > 0]
    assert regret(fitted(seen, truncated=True).prior, oracle) < 0.3 * regret(
        fitted(seen).prior, oracle
    )
