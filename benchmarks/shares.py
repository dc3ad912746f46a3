"""Shares: regret and coverage beside a beta-binomial fit and the NPMLE, and the time taken."""

import sys
from collections.abc import Callable

import numpy as np
from measure import side_by_side

from online_eb import MixingDistribution, NewtonBinomialEB, NewtonPoissonEB, datasets
from online_eb.batch import NPMLE, BetaBinomial, Snapshot


def betas(*parts: tuple[float, float, float]) -> MixingDistribution:
    """Mix betas that are each given by a weight, a mean, and one over the sum of the shapes."""
    weights, means, scales = zip(*parts, strict=True)
    return MixingDistribution(means, weights, scales=scales, ceiling=1)


PRIORS = {
    "near 0": betas((1, 0.01, 1 / 200)),
    "near 1": betas((0.7, 0.99, 1 / 300), (0.3, 0.95, 1 / 100)),
    "middling": betas((1, 0.4, 1 / 12)),
    "two bells": betas((0.6, 0.2, 1 / 60), (0.4, 0.75, 1 / 60)),
    "pile at 0": betas((0.3, 0, 0), (0.7, 0.3, 1 / 20)),
    "U-shaped": betas((1, 0.6, 1.0)),
    "equal": betas((1, 0.7, 0)),
}
TRIALS: dict[str, Callable[[np.random.Generator, int], np.ndarray]] = {
    "1": lambda rng, size: np.full(size, 1),
    "2": lambda rng, size: np.full(size, 2),
    "5": lambda rng, size: np.full(size, 5),
    "1 to 100": lambda rng, size: np.rint(100 ** rng.random(size)),
    "1,000": lambda rng, size: np.full(size, 1000),
    "1 to 10^9": lambda rng, size: np.rint(1e9 ** rng.random(size)),
    "10^9": lambda rng, size: np.full(size, 10**9),
}
SIZES = 300, 5000


def one_sample(truth: MixingDistribution, trials: np.ndarray, seed: int) -> list[float]:
    """Give the regrets of our fit and of the two rivals, and our coverage."""
    rng = np.random.default_rng(seed)
    shares = truth.sample(len(trials), rng)
    table = {"count": rng.binomial(trials.astype(np.int64), shares), "trials": trials}
    rate, low, high = NewtonBinomialEB().fit(table).score_many(table).T
    snapshot = Snapshot.from_counts(table["count"], trials=trials)
    rivals = [fit.fit(snapshot).prior for fit in (BetaBinomial(), NPMLE())]
    best = truth.posterior_mean(table["count"], trials)
    estimates = [rate, *(g.posterior_mean(table["count"], trials) for g in rivals)]
    regrets = [float(np.mean((own - best) ** 2)) for own in estimates]
    return [*regrets, float(np.mean((low <= shares) & (shares <= high)))]


def accuracy(seeds: int) -> None:
    for size in SIZES:
        ratios = []
        print(f"{size:,} units: regret over the better rival's, and coverage")
        print(f"{'trials':<10}", *(f"{name:>11}" for name in TRIALS))
        for name, truth in PRIORS.items():
            cells = []
            for draw in TRIALS.values():
                trials = draw(np.random.default_rng(size), size)
                ours, *rivals, coverage = np.mean(
                    [one_sample(truth, trials, seed) for seed in range(seeds)], axis=0
                )
                ratios.append(ours / min(rivals))
                cells.append(f"{ratios[-1]:6.2f} {coverage:4.0%}")
            print(f"{name:<10}", *cells, flush=True)
        print(f"geometric mean {np.exp(np.mean(np.log(ratios))):.2f}")


def flights() -> None:
    from pyarrow.csv import read_csv

    table = read_csv(datasets.bundled("nyc_flight_periods.csv"))
    late, trials, later, next_trials = (
        table[name].to_numpy() for name in ("late_1", "flights_1", "late_2", "flights_2")
    )
    first = {"count": trials - late, "trials": trials}
    beta = BetaBinomial().fit(Snapshot.from_counts(trials - late, trials=trials)).prior
    shares = {
        "online-eb": NewtonBinomialEB().fit(first).predict_many(first),
        "beta-binomial": beta.posterior_mean(trials - late, trials),
    }
    for name, own in shares.items():
        rmse = np.sqrt(np.mean((own * next_trials - (next_trials - later)) ** 2))
        loss = -((next_trials - later) @ np.log(own) + later @ np.log1p(-own)) / next_trials.sum()
        print(f"flights on time, {name}: RMSE {rmse:.4f}, log loss {loss:.6f}")


def speed() -> None:
    rng = np.random.default_rng(0)
    for most in (100, 10**5):
        trials = np.rint(most ** rng.random(10**6)).astype(np.int64)
        table = {"count": rng.binomial(trials, rng.beta(4, 6, len(trials))), "trials": trials}
        pairs = zip(table["count"][:30_000].tolist(), trials.tolist(), strict=False)
        records = [{"count": count, "trials": size} for count, size in pairs]
        for name, work in ways(table, records).items():
            ours, poisson = side_by_side(
                lambda work=work: work(NewtonBinomialEB()),
                lambda work=work: work(NewtonPoissonEB(exposure="trials")),
            )
            print(f"up to {most:,} trials, {name}: {ours / poisson:.2f} times the Poisson's time")


def ways(table: dict, records: list[dict]) -> dict[str, Callable]:
    def singly(model: NewtonPoissonEB) -> None:
        for x in records:
            model.predict_one(x)
            model.learn_one(x)

    def in_a_batch(model: NewtonPoissonEB) -> None:
        model.learn_many(table)
        model.score_many({name: column[:100_000] for name, column in table.items()})

    return {"predict_one and learn_one": singly, "learn_many and score_many": in_a_batch}


if __name__ == "__main__":
    accuracy(int(sys.argv[1]) if sys.argv[1:] else 10)
    flights()
    speed()
