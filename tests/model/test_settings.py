"""Settings, as they are assigned, cloned and mutated through wrappers."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import reference

from online_eb import (
    CovariateAdjusted,
    InputError,
    MergingMonitor,
    NewtonPoissonEB,
    UnitTracker,
    load,
)
from online_eb.batch import GammaPoisson

pytestmark = pytest.mark.usefixtures("scratch")

ROWS = pd.DataFrame({"count": 1 + np.arange(60) % 5, "unit": np.arange(60) % 7, "x": 1.0})
WRAPPERS = {
    "tracker": UnitTracker,
    "covariates": lambda learner: CovariateAdjusted(learner, ["x"], coefficients={"x": 0.1}),
    "monitor": lambda learner: MergingMonitor(learner, GammaPoisson(), every="never"),
}
ASSIGNMENTS = {
    "gamma": 0.9,
    "memory": 100,
    "truncated": True,
    "exposure": "x",
    "by": ("unit", "x"),
    "on": "x",
    "safeguard": False,
    "refine": False,
    "unit": ["unit", "x"],
    "time": "x",
    "half_life": "6h",
    "covariates": ["unit"],
    "categories": ["unit"],
    "coefficients": {"x": "steep"},
    "reference": None,
    "oracle": 3,
    "every": 0,
}


def stacks():
    """Each wrapper alone, and each that adds a part inside a monitor."""
    alone = [pytest.param([name], id=name) for name in WRAPPERS]
    monitored = [
        pytest.param([name, "monitor"], id=f"monitored {name}") for name in list(WRAPPERS)[:2]
    ]
    return alone + monitored


def built(stack, learnt=True):
    layers = [NewtonPoissonEB()]
    for name in stack:
        layers.append(WRAPPERS[name](layers[-1]))
    layers[-1].learn_many(ROWS if learnt else ROWS[:0])
    return layers


@pytest.mark.parametrize("learnt", [False, True])
@pytest.mark.parametrize("stack", stacks())
def test_an_assignment_at_any_depth_is_refused_whole_or_can_be_saved_and_loaded(stack, learnt):
    outcomes = set()
    for name, value in ASSIGNMENTS.items():
        for depth in range(len(stack) + 1):
            layers = built(stack, learnt)
            outer = layers[-1]
            if not hasattr(layers[depth], name):
                continue
            before = outer._get_params()
            try:
                setattr(layers[depth], name, value)
            except InputError:
                assert outer._get_params() == before
            outcomes.add(outer._get_params() == before)
            outer.save("model")
            for twin in (load("model"), pickle.loads(pickle.dumps(outer))):
                assert (twin._get_params(), twin.n) == (outer._get_params(), outer.n)
    assert outcomes == {False, True}


def test_a_trackers_memory_is_refused_however_it_is_assigned():
    for layer in built(["tracker", "monitor"]):
        with pytest.raises(InputError, match="give half_life="):
            layer.memory = 100


def test_a_learner_is_free_again_once_its_wrapper_is_gone():
    learner = NewtonPoissonEB()
    UnitTracker(learner)
    learner.memory = 100
    assert learner.memory == 100


def test_a_monitor_assigns_to_the_model_that_has_the_setting():
    *_, tracker, monitor = built(["tracker", "monitor"])
    monitor.half_life = 2
    assert (tracker.half_life, monitor.current_half_life) == (2, 2)
    with pytest.raises(AttributeError, match="half_life"):
        MergingMonitor(NewtonPoissonEB()).half_life = 2


@pytest.mark.parametrize("stack", stacks())
def test_every_public_name_of_a_model_is_its_wrappers_too(stack):
    *inner, outer = built(stack)
    assert not hasattr(type(outer), "__getattr__")
    for model in inner:
        names = [*reference.MEMBERS[type(model).__name__].split(), *model.settings, "n"]
        assert [name for name in names if not hasattr(outer, name)] == []


@pytest.mark.parametrize("stack", stacks())
def test_rivers_nested_clone_and_mutate_reach_the_learner(stack):
    layers = built(stack)
    params, changes = {"gamma": 0.9}, {"alpha": 7}
    for model in layers[:-1]:
        params, changes = {"model": (type(model), params)}, {"model": changes}
    outer = layers[-1]
    twin = outer.clone(params, include_attributes=True)
    assert (twin.gamma, twin.n, twin.prior, outer.gamma) == (0.9, 60, outer.prior, 0.67)
    assert (outer.clone(params).gamma, outer.clone(params).n) == (0.9, 0)
    assert outer.clone(outer._get_params(), include_attributes=True).prior == outer.prior
    outer.mutate(changes)
    assert (layers[0].alpha, outer.n) == (7, 60)


def test_a_monitor_that_is_fitted_has_the_records_and_a_check():
    monitor = MergingMonitor(CovariateAdjusted(NewtonPoissonEB(), ["unit"]), GammaPoisson())
    monitor.fit(ROWS[:30]).fit(ROWS)
    assert (monitor.n, monitor.snapshot.n, [check.n for check in monitor.history]) == (60, 60, [60])
    assert "At n = 60" in monitor._repr_html_()


def test_a_monitor_whose_checks_are_off_makes_one_only_when_asked():
    monitor = MergingMonitor(NewtonPoissonEB(), GammaPoisson(), every="never").fit(ROWS)
    monitor.learn_many([1, 2] * 300)
    assert monitor.history == []
    assert [monitor.check()] == monitor.history


def test_covariates_leave_the_callers_learner_its_settings():
    learner = NewtonPoissonEB()
    before = repr(learner)
    CovariateAdjusted(learner, ["unit"]).fit(ROWS)
    assert (repr(learner), learner.n) == (before, 60)


def test_covariates_never_take_a_learners_rates_for_factors():
    trained = NewtonPoissonEB().fit(ROWS[:30])
    with pytest.raises(InputError, match="clone"):
        WRAPPERS["covariates"](trained)
    fitted = CovariateAdjusted(trained, ["unit"]).fit(ROWS)
    assert (trained.n, fitted.n) == (30, 60)
    assert fitted.prior.mean == pytest.approx(1, rel=0.1)


@pytest.mark.parametrize(("backend", "kind"), [("pandas", pd.DataFrame), ("polars", pl.DataFrame)])
def test_tables_come_in_the_library_that_is_asked_for(backend, kind):
    monitor = built(["tracker", "monitor"])[-1]
    monitor.check()
    units, history = monitor.table(backend=backend), monitor.history_table(backend)
    assert (type(units), type(history)) == (kind, kind)
    assert (units["count"].sum(), list(history["n"])) == (ROWS["count"].sum(), [60])
    with pytest.raises(InputError, match="'pandas' or 'polars'"):
        monitor.table(backend="excel")


def test_a_notebooks_summary_escapes_the_names_of_columns():
    page = NewtonPoissonEB("<b>").fit([1, 2, 3])._repr_html_()
    assert "&lt;b&gt;" in page
    assert "<b>" not in page
