"""Distributions of shares, against SciPy's."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from online_eb import InputError, MixingDistribution, hellinger

shapes = st.floats(-2, 6).map(lambda power: 10**power)
sizes = st.floats(0, 4).map(lambda power: round(10**power))


@given(shapes, shapes, sizes)
def test_counts_are_beta_binomial(a, b, n):
    g = MixingDistribution.beta(a, b)
    law = stats.betabinom(n, a, b)
    counts = np.arange(n + 2)
    np.testing.assert_allclose(g.pmf(counts, n), law.pmf(counts), rtol=1e-4, atol=1e-200)
    np.testing.assert_allclose(g.count_cdf(counts, n), law.pmf(counts).cumsum(), atol=2e-3)
    assert g.predictive(n).std == pytest.approx(law.std(), rel=1e-6)


@given(st.floats(0, 1), st.floats(0, 12), st.floats(-3, 3))
def test_a_point_gives_the_binomial_up_to_the_limit_of_trials(share, power, z):
    n = round(10**power)
    y = np.clip(np.rint(n * share + z * np.sqrt(n * share * (1 - share))), 0, n)
    found = MixingDistribution([share], ceiling=1).pmf(y, n)
    assert found == pytest.approx(stats.binom.pmf(y, n, share), rel=1e-6 + 5e-14 * n)


@given(st.lists(st.tuples(shapes, shapes), min_size=1, max_size=4), st.floats(0.01, 0.99))
def test_quantiles_and_tails_are_those_of_the_mixture(parts, level):
    a, b = np.array(parts).T
    g = MixingDistribution(a / (a + b), scales=1 / (a + b), ceiling=1)
    share = g.quantile(level)
    around = share * np.array([1 - 1e-12, 1 + 1e-12]) + [-1e-100, 1e-100]
    below, above = stats.beta.cdf(around[:, None], a, b).mean(axis=1)
    assert below - 0.003 <= level <= above + 0.003
    assert below - 0.003 <= g.cdf(share) <= above + 0.003


def test_a_posterior_is_that_of_quadrature():
    g = MixingDistribution([0, 0.2, 0.9, 1], [1, 4, 4, 1], scales=[0, 0.1, 0.05, 0], ceiling=1)

    def moment(power, y, n=6):
        def density(p):
            return (stats.beta.pdf(p, 2, 8) + stats.beta.pdf(p, 18, 2)) * stats.binom.pmf(y, n, p)

        piles = stats.binom.pmf(y, n, [0, 1]) @ np.array([0.0, 1.0]) ** power
        return 4 * integrate.quad(lambda p: p**power * density(p), 0, 1)[0] + piles

    for y in (0, 3, 6):
        mean = moment(1, y) / moment(0, y)
        posterior = g.posterior(y, 6)
        assert posterior.mean == pytest.approx(mean) == g.posterior_mean(y, 6)
        assert posterior.std == pytest.approx(np.sqrt(moment(2, y) / moment(0, y) - mean**2))
    assert (g.posterior(0, 6).interval()[0], g.posterior(6, 6).interval()[1]) == (0, 1)
    assert pickle.loads(pickle.dumps(g)) == g != MixingDistribution(g.atoms, g.weights)


def test_draws_and_distances_keep_to_the_ceiling():
    g, other = MixingDistribution.beta(2, 1), MixingDistribution.beta(1, 1)
    assert stats.kstest(g.sample(5000, 0), stats.beta(2, 1).cdf).pvalue > 1e-4
    assert g.predictive(3).sample(500, 0).max() == 3
    roots = [np.sqrt(stats.betabinom.pmf(range(5), 4, a, 1)) for a in (2, 1)]
    assert hellinger(g, other, 4) == pytest.approx(np.linalg.norm(roots[0] - roots[1]))
    assert g.scaled(100).interval() == pytest.approx(100 * np.array(g.interval()))
    with pytest.raises(InputError, match="exceeds its trials"):
        g.posterior(5, 4)
    with pytest.raises(InputError, match="only with another of shares"):
        hellinger(g, MixingDistribution.gamma(1, 1))
