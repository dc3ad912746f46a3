"""The table with one row for each unit."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from online_eb.numerics.arrays import Floats, Ints
from online_eb.prior.readouts import Readouts
from online_eb.records.keys import key_columns
from online_eb.records.records import Records
from online_eb.records.schema import Schema, free_name
from online_eb.units.fleet import Fleet
from online_eb.units.table import RECORDS

if TYPE_CHECKING:
    import pyarrow as pa


def all_rows(fleet: Fleet) -> Iterator[Ints]:
    """Give the units' rows a block at a time. There is at least one block."""
    for block in list(fleet.table.blocks()) or [slice(0)]:
        yield np.arange(*block.indices(len(fleet.table)))


def unit_batches(fleet: Fleet, schema: Schema, readouts: Readouts) -> Iterator[pa.RecordBatch]:
    """Every unit's totals and scores, a block at a time."""
    import pyarrow as pa

    for rows in all_rows(fleet):
        totals = totals_of(fleet, schema, rows)
        scores = fleet.score_units(rows, readouts)
        columns = scores.columns(schema.prefixes)
        arrays = [*totals.columns, *map(pa.array, columns.values())]
        yield pa.record_batch(arrays, distinct_names([*totals.schema.names, *columns]))


def totals_of(fleet: Fleet, schema: Schema, rows: Ints) -> pa.RecordBatch:
    """For some units: the label, the summed counts and exposure, the group, and `records`."""
    table = fleet.table
    cells = table.cells[rows]
    sums = table.sums(rows)
    totals = Records(
        table.total_counts[rows],
        table.own_exposures(rows),
        sums.groups,
        sums.labels,
        table.index.labels.take(rows),
    )
    return as_columns(totals, schema, last={"records": _whole(cells[:, RECORDS])})


def as_columns(
    records: Records,
    schema: Schema,
    second: dict[str, Any] | None = None,
    last: dict[str, Any] | None = None,
) -> pa.RecordBatch:
    """Records under the schema's names, with other columns after the unit's and at the end."""
    import pyarrow as pa
    import pyarrow.compute as pc

    units = key_columns(pc.cast(records.units, pa.string()), schema.unit)
    columns = [*units.items(), *(second or {}).items()]
    columns += zip(schema.counts, map(_whole, records.counts.T), strict=True)
    if schema.exposure is not None:
        columns.append((schema.exposure, records.exposures))
    if records.groups is not None:
        codes = pa.array(records.groups, mask=records.groups < 0)
        groups = key_columns(pa.array(records.labels, pa.string()), schema.by)
        columns += [(name, part.take(codes)) for name, part in groups.items() if name not in units]
    columns += (last or {}).items()
    names = distinct_names([str(name) for name, _ in columns])
    return pa.record_batch([pa.array(values) for _, values in columns], names)


def distinct_names(names: list[str]) -> list[str]:
    """Make names distinct, by a prefix on any that an earlier one has taken."""
    distinct: list[str] = []
    for name in names:
        distinct.append(free_name(name, distinct))
    return distinct


def _whole(numbers: Floats) -> Ints:
    return np.minimum(numbers, 2.0**62).astype(np.int64)
