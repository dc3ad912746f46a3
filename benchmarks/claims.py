"""Simulations of what groups, drift, flags, totals and unseen units promise."""

import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy import stats

from online_eb import MixingDistribution, NewtonPoissonEB, discoveries, empirical_mse, regret
from online_eb.batch import DirichletProcessEB
from online_eb.datasets import PAPER_PRIORS, WEIBULL, PoissonMixture, Prior
from online_eb.errors import ConvergenceWarning


def learnt(data: object, **options: object) -> NewtonPoissonEB:
    model = NewtonPoissonEB(**options)
    model.learn_many(data)
    return model


def groups(seed: int) -> list[float]:
    """Mean squared errors with groups, pooled and apart, for 300 groups of about 20 units."""
    rng = np.random.default_rng(seed)
    labels = rng.integers(0, 300, 6000)
    rates = rng.lognormal(1, 0.5, 300)[labels] * rng.gamma(8, 1 / 8, 6000)
    data, apart = {"count": rng.poisson(rates), "g": labels}, np.empty(6000)
    for own in (labels == label for label in range(300)):
        apart[own] = learnt(data["count"][own]).predict_many(data["count"][own])
    guesses = learnt(data, by="g").predict_many(data), learnt(data).predict_many(data), apart
    return [empirical_mse(guess, rates) for guess in guesses]


def drift(case: tuple[int, int, int]) -> float:
    """Regret with a memory over the default's, five memories after a shift that ends a hundred."""
    old, new, memory = case
    before = PoissonMixture(PAPER_PRIORS[old], seed=old).sample(100 * memory).counts
    counts = np.r_[before, PoissonMixture(PAPER_PRIORS[new], seed=9).sample(5 * memory).counts]
    truth: MixingDistribution = PAPER_PRIORS[new].oracle()
    return regret(learnt(counts, memory=memory).prior, truth) / regret(learnt(counts).prior, truth)


def false_flags(case: tuple[Prior, int, int]) -> float:
    """The false share of flags for the top fifth of rates, when 10% is asked for."""
    prior, n, seed = case
    counts, rates, e = PoissonMixture(prior, exposures=WEIBULL, seed=seed).sample(n)
    data, above = {"count": counts, "e": e}, float(prior.quantile(np.array(0.8)))
    flagged = discoveries(learnt(data, exposure="e").score_many(data, above=above)[:, 3], 0.1)
    return (rates[flagged] <= above).sum() / max(flagged.sum(), 1)


def covered(case: tuple[Prior, int, int]) -> list[bool]:
    """Whether 90% intervals hold the total rate and the next count, for counts of 0 and above 3."""
    prior, n, seed = case
    (counts, rates, _), hits = PoissonMixture(prior, seed=seed).sample(n), []
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        fit = DirichletProcessEB(thin=16).fit(counts)
    for rule, chosen in {"=0": counts == 0, ">3": counts > 3}.items():
        total, truth = fit.total(rule), rates[chosen].sum()
        following = np.random.default_rng([1, seed]).poisson(truth)
        hits += [total.rate_low <= truth <= total.rate_high]
        hits += [total.count_low <= following <= total.count_high]
    return hits


def unseen(shape: float) -> np.ndarray:
    """The estimate, its interval and Chao's bound, over the truth, for gamma rates of mean 1.5."""
    ratios = []
    for seed in range(10):
        dataset = PoissonMixture(
            Prior("gamma", stats.gamma(shape, scale=1.5 / shape).ppf), seed=seed
        )
        counts = dataset.sample(10_000).counts
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            found = DirichletProcessEB(truncated=True).fit(counts[counts > 0]).unseen()
        ratios.append([found.estimate, found.low, found.high, found.at_least] / np.sum(counts == 0))
    return np.median(ratios, axis=0)


if __name__ == "__main__":
    np.set_printoptions(precision=3, suppress=True)
    with ProcessPoolExecutor() as pool:
        print("groups, pooled, apart:", np.mean(list(pool.map(groups, range(10))), axis=0))
        shifts = [(old, new, 1000) for old in range(4) for new in range(4) if old != new]
        print("drift, between the paper's priors:", np.array(list(pool.map(drift, shifts))))
        for n in (1000, 100_000):
            cases = [(prior, n, seed) for prior in PAPER_PRIORS for seed in range(50)]
            shares = np.reshape(list(pool.map(false_flags, cases)), (4, -1)).mean(axis=1)
            hits = np.reshape(list(pool.map(covered, cases)), (4, -1, 4)).mean(axis=1)
            print(f"n = {n:,}, by prior: false flags {shares}; totals covered\n{hits}")
        for shape, ratios in zip((10, 3, 1, 0.3), pool.map(unseen, (10, 3, 1, 0.3)), strict=True):
            print(f"unseen over the truth, gamma shape {shape}:", ratios)
