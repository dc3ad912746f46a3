"""Matrix products whose last digits do not depend on the number of CPUs.

NumPy and SciPy leave products to a BLAS library, which splits long sums among its threads. Another
number of threads rounds otherwise, and a stream that resumed on another machine would then not
write what it would have written. Our matrices are too small to gain from threads.
"""

from __future__ import annotations

import contextlib
import functools
import importlib
import os
import threading
from typing import Any

import numpy as np

from online_eb.numerics.arrays import Floats

_NEVER_SPLIT = 4096  # terms; a sum this short is not worth a thread to any library


class _OneThread(contextlib.ContextDecorator):
    """Holds BLAS to one thread for a while.

    With most libraries the limit is the whole process's, so our threads take turns to set it.
    """

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        """Begin with no holder, as a forked process must, since no other thread came along."""
        self._turn = threading.RLock()
        self._limits: list[contextlib.ExitStack] = []

    def __enter__(self) -> None:
        with contextlib.ExitStack() as stack:
            stack.enter_context(self._turn)
            if not self._limits:
                stack.enter_context(_libraries().limit(limits=1))
            self._limits.append(stack.pop_all())

    def __exit__(self, *_: object) -> None:
        self._limits.pop().close()


one_blas_thread = _OneThread()
"""A decorator or a context for work with matrix products. The work must wait for no thread."""

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=one_blas_thread.reset)


def inner(first: np.ndarray, second: Floats) -> float:
    """Give the inner product of two vectors. Short ones are spared the cost of setting a limit."""
    if len(first) <= _NEVER_SPLIT:
        return float(first.dot(second))
    with one_blas_thread:
        return float(first.dot(second))


@functools.cache
def _libraries() -> Any:
    from threadpoolctl import ThreadpoolController

    importlib.import_module("scipy.linalg")  # it has a BLAS of its own, found only once loaded
    return ThreadpoolController().select(user_api="blas")
