import numpy as np
import pytest
from river import evaluate, metrics
from scipy import integrate, stats

from online_eb import NewtonPoissonEB
from online_eb.datasets import PAPER_PRIORS, UNIFORM, PoissonMixture, paper_upper

DENSITIES = [
    stats.weibull_min(3, scale=5).pdf,
    stats.uniform(0, 3).pdf,
    stats.halfnorm.pdf,
    lambda rate: 2 * rate * stats.halfcauchy.pdf(rate**2),
]


@pytest.mark.parametrize(("prior", "density"), list(zip(PAPER_PRIORS, DENSITIES, strict=True)))
@pytest.mark.parametrize("y", [0, 3, 14])
def test_oracles_match_quadrature(prior, density, y):
    def moment(k):
        return integrate.quad(
            lambda r: r**k * stats.poisson.pmf(y, r) * density(r), 0, 80, points=[3, 9], epsabs=0
        )[0]

    mean = moment(1) / moment(0)
    assert prior.oracle().posterior_mean(y) == pytest.approx(mean, rel=5e-4)
    assert prior.oracle(2).posterior_mean([y, 1])[0] == pytest.approx(mean, rel=2e-3)


def test_the_stream_and_its_sample_are_the_same_draws():
    dataset = PoissonMixture(UNIFORM, dim=2, exposures=UNIFORM, seed=3)
    counts, rates, exposures = dataset.sample(5000)
    x, y = list(dataset.take(5000))[-1]
    assert x == {"a": counts[-1, 0], "b": counts[-1, 1], "exposure": exposures[-1]}
    assert list(y.values()) == rates[-1].tolist()
    assert counts.mean() == pytest.approx(1.5 * 1.5, rel=0.05)


def test_river_evaluates_a_learner_on_the_stream():
    dataset = PoissonMixture(seed=0)
    error = evaluate.progressive_val_score(dataset.take(5000), NewtonPoissonEB(), metrics.MSE())
    counts, rates, _ = dataset.sample(5000)
    best = np.mean((dataset.prior.oracle().posterior_mean(counts) - rates) ** 2)
    assert best < error.get() < 1.1 * best


def test_the_papers_upper_end():
    assert paper_upper([0] * 999 + [2]) == 4
    assert paper_upper([[9, 9]] * 999 + [[9, 50]]).tolist() == [21, 50]
