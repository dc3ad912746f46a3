"""How many threads are worth starting."""

from __future__ import annotations

import contextlib
import functools
import math
import os
from pathlib import Path

_GROUPS = Path("/sys/fs/cgroup")
_OWN_GROUPS = Path("/proc/self/cgroup")


def usable_cpus() -> int:
    """Count the CPUs that this process may run on, or fewer if its container has a quota."""
    if hasattr(os, "sched_getaffinity"):
        allowed = len(os.sched_getaffinity(0))
    else:
        allowed = os.cpu_count() or 1
    return math.ceil(min(allowed, _quota(_GROUPS, _OWN_GROUPS)))


@functools.cache
def _quota(root: Path, own_groups: Path) -> float:
    """The tightest limit on the process's control group or any above it, in CPUs."""
    folders = {root, root / "cpu"}
    with contextlib.suppress(OSError):
        for line in own_groups.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or "cpu" in controllers.split(","):
                within = Path(group.lstrip("/"))
                folders |= {root / controllers / folder for folder in [within, *within.parents]}
    return min(map(_limit, folders))


def _limit(folder: Path) -> float:
    """Version 2 of control groups keeps the quota and its period in one file, and 1 in two."""
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        with contextlib.suppress(OSError, ValueError):
            quota, period = " ".join((folder / name).read_text() for name in names).split()
            if int(quota) > 0:
                return int(quota) / int(period)
    return math.inf
