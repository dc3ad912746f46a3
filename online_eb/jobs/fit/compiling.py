"""Compiling the sampler on one core while the learner's kernels take another.

Only the command does this. A library call starts no process behind its caller's back.
"""

from __future__ import annotations

import contextlib
import subprocess
import sys
from collections.abc import Iterator

from online_eb.batch import histogram
from online_eb.messages import at_command_line
from online_eb.numerics import cache
from online_eb.numerics.cpus import usable_cpus
from online_eb.numerics.jit import Extras

# numba compiles under one lock, so this takes a process. It hands over through the disk cache.
_SCRIPT = """
import gc
gc.disable()
from online_eb.batch import DirichletProcessEB
DirichletProcessEB(iterations=20, burn_in=0, truncated={truncated}).sample([1, 2])
"""

_helpers: dict[Extras, subprocess.Popen[bytes]] = {}


@contextlib.contextmanager
def compiling_the_sampler(wanted: bool, extras: Extras = None) -> Iterator[None]:
    """On a first run, have the sampler compiled by the end of the block.

    It can start before the records show whether `extras` are needed. A block within takes over.
    """
    if wanted and extras not in _helpers and _can_gain():
        _end_helpers(kill=True)
        line = [sys.executable, "-P", "-c", _SCRIPT.format(truncated=bool(extras))]
        quiet = subprocess.DEVNULL
        _helpers[extras] = subprocess.Popen(line, stdin=quiet, stdout=quiet, stderr=quiet)
    try:
        yield
    except BaseException:
        _end_helpers(kill=True)
        raise
    _end_helpers(kill=False)


def _can_gain() -> bool:
    if not at_command_line() or usable_cpus() < 2 or not cache.is_lasting(cache.cache_folder()):
        return False
    return bool(_helpers) or not cache.is_cached(histogram.__name__)


def _end_helpers(kill: bool) -> None:
    while _helpers:
        _, helper = _helpers.popitem()
        if kill:
            helper.kill()
        helper.wait()
