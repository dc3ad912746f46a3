"""The numba settings that every kernel shares.

Fused multiply-add is allowed everywhere, but reordering only in plain sums: the bit tricks in
`elementary` and the promise that batches equal loops both need arithmetic as it is written.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any, Literal, TypeVar, cast

import numba
from numba.extending import register_jitable

from online_eb.numerics.cache import own_locator

F = TypeVar("F", bound=Callable[..., Any])

Extras = Literal[True] | None
"""Whether a kernel's rarer branches are needed. Given None, numba does not compile them."""


def _compiler(*, entry: bool, **options: Any) -> Callable[[F], F]:
    settings: dict[str, Any] = {
        "error_model": "numpy",
        "fastmath": {"contract"},
        "no_cfunc_wrapper": True,
    }
    settings |= {"no_cpython_wrapper": not entry, **options}

    def decorate(function: F) -> F:
        if entry:
            with contextlib.suppress(RuntimeError, OSError), own_locator():  # nowhere to write
                return cast(F, numba.njit(cache=True, **settings)(function))
        return cast(F, numba.njit(**settings)(function))

    return decorate


# A kernel is called from Python and cached on disk; a routine is called from kernels only.
# Without numba's runtime nothing can allocate, and no array view costs a reference count.
kernel = _compiler(entry=True, nogil=True, _nrt=False)
brief_kernel = _compiler(entry=True, _nrt=False)  # too quick to be worth releasing the GIL
# It fuses nothing, so that plain Python gets the very same bits from the same arithmetic.
strict_kernel = _compiler(entry=True, nogil=True, _nrt=False, fastmath=False)
routine = _compiler(entry=False, _nrt=False)
inline = _compiler(entry=False, _nrt=False, forceinline=True)
strict_inline = _compiler(entry=False, _nrt=False, forceinline=True, fastmath=False)
summation = _compiler(entry=False, _nrt=False, forceinline=True, fastmath={"contract", "reassoc"})
allocating_kernel = _compiler(entry=True, nogil=True)
allocating_routine = _compiler(entry=False, _nrt=True)


def also_in_kernels(function: F) -> F:
    """Leave a function as plain Python, and let kernels call it too."""
    return register_jitable(_nrt=False, fastmath=False, error_model="numpy")(function)
