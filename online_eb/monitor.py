"""The merging monitor."""

from __future__ import annotations

import dataclasses
import math
import warnings
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
from river import base

from online_eb import archive
from online_eb.atomic import StrPath
from online_eb.batch import NPMLE, DirichletProcessEB, GammaPoisson
from online_eb.batch.totals import Rule, Total, Unseen
from online_eb.comparison import Comparison, compare, fitted
from online_eb.errors import DivergenceWarning, InputError
from online_eb.mixing.distribution import MixingDistribution
from online_eb.mixing.ledger import Ledger
from online_eb.mixing.records import Floats, Records, from_rows
from online_eb.mixing.snapshot import Snapshot
from online_eb.newton.learner import Learner
from online_eb.newton.recursion import Readouts
from online_eb.newton.single import NewtonPoissonEB

if TYPE_CHECKING:
    import pyarrow as pa

__all__ = ["MergingMonitor"]

_FIRST_CHECK = 250
_BUFFERED = 2**13
_MOST_WAITING = 32  # past this many unfinished checks, learning waits after all
_MEMORIES = 2  # the length of the recent snapshot, within these bounds
_WINDOWS = 250, 2**18
_REFERENCES = {cls.__name__: cls for cls in (DirichletProcessEB, NPMLE, GammaPoisson)}


