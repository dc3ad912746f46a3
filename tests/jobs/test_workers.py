import contextlib
import logging
import os
import signal
import stat
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
from distributed import Client, LocalCluster, WorkerPlugin
from processes import assert_same_model, run
from rigs.brokers import free_port
from rigs.waiting import wait_until

from online_eb import (
    MergingMonitor,
    NewtonPoissonEB,
    ServiceError,
    StateError,
    fit_files,
    load,
    merge,
)
from online_eb.jobs.files import inputs, parts, runners
from online_eb.numerics import cpus

pytestmark = [pytest.mark.usefixtures("scratch"), pytest.mark.slow]

FIT = "fit shards --count n --exposure e --by g --above 3 --fdr 0.2 --no-check"


@pytest.fixture
def shards(scratch, rng, monkeypatch):
    """More distinct records than a pooled snapshot holds exactly, in three formats."""
    monkeypatch.setattr(inputs, "_SPLIT_ROWS", 20_000)
    Path("shards").mkdir()
    e = rng.lognormal(0, 1, 140_000)
    data = pd.DataFrame({"n": rng.poisson(rng.gamma(2, 1, len(e)) * e), "e": e})
    data["g"] = rng.choice(["a", "é", "c"], len(e))
    data[:60_000].to_csv("shards/a.csv", index=False, encoding="cp1252")
    data[60_000:70_000].to_json("shards/b.jsonl", orient="records", lines=True)
    data[70_000:].to_parquet("shards/c.parquet", row_group_size=9000)


@pytest.fixture(scope="module")
def cluster():
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(
        n_workers=2, threads_per_worker=1, silence_logs=logging.CRITICAL, **local
    ) as cluster:
        yield cluster


def killer(mark, armed):
    """Kills the first worker that finishes a task once a file like `armed` exists."""

    class KillOnce(WorkerPlugin):  # local, so that it is sent to the workers whole
        def transition(self, key, start, finish, **_):
            if finish == "memory" and key.startswith("_run") and any(mark.parent.glob(armed)):
                with contextlib.suppress(FileExistsError):
                    mark.mkdir()
                    os.kill(os.getpid(), signal.SIGKILL)

    return KillOnce()


@pytest.mark.usefixtures("shards")
@pytest.mark.parametrize(("output", "armed"), [("csv", "shards"), ("parquet", ".*.parts")])
def test_a_killed_worker_changes_nothing(cluster, output, armed, capsys):
    assert run(f"{FIT} --model whole --output whole.{output}") == 0
    capsys.readouterr()
    with Client(cluster, set_as_default=False) as client:
        client.wait_for_workers(2)
        client.register_plugin(killer(Path("killed").resolve(), armed), name="kill")
        assert (
            run(f"{FIT} --model m --output out.{output} --scheduler {cluster.scheduler_address}")
            == 0
        )
        client.unregister_worker_plugin("kill")
    assert Path("killed").exists()
    assert_same_model("m", "whole")
    assert Path(f"out.{output}").read_bytes() == Path(f"whole.{output}").read_bytes()
    assert capsys.readouterr().err.count("Windows-1252") == 1
    assert not list(Path().glob(".*.parts"))


@pytest.mark.usefixtures("shards")
def test_any_number_of_local_workers_gives_one_model():
    model = NewtonPoissonEB("n", "e")
    alone, *others = (fit_files("shards", model, check=False, workers=n) for n in (None, 1, 2))
    assert alone.snapshot.error > 0
    assert all((other.snapshot, other.prior) == (alone.snapshot, alone.prior) for other in others)


def test_a_local_cluster_listens_on_loopback_only():
    me = psutil.Process()
    with runners.open_runner(1, None):
        sockets = [s for p in [me, *me.children(recursive=True)] for s in p.net_connections()]
    assert {s.laddr.ip for s in sockets if s.status == "LISTEN"} == {"127.0.0.1"}


def test_errors_on_workers_and_a_missing_scheduler_are_plain(cluster, monkeypatch, capsys):
    monkeypatch.setattr(runners, "_CONNECT_SECONDS", 1)
    Path("in.csv").write_text("n\n1\n-2\n")
    assert run(f"fit in.csv --count n --scheduler {cluster.scheduler_address}") == 1
    assert "in.csv, line 3, data row 2: '-2'" in capsys.readouterr().err
    assert run(f"fit in.csv --count n --scheduler tcp://127.0.0.1:{free_port()}") == 1
    assert "cannot reach a Dask scheduler" in capsys.readouterr().err


