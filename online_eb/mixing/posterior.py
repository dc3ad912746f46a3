"""The distribution of one unit's rate, whose interval allows for more than its estimate does."""

from __future__ import annotations

from typing import Any

import numpy as np

from online_eb.mixing.distribution import MixingDistribution, interval_levels
from online_eb.numerics.arrays import Floats


class Posterior(MixingDistribution):
    """A `MixingDistribution` that takes its `interval` from a more cautious one.

    For an estimate or a flag, the costly error is to accuse a unit that is like the others. For an
    interval it is to miss one that is not.
    """

    cautious: MixingDistribution

    @staticmethod
    def of(own: MixingDistribution, cautious: MixingDistribution) -> Posterior:
        """Join a distribution to the one that is to give its intervals."""
        posterior = Posterior.__new__(Posterior)
        vars(posterior).update(vars(own), cautious=cautious)
        return posterior

    def interval(self, level: float = 0.9) -> tuple[Any, Any]:
        return self.cautious.interval(level)

    def scaled(self, factor: float) -> MixingDistribution:
        return self.of(self._own.scaled(factor), self.cautious.scaled(factor))

    @staticmethod
    def doubting(own: MixingDistribution, spread: float) -> MixingDistribution:
        """Have a distribution's intervals allow for an unknown factor with this variance."""
        if not spread:
            return own
        cautious = own.cautious if isinstance(own, Posterior) else own
        plain = MixingDistribution.from_axes(own.axes, own.masses)
        return Posterior.of(plain, cautious.widened(spread))

    def __reduce__(self) -> tuple[Any, ...]:
        return self.of, (self._own, self.cautious)

    @property
    def _own(self) -> MixingDistribution:
        return MixingDistribution.from_axes(self.axes, self.masses)


class UnshrunkPosterior(Posterior):
    """A share's distribution, whose `interval` holds whatever G is."""

    record: tuple[float, float]
    """The successes and the trials."""

    @staticmethod
    def with_record(own: MixingDistribution, successes: float, trials: float) -> Posterior:
        """Join a distribution to the record that is to give its intervals."""
        posterior = UnshrunkPosterior.__new__(UnshrunkPosterior)
        vars(posterior).update(vars(own), record=(successes, trials))
        return posterior

    def interval(self, level: float = 0.9) -> tuple[Any, Any]:
        successes, trials = np.array(self.record, float)[:, None]
        ends = exact_ends(successes, trials, interval_levels(level))
        return tuple((self.ceiling * ends[0]).tolist())

    def scaled(self, factor: float) -> MixingDistribution:
        return self.with_record(self._own.scaled(factor), *self.record)

    def __reduce__(self) -> tuple[Any, ...]:
        return self.with_record, (self._own, *self.record)


def exact_ends(successes: Floats, trials: Floats, levels: Floats) -> Floats:
    """Give Clopper and Pearson's bound on each share at each level, shaped (records, levels)."""
    from scipy import special

    is_lower = levels < 0.5
    a = successes[:, None] + np.where(is_lower, 0.0, 1.0)
    b = np.maximum(trials - successes, 0)[:, None] + np.where(is_lower, 1.0, 0.0)
    ends = special.betaincinv(np.maximum(a, 1e-9), np.maximum(b, 1e-9), levels)
    return np.where(a == 0, 0.0, np.where(b == 0, 1.0, ends))
