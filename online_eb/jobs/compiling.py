"""On a first run, compiling the sampler on one core while the learner takes another."""

from __future__ import annotations

import contextlib
import subprocess
import sys
from collections.abc import Iterator

from online_eb.newton.tables import likelihood_row

# numba compiles under one lock, so this takes a process. It hands over through the disk cache.
_SCRIPT = """
from online_eb.batch import DirichletProcessEB
DirichletProcessEB(iterations=20, burn_in=0).fit([0, 1])
"""


@contextlib.contextmanager
def compiling_the_sampler(wanted: bool) -> Iterator[None]:
    """Call it once a learner exists: whether its first kernel was cached tells of the rest."""
    stats = likelihood_row.stats  # type: ignore[attr-defined]
    if not (wanted and stats.cache_path and stats.cache_misses):
        yield
        return
    stats.cache_misses.clear()
    quiet = subprocess.DEVNULL
    line = [sys.executable, "-P", "-c", _SCRIPT]
    with subprocess.Popen(line, stdin=quiet, stdout=quiet, stderr=quiet) as helper:
        try:
            yield
        except BaseException:
            helper.kill()
            raise
