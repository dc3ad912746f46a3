import pickle
import threading

import numpy as np
import pandas as pd
import pytest
from places import TESTS

from online_eb import (
    JointNewtonPoissonEB,
    MergingMonitor,
    MixingDistribution,
    NewtonPoissonEB,
    load,
)
from online_eb.batch import NPMLE, GammaPoisson
from online_eb.errors import DivergenceWarning
from online_eb.jobs.demo import RAND

pytestmark = pytest.mark.filterwarnings("error::online_eb.errors.DivergenceWarning")


@pytest.mark.parametrize(
    "model",
    [NewtonPoissonEB("a"), NewtonPoissonEB("a", "e", by="b"), JointNewtonPoissonEB(("a", "b"))],
    ids=str,
)
def test_loops_batches_threads_and_files_give_one_history(model, rng, tmp_path):
    data = pd.DataFrame(rng.poisson(rng.gamma(2, 1, (600, 1)) * [1, 1]), columns=["a", "b"])
    data["e"] = rng.choice([0.9, 1.1], 600)
    batched, looped = MergingMonitor(model.clone()), MergingMonitor(model.clone(), background=True)
    batched.learn_many(data)
    for i, x in enumerate(data.to_dict("records")):
        looped.learn_one(x)
        if i == 260:
            looped.save(tmp_path / "model")
            looped = pickle.loads(pickle.dumps(load(tmp_path / "model")))
    assert [(check.n, check.error) for check in batched.history] == [(250, None), (500, None)]
    assert (looped.history, looped.snapshot) == (batched.history, batched.snapshot)
    assert looped.prior == batched.prior
    assert batched.history_table()["n"].to_pylist() == [250, 500]


@pytest.mark.parametrize("source", ["shuffle", "reference"])
def test_sorted_counts_are_caught_and_a_restart_mends_them(source, rng):
    monitor = MergingMonitor(NewtonPoissonEB(), oracle=MixingDistribution.gamma(4, 1), every=8000)
    with pytest.warns(DivergenceWarning, match="restart"):
        monitor.learn_many(np.sort(rng.poisson(rng.gamma(4, 1, 8000))))
    monitor.restart(source)
    before, after = monitor.history[0], monitor.check()
    assert (before.diverged, after.diverged, monitor.n) == (True, False, 8000)
    assert max(after.learner_regret, after.reference_regret) < 0.05 * before.learner_regret


def test_learning_neither_waits_for_a_check_nor_stops_when_it_fails():
    released = threading.Event()

    class Stuck:
        def fit(self, snapshot):
            raise RuntimeError(f"released: {released.wait(30)}")

    monitor = MergingMonitor(NewtonPoissonEB(), Stuck(), every=10, background=True)
    monitor.learn_many([1] * 25)
    released.set()
    assert [check.error for check in monitor.history] == ["RuntimeError: released: True"] * 2
    assert monitor.n == 25


@pytest.mark.parametrize("reference", [NPMLE(points=50), GammaPoisson()], ids=str)
def test_other_references_are_saved_too(reference, rng, tmp_path):
    monitor = MergingMonitor(NewtonPoissonEB(), reference, MixingDistribution.gamma(2, 1))
    monitor.learn_many(rng.poisson(rng.gamma(2, 1, 200)))
    monitor.save(tmp_path / "model")
    assert load(tmp_path / "model").check() == monitor.check()
    assert monitor.history[0].hellinger < 0.2


def test_the_four_rand_counts_together():
    on = ("mdvis_1", "notmdvis_1", "mentvis_1", "totadm_1")
    people = pd.read_csv(RAND).sample(frac=1, random_state=0)
    model = JointNewtonPoissonEB(on, "time_1")
    model.learn_many(people)
    later = people[[name.replace("1", "2") for name in on]].to_numpy()
    errors = [
        np.mean((guess.to_numpy() - later) ** 2)
        for guess in (model.predict_many(people), people[list(on)])
    ]
    assert errors[0] < errors[1]


def test_a_restart_needs_records():
    with pytest.raises(ValueError, match="no records"):
        MergingMonitor(NewtonPoissonEB()).restart()


def test_a_monitor_of_format_version_1_opens():
    monitor = load(TESTS / "frozen" / "version-1-monitor.oeb")
    assert (monitor.n, monitor.snapshot.n, monitor.history[0].n) == (300, 300, 250)
    monitor.learn_many([1, 3] * 100)
    assert [check.error for check in monitor.history] == [None, None]


@pytest.mark.parametrize("size", [300, 40_000])
def test_a_routine_check_converges_on_less_work_and_gives_the_same_verdict(size, rng):
    monitor = MergingMonitor(NewtonPoissonEB(), every=size)
    monitor.learn_many(rng.negative_binomial(3, 0.5, size))
    routine, full = monitor.history[0], monitor.check()
    assert (routine.converged, routine.is_alarm) == (full.converged, full.is_alarm) == (True, False)
    assert routine.reference_units < full.reference_units
    assert routine.hellinger == pytest.approx(full.hellinger, abs=0.3 * full.threshold)


def test_a_monitor_shares_its_learners_snapshot_only_if_both_have_seen_the_same():
    monitor = MergingMonitor(NewtonPoissonEB(), every="never")
    monitor.learn_many([0, 1, 2])
    assert monitor.snapshot is monitor.path.prior.snapshot
    monitor.model.learn_many([7])
    monitor.learn_many([3])
    assert monitor.snapshot.counts.tolist() == [0, 1, 2, 3]
