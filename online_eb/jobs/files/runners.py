"""Running one function over many splits: here, or on a Dask cluster."""

from __future__ import annotations

import asyncio
import collections
import contextlib
import dataclasses
import logging
import os
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

from tqdm import tqdm

from online_eb.errors import InputError, ServiceError
from online_eb.jobs.files.inputs import FileSplit, Input
from online_eb.messages import Notes, Progress, at_command_line, log, naming_flags

if TYPE_CHECKING:
    from distributed import Client, Future

T = TypeVar("T")
Task = Callable[[Input, FileSplit, Progress], T]

_CONNECT_SECONDS = 10
_NO_WORKERS_SECONDS = 3
_STOPPING_SECONDS = 120
# Dask has glibc hand back freed memory at once, and every batch would then fault it in again.
_KEEP_HEAP = {"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None}


def progress_bar(activity: str, total: int | None = None) -> tqdm:
    """A bar that shows only if standard error is a terminal."""
    return tqdm(
        desc=activity, total=total, unit=" rows", unit_scale=True, leave=False, disable=None
    )


class Runner:
    """Runs tasks in this process."""

    is_local = True

    def map(
        self, task: Task[T], source: Input, splits: Sequence[FileSplit], activity: str
    ) -> Generator[T, None, None]:
        """Each split's result, in order."""
        with progress_bar(activity) as bar:
            for split in splits:
                yield task(source, split, bar.update)


class ClusterRunner(Runner):
    """Tasks only read files and write new ones, so Dask can rerun those of a lost worker."""

    is_local = False

    def __init__(self, client: Client) -> None:
        self._client = client
        self._address = client.scheduler.address

    def map(
        self, task: Task[T], source: Input, splits: Sequence[FileSplit], activity: str
    ) -> Generator[T, None, None]:
        from distributed import KilledWorker

        running: collections.deque[Future] = collections.deque()
        try:
            yield from self._results(task, source, splits, activity, running)
        except KilledWorker as error:
            raise ServiceError(f"workers keep dying on one split: {error}") from error
        except (Exception, GeneratorExit, asyncio.CancelledError) as error:
            if not self._is_connected():
                raise ServiceError(f"the Dask scheduler at {self._address} has gone") from error
            self._wait_for(running)
            raise

    def _results(
        self,
        task: Task[T],
        source: Input,
        splits: Sequence[FileSplit],
        activity: str,
        running: collections.deque[Future],
    ) -> Iterator[T]:
        client = self._client
        left = collections.deque(splits)
        shared = client.submit(_same, [task], pure=False)  # sent once, and sent again if it is lost
        with progress_bar(activity) as bar:
            while left or running:
                while left and len(running) < 4 * max(sum(client.nthreads().values()), 1):
                    split = left.popleft()
                    split = split._replace(
                        file=dataclasses.replace(split.file, path=split.path.absolute())
                    )
                    arguments = shared, source, split, at_command_line()
                    running.append(client.submit(_run, *arguments, pure=False))
                result, rows, notes = self._result(running.popleft())
                bar.update(rows)
                for note in notes:
                    source.context.notes.add(note)
                yield result

    def _is_connected(self) -> bool:
        try:
            self._client.nthreads()
        except Exception:  # Dask has many ways to say so
            return False
        return self._client.status == "running"

    def _wait_for(self, running: Iterable[Future]) -> None:
        """Dask cannot stop a task that has begun, and it may still be writing a part."""
        from distributed import wait

        with contextlib.suppress(Exception):
            wait(list(running), timeout=_STOPPING_SECONDS)

    def _result(self, future: Future) -> Any:
        """A cluster that scales itself has no workers until it has work, so this only warns."""
        has_warned = False
        while True:
            try:
                return future.result(timeout=_NO_WORKERS_SECONDS)
            except TimeoutError:
                if future.done():  # the timeout may be the task's own
                    return future.result()
            if not has_warned and not self._client.nthreads():
                has_warned = True
                log.warning(
                    "The scheduler at %s has no workers. Waiting; `dask worker %s` starts one.",
                    self._address,
                    self._address,
                )


@contextlib.contextmanager
def open_runner(workers: int | None, scheduler: str | None) -> Iterator[Runner]:
    """Dask is imported only if it is asked for."""
    if workers is None and scheduler is None:
        yield Runner()
        return
    if workers is not None and workers < 1:
        raise InputError(f"the number of workers must be positive, not {workers!r}")
    try:
        import dask
        import distributed
    except ImportError:
        raise InputError('workers need the extra: pip install ".[dask]" in a clone') from None
    with contextlib.ExitStack() as stack:
        chatter = logging.getLogger("distributed.client")
        chatter.addFilter(_has_no_traceback)
        stack.callback(chatter.removeFilter, _has_no_traceback)
        address: Any = scheduler
        if scheduler is None:
            stack.enter_context(dask.config.set(_KEEP_HEAP))
            stack.callback(_restore_environment, dict(os.environ))
            cluster = distributed.LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},  # it serves HTTP regardless
                worker_dashboard_address="127.0.0.1:0",
                memory_limit=0,
                silence_logs=logging.CRITICAL,
            )
            address = stack.enter_context(cluster)
        try:
            client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise ServiceError(f"cannot reach a Dask scheduler at {address}: {error}") from error
        yield ClusterRunner(stack.enter_context(client))


def _has_no_traceback(record: logging.LogRecord) -> bool:
    """Dask logs its own tasks' tracebacks when a scheduler goes, and our error says all."""
    return not record.exc_info


def _restore_environment(before: dict[str, str]) -> None:
    """Undo what Dask has set in this process for its workers to inherit, such as their threads."""
    for name in os.environ.keys() - before.keys():
        del os.environ[name]
    os.environ.update(before)


def _same(value: T) -> T:
    return value


def _run(
    task: list[Task[T]], source: Input, split: FileSplit, name_flags: bool
) -> tuple[T, int, list[str]]:
    """Run a task on a worker. Give its result, the rows that it read, and its notes."""
    rows: list[int] = []
    context = dataclasses.replace(source.context, notes=Notes(quiet=True))
    with naming_flags(name_flags):
        result = task[0](dataclasses.replace(source, context=context), split, rows.append)
    return result, sum(rows), list(context.notes)
