"""What the monitor's checks cost a stream, once the kernels are compiled and on a first run."""

import itertools
import os
import tempfile

import pyarrow.csv
from files import rows
from measure import online_eb, side_by_side

from online_eb import load

RUNS = itertools.count()


def stream(flags: str = "", **environment: str) -> float:
    run = next(RUNS)
    line = f"stream in.csv --count n --state state-{run} --output out-{run}.csv {flags}"
    return online_eb(line, **environment).seconds


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        pyarrow.csv.write_csv(rows(10**6), "in.csv")
        first = stream(NUMBA_CACHE_DIR=os.path.abspath("cache"))
        os.environ["NUMBA_CACHE_DIR"] = os.path.abspath("cache")
        checked, unchecked = side_by_side(stream, lambda: stream("--no-check"), rounds=9)
        print(f"10^6 CSV rows with no checks: {unchecked:.1f} s")
        print(f"with checks: {checked:.1f} s, {checked / unchecked:.2f} times that")
        print(f"a first run: {first:.1f} s, {first / unchecked:.1f} times that")
        checks = [check.reference_seconds for check in load("state-1").history]
        print(f"{len(checks)} references took {sum(checks):.1f} s, and the last {checks[-1]:.1f} s")
