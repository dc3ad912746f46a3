"""The numba settings that every kernel shares.

Fused multiply-add is allowed everywhere, but reordering only in plain sums: the bit tricks in
`elementary` and the promise that batches equal loops both need arithmetic as it is written.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])


def _compiler(*, entry: bool, **options: Any) -> Callable[[F], F]:
    settings: dict[str, Any] = {
        "error_model": "numpy",
        "fastmath": {"contract"},
        "no_cfunc_wrapper": True,
    }
    settings |= {"no_cpython_wrapper": not entry, **options}

    def decorate(function: F) -> F:
        try:
            return cast(F, numba.njit(cache=entry, **settings)(function))
        except RuntimeError:  # nowhere to write a cache, as in a read-only container
            return cast(F, numba.njit(**settings)(function))

    return decorate


# A kernel is called from Python and cached on disk; a routine is called from kernels only.
# Without numba's runtime nothing can allocate, and no array view costs a reference count.
kernel = _compiler(entry=True, nogil=True, _nrt=False)
brief_kernel = _compiler(entry=True)  # too quick to be worth releasing the GIL
routine = _compiler(entry=False, _nrt=False)
inline = _compiler(entry=False, _nrt=False, forceinline=True)
summation = _compiler(entry=False, _nrt=False, forceinline=True, fastmath={"contract", "reassoc"})
allocating_kernel = _compiler(entry=True, nogil=True)
allocating_routine = _compiler(entry=False, _nrt=True)
