"""Cost per record in Python, as ratios to peers timed in the same run."""

import functools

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
    """Each model starts empty, so its time holds all of its refinements."""
    dicts = [x for x, _ in PoissonMixture(seed=0).take(10**6)]
    model, peer = NewtonPoissonEB(), linear_model.LinearRegression()
    monitor = MergingMonitor(NewtonPoissonEB(), every=10**9)
    reader = NewtonPoissonEB()
    NewtonPoissonEB().learn_many([1, 5] * 20)  # imports and compiled kernels are not timed
    NewtonPoissonEB().predict_one(dicts[0])
    river, one, both, watched = (
        seconds(work, 1) / len(dicts) * 1e9
        for work in [
            lambda: [peer.learn_one(x, 1.0) for x in dicts],
            lambda: [model.learn_one(x) for x in dicts],
            lambda: [(reader.predict_one(x), reader.learn_one(x)) for x in dicts],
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
    model = NewtonPoissonEB(refine=False)
    base = seconds(lambda: model.learn_many(small))
    spreads = {"evenly": rng.uniform(0, 1e6, 10**6), "in logs": 10 ** rng.uniform(-1, 6, 10**6)}
    for name, rates in spreads.items():
        wide, counts = NewtonPoissonEB(refine=False), rng.poisson(rates)
        cost = seconds(lambda: wide.learn_many(counts), 3)  # noqa: B023
        print(f"counts to 10^6, {name}: {cost * 1e3:.0f} ns, {cost / base:.1f} of small ones (10)")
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
    """The seconds of the `learn_one` that sets off the last refinement within these records."""
    model = new_learner(**options)
    due = 786_432
    model.learn_many({name: column[: due - 1] for name, column in columns.items()})
    x = {name: column[due].item() for name, column in columns.items()}
    return seconds(lambda: model.learn_one(x), 1)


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
            f"10^6 records, {name}: over refine=False, {ratios[0]} in one batch (at most 1.5) and "
            f"{ratios[1]} in 100; the longest pause is {longest_pause(columns, **options):.3f} s"
        )


if __name__ == "__main__":
    one_at_a_time()
    against_numpy(NewtonPoissonEB(refine=False), 1, 60)
    against_numpy(JointNewtonPoissonEB(("a", "b"), refine=False), 2, 30)
    wide_and_late()
    refining()
