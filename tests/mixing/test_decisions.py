import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from online_eb import InputError, MixingDistribution, NewtonPoissonEB, discoveries


@given(st.lists(st.integers(0, 64), max_size=9, unique=True), st.floats(0.01, 0.6))
def test_discoveries_are_the_largest_set_by_enumeration(numerators, fdr):
    chances = np.array(numerators) / 64
    sizes = range(1, len(chances) + 1)
    subsets = itertools.chain(*(itertools.combinations(1 - chances, k) for k in sizes))
    largest = max((len(s) for s in subsets if sum(s) <= fdr * len(s)), default=0)
    flagged = discoveries(chances, fdr)
    assert flagged.sum() == largest
    assert (1 - chances[flagged]).sum() <= fdr * largest


def test_ties_share_a_fate_and_nan_is_never_flagged():
    assert discoveries([1, 0.8, 0.8, np.nan], 0.11).tolist() == [True, False, False, False]
    with pytest.raises(InputError, match="between 0 and 1"):
        discoveries([0.5], 5)


@pytest.mark.parametrize("fdr", [0.05, 0.2])
def test_the_realised_false_discovery_rate_is_the_one_asked_for(rng, fdr):
    rates, exposures = rng.lognormal(0, 0.8, 60_000), rng.uniform(0.5, 6, 60_000)
    data = np.column_stack([rng.poisson(rates * exposures), exposures])
    model = NewtonPoissonEB(exposure="e")
    model.learn_many(data)
    flagged = discoveries(model.score_many(data, above=2)[:, 3], fdr)
    assert flagged.sum() > 3000
    assert np.mean(rates[flagged] <= 2) == pytest.approx(fdr, abs=0.02)


def test_prob_above_in_a_batch_is_the_posteriors(rng):
    model = NewtonPoissonEB(exposure="e")
    model.learn_many(np.column_stack([rng.poisson(3, 500), rng.uniform(900, 1100, 500)]))
    batch = model.score_many([[5, 1000]], above=0.003)[0, 3]
    assert 0.1 < batch < 0.9
    assert batch == pytest.approx(model.prior.posterior(5, 1000).prob_above(0.003), abs=1e-4)


def test_the_next_count_under_a_gamma_is_negative_binomial():
    following = MixingDistribution.gamma(2, 1).posterior(4).predictive(3)
    exact = stats.nbinom(6, 2 / 5)
    assert following.pmf(range(30)) == pytest.approx(exact.pmf(range(30)))
    assert (following.mean, following.std) == pytest.approx((exact.mean(), exact.std()))
    assert following.interval(0.8) == exact.interval(0.8)
    assert following.sample(20_000, 0).mean() == pytest.approx(9, abs=0.1)


def test_predictions_and_surprises_are_calibrated(rng):
    rates = rng.gamma(2, 2, 20_000)
    first, second = rng.poisson(rates), rng.poisson(2 * rates)
    model = NewtonPoissonEB()
    model.learn_many(first)
    following = model.predictive_one({"count": 3}, exposure=2)
    assert np.mean(second[first == 3] <= 6) == pytest.approx(following.cdf(6), abs=0.03)
    assert model.predictive_one({"count": 3}).mean == pytest.approx(following.mean / 2)
    assert 10 ** -model.surprise_one({"count": 12}) == pytest.approx(np.mean(first >= 12), rel=0.1)

    logged, seen = NewtonPoissonEB(truncated=True), first[first > 0]
    logged.learn_many(seen)
    assert 10 ** -logged.surprise_one({"count": 4}) == pytest.approx(np.mean(seen >= 4), rel=0.03)
