"""What the one-count and the joint learner share."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from river import base

from online_eb import archive
from online_eb.atomic import StrPath
from online_eb.errors import InputError
from online_eb.mixing.axis import Axis
from online_eb.mixing.distribution import MixingDistribution, interval_levels
from online_eb.mixing.records import Floats, Mask, Records, from_rows, group_label
from online_eb.mixing.snapshot import Snapshot
from online_eb.newton.fields import Fields, like
from online_eb.newton.kernels import Rule
from online_eb.newton.recursion import MEAN_ONLY, Readouts, Recursion

Invalid = Literal["raise", "skip"]

GAMMA = 0.67  # averaging likes long steps, and the theory asks for more than 2/3
ALPHA = 4.0
_SAFEGUARD = 0.3  # records' worth of a heavy tail, as a Dirichlet process keeps of its base
_SCORES = ("rate", "rate_low", "rate_high", "prob_above")
_MOST_REPLAYED = 2**25  # a fair sample of this size already reaches the grid's resolution


class _Points(tuple[float, ...]):
    """A grid that River can compare and clone, and that prints briefly."""

    def __repr__(self) -> str:
        return f"<{len(self)} points from {self[0]:g} to {self[-1]:g}>"


class Learner(base.Estimator):
    """Newton's recursion behind River's interface. `NewtonPoissonEB` documents the parameters."""

    _is_joint = False

    def __init__(
        self,
        on: Any = "count",
        exposure: str | None = None,
        *,
        by: str | None = None,
        gamma: float = GAMMA,
        alpha: float = ALPHA,
        memory: float | None = None,
        truncated: bool = False,
        grid: Any = None,
        initial: MixingDistribution | None = None,
        average: bool = True,
        safeguard: bool = True,
        invalid: Invalid = "raise",
    ) -> None:
        names = self._count_names(on)
        for name, value, allowed, meaning in [
            ("gamma", gamma, 0.5 < gamma <= 1, "above 0.5 and at most 1"),
            ("alpha", alpha, 1e-6 <= alpha < math.inf, "positive and finite"),
            ("memory", memory, memory is None or 2 <= memory < math.inf, "None or at least 2"),
            ("invalid", invalid, invalid in ("raise", "skip"), "'raise' or 'skip'"),
            ("safeguard", safeguard, safeguard or grid is not None, "on with the default grid"),
        ]:
            if not allowed:
                raise InputError(f"{name} must be {meaning}, not {value!r}")
        if initial is not None and getattr(initial, "dim", None) != len(names):
            raise InputError(f"initial must be a MixingDistribution of dimension {len(names)}")
        axes, self.grid = None, None
        if grid is not None:
            axes = [Axis.of_points(points) for points in (grid if self._is_joint else [grid])]
            if len(axes) != len(names):
                raise InputError(f"grid must have a list of points for each of {names}")
            points = tuple(_Points(axis.means.tolist()) for axis in axes)
            self.grid = points if self._is_joint else points[0]
        self.on, self.exposure, self.by = names if self._is_joint else on, exposure, by
        self.gamma, self.alpha, self.memory, self.truncated = gamma, alpha, memory, truncated
        self.initial, self.average, self.safeguard = initial, average, safeguard
        self.invalid = invalid
        self.n = self.n_skipped = 0

        self._fields = Fields(names, exposure, by, truncated, skip=invalid == "skip")
        rates = float(gamma), float(alpha), 1 / memory if memory else 0.0
        rule = Rule(*rates, _SAFEGUARD * bool(safeguard), bool(average), bool(truncated))
        self._recursion = Recursion(len(names), axes, rule)
        if initial is not None:
            self._recursion.begin(initial, exposed=exposure is not None)

    def _count_names(self, on: Any) -> tuple[str, ...]:
        if not self._is_joint:
            if isinstance(on, list | tuple):
                raise InputError(f"on={on!r} names several counts: use JointNewtonPoissonEB")
            return (on,)
        if isinstance(on, str) or not on or len(set(on)) < len(on):
            raise InputError(f"on must be a sequence of distinct names, not {on!r}")
        return tuple(on)

    @classmethod
    def _paper(cls, grid: Any, gamma: float, options: dict[str, Any]) -> Self:
        options = {"alpha": 1.0, "average": False, "safeguard": False, **options}
        return cls(grid=grid, gamma=gamma, **options)

    @property
    def _supervised(self) -> bool:
        return False

    @property
    def prior(self) -> MixingDistribution:
        """G as it stands; with groups, the pooled one. Later learning does not change it."""
        return self._recursion.prior()

    def prior_for(self, group: object) -> MixingDistribution:
        """One group's G. A group not yet seen has the pooled one."""
        return self._recursion.prior(group_label(group))

    def learn_one(self, x: dict[Any, Any], y: Any = None) -> None:
        """Learn one record. `y` is ignored."""
        self._learn_read(self._read(x))

    def _read(self, x: dict[Any, Any]) -> Any:
        """A record's count or counts, exposure and group; None if it is to be skipped."""
        return self._fields.one(x)

    def _learn_read(self, record: Any) -> None:
        if record:
            self._recursion.learn(self._record(record))
            self.n += 1
        else:
            self.n_skipped += 1

    def learn_many(self, X: Any, y: Any = None) -> None:
        """Learn rows in order, exactly as `learn_one` would, or none of them if one is bad.

        `X` is a pandas, polars or Arrow table or column, a dict of columns, or an array of the
        counts followed by the exposure.
        """
        records, valid = self._fields.many(X)
        self._recursion.learn(records)
        self.n += len(records)
        self.n_skipped += len(valid) - len(records)

    def predict_many(self, X: Any) -> Any:
        """Posterior mean rates, from the library that `X` is from."""
        means = self._score(*self._fields.many(X))[:, :, 0]
        names = self._fields.counts if self._is_joint else ("rate",)
        return like(X, dict(zip(names, means.T, strict=True)), series=not self._is_joint)

    def score_many(self, X: Any, level: float = 0.9, above: float | None = None) -> Any:
        """A table of `rate`, `rate_low` and `rate_high`, with a central interval at `level`.

        With `above`, it also has `prob_above`: the probability that the rate exceeds that.
        """
        scores = self._score(*self._fields.many(X), readouts_for(level, above))
        return like(X, self._named(scores), series=False)

    def save(self, path: StrPath) -> None:
        """Write the model atomically. `online_eb.load` continues from it bit for bit."""
        archive.write(path, self._document())

    @property
    def _prefixes(self) -> list[str]:
        return [f"{name}_" for name in self._fields.counts] if self._is_joint else [""]

    def _named(self, scores: Floats) -> dict[str, Floats]:
        return {
            prefix + name: scores[:, k, j]
            for k, prefix in enumerate(self._prefixes)
            for j, name in enumerate(_SCORES[: scores.shape[2]])
        }

    def _score(self, records: Records, valid: Mask, readouts: Readouts = MEAN_ONLY) -> Floats:
        scores = self._recursion.score(records, readouts)
        if len(records) == len(valid):
            return scores
        full = np.repeat(self._recursion.score(self._record(None), readouts), len(valid), axis=0)
        full[valid] = scores
        return full

    def _record(self, fields: tuple[Sequence[float], float, str | None] | None) -> Records:
        """A skipped record tells nothing, just like one with no exposure: it gets the prior."""
        row = fields or ([0.0] * len(self._fields.counts), 0.0, None)
        return from_rows([row], self.by is not None)

    def _learn_snapshot(self, snapshot: Snapshot, progress: Callable[[int], object]) -> None:
        """Learn a snapshot's records in a seeded shuffle, since sorted ones mislead."""
        replayed = 0
        for records in snapshot._shuffled(np.random.default_rng(0)):
            self._recursion.learn(records)
            progress(len(records))
            if (replayed := replayed + len(records)) >= _MOST_REPLAYED:
                break
        self.n += snapshot.n

    def _document(self) -> archive.Document:
        params = self._get_params() | {"initial": self.initial and self.initial._state()}
        state = {
            "kind": "joint" if self._is_joint else "newton",
            "params": params,
            "n": self.n,
            "n_skipped": self.n_skipped,
            "recursion": self._recursion.dump(),
        }
        return {"model": state}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        params = dict(state["params"])
        initial = params.pop("initial")
        model = cls(initial=initial and MixingDistribution._from_state(initial), **params)
        model.n, model.n_skipped = int(state["n"]), int(state["n_skipped"])
        model._recursion.restore(state["recursion"])
        return model


def readouts_for(level: float, above: float | None) -> Readouts:
    """An interval, and perhaps the probability of a rate above a threshold."""
    if above is not None and not 0 <= above < math.inf:
        raise InputError(f"above must be a finite rate that is not negative, not {above!r}")
    return Readouts(interval_levels(level), np.array([] if above is None else [float(above)]))


def even_grid(upper: ArrayLike, points: int) -> Floats:
    """The paper's grid along each coordinate, shaped (coordinates, points)."""
    return np.linspace(0, np.atleast_1d(upper), points).T
