"""Compiling the sampler on one core while the learner's kernels take another.

Only the command does this. A library call starts no process behind its caller's back.
"""

from __future__ import annotations

import contextlib
import subprocess
import sys
from collections.abc import Iterator

from online_eb.batch import histogram
from online_eb.messages import at_command_line, log
from online_eb.numerics import cache
from online_eb.numerics.cpus import usable_cpus
from online_eb.numerics.jit import Extras
from online_eb.prior import kernels

# numba compiles under one lock, so this takes a process. It hands over through the disk cache.
_SCRIPT = """
import gc
gc.disable()
from online_eb.batch import DirichletProcessEB, Snapshot
sampler = DirichletProcessEB(iterations=20, burn_in=0, doublings=0, truncated={has_ranges})
sampler.expects_more = {extras}
sampler.sample(Snapshot.from_counts([1, 2], trials={trials}))
"""

_helpers: dict[tuple[bool, bool], subprocess.Popen[bytes]] = {}


@contextlib.contextmanager
def compiling_the_sampler(
    wanted: bool, extras: Extras = None, has_trials: bool = False, has_ranges: bool = False
) -> Iterator[None]:
    """On a first run, have the sampler compiled by the end of the block.

    It can start before the records show whether `extras` are needed, or whether some are censored
    or truncated, and so it `has_ranges`. A block within takes over.
    """
    kind = bool(extras), has_ranges
    if wanted and kind not in _helpers and _can_gain():
        _end_helpers(kill=True)
        script = _SCRIPT.format(
            extras=bool(extras), has_ranges=has_ranges, trials=3 if has_trials else None
        )
        line = [sys.executable, "-P", "-c", script]
        quiet = subprocess.DEVNULL
        _helpers[kind] = subprocess.Popen(line, stdin=quiet, stdout=quiet, stderr=quiet)
    try:
        yield
    except BaseException:
        _end_helpers(kill=True)
        raise
    _end_helpers(kill=False)


def wait_for_the_sampler() -> None:
    """Return once no other process is compiling it. Any thread may call this."""
    for helper in list(_helpers.values()):
        helper.wait()


def say_if_first_run() -> None:
    """Tell the user why there will be a wait, if the kernels have yet to be compiled."""
    if not cache.is_cached(kernels.__name__):
        log.info(
            "This is a first run, so the kernels are being compiled, which takes up to a minute. "
            "Later runs start at once; `online-eb warm-up` compiles ahead of time."
        )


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
