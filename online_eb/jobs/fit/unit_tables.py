"""Writing a tracker's table of units, and finding its top ones."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from online_eb.io.cells import TableCells
from online_eb.io.sinks.files import whole_output
from online_eb.io.sinks.layout import Layout, Scored
from online_eb.jobs.files.job import output_path
from online_eb.jobs.rows.scores import Scoring
from online_eb.monitoring.provenance import EXAMPLES, TopUnit
from online_eb.numerics.arrays import Floats, Ints
from online_eb.prior.readouts import MEAN_ONLY, Readouts
from online_eb.storage.stores import Address
from online_eb.units.listing import totals_of
from online_eb.units.tracker import UnitTracker


def with_cutoffs(tracker: UnitTracker, scoring: Scoring) -> tuple[Scoring, dict[str, Any]]:
    """A scoring that flags units, if it has a false discovery rate, and what is saved of it."""
    if scoring.fdr is None or not tracker.n_units:
        return scoring, scoring.settings
    fleet = tracker.fleet
    histograms = [
        scoring.binned(fleet.rates(fleet.sums(block), scoring.chances_alone))
        for block in fleet.table.blocks()
    ]
    return scoring.with_cutoffs(np.sum(histograms, axis=0))


def write_units(
    tracker: UnitTracker, scoring: Scoring, output: Address, top: int | None = None
) -> None:
    """One row for each unit, or for the `top` ones by their first rate, the highest first."""
    layout = Layout(totals_of(tracker.fleet, tracker.schema, np.empty(0, np.int64)).schema)
    with whole_output(output_path(output), layout, scoring.schema(tracker)) as writer:
        for rows in _all_rows(tracker) if top is None else [_highest(tracker, MEAN_ONLY, top)]:
            writer.write(_scored(tracker, scoring, rows))


def top_units(tracker: UnitTracker, scoring: Scoring) -> list[TopUnit]:
    """List the units whose intervals start highest, for the report."""
    low_end = Readouts(scoring.readouts.levels[:1])
    cells, added = _scored(tracker, scoring, _highest(tracker, low_end, EXAMPLES))
    lows = added.column(1).to_pylist()
    return list(map(TopUnit, lows, cells.records(), added.to_pylist()))


def _all_rows(tracker: UnitTracker) -> Iterator[Ints]:
    for block in tracker.fleet.table.blocks():
        yield np.arange(*block.indices(tracker.n_units))


def _highest(tracker: UnitTracker, readouts: Readouts, most: int) -> Ints:
    """The rows in which the last of the read-outs is highest."""
    keys = [_rates(tracker, rows, readouts)[:, 0, -1] for rows in _all_rows(tracker)]
    return np.argsort(-np.concatenate([np.empty(0), *keys]), kind="stable")[:most]


def _rates(tracker: UnitTracker, rows: Ints, readouts: Readouts) -> Floats:
    return tracker.fleet.rates(tracker.fleet.sums(rows), readouts)


def _scored(tracker: UnitTracker, scoring: Scoring, rows: Ints) -> Scored:
    totals = TableCells(totals_of(tracker.fleet, tracker.schema, rows))
    return Scored(totals, scoring.columns(tracker, _rates(tracker, rows, scoring.readouts)))
