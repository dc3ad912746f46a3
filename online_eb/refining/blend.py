"""One estimate of G from three: a gamma, a smooth density and a few peaks."""

from __future__ import annotations

import contextlib

import numpy as np

from online_eb.mixing.axis import ZERO
from online_eb.refining.gamma import fit_gamma
from online_eb.refining.problem import Candidate, Mixture, Problem, mixed, softmax
from online_eb.refining.sharp import fit_sharp
from online_eb.refining.smooth import fit_smooth

_SMOOTH_HANDICAP = 1.0  # the smooth family holds the gammas, and need not be counted for them too
_EQUAL_RATES_HANDICAP = 2.5  # what the freer estimates must gain where all rates look equal
_SMALL_SAMPLE = 100  # in a sample this small, peaks come by chance and make intervals miss
_NEGLIGIBLE = 0.02
_DOUBTED_ZEROS = 6.0  # over n, this is the share of the zeros that is given to a rate of zero


def estimate(problem: Problem) -> Candidate:
    """Blend a gamma, a smooth and a sharp estimate by their scores, and give the best score.

    Of shares, the rarer outcome's are estimated, so swapping the two only mirrors the result.
    """
    rarer = problem.of_rarer_outcome()
    blended = _blended(rarer)
    if rarer is problem:
        return blended
    return blended._replace(mixture=blended.mixture.mirrored())


def _blended(problem: Problem) -> Candidate:
    gamma = fit_gamma(problem)
    if not problem.counts.any():  # freer estimates would be sure that every rate is zero
        mixture = _with_doubted_zeros(problem, gamma.candidate.mixture)
        return Candidate(mixture, gamma.candidate.score, gamma.doubt)
    candidates = [gamma.candidate]
    handicaps = [0.0]
    handicap = _EQUAL_RATES_HANDICAP * gamma.chance_of_equal
    # On extreme counts a solver may break down. The simpler estimates still stand, and a stream
    # must not stop at the same record on every restart.
    with (
        contextlib.suppress(np.linalg.LinAlgError, RuntimeError, ValueError),
        np.errstate(all="ignore"),
    ):
        smooth = _finite(fit_smooth(problem, gamma.candidate.mixture))
        candidates.append(smooth)
        handicaps.append(handicap + _SMOOTH_HANDICAP)
        best = max(candidate.score for candidate in candidates)
        candidates.append(_finite(fit_sharp(problem, smooth.mixture, best)))
        handicaps.append(handicap + _SMALL_SAMPLE / problem.n)
    scores = np.array([candidate.score for candidate in candidates])
    shares = softmax(scores - handicaps)
    kept = np.flatnonzero(shares > _NEGLIGIBLE)
    mixtures = [candidates[k].mixture for k in kept]
    if problem.truncated:  # the shares are of the records, and G also holds the unseen units
        shares[kept] /= [problem.chance_of_being_seen(mixture) for mixture in mixtures]
    blended = mixed(mixtures, shares[kept])
    return Candidate(_with_doubted_zeros(problem, blended), float(scores.max()), gamma.doubt)


def _finite(candidate: Candidate) -> Candidate:
    if not (np.isfinite(candidate.score) and np.isfinite(candidate.mixture.masses).all()):
        raise ValueError("the solver did not reach a finite estimate")
    return candidate


def _with_doubted_zeros(problem: Problem, mixture: Mixture) -> Mixture:
    """A small sample cannot rule out that a few of its zeros are units with a rate of zero."""
    if problem.has_ceiling:
        mixture = _with_pile(problem.mirrored(), mixture.mirrored()).mirrored()
    return _with_pile(problem, mixture)


def _with_pile(problem: Problem, mixture: Mixture) -> Mixture:
    share = min(_DOUBTED_ZEROS / problem.n, 0.1) * problem.doubtful_zeros
    if not share:
        return mixture
    return mixed([mixture, Mixture(ZERO, np.ones(1))], [1 - share, share])
