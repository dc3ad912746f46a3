"""The histogram sampler's cost beside Algorithm 8's, and what its binning costs in accuracy."""

from functools import partial

import numpy as np
from measure import seconds

from online_eb import MergingMonitor, NewtonPoissonEB, hellinger
from online_eb.batch import DirichletProcessEB, Snapshot
from online_eb.datasets import PAPER_PRIORS, ROOT_HALF_CAUCHY, WEIBULL, PoissonMixture


def main() -> None:
    rng = np.random.default_rng(0)
    rates = 5 * rng.weibull(3, 10**7)
    counts = rng.poisson(rates)
    for sampler in ("histogram", "neal8"):
        DirichletProcessEB(sampler).fit(counts[:9])  # compile, or load from the cache
    neal = seconds(partial(DirichletProcessEB("neal8").fit, counts[:8000]), 1)
    small, large = (
        seconds(partial(DirichletProcessEB().fit, Snapshot.from_counts(counts[:n])), 1)
        for n in (8000, 10**7)
    )
    print(f"n = 8,000: {small:.2f} s, {neal / small:.0f} times Algorithm 8's {neal:.1f} s")
    print(f"n = 10^7: {large:.2f} s, {large / small:.1f} of that")

    reference = DirichletProcessEB().fit(counts)
    distance = hellinger(reference.prior, WEIBULL.oracle())
    print(f"  R-hat {reference.rhat:.2f}, Hellinger from the truth {distance:.4f}")

    e = rng.lognormal(0, 1, 100_000)
    records = np.column_stack([rng.poisson(rates[: len(e)] * e), e])
    monitor = MergingMonitor(NewtonPoissonEB(exposure="e"), every="never")
    monitor.learn_many(records)
    check = seconds(monitor.check, 1)
    print(f"a check of 100,000 with exposures: {check:.2f} s, {check / neal:.2f} of it")
    coarse, fine = (DirichletProcessEB(max_rows=m).fit(monitor.snapshot).prior for m in (512, 4096))
    print(f"512 against 4,096 rows: Hellinger {hellinger(coarse, fine, [0.4, 1, 2.6]):.4f}")


def mixing() -> None:
    for prior in PAPER_PRIORS:
        snapshot = Snapshot.from_counts(PoissonMixture(prior, seed=5).sample(10**7).counts)
        for base in ("paper", "wide"):
            fits = [DirichletProcessEB(seed=seed, base=base).sample(snapshot) for seed in range(3)]
            print(
                f"n = 10^7, {prior.name}, {base} base: R-hat", *(f"{fit.rhat:.2f}" for fit in fits)
            )


def merging() -> None:
    regrets = np.empty((5, 2))
    for seed, row in enumerate(regrets):
        counts = PoissonMixture(ROOT_HALF_CAUCHY, seed=seed).sample(10**6).counts
        for k, n in enumerate((1000, 10**6)):
            monitor = MergingMonitor(NewtonPoissonEB(), every="never")
            monitor.learn_many(counts[:n])
            row[k] = monitor.check().regret
    early, late = regrets.mean(axis=0)
    print(f"heavy tail: regret between them {early:.3g} at 1,000, {late:.3g} at 10^6")


if __name__ == "__main__":
    main()
    mixing()
    merging()
