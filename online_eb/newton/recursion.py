"""The state of Newton's recursion, driven by arrays. It knows nothing of River or of columns."""

from __future__ import annotations

import functools
import math
import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from online_eb.mixing import quantiles
from online_eb.mixing.axis import Axis, default_axis
from online_eb.mixing.distribution import MixingDistribution, checked_shape
from online_eb.newton import kernels, start
from online_eb.newton.groups import Groups, checked_array
from online_eb.newton.one_record import OneRecord
from online_eb.newton.readouts import MEAN_ONLY, Readouts
from online_eb.newton.tables import build_tables, default_tables
from online_eb.numerics.arrays import Floats, Ints
from online_eb.numerics.hashing import distinct_rows
from online_eb.records.labels import NO_GROUP
from online_eb.records.records import Record, Records, from_rows

_NOTHING = np.empty(0)

# Until this many records are in, each doubling places the default grid anew and replays them.
_WARM_UP = 256
_PER_CALL = 2**16  # records per kernel call, between which Ctrl-C is heard
_PER_THREAD = 2**11
_FIRST_BORROW = 10.0  # a new group counts the pooled G as this many records, until data say more


class Recursion:
    """G on a grid, and the means to step it and read it.

    Parameters
    ----------
    axes
        A grid of points, or None for the default one. That is laid out for exposures near 1, so
        exposures are divided by `exposure_scale` on the way in, and rates on the way out.

    """

    def __init__(self, dim: int, axes: Sequence[Axis] | None, rule: kernels.Rule) -> None:
        self.rule = rule
        self.is_default = axes is None
        self.axes = axes or [default_axis(dim)] * dim
        self.shape = checked_shape(self.axes)
        self.tables = build_tables(axes) if axes else default_tables(dim)
        self.groups = Groups(math.prod(self.shape))
        self.scalars = np.zeros(6)
        self.cells = np.zeros((3, math.prod(self.shape)))
        self.exposure_scale = 1.0
        self.warm_up: list[list[float]] | None = None  # rows of counts, exposure and group
        self.begin(None, exposed=False)

    def begin(self, initial: MixingDistribution | None, exposed: bool, steps: int = 0) -> None:
        """Forget all and start from `initial`, or from the default G_0, as after `steps` steps."""
        self.warm_up = [] if self.is_default and initial is None else None
        if initial is None:
            self._reset(1.0, np.ones(len(self.axes)))
        else:
            scale = start.scale_for(initial, self.axes) if exposed and self.is_default else 1.0
            self._reset(scale, np.atleast_1d(initial.mean) * scale, initial, steps)

    def replace_prior(self, prior: MixingDistribution, exposed: bool, steps: int) -> None:
        """Take `prior` as the pooled G, as after `steps` steps. Groups keep what is their own."""
        if not self.groups.rows:
            self.begin(prior, exposed, steps)
            return
        self.warm_up = None
        # The groups' cells are on this grid, so its scale has to stay.
        self._set_pooled(np.atleast_1d(prior.mean) * self.exposure_scale, prior, steps)

    def _reset(
        self, scale: float, means: Floats, initial: MixingDistribution | None = None, steps: int = 0
    ) -> None:
        self.exposure_scale = scale
        self._set_pooled(means, initial, steps)
        self.scalars[kernels.LOG_BORROW] = math.log(_FIRST_BORROW)
        self.scalars[kernels.BORROW_EVIDENCE] = 1.0
        self.groups.forget()

    def _set_pooled(self, means: Floats, initial: MixingDistribution | None, steps: int) -> None:
        """Set the safeguard for these mean counts, and G to `initial` or else to the safeguard."""
        if self.is_default:
            safeguard = start.heavy_tailed(self.axes, means)
        else:
            safeguard = start.uniform(self.axes)
        first = safeguard
        if initial is not None:
            floor = self.rule.safeguard / (self.rule.alpha + steps + 1)
            projected = start.project(initial, self.axes, self.exposure_scale)
            first = np.maximum(projected, floor * safeguard)
        first = np.maximum(first / first.sum(), 1e-150).ravel()
        self.cells[kernels.WEIGHTS] = first
        self.cells[kernels.OFFSETS] = first
        self.cells[kernels.SAFEGUARD] = safeguard.ravel()
        self.scalars[kernels.STEPS] = steps
        self.scalars[kernels.TOTAL] = 1.0
        self.scalars[kernels.LAG] = 0.0
        self.scalars[kernels.AVERAGE_TOTAL] = 1.0

    @property
    def _kernel_state(self) -> kernels.State:
        return kernels.State(self.scalars, self.cells, self.groups.cells, self.groups.tallies)

    def prior(self, label: str | None = None) -> MixingDistribution:
        """A copy of G, pooled or for one group."""
        row = self.groups.rows.get(label, NO_GROUP) if label else NO_GROUP
        offset, weight, own = kernels.blend(
            self.scalars, self.groups.tallies, self.rule.average, row
        )
        masses = offset * self.cells[kernels.OFFSETS] + weight * self.cells[kernels.WEIGHTS]
        if row != NO_GROUP:
            masses += own * self.groups.cells[row]
        axes = [axis / self.exposure_scale for axis in self.axes]
        return MixingDistribution.from_axes(axes, np.maximum(masses, 0).reshape(self.shape))

    def posteriors(self, record: Records) -> list[MixingDistribution]:
        """The posterior of each rate of one record."""
        work = kernels.new_work(self.tables)
        out = np.empty((1, len(self.axes), 1))
        self._run(record, self.groups.find(record, admit=False), False, out=out, work=work)
        marginals = []
        for parts, (first, end) in zip(work.posterior, work.windows.tolist(), strict=True):
            axis = Axis(*parts[quantiles.MEAN :, : end - first] / self.exposure_scale)
            marginals.append(
                MixingDistribution.from_axes([axis], parts[quantiles.WEIGHT, : end - first])
            )
        return marginals

    def score(self, records: Records, readouts: Readouts = MEAN_ONLY) -> Floats:
        """Read-outs of each record's posterior, shaped (records, rates, read-outs)."""
        rows = self.groups.find(records, admit=False)
        inverse = None
        if len(records) > 1:
            columns = [records.counts, records.exposures, rows if len(rows) else None]
            keys = np.column_stack([column for column in columns if column is not None])
            firsts, inverse = distinct_rows(keys.view(np.int64))
            records = records[firsts]
            rows = rows[firsts] if len(rows) else rows
        out = self._output(len(records), readouts)

        def fill(part: slice) -> None:
            self._run(records[part], rows[part], False, readouts, out[part])

        if len(records) < 2 * _PER_THREAD:
            fill(slice(None))
        else:
            with ThreadPoolExecutor(min(os.cpu_count() or 1, 16)) as pool:
                list(pool.map(fill, _slices(0, len(records), _PER_THREAD)))
        return out if inverse is None else out.take(inverse, axis=0)

    def learn(self, records: Records, readouts: Readouts | None = None) -> Floats:
        """Learn records in order. Given `readouts`, also score each with the G from before it."""
        rows = self.groups.find(records, admit=True)
        out = self._output(len(records) if readouts else 0, readouts or MEAN_ONLY)
        done = 0
        while done < len(records):
            warm = self.warm_up
            room = _PER_CALL if warm is None else _next_power_of_two(len(warm)) - len(warm)
            part = slice(done, done + room)
            self._run(records[part], rows[part], True, readouts or MEAN_ONLY, out[part])
            if warm is not None:
                self._remember(warm, records[part], rows[part])
            done += room
        return out

    def learn_one(self, record: Record) -> None:
        """Learn one record, with as little Python as can be if it is of the usual kind."""
        count, exposure, label = record
        row = NO_GROUP if label is None else self.groups.rows.get(label)
        if row is None or self.warm_up is not None or type(count) is list:
            self.learn(from_rows([record], label is not None))
        else:
            kernel = self._one_record
            kernel.run(kernel.addresses, count, exposure / self.exposure_scale, row, True)

    def posterior_mean(self, record: Record) -> float:
        """The estimated rate of one record that has one count."""
        count, exposure, label = record
        row = NO_GROUP if label is None else self.groups.rows.get(label, NO_GROUP)
        kernel = self._one_record
        mean = kernel.run(kernel.addresses, count, exposure / self.exposure_scale, row, False)
        return mean / self.exposure_scale

    @functools.cached_property
    def _one_record(self) -> OneRecord:
        return OneRecord(self.tables, self.rule, self._kernel_state)

    def _unbind(self) -> None:
        vars(self).pop("_one_record", None)

    def _output(self, size: int, readouts: Readouts) -> Floats:
        return np.empty((size, len(self.axes), readouts.size))

    def _run(
        self,
        records: Records,
        rows: Ints,
        learn: bool,
        readouts: Readouts = MEAN_ONLY,
        out: Floats | None = None,
        work: kernels.Work | None = None,
    ) -> None:
        if learn and len(rows):
            self._unbind()  # admitting a group may have moved the arrays
        out = np.empty((0, 0, 0)) if out is None else out
        kernels.run_many(
            self.tables,
            self.rule,
            self._kernel_state,
            work or kernels.new_work(self.tables),
            records.counts.copy(),
            _NOTHING if records.exposures is None else records.exposures / self.exposure_scale,
            rows,
            learn,
            readouts.levels,
            readouts.thresholds * self.exposure_scale,
            out,
        )
        if self.exposure_scale != 1.0:
            out[:, :, : 1 + len(readouts.levels)] /= self.exposure_scale

    def _remember(self, warm: list[list[float]], records: Records, rows: Ints) -> None:
        """Keep opening records. At each doubling, anchor the grid on them and learn them again."""
        exposures = np.ones(len(records)) if records.exposures is None else records.exposures
        groups = rows if len(rows) else np.full(len(records), NO_GROUP)
        fresh = np.column_stack([records.counts, exposures, groups])[exposures > 0]
        warm.extend(fresh.tolist())
        if len(fresh) and len(warm).bit_count() == 1:
            table = np.array(warm)
            replay = Records(table[:, :-2], table[:, -2])
            self._reset(*start.anchor(table[:, :-2], table[:, -2]))
            self._run(replay, table[:, -1].astype(np.int64), True)
            if len(warm) == _WARM_UP:
                self.warm_up = None

    def get_state(self) -> dict[str, Any]:
        """All that has been learnt, as plain data that shares memory with the recursion."""
        return {
            "unit": self.exposure_scale,
            "scalars": self.scalars,
            "cells": self.cells,
            "warm_up": None if self.warm_up is None else np.array(self.warm_up, dtype=float),
            **self.groups.get_state(),
        }

    def set_state(self, state: dict[str, Any]) -> None:
        """Continue from what `get_state` gave."""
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

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Pickles of format version 1 hold a recursion. Later ones hold only its state."""
        Recursion.__init__(self, *state["made"])
        self.set_state(state)


def _next_power_of_two(number: int) -> int:
    return 1 << number.bit_length()


def _slices(first: int, end: int, step: int) -> list[slice]:
    return [slice(i, i + step) for i in range(first, end, step)]
