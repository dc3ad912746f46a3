"""Fitting a monitor's reference, and keeping the fit for totals."""

from __future__ import annotations

import copy
from typing import Protocol, cast

from online_eb.batch.dirichlet import DirichletProcessEB
from online_eb.mixing.distribution import MixingDistribution
from online_eb.records.snapshot import Snapshot


class Reference(Protocol):
    """A batch method: anything that can be fitted, and then has a G."""

    prior: MixingDistribution

    def fit(self, data: Snapshot, /) -> object: ...


def fitted(
    reference: Reference | None, snapshot: Snapshot, truncated: bool, is_routine: bool = False
) -> Reference:
    """A fitted copy of the reference. A sampler's diagnostics are recorded, not warned of."""
    if reference is None:
        default = DirichletProcessEB.brief if is_routine else DirichletProcessEB.affordable
        reference = default(snapshot, truncated)
    reference = copy.copy(reference)
    if type(reference) is DirichletProcessEB:
        return reference.sample(snapshot)
    reference.fit(snapshot)
    return reference


class LatestFit:
    """The latest fit of a reference. Totals and the report use it, if it is to the same records."""

    def __init__(self) -> None:
        self._kept: tuple[Snapshot, Reference] | None = None  # one value, as a thread replaces it

    def keep(self, snapshot: Snapshot, fit: Reference) -> None:
        """Take a fit to a snapshot that has no groups."""
        self._kept = snapshot, fit

    def sampler(
        self, snapshot: Snapshot, reference: Reference | None, truncated: bool
    ) -> DirichletProcessEB:
        """Give a Dirichlet-process fit to a snapshot: by `reference`, if that is such a sampler."""
        snapshot = snapshot.pooled()
        records, fit = self._kept or (None, None)
        if records != snapshot or not isinstance(fit, DirichletProcessEB):
            template = reference if isinstance(reference, DirichletProcessEB) else None
            fit = fitted(template, snapshot, truncated)
            self.keep(snapshot, fit)
        return cast(DirichletProcessEB, fit)
