"""Checks that run in a thread while learning goes on."""

from __future__ import annotations

import dataclasses
import os
import threading
import weakref
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from online_eb.mixing.distribution import MixingDistribution
from online_eb.monitoring.comparison import Comparison
from online_eb.records.snapshot import Snapshot

_MOST_WAITING = 32  # past this many unfinished checks, learning waits after all
_FORK_PATIENCE = 20.0  # seconds that a fork waits for the check that is running


@dataclasses.dataclass
class PendingCheck:
    """A comparison that is yet to be finished. A checkpoint can hold it, and so need not wait."""

    prior: MixingDistribution
    snapshot: Snapshot
    n: int
    is_routine: bool = True
    """Whether it is one of many, whose reference serves for nothing else."""
    future: Future[Comparison] | None = None


class CheckQueue:
    """The comparisons that are finished, and after them, in order, those that are waiting."""

    def __init__(self, compare: Callable[[PendingCheck], Comparison]) -> None:
        self.waiting: list[PendingCheck] = []
        self.busy = threading.RLock()
        """Held while a check runs in the background."""
        self.get_ready: Callable[[], object] | None = None
        """What a check in the background waits for first, such as its sampler being compiled."""
        self._compare = compare
        self._finished: list[Comparison] = []
        self._worker: ThreadPoolExecutor | None = None

    def run(self, check: PendingCheck) -> Comparison:
        """Make a check here and now, after those before it."""
        self.wait()
        self._finished.append(self._compare(check))
        return self._finished[-1]

    def submit(self, check: PendingCheck) -> None:
        """Make a check in the background."""
        self.waiting.append(check)
        self.start()
        self._collect(_MOST_WAITING)

    def start(self) -> None:
        """Set off every waiting check that is not under way."""
        for check in self.waiting:
            if check.future is None:
                if self._worker is None:
                    self._worker = ThreadPoolExecutor(1, "online-eb-check")
                    _WITH_WORKERS.add(self)
                check.future = self._worker.submit(self._compare_while_busy, check)

    def pause(self) -> None:
        """Put off the checks that have not begun, until `start` or `wait`."""
        for check in self.waiting:
            if check.future and check.future.cancel():
                check.future = None

    def finished(self) -> list[Comparison]:
        """The comparisons that are done by now."""
        self._collect(len(self.waiting))
        return list(self._finished)

    def wait(self) -> list[Comparison]:
        """Every comparison, once all are done."""
        self.start()
        self._collect(0)
        return list(self._finished)

    def forget_worker(self) -> None:
        """Hear that this is a forked process, to which the thread has not come along."""
        self._worker = None
        self.busy = threading.RLock()
        for check in self.waiting:
            check.future = None

    def get_state(self) -> dict[str, Any]:
        """The queue as plain data."""
        return {
            "history": [dataclasses.asdict(check) for check in self.finished()],
            "waiting": [[c.prior.get_state(), c.snapshot.get_state(), c.n] for c in self.waiting],
        }

    def set_state(self, state: dict[str, Any]) -> None:
        """Continue from what `get_state` gave."""
        self._finished = [Comparison(**check) for check in state["history"]]
        self.waiting = [
            PendingCheck(MixingDistribution.from_state(prior), Snapshot.from_state(snapshot), n)
            for prior, snapshot, n in state.get("waiting", ())
        ]

    def _compare_while_busy(self, check: PendingCheck) -> Comparison:
        if self.get_ready is not None:
            self.get_ready()
        with self.busy:
            return self._compare(check)

    def _collect(self, most_left: int) -> None:
        """Take in the results that are ready, and wait until no more than so many are not."""
        while self.waiting and (future := self.waiting[0].future):
            if not future.done() and len(self.waiting) <= most_left:
                break
            self._finished.append(future.result())
            del self.waiting[0]


# A running check takes locks inside numba and the import system. A child that was forked just then
# would wait on them for ever, so a fork happens between two checks.
_WITH_WORKERS: weakref.WeakSet[CheckQueue] = weakref.WeakSet()
_held_for_fork: list[threading.RLock] = []


def _before_fork() -> None:
    for queue in list(_WITH_WORKERS):
        if queue.busy.acquire(timeout=_FORK_PATIENCE):
            _held_for_fork.append(queue.busy)


def _after_fork_in_parent() -> None:
    while _held_for_fork:
        _held_for_fork.pop().release()


def _after_fork_in_child() -> None:
    _held_for_fork.clear()
    for queue in list(_WITH_WORKERS):
        queue.forget_worker()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before_fork,
        after_in_parent=_after_fork_in_parent,
        after_in_child=_after_fork_in_child,
    )
