"""Coverage and width of 90% intervals, over gamma rates whose spread runs from none to wide.

The rival is a gamma G, averaged over its mean and over a flat prior on its coefficient of
variation. Coverage is worked out exactly for each sample, from the true posterior of each count.
"""

import itertools
import os
import sys
from concurrent.futures import ProcessPoolExecutor

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the processes use every core already

import numpy as np
from scipy import special, stats

from online_eb import MixingDistribution, NewtonPoissonEB

MEANS = (0.01, 0.1, 1, 10, 100)
SIZES = (50, 700, 9000, 100_000)
SIGNALS = (0, 0.5, 1.2, 2.5, 6)  # the variance of the rates, in standard errors of its estimate
WIDEST = 3.0  # of the coefficients of variation, in the sweep and in the rival's prior


def variations(mean: float, n: int) -> list[float]:
    """Coefficients of variation around the least that such a sample can show, and a wide one."""
    error = np.sqrt(2 / n) / mean
    return sorted({min(float(np.sqrt(signal * error)), 2.0) for signal in SIGNALS} | {1.0})


def rival(counts: np.ndarray, sizes: np.ndarray) -> MixingDistribution:
    n = sizes.sum()
    centre = max(sizes @ counts, 0.5) / n
    edges = np.geomspace(0.02 / np.sqrt(max(centre, 1) * np.sqrt(n)), WIDEST, 121)
    spreads = (edges[1:] * edges[:-1])[:, None]
    steps = np.linspace(-3, 3, 9)
    means = centre * np.exp(steps * np.sqrt((1 / centre + spreads) / n))
    logs = stats.nbinom.logpmf(counts[:, None, None], 1 / spreads, 1 / (1 + spreads * means))
    logs = np.tensordot(sizes, logs, 1) + np.log(np.diff(edges)[:, None] * np.sqrt(means))
    shares = special.softmax(logs)
    kept = shares > 1e-5
    return MixingDistribution(means[kept], shares[kept], scales=(means * spreads)[kept])


def one_sample(case: tuple[float, int, float, int]) -> list[float]:
    """Our coverage and mean width, and then the rival's."""
    mean, n, variation, seed = case
    rng = np.random.default_rng([n, seed])
    shape = variation**-2 if variation else 1e12
    counts, sizes = np.unique(rng.poisson(rng.gamma(shape, mean / shape, n)), return_counts=True)
    truth = stats.gamma(shape + counts, scale=1 / (shape / mean + 1))
    _, *ours = NewtonPoissonEB().fit(counts, w=sizes).score_many(counts).T
    g = rival(counts, sizes)
    theirs = np.transpose([g.posterior(count).interval() for count in counts])
    results = []
    for low, high in (ours, theirs):
        results += [sizes @ (truth.cdf(high) - truth.cdf(low)) / n, sizes @ (high - low) / n]
    return results


def main(seeds: int) -> None:
    with ProcessPoolExecutor() as pool:
        print("mean, n: for each variation, our coverage ± its error (the rival's), relative width")
        for mean, n in itertools.product(MEANS, SIZES):
            cells = []
            for variation in variations(mean, n):
                cases = [(mean, n, variation, seed) for seed in range(seeds)]
                results = np.array(list(pool.map(one_sample, cases, chunksize=10)))
                ours, width, theirs, their_width = results.mean(axis=0)
                error = stats.sem(results[:, 0])
                cells.append(
                    f"{variation:.2g}: {ours:.3f}±{error:.3f} ({theirs:.2f}) "
                    f"{width / their_width:.2f}"
                )
            print(f"{mean:g}, {n:,}:", " | ".join(cells), flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 200)
