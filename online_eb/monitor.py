"""The merging monitor."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
from river import base

from online_eb import archive
from online_eb.atomic import StrPath
from online_eb.batch import NPMLE, DirichletProcessEB, GammaPoisson
from online_eb.comparison import Comparison, compare, fitted
from online_eb.errors import DivergenceWarning, InputError
from online_eb.mixing.distribution import MixingDistribution
from online_eb.mixing.records import Records, encode_groups
from online_eb.mixing.snapshot import Snapshot
from online_eb.newton.learner import Learner
from online_eb.newton.single import NewtonPoissonEB

if TYPE_CHECKING:
    import pyarrow as pa

__all__ = ["MergingMonitor"]

_FIRST_CHECK = 250
_BUFFERED = 2**13
_REFERENCES = {cls.__name__: cls for cls in (DirichletProcessEB, NPMLE, GammaPoisson)}


class MergingMonitor(base.Wrapper[Learner], base.MiniBatchRegressor):
    """Learns and predicts as `model` does, and now and then checks it against a batch reference.

    The model's other attributes, such as `prior` and `posterior_one`, are the monitor's too.

    Parameters
    ----------
    model
        Either learner.
    reference
        Anything with `fit(snapshot)` and then a `prior`. By default `DirichletProcessEB()`,
        with shorter chains if the counts span many decades.
    oracle
        The true G, if it is known. Each comparison then has both sides' regret.
    every
        Check after this many records. By default at 250, and then whenever n doubles.
    background
        Whether scheduled checks run in a thread, so that learning never waits for them.

    Examples
    --------
    >>> monitor = MergingMonitor(NewtonPoissonEB())
    >>> monitor.learn_many(np.random.default_rng(0).negative_binomial(3, 0.5, 1000))
    >>> [(check.n, check.diverged) for check in monitor.history]
    [(250, False), (500, False), (1000, False)]

    """

    def __init__(
        self,
        model: Learner,
        reference: Any = None,
        oracle: MixingDistribution | None = None,
        every: int | None = None,
        background: bool = False,
    ) -> None:
        if model.truncated:
            raise InputError("a truncated model cannot be monitored: no reference fits such data")
        if every is not None and (every < 1 or every != int(every)):
            raise InputError(f"every must be None or a positive whole number, not {every!r}")
        self.model, self.reference, self.oracle = model, reference, oracle
        self.every, self.background = every, background
        dim = len(model._fields.counts)
        self._snapshot = Snapshot._empty(dim, model.exposure is not None, model.by is not None)
        self._buffer: list[Any] = []
        self._history: list[Comparison | Future[Comparison]] = []
        self._worker: ThreadPoolExecutor | None = None
        self._adopt(self._snapshot)

    @property
    def _wrapped_model(self) -> Learner:
        return self.model

    @classmethod
    def _unit_test_params(cls) -> Iterator[dict[str, Any]]:
        yield {"model": NewtonPoissonEB(invalid="skip")}

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "model":
            raise AttributeError(name)
        return getattr(self.model, name)

    def learn_one(self, x: dict[Any, Any], y: Any = None, **kwargs: Any) -> None:
        """Learn one record, and check if that is due."""
        record = self.model._read(x)
        self.model._learn_read(record)
        if record:
            self._buffer.append(record)
            if len(self._buffer) >= self._room:
                self._flush()

    def learn_many(self, X: Any, y: Any = None, **kwargs: Any) -> None:
        """Learn rows in order, checking at the same n as a `learn_one` loop would."""
        records, valid = self.model._fields.many(X)
        self.model._recursion.groups.find(records, admit=True)  # refuse before anything is learnt
        self.model.n_skipped += len(valid) - len(records)
        self._flush()
        while len(records):
            room = self._due - self._snapshot.n
            part, records = records[:room], records[room:]
            self.model._recursion.learn(part)
            self.model.n += len(part)
            self._record(part)

    def predict_one(self, x: dict[Any, Any], **kwargs: Any) -> Any:
        """The model's prediction."""
        return self.model.predict_one(x)  # type: ignore[attr-defined]

    def predict_many(self, X: Any, **kwargs: Any) -> Any:
        """The model's predictions."""
        return self.model.predict_many(X)

    @property
    def snapshot(self) -> Snapshot:
        """The records that the monitor has seen."""
        self._flush()
        return self._snapshot

    @property
    def history(self) -> list[Comparison]:
        """Every comparison so far. Reading it waits for any that are still running."""
        return [item.result() if isinstance(item, Future) else item for item in self._history]

    def history_table(self) -> pa.Table:
        """`history` as an Arrow table, with one column for each field."""
        import pyarrow as pa

        history, names = self.history, [field.name for field in dataclasses.fields(Comparison)]
        return pa.table({name: [getattr(check, name) for check in history] for name in names})

    def check(self) -> Comparison:
        """Compare now. If that fails, the result says why in `error`."""
        self._start_check(background=False)
        return self.history[-1]

    def restart(self, source: Literal["shuffle", "reference"] = "shuffle") -> None:
        """Replace what the learner has learnt, from a shuffled snapshot or the reference's G."""
        model, snapshot = self.model, self.snapshot
        if not snapshot.n:
            raise InputError("the monitor has seen no records to restart from")
        exposed, n = model.exposure is not None, model.n
        if source == "reference":
            prior = fitted(self.reference, snapshot._pooled()).prior
            model._recursion.begin(prior, exposed, steps=snapshot.n)
        elif source == "shuffle":
            model._recursion.begin(model.initial, exposed)
            model._learn_snapshot(snapshot, lambda _: None)
        else:
            raise InputError(f"source must be 'shuffle' or 'reference', not {source!r}")
        model.n = n

    def save(self, path: StrPath) -> None:
        """Write the model, the snapshot and the history as one file, atomically."""
        reference = self.reference
        if reference is not None:
            if type(reference) not in _REFERENCES.values():
                raise InputError(f"only these references can be saved: {', '.join(_REFERENCES)}")
            reference = {"kind": type(reference).__name__, "params": reference._get_params()}
        monitor = {
            "reference": reference,
            "oracle": self.oracle and self.oracle._state(),
            "every": self.every,
            "background": self.background,
            "snapshot": self.snapshot._state(),
            "history": [dataclasses.asdict(check) for check in self.history],
        }
        archive.write(path, {"model": self.model._state(), "monitor": monitor})

    @classmethod
    def _from_state(cls, model: Learner, state: dict[str, Any]) -> Self:
        reference = state["reference"]
        reference = reference and _REFERENCES[reference["kind"]](**reference["params"])
        oracle = state["oracle"] and MixingDistribution._from_state(state["oracle"])
        monitor = cls(model, reference, oracle, state["every"], state["background"])
        monitor._history = [Comparison(**check) for check in state["history"]]
        monitor._adopt(Snapshot._from_state(state["snapshot"]))
        return monitor

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_history": self.history, "_worker": None}

    def _adopt(self, snapshot: Snapshot) -> None:
        """Take this as all that was seen, and work out when to flush and to check next."""
        self._snapshot, n = snapshot, snapshot.n
        if self.every:
            self._due = (n // int(self.every) + 1) * int(self.every)
        else:
            self._due = _FIRST_CHECK << (n // _FIRST_CHECK).bit_length()
        # A flush costs as much as the snapshot is long, so it waits for as many records.
        self._room = min(self._due - n, max(_BUFFERED, len(snapshot)))

    def _flush(self) -> None:
        if buffer := self._buffer:
            self._buffer = []
            counts = np.array([record[0] for record in buffer], dtype=float)
            exposures = np.array([record[1] for record in buffer], dtype=float)
            groups, labels = encode_groups(
                [record[2] for record in buffer] if self.model.by else []
            )
            self._record(
                Records(
                    counts.reshape(len(buffer), -1),
                    exposures,
                    groups if self.model.by else None,
                    labels,
                )
            )

    def _record(self, records: Records) -> None:
        due = self._due
        self._adopt(self._snapshot._with(records))
        if self._snapshot.n >= due:
            self._start_check(self.background)

    def _start_check(self, background: bool) -> None:
        inputs = self.model.prior, self.snapshot
        if background:
            self._worker = self._worker or ThreadPoolExecutor(1, "online-eb-check")
            self._history.append(self._worker.submit(self._compare, *inputs))
        else:
            self._history.append(self._compare(*inputs))

    def _compare(self, prior: MixingDistribution, snapshot: Snapshot) -> Comparison:
        try:
            result = compare(prior, self.model, snapshot._pooled(), self.reference, self.oracle)
        except Exception as error:  # whatever a reference does, learning goes on
            return Comparison(snapshot.n, error=f"{type(error).__name__}: {error}")
        if result.diverged:
            warnings.warn(
                f"after {result.n:,} records the learner is {result.hellinger:.3f} from the "
                f"reference, where chance explains {result.threshold:.3f}. If the records were "
                "sorted, call restart() on the monitor; if the rates drift, set `memory`.",
                DivergenceWarning,
                stacklevel=2,
            )
        return result
