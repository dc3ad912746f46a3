"""The best forecast of a count: many simple ones, weighed by how well each has lately done.

Each profile is run with each of several half-lives, beside the tracker's own forecast. A forecast
is judged by its deviance on the unit itself and on the whole fleet.
"""

from __future__ import annotations

import math

import numpy as np

from online_eb.habits.layout import HALF_LIVES, Memory
from online_eb.numerics.arrays import Floats, Ints
from online_eb.numerics.elementary import exp, log
from online_eb.numerics.jit import inline, kernel

_FADES = 0.5 ** (1 / HALF_LIVES)
_BORROWED = 0.5  # events, which the tracker's own forecast counts for in each of the others
_SHARPNESS = 0.25
_OWN_FADE = 0.99
_FLEETS_SAY = 60.0  # records
_FLEETS_MEMORY = 4000.0
_HEAD_START = 3.0  # of the tracker's own forecast, in deviance
_COST_OF_A_SPIKE = 200.0  # to that forecast, which will have swallowed it
_WORST_LOSS = 200.0


@inline
def _shortest_for(steps: float) -> int:
    """Find the shortest half-life to forecast so far ahead by, as an hour says little of a week."""
    shortest = 0
    while shortest < len(HALF_LIVES) - 1 and HALF_LIVES[shortest] < steps - 2.0:
        shortest += 1
    return shortest


@kernel
def blend_all(
    memory: Memory,
    profiles: int,
    rows: Ints,
    records: Floats,
    views: np.ndarray,
    keep: bool,
    rates: Floats,
    means: Floats,
) -> None:
    """Replace the tracker's own `rates` by the blend's, and if `keep`, learn each record.

    Records are as `rounds.watch_all` takes them, and `means` is scratch space.
    """
    common = memory.common[0]
    width = len(HALF_LIVES)
    own = profiles * width
    for i in range(len(rows)):
        if rows[i] < 0:
            continue
        blend = memory.blends[rows[i]]
        view = views[i]
        unit = memory.habits[rows[i]].unit
        count, exposure = records[i, 1], records[i, 2] / unit
        rate = max(rates[i] * unit, 1e-30)
        shortest = _shortest_for(view.steps)
        for profile in range(profiles):
            season = view.profiles[profile]
            borrowed = _BORROWED * view.season / rate
            for k in range(width):
                j = max(k, shortest)
                level = (blend.counts[j] + _BORROWED) / (blend.exposures[profile, j] + borrowed)
                means[profile * width + k] = season * level
        means[own] = rate
        if shortest and view.season != 1.0 and view.normal > 0.0:  # its half-life may be short too
            means[own] = view.normal / exposure

        say = _FLEETS_SAY / max(common.blend_weight, _FLEETS_SAY)
        least = math.inf
        losses = means[own + 1 :]
        for j in range(own + 1):
            losses[j] = blend.losses[j] + say * common.blend_losses[j]
        losses[own] -= _HEAD_START / _SHARPNESS
        for j in range(own + 1):
            least = min(least, losses[j])
        total = blended = 0.0
        for j in range(own + 1):
            weight = exp(max(_SHARPNESS * (least - losses[j]), -60.0))
            total += weight
            blended += weight * means[j]
        blended /= total
        rates[i] = blended / unit
        if not (keep and count >= 0.0 and exposure > 0.0):
            continue

        if view.taught != count:
            blend.losses[own] += _COST_OF_A_SPIKE
            count = view.taught

        # Each loss is a deviance less that of the blend, in units of the blend's usual one.
        expected = blended * exposure
        deviance = 2.0 * (count * log(max(count, 1e-30) / expected) - count + expected)
        blend.records += 1
        usual = max(blend.deviance if blend.records > 1 else deviance, 1.0)
        gain = 1.0 / min(blend.records, 100)
        blend.deviance += gain * (min(deviance, _WORST_LOSS * usual) - blend.deviance)
        kept = 1.0 - 1.0 / _FLEETS_MEMORY
        for j in range(own + 1):
            loss = 2.0 * (count * log(blended / means[j]) + means[j] * exposure - expected) / usual
            loss = min(max(loss, -_WORST_LOSS), _WORST_LOSS)
            blend.losses[j] = _OWN_FADE * blend.losses[j] + loss
            common.blend_losses[j] = kept * common.blend_losses[j] + loss
        common.blend_weight = kept * common.blend_weight + 1.0
        for k in range(width):
            blend.counts[k] = _FADES[k] * blend.counts[k] + count
            if blend.counts[k] < 1e-20:
                blend.counts[k] = 0.0
            for profile in range(profiles):
                added = exposure * view.profiles[profile]
                blend.exposures[profile, k] = _FADES[k] * blend.exposures[profile, k] + added
