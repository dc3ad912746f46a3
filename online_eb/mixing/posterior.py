"""The distribution of one unit's rate, whose interval allows for more than its estimate does."""

from __future__ import annotations

from typing import Any

from online_eb.mixing.distribution import MixingDistribution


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
