"""The default learner's regret over that of the paper's recipe and of the NPMLE.

Regret is the mean squared distance from the oracle's estimate over the sample's records.
"""

from collections.abc import Callable

import numpy as np
from scipy import stats

from online_eb import NewtonPoissonEB, empirical_mse
from online_eb.batch import NPMLE
from online_eb.datasets import PAPER_PRIORS, PoissonMixture, Prior, paper_upper

Quantiles = Callable[[np.ndarray], np.ndarray]
SEEDS = 20


def mix(share: float, low: Quantiles, high: Quantiles) -> Quantiles:
    return lambda u: np.where(u < share, low(u / share % 1), high((u - share) / (1 - share) % 1))


OTHERS = (
    Prior("rare events", stats.expon(scale=0.03).ppf),
    Prior("two modes", mix(0.6, stats.gamma(10, scale=0.2).ppf, stats.gamma(40, scale=0.35).ppf)),
    Prior("many zeros", mix(0.7, np.zeros_like, stats.gamma(4).ppf)),
    Prior("hundreds", stats.gamma(30, scale=10).ppf),
    Prior("three atoms", lambda u: np.array([1.0, 5.0, 12.0])[(3 * u).astype(int)]),
)


def ratios(prior: Prior, n: int) -> np.ndarray:
    """Against each peer, the geometric mean over seeds."""
    oracle, found = prior.oracle(), []
    for seed in range(100, 100 + SEEDS):
        counts = PoissonMixture(prior, seed=seed).sample(n).counts
        models = NewtonPoissonEB(), NewtonPoissonEB.fixed_grid(paper_upper(counts))
        for model in models:
            model.learn_many(counts)
        distinct, inverse = np.unique(counts, return_inverse=True)
        fits = oracle, *(model.prior for model in models), NPMLE().fit(counts).prior
        best, *rules = (fit.posterior_mean(distinct)[inverse] for fit in fits)
        ours, *theirs = (empirical_mse(rule, best) for rule in rules)
        found.append(ours / np.array(theirs))
    return stats.gmean(found)


def main() -> None:
    table = {p.name: [ratios(p, n) for n in (500, 8000, 100_000)] for p in PAPER_PRIORS + OTHERS}
    table["the paper's four"] = stats.gmean([table[prior.name] for prior in PAPER_PRIORS])
    print("over the paper's recipe / over the NPMLE, at n = 500, 8,000 and 100,000")
    for name, row in table.items():
        print(f"  {name:<18}", *(f"{a:7.3f} / {b:<7.2f}" for a, b in row))
    print("targets for the paper's four over its recipe: 0.33 at 8,000 and 0.14 at 100,000")


if __name__ == "__main__":
    main()
