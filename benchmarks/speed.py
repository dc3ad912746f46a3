"""Cost per record in Python, as ratios to peers timed in the same run."""

import numpy as np
from measure import seconds
from river import linear_model
from scipy import stats

from online_eb import JointNewtonPoissonEB, MergingMonitor, NewtonPoissonEB, empirical_mse
from online_eb.datasets import WEIBULL, PoissonMixture, paper_upper


class NumpyLoop:
    """The paper's recipe in one or two dimensions, with likelihood rows cached."""

    def __init__(self, counts: np.ndarray) -> None:
        self.counts, self.joint = counts.tolist(), counts.ndim > 1
        self.grid = np.linspace(0, np.max(paper_upper(counts)), 201 if self.joint else 1000)
        self.rows = stats.poisson.pmf(np.arange(counts.max() + 1)[:, None], self.grid)
        self.widths = np.convolve(np.diff(self.grid), [0.5, 0.5])

    def learn(self) -> None:
        density = np.full(len(self.grid), 1 / self.grid[-1])
        if self.joint:
            density = np.outer(density, density)
            for n, (a, b) in enumerate(self.counts, 1):
                joint, rate = np.outer(self.rows[a], self.rows[b]) * density, 1 / (1 + n)
                density = (1 - rate) * density + rate / (self.widths @ joint @ self.widths) * joint
        else:
            for n, y in enumerate(self.counts, 1):
                joint, rate = self.rows[y] * density, (1 + n) ** -0.99
                density = (1 - rate) * density + rate * joint / np.trapezoid(joint, self.grid)
        self.density = density

    def estimates(self) -> np.ndarray:
        masses, y = self.rows * self.widths, np.array(self.counts)
        moments = masses * self.grid
        if not self.joint:
            return (moments @ self.density / (masses @ self.density))[y]
        tops = [moments @ self.density @ masses.T, masses @ self.density @ moments.T]
        return (np.stack(tops, -1) / (masses @ self.density @ masses.T)[..., None])[*y.T]


def one_at_a_time() -> None:
    dicts = [x for x, _ in PoissonMixture(seed=0).take(20_000)]
    model, peer = NewtonPoissonEB(), linear_model.LinearRegression()
    monitor = MergingMonitor(NewtonPoissonEB(), every=10**9)
    river, one, both, watched = (
        seconds(work) / len(dicts) * 1e9
        for work in [
            lambda: [peer.learn_one(x, 1.0) for x in dicts],
            lambda: [model.learn_one(x) for x in dicts],
            lambda: [(model.predict_one(x), model.learn_one(x)) for x in dicts],
            lambda: [monitor.learn_one(x) for x in dicts],
        ]
    )
    print(f"learn_one: {one:.0f} ns, {one / river:.2f} of River's {river:.0f} ns (at most 1)")
    print(f"predict, then learn: {both:.0f} ns, {both / river:.2f} of River's (at most 2)")
    print(f"monitored: {watched:.0f} ns, {watched / one:.2f} of learn_one (at most 2)")


def against_numpy(model: NewtonPoissonEB | JointNewtonPoissonEB, dim: int, target: int) -> None:
    counts = PoissonMixture(dim=dim, seed=0).sample(10**6 // dim**4).counts
    few = counts[: 20_000 // dim**2]
    peer, best = NumpyLoop(few), WEIBULL.oracle().posterior_mean(np.arange(few.max() + 1))[few]
    loop = seconds(peer.learn, 3) / len(few) * 1e9
    model.learn_many(few)
    ours, theirs = (empirical_mse(g, best) for g in (model.predict_many(few), peer.estimates()))
    many = seconds(lambda: model.learn_many(counts)) / len(counts) * 1e9
    print(
        f"learn_many, d = {dim}: {many:.0f} ns, {loop / many:.0f} times NumPy's {loop:.0f} ns (at "
        f"least {target}); regret {ours:.4f} against {theirs:.4f} at n = {len(few):,}"
    )


def wide_and_late() -> None:
    rng, small = np.random.default_rng(0), PoissonMixture(seed=0).sample(10**6).counts
    model = NewtonPoissonEB()
    base = seconds(lambda: model.learn_many(small))
    spreads = {"evenly": rng.uniform(0, 1e6, 10**6), "in logs": 10 ** rng.uniform(-1, 6, 10**6)}
    for name, rates in spreads.items():
        wide, counts = NewtonPoissonEB(), rng.poisson(rates)
        cost = seconds(lambda: wide.learn_many(counts), 3)  # noqa: B023
        print(f"counts to 10^6, {name}: {cost * 1e3:.0f} ns, {cost / base:.1f} of small ones (10)")
    for _ in range(100):
        model.learn_many(small)
    print(f"after 10^8 updates: {seconds(lambda: model.learn_many(small)) / base:.2f} of before")


if __name__ == "__main__":
    one_at_a_time()
    against_numpy(NewtonPoissonEB(), 1, 60)
    against_numpy(JointNewtonPoissonEB(("a", "b")), 2, 30)
    wide_and_late()
