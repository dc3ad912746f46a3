"""Newton's recursion on a tensor grid, in any dimension.

    G ← (1 - a) G + a posterior(G, y)

A step depends on the one before it, so it cannot be written as an operation on arrays. That is why
it is compiled.

Three things keep a step cheap. The likelihood is a product over coordinates, so it is held as one
row per axis. Each row is negligible outside a window, and only cells inside all windows are
visited: contiguous *runs* along the last axis. And the factor (1 - a) is never applied to the
cells: the *total* by which they are divided grows instead, until `_settle` resets it.

The average of the iterates is held in the same lazy way, as `offsets + lag * weights`.

The steps for groups and for truncation take as long to compile as all the rest, so they are
`extras`.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from online_eb.mixing import censoring, outlines, quantiles
from online_eb.numerics.arrays import Floats, Ints
from online_eb.numerics.elementary import dot, log_slope
from online_eb.numerics.jit import Extras, inline, kernel, routine, summation
from online_eb.prior.tables import BLUR, MEAN, SCALE, Tables, has_widened, likelihood_row, widened

WEIGHTS, OFFSETS, SAFEGUARD = range(3)  # rows of `State.cells`
STEPS, TOTAL, LAG, AVERAGE_TOTAL, LOG_BORROW, BORROW_EVIDENCE = range(6)  # `State.scalars`
POOL_SHARE = 2  # a row of `State.tallies` has STEPS, TOTAL and this
_WIDENED, _OWN = range(2)  # the components from which a record is scored, in turn

_TINY = 1e-150  # the least weight: times any likelihood in a window, it is still no denormal
GROUP_GAMMA = 0.75  # a group's iterates are not averaged, so its steps must fall faster


class Rule(NamedTuple):
    """The settings of the recursion."""

    gamma: float
    alpha: float
    least_rate: float
    """1 / memory, or zero."""
    safeguard: float
    """This many records' worth of the safeguard distribution always stays in G."""
    average: bool
    truncated: bool


class State(NamedTuple):
    """All that learning changes."""

    scalars: Floats
    cells: Floats
    groups: Floats
    """What each group has added to its share of the pooled G."""
    tallies: Floats


class Work(NamedTuple):
    """Scratch space for one thread."""

    rows: Floats
    windows: Ints
    starts: Ints
    """The first cell of each run."""
    factors: Floats
    """Each run's likelihood along all axes but the last."""
    posterior: Floats
    """For each axis, the components in the window, as `quantiles.read_out` takes them."""
    mixture: Floats


def new_work(tables: Tables) -> Work:
    """Allocate scratch space."""
    dim = len(tables.sizes)
    width = tables.rows.shape[2]
    runs = math.prod(tables.sizes[:-1].tolist())
    return Work(
        np.empty((dim, width)),
        np.empty((dim, 2), np.int64),
        np.empty(runs, np.int64),
        np.empty(runs),
        np.empty((dim, 4, width)),
        np.empty((4, width)),
    )


@inline
def _observe(tables: Tables, work: Work, counts: Floats, zero: np.bool_, e: float) -> int:
    """Put the likelihood of `counts`, or of all zeros, into `work`; return the number of runs."""
    dim = len(tables.sizes)
    starts = work.starts
    factors = work.factors
    runs = int(np.int64(1))  # a literal 1 would compile `_branch` twice
    starts[0] = 0
    factors[0] = 1.0
    for k in range(dim):
        y = 0.0 if zero else counts[k]
        size = tables.sizes[k]
        row = work.rows[k]
        if e == 1.0 and y < tables.rows.shape[1] and y == np.floor(y):
            start, end = tables.windows[k, int(y), 0], tables.windows[k, int(y), 1]
            target = row[start:end]
            cached = tables.rows[k, int(y), start:end]
            for j in range(len(target)):
                target[j] = cached[j]
        else:
            grid = tables.components[k], tables.coefficients[k], size, tables.depth
            start, end = likelihood_row(*grid, y, e, row, tables.ceiling)
        work.windows[k, 0] = start
        work.windows[k, 1] = end
        if k < dim - 1:
            runs = _branch(starts, factors, runs, row, start, end, size, tables.depth)
        else:
            for run in range(runs):
                starts[run] = starts[run] * size + start
    return runs


