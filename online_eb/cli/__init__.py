"""The command line: arguments and messages."""

from __future__ import annotations

import atexit
import contextlib
import gc
import importlib
import logging
import os
import sys
from collections.abc import Iterator, Sequence
from types import ModuleType

from online_eb.cli.arguments import parser
from online_eb.cli.spelling import notes_on_repeats, spelt_out
from online_eb.errors import OnlineEBError
from online_eb.messages import ignoring_alarms, log, naming_flags, printable

__all__ = ["main"]

_OBJECTS_PER_COLLECTION = 50_000  # compiling and reading JSON make many that die young


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit code."""
    arguments = parser().parse_args(spelt_out(sys.argv[1:] if argv is None else argv))
    try:
        commands = _commands()
        with naming_flags(), _messages(stamped=arguments.command == "stream"):
            for note in notes_on_repeats(arguments):
                log.warning("%s", note)
            getattr(commands, arguments.command.replace("-", "_"))(arguments)
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Python flushes on exit
        return 141
    except KeyboardInterrupt:
        return 130
    except (OnlineEBError, OSError, MemoryError) as error:
        reason = "out of memory" if isinstance(error, MemoryError) else error
        print(f"online-eb: error: {printable(str(reason))}", file=sys.stderr)
        return 1
    return 0


def _commands() -> ModuleType:
    """Imported late, so that --help needs neither numba nor Arrow."""
    name = "online_eb.cli.commands"
    if name not in sys.modules:
        # Arrow's own allocator reserves a gigabyte at once, which a memory cap counts as used.
        os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
        # No product is given to BLAS's threads, which would only spin for a while after loading.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        gc.disable()  # imports make many objects and no garbage
        importlib.import_module(name)
        gc.freeze()
        gc.set_threshold(_OBJECTS_PER_COLLECTION)
        gc.enable()
        atexit.register(gc.freeze)  # nor need later objects be searched on the way out
    return sys.modules[name]


class _Formatter(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        return printable(super().formatMessage(record))


@contextlib.contextmanager
def _messages(stamped: bool) -> Iterator[None]:
    """Send the library's log to standard error. It has every verdict, so no warning need be."""
    handler = logging.StreamHandler()
    layout = "%(asctime)s %(message)s" if stamped else "%(message)s"
    handler.setFormatter(_Formatter(layout, "%Y-%m-%d %H:%M:%S"))
    level = log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        with ignoring_alarms():
            yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
