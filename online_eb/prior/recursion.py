"""The state of Newton's recursion, driven by arrays. It knows nothing of River or of columns."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from online_eb.mixing import censoring, outlines, quantiles
from online_eb.mixing.axis import Axis, gammas
from online_eb.mixing.distribution import MixingDistribution, checked_shape
from online_eb.mixing.likelihood import TABULATED_COUNTS
from online_eb.mixing.posterior import Posterior, UnshrunkPosterior, exact_ends
from online_eb.numerics.arrays import Floats, Ints, Mask
from online_eb.numerics.cpus import usable_cpus
from online_eb.numerics.hashing import distinct_rows
from online_eb.numerics.jit import Extras
from online_eb.prior import kernels, start
from online_eb.prior.groups import Groups, checked_array
from online_eb.prior.one_record import OneRecord
from online_eb.prior.readouts import MEAN_ONLY, Readouts
from online_eb.prior.tables import (
    DEFAULT_DEPTH,
    Tables,
    build_tables,
    default_axes,
    default_tables,
    has_widened,
    widened,
)
from online_eb.records.labels import NO_GROUP
from online_eb.records.ranges import any_censored, as_given, typical
from online_eb.records.records import Record, Records, from_record
from online_eb.refining.groups import GroupFits

_NOTHING = np.empty(0)
_NO_ROWS = np.empty(0, np.int64)

# Until this many records are in, each doubling places the default grid anew and replays them.
_WARM_UP = 256
_PER_CALL = 2**16  # records per kernel call, between which Ctrl-C is heard
_PER_THREAD = 2**11
_GROUP_HEAD_START = 20.0  # in records, what a refined group has from the others
_FIRST_BORROW = 10.0  # a new group counts the pooled G as this many records, until data say more

MOST_UNTELLING_TRIALS = 2
"""So few trials show G's mean and at most its variance, which is too little for intervals."""


class Grid(NamedTuple):
    """The components that a refined G is held on."""

    axes: list[Axis]
    is_cell: list[Mask]
    """Along each axis, the components that tile all rates. Any others are G's own peaks."""
    exposure_scale: float
    tabulated: int
    """How many small counts have their likelihoods in a table."""
    doubts: tuple[float, ...] = ()
    """Along each axis, the spread by which components are widened for intervals."""


