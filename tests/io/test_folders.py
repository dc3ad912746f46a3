"""Nested folders, and files that are rotated, renamed and compressed: each record comes once."""

import gzip
import json
import os
import shutil
import threading
import time
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from processes import done, json_lines, run
from rigs.waiting import wait_until

from online_eb import MergingMonitor, NewtonPoissonEB, load, open_source, stream
from online_eb.io.sources import file as file_source
from online_eb.io.sources import rotation
from online_eb.jobs.stream.job import StreamJob

pytestmark = pytest.mark.usefixtures("scratch")

REGIONS = ["north", "a/b c", None] * 4
TABLE = pa.table({"id": range(12), "n": range(12), "region": REGIONS, "hour": [1, 2] * 6})


def as_spark_writes(folder):
    for (region, hour), part in TABLE.to_pandas().groupby(["region", "hour"], dropna=False):
        name = {"north": "north", "a/b c": "a%2Fb c"}.get(region, "__HIVE_DEFAULT_PARTITION__")
        place = Path(folder, f"region={name}", f"hour={hour}")
        place.mkdir(parents=True)
        part[["id", "n"]].to_parquet(place / "000000_0", index=False)
        part[["id", "n"]][:0].to_parquet(place / "part-1.snappy.parquet", index=False)
        (place / "part-2.parquet").touch()
        (place / ".part-1.snappy.parquet.crc").write_bytes(b"crc\0")
    Path(folder, "_SUCCESS").touch()
    Path(folder, "README").write_text("Claims by region")
    shutil.copytree(place, Path(folder, "_temporary", "0"))


WRITERS = {
    "spark": as_spark_writes,
    "pyarrow": lambda folder: pq.write_to_dataset(TABLE, folder, partition_cols=["region", "hour"]),
    "polars": lambda folder: pl.from_arrow(TABLE).write_parquet(
        folder, partition_by=["region", "hour"]
    ),
}


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize(
    "line", ["fit deep", "fit 'deep/**'", "fit deep 'deep/*=n*'", "stream deep --state deep/state"]
)
def test_a_partitioned_folder_is_read_whole(writer, line):
    WRITERS[writer]("deep")
    for _ in range(2):
        assert run(f"{line} --count n --by region --no-check --output out.jsonl") == 0
    rows = sorted(json_lines("out.jsonl"), key=lambda row: row["id"])
    assert [(row["n"], row["region"], int(row["hour"])) for row in rows] == list(
        zip(range(12), REGIONS, [1, 2] * 6, strict=True)
    )


def test_patterns_and_named_files_have_their_partitions_too(capsys):
    WRITERS["pyarrow"]("deep")
    assert run("fit 'deep/**/*.parquet' --by region --no-check --model m --workers 1") == 0
    assert (load("m").n, sorted(load("m").group_labels)) == (12, ["a/b c", "north"])
    (part,) = Path("deep/region=north/hour=1").iterdir()
    assert run(f"predict {part} --model m --output out.jsonl") == 0
    assert list(json_lines("out.jsonl")[0])[:4] == ["id", "n", "region", "rate"]


def test_what_is_passed_over_is_said(capsys):
    Path("in/sub").mkdir(parents=True)
    Path("in/sub/a.csv").write_text("n\n1\n")
    Path("in/sub/a.csv.gz").write_bytes(gzip.compress(b"n\n1\n"))
    Path("in/latest.csv").symlink_to("sub/a.csv")
    Path("in/loop").symlink_to(".")
    Path("in/b.avro").write_text("?")
    Path("in/_old.csv").write_text("n\n9\n")
    for line in ("fit in --model s", "stream in --state t"):
        assert run(f"{line} --no-check") == 0
        said = capsys.readouterr().err
        assert load(line[-1]).n == 1
        assert all(words in said for words in ("Files .avro", "_old.csv", "is a copy of a.csv"))


def test_finding_no_record_is_no_success(capsys):
    Path("good.csv").write_text("n\n1\n")
    assert run("fit good.csv --model m --no-check") == 0
    Path("in/sub").mkdir(parents=True)
    for content in (None, "", "n\n"):
        if content is not None:
            Path("in/sub/a.csv").write_text(content)
        for line in ("fit in", "predict in --model m", "stream in --state s"):
            assert run(f"{line} --count n") == 1
    assert run("stream in/sub/a.csv --count n --state t") == 0
    assert "There is no record in the file" in capsys.readouterr().err


