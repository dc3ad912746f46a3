"""What hidden counts cost, and what covariates gain and cost."""

import os
import tempfile

import numpy as np
import pandas as pd
from measure import online_eb
from scipy import special

from online_eb import Between, CovariateAdjusted, NewtonPoissonEB
from online_eb.batch import Snapshot
from online_eb.datasets import bundled

FLIGHTS = bundled("nyc_flight_periods.csv")
SEEDS = range(20)


def scores(counts: np.ndarray, exposures: np.ndarray) -> np.ndarray:
    model = NewtonPoissonEB("y", "e")
    model.learn_summary(Snapshot.from_counts(counts, exposures))
    return model.score_many({"y": counts, "e": exposures})


def hidden_counts() -> None:
    found = []
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        true = rng.gamma(2, 2, 5000)
        counts = rng.poisson(true)
        shown = counts >= 5
        ones = np.ones(len(true))
        full = scores(counts, ones)[shown, 0]
        rate, low, high = scores(np.where(shown, counts, Between(0, 4)), ones).T
        skipping = scores(counts[shown], ones[shown])[:, 0]
        covered = (low <= true) & (true <= high)
        moves = [np.abs(rates / full - 1).max() for rates in (rate[shown], skipping)]
        found.append([*moves, covered[shown].mean(), covered[~shown].mean()])
    names = "largest move", "the same if skipped", "coverage of shown", "coverage of hidden"
    for name, values in zip(names, np.transpose(found), strict=True):
        spread = "{:.1%} to {:.1%}, median {:.1%}".format(*np.quantile(values, [0, 1, 0.5]))
        print(f"hidden counts, {name}: {spread}")
    print(f"no rate moves by over 3% in {sum(row[0] <= 0.03 for row in found)} of {len(found)}")


def policies(rng: np.random.Generator, n: int, strength: float, useless: int) -> pd.DataFrame:
    """Two real covariates, and useless ones that are numbers and categories by turns."""
    regions = rng.integers(0, 6, n)
    frame = pd.DataFrame(
        {"age": rng.uniform(20, 80, n).round(1), "region": np.char.add("r", regions.astype(str))}
    )
    for k in range(useless):
        labels = np.char.add("c", rng.integers(0, 50, n).astype(str))
        frame[f"x{k}"] = labels if k % 2 else rng.normal(size=n).round(3)
    logs = 0.02 * (frame.age - 50) + np.linspace(-0.6, 0.6, 6)[regions]
    frame["known"] = np.exp(strength * logs)
    frame["e"] = rng.uniform(0.5, 2, n).round(2)
    frame["true"] = frame.known * rng.gamma(3, 1 / 3, n)
    frame["y"] = rng.poisson(frame.true * frame.e)
    return frame


def error(frame: pd.DataFrame, rates: np.ndarray) -> float:
    return float(((rates - frame.true) ** 2).mean())


def adjusted(frame: pd.DataFrame, covariates: list[str]) -> np.ndarray:
    return CovariateAdjusted(NewtonPoissonEB("y", "e"), covariates).fit(frame).predict_many(frame)


def covariates() -> None:
    useless = ["x0", "x1", "x2"]
    found = []
    for seed in SEEDS:
        frame = policies(np.random.default_rng(seed), 20_000, 1, len(useless))
        oracle = frame.known * (3 + frame.y) / (3 + frame.known * frame.e)
        ours = error(frame, adjusted(frame, ["age", "region", *useless]))
        plain = error(frame, scores(frame.y.to_numpy(), frame.e.to_numpy())[:, 0])
        flat = policies(np.random.default_rng(seed), 20_000, 0, len(useless))
        without = error(flat, scores(flat.y.to_numpy(), flat.e.to_numpy())[:, 0])
        wasted = error(flat, adjusted(flat, useless))
        found.append([ours / error(frame, oracle), ours / plain, wasted / without])
    names = "over the oracle's", "over a plain fit's", "with useless ones alone, over a plain fit's"
    for name, values in zip(names, np.transpose(found), strict=True):
        print(f"covariates, squared error {name}: {values.min():.3f} to {values.max():.3f}")


def flights() -> None:
    frame = pd.read_csv(FLIGHTS).rename(columns={"late_1": "y", "flights_1": "e"})
    plain = scores(frame.y.to_numpy(), frame.e.to_numpy())[:, 0]
    ours = adjusted(frame, ["carrier", "origin", "hour", "distance"])
    for name, rates in {"plain": plain, "with covariates": ours}.items():
        means = rates * frame.flights_2
        means *= frame.late_2.sum() / means.sum()
        print(f"flights, {name}: deviance {2 * special.kl_div(frame.late_2, means).mean():.3f}")


def cost() -> None:
    flags = " ".join(
        f"--covariate {name}" for name in ["age", "region", *(f"x{k}" for k in range(8))]
    )
    frame = policies(np.random.default_rng(0), 10**6, 1, 8)
    frame[:1000].to_csv("few.csv", index=False)
    frame.to_csv("in.csv", index=False)
    frame.to_parquet("in.parquet")
    online_eb(f"fit few.csv --count y --exposure e {flags} --output out.csv")  # compiles
    for files in ("in.csv", "in.parquet", "in.parquet " * 4):
        line = f"fit {files} --count y --exposure e --output out.parquet"
        plain, ours = online_eb(line), online_eb(f"{line} {flags}")
        print(f"{files}: {ours}, {ours.seconds / plain.seconds:.1f} times a plain fit's {plain}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        hidden_counts()
        covariates()
        flights()
        cost()
