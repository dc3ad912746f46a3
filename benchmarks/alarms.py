"""How often the monitor raises an alarm, on i.i.d. streams and on sorted ones."""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from online_eb import JointNewtonPoissonEB, MergingMonitor, NewtonPoissonEB

PRIORS = [
    lambda rng, n: 5 * rng.weibull(3, n),
    lambda rng, n: rng.uniform(0, 3, n),
    lambda rng, n: np.abs(rng.normal(size=n)),
    lambda rng, n: np.sqrt(np.abs(rng.standard_cauchy(n))),
    lambda rng, n: rng.exponential(0.03, n),
    lambda rng, n: rng.choice([1.0, 8.0], n),
    lambda rng, n: rng.gamma(4, 1, n) * (rng.random(n) < 0.3),
    lambda rng, n: rng.gamma(30, 10, n),
]


def alarms(seed: int) -> tuple[list[bool], bool]:
    """Those of one i.i.d. stream, and whether 8,000 sorted counts raise one."""
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(seed)
    rates = PRIORS[seed % len(PRIORS)](rng, 8000)
    counts, e = rng.poisson(rates), rng.choice([0.3, 1, 4], 8000)
    model, data = [
        (NewtonPoissonEB(), counts),
        (NewtonPoissonEB.fixed_grid(counts.max() + 4), counts),
        (NewtonPoissonEB(exposure="e"), np.column_stack([rng.poisson(rates * e), e])),
        (JointNewtonPoissonEB(("a", "b")), np.column_stack([counts, rng.poisson(rates)])[:1000]),
    ][seed // len(PRIORS) % 4]
    fair, unfair = MergingMonitor(model), MergingMonitor(NewtonPoissonEB(), every=8000)
    fair.learn_many(data)
    unfair.learn_many(np.sort(counts))
    if errors := [check.error for check in fair.history + unfair.history if check.error]:
        raise RuntimeError(errors)
    return [check.diverged for check in fair.history], unfair.history[0].diverged


if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
        fair, caught = zip(*pool.map(alarms, range(int(sys.argv[1]))), strict=True)
    print(f"false alarms: {sum(map(sum, fair))} in {sum(map(len, fair))} checks")
    print(f"sorted streams caught: {sum(caught)} of {len(caught)}")
