"""What a long-running job asks of the process that it runs in."""

from __future__ import annotations

import contextlib
import gc
import signal
import threading
from collections.abc import Iterator

_OBJECTS_PER_COLLECTION = 50_000  # several batches of messages, most of which die young


@contextlib.contextmanager
def collecting_less() -> Iterator[None]:
    """Spare a stream the collector's walks through each batch, and all that numba has loaded."""
    is_ours = not gc.get_freeze_count()
    usual, *older = gc.get_threshold()
    gc.freeze()
    if is_ours and usual:  # zero means that the caller has turned collections off
        gc.set_threshold(max(usual, _OBJECTS_PER_COLLECTION))
    try:
        yield
    finally:
        if is_ours:
            gc.unfreeze()
            gc.set_threshold(usual, *older)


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
