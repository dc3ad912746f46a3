"""The default learner's regret over that of the paper's recipe, on the same samples.

Regret is the mean squared distance from the oracle's estimate over the sample's records.
"""

from collections.abc import Callable

import numpy as np
from scipy import stats

from online_eb import MixingDistribution, NewtonPoissonEB, empirical_mse

Quantiles = Callable[[np.ndarray], np.ndarray]
SEEDS = 20


def mix(share: float, low: Quantiles, high: Quantiles) -> Quantiles:
    return lambda u: np.where(u < share, low(u / share % 1), high((u - share) / (1 - share) % 1))


PAPER: dict[str, Quantiles] = {
    "Weibull": stats.weibull_min(3, scale=5).ppf,
    "uniform": stats.uniform(0, 3).ppf,
    "half-Gaussian": stats.halfnorm.ppf,
    "root of half-Cauchy": lambda u: np.sqrt(stats.halfcauchy.ppf(u)),
}
OTHERS: dict[str, Quantiles] = {
    "rare events": stats.expon(scale=0.03).ppf,
    "two modes": mix(0.6, stats.gamma(10, scale=0.2).ppf, stats.gamma(40, scale=0.35).ppf),
    "many zeros": mix(0.7, np.zeros_like, stats.gamma(4).ppf),
    "hundreds": stats.gamma(30, scale=10).ppf,
}


def ratio(quantiles: Quantiles, n: int) -> float:
    """The geometric mean over seeds."""
    edges = np.r_[np.linspace(0, 0.99, 1981), 1 - np.geomspace(0.01, 1e-10, 4000)[1:]]
    oracle = MixingDistribution(quantiles((edges[1:] + edges[:-1]) / 2), np.diff(edges))
    ratios = []
    for seed in range(100, 100 + SEEDS):
        rng = np.random.default_rng(seed)
        counts = rng.poisson(quantiles(rng.random(n)))
        distinct, inverse = np.unique(counts, return_inverse=True)
        best, high = oracle.posterior_mean(distinct)[inverse], np.quantile(counts, 0.99)
        upper = max(counts.max(), np.ceil(high + 4 * np.sqrt(max(high, 1))))
        regrets = []
        for model in (NewtonPoissonEB(), NewtonPoissonEB.fixed_grid(upper)):
            model.learn_many(counts)
            regrets.append(empirical_mse(model.predict_many(counts), best))
        ratios.append(regrets[0] / regrets[1])
    return stats.gmean(ratios)


def main() -> None:
    for n, target in [(8_000, 0.33), (100_000, 0.14)]:
        ratios = {name: ratio(quantiles, n) for name, quantiles in (PAPER | OTHERS).items()}
        overall = stats.gmean([ratios[name] for name in PAPER])
        print(f"n = {n:,}: {overall:.3f} over the paper's priors (at most {target})")
        print("".join(f"  {name:<20} {value:.3f}\n" for name, value in ratios.items()), end="")


if __name__ == "__main__":
    main()