@routine
def _branch(
    starts: Ints,
    factors: Floats,
    runs: int,
    row: Floats,
    start: int,
    end: int,
    size: int,
    depth: float,
) -> int:
    """Extend each run's index by every cell of a window, in place, and drop negligible runs."""
    least = math.exp(-depth)
    slot = runs * (end - start)
    last = slot
    for run in range(runs - 1, -1, -1):
        base = starts[run] * size
        factor = factors[run]
        for j in range(end - 1, start - 1, -1):
            if factor * row[j] >= least:
                slot -= 1
                starts[slot] = base + j
                factors[slot] = factor * row[j]
    for run in range(last - slot):
        starts[run] = starts[slot + run]
        factors[run] = factors[slot + run]
    return last - slot


@inline
def _window(work: Work) -> slice:
    """The part of the last axis in which the likelihood matters."""
    return slice(work.windows[-1, 0], work.windows[-1, 1])


@summation
def _sum(values: Floats) -> float:
    total = 0.0
    for j in range(len(values)):
        total += values[j]
    return total


@inline
def _evidence(cells: Floats, starts: Ints, factors: Floats, runs: int, row: Floats) -> float:
    """The sum over the grid of `cells` times the likelihood."""
    total = 0.0
    for run in range(runs):
        total += factors[run] * dot(cells[starts[run] :], row)
    return total


@inline
def _step(state: State, work: Work, runs: int, mass: float) -> None:
    """Add `mass` times the likelihood times G to G, leaving the average where it was."""
    row = work.rows[-1, _window(work)]
    lag = state.scalars[LAG]
    for run in range(runs):
        start = work.starts[run]
        gain = mass * work.factors[run]
        weights = state.cells[WEIGHTS, start:]
        offsets = state.cells[OFFSETS, start:]
        for j in range(len(row)):
            change = gain * row[j] * weights[j]
            weights[j] += change
            offsets[j] -= lag * change


@routine
def _settle(scalars: Floats, cells: Floats, floor: float) -> None:
    """Normalise G and its average, and lift both to `floor` times the safeguard."""
    weights = cells[WEIGHTS]
    offsets = cells[OFFSETS]
    safeguard = cells[SAFEGUARD]
    lag = scalars[LAG]
    total = _sum(weights)
    average_total = scalars[AVERAGE_TOTAL]
    for j in range(len(weights)):
        least = max(floor * safeguard[j], _TINY)
        offsets[j] = max((offsets[j] + lag * weights[j]) / average_total, least)
        weights[j] = max(weights[j] / total, least)
    scalars[TOTAL] = _sum(weights)
    scalars[LAG] = 0.0
    scalars[AVERAGE_TOTAL] = _sum(offsets)


@inline
def _pool_terms(scalars: Floats, average: bool) -> tuple[float, float]:
    """The reported G is this combination of the offsets and the weights."""
    if average:
        return 1.0 / scalars[AVERAGE_TOTAL], scalars[LAG] / scalars[AVERAGE_TOTAL]
    return 0.0, 1.0 / scalars[TOTAL]


@inline
def _borrowed(scalars: Floats, steps: float) -> float:
    """The share of the pooled G in a group's: k / (k + its records), where k is learnt."""
    return 1.0 / (1.0 + steps * math.exp(-scalars[LOG_BORROW]))


@kernel
def blend(
    scalars: Floats, tallies: Floats, average: bool, group: int
) -> tuple[float, float, float]:
    """A group's G is this combination of the offsets, the weights and the group's own cells."""
    offset, weight = _pool_terms(scalars, average)
    if group < 0:
        return offset, weight, 0.0
    borrowed = _borrowed(scalars, tallies[group, STEPS])
    own = (1.0 - borrowed) / tallies[group, TOTAL]
    pooled = borrowed + own * tallies[group, POOL_SHARE]
    return pooled * offset, pooled * weight, own