class Recursion:
    """G on a grid, and the means to step it and read it.

    Parameters
    ----------
    axes
        A grid of points, or None for the default one. That is laid out for exposures near 1, so
        exposures are divided by `exposure_scale` on the way in, and rates on the way out.
    has_trials
        Whether the rates are shares. The grid's ceiling is then that scale.

    """

    def __init__(
        self, dim: int, axes: Sequence[Axis] | None, rule: kernels.Rule, has_trials: bool
    ) -> None:
        self.rule = rule
        self.is_default = axes is None
        self.axes = axes or default_axes(dim, has_trials)
        self._ceiling = 1.0 if has_trials else math.inf
        self.shape = checked_shape(self.axes)
        self.tables = build_tables(axes) if axes else default_tables(dim, has_trials)
        self.groups = Groups(math.prod(self.shape), on_move=self._unbind)
        self.scalars = np.zeros(6)
        self.cells = np.zeros((3, math.prod(self.shape)))
        self.exposure_scale = 1.0
        self.warm_up: list[list[float]] | None = None  # rows of counts, exposure and group
        self._refined: Grid | None = None
        self.begin(None, exposed=False)

    def begin(self, initial: MixingDistribution | None, exposed: bool, steps: int = 0) -> None:
        """Forget all and start from `initial`, or from the default G_0, as after `steps` steps."""
        self.warm_up = [] if self.is_default and initial is None else None
        if initial is None:
            bound = self.axes[0].bound
            self._reset(bound or 1.0, np.full(len(self.axes), bound / 2 if bound else 1.0))
        else:
            scale = start.scale_for(initial, self.axes) if exposed and self.is_default else 1.0
            self._reset(scale, np.atleast_1d(initial.mean) * scale, initial, steps)

    def replace_prior(self, prior: MixingDistribution, exposed: bool, steps: int) -> None:
        """Take `prior` as the pooled G, as after `steps` steps. Groups keep what is their own."""
        if not self.groups.rows and self._refined is None:
            self.begin(prior, exposed, steps)
            return
        self.warm_up = None
        if self._refined is not None:
            steps = int(self._steps_after(steps, self.rule.gamma))
        # The groups' cells are on this grid, so its scale has to stay.
        self._set_pooled(np.atleast_1d(prior.mean) * self.exposure_scale, prior, steps)

    def adopt(self, grid: Grid, masses: Floats, records: float, caution: float) -> None:
        """Go on from a G that was estimated from so many records, on a grid of its own.

        `caution` records' worth of the safeguard is mixed in. Every group returns to the pooled G.
        """
        self._move_to(grid)
        self.warm_up = None
        means = np.atleast_1d(MixingDistribution.from_axes(grid.axes, masses).mean)
        least = 0.5 / (self.rule.alpha + records)
        safeguard = self._safeguard(np.clip(means, least, grid.axes[0].ceiling - least))
        share = caution / (self.rule.alpha + records)
        self._set_cells((1 - share) * masses + share * safeguard, safeguard)
        self._restart_steps(self._steps_after(records, self.rule.gamma))
        self._forget_groups()

    def adopt_groups(self, grid: Grid, fits: GroupFits) -> None:
        """After `adopt`, give groups their own masses on the grid's cells."""
        labels, sizes, masses, _ = fits
        self.groups.admit(labels)
        rows = np.array([self.groups.rows[label] for label in labels])
        is_cell = functools.reduce(np.logical_and.outer, grid.is_cell)
        self.groups.cells[np.ix_(rows, np.flatnonzero(is_cell))] = masses
        self.groups.tallies[rows, kernels.STEPS] = self._steps_after(
            sizes + _GROUP_HEAD_START, kernels.GROUP_GAMMA
        )
        self.groups.tallies[rows, kernels.TOTAL] = masses.sum(axis=1)
        self.groups.tallies[rows, kernels.POOL_SHARE] = 0.0

    def _steps_after(self, records: Any, gamma: float) -> Any:
        """The number of steps at which a step weighs as much as one more record among these.

        The recursion's own steps are longer, to find its way. An estimate has found it already.
        """
        return (self.rule.alpha + records) ** (1 / gamma) - self.rule.alpha

    def _move_to(self, grid: Grid) -> None:
        self._refined = grid
        self.axes = grid.axes
        self.shape = checked_shape(grid.axes)
        self.exposure_scale = grid.exposure_scale
        self.tables = build_tables(grid.axes, DEFAULT_DEPTH, grid.tabulated, grid.doubts)
        self.rule = self.rule._replace(average=False)  # the steps are too short to be noisy
        self.cells = np.zeros((3, math.prod(self.shape)))
        self.groups.resize(math.prod(self.shape))
        self._unbind()

    def _reset(
        self, scale: float, means: Floats, initial: MixingDistribution | None = None, steps: int = 0
    ) -> None:
        self.exposure_scale = scale
        self._unbind()
        self._set_pooled(means, initial, steps)
        self._forget_groups()

    def _forget_groups(self) -> None:
        self.scalars[kernels.LOG_BORROW] = math.log(_FIRST_BORROW)
        self.scalars[kernels.BORROW_EVIDENCE] = 1.0
        self.groups.forget()

    def _set_pooled(self, means: Floats, initial: MixingDistribution | None, steps: float) -> None:
        """Set the safeguard for these mean counts, and G to `initial` or else to the safeguard."""
        safeguard = self._safeguard(means)
        first = safeguard
        if initial is not None:
            floor = self.rule.safeguard / (self.rule.alpha + steps + 1)
            projected = self._on_cells(
                lambda axes: start.project(initial, axes, self.exposure_scale)
            )
            first = np.maximum(projected, floor * safeguard)
        self._set_cells(first, safeguard)
        self._restart_steps(steps)

    def _safeguard(self, means: Floats) -> Floats:
        if not self.is_default:
            return start.uniform(self.axes)
        return self._on_cells(lambda axes: start.heavy_tailed(axes, means))

    def _on_cells(self, masses_on: Callable[[Sequence[Axis]], Floats]) -> Floats:
        """Masses for the components that tile all rates, and none for a refined G's own peaks."""
        if self._refined is None:
            return masses_on(self.axes)
        cells = [np.flatnonzero(is_cell) for is_cell in self._refined.is_cell]
        masses = np.zeros(self.shape)
        masses[np.ix_(*cells)] = masses_on(
            [axis[k] for axis, k in zip(self.axes, cells, strict=True)]
        )
        return masses

    def _set_cells(self, masses: Floats, safeguard: Floats) -> None:
        weights = np.maximum(masses / masses.sum(), 1e-150).ravel()
        self.cells[kernels.WEIGHTS] = weights
        self.cells[kernels.OFFSETS] = weights
        self.cells[kernels.SAFEGUARD] = safeguard.ravel()

    def _restart_steps(self, steps: float) -> None:
        self.scalars[kernels.STEPS] = steps
        self.scalars[kernels.TOTAL] = 1.0
        self.scalars[kernels.LAG] = 0.0
        self.scalars[kernels.AVERAGE_TOTAL] = 1.0

    @property
    def _kernel_state(self) -> kernels.State:
        return kernels.State(self.scalars, self.cells, self.groups.cells, self.groups.tallies)

    def prior(self, label: str | None = None) -> MixingDistribution:
        """A copy of G, pooled or for one group."""
        row = self._row_of(label)
        offset, weight, own = kernels.blend(
            self.scalars, self.groups.tallies, self.rule.average, row
        )
        masses = offset * self.cells[kernels.OFFSETS] + weight * self.cells[kernels.WEIGHTS]
        if row != NO_GROUP:
            masses += own * self.groups.cells[row]
        axes = [axis / self.exposure_scale for axis in self.axes]
        return MixingDistribution.from_axes(axes, np.maximum(masses, 0).reshape(self.shape))

    def posteriors(self, record: Record) -> list[MixingDistribution]:
        """Give the posterior of each rate of one record."""
        if len(self.axes) == 1:
            own = [self._posterior(record)]
        else:
            own = self._joint_posteriors(record, self.tables)
        if self._is_shape_unknown:
            return [UnshrunkPosterior.with_record(own[0], record.counts, record.exposure)]
        if not has_widened(self.tables):
            return own
        if len(self.axes) == 1:
            return [Posterior.of(own[0], self._posterior(record, is_widened=True))]
        return list(map(Posterior.of, own, self._joint_posteriors(record, widened(self.tables))))

    def _joint_posteriors(self, record: Record, tables: Tables) -> list[MixingDistribution]:
        batch = from_record(record, has_groups=True)
        work = kernels.new_work(tables)
        kernels.run_many(
            tables,
            self.rule,
            self._kernel_state,
            work,
            batch.counts,
            batch.exposures_or_ones / self.exposure_scale,
            self.groups.find(batch, admit=False),
            _NOTHING,
            _NOTHING,
            _NOTHING,
            np.empty((1, len(self.axes), 1)),
            self._extras,
        )
        marginals = []
        for parts, (first, end) in zip(work.posterior, work.windows.tolist(), strict=True):
            axis = Axis(*parts[quantiles.MEAN :, : end - first] / self.exposure_scale)
            marginals.append(
                MixingDistribution.from_axes([axis], parts[quantiles.WEIGHT, : end - first])
            )
        return marginals

    def score(self, records: Records, readouts: Readouts = MEAN_ONLY) -> Floats:
        """Read-outs of each record's posterior, shaped (records, rates, read-outs)."""

        def fill(part: Records, rows: Ints, out: Floats) -> None:
            self._run(part, rows, _NOTHING, readouts, out)

        return self._for_each(records, (len(readouts.names),), fill)

    def outline(self, records: Records) -> Floats:
        """The outline of each record's posterior, for each rate."""

        def fill(part: Records, rows: Ints, out: Floats) -> None:
            state = self.tables, self.rule, self._kernel_state, kernels.new_work(self.tables)
            exposures = part.exposures_or_ones / self.exposure_scale
            kernels.outline_many(*state, np.maximum(part.counts, 0), exposures, rows, out)
            if len(hidden := np.flatnonzero(part.counts[:, 0] < 0)):
                scratch = np.empty((4, self.shape[0] + censoring.ROOM))
                kernels.outline_ranges(
                    *state, part.counts.copy(), exposures, rows, hidden, scratch, out
                )
            out[:, :, quantiles.MEAN :] /= self.exposure_scale

        return self._for_each(records, outlines.SHAPE, fill)

    def _for_each(
        self,
        records: Records,
        shape: tuple[int, ...],
        fill: Callable[[Records, Ints, Floats], None],
    ) -> Floats:
        """Numbers of this shape for each record and rate. Like records share the work."""
        rows = self.groups.find(records, admit=False)
        inverse = None
        if len(records) > 1:
            firsts, inverse = _distinct(records, rows)
            records = records[firsts]
            rows = rows[firsts] if len(rows) else rows
        out = np.empty((len(records), len(self.axes), *shape))

        def fill_part(part: slice) -> None:
            fill(records[part], rows[part], out[part])

        if len(records) < 2 * _PER_THREAD:
            fill(records, rows, out)
        else:
            with ThreadPoolExecutor(min(usable_cpus(), 16)) as pool:
                list(pool.map(fill_part, _slices(0, len(records), _PER_THREAD)))
        return out if inverse is None else out.take(inverse, axis=0)

    def learn(self, records: Records, readouts: Readouts | None = None) -> Floats:
        """Learn records in order. Given `readouts`, also score each with the G from before it."""
        rows = self.groups.find(records, admit=True)
        out = np.empty(
            (len(records) if readouts else 0, len(self.axes), len((readouts or MEAN_ONLY).names))
        )
        done = 0
        while done < len(records):
            warm = self.warm_up
            room = _PER_CALL if warm is None else _next_power_of_two(len(warm)) - len(warm)
            part = slice(done, done + room)
            once = np.ones(min(room, len(records) - done))
            self._run(records[part], rows[part], once, readouts or MEAN_ONLY, out[part])
            if warm is not None:
                self._remember(warm, records[part], rows[part])
            done += room
        return out

    def learn_block(self, records: Records) -> None:
        """Learn records that have no groups, with one longer step for all those that are equal."""
        if self._refined is None:  # its steps are still too long for that
            self.learn(records)
            return
        firsts, inverse = _distinct(records, _NO_ROWS)
        self._run(records[firsts], _NO_ROWS, np.bincount(inverse).astype(float))

    # One record, with as little Python as can be

    def learn_one(self, record: Record) -> None:
        """Learn a record, whose group has been admitted."""
        count, exposure, label = record.counts, record.exposure, record.group
        if self.warm_up is not None or (type(count) is not list and count < 0):
            self.learn(from_record(record, label is not None))
        else:
            self._one_record.learn(count, exposure, self._row_of(label))

    def posterior_mean(self, record: Record) -> Any:
        """The estimated rate, or a list of them if there are several counts."""
        count, exposure, label = record.counts, record.exposure, record.group
        if type(count) is list:
            return self._one_record.means(count, exposure, self._row_of(label))
        if count < 0:
            return float(self.score(from_record(record, label is not None))[0, 0, 0])
        return self._one_record.mean(count, exposure, self._row_of(label))

    def quick_scores(self, record: Record, readouts: Readouts) -> list[float] | None:
        """Give a record's read-outs, unless it is of a kind that has to be scored as a batch."""
        count = record.counts
        is_plain = type(count) is not list and count >= 0 and record.baseline is None
        if not is_plain or "prob_below" in readouts.chances or readouts.next_count:
            return None
        if self._is_shape_unknown:
            return None
        return self._one_record.scores(count, record.exposure, self._row_of(record.group), readouts)

    def _posterior(self, record: Record, is_widened: bool = False) -> MixingDistribution:
        """The distribution of the rate of a record that has one count."""
        count, exposure, label = record.counts, record.exposure, record.group
        if count < 0:
            g = self.prior(label)
            if is_widened and self._refined:
                g = g.widened(self._refined.doubts[0])
            return g.posterior(as_given(np.array([count]))[0], exposure)
        parts = self._one_record.posterior(count, exposure, self._row_of(label), is_widened)
        return MixingDistribution.from_parts(parts, self._ceiling)

    def _row_of(self, label: str | None) -> int:
        return NO_GROUP if label is None else self.groups.rows.get(label, NO_GROUP)

    @functools.cached_property
    def _one_record(self) -> OneRecord:
        state = self._kernel_state
        return OneRecord(self.tables, self.rule, state, self.exposure_scale, self._extras)

    def _unbind(self) -> None:
        vars(self).pop("_one_record", None)

    @property
    def _is_shape_unknown(self) -> bool:
        """Whether records have too few trials to show G's shape, on which intervals would rest."""
        return self.axes[0].ceiling <= MOST_UNTELLING_TRIALS

    @property
    def _extras(self) -> Extras:
        return True if self.groups.rows or self.rule.truncated else None

    def _run(
        self,
        records: Records,
        rows: Ints,
        repeats: Floats,
        readouts: Readouts = MEAN_ONLY,
        out: Floats | None = None,
    ) -> None:
        """Score the records into any `out`, and learn each as often as any `repeats` say."""
        out = np.empty((0, 0, 0)) if out is None else out
        are_ones = records.exposures is None and self.exposure_scale == 1.0
        arguments = (
            self.tables,
            self.rule,
            self._kernel_state,
            kernels.new_work(self.tables),
            records.counts.copy(),
            _NOTHING if are_ones else records.exposures_or_ones / self.exposure_scale,
            rows,
            repeats,
            readouts.levels,
        )
        thresholds = readouts.thresholds * self.exposure_scale
        baselines = records.baselines if len(out) else None
        if any_censored(records.counts) or (baselines is not None and len(thresholds)):
            each = thresholds / (np.ones(len(records)) if baselines is None else baselines)[:, None]
            scratch = np.empty((2, 4, self.shape[0] + censoring.ROOM))
            kernels.run_each(*arguments, each, out, self._extras, scratch)
        else:
            kernels.run_many(*arguments, thresholds, out, self._extras)
        if self.exposure_scale != 1.0:
            out[:, :, : readouts.n_rates] /= self.exposure_scale
        if len(out) and len(readouts.levels) and self._is_shape_unknown:
            ends = exact_ends(records.counts[:, 0], records.exposures_or_ones, readouts.levels)
            out[:, 0, 1 : readouts.n_rates] = ends

    def _remember(self, warm: list[list[float]], records: Records, rows: Ints) -> None:
        """Keep opening records. At each doubling, anchor the grid on them and learn them again."""
        exposures = records.exposures_or_ones
        groups = rows if len(rows) else np.full(len(records), NO_GROUP)
        fresh = np.column_stack([records.counts, exposures, groups])[exposures > 0]
        warm.extend(fresh.tolist())
        if len(fresh) and len(warm).bit_count() == 1:
            table = np.array(warm)
            replay = Records(table[:, :-2], table[:, -2])
            self._reset(*start.anchor(typical(table[:, :-2]), table[:, -2], self.axes[0].bound))
            self._run(replay, table[:, -1].astype(np.int64), np.ones(len(table)))
            if len(warm) == _WARM_UP:
                self.warm_up = None

    def get_state(self) -> dict[str, Any]:
        """All that has been learnt, as plain data that shares memory with the recursion."""
        return {
            "grid": self._refined and _grid_state(self._refined),
            "unit": self.exposure_scale,
            "scalars": self.scalars,
            "cells": self.cells,
            "warm_up": None if self.warm_up is None else np.array(self.warm_up, dtype=float),
            **self.groups.get_state(),
        }

    def set_state(self, state: dict[str, Any]) -> None:
        """Continue from what `get_state` gave."""
        if state.get("grid"):
            scale = float(state["unit"])
            self._move_to(_grid_from_state(state["grid"], scale, len(self.axes), self._ceiling))
        for name, array in {"scalars": self.scalars, "cells": self.cells}.items():
            array[:] = checked_array(state, name, array.shape)
        rows = self.groups.set_state(state)
        self.exposure_scale = float(state["unit"])
        self.warm_up = None if state["warm_up"] is None else state["warm_up"].tolist()
        for record in self.warm_up or ():
            if len(record) != len(self.axes) + 2 or not NO_GROUP <= record[-1] < len(rows):
                raise ValueError("its opening records do not fit its grid")
            if record[-1] != NO_GROUP:
                record[-1] = float(rows[int(record[-1])])
        self._unbind()


