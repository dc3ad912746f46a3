"""When a learner refines its G, and what it then goes on from."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from online_eb.mixing.distribution import MixingDistribution
from online_eb.numerics.arrays import Floats
from online_eb.prior import estimates
from online_eb.prior.pacing import block_length, next_refinement
from online_eb.prior.readouts import MEAN_ONLY, Readouts
from online_eb.prior.recursion import Recursion
from online_eb.records.builder import SnapshotBuilder, window_for
from online_eb.records.records import Record, Records, from_fields, joined
from online_eb.records.schema import Schema
from online_eb.records.snapshot import Snapshot

_FIELDS = 3  # of a record
_MOST_QUEUED = _FIELDS * 2**18
_CAUTION = 0.05  # records' worth of the heavy tail in every estimate, so that outliers have room


class Refiner:
    """Drives a recursion, and now and then replaces its G by an estimate from the snapshot.

    An estimate depends on the snapshot alone, and on nothing that the recursion did before. So the
    steps before a batch's last refinement can be left out, with the very same result. To gain by
    that, single records wait in a queue until something asks for G, and are then learnt as a batch.
    """

    def __init__(
        self,
        recursion: Recursion,
        schema: Schema,
        memory: float | None,
        initial: MixingDistribution | None,
    ) -> None:
        self._recursion = recursion
        self._truncated = schema.truncated
        self._has_exposure = Snapshot.for_schema(schema).has_exposure
        self._has_groups = schema.by is not None
        # Their fields end to end. Thousands of live tuples would keep the garbage collector busy.
        self._queue: list[Any] = []
        self._unstepped: list[Records] = []  # the block so far
        self._means: dict[Record, float] = {}  # under the G of this block
        self._memory = memory
        self._initial = initial
        self._follow(SnapshotBuilder(Snapshot.for_schema(schema), window_for(memory)))
        if initial is not None and initial.dim == 1:
            recursion.adopt(*estimates.as_it_is(initial, recursion.exposure_scale), 0, _CAUTION)

    @property
    def snapshot(self) -> Snapshot:
        """Every record so far."""
        self._learn_queue()
        return self._builder.snapshot

    @property
    def recursion(self) -> Recursion:
        """The recursion, with the G that the records so far lead to."""
        if len(self._queue) >= self._queue_for_a_step:
            self._learn_queue()
        return self._recursion

    def posterior_mean(self, record: Record) -> float:
        """That of `recursion`, for one count. Within a block, equal records share the work."""
        if len(self._queue) >= self._queue_for_a_step:
            self._learn_queue()
        mean = self._means.get(record)
        if mean is None:
            mean = self._recursion.posterior_mean(record)
            if len(self._means) < self._block_length - 1:
                self._means[record] = mean
        return mean

    def learn_one(self, record: Record) -> None:
        """Take in a record. One whose group is past the limit is refused now."""
        if self._has_groups:
            label = record[2]
            if label is not None and label not in self._recursion.groups.rows:
                self._recursion.groups.admit([label])
        queue = self._queue
        queue += record
        if len(queue) >= _MOST_QUEUED:
            self._learn_queue()

    def learn(self, records: Records, readouts: Readouts | None = None) -> Floats:
        """`Recursion.learn`, with G changing at the same n as in a `learn_one` loop."""
        self._learn_queue()
        self._recursion.groups.find(records, admit=True)
        if readouts is None and (overtaken := self._overtaken(records)):
            self._builder.add(records[:overtaken])
            self._refine_on_schedule()
            records = records[overtaken:]
        scores = [np.empty((0, records.counts.shape[1], (readouts or MEAN_ONLY).size))]
        while len(records):
            room = self._due - self._builder.n
            scores += self._step(records[:room], readouts)
            self._builder.add(records[:room])
            if self._builder.n >= self._due:
                self._refine_on_schedule()
            records = records[room:]
        self._plan()
        return np.concatenate(scores)

    def learn_snapshot(self, snapshot: Snapshot) -> None:
        """Take in records whose order is unknown, and refine from all that there now are."""
        self._learn_queue()
        self._builder.add_snapshot(snapshot)
        self._follow(self._builder)
        self.refine(self._builder.snapshot)

    def replace_prior(self, prior: MixingDistribution, exposed: bool, steps: int) -> None:
        """As the recursion's. The records so far take no more steps."""
        self._learn_queue()
        self._recursion.replace_prior(prior, exposed, steps)
        self._end_block()

    def refine(self, snapshot: Snapshot) -> None:
        """Replace G by the estimate from these records, if any of them has an exposure."""
        if not snapshot.exposures.any():
            return
        self._learn_queue()
        self._end_block()
        recursion = self._recursion
        informative = float(snapshot.frequencies[snapshot.exposures > 0].sum())
        initial = None
        if self._initial is not None:
            fading = math.exp(-self._builder.n / self._memory) if self._memory else 1.0
            worth = recursion.rule.alpha * fading
            initial = estimates.Initial(self._initial, worth / (worth + informative))
        estimate = estimates.estimate_from(snapshot, self._truncated, initial)
        recursion.adopt(estimate.grid, estimate.masses, informative, _CAUTION)
        if estimate.groups:
            recursion.adopt_groups(estimate.grid, *estimate.groups)

    def get_state(self) -> dict[str, Any]:
        """The records that it holds, as plain data. Ask for the recursion's state after this."""
        self._learn_queue()
        state = self._builder.get_state()
        if self._unstepped:
            state["unstepped"] = joined(self._unstepped).get_state()
        return state

    def set_state(self, state: dict[str, Any]) -> None:
        """Continue from what `get_state` gave."""
        self._follow(SnapshotBuilder.from_state(state, window_for(self._memory)))
        if "unstepped" in state:
            self._unstepped = [Records.from_state(state["unstepped"])]

    def _follow(self, builder: SnapshotBuilder) -> None:
        self._builder = builder
        self._due = next_refinement(builder.n, self._memory)
        self._plan()

    def _plan(self) -> None:
        """Work out how long the queue may grow before it would change G."""
        n = self._builder.n
        self._block_length = self._block_at(n)
        room = min(self._block_length - n % self._block_length, self._due - n)
        self._queue_for_a_step = _FIELDS * room

    def _block_at(self, n: int) -> int:
        # A new or small group's own G moves with each of its records, however many the others have.
        return 1 if self._has_groups else block_length(n, self._memory)

    def _learn_queue(self) -> None:
        queue = self._queue
        if not queue:
            return
        self._queue = []
        if len(queue) == _FIELDS and self._block_length == 1 and not self._unstepped:
            self._learn_alone(tuple(queue))
            return
        exposures = queue[1::_FIELDS] if self._has_exposure else None
        labels = queue[2::_FIELDS] if self._has_groups else None
        self.learn(from_fields(queue[::_FIELDS], exposures, labels))

    def _learn_alone(self, record: Record) -> None:
        """`learn` for a batch of one, which is what a loop that also predicts leaves."""
        self._recursion.learn_one(record)
        self._builder.add_one(record)
        if self._builder.n >= self._due:
            self._refine_on_schedule()

    def _step(self, records: Records, readouts: Readouts | None) -> list[Floats]:
        """Take the steps of records that all come before the next refinement."""
        n = self._builder.n
        length = self._block_at(n)
        if length == 1:
            self._step_block()  # there is one only if `memory` has been shortened since
            return [self._recursion.learn(records, readouts)]
        scores = []
        while len(records):
            room = length - n % length
            part, records = records[:room], records[room:]
            if readouts is not None:
                scores.append(self._recursion.score(part, readouts))
            self._unstepped.append(part)
            n += len(part)
            if len(part) == room:
                self._step_block()
        return scores

    def _step_block(self) -> None:
        if self._unstepped:
            self._recursion.learn_block(joined(self._unstepped))
        self._end_block()

    def _end_block(self) -> None:
        self._unstepped = []
        self._means = {}

    def _refine_on_schedule(self) -> None:
        self._follow(self._builder)
        self.refine(self._builder.recent)

    def _overtaken(self, records: Records) -> int:
        """How many of these records come before the last refinement that falls among them."""
        n, due = self._builder.n, self._due
        overtaken = 0
        while due <= n + len(records):
            # A refinement with no exposure to go on changes nothing, and so overtakes nothing.
            if records.exposures is None or records.exposures[due - n - 1] > 0:
                overtaken = due - n
            due = next_refinement(due, self._memory)
        return overtaken
