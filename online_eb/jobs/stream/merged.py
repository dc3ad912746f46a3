"""Reading rows that a folder has interleaved from several files, each by its own file's rules."""

from __future__ import annotations

import dataclasses

import numpy as np
import pyarrow as pa

from online_eb.io.batches import Batch, read_batch
from online_eb.io.non_records import NonRecords
from online_eb.io.options import ReadContext
from online_eb.io.rows import Merged, Rows
from online_eb.io.selection import Fate
from online_eb.numerics.arrays import Ints
from online_eb.records.records import joined
from online_eb.records.schema import Schema


def read_merged(rows: Rows, merged: Merged, schema: Schema, context: ReadContext) -> Batch:
    """Read each part as records, and put them all in the order of `rows`."""
    batches = [
        NonRecords(schema, context).marked(read_batch(part, schema, context))
        for part in merged.parts
    ]
    parts = [batch.records for batch in batches]
    records = dataclasses.replace(
        joined(parts),
        units=pa.concat_arrays([part.units for part in parts]),
        times=np.concatenate([part.times for part in parts]),
    )

    def reason(row: int) -> str:
        part, index = merged.source_of(row)
        return batches[part].reason(index)

    def is_mistake(row: int) -> bool:
        part, index = merged.source_of(row)
        return batches[part].is_mistake(index)

    end_to_end = Batch(
        rows,
        np.argsort(merged.order),
        np.concatenate([batch.valid for batch in batches]),
        np.concatenate([batch.excused for batch in batches]),
        records,
        None,
        [name for name in batches[0].missing if all(name in batch.missing for batch in batches)],
        reason,
        is_mistake=is_mistake,
        has_no_time=all(batch.has_no_time for batch in batches),
        fates=np.concatenate(list(map(_fates_in, batches)))[merged.order],
    )
    return end_to_end.at(merged.order)


def _fates_in(batch: Batch) -> Ints:
    return np.full(len(batch), Fate.COUNTED, np.int64) if batch.fates is None else batch.fates
