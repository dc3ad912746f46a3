"""Filling in the units that truncated records of several counts leave out.

A unit is missing only if all its counts are zero, so no one count is truncated in the usual way.
But the records in which one count is positive are, and they say how many units had a zero there.
Those of them that are not among the records are the missing ones.
"""

from __future__ import annotations

import numpy as np

from online_eb.mixing.axis import Axis, fine_axis
from online_eb.numerics.arrays import Floats
from online_eb.records.labels import NO_GROUP
from online_eb.records.records import Records
from online_eb.records.snapshot import Snapshot
from online_eb.refining.blend import estimate
from online_eb.refining.groups import fit_groups
from online_eb.refining.problem import Problem

_EXPOSURES = 64  # at which the chance of an event is worked out; others take the nearest
_LEAST_CHANCE = 1e-4


def with_unseen(snapshot: Snapshot) -> Snapshot:
    """Add as many records of all zeros as are likely to be missing, in each group."""
    counts = snapshot.records.counts
    # A count says the more about its own zeros, the more often it is 2 or 3 and not just 1.
    anchor = int(np.argmax(snapshot.frequencies @ np.minimum(counts, 3) ** 2))
    positive = snapshot.marginal(anchor, positive=True, grouped=True)
    without_event = positive.frequencies * (1 / _chances_of_an_event(positive) - 1)

    labels = list(snapshot.labels or ())
    groups = _group_places(positive, labels)
    is_zero = counts[:, anchor] == 0
    zero_groups = _group_places(snapshot, labels)[is_zero]
    size = len(labels) + 1
    expected = np.bincount(groups, without_event, size)
    seen = np.bincount(zero_groups, snapshot.frequencies[is_zero], size)
    unseen_share = np.maximum(expected - seen, 0) / np.maximum(expected, 1e-100)

    running_total = np.rint(np.cumsum(without_event * unseen_share[groups]))
    records = positive.records
    zeros = np.zeros((len(records), snapshot.dim))
    return snapshot.with_records(
        Records(zeros, records.exposures, records.groups, records.labels),
        np.diff(running_total, prepend=0).astype(np.int64),
    )


def _chances_of_an_event(positive: Snapshot) -> Floats:
    """Give each row's chance of being seen, under the G of its group or else the pooled one."""
    problem = Problem.of(positive.pooled(), truncated=True)
    logs = np.log(positive.exposures / problem.scale)
    levels = np.linspace(logs.min(), logs.max(), _EXPOSURES)
    nearest = np.searchsorted((levels[1:] + levels[:-1]) / 2, logs)

    def under(axis: Axis, masses: Floats) -> Floats:
        return masses @ -np.expm1(axis.log_likelihoods(np.zeros(_EXPOSURES), np.exp(levels))).T

    chances = under(*estimate(problem).mixture)[None, :]
    labels: list[str] = []
    if fits := fit_groups(positive, problem.scale, truncated=True):
        labels = fits.labels
        chances = np.vstack([under(fine_axis(), fits.masses), chances])
    return np.clip(chances[_group_places(positive, labels), nearest], _LEAST_CHANCE, 1.0)


def _group_places(snapshot: Snapshot, labels: list[str]) -> np.ndarray:
    """Give each row's place among some labels. A row with no group gets the place after them."""
    records = snapshot.records
    places = {label: place for place, label in enumerate(labels)}
    own = np.array([*(places[label] for label in records.labels), len(labels)])
    return own[np.full(len(records), NO_GROUP) if records.groups is None else records.groups]
