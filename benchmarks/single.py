"""One record at a time from Python, beside River's `LinearRegression.learn_one` on one feature."""

import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from river import linear_model

from online_eb import (
    CovariateAdjusted,
    JointNewtonPoissonEB,
    MergingMonitor,
    NewtonPoissonEB,
    UnitTracker,
)
from online_eb.datasets import WEIBULL, PoissonMixture

RECORDS = 10**6
TURN = 10_000  # records, after which the other side runs, so that both meet the same machine

Dicts = list[dict[str, Any]]


def learn(model: Any, records: Dicts) -> None:
    for x in records:
        model.learn_one(x)


def predict_and_learn(model: Any, records: Dicts) -> None:
    for x in records:
        model.predict_one(x)
        model.learn_one(x)


def posterior(model: Any, records: Dicts) -> None:
    for x in records:
        rate = model.posterior_one(x)
        _ = rate.mean, rate.interval(0.9)


def score(model: Any, records: Dicts) -> None:
    for x in records:
        model.score_one(x)


def river(model: Any, records: Dicts) -> None:
    for x in records:
        model.learn_one(x, 1.0)


def as_dicts(**columns: np.ndarray) -> Dicts:
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in rows]


def compare(name: str, loop: Callable[[Any, Dicts], None], model: Any, records: Dicts) -> None:
    """The time holds every refinement, and the work on whatever is still queued at the end."""
    loop(model.clone(include_attributes=True), records[:5000])  # imports and compiles
    peer = linear_model.LinearRegression()
    features = as_dicts(count=PoissonMixture(seed=1).sample(len(records)).counts)
    ours = 0.0
    theirs = 0.0
    for start in range(0, len(records), TURN):
        first = time.perf_counter()
        river(peer, features[start : start + TURN])
        second = time.perf_counter()
        loop(model, records[start : start + TURN])
        if start + TURN >= len(records):
            model.predict_one(records[0])
        ours += time.perf_counter() - second
        theirs += second - first
    print(f"{name}: {ours / len(records) * 1e6:.2f} µs, {ours / theirs:.2f} of River", flush=True)


def main(wanted: list[str]) -> None:
    rng = np.random.default_rng(0)
    counts, rates, _ = PoissonMixture(seed=0).sample(RECORDS)
    exposed, _, exposures = PoissonMixture(exposures=WEIBULL, seed=0).sample(RECORDS)
    units = rng.integers(2000, size=RECORDS)
    trained = NewtonPoissonEB()
    trained.learn_many(counts)

    def plain() -> Dicts:
        return as_dicts(count=counts)

    def with_exposures() -> Dicts:
        return as_dicts(count=exposed, e=exposures)

    def in_groups(groups: int) -> Callable[[], Dicts]:
        return lambda: as_dicts(count=counts, g=np.char.add("g", (units % groups).astype(str)))

    def paired() -> Dicts:
        return as_dicts(a=counts, b=rng.poisson(rates))

    def of_hosts() -> Dicts:
        errors = rng.poisson(rng.gamma(2, 0.5, 2000)[units])
        return as_dicts(count=errors, unit=np.char.add("host-", units.astype(str)))

    adjusted = CovariateAdjusted(NewtonPoissonEB(), ["e"], coefficients={"e": 0.1})
    cases = {
        "learn_one": (learn, NewtonPoissonEB(), plain),
        "with exposures": (learn, NewtonPoissonEB(exposure="e"), with_exposures),
        "with 20 groups": (learn, NewtonPoissonEB(by="g"), in_groups(20)),
        "with 1,000 groups": (learn, NewtonPoissonEB(by="g"), in_groups(1000)),
        "with two counts": (learn, JointNewtonPoissonEB(("a", "b")), paired),
        "with a covariate": (learn, adjusted, with_exposures),
        "in a monitor": (learn, MergingMonitor(NewtonPoissonEB(), every="never"), plain),
        "predict, then learn": (predict_and_learn, NewtonPoissonEB(), plain),
        "the same with exposures": (
            predict_and_learn,
            NewtonPoissonEB(exposure="e"),
            with_exposures,
        ),
        "the same in a tracker": (predict_and_learn, UnitTracker(NewtonPoissonEB()), of_hosts),
        "posterior_one": (posterior, trained, lambda: plain()[:200_000]),
        "score_one": (score, trained, lambda: plain()[:200_000]),
    }
    for name, (loop, model, records) in cases.items():
        if not wanted or any(word in name for word in wanted):
            compare(name, loop, model, records())


if __name__ == "__main__":
    main(sys.argv[1:])
