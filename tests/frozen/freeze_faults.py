"""Writes what the release 053fd24 stored in cases that later ones treat otherwise.

It works only with that release installed: `python freeze_faults.py faults-3.tar.xz`.
"""

import json
import pickle
import sys
from pathlib import Path

import pandas as pd
from freeze import answers, command, rows, write_archive

from online_eb import (
    CovariateAdjusted,
    JointNewtonPoissonEB,
    MergingMonitor,
    NewtonPoissonEB,
    UnitTracker,
)
from online_eb.batch import GammaPoisson


def unopenable():
    """Models whose settings were assigned into a conflict, so that their files did not open."""
    tracker = UnitTracker(NewtonPoissonEB("a"), "u")
    tracker.memory = 100
    adjusted = CovariateAdjusted(NewtonPoissonEB("a"), ["b"], coefficients={"b": 0.1})
    adjusted.truncated = True
    monitor = MergingMonitor(NewtonPoissonEB("a"), GammaPoisson(), every=10**9)
    monitor.truncated = True
    return {"tracker-memory": tracker, "covariates-truncated": adjusted, "reference": monitor}


def unrefined():
    """Learners that had `refine` on, and did not refine."""
    return {
        "joint-groups": JointNewtonPoissonEB(("a", "b"), by="g"),
        "joint-truncated": JointNewtonPoissonEB(("a", "b"), truncated=True),
    }


def samples():
    table = pd.DataFrame(rows(0, 300))
    expected = {}
    for name, model in (unopenable() | unrefined()).items():
        model.learn_many(table)
        yield f"{name}.pickle", pickle.dumps(model)
        model.save("model.oeb")
        yield f"{name}.oeb", Path("model.oeb").read_bytes()
        expected[name] = answers(model)
    yield "expected.json", json.dumps(expected).encode()

    table.to_csv("in.csv", index=False)
    command("fit in.csv --count a --unit u --per 100 --no-output --no-check --model tracker.oeb")
    states = {
        "memory": "--start-from tracker.oeb --memory 1000",
        "per": "--start-from tracker.oeb",
        "repeated": "--count a --unit g --unit u --by b --by g",
        "joint": "--count a --count b --by g",
    }
    for name, flags in states.items():
        command(f"stream in.csv {flags} --no-check --state {name} --output {name}.csv")
        for path in (f"{name}.csv", f"{name}/checkpoint.oeb"):
            yield path, Path(path).read_bytes()
    for path in ("in.csv", "tracker.oeb"):
        yield path, Path(path).read_bytes()


if __name__ == "__main__":
    write_archive(sys.argv[1], samples)
