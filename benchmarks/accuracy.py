"""The default learner's regret beside three peers', and the coverage of its intervals.

Regret is the mean squared distance from the oracle's estimate over the sample's records. A ratio is
between means over seeds. The best peer is picked with hindsight, for each prior and size.
"""

import functools
import os
import warnings
from concurrent.futures import ProcessPoolExecutor

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the processes use every core already

import numpy as np
from priors import HELD_OUT, SHARP, SMOOTH
from scipy import stats

from online_eb import MixingDistribution, NewtonPoissonEB, discoveries
from online_eb.batch import NPMLE, GammaPoisson, Snapshot
from online_eb.datasets import PoissonMixture

PRIORS = SMOOTH + SHARP + HELD_OUT
SEEDS = 20
FIT_SIZES = (50, 500, 1000, 8000, 100_000)
STREAM_SIZES = (15, 63, 511, 8191, 131_071)  # just before a refinement, when G is at its oldest


@functools.cache
def oracle(prior: int) -> MixingDistribution:
    return PRIORS[prior].oracle()


def fitted(counts: np.ndarray) -> NewtonPoissonEB:
    """Return a learner that has learnt the counts as `online-eb fit` does."""
    model = NewtonPoissonEB()
    model.learn_summary(Snapshot.from_counts(counts))
    return model


def streamed(counts: np.ndarray, refine: bool = True) -> NewtonPoissonEB:
    model = NewtonPoissonEB(refine=refine)
    model.learn_many(counts)
    return model


def one_sample(case: tuple[int, int, int]) -> list[float]:
    """Our coverage, and the regrets of ours, the plain recursion, the NPMLE and a gamma fit."""
    prior, n, seed = case
    counts, rates, _ = PoissonMixture(PRIORS[prior], seed=10**7 + n + 1000 * seed).sample(n)
    model = fitted(counts) if n in FIT_SIZES else streamed(counts)
    with warnings.catch_warnings(action="ignore"):
        peers = streamed(counts, refine=False), NPMLE().fit(counts), GammaPoisson().fit(counts)
    distinct, sizes = np.unique(counts, return_counts=True)
    best = oracle(prior).posterior_mean(distinct)
    gaps = [method.prior.posterior_mean(distinct) - best for method in (model, *peers)]
    _, low, high = model.score_many(counts).T
    return [np.mean((low <= rates) & (rates <= high)), *(sizes @ gap**2 / n for gap in gaps)]


def any_flag(case: tuple[float, int, int]) -> bool:
    """Whether any unit is flagged as 10% above a rate that all of them have."""
    rate, n, seed = case
    counts = np.random.default_rng([n, seed]).poisson(rate, n)
    return bool(discoveries(fitted(counts).score_many(counts, above=1.1 * rate)[:, 3], 0.1).any())


def show(title: str, sizes: tuple[int, ...], table: np.ndarray, summarise: bool = True) -> None:
    print(f"\n{title}\n{'':18}", *(f"{n:>8,}" for n in sizes))
    rows = {prior.name: row for prior, row in zip(PRIORS, table, strict=True)}
    if summarise:
        rows["the twelve"] = stats.gmean(table[: -len(HELD_OUT)])
        rows["held out"] = stats.gmean(table[-len(HELD_OUT) :])
    for name, row in rows.items():
        print(f"{name:<18}", *(f"{value:8.2f}" for value in row))


def main() -> None:
    with ProcessPoolExecutor() as pool:
        for how, sizes in {"fit": FIT_SIZES, "stream": STREAM_SIZES}.items():
            cases = [(p, n, s) for p in range(len(PRIORS)) for n in sizes for s in range(SEEDS)]
            results = np.reshape(
                list(pool.map(one_sample, cases, chunksize=SEEDS)),
                (len(PRIORS), len(sizes), SEEDS, -1),
            )
            covered, ours, plain, npmle, gamma = np.moveaxis(results.mean(axis=2), -1, 0)
            best = np.min([plain, npmle, gamma], axis=0)
            show(
                f"{how}: regret over the best peer's",
                sizes,
                ours / best,
            )
            show(f"{how}: regret over the NPMLE's", sizes, ours / npmle)
            show(f"{how}: coverage of 90% intervals", sizes, covered, False)
            print(
                "the plain recursion over the best peer:",
                stats.gmean((plain / best)[: -len(HELD_OUT)]).round(1),
            )
        for rate, n in [(1, 50), (0.5, 100), (5, 100), (5, 2000), (50, 200)]:
            flagged = np.mean(
                list(pool.map(any_flag, [(rate, n, seed) for seed in range(200)], chunksize=20))
            )
            print(f"{n:,} units at the rate {rate}: {flagged:.1%} of samples flag")


if __name__ == "__main__":
    main()
