"""Timing functions and whole processes."""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

COMMAND = [sys.executable, "-m", "online_eb"]

# A child's own peak would count the memory of the large process that it was forked from.
_LAUNCHER = """
import os, subprocess, sys, time
start = time.perf_counter()
child = subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL)
_, status, usage = os.wait4(child.pid, 0)
print(time.perf_counter() - start, usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10))
sys.exit(bool(status))
"""


class Cost(NamedTuple):
    seconds: float
    megabytes: float

    def __str__(self) -> str:
        return f"{self.seconds:.2f} s, {self.megabytes:.0f} MB"


def seconds(work: Callable[[], object], repeats: int = 5) -> float:
    """The best of several runs."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def side_by_side(*works: Callable[[], object], rounds: int = 3) -> list[float]:
    """The best time of each. They take turns, so that a slow spell of the machine hits them all."""
    times = [[seconds(work, 1) for work in works] for _ in range(rounds)]
    return list(map(min, zip(*times, strict=True)))


def process(*command: object, **environment: str) -> Cost:
    """The wall time and the peak resident memory of one run."""
    line = [sys.executable, "-c", _LAUNCHER, *map(str, command)]
    result = subprocess.run(line, capture_output=True, text=True, env=os.environ | environment)
    if result.returncode:
        raise RuntimeError(result.stderr)
    return Cost(*map(float, result.stdout.split()))


def online_eb(line: str, **environment: str) -> Cost:
    """Measure the wall time and the peak memory of one run of the command."""
    return process(*COMMAND, *line.split(), **environment)


def unpack_release(commit: str, folder: Path) -> None:
    """Take an earlier release from the clone's history, to be put on `PYTHONPATH`."""
    archive = subprocess.check_output(["git", "archive", commit], cwd=Path(__file__).parents[1])
    folder.mkdir()
    subprocess.run(["tar", "x", "-C", folder], input=archive, check=True)
    (folder / "batch").rename(folder / "online_eb" / "batch")