@inline
def _step_group(
    rule: Rule, state: State, work: Work, runs: int, group: int, peak: float, seen: float
) -> tuple[float, float]:
    """Step a group's own recursion, whose G_0 is the pooled G as it stands at any time.

    Returns the probability of the record under the pooled G and under the group's own.
    """
    own = state.groups[group]
    tally = state.tallies[group]
    row = work.rows[-1, _window(work)]
    weights = state.cells[WEIGHTS]
    offsets = state.cells[OFFSETS]
    starts = work.starts
    factors = work.factors
    offset, weight = _pool_terms(state.scalars, rule.average)
    pooled = offset * _evidence(offsets, starts, factors, runs, row)
    pooled += weight * _evidence(weights, starts, factors, runs, row)
    share = tally[POOL_SHARE]
    total = tally[TOTAL]
    evidence = share * pooled + _evidence(own, starts, factors, runs, row)
    rate = max(math.pow(rule.alpha + tally[STEPS] + 1.0, -GROUP_GAMMA), rule.least_rate)
    mass = rate / (1.0 - rate) * (peak if peak else seen * total / evidence)
    for run in range(runs):
        start = starts[run]
        gain = mass * factors[run]
        mine = own[start:]
        first = offsets[start:]
        second = weights[start:]
        for j in range(len(row)):
            mine[j] += gain * row[j] * (mine[j] + share * (offset * first[j] + weight * second[j]))
    tally[TOTAL] += mass * evidence
    if tally[TOTAL] > 1e20:
        for j in range(len(own)):
            own[j] = own[j] / tally[TOTAL] if own[j] > _TINY else 0.0
        tally[POOL_SHARE] = max(share / tally[TOTAL], 1e-50)
        tally[TOTAL] = 1.0
    return pooled, evidence / total


@inline
def _tune_borrowing(scalars: Floats, steps: float, pooled: float, own: float) -> None:
    """Move log k up the gradient of the record's predictive log likelihood, by AdaGrad."""
    borrowed = _borrowed(scalars, steps)
    gradient = borrowed * (1.0 - borrowed) * (pooled - own) / (own + borrowed * (pooled - own))
    scalars[BORROW_EVIDENCE] += gradient * gradient
    moved = scalars[LOG_BORROW] + gradient / math.sqrt(scalars[BORROW_EVIDENCE])
    scalars[LOG_BORROW] = min(max(moved, -2.0), 14.0)


@inline
def _zero_peak(tables: Tables, e: float) -> float:
    """The probability of all zeros in the lowest cell, by which their likelihood was divided."""
    exponent = 0.0
    for k in range(len(tables.sizes)):
        mean = tables.components[k, MEAN, 0]
        scale = tables.components[k, SCALE, 0]
        exponent -= mean * e * log_slope(1.0 + e * scale)
    return math.exp(max(exponent, -300.0))


@inline
def _advance(rule: Rule, scalars: Floats, cells: Floats) -> None:
    """Count a step and fold its G into the average, in which step n has weight n + alpha."""
    scalars[STEPS] += 1.0
    if rule.average:
        rate = max(2.0 / (rule.alpha + scalars[STEPS] + 1.0), min(4.0 * rule.least_rate, 0.9))
        added = scalars[AVERAGE_TOTAL] * rate / (1.0 - rate)
        scalars[AVERAGE_TOTAL] += added
        scalars[LAG] += added / scalars[TOTAL]
    if max(scalars[TOTAL], scalars[AVERAGE_TOTAL]) > 2.0:
        floor = max(1.0 / (rule.alpha + scalars[STEPS]), rule.least_rate)
        _settle(scalars, cells, rule.safeguard * floor)


