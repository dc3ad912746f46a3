"""Signs that the records are not what the model takes them for."""

from __future__ import annotations

import numpy as np

from online_eb.messages import at_command_line, option
from online_eb.mixing.censoring import in_range
from online_eb.monitoring.provenance import Provenance
from online_eb.numerics.arrays import Floats
from online_eb.numerics.blas import one_blas_thread
from online_eb.options import conflicts_with
from online_eb.prior.recursion import MOST_UNTELLING_TRIALS
from online_eb.records.ranges import Between, any_censored, codes_in, from_code, typical
from online_eb.records.records import Records
from online_eb.records.schema import Schema
from online_eb.records.snapshot import Snapshot
from online_eb.refining.blend import estimate
from online_eb.refining.gamma import fit_gamma
from online_eb.refining.problem import Problem

_LEAST_RECORDS = 20
_MANY_ZEROS = 8.0  # if so many are expected, seeing none has a chance of 1 in 3,000
_LEAST_GAIN = 1.35  # of a spread over equal rates, in log likelihood: a one-sided test at 5%
_TELLING_SHARE = 0.1  # a Poisson count varies about so much more than a binomial one
_CLEAR_TREND = 4.0  # standard errors
_LARGE_TREND = 1.25  # the ratio of the rates at exposures that are two sd apart


@one_blas_thread()
def notes_on(
    snapshot: Snapshot, schema: Schema, provenance: Provenance, of_spread: bool = True
) -> list[str]:
    """Each note is a sentence or two, and names the way on.

    With `of_spread` False, no note says that rates do not differ. Shares that are taken for Poisson
    counts look so even when they differ widely.
    """
    if provenance.frequency_table:  # the records are then not units at all, so nothing else applies
        count, units = provenance.frequency_table
        named = f"--count {count}" if at_command_line() else f"on={count!r}"
        return [
            f"This looks like a frequency table, in which {units!r} is how many units had each "
            f"value of {count!r}. If so, fit it with {named} and {option('frequency', units)}."
        ]
    if provenance.note_on_zeros:
        return [provenance.note_on_zeros]
    if snapshot.frequencies[snapshot.exposures > 0].sum() < _LEAST_RECORDS:
        return []
    if snapshot.has_trials:
        trials = Problem.of(snapshot.pooled(), truncated=False).ceiling
        if trials <= MOST_UNTELLING_TRIALS:
            known = "the mean share" if trials == 1 else "the shares' mean and variance"
            return [
                f"With {trials:g} trial(s) for each unit, only {known} can be known. So do not "
                "rank the units. Each interval is from the unit's own trials alone, and is wide."
            ]
    elif snapshot.censored.any():
        if note := _zeros_beside_hidden(snapshot):
            return [note]
    elif not schema.truncated and (note := _missing_zeros(snapshot, schema)):
        return [note]  # this distorts the other two
    notes = []
    for coordinate, name in enumerate(schema.counts):
        records = snapshot.marginal(coordinate, positive=schema.truncated)
        if not records.counts.any():
            continue
        problem = Problem.of(records, schema.truncated).of_rarer_outcome()
        gamma = fit_gamma(problem)
        look_equal = of_spread and gamma.gain_over_equal < _LEAST_GAIN
        if look_equal and schema.covariates:
            notes.append(
                f"There is no spread in {name!r} beyond the covariates, apart from chance: each "
                "unit's rate is about its baseline."
            )
        elif look_equal:
            notes.append(
                f"The spread of {name!r} is within chance: every unit may have the same rate, "
                "so do not rank them. Counts over a longer exposure could tell them apart."
            )
        elif schema.exposure is not None and not schema.truncated:
            ratio = _trend_with_exposure(snapshot, coordinate, gamma.spread)
            if ratio is not None:
                notes.append(
                    f"Rates of {name!r} go with exposure: where {schema.exposure!r} is large they "
                    f"are about {ratio:.2g} times those where it is small, so small units are "
                    "shrunk towards the wrong level. Add a column of exposure bands, and give it "
                    f"to {option('by')}."
                )
    return notes


