"""The rows that a batch method is fitted to."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from online_eb.errors import InputError
from online_eb.numerics.arrays import Floats, Ints, Mask
from online_eb.numerics.blas import one_blas_thread
from online_eb.numerics.hashing import distinct_rows
from online_eb.records.ranges import any_censored, as_given, typical
from online_eb.records.snapshot import Snapshot

Data = Snapshot | ArrayLike

_BINS_PER_SD = (32, 16, 8, 6, 5, 4, 3, 2.5, 2)
_SLACK = 4  # how far past `max_rows` the coarsest bins may go before records are sampled


class Table(NamedTuple):
    """Distinct records that carry information; `counts` is shaped (rows, d).

    Any rows with a censored count come first.
    """

    counts: Floats
    exposures: Floats
    frequencies: Ints

    @property
    def observed(self) -> Floats:
        """The counts as a `MixingDistribution` takes them."""
        return self.counts if self.counts.shape[1] > 1 else as_given(self.counts[:, 0])

    def rows(self, chosen: Mask) -> Table:
        """Return a table of the chosen rows."""
        return Table._make(column[chosen] for column in self)

    @one_blas_thread()
    def size_with_unseen(self) -> float:
        """Turing's guess at all units over those here, if units with no event are missing."""
        totals = self.counts.sum(axis=1)
        events = self.frequencies @ totals + 1
        return float(events / (events - self.frequencies[totals == 1].sum()))

    @property
    @one_blas_thread()
    def mean(self) -> Floats:
        """The pooled rates. Half an event stands in for none, so that a scale is never zero."""
        events = self.frequencies @ typical(self.counts)
        return np.maximum(events, 0.5) / (self.frequencies @ self.exposures)


def as_snapshot(data: Data, truncated: bool = False) -> Snapshot:
    """`data` without its groups."""
    snapshot = data.pooled() if isinstance(data, Snapshot) else Snapshot.from_counts(data)
    if truncated:
        refuse_trials(snapshot, "truncated=True")
    if truncated and snapshot.censored.any():
        raise InputError("truncated data cannot hold a censored count")
    if truncated and not snapshot.records.counts.any(axis=1).all():
        raise InputError("truncated data cannot hold a count of zero: drop those, or the option")
    return snapshot


def refuse_trials(data: Data, method: str) -> None:
    """Refuse successes out of trials, for a method that is only for Poisson counts."""
    if isinstance(data, Snapshot) and data.has_trials:
        raise InputError(f"{method} is for Poisson counts, and not for successes out of trials")


def as_table(data: Data, max_rows: int | None = None) -> Table:
    """Tabulate `data`. Past `max_rows`, join records whose likelihoods are nearly the same."""
    snapshot = as_snapshot(data)
    seen = snapshot.exposures > 0
    if not seen.any():
        raise InputError("there is no record with a positive exposure to fit")
    table = Table(
        snapshot.records.counts[seen], snapshot.exposures[seen], snapshot.frequencies[seen]
    )
    if max_rows is None or len(table.counts) <= max_rows:
        return table
    for bins in _BINS_PER_SD:
        if snapshot.has_trials:
            coarse = _binned_shares(table, bins)
        else:
            coarse = _binned(table, bins, snapshot.has_exposure)
        if len(coarse.counts) <= max_rows:
            return coarse
    return coarse if len(coarse.counts) <= _SLACK * max_rows else sampled(table, _SLACK * max_rows)


def sampled(table: Table, size: int) -> Table:
    """`size` records, evenly spaced through the sorted table."""
    ends = np.cumsum(table.frequencies)
    picks = np.searchsorted(ends, (np.arange(size) + 0.5) / size * ends[-1])
    rows, frequencies = np.unique(picks, return_counts=True)
    return Table(table.counts[rows], table.exposures[rows], frequencies)


def _binned(table: Table, bins: float, has_exposure: bool) -> Table:
    if not any_censored(table.counts):
        return _binned_counts(table, bins, has_exposure)
    censored = table.counts[:, 0] < 0
    parts = [_binned_ranges(table.rows(censored), bins)]
    if not censored.all():
        parts.append(_binned_counts(table.rows(~censored), bins, has_exposure))
    return Table._make(map(np.concatenate, zip(*parts, strict=True)))


def _binned_shares(table: Table, bins: float) -> Table:
    """Bin each row by its rarer outcome, which is what its likelihood's width goes by."""
    counts, trials, frequencies = table
    failures = Table(trials[:, None] - counts, trials, frequencies)
    are_most = 2 * counts[:, 0] > trials
    parts = []
    for side, rows in ((table, ~are_most), (failures, are_most)):
        if rows.any():
            rarer, sizes, weights = _binned_counts(side.rows(rows), bins, has_exposure=True)
            sizes = np.maximum(np.rint(sizes), rarer[:, 0])
            parts.append(Table(rarer if side is table else sizes[:, None] - rarer, sizes, weights))
    return Table._make(map(np.concatenate, zip(*parts, strict=True)))


def _binned_ranges(table: Table, bins: float) -> Table:
    """Rows of the same range share a bin if their exposures are alike."""
    codes = table.counts[:, 0]
    places = np.floor(np.log(table.exposures) * np.sqrt(1 + typical(codes)) * bins)
    firsts, rows = distinct_rows(np.column_stack([codes, places]).astype(np.int64))
    sizes = np.bincount(rows, table.frequencies)
    exposures = np.bincount(rows, table.frequencies * table.exposures) / sizes
    return Table(table.counts[firsts], exposures, sizes.astype(np.int64))


def _binned_counts(table: Table, bins: float, has_exposure: bool) -> Table:
    # A likelihood is placed by the record's log rate and is 1/√count wide. Its place matters far
    # more than its width, so rates are binned finely and counts only by their rough size.
    counts, exposures, frequencies = table
    steps = max(bins, 3)
    levels = np.floor(np.log1p(counts) * steps)
    rates = np.log(np.maximum(counts, 1) / (exposures / exposures.max())[:, None])
    places = np.floor(rates * np.exp(levels / (2 * steps)) * bins)
    _, rows = distinct_rows(np.column_stack([levels, places]).astype(np.int64))
    sizes = np.bincount(rows, frequencies)
    means = np.column_stack([np.bincount(rows, frequencies * y) / sizes for y in counts.T])
    spread = np.bincount(rows, frequencies * exposures) / sizes
    whole = np.rint(means)
    if has_exposure:  # rounding the count must not move the bin's rate
        spread *= np.maximum(whole.sum(axis=1), 1) / np.maximum(means.sum(axis=1), 1)
    return Table(whole, spread, sizes.astype(np.int64))
