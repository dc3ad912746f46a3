"""Scoring very many records whose exposures all differ, from a few that are scored exactly.

For one count, a score is a smooth function of the exposure nearly everywhere. Exposures are cut
into cells, 64 to each doubling. A parabola is laid through the scores at a cell's ends and middle.
If it also meets those at the quarters, the cell's records are read from it, and if not they are
scored exactly. The cells are fixed, so a record's scores do not depend on the records around it.
"""

from __future__ import annotations

import dataclasses
import threading

import numpy as np

from online_eb.model.estimator import RateModel
from online_eb.numerics.arrays import Floats, Ints
from online_eb.numerics.hashing import distinct_rows
from online_eb.prior.readouts import Readouts, Scores
from online_eb.records.labels import NO_GROUP
from online_eb.records.records import Records

_CELL_BITS = 46  # the low bits of an exposure's float, which say where it is in its cell
_ANY_CELL = 0, np.float64(1).view(np.int64) >> _CELL_BITS, NO_GROUP  # for records that need none
_MOST_MISS = 1e-4  # as a share of the rate. A jump within the cell is under three times this
_MOST_MISS_OF_A_CHANCE = 1e-5
_LARGEST_COUNT = 1000  # records with larger counts seldom share a cell
_MOST_CELLS = 2**17
_BYTES_PER_GROUP = 2**22  # of input, below which scoring every record is as quick


def is_worthwhile(model: RateModel, readouts: Readouts, input_bytes: int) -> bool:
    """Whether a model's scores can be interpolated, and there are enough records to gain by it."""
    design = model.path.prior.design
    if model.schema.unit is not None or not design.has_exposures or model.schema.joint:
        return False
    if design.has_trials:  # they are whole numbers, so equal records share the work already
        return False
    if readouts.next_count is not None:  # the ends of its interval are whole numbers
        return False
    if model.path.baselines and len(readouts.thresholds):  # these depend on the baseline too
        return False
    return input_bytes >= _BYTES_PER_GROUP * max(len(model.group_labels), 1)


class Interpolator:
    """Scores the records of a model with one count and an exposure, to within 0.1%."""

    def __init__(self, model: RateModel, readouts: Readouts) -> None:
        self._model = model
        self._readouts = readouts
        self._plain = readouts._replace(details=False)
        self._labels = model.group_labels
        self._codes = {label: code for code, label in enumerate(self._labels)}
        self._lock = threading.Lock()
        self._forget()

    def score(self, records: Records) -> Scores:
        """Score records as the model would."""
        bits = records.exposures_or_ones.view(np.int64)
        counts = records.counts[:, 0]
        is_common = (counts <= _LARGEST_COUNT) & (bits > 0)
        keys = np.column_stack([counts, bits >> _CELL_BITS, self._groups_of(records)])
        keys[~is_common] = _ANY_CELL
        with self._lock:  # a worker's threads share it
            cells = self._find(keys.astype(np.int64))
            parabolas = self._parabolas
            is_smooth = self._is_smooth[cells]
        place = (bits & (2**_CELL_BITS - 1)) / 2**_CELL_BITS
        scores = np.empty((len(records), 1, len(self._plain.names)))
        for column, (start, slope, bend) in enumerate(parabolas):
            scores[:, 0, column] = start[cells] + place * (slope[cells] + place * bend[cells])
        chances = scores[:, :, self._plain.n_rates :]
        chances.clip(0, 1, out=chances)
        named = Scores(zip(self._plain.names, np.moveaxis(scores, 2, 0), strict=True))
        others = np.flatnonzero(~(is_common & is_smooth))
        if len(others):
            exact = self._model.path.history.score(records[others], self._plain)
            for name, values in exact.items():
                named[name][others] = values
        return self._model.path.as_rates(named, records, self._readouts)

    def _forget(self) -> None:
        self._keys = np.empty((0, 3), np.int64)  # each cell's count, exposure and group
        self._parabolas = np.empty((len(self._plain.names), 3, 0))
        self._is_smooth = np.empty(0, bool)

    def _groups_of(self, records: Records) -> Ints:
        """Give the records' groups as indices into the model's labels, as each batch has others."""
        if records.groups is None:
            return np.full(len(records), NO_GROUP)
        codes = [self._codes.get(label, NO_GROUP) for label in records.labels]
        return np.array([*codes, NO_GROUP])[records.groups]

    def _find(self, keys: Ints) -> Ints:
        """Each key's place among the cells, which gain those that are new."""
        if len(self._keys) > _MOST_CELLS:
            self._forget()
        known = len(self._keys)
        every = np.concatenate([self._keys, keys])
        firsts, places = distinct_rows(every)
        if len(firsts) > known:
            self._add(every[firsts[known:]])
        return places[known:]

    def _add(self, keys: Ints) -> None:
        counts, exposures, groups = keys.T
        at_start = Records(counts[:, None].astype(float), None, groups, self._labels)
        start, early, middle, late, end = (
            self._score_at(at_start, (exposures << _CELL_BITS) + (quarters << (_CELL_BITS - 2)))
            for quarters in range(5)
        )
        bend = 2 * (start + end) - 4 * middle
        slope = end - start - bend
        misses = np.maximum(
            np.abs(start + slope / 4 + bend / 16 - early),
            np.abs(start + 3 * slope / 4 + 9 * bend / 16 - late),
        )
        allowed = np.full(misses.shape, _MOST_MISS_OF_A_CHANCE)
        rates = self._plain.n_rates
        allowed[:rates] = _MOST_MISS * np.minimum(start, end)[:rates]
        parabolas = np.stack([start, slope, bend], axis=1)
        self._keys = np.concatenate([self._keys, keys])
        self._parabolas = np.concatenate([self._parabolas, parabolas], axis=2)
        self._is_smooth = np.append(self._is_smooth, (misses <= allowed).all(axis=0))

    def _score_at(self, records: Records, exposure_bits: Ints) -> Floats:
        records = dataclasses.replace(records, exposures=exposure_bits.view(float))
        return np.hstack(list(self._model.path.prior.score(records, self._plain).values())).T
