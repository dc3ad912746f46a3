"""Fitting each method to a sample, and scoring it as the paper does."""

import time
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from online_eb import (
    JointNewtonPoissonEB,
    NewtonPoissonEB,
    empirical_mse,
    empirical_regret,
    hellinger,
)
from online_eb.batch import NPMLE, DirichletProcessEB, GammaPoisson, Robbins
from online_eb.datasets import PoissonMixture, Prior, Sample, paper_upper
from online_eb.errors import ConvergenceWarning

POINTS = (5000, 1000, 500, 100, 50, 10)
PAPER, NEAL, DP, DEFAULT = "paper's Newton", "DP, Algorithm 8", "DP", "default learner"
PLAIN = "plain recursion"


class Plan(NamedTuple):
    sizes: tuple[int, ...]
    larger: tuple[int, ...]
    """Further sizes, for one count."""
    seeds: tuple[int, int]
    """For one count and for two. Algorithm 8 runs on the first seed only."""
    table_seeds: int
    iterations: int


FULL = Plan((50, 100, 200, 400, 1000, 2000, 4000, 8000), (30_000, 10**5, 10**6), (10, 3), 200, 5000)
QUICK = Plan((50, 200), (1000,), (2, 1), 3, 100)


class Result(NamedTuple):
    prior: str
    dim: int
    n: int
    seed: int
    method: str
    e_regret: float
    to_oracle: float
    """The mean squared distance from the oracle's estimates: E-regret without its noise."""
    to_dp: float
    hellinger_to_dp: float
    units: float
    seconds: float


class Run(NamedTuple):
    results: list[Result]
    picture: tuple[Sample, dict[str, np.ndarray]] | None
    """A sample and each method's estimates, for the first seed."""


def grid_sizes(case: tuple[Plan, Prior, int]) -> np.ndarray:
    """E-mse and E-regret of the paper's recursion, shaped (2, grid sizes, seeds)."""
    plan, prior, n = case
    oracle, out = prior.oracle(), np.empty((2, len(POINTS), plan.table_seeds))
    for seed in range(plan.table_seeds):
        counts, rates, _ = PoissonMixture(prior, seed=1000 * n + seed).sample(n)
        best = estimates(oracle, counts[:, None])[:, 0]
        for k, points in enumerate(POINTS):
            model = NewtonPoissonEB.fixed_grid(paper_upper(counts), points)
            model.learn_many(counts)
            ours = model.predict_many(counts)
            out[:, k, seed] = empirical_mse(ours, rates), empirical_regret(ours, best, rates)
    return out


def compare(case: tuple[Plan, Prior, int, int, int]) -> Run:
    """Every method on one sample."""
    plan, prior, dim, n, seed = case
    sample = PoissonMixture(prior, dim, seed=1000 * n + seed).sample(n)
    counts, rates = sample.counts.reshape(n, dim), sample.rates.reshape(n, dim)
    oracle = prior.oracle()
    found = {"oracle": np.hstack([estimates(oracle, column[:, None]) for column in counts.T])}
    fits, results = {}, []
    for name, method in methods(plan, sample.counts, with_neal=seed == 0 and n in plan.sizes):
        started = time.process_time()
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            method.fit(sample.counts) if hasattr(method, "fit") else method.learn_many(counts)
        seconds = time.process_time() - started
        fit = fits[name] = getattr(method, "prior", method)
        found[name] = estimates(fit, counts)
        is_learner = name in (PAPER, PLAIN, DEFAULT)
        scores = (
            empirical_regret(found[name], found["oracle"], rates),
            empirical_mse(found[name], found["oracle"]),
            empirical_mse(found[name], found[DP]),
            hellinger(fit, fits[DP]) if is_learner else np.nan,
            n * len(fit.weights) if is_learner else getattr(method, "units", np.nan),
        )
        results.append(Result(prior.name, dim, n, seed, name, *scores, seconds))
    return Run(results, (sample, found) if NEAL in fits else None)


def methods(plan: Plan, counts: np.ndarray, with_neal: bool) -> Iterator[tuple[str, Any]]:
    """The DP first, as the others are measured against it. Both samplers share one posterior."""
    chain = {"iterations": plan.iterations, "burn_in": plan.iterations // 5}
    yield DP, DirichletProcessEB(**chain)
    if with_neal:
        yield NEAL, DirichletProcessEB("neal8", **chain)
    if counts.ndim == 1:
        yield PAPER, NewtonPoissonEB.fixed_grid(paper_upper(counts), 1000, gamma=0.99)
        yield PLAIN, NewtonPoissonEB(refine=False)
        yield DEFAULT, NewtonPoissonEB()
    else:
        yield PAPER, JointNewtonPoissonEB.fixed_grid(paper_upper(counts), 201, gamma=1)
        yield PLAIN, JointNewtonPoissonEB(("a", "b"), refine=False)
        yield DEFAULT, JointNewtonPoissonEB(("a", "b"))
    yield from {"NPMLE": NPMLE(), "gamma-Poisson": GammaPoisson(), "Robbins": Robbins()}.items()


def estimates(rule: Any, counts: np.ndarray) -> np.ndarray:
    """Posterior means for counts shaped (n, dim), worked out once for each distinct record."""
    if counts.shape[1] == 1:
        distinct, inverse = np.unique(counts[:, 0], return_inverse=True)
    else:
        distinct, inverse = np.unique(counts, axis=0, return_inverse=True)
    return rule.posterior_mean(distinct)[inverse].reshape(counts.shape)
