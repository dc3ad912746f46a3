"""Learning G by the recursion's steps alone."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from online_eb.messages import Progress, no_progress
from online_eb.mixing.axis import Axis
from online_eb.mixing.distribution import MixingDistribution
from online_eb.numerics.arrays import Floats
from online_eb.prior.kernels import Rule
from online_eb.prior.readouts import Readouts
from online_eb.prior.recursion import Recursion
from online_eb.records.records import Record, Records
from online_eb.records.snapshot import Snapshot

_MOST_REPLAYED = 2**25  # a fair sample of this size already reaches the grid's resolution


class Design(NamedTuple):
    """All that says how G is to be learnt."""

    dim: int
    has_exposures: bool
    has_groups: bool
    axes: list[Axis] | None
    """The user's own grid, if there is one."""
    rule: Rule
    memory: float | None
    initial: MixingDistribution | None
    refines: bool
    has_trials: bool

    @property
    def empty_snapshot(self) -> Snapshot:
        """A snapshot with the columns of such a prior's records, and no rows."""
        return Snapshot.empty(self.dim, self.has_exposures, self.has_groups, self.has_trials)


class Stepper:
    """Gives each record one step of a recursion, and keeps none of them."""

    room = 1
    """How many more records it takes to change G."""

    def __init__(self, design: Design) -> None:
        self.design = design
        self.recursion = Recursion(design.dim, design.axes, design.rule, design.has_trials)
        if design.initial is not None:
            self.recursion.begin(design.initial, design.has_exposures)

    @property
    def snapshot(self) -> Snapshot | None:
        """Every record so far, if it keeps them."""
        return None

    def posterior_mean(self, record: Record) -> Any:
        """Give the estimated rate, or a list of them if there are several counts."""
        return self.recursion.posterior_mean(record)

    def learn_one(self, record: Record) -> None:
        """Learn a record, with the very result that a batch of one would have."""
        self.recursion.learn_one(record)

    def learn(self, records: Records, readouts: Readouts | None) -> Floats:
        """Learn records in order. Given `readouts`, also score each with the G from before it."""
        return self.recursion.learn(records, readouts)

    def learn_snapshot(self, snapshot: Snapshot, progress: Progress) -> None:
        """Learn records whose order is unknown. They are shuffled, since sorted ones mislead."""
        replayed = 0
        for records in snapshot.shuffled(np.random.default_rng(0)):
            self.recursion.learn(records)
            progress(len(records))
            replayed += len(records)
            if replayed >= _MOST_REPLAYED:
                break

    def relearn(self, snapshot: Snapshot) -> None:
        """Replace G by one that is learnt from these records alone."""
        self.recursion.begin(self.design.initial, self.design.has_exposures)
        self.learn_snapshot(snapshot, no_progress)

    def replace(self, prior: MixingDistribution, records: int) -> None:
        """Take `prior` as G, as if learnt from so many records. Groups keep what is their own."""
        self.recursion.replace_prior(prior, self.design.has_exposures, records)

    def get_state(self) -> dict[str, Any]:
        """Give what has been learnt, as plain data that shares its memory."""
        return {"recursion": self.recursion.get_state()}

    def set_state(self, state: dict[str, Any]) -> None:
        """Continue from what `get_state` gave."""
        self.recursion.set_state(state["recursion"])
