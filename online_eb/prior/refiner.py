"""When a learner refines its G, and what it then goes on from."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from online_eb.messages import Progress
from online_eb.mixing.distribution import MixingDistribution
from online_eb.numerics.arrays import Floats
from online_eb.prior import estimates
from online_eb.prior.pacing import block_length, next_refinement
from online_eb.prior.readouts import MEAN_ONLY, Readouts
from online_eb.prior.stepper import Design, Stepper
from online_eb.records.builder import SnapshotBuilder, window_for
from online_eb.records.records import Record, Records, from_record, joined
from online_eb.records.snapshot import Snapshot

_CAUTION = 0.05  # records' worth of the heavy tail in every estimate, so that outliers have room


class Refiner(Stepper):
    """Steps a recursion, and now and then replaces its G by an estimate from the snapshot.

    An estimate depends on the snapshot alone, and on nothing that the recursion did before. So the
    steps before a batch's last refinement can be left out, with the very same result.
    """

    def __init__(self, design: Design) -> None:
        super().__init__(design)
        self._unstepped: list[Records] = []  # the block so far
        self._means: dict[tuple[float, float], float] = {}  # under the G of this block
        self._builder = SnapshotBuilder(design.empty_snapshot, window_for(design.memory))
        self._schedule()
        if design.initial is not None and design.dim == 1:
            grid, masses = estimates.as_it_is(design.initial, self.recursion.exposure_scale)
            self.recursion.adopt(grid, masses, 0, _CAUTION)

    @property
    def snapshot(self) -> Snapshot:
        return self._builder.snapshot

    def posterior_mean(self, record: Record) -> Any:
        """Give the estimated rate or rates. Within a block, equal records share the work."""
        if self._block_length == 1 or type(record.counts) is list:
            return self.recursion.posterior_mean(record)
        key = record.counts, record.exposure  # a learner with blocks has no groups
        mean = self._means.get(key)
        if mean is None:
            mean = self.recursion.posterior_mean(record)
            if len(self._means) < self._block_length:
                self._means[key] = mean
        return mean

    def learn_one(self, record: Record) -> None:
        if self._block_length > 1 or self._unstepped:
            self.learn(from_record(record, self.design.has_groups), None)
            return
        self.recursion.learn_one(record)
        self._builder.add_one(record)
        self._refine_if_due()

    def learn(self, records: Records, readouts: Readouts | None) -> Floats:
        self.recursion.groups.find(records, admit=True)
        if readouts is None and (overtaken := self._overtaken(records)):
            self._builder.add(records[:overtaken])
            self._refine_if_due()
            records = records[overtaken:]
        scores = [np.empty((0, self.design.dim, len((readouts or MEAN_ONLY).names)))]
        while len(records):
            room = self._due - self._builder.n
            scores += self._step(records[:room], readouts)
            self._builder.add(records[:room])
            self._refine_if_due()
            records = records[room:]
        self._plan_block()
        return np.concatenate(scores)

    def learn_snapshot(self, snapshot: Snapshot, progress: Progress) -> None:
        self._builder.add_snapshot(snapshot)
        self._schedule()
        self.relearn(self._builder.snapshot)
        progress(snapshot.n)

    def relearn(self, snapshot: Snapshot) -> None:
        if not snapshot.exposures.any():
            return
        self._end_block()
        design = self.design
        informative = float(snapshot.frequencies[snapshot.exposures > 0].sum())
        initial = None
        if design.initial is not None:
            fading = math.exp(-self._builder.n / design.memory) if design.memory else 1.0
            worth = design.rule.alpha * fading
            initial = estimates.Initial(design.initial, worth / (worth + informative))
        estimate = estimates.estimate_from(snapshot, design.rule.truncated, initial)
        self.recursion.adopt(estimate.grid, estimate.masses, informative, _CAUTION)
        if estimate.groups:
            self.recursion.adopt_groups(estimate.grid, estimate.groups)

    def replace(self, prior: MixingDistribution, records: int) -> None:
        super().replace(prior, records)
        self._end_block()

    def get_state(self) -> dict[str, Any]:
        state = self._builder.get_state()
        if self._unstepped:
            state["unstepped"] = joined(self._unstepped).get_state()
        return super().get_state() | {"refiner": state}

    def set_state(self, state: dict[str, Any]) -> None:
        super().set_state(state)
        own = state["refiner"]
        self._builder.set_state(own)
        self._schedule()
        if "unstepped" in own:
            self._unstepped = [Records.from_state(own["unstepped"])]

    def _schedule(self) -> None:
        self._due = next_refinement(self._builder.n, self.design.memory)
        self._plan_block()

    def _plan_block(self) -> None:
        n = self._builder.n
        self._block_length = self._block_at(n)
        self.room = min(self._block_length - n % self._block_length, self._due - n)

    def _block_at(self, n: int) -> int:
        # A new or small group's own G moves with each of its records, however many the others have.
        return 1 if self.design.has_groups else block_length(n, self.design.memory)

    def _step(self, records: Records, readouts: Readouts | None) -> list[Floats]:
        """Take the steps of records that all come before the next refinement."""
        n = self._builder.n
        length = self._block_at(n)
        if length == 1:
            self._step_block()  # there is one only if `memory` has been shortened since
            return [self.recursion.learn(records, readouts)]
        scores = []
        while len(records):
            room = length - n % length
            part, records = records[:room], records[room:]
            if readouts is not None:
                scores.append(self.recursion.score(part, readouts))
            self._unstepped.append(part)
            n += len(part)
            if len(part) == room:
                self._step_block()
        return scores

    def _step_block(self) -> None:
        if self._unstepped:
            self.recursion.learn_block(joined(self._unstepped))
        self._end_block()

    def _end_block(self) -> None:
        self._unstepped = []
        self._means = {}

    def _refine_if_due(self) -> None:
        if self._builder.n >= self._due:
            self._schedule()
            self.relearn(self._builder.recent)

    def _overtaken(self, records: Records) -> int:
        """Count the records that come before the last refinement which falls among them."""
        n, due = self._builder.n, self._due
        overtaken = 0
        while due <= n + len(records):
            # A refinement with no exposure to go on changes nothing, and so overtakes nothing.
            if records.exposures is None or records.exposures[due - n - 1] > 0:
                overtaken = due - n
            due = next_refinement(due, self.design.memory)
        return overtaken
