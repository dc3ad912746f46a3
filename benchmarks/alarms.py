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


def alarms(seed: int) -> tuple[list[tuple[bool, bool, bool]], bool]:
    """For each check of an i.i.d. stream, whether the learner refines, diverges and misfits.

    Then whether 8,000 sorted counts raise an alarm.
    """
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
    fair = MergingMonitor(model)
    unfair = MergingMonitor(NewtonPoissonEB(), every=8000)
    fair.learn_many(data)
    unfair.learn_many(np.sort(counts))
    if errors := [check.error for check in fair.history + unfair.history if check.error]:
        raise RuntimeError(errors)
    checks = [(model.refine, check.diverged, check.misfit) for check in fair.history]
    return checks, unfair.history[0].is_alarm


if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
        fair, caught = zip(*pool.map(alarms, range(int(sys.argv[1]))), strict=True)
    refines, diverged, misfit = np.concatenate(fair).T
    for name, chosen in {"default learners": refines, "the paper's recipe": ~refines}.items():
        alarms_raised = f"{diverged[chosen].sum()} diverged, {misfit[chosen].sum()} misfit"
        print(f"{name}, {chosen.sum()} checks: {alarms_raised}")
    print(f"sorted streams caught: {sum(caught)} of {len(caught)}")
