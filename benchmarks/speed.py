"""Cost per record, as ratios to peers timed in the same run."""

import time
from collections.abc import Callable

import numpy as np
from river import linear_model
from scipy import stats

from online_eb import MergingMonitor, NewtonPoissonEB


def nanoseconds(work: Callable[[], object], records: int) -> float:
    """The best of five runs."""
    times = []
    for _ in range(5):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times) / records * 1e9


def numpy_loop(counts: list[int], grid: np.ndarray, rows: np.ndarray) -> None:
    """The paper's recipe, with likelihood rows cached."""
    density = np.full(len(grid), 1 / grid[-1])
    for n, y in enumerate(counts, 1):
        joint, a = rows[y] * density, (1 + n) ** -0.99
        density = (1 - a) * density + a * joint / np.trapezoid(joint, grid)


def main() -> None:
    rng = np.random.default_rng(0)
    counts = rng.poisson(5 * rng.weibull(3, 10**6))
    few = counts[:20_000].tolist()
    dicts, grid = [{"count": y} for y in few], np.linspace(0, counts.max(), 1000)
    rows = stats.poisson.pmf(np.arange(counts.max() + 1)[:, None], grid)
    model, peer = NewtonPoissonEB(), linear_model.LinearRegression()

    river = nanoseconds(lambda: [peer.learn_one(x, 1.0) for x in dicts], len(few))
    one = nanoseconds(lambda: [model.learn_one(x) for x in dicts], len(few))
    both = nanoseconds(
        lambda: [(model.predict_one(x), model.learn_one(x)) for x in dicts], len(few)
    )
    loop = nanoseconds(lambda: numpy_loop(few, grid, rows), len(few))
    many = nanoseconds(lambda: model.learn_many(counts), len(counts))
    for _ in range(100):
        model.learn_many(counts)
    late = nanoseconds(lambda: model.learn_many(counts), len(counts))

    monitor = MergingMonitor(NewtonPoissonEB(), every=10**9)
    watched = nanoseconds(lambda: [monitor.learn_one(x) for x in dicts], len(few))

    print(f"learn_one: {one:.0f} ns, {one / river:.2f} of River's {river:.0f} ns (at most 1)")
    print(f"predict, then learn: {both:.0f} ns, {both / river:.2f} of River's (at most 2)")
    print(f"monitored: {watched:.0f} ns, {watched / one:.2f} of learn_one (at most 2)")
    print(f"learn_many: {many:.0f} ns, {loop / many:.0f} times NumPy's {loop:.0f} ns (at least 60)")
    print(f"after 10^8 updates: {late / many:.2f} of that; G is {model.prior}")


if __name__ == "__main__":
    main()
