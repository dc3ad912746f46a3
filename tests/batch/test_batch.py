import itertools

import numba
import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy import signal, special, stats

from online_eb import InputError, MixingDistribution, hellinger
from online_eb.batch import NPMLE, DirichletProcessEB, GammaPoisson, Robbins, Snapshot
from online_eb.batch.diagnostics import rhat_and_ess
from online_eb.batch.histogram import room_for
from online_eb.batch.langevin import move_all
from online_eb.batch.reweighting import reweigh
from online_eb.batch.row_likelihoods import Atoms, BaseMeasure
from online_eb.batch.table import Table
from online_eb.datasets import UNIFORM
from online_eb.errors import ConvergenceWarning


def partitions(items):
    if not items:
        yield []
        return
    for rest in partitions(items[1:]):
        yield [[items[0]], *rest]
        for i, block in enumerate(rest):
            yield [*rest[:i], [items[0], *block], *rest[i + 1 :]]


def enumerated_predictive(counts, exposures, queries, c):
    a = 3 if counts.shape[1] == 1 else 2
    b, total, evidence = a * exposures.sum() / counts.sum(axis=0), 0, 0
    for blocks in partitions(list(range(len(counts)))):
        weight, pmf = 1.0, c * stats.nbinom.pmf(queries, a, b / (b + 1)).prod(axis=1)
        for block in blocks:
            s, r = a + counts[block].sum(axis=0), b + exposures[block].sum()
            marginal = special.gamma(s) / special.gamma(a) * b**a / r**s
            weight *= c * special.gamma(len(block)) * marginal.prod()
            pmf += len(block) * stats.nbinom.pmf(queries, s, r / (r + 1)).prod(axis=1)
        total, evidence = total + weight * pmf / (c + len(counts)), evidence + weight
    return total / evidence


@pytest.mark.parametrize("sampler", ["histogram", "neal8"])
@pytest.mark.parametrize(("dim", "c"), [(1, 1.0), (2, 2.5)])
@pytest.mark.parametrize("exposures", [[1] * 7, [0.5, 0.5, 2, 1, 3, 0.7, 1]])
def test_samplers_match_enumeration(sampler, dim, c, exposures):
    counts = np.array([[0, 0, 1, 3, 3, 6, 11], [1, 1, 0, 4, 2, 0, 5]]).T[:, :dim]
    queries = np.array(list(itertools.product([0, 2, 5, 9], repeat=dim)))
    exact = enumerated_predictive(counts, np.array(exposures, float), queries, c)
    fit = DirichletProcessEB(sampler, c, iterations=40_000).fit(
        Snapshot.from_counts(counts, exposures)
    )
    assert fit.prior.pmf(queries.squeeze()) == pytest.approx(exact, rel=0.025)


@pytest.mark.parametrize("dim", [1, 2])
def test_the_moves_for_many_records_match_enumeration_too(dim):
    counts = np.array([[0, 0, 1, 3, 3, 6, 11], [1, 1, 0, 4, 2, 0, 5]]).T[:, :dim]
    queries = np.array(list(itertools.product([0, 2, 5, 9], repeat=dim)))
    exact = enumerated_predictive(counts, np.ones(7), queries, 1.0)
    sampler = DirichletProcessEB(iterations=40_000)
    sampler.expects_more = True
    assert sampler.fit(counts).prior.pmf(queries.squeeze()) == pytest.approx(exact, rel=0.025)


def test_samplers_agree_and_bands_hold_the_oracle(rng):
    counts, y = rng.poisson(rng.gamma(2, 2, 2000)), np.arange(12)
    fast, slow = (DirichletProcessEB(s).fit(counts) for s in ("histogram", "neal8"))
    assert hellinger(fast.prior, slow.prior) < 0.006
    assert fast.prior.posterior_mean(y) == pytest.approx(slow.prior.posterior_mean(y), rel=0.025)
    assert 6 < slow.units / (5000 * 2000) < 25  # five fresh atoms, and the occupied ones
    low, high = fast.band(y, level=0.99)
    assert ((low < (2 + y) / 1.5) & ((2 + y) / 1.5 < high) & (high - low < 2)).all()
    assert DirichletProcessEB().fit(counts[::-1]).prior == fast.prior


