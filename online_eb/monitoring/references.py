"""Fitting a monitor's reference, and keeping the fit for totals."""

from __future__ import annotations

import copy
from typing import Protocol

from online_eb.batch.dirichlet import DirichletProcessEB
from online_eb.mixing.distribution import MixingDistribution
from online_eb.records.snapshot import Snapshot


class Reference(Protocol):
    """A batch method: anything that can be fitted, and then has a G."""

    prior: MixingDistribution

    def fit(self, data: Snapshot, /) -> object: ...


def fitted(reference: Reference | None, snapshot: Snapshot, truncated: bool) -> Reference:
    """A fitted copy of the reference. A sampler's diagnostics are recorded, not warned of."""
    if reference is None:
        reference = DirichletProcessEB.affordable(snapshot, truncated)
    reference = copy.copy(reference)
    if type(reference) is DirichletProcessEB:
        return reference.sample(snapshot)
    reference.fit(snapshot)
    return reference


class LatestFit:
    """The latest check's sampler. Totals and the report use it, if no record has come since."""

    def __init__(self) -> None:
        self._kept: tuple[int, Reference | None] = 0, None  # one value, as a thread replaces it

    def keep(self, n: int, fit: Reference | None) -> None:
        """Take a fit to the first `n` records."""
        self._kept = n, fit

    def sampler(
        self, n: int, snapshot: Snapshot, reference: Reference | None, truncated: bool
    ) -> DirichletProcessEB:
        """A Dirichlet-process fit after `n` records: by `reference`, if that is such a sampler."""
        kept_n, fit = self._kept
        if kept_n != n or not isinstance(fit, DirichletProcessEB):
            template = reference if isinstance(reference, DirichletProcessEB) else None
            fit = fitted(template, snapshot, truncated)
            self.keep(n, fit)
        assert isinstance(fit, DirichletProcessEB)
        return fit
