"""Whether a G explains the counts about as well as any G could."""

from __future__ import annotations

from online_eb.mixing.distribution import MixingDistribution
from online_eb.numerics.blas import one_blas_thread
from online_eb.records.snapshot import Snapshot
from online_eb.refining.blend import estimate
from online_eb.refining.problem import Mixture, Problem

_BY_CHANCE = 8.0
_PER_RECORD = 2e-5  # with millions of records, a smaller gap shows but moves no estimate
_PER_MEMORY = 3.0  # a learner that forgets is noisy by design


@one_blas_thread()
def shortfall(prior: MixingDistribution, snapshot: Snapshot, truncated: bool) -> float:
    """How far the log likelihood under `prior` is below that of the best estimate of G.

    That estimate is first penalised for its number of parameters, so the shortfall of a
    good G is near zero or below it. With several counts, this is the worst of theirs.
    """
    gaps = [0.0]
    for coordinate in range(snapshot.dim):
        records = snapshot.marginal(coordinate, positive=truncated)
        if records.exposures.any():
            problem = Problem.of(records, truncated)
            marginal = prior.marginal(coordinate)
            ours = Mixture(marginal.axes[0], marginal.masses).times(problem.scale)
            gap = estimate(problem).score - problem.log_likelihood(ours)
            informative = int(records.frequencies[records.exposures > 0].sum())
            gaps.append(gap * informative / problem.n)  # binned records may count for fewer
    return max(gaps)


def allowed_shortfall(n: int, memory: float | None) -> float:
    """The most that a sound learner falls short by, on so many records."""
    allowed = _BY_CHANCE + _PER_RECORD * n
    return allowed + _PER_MEMORY * n / memory if memory else allowed