def note_on_shares(totals: Snapshot, schema: Schema) -> str | None:
    """Advise trials, where exposures look like them and the counts are a good share of them."""
    counts = totals.records.counts[:, 0]
    exposures = totals.exposures
    are_whole = (totals.low[:, -1] % 1 == 0).all()
    if (
        totals.n < _LEAST_RECORDS
        or not are_whole
        or (counts > exposures * (1 + totals.error)).any()
    ):
        return None
    share = (totals.frequencies * counts).sum() / max((totals.frequencies * exposures).sum(), 1)
    if share < _TELLING_SHARE or totals.censored.any():
        return None
    name = schema.exposure
    advice = option("trials", name) if at_command_line() else f"NewtonBinomialEB(trials={name!r})"
    return (
        f"{schema.counts[0]!r} never exceeds {name!r}, and is {share:.0%} of it. If it counts "
        "successes out of that many trials, real differences between units are taken for noise, "
        f"and intervals miss: use {advice} in place of the exposure."
    )


def _zeros_beside_hidden(snapshot: Snapshot) -> str | None:
    """Tables often show their zeros, and then "<5" stands for 1 to 4."""
    has_zeros = (snapshot.records.counts[snapshot.exposures > 0] == 0).any()
    for code in codes_in(snapshot.records.counts):
        hidden = from_code(code)
        if has_zeros and isinstance(hidden, Between) and hidden.low == 0 and hidden.high:
            advice = option("suppressed", f"1-{hidden.high}")
            return (
                f"Hidden counts are read as {hidden}, yet some zeros are shown. If all zeros are, "
                f"the hidden rows' rates are too low: use {advice}."
            )
    return None


def _missing_zeros(snapshot: Snapshot, schema: Schema) -> str | None:
    events = snapshot.records.counts.sum(axis=1, keepdims=True)
    if not events[snapshot.exposures > 0].all():
        return None
    records = Records(np.minimum(events, 1e15), snapshot.records.exposures)
    totals = Snapshot.empty(1, snapshot.has_exposure).with_records(records, snapshot.frequencies)
    problem = Problem.of(totals, truncated=False)
    axis, masses = estimate(problem).mixture
    chances = (
        np.exp(axis.log_likelihoods(np.zeros(len(problem.counts)), problem.exposures)) @ masses
    )
    expected = float(problem.frequencies @ chances) * totals.n / problem.n
    if expected < _MANY_ZEROS:
        return None
    way_on = f"use {option('truncated', True)}"
    if conflicts_with(schema.options | {"fit"}, "truncated"):
        way_on = "add them as zeros"
    return (
        f"There are no zeros, where about {expected:,.0f} or more would be expected. If units with "
        f"no event were left out, every rate is too high: {way_on}."
    )


def _trend_with_exposure(snapshot: Snapshot, coordinate: int, spread: float) -> float | None:
    """The rate at a large exposure over that at a small one, if that is clearly not 1.

    This is a score test for the log of the exposure in a negative binomial regression, within
    groups, with a standard error that holds for any G.
    """
    rows = snapshot.exposures > 0
    records = snapshot.records[rows]
    given = records.counts[:, coordinate]
    counts = typical(given)
    exposures = snapshot.exposures[rows]
    sizes = snapshot.frequencies[rows].astype(float)
    groups = np.zeros(len(records), np.int64) if records.groups is None else records.groups + 1

    def within_groups(top: Floats, bottom: Floats) -> Floats:
        return (np.bincount(groups, top) / np.maximum(np.bincount(groups, bottom), 1e-300))[groups]

    weights = sizes
    for _ in range(12 if any_censored(given) else 3):
        expected = exposures * within_groups(weights * counts, weights * exposures)
        weights = sizes / (1 + spread * expected)
        if any_censored(given):
            counts = in_range(given, expected, spread * expected).mean
    logs = np.log(exposures)
    centred = logs - within_groups(weights * expected * logs, weights * expected)
    terms = weights * (counts - expected) * centred
    information = (weights * expected) @ centred**2
    variance = max((terms**2 / sizes).sum(), information)
    if terms.sum() ** 2 <= _CLEAR_TREND**2 * variance or not information:
        return None
    width = np.sqrt(np.average((logs - within_groups(sizes * logs, sizes)) ** 2, weights=sizes))
    log_ratio = float(np.clip(terms.sum() / information * 2 * width, -20, 20))
    return float(np.exp(log_ratio)) if abs(log_ratio) > np.log(_LARGE_TREND) else None
