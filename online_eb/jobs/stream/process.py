"""What a long-running job asks of the process that it runs in."""

from __future__ import annotations

import contextlib
import gc
import signal
import threading
from collections.abc import Iterator


@contextlib.contextmanager
def heap_frozen() -> Iterator[None]:
    """Each batch of messages sets off a collection, which would walk all that numba has loaded."""
    ours = not gc.get_freeze_count()
    gc.freeze()
    try:
        yield
    finally:
        if ours:
            gc.unfreeze()


@contextlib.contextmanager
def signals_set(stop: threading.Event) -> Iterator[None]:
    """The first SIGINT or SIGTERM asks for a stop. A second one acts as it usually would."""
    if threading.current_thread() is not threading.main_thread():  # only that one hears signals
        yield
        return
    usual = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}

    def restore() -> None:
        for number, handler in usual.items():
            signal.signal(number, handler)

    def ask(*_: object) -> None:
        stop.set()
        restore()

    for number in usual:
        signal.signal(number, ask)
    try:
        yield
    finally:
        restore()
