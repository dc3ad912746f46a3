"""Learning the half-life: many run side by side on a sample of units, and the best one is used."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np

from online_eb.numerics.arrays import Floats, Ints, Mask
from online_eb.numerics.elementary import exp
from online_eb.numerics.hashing import evenly_sampled
from online_eb.numerics.jit import kernel
from online_eb.prior.prior import Prior
from online_eb.prior.readouts import MEAN_ONLY
from online_eb.records.records import Records, joined
from online_eb.units.dispersion import Dispersion, divided

# Nothing says beforehand whether times are seconds or years, so these span both.
CANDIDATES = np.append(2.0 ** np.arange(-8, 39), math.inf)

_DECAYS = math.log(2) / CANDIDATES
_SLOTS = 2**12
_VACANT = -1
_LEAST_ABSENCE = 2**16  # records without its unit, after which a slot is given to another
_SAMPLE = 2**12  # records scored between two choices
_MEMORY = 2**17  # of the losses, in scored records
_ALIKE = 0.01  # sums that are within this share of all of the past, or of none, count as that
_LARGE_DEVIANCE = 100.0  # past this, a miss counts by its logarithm, so that no one record decides
_PARAMETERS_OF_G = 4.0
_MARGIN = 3.0  # in deviance: what a shorter half-life must gain on a longer one
_LOSS_STEP = 2.0**-20  # losses are multiples of this, so that their sum is exact in any batches


class HalfLifeSearch:
    """Keeps every candidate's faded sums for up to 4,096 units, and scores forecasts from them."""

    def __init__(self, prior: Prior, dispersion: Dispersion) -> None:
        self._prior = prior
        self._dispersion = dispersion
        self._owners = np.full(_SLOTS, _VACANT)  # the hash of each slot's unit
        self._last_heard = np.zeros(_SLOTS, np.int64)
        width = 1 + prior.design.dim  # the exposure, and then the counts
        self._sums = np.zeros((_SLOTS, width, len(CANDIDATES)))
        self._losses = np.zeros(len(CANDIDATES))
        self._scored = 0
        self._units = 1
        self._unscored: list[tuple[Floats, Records]] = []

    def observe(
        self, hashes: Ints, gaps: Floats, records: Records, n: int, interval: int, units: int
    ) -> None:
        """Take in the records after the first `n`, of an `interval` between two choices."""
        has_slot, has_past = np.empty((2, len(hashes)), bool)
        absence = max(_LEAST_ABSENCE, 4 * units)
        _claim_slots(self._owners, self._last_heard, hashes, n, absence, has_slot, has_past)
        rows = np.flatnonzero(has_slot)
        terms = np.column_stack([records.exposures_or_ones[rows], records.counts[rows]])
        own_gaps = np.where(has_past[rows], gaps[rows], math.inf)
        share = _SAMPLE / interval * max(units / _SLOTS, 1)
        wanted = evenly_sampled(n + rows, share) & (own_gaps < math.inf) & (terms[:, 0] > 0)
        pasts = np.empty((np.count_nonzero(wanted), *self._sums.shape[1:]))
        _fade_and_add(self._sums, hashes[rows] % _SLOTS, own_gaps, terms, wanted, pasts)
        if len(pasts):
            self._unscored.append((pasts, dataclasses.replace(records, units=None)[rows[wanted]]))
            self._units = max(units, 1)

    def choose(self) -> float:
        """The longest half-life that has predicted about as well as any. Old losses then fade."""
        self.score()
        margin = _MARGIN * min(max(self._dispersion.typical), _LARGE_DEVIANCE)
        good = self._losses <= self._losses.min() + margin
        self._losses = _rounded(self._losses * math.exp(-self._scored / _MEMORY))
        self._scored = 0
        return float(CANDIDATES[good][-1])

    def score(self) -> None:
        """Add up the deviances of the forecasts that are waiting. G must be as it was for them."""
        if not self._unscored:
            return
        from scipy import special

        pasts = np.concatenate([pasts for pasts, _ in self._unscored])
        records = joined([records for _, records in self._unscored])
        self._unscored = []
        # Most candidates keep either all of a past or none of it. Made equal, they are scored once.
        whole = pasts[:, :, -1:]
        pasts = np.where(pasts[:, :1] >= (1 - _ALIKE) * whole[:, :1], whole, pasts)
        least = _ALIKE * np.minimum(records.exposures_or_ones[:, None, None], whole[:, :1])
        pasts = np.where(pasts[:, :1] < least, 0.0, pasts)
        sums = pasts.transpose(0, 2, 1).reshape(-1, pasts.shape[1])
        groups = None if records.groups is None else records.groups.repeat(len(CANDIDATES))
        every = Records(sums[:, 1:], sums[:, 0], groups, records.labels)
        if not self._dispersion.is_poisson:  # as if a unit's past records were as large as this one
            sizes = sums[:, 0] * records.exposures_or_ones.repeat(len(CANDIDATES))
            every = divided(every, self._dispersion.of(every, sizes))
        rates = self._prior.score(every, MEAN_ONLY)["rate"].reshape(len(pasts), len(CANDIDATES), -1)
        means = np.maximum(rates * records.exposures_or_ones[:, None, None], 1e-100)
        deviances = 2 * special.kl_div(records.counts[:, None], means).sum(axis=2)
        if self._prior.design.has_trials:
            trials = records.exposures_or_ones[:, None]
            failures = np.maximum(trials - means[:, :, 0], 1e-100)
            deviances += 2 * special.kl_div(trials - records.counts, failures)
        # Candidates are tried under today's G, but a short one would leave less to learn G from.
        records_per_unit = 1 + pasts[:, 0] / records.exposures_or_ones[:, None]
        deviances += _PARAMETERS_OF_G / (self._units * records_per_unit)
        self._losses += _rounded(_LARGE_DEVIANCE * np.log1p(deviances / _LARGE_DEVIANCE)).sum(
            axis=0
        )
        self._scored += len(records)

    def forget_losses(self) -> None:
        """Let no candidate have done better than another so far."""
        self._losses[:] = 0.0

    def rescale(self, factor: float) -> None:
        """Multiply all exposures so far."""
        self.score()
        self._sums[self._owners != _VACANT, 0] *= factor

    def add(self, other: HalfLifeSearch) -> None:
        """Count another search's evidence too."""
        self._losses += other.get_state()["losses"]

    def get_state(self) -> dict[str, Any]:
        """The slots in use and the losses, as plain data."""
        self.score()
        used = self._owners != _VACANT
        return {
            "owners": self._owners[used],
            "last_heard": self._last_heard[used],
            "sums": self._sums[used],
            "losses": self._losses,
            "scored": self._scored,
        }

    def set_state(self, state: dict[str, Any]) -> None:
        """Continue from what `get_state` gave."""
        slots = state["owners"] % _SLOTS
        self._owners[slots] = state["owners"]
        self._last_heard[slots] = state["last_heard"]
        self._sums[slots] = state["sums"]
        self._losses[:] = state["losses"]
        self._scored = int(state["scored"])