@inline
def _posterior(tables: Tables, rule: Rule, state: State, work: Work, runs: int, group: int) -> None:
    """Put the unnormalised posterior masses along each axis into `work.posterior`."""
    dim = len(tables.sizes)
    row = work.rows[-1, _window(work)]
    offset, weight, own = blend(state.scalars, state.tallies, rule.average, group)
    mine = state.groups[group] if group >= 0 else state.cells[WEIGHTS]
    for k in range(dim):
        masses = work.posterior[k, quantiles.WEIGHT]
        for j in range(work.windows[k, 1] - work.windows[k, 0]):
            masses[j] = 0.0
    masses = work.posterior[dim - 1, quantiles.WEIGHT]
    part = work.mixture[0]
    for run in range(runs):
        start = work.starts[run]
        factor = work.factors[run]
        first, second = state.cells[OFFSETS, start:], state.cells[WEIGHTS, start:]
        third = mine[start:]
        for j in range(len(row)):
            part[j] = offset * first[j] + weight * second[j] + own * third[j]
        for j in range(len(row)):
            masses[j] += factor * row[j] * part[j]
        for k in range(dim - 2, -1, -1):
            start //= tables.sizes[k + 1]
            j = start % tables.sizes[k] - work.windows[k, 0]
            work.posterior[k, quantiles.WEIGHT, j] += factor * dot(part, row)


@inline
def _posterior_mean(tables: Tables, work: Work, k: int, y: float, e: float) -> float:
    """Complete the posterior components along axis `k`, and return their mean."""
    start, end = work.windows[k, 0], work.windows[k, 1]
    prior = tables.components[k]
    posterior = work.posterior[k]
    masses = posterior[quantiles.WEIGHT, : end - start]
    new_means = posterior[quantiles.MEAN]
    means = prior[MEAN, start:]
    scales = prior[SCALE, start:]
    new_scales = posterior[quantiles.SCALE]
    blurs = prior[BLUR, start:]
    new_blurs = posterior[quantiles.BLUR]
    normaliser = 1.0 / _sum(masses)
    for j in range(len(masses)):
        shrink = 1.0 / (1.0 + e * scales[j])
        new_means[j] = (means[j] + y * scales[j]) * shrink
        new_scales[j] = scales[j] * shrink
    for j in range(len(masses)):
        masses[j] *= normaliser
        new_blurs[j] = blurs[j]
    return dot(new_means, masses)


@inline
def _step_unseen(
    tables: Tables,
    rule: Rule,
    state: State,
    work: Work,
    counts: Floats,
    e: float,
    group: int,
    odds: float,
) -> tuple[float, float, float]:
    """Give the zeros that went unseen their share of a truncated record's step.

    Returns the chance of being seen under the G that steps, the reported G and the group's own.
    """
    runs = _observe(tables, work, counts, np.bool_(True), e)
    peak = _zero_peak(tables, e)
    pooled_seen = own_seen = 1.0
    if group >= 0:
        pooled, own = _step_group(rule, state, work, runs, group, peak, own_seen)
        pooled_seen = max(1.0 - peak * pooled, 1e-9)
        own_seen = max(1.0 - peak * own, 1e-9)
    total = state.scalars[TOTAL]
    evidence = _evidence(
        state.cells[WEIGHTS], work.starts, work.factors, runs, work.rows[-1, _window(work)]
    )
    mass = odds * peak
    _step(state, work, runs, mass)
    state.scalars[TOTAL] += mass * evidence
    return max(1.0 - peak * evidence / total, 1e-9), pooled_seen, own_seen


@inline
def _learn(
    tables: Tables,
    rule: Rule,
    state: State,
    work: Work,
    counts: Floats,
    e: float,
    group: int,
    repeats: float,
    runs: int,
    extras: Extras,
) -> None:
    """One step, for so many equal records. `runs` is zero unless `work` has their likelihood.

    A truncated record also stands for the zeros that went unseen, so its step is shared between
    the two in proportion to their probability: an online EM step on the conditional likelihood.
    """
    scalars = state.scalars
    rate = max(math.pow(rule.alpha + scalars[STEPS] + 1.0, -rule.gamma), rule.least_rate)
    odds = repeats * rate / (1.0 - rate)
    seen = pooled_seen = own_seen = 1.0
    if extras is not None and rule.truncated:
        seen, pooled_seen, own_seen = _step_unseen(
            tables, rule, state, work, counts, e, group, odds
        )
    if rule.truncated or not runs:
        runs = _observe(tables, work, counts, np.bool_(False), e)
    if extras is not None and group >= 0:
        pooled, own = _step_group(rule, state, work, runs, group, 0.0, own_seen)
        _tune_borrowing(scalars, state.tallies[group, STEPS], pooled / pooled_seen, own / own_seen)
        state.tallies[group, STEPS] += 1.0
    evidence = _evidence(
        state.cells[WEIGHTS], work.starts, work.factors, runs, work.rows[-1, _window(work)]
    )
    mass = odds * (seen * scalars[TOTAL] / evidence)
    _step(state, work, runs, mass)
    scalars[TOTAL] += mass * evidence
    _advance(rule, scalars, state.cells)


