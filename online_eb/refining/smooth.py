"""G with a smooth density of any shape, and perhaps a share of units that never have an event.

The log density is that of a gamma plus a spline in the log of the rate. A penalty on the spline's
bends keeps it smooth, and the penalty's strength is averaged over by its marginal likelihood.
Under a ceiling the spline is in the log of the odds, and there may be units that never fail.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from online_eb.mixing.axis import Axis, fine_axis
from online_eb.numerics.arrays import Floats
from online_eb.records.ranges import typical
from online_eb.refining.problem import Candidate, Likelihood, Mixture, Problem, softmax

_KNOTS = 20
_ROUGHNESSES = (0.3, 1.0, 3.0, 10.0, 30.0)  # the sd of a bend over one sd of the log rate
_ZERO_SHARE = 0.03  # a priori, about this share of the zeros have a rate of zero,
_ZERO_SD = 3.0  # give or take this much in the log
_TREND_SD = 10.0
_FLAT_BELOW = 0.1  # counts cannot tell rates apart that are this far below 1, or below the mean
_FREEDOM = 1.0  # what each effective parameter costs the score


class _Design(NamedTuple):
    """The log masses of `axis` are `offsets + features @ coefficients`, up to a constant."""

    axis: Axis
    offsets: Floats
    features: Floats
    """A slope in the log rate, one in the rate, the point at each end, and then the bends."""
    ends: int = 1


class _Mode(NamedTuple):
    coefficients: Floats
    masses: Floats
    log_likelihood: float
    log_evidence: float
    parameters: float
    """The effective number."""


def fit_smooth(problem: Problem, start: Mixture) -> Candidate:
    """The estimate. `start` is a rough G, which says where the rates lie."""
    design, coefficients = _design(problem, start)
    likelihood = problem.likelihood(design.axis)
    modes: list[_Mode] = []
    for roughness in _ROUGHNESSES:
        sds = np.full(len(coefficients), roughness)
        sds[:2] = _TREND_SD
        sds[2 : 2 + design.ends] = _ZERO_SD
        modes.append(_mode(problem, likelihood, design, sds**-2, coefficients))
        coefficients = modes[-1].coefficients
        if modes[-1].log_evidence < max(mode.log_evidence for mode in modes) - 2:
            break
    shares = softmax(np.array([mode.log_evidence for mode in modes]))
    masses = shares @ np.array([mode.masses for mode in modes])
    score = shares @ [mode.log_likelihood - _FREEDOM * mode.parameters for mode in modes]
    return Candidate(Mixture(design.axis, masses), float(score))


def _design(problem: Problem, start: Mixture) -> tuple[_Design, Floats]:
    """The cells and the features for these records, and coefficients to start from."""
    ceiling = problem.ceiling
    grid = fine_axis(ceiling)
    size = len(grid) - 1 if problem.has_ceiling else len(grid)
    floor = _FLAT_BELOW * min(start.mean, 1.0)
    counts, exposures = problem.landmarks
    roots = np.sqrt(counts)
    highest = max(float(np.max((roots + 1.5) ** 2 / np.maximum(exposures, 0.5))), floor)
    highest = max(highest, float(np.max(np.maximum(roots - 1, 0) ** 2 / exposures)))
    lowest = max(float(np.min(np.maximum(roots - 3, 0) ** 2 / exposures)), floor / 20)
    first, last = grid.means.searchsorted([lowest, highest])
    first = min(max(first - 1, 1), size - 4)
    cells = np.arange(first, min(max(last + 1, first + 4), size))
    rates = grid.means[cells]
    widths = np.gradient(rates)

    def place_of(values: Floats) -> Floats:
        return np.log(values + floor) - np.log1p(-values / (ceiling + floor))

    places = place_of(rates)
    shrunk = (typical(problem.counts) + 0.5) / (problem.exposures + 0.5 / start.mean)
    observed = place_of(shrunk)
    centre = float(np.average(observed, weights=problem.frequencies))
    spread = float(np.sqrt(np.average((observed - centre) ** 2, weights=problem.frequencies)))
    spread = max(spread, min(1.0, start.mean**-0.5))
    places = (places - centre) / spread

    # Knots crowd where the records are, and still reach both ends.
    knots = np.sinh(np.linspace(np.arcsinh(places[0]), np.arcsinh(places[-1]), _KNOTS + 2))
    lengths = np.gradient(knots)[1:-1]
    knots = knots[1:-1]
    outward = np.where(knots > 0, 1.0, -1.0)
    bends = np.maximum((places[:, None] - knots) * outward, 0) * np.sqrt(lengths)
    # With the slope in the places, this term makes the density a gamma's, or else a beta's.
    hazards = -ceiling * np.log1p(-rates / (ceiling + floor)) if problem.has_ceiling else rates
    linear = (hazards - np.exp(centre)) / (np.exp(centre) * spread**2)
    linear /= max(1.0, linear[-1] / 300)
    ends = 2 if problem.has_ceiling else 1
    features = np.column_stack([places, linear, np.zeros((len(cells), ends)), bends])
    stretch = 1 + (rates + floor) / (ceiling + floor - rates)
    offsets = np.log(stretch * widths / (rates + floor) / spread) - 1

    # Start from the bell that the records' own spread suggests, with tails that fall slowly.
    target = -np.sqrt(1 + places**2) * 1.5 + 1.5
    ridge = 0.01 * np.eye(features.shape[1])
    ridge[1, 1] = 1e6
    coefficients = np.linalg.solve(features.T @ features + ridge, features.T @ target)
    if problem.truncated:  # a unit with no events would never be seen
        return _Design(grid[cells], offsets, features), coefficients
    sides = [problem, problem.mirrored()] if problem.has_ceiling else [problem]
    piles = np.log([_ZERO_SHARE * side.doubtful_zeros + 1e-9 for side in sides])
    features = np.vstack([np.eye(features.shape[1])[2 : 2 + ends], features])
    axis = grid[np.r_[[0, size][:ends], cells]]
    return _Design(axis, np.r_[piles, offsets], features, ends), coefficients


def _mode(
    problem: Problem, likelihood: Likelihood, design: _Design, precisions: Floats, start: Floats
) -> _Mode:
    """The most probable coefficients, by Gauss-Newton steps, and Laplace's approximation there."""
    frequencies = problem.frequencies

    def evaluate(coefficients: Floats) -> tuple[Floats, float, float]:
        masses = softmax(design.offsets + design.features @ coefficients)
        fit = float(frequencies @ likelihood.log_pmf(masses))
        return masses, fit, fit - 0.5 * float(precisions @ coefficients**2)

    coefficients = start
    masses, fit, posterior = evaluate(coefficients)
    for _ in range(60):
        weighted = masses[:, None] * design.features
        scores = likelihood.relative @ weighted / (likelihood.relative @ masses)[:, None]
        scores -= likelihood.seen @ weighted / (likelihood.seen @ masses)[:, None]
        curvature = scores.T @ (frequencies[:, None] * scores) + np.diag(precisions)
        gradient = frequencies @ scores - precisions * coefficients
        step = np.linalg.solve(curvature, gradient)
        if gradient @ step < 0.01:
            break
        for length in 0.5 ** np.arange(12):
            trial = evaluate(coefficients + length * step)
            if trial[2] > posterior:
                coefficients = coefficients + length * step
                masses, fit, posterior = trial
                break
        else:
            break
    occam = 0.5 * (np.linalg.slogdet(curvature)[1] - np.log(precisions).sum())
    parameters = len(precisions) - precisions @ np.diag(np.linalg.inv(curvature))
    return _Mode(coefficients, masses, fit, posterior - float(occam), float(parameters))