def test_binning_moves_the_posterior_little(rng):
    e = rng.lognormal(0, 1, 1500)
    snapshot = Snapshot.from_counts(rng.poisson(rng.gamma(2, 1, 1500) * e), e)
    exact, binned = (DirichletProcessEB(max_rows=rows).fit(snapshot).prior for rows in (None, 200))
    assert hellinger(exact, binned, [0.4, 1, 3]) < 0.012


@pytest.mark.parametrize(
    "method", [DirichletProcessEB(), DirichletProcessEB("neal8"), NPMLE(), GammaPoisson()], ids=str
)
def test_all_zeros(method):
    assert 0 <= method.fit(np.zeros(200)).prior.posterior_mean(0) < 0.01


@pytest.mark.parametrize("outlier", [10**4, 10**9])
def test_an_outlier_keeps_a_cluster_of_its_own(outlier, rng):
    fit = DirichletProcessEB().fit(np.r_[rng.poisson(3, 5000), outlier])
    assert hellinger(fit.prior, MixingDistribution([3])) < 0.04


def test_short_chains_warn(rng):
    with pytest.warns(ConvergenceWarning):
        DirichletProcessEB(iterations=12, burn_in=0, thin=1, doublings=0).fit(rng.poisson(3, 100))


def test_short_chains_are_lengthened_until_they_have_converged(rng):
    counts = rng.poisson(rng.gamma(1, 3, 2000))
    short = DirichletProcessEB(iterations=60, burn_in=0, thin=1, doublings=0).sample(counts)
    longer = DirichletProcessEB(iterations=60, burn_in=0, thin=1, doublings=9).sample(counts)
    assert (short.converged, longer.converged) == (False, True)
    assert longer.rhat < 1.05


@pytest.mark.parametrize("correlation", [0.3, 0.9])
@pytest.mark.parametrize("offset", [0, 0.3])
def test_diagnostics_match_arviz(correlation, offset, rng):
    traces = signal.lfilter([1], [1, -correlation], rng.normal(size=(4, 4000)))
    traces += offset * np.arange(4)[:, None]
    rhat, ess = rhat_and_ess(traces)
    assert rhat == pytest.approx(array_stats.rhat(traces, method="split"), rel=1e-9)
    assert ess == pytest.approx(array_stats.ess(traces, method="mean"), rel=0.02)


@pytest.mark.slow
def test_chains_mix_on_ten_million_records(rng):
    y = np.arange(30)
    frequencies = rng.multinomial(10**7, UNIFORM.oracle().pmf(y))
    fit = DirichletProcessEB(base="wide").sample(Snapshot.from_counts(y, None, frequencies))
    assert fit.rhat < 1.1
    assert hellinger(fit.prior, UNIFORM.oracle()) < 0.001


def test_the_move_of_all_atoms_keeps_the_posterior():
    """Two atoms, moved by it alone, against importance sampling from their prior."""
    counts, frequencies = np.array([[0.0], [2], [5], [9]]), np.array([6, 5, 4, 3])
    rng, shape, rate = np.random.default_rng(0), 3.0, 0.8

    @numba.njit
    def chain(rng):
        weights, atoms, draws = np.array([0.5, 0.5]), np.array([[1.0], [6.0]]), np.empty((10**6, 2))
        table = atoms**counts.T * np.exp(-atoms)
        for draw in draws:
            rows = Table(counts.copy(), np.ones(4), frequencies.copy())
            g = Atoms(weights, atoms, table, np.zeros(4))
            move_all(rows, g, BaseMeasure(shape, np.array([rate])), 1e4, rng, None, None)
            draw[0] = weights[0] * atoms[0, 0] + weights[1] * atoms[1, 0]
            draw[1] = weights[0] * weights[1]
        return draws

    shares = special.expit(rng.uniform(-4, 4, 10**6))
    weights, atoms = np.c_[shares, 1 - shares], rng.gamma(shape, 1 / rate, (10**6, 2))
    pmfs = [(weights * stats.poisson.pmf(y, atoms)).sum(axis=1) for y in counts[:, 0]]
    importance = np.exp(frequencies @ np.log(pmfs))
    exact = np.average(np.c_[(weights * atoms).sum(axis=1), weights.prod(axis=1)], 0, importance)
    assert chain(rng).mean(axis=0) == pytest.approx(exact, rel=0.02)


