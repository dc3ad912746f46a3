"""Fitting the baseline: a negative binomial regression, by Newton steps that are each one pass.

Every parameter has a normal prior. That of a slope is wide, and only keeps it finite where columns
are collinear or a level has no event. Those of a category's levels share a variance that is learnt,
so levels are shrunk to their mean as far as they differ by chance.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from online_eb.covariates.bounds import Bounded, Bounds, bounds_from, is_within
from online_eb.covariates.coefficients import INTERCEPT, Coefficients, if_missing
from online_eb.covariates.design import Category, Curvature, Number, Term
from online_eb.covariates.survey import Levels, Survey
from online_eb.errors import InputError
from online_eb.limits import MAX_LEVELS
from online_eb.messages import Notes, option
from online_eb.numerics.arrays import Floats
from online_eb.numerics.blas import one_blas_thread
from online_eb.records.covariates import Sample

_INTERCEPT_SD = 5.0  # about the pooled rate; these three are in logs
_SLOPE_SD = 3.0  # over one sd of the covariate
_FIRST_LEVEL_SD = 1.0
_SOME_VARIANCE = 0.01  # counts as one level's, so that a category's variance is never zero
_LONGEST_STEP = 2.0
_MOST_PASSES = 40
_MOST_ROUNDS = 30
_TOLERANCE = 0.01  # in the log likelihood, before a last step that gains nearly all of that
_KEPT_DIGITS = 9  # the later ones depend on the order of the rows


class Passes(Protocol):
    """Applies a function to every batch of some records, and adds up what it gives."""

    def __call__(self, summarise: Callable[[Sample], Any], /) -> Any: ...


class Regression(NamedTuple):
    """The coefficients, their standard errors under the same keys, and the numbers' bounds."""

    coefficients: Coefficients
    errors: Coefficients
    bounds: Bounds


def fit_regression(
    passes: Passes, names: Sequence[str], categories: Collection[str], notes: Notes
) -> Regression:
    """Fit the named covariates. Any that is in `categories`, or holds words, gets levels."""
    surveying = functools.partial(Survey.of, [name for name in names if name not in categories])
    survey = passes(surveying)
    if survey is None or not survey.exposure:
        raise InputError("there is no record with a positive exposure to fit covariates to")
    bounds = _bounds(survey)
    if _note_wild_values(survey, bounds, notes):
        passes = functools.partial(_within, passes, bounds)
        survey = passes(surveying)
    terms, size = _terms(passes, survey, names, notes)
    centre = np.zeros(size)
    centre[0] = _shortened(math.log(max(survey.events, 0.5) / survey.exposure))
    variances = np.full(size, _FIRST_LEVEL_SD**2)
    variances[0] = _INTERCEPT_SD**2
    variances[[term.start for term in terms if isinstance(term, Number)]] = _SLOPE_SD**2

    parameters = centre.copy()
    dispersion = 1.0
    longest = _LONGEST_STEP
    last_step = np.zeros(size)
    for _ in range(_MOST_PASSES):
        here = passes(functools.partial(Curvature.of, terms, parameters, dispersion))
        step, covariance = _newton_step(here, terms, parameters - centre, variances)
        with one_blas_thread():
            gain = step @ (here.information + np.diag(1 / variances)) @ step / 2
        if np.abs(step).max() > longest and step @ last_step < 0:  # it swings from side to side
            longest /= 2
        last_step = step * min(1.0, longest / max(np.abs(step).max(), 1e-300))
        parameters = parameters + last_step
        before = dispersion
        dispersion = min(max(here.excess / max(here.expected_excess, 1e-300), 0.0), 4 * before + 1)
        if gain < _TOLERANCE and abs(dispersion - before) < 0.01 + 0.05 * before:
            break
    else:
        notes.add("The covariates' coefficients have not settled, so they may be rough.")
    coefficients, errors = _on_own_scales(terms, np.round(parameters, _KEPT_DIGITS), covariance)
    return Regression(coefficients, errors, bounds)


def _bounds(survey: Survey) -> Bounds:
    spreads = {name: spread for name, spread in survey.spreads.items() if spread.is_numeric}
    return {
        name: ends for name, spread in spreads.items() if (ends := bounds_from(spread.extremes))
    }


def _note_wild_values(survey: Survey, bounds: Bounds, notes: Notes) -> bool:
    """Name the values that are out of bounds, and say whether there are any."""
    found = False
    for name in bounds:
        extremes = survey.spreads[name].extremes.tolist()
        if wild := [f"{value:g}" for value in extremes if not is_within(bounds, name, value)]:
            notes.add(
                f"In {name!r}, {' and '.join(wild)} is far from all other values, and counts as "
                "missing. If it is true, give the covariate's logarithm."
            )
            found = True
    return found


def _within(passes: Passes, bounds: Bounds, summarise: Callable[[Sample], Any]) -> Any:
    return passes(functools.partial(_summarised_within, bounds, summarise))