@inline
def _first_turn(tables: Tables, levels: Floats) -> int:
    return _WIDENED if len(levels) and has_widened(tables) else _OWN


@inline
def _read_turn(
    tables: Tables,
    turn: int,
    parts: Floats,
    size: int,
    levels: Floats,
    thresholds: Floats,
    mixture: Floats,
    out: Floats,
) -> None:
    """Write what follows the mean in `out`: quantiles in the first turn, chances in the last."""
    done = 0 if turn == _first_turn(tables, levels) else len(levels)
    chances = len(thresholds) if turn == _OWN else 0
    if len(levels) > done or chances:
        wanted = levels[done:], thresholds[:chances]
        quantiles.read_out(parts, size, *wanted, mixture, out[1 + done :], tables.ceiling)


@kernel
def run_many(
    tables: Tables,
    rule: Rule,
    state: State,
    work: Work,
    counts: Floats,
    exposures: Floats,
    groups: Ints,
    repeats: Floats,
    levels: Floats,
    thresholds: Floats,
    out: Floats,
    extras: Extras,
) -> None:
    """Score each record if `out` has rows. Then, if there are `repeats`, learn it so many times.

    `out[i, k]` gets the posterior mean, the quantiles and the tail probabilities of rate k.
    Empty `exposures` or `groups` mean that there are none.
    """
    for i in range(len(counts)):
        e = exposures[i] if len(exposures) else 1.0
        group = groups[i] if len(groups) else -1
        runs = int(np.int64(0))  # a literal 0 would compile `_learn` twice
        if len(out):
            # The widened components come first, so that `work` is left with the record's own.
            for turn in range(_first_turn(tables, levels), _OWN + 1):
                used = tables if turn == _OWN else widened(tables)
                runs = _observe(used, work, counts[i], np.bool_(False), e)
                _posterior(used, rule, state, work, runs, group)
                for k in range(len(tables.sizes)):
                    out[i, k, 0] = _posterior_mean(used, work, k, counts[i, k], e)
                    size = work.windows[k, 1] - work.windows[k, 0]
                    parts = work.posterior[k]
                    _read_turn(
                        tables, turn, parts, size, levels, thresholds, work.mixture, out[i, k]
                    )
        if len(repeats) and e > 0.0:
            _learn(tables, rule, state, work, counts[i], e, group, repeats[i], runs, extras)


@inline
def _observe_range(tables: Tables, work: Work, code: float, e: float) -> None:
    """Put the likelihood of one censored count into `work`, as one run over the whole axis."""
    row = work.rows[0, : tables.sizes[0]]
    means = tables.components[0, MEAN]
    scales = tables.components[0, SCALE]
    peak = -math.inf
    for j in range(len(row)):
        row[j], _, _ = censoring.range_moments(code, e * means[j], e * scales[j])
        peak = max(peak, row[j])
    for j in range(len(row)):
        row[j] = math.exp(row[j] - peak) if row[j] - peak >= -tables.depth else 0.0
    work.windows[0, 0] = 0
    work.windows[0, 1] = len(row)
    work.starts[0] = 0
    work.factors[0] = 1.0


