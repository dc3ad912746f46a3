"""Models compose, copy and change their settings through one interface."""

import copy
import multiprocessing
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from places import ROOT
from processes import run

import online_eb
from online_eb import (
    InputError,
    MergingMonitor,
    NewtonPoissonEB,
    StateError,
    StateFolder,
    fit_files,
    load,
    merge,
    open_source,
    stream,
)
from online_eb.batch import NPMLE, GammaPoisson
from online_eb.jobs.rows.stages import Stage
from online_eb.jobs.stream.plans import StreamPlan

pytestmark = pytest.mark.usefixtures("scratch")

COUNTS = np.random.default_rng(0).negative_binomial(3, 0.5, 600)
WRAPS = pytest.mark.parametrize("wrap", [copy.copy, MergingMonitor], ids=["bare", "monitored"])


def write_counts(path, counts):
    pd.DataFrame({"count": counts}).to_csv(path, index=False)


def test_the_package_works_in_a_clone_with_no_help_from_an_installer():
    code = (
        "import sys\n"
        "sys.meta_path[:] = [f for f in sys.meta_path if 'editable' not in repr(f).lower()]\n"
        "from online_eb import MergingMonitor, batch\n"
        "print(batch.__file__)"
    )
    found = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True)
    assert Path(found.strip()) == ROOT / "batch" / "__init__.py"


def test_the_version(capsys):
    with pytest.raises(SystemExit):
        run("--version")
    assert capsys.readouterr().out == f"online-eb {online_eb.__version__}\n"


class Pairs(Stage):
    """Lets every second row through, and so has state and gives fewer rows than it gets."""

    name = "pairs"

    def open(self, state):
        self.rows = state or 0

    def process(self, batch):
        for row in range(len(batch)):
            self.rows += 1
            if self.rows % 2 == 0:
                yield batch.part(row, row + 1)

    def commit(self):
        return self.rows


def test_a_stage_keeps_its_state_in_the_checkpoint(monkeypatch):
    usual = StreamPlan.stages
    monkeypatch.setattr(StreamPlan, "stages", lambda *parts: [Pairs(), *usual(*parts)])
    for end in (1, 4, 7, 10):
        write_counts("in.csv", range(end))
        assert run("stream in.csv --state s --output out.csv --checkpoint-every 2") == 0
    assert pd.read_csv("out.csv")["count"].tolist() == [1, 3, 5, 7, 9]


@WRAPS
@pytest.mark.parametrize("learnt", [0, 300])
@pytest.mark.parametrize(("name", "value"), [("memory", 10), ("gamma", 0.9), ("alpha", 50)])
def test_an_assigned_setting_takes_effect_at_once(wrap, learnt, name, value):
    model, untouched = wrap(NewtonPoissonEB()), NewtonPoissonEB()
    model.learn_many(COUNTS[:learnt])
    setattr(model, name, value)
    model.save("m")
    loaded = load("m")
    for each in (model, loaded):
        each.learn_many(COUNTS[learnt:])
    untouched.learn_many(COUNTS)
    assert model.prior == loaded.prior != untouched.prior


@WRAPS
def test_a_setting_that_cannot_change_is_refused(wrap):
    model = wrap(NewtonPoissonEB())
    model.exposure = "e"
    model.learn_one({"count": 2, "e": 5.0})
    for name, value in {"memory": 1, "exposure": None, "by": "g", "truncated": True}.items():
        with pytest.raises(InputError, match=name):
            setattr(model, name, value)
    model.on = "claims"
    model.learn_one({"claims": 2, "e": 5.0})
    assert model.n == 2


def test_a_monitor_follows_its_learners_new_memory():
    monitor = MergingMonitor(NewtonPoissonEB(), every="never")
    monitor.learn_many(COUNTS)
    monitor.model.memory = 150
    monitor.learn_many(COUNTS)
    assert (monitor.recent.n, monitor.snapshot.n) == (300, 1200)


@pytest.mark.parametrize("background", [False, True])
def test_a_clone_with_attributes_is_a_trained_copy(background):
    monitor = MergingMonitor(NewtonPoissonEB(), background=background)
    monitor.learn_many(COUNTS[:300])
    twin = monitor.clone({"every": 100}, include_attributes=True)
    assert (twin.n, twin.prior, twin.history) == (300, monitor.prior, monitor.history)
    twin.learn_many(COUNTS[:100])
    assert (monitor.n, monitor.clone().n, twin.history[-1].n) == (300, 0, 400)
    learner = monitor.model.clone({"memory": 20}, include_attributes=True)
    assert (learner.prior, learner.memory) == (monitor.prior, 20)


class OwnLearner(NewtonPoissonEB):
    def __init__(self, label):
        self.label = label
        super().__init__(memory=100)


class OwnReference(GammaPoisson):
    pass


