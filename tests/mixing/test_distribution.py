import math
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from online_eb import (
    InputError,
    MixingDistribution,
    empirical_mse,
    empirical_regret,
    hellinger,
    regret,
)


@given(st.floats(0.2, 40), st.floats(0.01, 50), st.integers(0, 3000), st.floats(0.01, 100))
def test_a_gamma_prior_matches_its_closed_forms(shape, rate, y, e):
    prior, exact = (
        MixingDistribution.gamma(shape, rate),
        stats.gamma(shape + y, scale=1 / (rate + e)),
    )
    log_pmf = stats.nbinom.logpmf(y, shape, rate / (rate + e))
    assert prior.log_pmf(y, e) == pytest.approx(log_pmf, rel=1e-9, abs=1e-9)
    assert prior.posterior_mean(y, e) == pytest.approx(exact.mean())
    assert prior.posterior_std(y, e) == pytest.approx(exact.std())
    posterior, levels = prior.posterior(y, e), [0.01, 0.3, 0.95]
    assert exact.cdf(posterior.quantile(levels)) == pytest.approx(levels, abs=2e-4)
    assert posterior.prob_above(exact.mean()) == pytest.approx(exact.sf(exact.mean()), abs=2e-4)


@given(st.integers(0, 10**6))
def test_mixture_quantiles_match_scipy(seed):
    rng = np.random.default_rng(seed)
    size = rng.integers(1, 60)
    shapes, scales, weights = (
        rng.lognormal(2, 1.5, size),
        rng.lognormal(0, 2, size),
        rng.random(size),
    )
    prior, levels = MixingDistribution(shapes * scales, weights, scales=scales), [0.05, 0.5, 0.99]
    found = prior.quantile(levels)
    exact = stats.gamma.cdf(found[:, None], shapes, scale=scales) @ prior.weights
    assert exact == pytest.approx(levels, abs=2e-3)
    assert prior.cdf(found) == pytest.approx(levels, abs=1e-4)


def test_point_masses():
    prior = MixingDistribution([0, 2, 7], [0.2, 0.5, 0.3])
    y = np.arange(40)
    assert prior.pmf(y) == pytest.approx(stats.poisson.pmf(y[:, None], [0, 2, 7]) @ prior.weights)
    assert prior.quantile([0.1, 0.5, 0.9]) == pytest.approx([0, 2, 7])
    assert prior.cdf([-1, 0, 1.9, 2, 7]) == pytest.approx([0, 0.2, 0.2, 0.7, 1])
    assert prior.count_cdf(3) == pytest.approx(prior.pmf(y[:4]).sum())
    assert prior.surprise(12) == pytest.approx(-math.log10(1 - prior.pmf(y[:12]).sum()))
    assert prior.sample(20_000, seed=0).mean() == pytest.approx(3.1, abs=0.06)
    prior.weights[:] = 0
    assert prior.mean == pytest.approx(3.1)
    assert pickle.loads(pickle.dumps(prior)) == prior


def test_quantiles_on_a_grid_are_smooth():
    prior = MixingDistribution.on_grid(np.linspace(0, 10, 21))
    assert np.diff(prior.quantile(np.linspace(0.2, 0.8, 61))) == pytest.approx(0.105, rel=0.05)


def test_independent_coordinates_factorise():
    a, b = MixingDistribution([1, 4], [0.3, 0.7]), MixingDistribution([2, 9, 3], scales=0.5)
    joint = MixingDistribution.product(a, b)
    assert joint.pmf([3, 5]) == pytest.approx(a.pmf(3) * b.pmf(5))
    assert joint.posterior_mean([3, 5]) == pytest.approx([a.posterior_mean(3), b.posterior_mean(5)])
    assert joint.posterior([3, 5]).std == pytest.approx([a.posterior_std(3), b.posterior_std(5)])


@pytest.mark.parametrize(
    ("a", "b", "error"), [(1, 4, 1e-9), (300, 310, 1e-9), (1e6, 1.001e6, 0.02)]
)
def test_metrics_between_two_poissons(a, b, error):
    p, q = MixingDistribution([a]), MixingDistribution([b])
    exact = math.sqrt(2 - 2 * math.exp(-((a**0.5 - b**0.5) ** 2) / 2))
    assert hellinger(p, q) == pytest.approx(exact, abs=error)
    assert regret(p, q) == pytest.approx((a - b) ** 2, rel=1e-6)


def test_population_regret_sums_coordinates_and_empirical_regret_averages_them():
    assert regret(MixingDistribution([[1, 2]]), MixingDistribution([[2, 4]])) == pytest.approx(5)
    assert empirical_mse([[1, 2]], [[2, 4]]) == 2.5
    assert empirical_regret([[1, 2]], [[2, 3]], [[2, 4]]) == 2


@pytest.mark.parametrize("count", [-1, 2.5, math.nan, "3"])
def test_read_outs_refuse_bad_counts(count):
    with pytest.raises(InputError, match="index 1"):
        MixingDistribution([1.0]).pmf([0, count])