def _rounded(losses: Floats) -> Floats:
    return np.rint(losses / _LOSS_STEP) * _LOSS_STEP


@kernel
def _claim_slots(
    owners: Ints,
    last_heard: Ints,
    hashes: Ints,
    n: int,
    absence: int,
    has_slot: Mask,
    has_past: Mask,
) -> None:
    """A unit has the one slot that its hash names, if it came first or the owner has gone."""
    for i in range(len(hashes)):
        slot = hashes[i] % _SLOTS
        has_past[i] = owners[slot] == hashes[i]
        has_slot[i] = has_past[i] or owners[slot] == _VACANT or n + i - last_heard[slot] > absence
        if has_slot[i]:
            owners[slot] = hashes[i]
            last_heard[slot] = n + i


@kernel
def _fade_and_add(
    sums: Floats, slots: Ints, gaps: Floats, terms: Floats, wanted: Mask, pasts: Floats
) -> None:
    """Add each record's `terms` to its slot's sums. Those before it go to `pasts`, if wanted."""
    kept = 0
    for i in range(len(slots)):
        for k in range(terms.shape[1]):
            row = sums[slots[i], k]
            for j in range(len(row)):
                faded = row[j] * exp(max(-gaps[i] * _DECAYS[j], -200.0))
                row[j] = faded if gaps[i] < math.inf and faded > 1e-150 else 0.0
            if wanted[i]:
                for j in range(len(row)):
                    pasts[kept, k, j] = row[j]
            for j in range(len(row)):
                row[j] += terms[i, k]
        if wanted[i]:
            kept += 1
