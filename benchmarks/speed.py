"""Cost per record in batches, as ratios to peers timed in the same run."""

import functools

import numpy as np
from measure import seconds, side_by_side
from scipy import stats

from online_eb import JointNewtonPoissonEB, NewtonPoissonEB, empirical_mse
from online_eb.datasets import WEIBULL, PoissonMixture, paper_upper


class NumpyLoop:
    """The paper's recipe in one or two dimensions, as tight as NumPy allows.

    Likelihoods are tabulated, the trapezoid weights are folded into G once, and G is normalised
    only at the end. That leaves a product, a sum and an update in place for each record.
    """

    def __init__(self, counts: np.ndarray) -> None:
        self.counts = counts.tolist()
        self.is_joint = counts.ndim > 1
        self.grid = np.linspace(0, np.max(paper_upper(counts)), 201 if self.is_joint else 1000)
        self.rows = stats.poisson.pmf(np.arange(counts.max() + 1)[:, None], self.grid)
        widths = np.convolve(np.diff(self.grid), [0.5, 0.5])
        self.start = np.outer(widths, widths) if self.is_joint else widths

    def learn(self) -> None:
        masses = self.start / self.start.sum()
        posterior = np.empty_like(masses)
        rows = list(self.rows)
        steps = (2.0 + np.arange(len(self.counts))) ** (-1 if self.is_joint else -0.99)
        gains = (steps / np.cumprod(1 - steps)).tolist()
        if self.is_joint:
            for (a, b), gain in zip(self.counts, gains, strict=True):
                evidence = rows[a] @ masses @ rows[b]
                np.multiply(masses, rows[b], out=posterior)
                posterior *= (gain / evidence * rows[a])[:, None]
                masses += posterior
        else:
            for y, gain in zip(self.counts, gains, strict=True):
                np.multiply(masses, rows[y], out=posterior)
                posterior *= gain / masses.dot(rows[y])
                masses += posterior
        self.masses = masses / masses.sum()

    def estimates(self) -> np.ndarray:
        y = np.array(self.counts)
        rows = self.rows
        moments = rows * self.grid
        if not self.is_joint:
            return (moments @ self.masses / (rows @ self.masses))[y]
        tops = [moments @ self.masses @ rows.T, rows @ self.masses @ moments.T]
        return (np.stack(tops, -1) / (rows @ self.masses @ rows.T)[..., None])[*y.T]


def against_numpy(model: NewtonPoissonEB | JointNewtonPoissonEB, dim: int, records: int) -> None:
    """The loop's time for a record does not depend on n, so it is timed on fewer."""
    counts = PoissonMixture(dim=dim, seed=0).sample(records).counts
    few = counts[: 20_000 // dim**2]
    peer = NumpyLoop(few)
    loop, ours = side_by_side(peer.learn, lambda: model.clone().learn_many(counts), rounds=5)
    loop /= len(few)
    ours /= records
    best = WEIBULL.oracle().posterior_mean(np.arange(few.max() + 1))[few]
    small = model.clone()
    small.learn_many(few)
    regrets = [empirical_mse(g, best) for g in (small.predict_many(few), peer.estimates())]
    print(
        f"learn_many, {records:,} records of {dim} count(s), refine={model.refine}: "
        f"{ours * 1e9:.0f} ns, {loop / ours:.0f} times NumPy's {loop * 1e9:.0f} ns; "
        f"regret {regrets[0]:.4f} against {regrets[1]:.4f} at n = {len(few):,}"
    )


def wide_and_late() -> None:
    rng, small = np.random.default_rng(0), PoissonMixture(seed=0).sample(10**6).counts
    model = NewtonPoissonEB(refine=False)
    base = seconds(lambda: model.learn_many(small))
    spreads = {"evenly": rng.uniform(0, 1e6, 10**6), "in logs": 10 ** rng.uniform(-1, 6, 10**6)}
    for name, rates in spreads.items():
        wide, counts = NewtonPoissonEB(refine=False), rng.poisson(rates)
        cost = seconds(lambda: wide.learn_many(counts), 3)  # noqa: B023
        print(f"counts to 10^6, {name}: {cost * 1e3:.0f} ns, {cost / base:.1f} of small ones")
    for _ in range(100):
        model.learn_many(small)
    print(f"after 10^8 updates: {seconds(lambda: model.learn_many(small)) / base:.2f} of before")


def new_learner(**options: object) -> NewtonPoissonEB | JointNewtonPoissonEB:
    return (JointNewtonPoissonEB if "on" in options else NewtonPoissonEB)(**options)


def learn_in_batches(columns: dict[str, np.ndarray], size: int, **options: object) -> None:
    model = new_learner(**options)
    for start in range(0, len(columns["count"]), size):
        model.learn_many({name: column[start : start + size] for name, column in columns.items()})


def longest_pause(columns: dict[str, np.ndarray], **options: object) -> float:
    """The seconds of the `predict_one` that waits for the last refinement of these records."""
    model = new_learner(**options)
    due = 786_432
    model.learn_many({name: column[: due - 1] for name, column in columns.items()})
    x = {name: column[due].item() for name, column in columns.items()}
    model.learn_one(x)
    return seconds(lambda: model.predict_one(x), 1)


def refining() -> None:
    counts, rates, e = PoissonMixture(exposures=WEIBULL, seed=0).sample(10**6)
    rng = np.random.default_rng(0)
    plain = {"count": rng.poisson(rates)}
    exposed = {"count": counts, "e": e}
    kinds = {
        "counts": (plain, {}),
        "exposures": (exposed, {"exposure": "e"}),
        "two counts": (plain | {"b": rng.poisson(rates)}, {"on": ("count", "b")}),
        "10,000 groups": (
            exposed | {"g": rng.integers(10_000, size=10**6)},
            {"exposure": "e", "by": "g"},
        ),
    }
    for name, (columns, options) in kinds.items():
        ratios = []
        for size in (10**6, 10**4):
            work = functools.partial(learn_in_batches, columns, size, **options)
            repeats = 3 if name == "counts" else 1
            ours, alone = (
                seconds(functools.partial(work, refine=refine), repeats) for refine in (True, False)
            )
            ratios.append(f"{ours / alone:.2f} ({ours:.2f} s)")
        print(
            f"10^6 records, {name}: over refine=False, {ratios[0]} in one batch and "
            f"{ratios[1]} in 100; the longest pause is {longest_pause(columns, **options):.3f} s"
        )


if __name__ == "__main__":
    against_numpy(NewtonPoissonEB(), 1, 10**7)
    against_numpy(NewtonPoissonEB(refine=False), 1, 10**7)
    against_numpy(JointNewtonPoissonEB(("a", "b")), 2, 10**6)
    wide_and_late()
    refining()