def _grid_state(grid: Grid) -> dict[str, Any]:
    pairs = zip(grid.axes, grid.is_cell, strict=True)
    axes = [np.array([axis.means, axis.scales, is_cell]) for axis, is_cell in pairs]
    return {"axes": axes, "tabulated": grid.tabulated, "doubts": list(grid.doubts)}


def _grid_from_state(state: dict[str, Any], scale: float, dim: int, ceiling: float) -> Grid:
    tables = state["axes"]
    if len(tables) != dim or not all((np.isfinite(table) & (table >= 0)).all() for table in tables):
        raise ValueError("its components do not fit its counts")
    axes = [gammas(means, scales, scale * ceiling) for means, scales, _ in tables]
    tabulated = max(int(state["tabulated"]), TABULATED_COUNTS)
    doubts = tuple(map(float, state.get("doubts", ())))  # format 4 had none
    if len(doubts) not in (0, dim) or not all(0 <= doubt < math.inf for doubt in doubts):
        raise ValueError("its doubts do not fit its counts")
    return Grid(axes, [is_cell > 0 for _, _, is_cell in tables], scale, tabulated, doubts)


def _distinct(records: Records, rows: Ints) -> tuple[Ints, Ints]:
    """Find the first of each set of equal records, and each record's place among those."""
    columns = [records.counts, records.exposures, records.baselines, rows if len(rows) else None]
    keys = np.column_stack([column for column in columns if column is not None])
    return distinct_rows(keys.view(np.int64))


def _next_power_of_two(number: int) -> int:
    return 1 << number.bit_length()


def _slices(first: int, end: int, step: int) -> list[slice]:
    return [slice(i, i + step) for i in range(first, end, step)]