@inline
def _range_posterior(tables: Tables, work: Work, code: float, e: float, parts: Floats) -> int:
    """From the masses in `work.posterior`, fill `parts` and return how many there are."""
    size = tables.sizes[0]
    prior = work.posterior[0]
    total = _sum(prior[quantiles.WEIGHT, :size])
    for j in range(size):
        prior[quantiles.WEIGHT, j] /= total
        prior[quantiles.MEAN, j] = tables.components[0, MEAN, j]
        prior[quantiles.SCALE, j] = tables.components[0, SCALE, j]
        prior[quantiles.BLUR, j] = tables.components[0, BLUR, j]
    return censoring.posterior_parts(code, e, prior, size, parts)


@kernel
def run_each(
    tables: Tables,
    rule: Rule,
    state: State,
    work: Work,
    counts: Floats,
    exposures: Floats,
    groups: Ints,
    repeats: Floats,
    levels: Floats,
    thresholds: Floats,
    out: Floats,
    extras: Extras,
    scratch: Floats,
) -> None:
    """Score and learn as `run_many` does, with censored counts and `thresholds` for each record.

    It is apart so that other records pay nothing. `scratch` has room for two posteriors.
    """
    parts = scratch[0]
    for i in range(len(counts)):
        one = slice(i, i + 1)
        if counts[i, 0] >= 0:
            record = counts[one], exposures[one], groups[one], repeats[one]
            run_many(tables, rule, state, work, *record, levels, thresholds[i], out[one], extras)
            continue
        e = exposures[i] if len(exposures) else 1.0
        group = groups[i] if len(groups) else -1
        runs = int(np.int64(1))
        for turn in range(_first_turn(tables, levels), _OWN + 1):
            used = tables if turn == _OWN else widened(tables)
            _observe_range(used, work, counts[i, 0], e)
            if len(out):
                _posterior(used, rule, state, work, runs, group)
                size = _range_posterior(used, work, counts[i, 0], e, parts)
                out[i, 0, 0] = dot(parts[quantiles.MEAN], parts[quantiles.WEIGHT, :size])
                _read_turn(tables, turn, parts, size, levels, thresholds[i], scratch[1], out[i, 0])
        if len(repeats) and e > 0.0:
            _learn(tables, rule, state, work, counts[i], e, group, repeats[i], runs, extras)


@inline
def _as_dispersions(parts: Floats, size: int, ceiling: float | None) -> None:
    """Put each component's variance over its mean in place of its scale. A gamma's are the same."""
    if ceiling is not None:
        for j in range(size):
            scale = parts[quantiles.SCALE, j]
            room = max(ceiling - parts[quantiles.MEAN, j], 0.0)
            parts[quantiles.SCALE, j] = scale * room / (ceiling + scale)


@kernel
def outline_many(
    tables: Tables,
    rule: Rule,
    state: State,
    work: Work,
    counts: Floats,
    exposures: Floats,
    groups: Ints,
    out: Floats,
) -> None:
    """Write the outline of rate k's posterior, given record i, to `out[i, k]`."""
    for i in range(len(counts)):
        runs = _observe(tables, work, counts[i], np.bool_(False), exposures[i])
        _posterior(tables, rule, state, work, runs, groups[i] if len(groups) else -1)
        for k in range(len(tables.sizes)):
            mean = _posterior_mean(tables, work, k, counts[i, k], exposures[i])
            size = work.windows[k, 1] - work.windows[k, 0]
            _as_dispersions(work.posterior[k], size, tables.ceiling)
            outlines.outline(work.posterior[k], size, mean, out[i, k])


@kernel
def outline_ranges(
    tables: Tables,
    rule: Rule,
    state: State,
    work: Work,
    counts: Floats,
    exposures: Floats,
    groups: Ints,
    censored: Ints,
    parts: Floats,
    out: Floats,
) -> None:
    """Write outlines as `outline_many` does, for the records whose counts are `censored`."""
    for i in censored:
        _observe_range(tables, work, counts[i, 0], exposures[i])
        _posterior(tables, rule, state, work, int(np.int64(1)), groups[i] if len(groups) else -1)
        size = _range_posterior(tables, work, counts[i, 0], exposures[i], parts)
        mean = dot(parts[quantiles.MEAN], parts[quantiles.WEIGHT, :size])
        outlines.outline(parts, size, mean, out[i, 0])