def _summarised_within(bounds: Bounds, summarise: Callable[[Sample], Any], sample: Sample) -> Any:
    return summarise(sample._replace(covariates=Bounded(sample.covariates, bounds)))


def _terms(
    passes: Passes, survey: Survey, names: Sequence[str], notes: Notes
) -> tuple[list[Term], int]:
    """A term for each covariate, and the number of parameters with the intercept."""
    numeric = {name: spread for name, spread in survey.spreads.items() if spread.is_numeric}
    others = [name for name in names if name not in numeric]
    levels = passes(functools.partial(Levels.of, others)) if others else Levels({})
    room = _room_for_each([len(sizes) for sizes in levels.rows.values()])
    terms: list[Term] = []
    size = 1
    for name in names:
        if spread := numeric.get(name):
            terms.append(
                Number(name, size, _shortened(spread.mean), _scale(spread.std, spread.mean))
            )
            size += 2
            if spread.words:
                notes.add(
                    f"In {name!r}, {spread.words:,} values are not numbers, and count as missing. "
                    f"If it holds codes, name it in {option('category')}."
                )
            elif not spread.numbers:
                notes.add(f"The covariate {name!r} has no value in any row.")
        else:
            kept = levels.commonest(name, room)
            terms.append(Category(name, size, kept))
            size += len(kept)
            if (mixed := survey.spreads.get(name)) and mixed.numbers > mixed.words:
                notes.add(
                    f"{name!r} is taken for a category, as {mixed.words:,} of its values are words "
                    "or codes. If it should have a slope, mend or blank those."
                )
            if len(kept) < len(levels.rows[name]):
                notes.add(f"Only the {room:,} commonest levels of {name!r} have their own terms.")
    return terms, size


def _room_for_each(sizes: list[int]) -> int:
    """The most levels that any one category can have, for all to stay within the limit."""
    rooms = range(MAX_LEVELS, 0, -1)
    return next((room for room in rooms if sum(min(n, room) for n in sizes) <= MAX_LEVELS), 1)


def _scale(std: float, mean: float) -> float:
    """Give what a covariate is divided by. For a constant it is infinite, to leave no slope."""
    return _shortened(std) if std > 1e-9 * abs(mean) else math.inf


@one_blas_thread()
def _newton_step(
    here: Curvature, terms: list[Term], offsets: Floats, variances: Floats
) -> tuple[Floats, Floats]:
    """The step, and the covariance. The levels' `variances` are learnt on the way, in place.

    That takes no pass, as the quadratic stands in for the records.
    """
    spans = [term.span for term in terms]
    for _ in range(_MOST_ROUNDS):
        covariance = _inverse(here.information + np.diag(1 / variances))
        step = covariance @ (here.gradient - offsets / variances)
        learnt = variances.copy()
        for span in spans:
            effects = (offsets + step)[span]
            freedom = (1 - np.diag(covariance)[span] / variances[span]).sum()
            learnt[span] = (effects @ effects + _SOME_VARIANCE) / (max(freedom, 0.0) + 1)
        if np.allclose(learnt, variances, rtol=0.05):
            break
        variances[:] = learnt
    return step, covariance


def _inverse(matrix: Floats) -> Floats:
    """Invert with a small ridge, as a prior is lost to rounding beside huge counts' weight."""
    scales = np.sqrt(np.diag(matrix))
    standard = matrix / np.outer(scales, scales) + 1e-12 * np.eye(len(matrix))
    return np.linalg.inv(standard) / np.outer(scales, scales)


@one_blas_thread()
def _on_own_scales(
    terms: list[Term], parameters: Floats, covariance: Floats
) -> tuple[Coefficients, Coefficients]:
    """Undo the standardising: slopes are per unit, and the intercept is where all are zero."""
    coefficients: Coefficients = {}
    errors: Coefficients = {}
    to_intercept = np.zeros(len(parameters))
    to_intercept[0] = 1.0
    for term in terms:
        if isinstance(term, Category):
            # The levels' mean is tied up with the intercept, so errors are of distances from it.
            block = covariance[term.span, term.span]
            variances = np.diag(block) - 2 * block.mean(axis=0) + block.mean()
            spreads = np.sqrt(np.maximum(variances, 0)).tolist()
            effects = parameters[term.span].tolist()
            coefficients[term.name] = dict(zip(term.levels, effects, strict=True))
            errors[term.name] = dict(zip(term.levels, spreads, strict=True))
            continue
        slope, when_missing = parameters[term.start : term.start + 2].tolist()
        coefficients[term.name] = slope / term.scale
        coefficients[if_missing(term.name)] = slope / term.scale * term.centre + when_missing
        errors[term.name] = math.sqrt(covariance[term.start, term.start]) / term.scale
        to_intercept[term.start] = -term.centre / term.scale
    intercept = float(to_intercept @ parameters)
    error = math.sqrt(max(float(to_intercept @ covariance @ to_intercept), 0.0))
    return {INTERCEPT: intercept} | coefficients, {INTERCEPT: error} | errors


def _shortened(number: float) -> float:
    return float(f"{number:.{_KEPT_DIGITS}g}")
