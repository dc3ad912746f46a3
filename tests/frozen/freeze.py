"""Writes the frozen samples of the release that is installed: `python freeze.py OUTPUT.tar.xz`.

The archive holds a model file and a pickle of each kind of model, a pickle of each other public
object, some state folders, and `expected.json`, which says what each model answered after going on.
"""

import contextlib
import datetime
import io
import json
import pickle
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from online_eb import (
    Between,
    CovariateAdjusted,
    JointNewtonPoissonEB,
    MergingMonitor,
    MixingDistribution,
    NewtonBinomialEB,
    NewtonPoissonEB,
    UnitTracker,
    fit_files,
)
from online_eb.batch import NPMLE, DirichletProcessEB, GammaPoisson, Robbins, Snapshot
from online_eb.cli import main
from online_eb.datasets import UNIFORM, PoissonMixture

LABELS = {
    "date": datetime.date(2024, 1, 2),
    "timestamp": pd.Timestamp("2024-01-03"),
    "datetime64": np.datetime64("2024-01-04T05:06:07", "ns"),
    "zoned": pd.Timestamp("2024-01-05 10:00", tz="Europe/Paris"),
    "duration": pd.Timedelta(days=1, seconds=5),
    "float32": np.float32(7),
    "widened float32": float(np.float32(0.1)),
    "decomposed": "Zu\u0308rich",
    "padded": "007",
}