def test_the_wide_base_leaves_an_outlier_its_rate(rng):
    counts = np.r_[rng.poisson(1, 1000), 300]
    paper, wide = (DirichletProcessEB(base=base).sample(counts).prior for base in ("paper", "wide"))
    assert paper.posterior_mean(300) < 150
    assert wide.posterior_mean(300) == pytest.approx(300, rel=0.02)


def test_diagnostics_of_an_autoregression(rng):
    traces = signal.lfilter([1], [1, -0.8], rng.normal(size=(4, 20_000)))
    assert rhat_and_ess(traces) == pytest.approx((1, 80_000 / 9), rel=0.1)
    assert rhat_and_ess(traces + np.arange(4)[:, None])[0] > 1.15


@pytest.mark.parametrize("outlier", [5, 10**6])
def test_npmle_is_optimal(outlier, rng):
    counts = np.r_[rng.poisson(rng.choice([0, 2, 9], 5000)), outlier]
    fit = NPMLE().fit(counts)
    assert fit.gap <= 1e-6
    slopes = stats.poisson.pmf(counts, np.linspace(0, 20, 99)[:, None]) / fit.prior.pmf(counts)
    assert slopes.mean(axis=1).max() < (1.001 if outlier == 5 else 1.05)
    assert fit.prior.posterior_mean(outlier) > 0.5 * outlier


def test_npmle_in_two_dimensions_with_exposure(rng):
    truth, e = MixingDistribution([[1, 6], [5, 1]]), rng.uniform(0.5, 2, 3000)
    snapshot = Snapshot.from_counts(rng.poisson(truth.sample(3000, rng) * e[:, None]), e)
    assert hellinger(NPMLE().fit(snapshot).prior, truth) < 0.07


def test_the_gamma_fit_solves_the_likelihood_equations(rng):
    counts = rng.negative_binomial(2, 0.4, 3000)
    fit = GammaPoisson().fit(counts)
    assert fit.shape / fit.rate == pytest.approx(counts.mean(), rel=1e-5)
    slope = special.digamma(counts + fit.shape).mean() - special.digamma(fit.shape)
    assert slope == pytest.approx(np.log1p(1 / fit.rate), rel=1e-5)


def test_robbins():
    fit = Robbins().fit(Snapshot.from_counts([0, 1, 2], frequencies=[10, 4, 3]))
    assert fit.posterior_mean([0, 1, 2, 3]) == pytest.approx([0.4, 1.5, 0, np.nan], nan_ok=True)
    with pytest.raises(InputError, match="exposures"):
        Robbins().fit(Snapshot.from_counts([0, 1], [1, 2]))


def test_reweighing_keeps_the_posterior_of_the_weights(rng):
    """With three fixed atoms, that posterior is an integral over a triangle."""
    atoms = np.array([[0.5], [2.0], [5.0]])
    frequencies = np.array([9, 7, 5, 4, 3, 3, 2])
    likelihoods = stats.poisson.pmf(np.arange(7), atoms)
    least = 0.05  # no less than any bound that a move draws for itself

    @numba.njit
    def draws(rng):
        weights = np.full(3, 1 / 3)
        out = np.empty((40_000, 3))
        g = Atoms(weights, atoms, likelihoods, np.zeros(7))
        for k in range(len(out)):
            reweigh(frequencies, g, least, 2, room_for(g), rng)
            out[k] = weights
        return out

    side = np.arange(least + 0.001, 1, 0.002)
    points = np.array([(a, b, 1 - a - b) for a in side for b in side if a + b < 1 - least])
    density = np.exp(np.log(points @ likelihoods) @ frequencies) / points.prod(axis=1)
    found = draws(rng)
    for power in (1, 2):
        expected = np.average(points**power, axis=0, weights=density)
        np.testing.assert_allclose((found**power).mean(axis=0), expected, rtol=0.02)
