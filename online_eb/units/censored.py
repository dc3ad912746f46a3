"""Units whose counts are partly censored.

Such counts cannot be summed. So for each range, a unit keeps how many of its records were in it
and their exposure. Its likelihood is that of its other sums, times the chance of each range at the
mean exposure, once for each of those records.
"""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from online_eb.errors import LimitError
from online_eb.limits import MAX_UNIT_RANGES
from online_eb.mixing.censoring import hidden_events, range_ends, range_moments
from online_eb.numerics.arrays import Floats, Ints, Mask
from online_eb.numerics.jit import allocating_kernel, kernel, routine
from online_eb.records.records import Records
from online_eb.units.index import UNKNOWN

NUMBER, EXPOSURE = range(2)  # along the last axis of `Tallies.cells`

_MOST_STEPS = 2000
_DEPTH = 14.0  # a posterior is followed this far below its peak, in logs


class Tallies(NamedTuple):
    """For some units or records, and each of some ranges, the faded number and exposure."""

    codes: Floats
    cells: Floats

    @classmethod
    def none(cls) -> Tallies:
        """Make tallies with no range, which take no memory however many units there are."""
        return cls(np.empty(0), np.empty((0, 0, 2)))

    @classmethod
    def of(cls, records: Records, codes: Floats) -> Tallies:
        """Each record by itself, among these ranges."""
        number = np.where(records.counts == codes, 1.0, 0.0)
        return cls(codes, np.dstack([number, number * records.exposures_or_ones[:, None]]))

    def widened(self, codes: Floats, units: int) -> Tallies:
        """Return tallies that have room for these ranges too, and for so many units."""
        codes = np.union1d(self.codes, codes)
        if len(codes) == len(self.codes) and units <= len(self.cells):
            return self
        if len(codes) > MAX_UNIT_RANGES:
            raise LimitError(
                f"the hidden counts of tracked units have more than {MAX_UNIT_RANGES} different "
                "ranges, which is the limit"
            )
        cells = np.zeros((max(len(self.cells), units + units // 8), len(codes), 2))
        cells[: len(self.cells), np.searchsorted(codes, self.codes)] = self.cells
        return Tallies(codes, cells)

    def at(self, rows: slice | Ints | Mask) -> Tallies:
        """Return the tallies of some units."""
        return Tallies(self.codes, self.cells[rows])

    def step(self, rows: Ints, records: Records, fades: Floats, keep: bool) -> list[Tallies]:
        """Each record's unit's, before it and after. Its past fades by a factor first."""
        before, after = np.empty((2, len(rows), len(self.codes), 2))
        _step(self.cells, rows, Tallies.of(records, self.codes).cells, fades, keep, before, after)
        return [Tallies(self.codes, before), Tallies(self.codes, after)]


def shown_part(records: Records) -> Records:
    """Return the records with neither a count nor an exposure for any that is censored."""
    censored = records.counts[:, 0] < 0
    exposures = np.where(censored, 0.0, records.exposures_or_ones)
    return dataclasses.replace(records, counts=np.maximum(records.counts, 0), exposures=exposures)


def equivalent(sums: Records, tallies: Tallies, priors: Floats) -> Records:
    """Sums that tell what these and the censored records tell together.

    `priors` has the shape and the rate of a gamma like each unit's G. Under it, the new sums give
    the same posterior mean, and as a rule the same variance.
    """
    rows, means, variances = _posteriors(sums, tallies, priors)
    shapes, rates = priors[rows].T
    counts = sums.counts.copy()
    exposures = np.array(sums.exposures)
    # The second bound keeps a count from being negative, or far too high for its exposure.
    exposures[rows] = np.maximum(means / variances - rates, np.abs(rates - shapes / means))
    counts[rows, 0] = np.maximum(means * (rates + exposures[rows]) - shapes, 0)
    return dataclasses.replace(sums, counts=counts, exposures=exposures)


def imputed(
    sums: Records, tallies: Tallies, priors: Floats, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """For each unit, a draw of the sum of its censored counts, and their exposure.

    G is learnt from such draws, as in the stochastic EM algorithm. Equivalent sums would not do:
    those of like units are all the same, and G would grow a false peak there.
    """
    rows, means, variances = _posteriors(sums, tallies, priors)
    rates = rng.gamma(means**2 / variances, variances / means)
    cells = tallies.cells[rows]
    numbers = np.floor(cells[:, :, NUMBER] + rng.random(cells.shape[:2])).astype(np.int64)
    each = cells[:, :, EXPOSURE] / np.maximum(cells[:, :, NUMBER], 1e-300)
    counts, exposures = np.zeros((2, len(sums)))
    counts[rows] = _draw(tallies.codes, numbers, rates[:, None] * each, rng)
    exposures[rows] = (numbers * each).sum(axis=1)
    return counts, exposures


def _posteriors(sums: Records, tallies: Tallies, priors: Floats) -> tuple[Ints, Floats, Floats]:
    """The units that have censored records, and the mean and the variance of their rates."""
    rows = np.flatnonzero(tallies.cells[:, :, EXPOSURE].any(axis=1))
    shapes = priors[rows, 0] + sums.counts[rows, 0]
    rates = priors[rows, 1] + sums.exposures_or_ones[rows]
    means, variances = np.empty((2, len(rows)))
    _moments(tallies.codes, tallies.cells[rows], shapes, rates, means, variances)
    return rows, means, variances


@kernel
def _step(
    cells: Floats, rows: Ints, own: Floats, fades: Floats, keep: bool, before: Floats, after: Floats
) -> None:
    for i in range(len(rows)):
        for r in range(own.shape[1]):
            for k in range(2):
                before[i, r, k] = 0.0 if rows[i] == UNKNOWN else fades[i] * cells[rows[i], r, k]
                after[i, r, k] = before[i, r, k] + own[i, r, k]
                if keep:
                    cells[rows[i], r, k] = after[i, r, k]


@routine
def _log_posterior(
    codes: Floats, cell: Floats, shape: float, rate: float, log_rate: float
) -> tuple[float, float, float]:
    """The log density of the log of a unit's rate, its slope, and how sharply it bends down."""
    theta = math.exp(log_rate)
    value = shape * log_rate - rate * theta
    slope = shape - rate * theta
    bend = rate * theta
    for r in range(len(codes)):
        number = cell[r, NUMBER]
        if cell[r, EXPOSURE] > 0.0:
            expected = theta * (cell[r, EXPOSURE] / number)
            log_chance, mean, variance = range_moments(codes[r], expected, 0.0)
            value += number * log_chance
            slope += number * (mean - expected)
            bend += number * max(expected - variance, 0.0)
    return value, slope, bend


@routine
def _mode(codes: Floats, cell: Floats, shape: float, rate: float) -> float:
    """Find the posterior's only peak by Newton's method, in short steps inside a bracket."""
    events = shape
    exposure = rate
    for r in range(len(codes)):
        events += cell[r, NUMBER] * range_ends(codes[r])[0]
        exposure += cell[r, EXPOSURE]
    place = math.log(events / exposure)
    low, high = -math.inf, math.inf
    for _ in range(100):
        _, slope, bend = _log_posterior(codes, cell, shape, rate, place)
        if slope * slope < 1e-3 * bend:
            break
        if slope > 0.0:
            low = place
        else:
            high = place
        place += min(max(slope / bend, -1.0), 1.0)
        if not low < place < high:
            place = 0.5 * (low + high)
    return place


@kernel
def _moments(
    codes: Floats, cells: Floats, shapes: Floats, rates: Floats, means: Floats, variances: Floats
) -> None:
    """Find the posteriors' moments by the trapezoid rule in the log rate, from the mode out."""
    for i in range(len(shapes)):
        unit = codes, cells[i], shapes[i], rates[i]
        mode = _mode(*unit)
        peak, _, sharpness = _log_posterior(*unit, mode)
        for r in range(len(codes)):  # a range's edge may be sharper than the peak
            low, high = range_ends(codes[r])
            if cells[i, r, EXPOSURE] > 0.0:
                sharpness = max(sharpness, 1.0 + (high if high < math.inf else low))
        spacing = 0.6 / math.sqrt(sharpness)
        mass = 1.0
        first = second = 0.0  # of the rate over that at the mode, less one
        for stride in (-spacing, spacing):
            for step in range(1, _MOST_STEPS):
                value, _, _ = _log_posterior(*unit, mode + step * stride)
                if not value > peak - _DEPTH:
                    break
                weight = math.exp(value - peak)
                excess = math.expm1(step * stride)
                mass += weight
                first += weight * excess
                second += weight * excess * excess
        scale = math.exp(mode)
        means[i] = scale * (1.0 + first / mass)
        variances[i] = scale * scale * max(second / mass - (first / mass) ** 2, 1e-18)


@allocating_kernel
def _draw(codes: Floats, numbers: Ints, expected: Floats, rng: np.random.Generator) -> Floats:
    events = np.zeros(len(numbers))
    for i in range(len(numbers)):
        for r in range(len(codes)):
            events[i] += hidden_events(codes[r], expected[i, r], numbers[i, r], rng)
    return events
