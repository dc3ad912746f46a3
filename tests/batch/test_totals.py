import numpy as np
import pytest
from scipy import integrate, stats

from online_eb import InputError, MergingMonitor, NewtonPoissonEB, hellinger, load
from online_eb.batch import NPMLE, DirichletProcessEB, Snapshot, totals

pytestmark = pytest.mark.filterwarnings("ignore::online_eb.errors.ConvergenceWarning")


@pytest.mark.slow
def test_totals_cover_where_a_fixed_g_would_not(rng):
    hits = []
    for _ in range(40):
        rates = rng.gamma(1.5, 1, 5000)
        counts = rng.poisson(rates)
        fit, none = DirichletProcessEB(iterations=2000, burn_in=500).fit(counts), counts == 0
        total = fit.total("=0")
        fixed = 1.645 * fit.prior.posterior_std(0) * np.sqrt(none.sum())
        truth = rates[none].sum()
        hits.append(
            [
                total.rate_low <= truth <= total.rate_high,
                total.count_low <= rng.poisson(truth) <= total.count_high,
                abs(truth - total.rate) <= fixed,
            ]
        )
    rate, count, plug_in = np.mean(hits, axis=0)
    assert min(rate, count) >= 0.8
    assert plug_in < 0.75


def test_an_outlier_keeps_its_share_of_a_total(rng):
    total = DirichletProcessEB().fit(np.r_[rng.poisson(1, 1000), 400]).total(">50")
    assert (total.rate_low, total.rate_high) == pytest.approx(
        stats.gamma(400).interval(0.9), rel=0.02
    )


def test_one_cluster_gives_the_conjugate_total(rng):
    counts = rng.poisson(2, 400)
    fit = DirichletProcessEB(concentration=1e-9, iterations=9000).fit(counts)
    exact = stats.gamma(0.5 + counts.sum(), scale=(counts > 2).sum() / (400 + 1 / counts.max()))
    total = fit.total(lambda y: y > 2, periods=2)
    assert (total.units, total.observed) == ((counts > 2).sum(), counts[counts > 2].sum())
    assert (total.rate_low, total.rate_high) == pytest.approx(exact.interval(0.9), rel=0.005)
    assert total.count == pytest.approx(2 * exact.mean(), rel=0.005)


def test_totals_with_exposures_several_counts_and_no_unit(rng):
    rates, exposures = rng.gamma(3, 1, (3000, 1)) * [1, 0.2], rng.uniform(0.5, 2, 3000)
    exposures[:50] = 0
    counts = rng.poisson(rates * exposures[:, None])
    fit = DirichletProcessEB(iterations=300, burn_in=100).fit(
        Snapshot.from_counts(counts, exposures)
    )
    few = counts.sum(axis=1) <= 3
    total = fit.total("<= 3")
    assert total.rate == pytest.approx(rates[few].sum(axis=0), rel=0.08)
    assert total.count == pytest.approx(exposures[few] @ rates[few], rel=0.08)
    nobody = fit.total(">999")
    assert (nobody.units, nobody.rate_high, nobody.count_high) == (0, [0, 0], [0, 0])
    with pytest.raises(InputError, match="such as =0"):
        fit.total("many")


def test_the_truncated_sampler_matches_quadrature_for_one_cluster():
    counts, exposures = np.array([1, 1, 1, 2, 1, 3, 1]), np.array([1, 1, 2, 2, 0.5, 2, 1])
    data = Snapshot.from_counts(counts, exposures)
    fit = DirichletProcessEB(concentration=1e-9, iterations=40_000, truncated=True).fit(data)
    base = stats.gamma(3, scale=10 / 9.5 * (6 / 11) / 3)  # the mean, with Turing's unseen units

    def density(rate):
        seen = stats.poisson.pmf(counts, rate * exposures) / -np.expm1(-rate * exposures)
        return base.pdf(rate) * seen.prod()

    mean = integrate.quad(lambda r: r * density(r), 0, 20)[0] / integrate.quad(density, 0, 20)[0]
    assert fit.prior.mean == pytest.approx(mean, rel=0.02)


@pytest.mark.parametrize("method", [DirichletProcessEB, NPMLE])
@pytest.mark.parametrize("exposed", [False, True])
def test_truncated_references_recover_the_rule(rng, method, exposed):
    exposures = rng.choice([0.5, 1, 2], 20_000) if exposed else np.ones(20_000)
    counts = rng.poisson(rng.gamma(3, 0.5, 20_000) * exposures)
    data = Snapshot.from_counts(counts[counts > 0], exposures[counts > 0] if exposed else None)
    right, naive = (method(truncated=flag).fit(data).prior for flag in (True, False))
    exact = [(3 + y) / 3 for y in (1, 2, 3)]
    assert right.posterior_mean([1, 2, 3]) == pytest.approx(exact, rel=0.05)
    assert naive.posterior_mean(1) > 1.3 * exact[0]
    assert hellinger(right, type(right).gamma(3, 2), truncated=True) < 0.02
    with pytest.raises(InputError, match="cannot hold a count of zero"):
        method(truncated=True).fit([0, 1])


def test_unseen_units_are_bounded_from_below_only(rng):
    counts = rng.poisson(rng.gamma(3, 0.5, 10_000))
    faint = rng.poisson(0.0005, 50_000)  # five times the units, and 25 more records
    results = []
    for whole in (counts, np.r_[counts, faint]):
        monitor = MergingMonitor(NewtonPoissonEB(truncated=True), every="never")
        monitor.learn_many(whole[whole > 0])
        assert monitor.check().diverged is False
        results.append(monitor.unseen())
    plain, hidden = results
    assert plain.at_least < plain.estimate
    assert plain.low < (counts == 0).sum() < plain.high
    assert hidden.estimate == pytest.approx(plain.estimate, rel=0.2)
    assert hidden.high < (faint == 0).sum()
    assert "no upper limit" in hidden.verdict


def test_a_monitor_with_memory_compares_with_recent_records(rng, tmp_path):
    before, after = rng.poisson(rng.gamma(2, 1, 20_000)), rng.poisson(rng.gamma(9, 1, 10_000))
    monitor = MergingMonitor(NewtonPoissonEB(memory=1000), every="never")
    monitor.learn_many(np.r_[before, after[:-500]])
    monitor.save(tmp_path / "model")
    monitor = load(tmp_path / "model")
    for count in after[-500:]:
        monitor.learn_one({"count": count})
    assert monitor.recent == Snapshot.from_counts(after[-2000:])
    assert monitor.snapshot.n == monitor.check().n == 30_000
    assert monitor.history[-1].diverged is False

    stale = MergingMonitor(NewtonPoissonEB(memory=1000), every="never")
    stale.learn_many(before)
    stale.model.learn_many(after)
    with pytest.warns(UserWarning, match="DIVERGES"):
        assert stale.check().diverged


def test_unseen_units_come_from_two_fits_that_kept_different_numbers_of_draws(rng):
    counts = rng.poisson(1.5, 3000)
    snapshot = Snapshot.from_counts(counts[counts > 0])
    short, longer = (
        DirichletProcessEB(iterations=length, truncated=True, doublings=0).sample(snapshot)
        for length in (1500, 2000)
    )
    found = totals.unseen(short.draws, longer.draws, snapshot, 0.9, seed=0)
    assert found.low < found.estimate < found.high
    assert found.estimate == pytest.approx(3000 * np.exp(-1.5), rel=0.3)