def test_a_pickle_is_the_versioned_document_with_the_users_own_objects():
    monitor = MergingMonitor(OwnLearner("mine"), OwnReference())
    monitor.learn_many(COUNTS)
    data = pickle.dumps(monitor)
    twin = pickle.loads(data)
    assert (twin.model.label, twin.prior, twin.history) == ("mine", monitor.prior, monitor.history)
    assert type(twin.reference) is OwnReference
    assert b"online_eb.newton" not in data
    newer = monitor.model.__getstate__() | {"format version": 99}
    with pytest.raises(StateError, match="version 99, newer"):
        NewtonPoissonEB().__setstate__(newer)


def test_a_restart_from_the_reference_keeps_the_groups(rng):
    groups = rng.integers(0, 2, 2000)
    exposures = rng.uniform(50, 100, 2000)
    counts = rng.poisson(np.where(groups, 0.2, 0.02) * exposures)
    monitor = MergingMonitor(NewtonPoissonEB(exposure="e", by="g"), NPMLE(), every="never")
    monitor.learn_many({"count": counts, "e": exposures, "g": groups})
    before = monitor.prior
    monitor.restart("reference")
    assert monitor.prior != before
    assert [monitor.prior_for(g).mean for g in (0, 1)] == pytest.approx([0.02, 0.2], rel=0.15)


@WRAPS
@pytest.mark.parametrize("refine", [False, True])
def test_threads_take_turns(wrap, refine):
    model = wrap(NewtonPoissonEB(by="g", refine=refine))
    model.every = "never"

    def work(thread):
        for k in range(1000):
            x = {"count": k % 5, "g": f"{thread}-{k % 200}"}
            model.predict_one(x)
            model.learn_one(x)
            if k % 100 == 0:
                model.learn_many({"count": [1] * 50, "g": [f"batch-{thread}-{k}"] * 50})

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(work, range(4)))
    finally:
        sys.setswitchinterval(interval)
    assert (model.n, len(model.group_labels)) == (6000, 840)
    steps = model.get_state()["model"]["recursion"]["tallies"][:, 0].sum()
    assert (model.path.prior.snapshot.n if refine else steps) == 6000


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("settled", [False, True])
def test_a_forked_child_finishes_its_checks(settled):
    monitor = MergingMonitor(NewtonPoissonEB(), every=100, background=True)
    monitor.learn_many(COUNTS[:400])
    if settled:
        assert len(monitor.history) == 4

    def child():
        monitor.learn_many(COUNTS[400:])
        sys.exit(0 if [check.error for check in monitor.history] == [None] * 6 else 1)

    process = multiprocessing.get_context("fork").Process(target=child)
    process.start()
    process.join(120)
    code = process.exitcode
    process.kill()
    assert (code, len(monitor.history)) == (0, 4)


def test_models_from_python_know_what_they_have_read(capsys):
    for name, counts in zip("abc", np.split(COUNTS, 3), strict=True):
        write_counts(f"{name}.csv", counts)
    model = NewtonPoissonEB()
    fit_files(["a.csv", "b.csv"], model, check=False).save("ab")
    fit_files(["b.csv", "c.csv"], model, check=False).save("bc")
    stream("b.csv", model.clone(), "state").save("streamed")
    stream("c.csv", load("ab"), "onward")
    pickle.loads(pickle.dumps(load("ab"))).save("copied")
    merge(["streamed"], check=False).save("merged")
    for other in ("bc", "streamed", "onward", "copied", "merged"):
        with pytest.raises(StateError, match=r"both have read [ab]\.csv"):
            merge(["ab", other])
        assert run(f"merge ab {other} --model x") == 1
        assert "overlap" in capsys.readouterr().err


def test_records_from_before_the_monitor_are_not_lost_in_a_merge(capsys):
    for name, refine in {"late": False, "refined": True}.items():
        learner = NewtonPoissonEB(refine=refine)
        learner.learn_many(COUNTS)
        monitor = MergingMonitor(learner)
        monitor.learn_many(COUNTS[:10])
        monitor.save(name)
    assert merge(["refined"], check=False).n == 610
    with pytest.raises(StateError, match="610 records, but its snapshot holds only the 10"):
        merge(["late"])
    assert run("merge late --model x") == 1
    assert "610 records" in capsys.readouterr().err


def test_resuming_takes_a_changed_reference_and_says_so(caplog):
    write_counts("in.csv", COUNTS[:300])
    stream("in.csv", MergingMonitor(NewtonPoissonEB()), "s")
    write_counts("in.csv", COUNTS)
    stream("in.csv", MergingMonitor(NewtonPoissonEB(), GammaPoisson()), "s")
    assert "The reference has changed" in caplog.text
    first, *_, last = load("s").history
    assert (first.rhat is not None, last.rhat) == (True, None)
    assert run("stream in.csv --state s --no-output") == 0
    assert "go on with the saved reference, GammaPoisson" in caplog.text
    with open_source("in.csv") as source, StateFolder("s") as state:
        resumed = state.resume(source, MergingMonitor(NewtonPoissonEB(), NPMLE()))
    assert isinstance(resumed.reference, NPMLE)
