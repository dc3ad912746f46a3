"""Writing the table of a model's units, and finding its top ones."""

from __future__ import annotations

import dataclasses

import numpy as np

from online_eb.io.cells import TableCells
from online_eb.io.sinks.files import whole_output
from online_eb.io.sinks.layout import Layout, Scored
from online_eb.jobs.files.job import output_path
from online_eb.jobs.rows.scores import Scoring
from online_eb.model.estimator import RateModel
from online_eb.monitoring.provenance import EXAMPLES, Provenance, TopUnit
from online_eb.numerics.arrays import Ints
from online_eb.prior.readouts import MEAN_ONLY, Readouts
from online_eb.storage.stores import Address
from online_eb.units.fleet import Fleet
from online_eb.units.listing import all_rows, totals_of


@dataclasses.dataclass
class UnitRows:
    """Scores one row for each of a model's units, as a `FileJob` does for each row of its files."""

    provenance: Provenance
    top: int | None = None
    """If it is given, only so many units are written: those whose first rate is highest."""

    def with_cutoffs(self, model: RateModel, scoring: Scoring) -> Scoring:
        """Find which units to flag."""
        fleet = model.fleet
        chances = (fleet.score_units(rows, scoring.chances_alone) for rows in all_rows(fleet))
        scoring, self.provenance.scoring = scoring.with_cutoffs(map(scoring.binned, chances))
        return scoring

    def score(self, model: RateModel, scoring: Scoring, rank: bool, output: Address | None) -> None:
        """Write the units, if there is an output. The model itself can always `rank` them."""
        if output is None:
            return
        fleet = model.fleet
        layout = Layout(totals_of(fleet, model.schema, np.empty(0, np.int64)).schema)
        blocks = [_highest(fleet, MEAN_ONLY, "rate", self.top)] if self.top else all_rows(fleet)
        with whole_output(
            output_path(output), layout, scoring.schema(model, of_units=True)
        ) as writer:
            for rows in blocks:
                writer.write(_scored(model, scoring, rows))


def top_units(model: RateModel, scoring: Scoring) -> list[TopUnit]:
    """List the units whose intervals start highest, for the report."""
    low_end = Readouts(scoring.readouts.levels[:1])
    cells, added = _scored(model, scoring, _highest(model.fleet, low_end, "rate_low", EXAMPLES))
    lows = added[f"{model.schema.prefixes[0]}rate_low"].to_pylist()
    return list(map(TopUnit, lows, cells.records(), added.to_pylist()))


def _highest(fleet: Fleet, readouts: Readouts, name: str, most: int) -> Ints:
    """Find the rows in which a score of the first count is highest."""
    keys = [fleet.score_units(rows, readouts)[name][:, 0] for rows in all_rows(fleet)]
    return np.argsort(-np.concatenate(keys), kind="stable")[:most]


def _scored(model: RateModel, scoring: Scoring, rows: Ints) -> Scored:
    totals = TableCells(totals_of(model.fleet, model.schema, rows))
    return Scored(totals, scoring.columns(model, model.fleet.score_units(rows, scoring.readouts)))
