"""G as a few narrow peaks: the NPMLE, with its atoms as wide as the records allow.

An NPMLE's atoms are points, so its intervals miss. Here it is solved over gammas of a common
scale, for a ladder of scales, and each rung counts by its likelihood.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from online_eb.batch.npmle import newton_step
from online_eb.mixing.axis import Axis
from online_eb.numerics.arrays import Floats, Ints
from online_eb.refining.problem import Candidate, Likelihood, Mixture, Problem, mixed, softmax

_MOST_POINTS = 300
_RUNG = 3.0  # the ratio of one scale to the one before
_NEGLIGIBLE = 0.02
_ATOM_COST = 1.0  # what each peak costs the score, on top of what it gains by luck
_TOLERANCE = 0.03  # in the log likelihood of all records
_FAINTEST = 0.05  # the least rate tried for truncated data, over the rate of a gamma fit


class _Rung(NamedTuple):
    mixture: Mixture
    log_likelihood: float
    cost: float


def fit_sharp(problem: Problem, smooth: Mixture, score_to_beat: float) -> Candidate:
    """The estimate. What a peak explains of only one record is left to `smooth`."""
    smooth_log_pmf = problem.likelihood(smooth.axis).log_pmf(smooth.masses)
    rates = _trial_rates(problem, smooth.mean)
    scale = min(problem.mean, 1.0) * 0.3 / np.sqrt(problem.n * min(problem.mean, 1.0) ** 2 + 1)
    masses = None
    rungs: list[_Rung] = []
    while len(rungs) < 9 and scale < 30 * max(problem.mean, 1.0):
        likelihood = problem.likelihood(_peaks_at(problem, rates, scale))
        masses = _most_likely_masses(problem, likelihood, masses)
        rungs.append(_rung(problem, likelihood, rates, scale, masses, smooth, smooth_log_pmf))
        best = max(rung.log_likelihood for rung in rungs)
        if rungs[-1].log_likelihood < best - 4 or best - 2 * _ATOM_COST < score_to_beat - 4:
            break
        scale *= _RUNG
    fits = np.array([rung.log_likelihood for rung in rungs])
    shares = softmax(fits + np.log(_RUNG) * np.arange(len(rungs)))  # a prior even in the scale
    score = shares @ (fits - [rung.cost for rung in rungs])
    kept = np.flatnonzero(shares > _NEGLIGIBLE)
    return Candidate(mixed([rungs[k].mixture for k in kept], shares[kept]), float(score))


def _peaks_at(problem: Problem, rates: Floats, scales: float | Floats) -> Axis:
    is_point = (rates == 0) | (rates == problem.ceiling)
    return problem.components(rates, np.where(is_point, 0.0, scales))


def _trial_rates(problem: Problem, mean: float) -> Floats:
    """Rates that are evenly spaced in the root, wherever a record points, and fine enough for n.

    Likelihoods are equally wide in that root, or under a ceiling in its arcsine.
    """
    root_unit = np.sqrt(min(mean, 1.0))
    counts, exposures = problem.landmarks
    roots = np.sqrt(counts / exposures)
    reach = np.maximum(np.sqrt(counts) - 1, 0) / np.sqrt(exposures)
    roots = np.minimum(roots, max(reach.max(), roots[exposures >= 0.5].max()) + 1)
    top = math.sqrt(problem.ceiling)
    if problem.has_ceiling:
        roots = top * np.arcsin(np.minimum(roots / top, 1.0))
    spacing = root_unit * float(np.clip(0.6 * problem.n**-0.25, 0.02, 0.15))
    coarse = 0.5
    while True:
        cells = np.unique(np.floor(roots / coarse)[:, None] + [-1, 0, 1])
        cells = cells[(cells >= np.floor(roots.min() / coarse)) & (cells * coarse <= roots.max())]
        if len(cells) <= _MOST_POINTS:
            break
        coarse *= 1.5
    per_cell = int(np.clip(np.ceil(coarse / spacing), 1, _MOST_POINTS // len(cells)))
    rates = ((cells[:, None] + np.arange(per_cell) / per_cell).ravel() * coarse) ** 2
    if problem.has_ceiling:
        angles = np.minimum(np.sqrt(rates) / top, math.pi / 2)
        return np.unique(problem.ceiling * np.sin(np.append(angles, math.pi / 2)) ** 2)
    if problem.truncated:
        return np.unique(
            np.r_[np.maximum(rates, _FAINTEST * mean), np.geomspace(_FAINTEST, 1, 12) * mean]
        )
    return rates


def _most_likely_masses(problem: Problem, likelihood: Likelihood, start: Floats | None) -> Floats:
    """Maximise by Wang's constrained Newton method: add the gradient's peaks, then solve."""
    relative, _, seen = likelihood
    shares = problem.frequencies / problem.n
    masses = np.zeros(relative.shape[1]) if start is None else 0.999 * start
    if start is None or (relative @ start).min() < 1e-6:
        np.add.at(masses, relative.argmax(axis=1), shares * (1 - masses.sum()))
    for _ in range(40):
        # Truncation divides by P(seen), whose tangent makes this the usual problem in `tilted`.
        tilt = (shares / (seen @ masses)) @ seen if problem.truncated else seen[0]
        pmf = relative @ masses
        gradient = (shares / pmf) @ relative / tilt
        if problem.n * (gradient.max() - 1) < _TOLERANCE:
            break
        is_peak = gradient > 1
        is_peak[1:] &= gradient[1:] >= gradient[:-1]
        is_peak[:-1] &= gradient[:-1] > gradient[1:]
        active = np.flatnonzero(is_peak | (masses > 0))
        ratios = relative[:, active] / tilt[active] / pmf[:, None]
        tilted = masses[active] * tilt[active]
        stepped = newton_step(ratios, shares, tilted)
        gain = problem.n * (shares @ np.log(ratios @ stepped))
        masses[active] = np.where(stepped > 1e-6 / problem.n, stepped, 0.0) / tilt[active]
        masses /= masses.sum()
        if gain < _TOLERANCE / 10:
            break
    return masses


def _rung(
    problem: Problem,
    likelihood: Likelihood,
    rates: Floats,
    scale: float,
    masses: Floats,
    smooth: Mixture,
    smooth_log_pmf: Floats,
) -> _Rung:
    """The solution at one scale, with the doubt about each peak's place and mass allowed for."""
    log_pmf = likelihood.log_pmf(masses)
    support = np.flatnonzero(masses)
    peaks = _peaks(support, rates)
    joint = likelihood.relative[:, support] * masses[support]
    members = problem.frequencies[:, None] * joint / joint.sum(axis=1, keepdims=True)
    sizes = np.bincount(peaks, members.sum(axis=0)) + 1e-12
    exposures = np.bincount(peaks, problem.exposures @ members) + 1e-12

    # A peak is placed to suit its own records, so one of them gains nothing that will recur.
    own_log_pmf = np.log(likelihood.relative[:, support] / likelihood.seen[:, support])
    gains = own_log_pmf + (likelihood.log_peaks - smooth_log_pmf)[:, None]
    lucky = np.maximum(np.bincount(peaks, (members * gains).sum(axis=0)) / sizes, 0)
    cost = float(np.minimum(sizes, 1) @ (_ATOM_COST + lucky))

    kept = np.maximum(1 - 1 / sizes, 0)[peaks] * masses[support]
    scales = scale + 1 / np.maximum(exposures, 1e-3)[peaks]
    parts = [Mixture(_peaks_at(problem, rates[support], scales), kept), smooth]
    mixture = mixed(parts, [1.0, 1 - kept.sum()])
    return _Rung(mixture, float(problem.frequencies @ log_pmf), cost)


def _peaks(support: Ints, rates: Floats) -> Ints:
    """Which peak each atom is in. One that lies between two trial rates is shared by both."""
    apart = (np.diff(support) > 1) | (np.diff(np.sqrt(rates[support])) > 0.4)
    return np.append(0, np.cumsum(apart))
