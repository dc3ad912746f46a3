"""An estimate of G from a snapshot, on the grid that the recursion will go on with."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from online_eb.batch.table import as_table
from online_eb.mixing.axis import default_axis
from online_eb.mixing.distribution import MixingDistribution
from online_eb.numerics.arrays import Floats
from online_eb.numerics.blas import one_blas_thread
from online_eb.prior import start
from online_eb.prior.recursion import Grid
from online_eb.records.snapshot import Snapshot
from online_eb.refining import cells
from online_eb.refining.blend import estimate
from online_eb.refining.groups import GroupFits, fit_groups
from online_eb.refining.joint import fit_joint_groups, with_dependence
from online_eb.refining.problem import Candidate, Mixture, Problem, informative_exposure, mixed
from online_eb.refining.unseen import with_unseen

_LEAST_TABULATED = 16
_MOST_JOINT_ROWS = 2048


class Initial(NamedTuple):
    """A user's G_0, and the share that it is to have in an estimate."""

    prior: MixingDistribution
    share: float


def as_it_is(prior: MixingDistribution, scale: float) -> tuple[Grid, Floats]:
    """A G of one count, however sharp it is."""
    mixture, is_cell = cells.with_grid(Mixture(prior.axes[0], prior.masses).times(scale))
    return Grid([mixture.axis], [is_cell], scale, _LEAST_TABULATED), mixture.masses


class Estimate(NamedTuple):
    """G on a grid of its own, and each group's G on that grid's cells."""

    grid: Grid
    masses: Floats
    groups: GroupFits | None


@one_blas_thread()
def estimate_from(snapshot: Snapshot, truncated: bool, initial: Initial | None) -> Estimate:
    """Estimate G from a snapshot in which some record has an exposure."""
    if snapshot.dim > 1:
        return _of_several_counts(with_unseen(snapshot) if truncated else snapshot, initial)
    pooled = snapshot.pooled()
    problem = Problem.of(pooled, truncated)
    marginal = _marginal(problem, 0, initial)
    mixture, is_cell = cells.with_grid(marginal.mixture)
    groups = fit_groups(snapshot, problem.scale, truncated)
    doubts = groups.doubts if groups else (marginal.doubt,)
    grid = Grid([mixture.axis], [is_cell], problem.scale, _tabulated(pooled), doubts)
    return Estimate(grid, mixture.masses, groups)


def _of_several_counts(snapshot: Snapshot, initial: Initial | None) -> Estimate:
    """Estimate each count's own G, and then their dependence."""
    table = as_table(snapshot, _MOST_JOINT_ROWS)
    scale = informative_exposure(table)
    marginals = []
    doubts = []
    for coordinate in range(snapshot.dim):
        problem = Problem.of(snapshot.marginal(coordinate), truncated=False, scale=scale)
        marginal = _marginal(problem, coordinate, initial)
        marginals.append(cells.fitted_cells(marginal.mixture, default_axis(snapshot.dim)))
        doubts.append(marginal.doubt)
    axes = [marginal.axis for marginal in marginals]
    masses = with_dependence(table._replace(exposures=table.exposures / scale), marginals)
    if initial is not None:
        given = start.project(initial.prior, axes, scale)
        masses = (1 - initial.share) * masses + initial.share * given
    every_cell = [np.ones(len(axis), bool) for axis in axes]
    groups = fit_joint_groups(snapshot, scale, axes, masses)
    grid = Grid(
        axes, every_cell, scale, _tabulated(snapshot), groups.doubts if groups else tuple(doubts)
    )
    return Estimate(grid, masses, groups)


def _marginal(problem: Problem, coordinate: int, initial: Initial | None) -> Candidate:
    own = estimate(problem)
    if initial is None:
        return own
    marginal = initial.prior.marginal(coordinate)
    given = Mixture(marginal.axes[0], marginal.masses).times(problem.scale)
    mixture = mixed([own.mixture, given], [1 - initial.share, initial.share])
    return Candidate(mixture, own.score, own.doubt * (1 - initial.share))


def _tabulated(snapshot: Snapshot) -> int:
    """How many small counts to tabulate. Each refinement pays for it, so no more than serve."""
    highest = snapshot.exposures.max() if snapshot.has_trials else snapshot.records.counts.max()
    return int(np.clip(highest + 8, _LEAST_TABULATED, 512))