class Log:
    """Writes numbered records, and rotates them as logrotate and its kin do."""

    def __init__(self, scheme="numbers", same_content=False):
        self.path = Path("logs/app.jsonl")
        self.path.parent.mkdir()
        self.path.touch()
        self.scheme = scheme
        self.same_content = same_content
        self.written = []
        self.rotations = 0

    def append(self, records=2):
        for _ in range(records):
            self.written.append(1 if self.same_content else len(self.written))
            with self.path.open("a") as file:
                file.write(json.dumps({"n": self.written[-1]}) + "\n")

    def rotated(self):
        return sorted(path for path in self.path.parent.iterdir() if path != self.path)

    def rotate(self, by_copying=False):
        self.rotations += 1
        name = {
            "dates": f"app-2026-01-{self.rotations:02}.jsonl",
            "upward": f"app.{self.rotations}.jsonl",
        }
        if self.scheme == "numbers":
            for path in sorted(self.rotated(), key=lambda path: -int(path.name.split(".")[2])):
                parts = path.name.split(".")
                path.rename(
                    path.with_name(".".join([*parts[:2], str(int(parts[2]) + 1), *parts[3:]]))
                )
        target = self.path.with_name(name.get(self.scheme, "app.jsonl.1"))
        if by_copying:
            shutil.copyfile(self.path, target)
            os.truncate(self.path, 0)
        else:
            self.path.rename(target)
            self.path.touch()

    def compress(self):
        for path in self.rotated():
            if path.suffix != ".gz":
                compress(path)


def compress(path):
    Path(f"{path}.gz").write_bytes(gzip.compress(Path(path).read_bytes()))
    Path(path).unlink()


def read(source="logs/app.jsonl", flags=""):
    code = run(f"stream {source} --count n --state s --output out.jsonl --no-check {flags}")
    return code or [int(row["n"]) for row in json_lines("out.jsonl")]


@pytest.fixture
def brisk(monkeypatch):
    monkeypatch.setattr(file_source, "_GRACE_SECONDS", 0.05)
    monkeypatch.setattr(rotation, "_SHUFFLING_SECONDS", 0.02)


@pytest.mark.parametrize("scheme", ["numbers", "dates", "upward"])
@pytest.mark.parametrize("by_copying", [False, True])
@pytest.mark.parametrize("gzipped", [False, True])
def test_rotations_while_the_stream_is_down(scheme, by_copying, gzipped):
    log = Log(scheme)
    log.append()
    log.rotate()  # before the stream began, so no part of it
    time.sleep(0.01)
    log.append()
    assert read() == log.written[2:]
    for _ in range(2):
        for _ in range(3):
            log.append()
            log.rotate(by_copying)
        log.append()
        if gzipped:
            log.compress()
        assert read() == log.written[2:]


@pytest.mark.parametrize(
    ("lost", "rest"), [("app.jsonl.2", [0, 1, 2, 3, 6, 7]), ("app.jsonl.3", [0, 1, 4, 5, 6, 7])]
)
def test_a_missing_file_stops_the_stream(lost, rest, capsys, brisk):
    log = Log()
    log.append()
    read()
    for _ in range(3):
        log.append()
        log.rotate()
    Path("logs", lost).rename("elsewhere")
    assert read() == 1
    assert "is missing" in capsys.readouterr().err
    assert read(flags="--skip-lost") == rest


class Follower:
    """A following stream in a thread. A kill loses all that came after the last checkpoint."""

    def __init__(self, source, monkeypatch):
        self.stop, self.is_killed, self.error = threading.Event(), False, None
        checkpoint = StreamJob.checkpoint
        self.patch = monkeypatch.context()
        self.patch.__enter__().setattr(
            StreamJob, "checkpoint", lambda job: None if self.is_killed else checkpoint(job)
        )
        Path("s").mkdir(exist_ok=True)
        self.thread = threading.Thread(target=self.work, args=[open_source(source, follow=True)])
        self.thread.start()
        wait_until(lambda: done("s") >= 0 or self.error)

    def work(self, source):
        model = MergingMonitor(NewtonPoissonEB("n", refine=False), every="never")
        options = {"output": "out.jsonl", "checkpoint_seconds": 0.15, "stop": self.stop}
        try:
            stream(source, model, "s", **options)
        except Exception as error:
            self.error = error

    def end(self, kill=False):
        self.is_killed = kill
        self.stop.set()
        self.thread.join()
        self.patch.__exit__(None, None, None)
        if self.error:
            raise self.error


