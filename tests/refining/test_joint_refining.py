"""Learners of several counts refine too, with groups and with truncation."""

import numpy as np
import pytest

from online_eb import JointNewtonPoissonEB, NewtonPoissonEB
from online_eb.batch import Snapshot
from online_eb.records.records import Records
from online_eb.refining.unseen import with_unseen

KINDS = {
    "groups": {"on": ("a", "b"), "by": "g"},
    "truncated": {"on": ("a", "b"), "truncated": True},
    "three counts": {"on": ("a", "b", "c")},
    "all of them": {"on": ("a", "b", "c"), "by": "g", "truncated": True},
}


def seen(table, model):
    """The rows that a model would be given."""
    has_event = np.any([table[name] for name in model.on], axis=0)
    return {name: column[has_event | (not model.truncated)] for name, column in table.items()}


@pytest.mark.parametrize("kind", KINDS)
def test_a_rare_count_gets_the_rate_that_it_would_get_alone(kind, rng):
    n = 3000
    table = {"a": np.zeros(n, int), "g": rng.integers(3, size=n)}
    table["a"][rng.choice(n, 9, replace=False)] = 1
    table |= {name: rng.poisson(rng.gamma(3, 2, n)) for name in "bc"}
    joint = JointNewtonPoissonEB(**KINDS[kind])
    rows = seen(table, joint)
    joint.learn_many(rows)
    alone = NewtonPoissonEB("a")
    alone.learn_many(table)
    assert joint.prior.mean[0] == pytest.approx(alone.prior.mean, rel=0.25)
    assert joint.predict_many(rows)[:, 0].mean() == pytest.approx(0.003, rel=0.35)


@pytest.mark.parametrize("kind", KINDS)
def test_sorted_records_do_no_harm_and_dependence_is_kept(kind, rng):
    n = 4096
    g = rng.integers(3, size=n)
    rates = np.array([0.5, 2, 5])[g] * rng.gamma(3, 1 / 3, n)
    table = {name: rng.poisson(rates) for name in "abc"} | {"g": g, "rate": rates}
    joint = JointNewtonPoissonEB(**KINDS[kind])
    rows = seen(table, joint)
    order = np.argsort(rows["a"][:3072])
    joint.learn_many({name: column[order] for name, column in rows.items()})
    alone = NewtonPoissonEB("a", by=joint.by)
    alone.learn_many(table)
    rate, low, high = joint.score_many(rows)[:, :3].T
    errors = [np.mean((guess - rows["rate"]) ** 2) for guess in (rate, alone.predict_many(rows))]
    assert errors[0] < 0.8 * errors[1]
    assert np.mean((low <= rows["rate"]) & (rows["rate"] <= high)) > 0.85


def test_each_group_gets_its_own_mean_of_each_count(rng):
    means = np.array([[0.02, 4], [1, 0.3], [6, 2]])
    g = rng.integers(3, size=12_288)
    counts = rng.poisson(means[g])
    joint = JointNewtonPoissonEB(("a", "b"), by="g")
    joint.learn_many({"a": counts[:, 0], "b": counts[:, 1], "g": g})
    for group in range(3):
        observed = counts[g == group].mean(axis=0)
        assert joint.prior_for(group).mean == pytest.approx(observed, rel=0.05, abs=0.005)


def test_the_unseen_units_of_each_group_are_filled_in(rng):
    g = rng.integers(2, size=60_000)
    e = rng.choice([0.5, 2.0], len(g))
    counts = rng.poisson((np.array([1.0, 2.5])[g] * e)[:, None] * [1, 0.5])
    is_seen = counts.any(axis=1)
    records = Records(counts.astype(float), e, g, ["x", "y"])
    whole = with_unseen(Snapshot.empty(2, True, True).with_records(records[is_seen]))
    is_zero = ~whole.counts.any(axis=1)
    found = np.bincount(whole.records.groups[is_zero], whole.frequencies[is_zero])
    assert found == pytest.approx(np.bincount(g[~is_seen]), rel=0.3)