@dataclasses.dataclass
class _Check:
    """A comparison that is yet to be finished. A checkpoint can hold it, and so need not wait."""

    prior: MixingDistribution
    snapshot: Snapshot
    n: int
    future: Future[Comparison] | None = None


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
        Whether scheduled checks run in a thread, so that learning seldom waits for them.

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
        if model.truncated and not (reference is None or getattr(reference, "truncated", False)):
            raise InputError("a truncated model needs a reference with truncated=True")
        if every is not None and (every < 1 or every != int(every)):
            raise InputError(f"every must be None or a positive whole number, not {every!r}")
        self.model, self.reference, self.oracle = model, reference, oracle
        self.every, self.background = every, background
        dim = len(model._fields.counts)
        self._buffer: list[Any] = []
        self._history: list[Comparison] = []
        self._waiting: list[_Check] = []  # those after them, in order
        self._last_fit: tuple[int, Any] = 0, None
        self._worker: ThreadPoolExecutor | None = None
        self._adopt(Snapshot._empty(dim, model.exposure is not None, model.by is not None))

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
        self._learn(records)
        self.model.n_skipped += len(valid) - len(records)

    def _learn(self, records: Records, readouts: Readouts | None = None) -> Floats:
        recursion = self.model._recursion
        recursion.groups.find(records, admit=True)  # refuse before anything is learnt
        self._flush()
        scores = [recursion.learn(records[:0], readouts)]
        while len(records):
            room = self._due - self._ledger.n
            part, records = records[:room], records[room:]
            scores.append(recursion.learn(part, readouts))
            self.model.n += len(part)
            self._record(part)
        return np.concatenate(scores)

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
        return self._ledger.snapshot

    @property
    def recent(self) -> Snapshot:
        """What the reference is fitted to: the last 2 × `memory` records, or else all of them."""
        self._flush()
        return self._ledger.recent

    @property
    def history(self) -> list[Comparison]:
        """Every comparison so far. Reading it waits for any that are still running."""
        self._settle()
        return list(self._history)

    def history_table(self) -> pa.Table:
        """`history` as an Arrow table, with one column for each field."""
        import pyarrow as pa

        history, names = self.history, [field.name for field in dataclasses.fields(Comparison)]
        return pa.table({name: [getattr(check, name) for check in history] for name in names})

    def check(self) -> Comparison:
        """Compare now. If that fails, the result says why in `error`."""
        self._start_check(background=False)
        return self._history[-1]

    def total(self, rule: Rule, level: float = 0.9, periods: float = 1.0) -> Total:
        """`DirichletProcessEB.total`, from a fit to `recent`."""
        return self._posterior().total(rule, level, periods)

    def unseen(self, level: float = 0.9) -> Unseen:
        """`DirichletProcessEB.unseen`, from a fit to `recent`."""
        return self._posterior().unseen(level)

    def _posterior(self) -> DirichletProcessEB:
        self._flush()
        n, fit = self._last_fit
        if n != self._ledger.n or not isinstance(fit, DirichletProcessEB):
            sampler = self.reference if isinstance(self.reference, DirichletProcessEB) else None
            fit = fitted(sampler, self.recent, self.model.truncated)
            self._last_fit = self._ledger.n, fit
        return fit

    def restart(self, source: Literal["shuffle", "reference"] = "shuffle") -> None:
        """Replace what the learner has learnt, from a shuffled snapshot or the reference's G."""
        model, snapshot = self.model, self.recent
        if not snapshot.n:
            raise InputError("the monitor has seen no records to restart from")
        exposed, n = model.exposure is not None, model.n
        if source == "reference":
            prior = fitted(self.reference, snapshot._pooled(), model.truncated).prior
            model._recursion.begin(prior, exposed, steps=snapshot.n)
        elif source == "shuffle":
            model._recursion.begin(model.initial, exposed)
            model._learn_snapshot(snapshot, lambda _: None)
        else:
            raise InputError(f"source must be 'shuffle' or 'reference', not {source!r}")
        model.n = n

    def save(self, path: StrPath) -> None:
        """Write the model, the snapshot and the history as one file, atomically."""
        self._flush()
        self._settle()
        archive.write(path, self._document())

    def _document(self) -> archive.Document:
        self._flush()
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
            **self._ledger.dump(),
            "history": [dataclasses.asdict(check) for check in self._finished()],
            "waiting": [[c.prior._state(), c.snapshot._state(), c.n] for c in self._waiting],
        }
        return self.model._document() | {"monitor": monitor}

    @classmethod
    def _from_state(cls, model: Learner, state: dict[str, Any]) -> Self:
        reference = state["reference"]
        reference = reference and _REFERENCES[reference["kind"]](**reference["params"])
        oracle = state["oracle"] and MixingDistribution._from_state(state["oracle"])
        monitor = cls(model, reference, oracle, state["every"], state["background"])
        monitor._history = [Comparison(**check) for check in state["history"]]
        monitor._waiting = [
            _Check(MixingDistribution._from_state(prior), Snapshot._from_state(snapshot), n)
            for prior, snapshot, n in state.get("waiting", ())
        ]
        monitor._ledger = Ledger.restore(state, monitor._window)
        monitor._schedule()
        return monitor

    def __getstate__(self) -> dict[str, Any]:
        self._settle()
        return {**vars(self), "_worker": None, "_last_fit": (0, None)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_waiting": [], "_last_fit": (0, None), **state})
        if "_snapshot" in state:  # as release 0.1 pickled it
            self._adopt(vars(self).pop("_snapshot"))

    @property
    def _window(self) -> int:
        return int(np.clip(_MEMORIES * self.model.memory, *_WINDOWS)) if self.model.memory else 0

    def _adopt(self, snapshot: Snapshot) -> None:
        """Take this as all that was seen."""
        self._ledger = Ledger(snapshot, self._window)
        self._schedule()

    def _schedule(self) -> None:
        n = self._ledger.n
        if self.every:
            self._due = (n // int(self.every) + 1) * int(self.every)
        else:
            self._due = _FIRST_CHECK << (n // _FIRST_CHECK).bit_length()
        self._room = min(self._due - n, _BUFFERED)

    def _flush(self) -> None:
        if buffer := self._buffer:
            self._buffer = []
            self._record(from_rows(buffer, self.model.by is not None))

    def _record(self, records: Records) -> None:
        due = self._due
        if self.model.exposure is None:
            records = dataclasses.replace(records, exposures=None)
        self._ledger.add(records)
        self._schedule()
        if self._ledger.n >= due:
            self._start_check(self.background)

    def _start_check(self, background: bool) -> None:
        check = _Check(self.model.prior, self.recent._pooled(), self._ledger.n)
        if background:
            self._waiting.append(check)
            self._launch()
            self._finished(wait_down_to=_MOST_WAITING)
        else:
            self._history = [*self.history, self._compare(check.prior, check.snapshot, check.n)]

    def _launch(self) -> None:
        for check in self._waiting:
            if check.future is None:
                self._worker = self._worker or ThreadPoolExecutor(1, "online-eb-check")
                check.future = self._worker.submit(
                    self._compare, check.prior, check.snapshot, check.n
                )

    def _settle(self) -> None:
        self._launch()
        self._finished(wait_down_to=0)

    def _pause(self) -> None:
        """Put off the checks that have not begun, until something asks for them."""
        for check in self._waiting:
            if check.future and check.future.cancel():
                check.future = None

    def _finished(self, wait_down_to: float = math.inf) -> list[Comparison]:
        """The history as far as it is known, once no more than so many checks are left."""
        while self._waiting and (future := self._waiting[0].future):
            if not future.done() and len(self._waiting) <= wait_down_to:
                break
            self._history.append(future.result())
            del self._waiting[0]
        return self._history

    def _compare(self, prior: MixingDistribution, snapshot: Snapshot, n: int) -> Comparison:
        try:
            result, fit = compare(prior, self.model, snapshot, self.reference, self.oracle, n)
        except Exception as error:  # whatever a reference does, learning goes on
            return Comparison(n, error=f"{type(error).__name__}: {error}")
        self._last_fit = n, fit
        if result.diverged:
            warnings.warn(
                f"after {result.n:,} records the learner is {result.hellinger:.3f} from the "
                f"reference, where chance explains {result.threshold:.3f}. If the records were "
                "sorted, call restart() on the monitor; if the rates drift, set `memory`.",
                DivergenceWarning,
                stacklevel=2,
            )
        return result
