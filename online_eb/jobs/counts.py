"""Which columns hold the counts, for a user who has not said."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from online_eb.errors import InputError
from online_eb.io.guessing import choose_count
from online_eb.io.listing import data_files
from online_eb.io.options import ReadContext
from online_eb.io.sources.base import Source
from online_eb.io.sources.opened import read_data_file
from online_eb.io.unmatched import Unmatched
from online_eb.persistence.models import latest_checkpoint
from online_eb.storage.stores import Location


def counts_in_files(
    addresses: Sequence[Location], taken: list[str], context: ReadContext
) -> tuple[str]:
    """Choose the count's column from the first rows, among those that are not `taken`."""
    unmatched = Unmatched()
    for file in data_files(addresses, context):
        with contextlib.closing(read_data_file(file, context)) as blocks:
            for rows in blocks:
                if len(rows) > len(rows.faults):
                    return (choose_count(rows, taken, context.notes),)
                unmatched.count(rows, np.flatnonzero(rows.unmatched), len(rows))
    unmatched.refuse_if_all()
    raise InputError(f"there is no row to find a count in, in {addresses[0]}")


def counts_in_stream(source: Source, state: Path, taken: list[str]) -> tuple[str, ...]:
    """Give the counts that a state has learnt, or else choose one from the first rows."""
    saved = latest_checkpoint(state) if state.is_dir() else None
    if saved and saved.has_begun:
        return saved.model.schema.counts
    if saved:
        source.start_over(saved.sections.get("stream", {}).get("position"))
    rows = source.peek()
    return ("count" if rows is None else choose_count(rows, taken, source.context.notes),)