def rows(start, stop):
    """Records that no library's random numbers have a hand in."""
    return [
        {"a": 1 + i * i % 11, "b": i % 4, "e": 0.5 + i % 3, "g": "xyz"[i % 7 % 3]}
        | {"u": f"unit-{i % 22}", "t": i // 10}
        for i in range(start, stop)
    ]


def with_trials(table):
    return table.assign(n=table.a + table.b)


def answers(model):
    """What a model says once it has learnt some more."""
    for x in with_trials(pd.DataFrame(rows(300, 520))).to_dict("records"):
        model.learn_one(x)
    scores = model.score_many(with_trials(pd.DataFrame(rows(0, 4)))).to_numpy().ravel().tolist()
    return {"n": model.n, "n_skipped": model.n_skipped, "scores": scores}


def models():
    gamma = MixingDistribution.gamma(3, 1)
    learners = {
        "default": NewtonPoissonEB("a"),
        "exposure": NewtonPoissonEB("a", "e", invalid="skip"),
        "groups": NewtonPoissonEB("a", "e", by="g", memory=50),
        "truncated": NewtonPoissonEB("a", truncated=True),
        "initial": NewtonPoissonEB("a", initial=gamma, alpha=20),
        "paper": NewtonPoissonEB.fixed_grid(20, 50, on="a"),
        "joint": JointNewtonPoissonEB(("a", "b"), "e"),
        "joint-paper": JointNewtonPoissonEB.fixed_grid(20, 15),
    }
    monitors = {
        "monitor": MergingMonitor(learners["default"].clone()),
        "monitor-groups": MergingMonitor(learners["groups"].clone(), NPMLE(50), background=True),
        "monitor-oracle": MergingMonitor(learners["paper"].clone(), GammaPoisson(), gamma, 100),
        "monitor-joint": MergingMonitor(
            learners["joint-paper"].clone(), DirichletProcessEB(iterations=200, burn_in=50)
        ),
    }
    for name, model in (learners | monitors).items():
        for x in rows(0, 300):
            model.learn_one(x)
        yield name, model
    for name, size in {"untrained": 0, "warming-up": 37}.items():
        model = NewtonPoissonEB("a", "e", by="g")
        for x in rows(0, size):
            model.learn_one(x)
        yield name, model
    trackers = {
        "tracker": UnitTracker(NewtonPoissonEB("a", "e", by="g"), "u", "t"),
        "tracker-monitored": MergingMonitor(UnitTracker(NewtonPoissonEB("a"), "u", half_life=5)),
    }
    for name, model in trackers.items():
        model.learn_many(pd.DataFrame(rows(0, 300)))
        yield name, model
    watching = UnitTracker(NewtonPoissonEB("a"), "u", "t", season=11, incidents=4)
    watching.learn_many(pd.DataFrame([*rows(0, 1000), rows(1000, 1001)[0] | {"a": 500}]))
    yield "tracker-incident", watching
    table = pd.DataFrame(rows(0, 300))
    for name, model in {
        "shares": MergingMonitor(NewtonBinomialEB("b", "n", by="g")),
        "tracker-shares": UnitTracker(NewtonBinomialEB("b", "n"), "u", "t"),
        "one-series": UnitTracker(NewtonPoissonEB("a"), None, "t"),
    }.items():
        model.learn_many(with_trials(table))
        yield name, model
    adjusted = CovariateAdjusted(NewtonPoissonEB("a", "e"), ("b", "g"))
    yield "covariates", adjusted.fit(table)
    coefficients = {"b": 0.1, "g": {"x": 0.3}}
    for name, learner in {
        "covariates-alone": NewtonPoissonEB("a"),
        "covariates-unrefined": NewtonPoissonEB("a", refine=False),
    }.items():
        monitor = MergingMonitor(CovariateAdjusted(learner, ("b", "g"), (), coefficients))
        monitor.learn_many(table)
        yield name, monitor
    in_blocks = NewtonPoissonEB("a", "e")
    in_blocks.learn_many(pd.DataFrame(rows(0, 4200)))
    yield "in-blocks", in_blocks
    table["a"] = [Between(1, 3) if a < 4 else Between(10, None) if a > 9 else a for a in table.a]
    for name, model in {
        "hidden": MergingMonitor(NewtonPoissonEB("a", "e")),
        "tracker-hidden": UnitTracker(NewtonPoissonEB("a", "e"), "u", "t"),
    }.items():
        model.learn_many(table)
        yield name, model
    pd.DataFrame(rows(0, 300)).to_csv("in.csv", index=False)
    yield "fitted", fit_files("in.csv", NewtonPoissonEB("a", "e"))


def labelled():
    monitor = MergingMonitor(NewtonPoissonEB(by="g"), every=10**9)
    for _ in range(30):
        for k, label in enumerate(LABELS.values()):
            monitor.learn_one({"count": 3 * k, "g": label})
        monitor.learn_one({"count": 40, "g": "caf\u00e9"})
        monitor.learn_one({"count": 44, "g": "cafe\u0301"})
    return monitor


def others():
    counts = [x["a"] for x in rows(0, 60)]
    sampler = DirichletProcessEB(iterations=600, burn_in=100).fit(counts)
    monitor = MergingMonitor(NewtonPoissonEB(), GammaPoisson())
    monitor.learn_many(counts)
    return {
        "distribution": MixingDistribution.gamma(2, 1),
        "predictive": MixingDistribution.gamma(2, 1).predictive(3),
        "snapshot": monitor.snapshot,
        "exposed snapshot": Snapshot.from_counts([0, 2, 2], [1, 3, 3]),
        "total": sampler.total(">2"),
        "sampler": sampler,
        "band": sampler.band(3),
        "npmle": NPMLE(50).fit(counts),
        "gamma": GammaPoisson().fit(counts),
        "robbins": Robbins().fit(counts),
        "comparison": monitor.check(),
        "dataset": PoissonMixture(UNIFORM, seed=1),
    }


WINDOWS = (
    "stream events.csv --events --unit u --time t --window 2 --output windows.csv --state windows"
)


STREAMS = {
    "plain": "--count a --exposure e --by g --above 3 --per 10 --no-check",
    "tracked": "--count a --unit u --time t --no-check",
    "handed-over": "--start-from covariates.oeb --no-check",
}


def command(line):
    assert main(line.split()) == 0


def windowed_stream():
    """A state that was stopped with windows open."""
    pd.DataFrame(rows(0, 300)).to_csv("events.csv", index=False)
    command(WINDOWS)
    for name in ("events.csv", "windows.csv", "windows/checkpoint.oeb"):
        yield name, Path(name).read_bytes()


def stream_line(name):
    return f"stream rows.csv {STREAMS[name]} --state {name} --output {name}.csv"


def streams():
    """States that were stopped after 300 rows, and their outputs once they had gone on to 520."""
    command("fit events.csv --count a --covariate b --no-output --no-check --model covariates.oeb")
    for name in STREAMS:
        pd.DataFrame(rows(0, 300)).to_csv("rows.csv", index=False)
        command(stream_line(name))
        for path in (f"{name}.csv", f"{name}/checkpoint.oeb"):
            yield path, Path(path).read_bytes()
        pd.DataFrame(rows(0, 520)).to_csv("rows.csv", index=False)
        command(stream_line(name))
        yield f"{name}-resumed.csv", Path(f"{name}.csv").read_bytes()
    yield "rows.csv", Path("rows.csv").read_bytes()


LOG = (
    "stream hosts.log --count sent --counter --unit host --time t --where host!=unit-3 --no-check "
    "--state log --output log.csv"
)


def write_log(size):
    """A log in logfmt, in which each host reports a running total."""
    table = pd.DataFrame(rows(0, size))
    table["sent"] = table.groupby("u").a.cumsum()
    lines = [f"t={row.t} host={row.u} sent={row.sent}\n" for row in table.itertuples()]
    Path("hosts.log").write_text("".join(lines))


def log_stream():
    """A state with a grammar, a filter and counters, and its output once it had gone on."""
    write_log(300)
    command(LOG)
    for path in ("log.csv", "log/checkpoint.oeb"):
        yield path, Path(path).read_bytes()
    write_log(520)
    command(LOG)
    yield "log-resumed.csv", Path("log.csv").read_bytes()


def samples():
    expected = {}
    for name, model in [*models(), ("labels", labelled())]:
        yield f"{name}.pickle", pickle.dumps(model)
        model.save("model.oeb")
        yield f"{name}.oeb", Path("model.oeb").read_bytes()
        if name == "labels":
            expected[name] = {kind: model.prior_for(label).mean for kind, label in LABELS.items()}
        else:
            expected[name] = answers(model)
    yield from windowed_stream()
    yield from streams()
    yield from log_stream()
    yield "others.pickle", pickle.dumps(others())
    yield "expected.json", json.dumps(expected).encode()


def write_archive(path, samples):
    with (
        tarfile.open(path, "w:xz") as archive,
        tempfile.TemporaryDirectory() as scratch,
        contextlib.chdir(scratch),
    ):
        for name, data in samples():
            entry = tarfile.TarInfo(name)
            entry.size = len(data)
            archive.addfile(entry, io.BytesIO(data))


if __name__ == "__main__":
    write_archive(sys.argv[1], samples)