def test_merging_gives_the_fit_of_all_and_refuses_what_it_should(rng, capsys):
    for name in "ab":
        data = pd.DataFrame({"n": rng.integers(-1, 9, 200), "g": rng.choice([name, "c"], 200)})
        data.to_csv(f"{name}.csv", index=False)
    options = "--count n --by g --no-output --no-check"
    assert run(f"stream a.csv {options} --state a") == 0
    assert run(f"fit b.csv {options} --skip-invalid --model b") == 0
    assert run(f"fit a.csv b.csv {options} --skip-invalid --model whole") == 0
    assert run("merge b a --model m --no-check") == 0
    assert_same_model("m", "whole")
    assert merge(["a", "b"]).prior_for("a") == load("m").prior_for("a")
    assert run("fit b.csv --count n --skip-invalid --no-check --model plain") == 0
    NewtonPoissonEB("n", by="g").save("bare")
    for line, message in {
        "a a": "both have read a.csv",
        "m b": "both have read b.csv",
        "a plain": "by is 'g' in one and None in the other",
        "a bare": "no snapshot",
    }.items():
        assert run(f"merge {line} --model x") == 1
        assert message in capsys.readouterr().err
    assert run("merge a b --model b") == 1
    assert not Path("x").exists()

    monitor = MergingMonitor(NewtonPoissonEB())
    monitor.learn_many(np.arange(9))
    monitor.save("own")
    with pytest.raises(StateError, match="the very same records"):
        merge(["own", "own"])


def test_a_scheduler_with_no_workers_is_reported_and_waited_for(start):
    Path("in.csv").write_text("n\n1\n2\n")
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=0, silence_logs=logging.CRITICAL, **local) as empty:
        process = start(
            f"fit in.csv --no-check --output o.csv --scheduler {empty.scheduler_address}"
        )
        wait_until(lambda: f"{empty.scheduler_address} has no workers" in process.said)
        empty.scale(1)
        assert process.finish() == 0
    assert len(pd.read_csv("o.csv")) == 2


def test_a_scheduler_that_goes_away_is_named(start):
    Path("in.csv").write_text("n\n1\n2\n")
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=0, silence_logs=logging.CRITICAL, **local) as empty:
        process = start(f"fit in.csv --no-check --scheduler {empty.scheduler_address}")
        wait_until(lambda: "has no workers" in process.said)
    assert process.finish() == 1
    assert "has gone" in process.said
    assert "Traceback" not in process.said


def test_a_bad_row_on_a_worker_leaves_no_part():
    Path("in").mkdir()
    Path("in/0.csv").write_text("n\n1\n-1\n")
    for k in range(1, 9):
        Path(f"in/{k}.csv").write_text("n\n" + "1\n2\n" * 50_000)
    assert run("fit in/1.csv --no-check --no-output --model m") == 0
    assert run("predict in --model m --workers 2 --output out.csv") == 1
    assert sorted(path.name for path in Path().iterdir()) == ["in", "m"]


def test_parts_can_be_written_and_read_by_other_users_but_not_listed():
    umask = os.umask(0o077)
    try:
        with parts.parts_folder(Path("out.csv")) as folder, parts.new_part(folder) as (part, _):
            assert stat.filemode(folder.stat().st_mode) == "drwx-wx-wt"
            assert stat.filemode(part.stat().st_mode) == "-rw-r--r--"
    finally:
        os.umask(umask)
    with pytest.raises(ServiceError, match="all workers see"), parts.new_part(folder):
        pass


@pytest.mark.parametrize(
    ("own", "files", "expected"),
    [
        ("0::/", {"cpu.max": "max 100000"}, 6),
        ("0::/", {"cpu.max": "150000 100000"}, 2),
        ("0::/a/b", {"a/cpu.max": "300000 100000", "a/b/cpu.max": "max 100000"}, 3),
        ("0::/a", {"a/cpu.max": "6400000 100000"}, 6),
        ("3:cpu,cpuacct:/x", {"cpu/cpu.cfs_quota_us": "500", "cpu/cpu.cfs_period_us": "1000"}, 1),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "1000"}, 6),
    ],
)
def test_threads_are_as_many_as_affinity_and_quota_allow(monkeypatch, own, files, expected):
    for name, text in (files | {"own": own}).items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(f"{text}\n")
    monkeypatch.setattr(cpus, "_GROUPS", Path.cwd())
    monkeypatch.setattr(cpus, "_OWN_GROUPS", Path.cwd() / "own")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(6)), raising=False)
    assert cpus.usable_cpus() == expected


def test_workers_leave_the_callers_environment_as_it_was(monkeypatch):
    monkeypatch.delenv("OPENBLAS_NUM_THREADS", raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    Path("in.csv").write_text("count\n1\n2\n")
    before = dict(os.environ)
    fit_files("in.csv", NewtonPoissonEB(), workers=1, check=False)
    assert dict(os.environ) == before
