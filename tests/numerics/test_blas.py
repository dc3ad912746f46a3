"""Results are the same to the last bit for any number of CPUs."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.linalg  # noqa: F401 (so that its own BLAS is loaded, and limited too)
from threadpoolctl import threadpool_info, threadpool_limits

from online_eb import (
    CovariateAdjusted,
    JointNewtonPoissonEB,
    MergingMonitor,
    MixingDistribution,
    NewtonPoissonEB,
    UnitTracker,
    hellinger,
    stream,
)
from online_eb.batch import NPMLE, GammaPoisson, Snapshot
from online_eb.numerics.blas import one_blas_thread

pytestmark = pytest.mark.usefixtures("scratch")


def table():
    rng = np.random.default_rng(0)
    rates, e = rng.gamma(2, 3, 30_000), rng.lognormal(0, 1, 30_000)
    counts = {"a": rng.poisson(rates * e), "b": rng.poisson(rates * e)}
    return counts | {"e": e, "x": rng.normal(size=len(e)), "u": np.arange(len(e)) % 15_000}


def scores_of(model):
    model.learn_many(table())
    return model.score_many(table())[:500]


def checked():
    monitor = MergingMonitor(NewtonPoissonEB("a", "e"), NPMLE(), every=30_000)
    monitor.learn_many(table())
    (check,) = monitor.history
    return check.hellinger, check.regret, check.threshold, check.shortfall


def windows():
    lines = [f"{k % 15_000},{k // 15_000},{a}\n" for k, a in enumerate(table()["a"])]
    folder = f"state-{max(blas_threads())}"
    with open("in.csv", "w") as file:
        file.writelines(["u,t,a\n", *lines])
    monitor = MergingMonitor(UnitTracker(NewtonPoissonEB("a"), "u", "t"), every="never")
    return stream("in.csv", monitor, folder, window=1, flush=True).table()["rate"].to_numpy()


def on_many_points():
    rng = np.random.default_rng(0)
    g = MixingDistribution.on_grid(np.linspace(0, 20, 30_000), weights=rng.random(30_000))
    other = MixingDistribution.gamma(2, 1)
    return g.mean, g.std, g.posterior_mean(3), g.count_cdf(3), hellinger(g, other)


def batch_fits():
    snapshot = Snapshot.from_counts(table()["a"], table()["e"])
    return NPMLE().fit(snapshot).prior.mean, GammaPoisson().fit(snapshot).shape


WORK = {
    "learner": lambda: scores_of(NewtonPoissonEB("a", "e")),
    "joint": lambda: scores_of(JointNewtonPoissonEB(("a", "b"), "e")),
    "tracker": lambda: scores_of(UnitTracker(NewtonPoissonEB("a", "e"), "u")),
    "covariates": lambda: scores_of(CovariateAdjusted(NewtonPoissonEB("a"), ["x"]).fit(table())),
    "check": checked,
    "windows": windows,
    "distribution": on_many_points,
    "batch": batch_fits,
}


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.mark.parametrize("kind", WORK)
def test_results_do_not_depend_on_the_number_of_threads(kind):
    results = []
    for threads in (1, 2):
        with threadpool_limits(threads):
            results.append(WORK[kind]())
            assert blas_threads() == {threads}
    np.testing.assert_array_equal(*results)


def test_threads_each_have_the_limit_and_leave_none_behind():
    def within(_):
        with one_blas_thread(), one_blas_thread():
            return blas_threads()

    before = blas_threads()
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(within, range(20))) == [{1}] * 20
    assert blas_threads() == before


def test_threads_do_not_take_turns_where_blas_has_one_thread_anyway():
    with threadpool_limits(1), ThreadPoolExecutor(1) as pool, one_blas_thread():
        assert pool.submit(one_blas_thread()(blas_threads)).result(timeout=60) == {1}
