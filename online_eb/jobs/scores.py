"""The columns that scoring adds to rows."""

from __future__ import annotations

import dataclasses

import numpy as np
import pyarrow as pa

from online_eb.mixing.records import Floats, Mask
from online_eb.newton.learner import Learner, readouts_for
from online_eb.newton.recursion import Readouts


@dataclasses.dataclass(frozen=True)
class Scoring:
    """An interval's level, a threshold, and for each count the least `prob_above` to flag."""

    level: float = 0.9
    above: float | None = None
    cutoffs: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        readouts_for(self.level, self.above)  # refuses bad values before any work is done

    @property
    def readouts(self) -> Readouts:
        return readouts_for(self.level, self.above)

    def schema(self, model: Learner) -> pa.Schema:
        """The names and types of `columns`."""
        nothing = model._recursion.score(model._record(None)[:0], self.readouts)
        return self.columns(model, nothing).schema

    def columns(self, model: Learner, scores: Floats, valid: Mask | None = None) -> pa.RecordBatch:
        """Named columns. Given `valid`, they have an empty value for every other row."""
        named: dict[str, np.ndarray] = dict(model._named(scores))
        for prefix, cutoff in zip(model._prefixes, self.cutoffs, strict=False):
            named[f"{prefix}flagged"] = named[f"{prefix}prob_above"] >= cutoff
        columns = pa.record_batch({name: pa.array(values) for name, values in named.items()})
        if valid is None or valid.all():
            return columns
        return columns.take(pa.array(valid.cumsum() - 1, mask=~valid))
