"""When a learner refines its G, and what it then goes on from."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from online_eb.batch.table import as_table
from online_eb.mixing.axis import default_axis
from online_eb.mixing.distribution import MixingDistribution
from online_eb.newton import start
from online_eb.newton.readouts import Readouts
from online_eb.newton.recursion import Grid, Recursion
from online_eb.numerics.arrays import Floats
from online_eb.records.builder import SnapshotBuilder, window_for
from online_eb.records.records import Record, Records
from online_eb.records.schema import Schema
from online_eb.records.snapshot import Snapshot
from online_eb.refining import cells
from online_eb.refining.blend import estimate
from online_eb.refining.groups import fit_groups
from online_eb.refining.joint import with_dependence
from online_eb.refining.problem import Mixture, Problem, informative_exposure, mixed

_FIRST = 16
_LEAST_INTERVAL = 256  # for a learner with a memory
_CAUTION = 0.05  # records' worth of the heavy tail in every estimate, so that outliers have room
_LEAST_TABULATED = 16
_MOST_JOINT_ROWS = 2048


def can_refine(schema: Schema, has_own_grid: bool) -> bool:
    """Whether there is an estimator for such a learner. Any other runs the recursion alone."""
    if has_own_grid:
        return False
    if len(schema.counts) == 2:
        return schema.by is None and not schema.truncated
    return len(schema.counts) == 1


def next_refinement(n: int, memory: float | None) -> int:
    """The first number of records above `n` at which G is refined."""
    if n < _FIRST:
        return _FIRST
    interval = 2 ** (n.bit_length() - 2)  # twice for each doubling of n
    if memory:
        interval = min(interval, max(int(memory), _LEAST_INTERVAL))
    return (n // interval + 1) * interval


class Refiner:
    """Drives a recursion, and now and then replaces its G by an estimate from the snapshot.

    An estimate depends on the snapshot alone, and on nothing that the recursion did before. So the
    steps before a batch's last refinement can be left out, with the very same result.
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
        self._memory = memory
        self._initial = initial
        self._follow(SnapshotBuilder(Snapshot.for_schema(schema), window_for(memory)))
        if initial is not None and initial.dim == 1:  # held as it is, however sharp
            scale = recursion.exposure_scale
            mixture, is_cell = cells.with_grid(
                Mixture(initial.axes[0], initial.masses).times(scale)
            )
            recursion.adopt(
                Grid([mixture.axis], [is_cell], scale, _LEAST_TABULATED),
                mixture.masses,
                0,
                _CAUTION,
            )

    @property
    def snapshot(self) -> Snapshot:
        """Every record so far."""
        return self._builder.snapshot

    def learn_one(self, record: Record) -> None:
        """Take a step, and refine if that is due."""
        self._recursion.learn_one(record)
        builder = self._builder
        builder.add_one(record)
        if builder.n >= self._due:
            self._refine_on_schedule()

    def learn(self, records: Records, readouts: Readouts | None = None) -> Floats:
        """`Recursion.learn`, refining at the same n as a `learn_one` loop would."""
        self._recursion.groups.find(records, admit=True)
        if readouts is None and (overtaken := self._overtaken(records)):
            self._builder.add(records[:overtaken])
            self._refine_on_schedule()
            records = records[overtaken:]
        scores = [self._recursion.learn(records[:0], readouts)]
        while len(records):
            room = self._due - self._builder.n
            scores.append(self._recursion.learn(records[:room], readouts))
            self._builder.add(records[:room])
            if self._builder.n >= self._due:
                self._refine_on_schedule()
            records = records[room:]
        return np.concatenate(scores)

    def learn_snapshot(self, snapshot: Snapshot) -> None:
        """Take in records whose order is unknown, and refine from all that there now are."""
        self._builder.add_snapshot(snapshot)
        self._due = next_refinement(self._builder.n, self._memory)
        self.refine(self._builder.snapshot)

    def refine(self, snapshot: Snapshot) -> None:
        """Replace G by the estimate from these records, if any of them has an exposure."""
        if not snapshot.exposures.any():
            return
        recursion = self._recursion
        informative = float(snapshot.frequencies[snapshot.exposures > 0].sum())
        initial_records = 0.0
        if self._initial is not None:
            fading = math.exp(-self._builder.n / self._memory) if self._memory else 1.0
            initial_records = recursion.rule.alpha * fading
        initial_share = initial_records / (initial_records + informative)
        if snapshot.dim == 1:
            grid, masses = self._one_count(snapshot.pooled(), initial_share)
        else:
            grid, masses = self._two_counts(snapshot, initial_share)
        recursion.adopt(grid, masses, informative, _CAUTION)
        if snapshot.has_groups and (
            fits := fit_groups(snapshot, grid.exposure_scale, self._truncated)
        ):
            recursion.adopt_groups(fits.labels, fits.sizes, fits.masses)

    def get_state(self) -> dict[str, Any]:
        """The records that it holds, as plain data."""
        return self._builder.get_state()

    def set_state(self, state: dict[str, Any]) -> None:
        """Continue from what `get_state` gave."""
        self._follow(SnapshotBuilder.from_state(state, window_for(self._memory)))

    def _follow(self, builder: SnapshotBuilder) -> None:
        self._builder = builder
        self._due = next_refinement(builder.n, self._memory)

    def _refine_on_schedule(self) -> None:
        self._due = next_refinement(self._builder.n, self._memory)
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

    def _marginal(self, problem: Problem, coordinate: int, initial_share: float) -> Mixture:
        """The estimate for one count, with G_0 for as many records as that counts for."""
        mixture = estimate(problem).mixture
        if self._initial is None:
            return mixture
        given = self._initial.marginal(coordinate)
        initial = Mixture(given.axes[0], given.masses).times(problem.scale)
        return mixed([mixture, initial], [1 - initial_share, initial_share])

    def _one_count(self, snapshot: Snapshot, initial_share: float) -> tuple[Grid, Floats]:
        problem = Problem.of(snapshot, self._truncated)
        mixture, is_cell = cells.with_grid(self._marginal(problem, 0, initial_share))
        return Grid([mixture.axis], [is_cell], problem.scale, _tabulated(snapshot)), mixture.masses

    def _two_counts(self, snapshot: Snapshot, initial_share: float) -> tuple[Grid, Floats]:
        table = as_table(snapshot, _MOST_JOINT_ROWS)
        scale = informative_exposure(table)
        marginals = []
        for coordinate in range(2):
            problem = Problem.of(snapshot.marginal(coordinate), truncated=False, scale=scale)
            mixture = self._marginal(problem, coordinate, initial_share)
            marginals.append(cells.fitted_cells(mixture, default_axis(2)))
        axes = [marginal.axis for marginal in marginals]
        masses = with_dependence(table._replace(exposures=table.exposures / scale), marginals)
        if self._initial is not None:
            masses = (1 - initial_share) * masses + initial_share * start.project(
                self._initial, axes, scale
            )
        every_cell = [np.ones(len(axis), bool) for axis in axes]
        return Grid(axes, every_cell, scale, _tabulated(snapshot)), masses


def _tabulated(snapshot: Snapshot) -> int:
    """How many small counts to tabulate. Each refinement pays for it, so no more than serve."""
    return int(np.clip(snapshot.records.counts.max() + 8, _LEAST_TABULATED, 512))
