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
from collections.abc import Iterator
from typing import Any

import numpy as np

from online_eb.numerics.arrays import Floats

_NEVER_SPLIT = 4096  # terms; a sum this short is not worth a thread to any library

_turn = threading.RLock()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread, as a decorator or a context. The work must wait for no thread.

    With most libraries the limit is the whole process's, so our threads take turns to set it.
    Where BLAS has only one thread anyway, they work side by side.
    """
    with _turn:
        libraries = _libraries()
        if any(library.num_threads != 1 for library in libraries.lib_controllers):
            with libraries.limit(limits=1):
                yield
            return
    yield


def _forget_holder() -> None:
    """Begin with no holder, as a forked process must, since no other thread came along."""
    global _turn
    _turn = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_holder)


def inner(first: np.ndarray, second: Floats) -> float:
    """Give the inner product of two vectors. Short ones are spared the cost of setting a limit."""
    if len(first) <= _NEVER_SPLIT:
        return float(first.dot(second))
    with one_blas_thread():
        return float(first.dot(second))


@functools.cache
def _libraries() -> Any:
    from threadpoolctl import ThreadpoolController

    importlib.import_module("scipy.linalg")  # it has a BLAS of its own, found only once loaded
    return ThreadpoolController().select(user_api="blas")