@pytest.mark.parametrize("by_copying", [False, True])
def test_quick_rotations_under_a_running_stream(by_copying, monkeypatch):
    log = Log()
    log.append()
    follower = Follower(log.path, monkeypatch)
    for pause in (0.3, 0.3, 0, 0):
        log.append()
        log.rotate(by_copying)
        time.sleep(pause)
    log.append()
    wait_until(lambda: done("s") >= len(log.written) or follower.error)
    follower.end()
    assert [row["n"] for row in json_lines("out.jsonl")] == log.written


def test_a_backup_of_a_growing_file_is_not_read():
    log = Log()
    log.append()
    read()
    log.append()
    shutil.copy(log.path, "logs/app-2026-01-01.jsonl")
    log.append()
    assert read() == log.written


@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_a_folder_knows_a_file_by_its_content(kind):
    Path("in/done").mkdir(parents=True)
    getattr(pd.DataFrame({"n": [1, 2, 3]}), f"to_{kind}")(f"in/a.{kind}", index=False)
    for change in [
        lambda: None,
        lambda: os.rename(f"in/a.{kind}", f"in/b.{kind}"),
        lambda: os.rename(f"in/b.{kind}", "away"),
        lambda: os.rename("away", f"in/done/c.{kind}"),
        lambda: (shutil.copy(f"in/done/c.{kind}", f"in/d.{kind}"), os.remove(f"in/done/c.{kind}")),
        lambda: Path(f"in/d.{kind}.gz").write_bytes(
            gzip.compress(Path(f"in/d.{kind}").read_bytes())
        ),
        lambda: os.remove(f"in/d.{kind}"),
    ]:
        change()
        assert read("in") == [1, 2, 3]


def test_files_that_begin_alike_are_not_taken_for_one():
    Path("in").mkdir()
    opening = "n\n" + "1\n" * 50_000
    Path("in/a.csv").write_text(opening + "2\n")
    assert len(read("in")) == 50_001
    Path("in/b.csv").write_text(opening + "2\n3\n")
    assert len(read("in")) == 100_003
    os.remove("in/a.csv")
    Path("in/c.csv").write_text(opening + "4\n")
    assert len(read("in")) == 150_004


def test_a_file_that_is_replaced_in_a_folder_is_refused(capsys):
    Path("in").mkdir()
    Path("in/a.csv").write_text("n\n1\n2\n")
    read("in")
    Path("in/a.csv").write_text("n\n7\n")
    assert read("in") == 1
    assert "--skip-lost reads it as a new file" in capsys.readouterr().err
    assert read("in", "--skip-lost") == [1, 2, 7]


@pytest.mark.parametrize("source", ["logs", "logs/app.jsonl"])
@pytest.mark.parametrize("seed", range(9))
def test_each_record_comes_once_whatever_happens_in_whatever_order(
    source, seed, monkeypatch, brisk
):
    rng = np.random.default_rng(seed)
    log = Log(["numbers", "dates", "upward"][seed % 3])
    log.append(rng.integers(0, 2))
    follower = Follower(source, monkeypatch)
    steps = ["append"] * 4 + [
        "rotate",
        "rotate",
        "copy",
        "compress",
        "rename",
        "wait",
        "stop",
        "kill",
    ]
    try:
        for step in rng.choice(steps, 30):
            if step == "append":
                log.append(rng.integers(1, 4))
            elif step in ("rotate", "copy"):
                log.rotate(by_copying=step == "copy")
            elif step == "compress":
                log.compress()
            elif step == "rename" and source == "logs" and log.scheme != "numbers":
                for path in log.rotated()[:1]:
                    path.rename(path.with_name(f"x{path.name}"))
            elif step == "wait":
                time.sleep(0.2)
            elif step in ("stop", "kill") and follower:
                follower, running = None, follower
                running.end(kill=step == "kill")
            elif step in ("stop", "kill"):
                follower = Follower(source, monkeypatch)
    finally:
        if follower:
            follower.end()
    log.append()
    assert sorted(read(source, "--no-refine")) == log.written
