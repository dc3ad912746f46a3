import gzip
import json
import os
import shutil
import signal
import threading
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from places import TESTS
from processes import assert_same_model, done, json_lines, kill_at_random_moments, run
from rigs.waiting import wait_until

from online_eb import (
    MergingMonitor,
    NewtonPoissonEB,
    StateError,
    StateFolder,
    load,
    open_source,
    stream,
)
from online_eb.io.formats import buffer
from online_eb.io.sources import folder

pytestmark = pytest.mark.usefixtures("scratch")

FROZEN = TESTS / "frozen" / "version-1-stream"
WRITERS = {
    "csv": lambda data, path: data.to_csv(path, index=False),
    "csv.gz": lambda data, path: data.to_csv(path, index=False, encoding="utf-16"),
    "jsonl": lambda data, path: data.to_json(path, orient="records", lines=True),
    "json": lambda data, path: data.to_json(path, orient="records", indent=1),
    "parquet": lambda data, path: data.to_parquet(path, row_group_size=700),
    "arrow": lambda data, path: data.to_feather(path, chunksize=700),
    "xlsx": lambda data, path: data.to_excel(path, index=False),
}


def table(size, seed=0):
    """Rows of which one in a hundred is bad."""
    rng = np.random.default_rng(seed)
    exposures = rng.choice([0.5, 1.25, 3], size)
    counts = rng.poisson(rng.gamma(2, 2, size) * exposures)
    counts[50::100] = -1
    groups = rng.choice(["north", 'a "b"\nc', "é"], size)
    return pd.DataFrame({"id": range(size), "n": counts, "e": exposures, "g": groups})


def append(path, text):
    with open(path, "a") as file:
        file.write(text)


def contents(path):
    if Path(path).is_dir():
        return pd.read_parquet(path).to_csv()
    return Path(path).read_bytes()


def assert_same_run(output):
    assert_same_model("s", "whole")
    assert contents(output) == contents(f"whole-{output}")
    assert contents("s/rejects.jsonl") == contents("whole/rejects.jsonl")


def run_whole(line, output):
    assert run(f"{line} --state whole --output whole-{output}") == 0


@pytest.mark.parametrize("options", [{}, {"by": "g", "memory": 300}, {"truncated": True}])
def test_each_record_is_scored_and_then_learnt(options):
    data = table(700)
    data.to_csv("in.csv", index=False)
    flags = " ".join(f"--{k} {v}".removesuffix("True") for k, v in options.items())
    flags += " --level 0.8 --above 4 --output out.jsonl"
    assert run(f"stream in.csv --count n --exposure e --state s {flags}") == 0
    model = NewtonPoissonEB("n", "e", **options)
    good = data[data.n >= model.truncated]
    for x, row in zip(good.to_dict("records"), json_lines("out.jsonl"), strict=True):
        posterior = model.posterior_one(x)
        assert (row["id"], row["rate"]) == (str(x["id"]), model.predict_one(x))
        expected = *posterior.interval(0.8), posterior.prob_above(4)
        assert list(row.values())[-3:] == pytest.approx(expected, rel=1e-3, abs=1e-6)
        model.learn_one(x)
    assert load("s").prior == model.prior
    assert [(check.n, check.error) for check in load("s").history] == [
        (250, None),
        (500, None),
        (len(good), None),
    ]


class StopAfter(threading.Event):
    """Set once a state has checkpointed so many rows."""

    def __init__(self, rows):
        super().__init__()
        self.rows = rows

    def is_set(self):
        if done("s") >= self.rows:
            self.set()
        return super().is_set()


@pytest.mark.parametrize("kind", WRITERS)
def test_every_format_resumes_where_it_stopped(kind):
    WRITERS[kind](table(2000), f"in.{kind}")
    output = "out.parquet" if kind in ("json", "arrow") else "out.csv"
    line = f"stream in.{kind} --count n --exposure e --no-check"
    run_whole(line, output)
    for rows in (130, 910, 1430):
        model, stop = MergingMonitor(NewtonPoissonEB("n", "e"), every=2**53), StopAfter(rows)
        stream(f"in.{kind}", model, "s", output=output, checkpoint_every=130, stop=stop)
        assert done("s") == rows
    assert run(f"{line} --state s --output {output}") == 0
    assert_same_run(output)
    assert (load("s").n, len(json_lines("s/rejects.jsonl"))) == (1980, 20)


@pytest.mark.parametrize("output", ["out.csv", "out.parquet"])
@pytest.mark.slow
def test_killed_at_random_moments(output, start, rng):
    table(60_000).to_csv("in.csv", index=False)
    line = "stream in.csv --count n --exposure e --by g --check-every 25000"
    run_whole(line, output)
    line += f" --state s --output {output} --checkpoint-every 500"
    kill_at_random_moments(start, line, rng, times=4)
    assert start(line).finish() == 0
    assert_same_run(output)


KILL_AT_A_STEP = """
import os, signal
steps = iter(range({}, -1, -1))
def step(call):
    return lambda *args: call(*args) if next(steps) else os.kill(os.getpid(), signal.SIGKILL)
os.fsync, os.replace = step(os.fsync), step(os.replace)
"""


@pytest.mark.parametrize("output", ["out.jsonl", "out.parquet"])
@pytest.mark.slow
def test_killed_at_each_step_of_a_checkpoint(output, start):
    table(3000).to_csv("in.csv", index=False)
    line = "stream in.csv --count n --no-check"
    run_whole(line, output)
    line += f" --state s --output {output} --checkpoint-every 300"
    # Each run is allowed one more write to the disk, until one gets two checkpoints through.
    for steps in range(40):
        before = done("s")
        process = start(line, prelude=KILL_AT_A_STEP.format(steps))
        assert process.finish() == -signal.SIGKILL, process.said
        if done("s") - max(before, 0) >= 600:
            break
    assert steps > 10
    assert run(line) == 0
    assert_same_run(output)
    assert not [*Path("s").glob(".*"), *Path(output).glob(".*")]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.slow
def test_a_live_state_is_shown_kept_and_saved_on_a_signal(number, start, capsys):
    Path("in.csv").write_text("n\n" + "2\n" * 300)
    line = "stream in.csv --count n --state s --output out.csv"
    process = start(f"{line} --follow --checkpoint-seconds 900")
    wait_until(lambda: "At n = 250 the learner agrees" in process.said)
    assert run(line) == 1
    assert "in use by another process" in capsys.readouterr().err
    assert run("show s --json") == 0
    assert json.loads(capsys.readouterr().out)["n"] == 0
    assert run("predict in.csv --model s") == 0
    process.send_signal(number)
    assert (process.finish(), done("s")) == (0, 300)


@pytest.fixture
def follow():
    """Follows a source in a thread. What it gives stops it, and returns the counts written."""
    stop, threads = threading.Event(), []

    def begin(path):
        stop.clear()
        args = open_source(path, follow=True), NewtonPoissonEB("n"), "s"
        options = {"output": "out.jsonl", "checkpoint_seconds": 0.05, "stop": stop}
        threads.append(threading.Thread(target=stream, args=args, kwargs=options))
        threads[-1].start()
        return end

    def end():
        stop.set()
        for thread in threads:
            thread.join()
        return [int(row["n"]) for row in json_lines("out.jsonl")]

    yield begin
    end()


@pytest.mark.parametrize(
    ("name", "parts"),
    [
        ("in.csv", ["", "Title\nid,", "n\na,1\nb,2", '3\n"c\n', 'd",4\n']),
        ("in.jsonl", ["", '{"n"', ': 1}\n{"n": 2', '3}\n{"n": 4}', "\n"]),
    ],
)
def test_a_half_written_line_waits(follow, name, parts):
    Path(name).touch()
    end = follow(name)
    for part, rows in zip(parts, [0, 0, 1, 2, 3], strict=True):
        append(name, part)
        time.sleep(0.3)
        wait_until(lambda: done("s") == rows)  # noqa: B023
    assert end() == [1, 23, 4]


def test_rotation_and_truncation_are_followed(follow, caplog):
    Path("in.csv").write_text("id,n\na,1\n")
    end = follow("in.csv")
    wait_until(lambda: done("s") == 1)
    os.rename("in.csv", "in.csv.1")
    append("in.csv.1", "b,2\n")
    Path("in.csv").write_text("n,id\n3,c\n")
    wait_until(lambda: done("s") == 3)
    Path("in.csv").write_text("4,longer than before\n")
    wait_until(lambda: done("s") == 4)
    end()
    append("in.csv", "5,e\n")
    os.rename("in.csv", "in.csv.1")
    Path("in.csv").write_text("id,n\nf,6\n")
    end = follow("in.csv")
    wait_until(lambda: done("s") == 6)
    assert end() == [1, 2, 3, 4, 5, 6]
    assert (caplog.text.count("was rotated"), caplog.text.count("was truncated")) == (2, 1)


def test_a_folder_is_read_as_files_appear_and_grow(follow, monkeypatch):
    monkeypatch.setattr(folder, "_SETTLED_SECONDS", 900)
    Path("in").mkdir()
    Path("in/b.csv").write_text("n\n2\n")
    Path("in/a.jsonl").write_text('{"n": 1}\n')
    Path("in/c.csv.tmp").write_text("n\n99\n")
    whole = pd.DataFrame({"n": [3]}).to_parquet()
    Path("in/0.parquet").write_bytes(whole[:40])
    end = follow("in")
    wait_until(lambda: done("s") == 2)
    Path("in/0.parquet").write_bytes(whole)
    wait_until(lambda: done("s") == 3)
    end()
    Path("in/a.jsonl").unlink()
    append("in/b.csv", "4\n")
    Path("in/d.csv.gz").write_bytes(gzip.compress(b"n\n5\n"))
    for _ in range(2):
        assert run("stream in --state s --output out.jsonl") == 0
    assert end() == [1, 2, 3, 4, 5]


@pytest.mark.slow
def test_standard_input_is_scored_at_once_and_checkpointed_when_quiet(start):
    for total in (2, 4):
        process = start(
            "stream - --state s --checkpoint-seconds 0.1", stdin=-1, stdout=-1, bufsize=0
        )
        process.stdin.write(b"3\n4\n")
        assert [process.stdout.readline()[:2] for _ in range(3)] == [b"co", b"3,", b"4,"]
        wait_until(lambda: done("s") == total)  # noqa: B023
        process.stdin.close()
        assert process.finish() == 0


def test_bad_records_are_kept_once_with_place_and_reason():
    long = b'{"n": "' + b"x" * 2**24 + b'"}'
    bad = [b'{"n": -1}', b"{", b"\xff\x00", b'{"m": 1}', b"[" * 999, long, b'{"n": 1}{"n": 1}']
    bad.append(json.dumps({"n": 1} | dict.fromkeys(range(30_000))).encode())
    Path("in.jsonl").write_bytes(b"\n".join([b'{"n": 1}', *bad, b"", b'{"n": 2}\n']))
    for _ in range(2):
        assert run("stream in.jsonl --count n --state s --output out.jsonl") == 0
    assert [row["n"] for row in json_lines("out.jsonl")] == [1, 2]
    rejects = json_lines("s/rejects.jsonl")
    assert [entry["position"]["line"] for entry in rejects] == list(range(2, 10))
    reasons = [
        "negative",
        "not JSON",
        "not JSON",
        "missing",
        "nested",
        "longer",
        "not JSON",
        "fields",
    ]
    assert all(word in entry["reason"] for word, entry in zip(reasons, rejects, strict=True))
    assert (rejects[0]["record"], load("s").n_skipped) == ('{"n": -1}', 8)


def test_a_line_that_was_read_unfinished_is_not_misread():
    Path("in.csv").write_text("n\n1")
    for more in ("\n2", "3\n4\n", ""):
        assert run("stream in.csv --state s --output out.jsonl") == 0
        append("in.csv", more)
    assert [row["n"] for row in json_lines("out.jsonl")] == ["1", "2", "4"]
    assert "before it was finished" in json_lines("s/rejects.jsonl")[0]["reason"]


@pytest.mark.parametrize("name", ["in.csv", "in.jsonl"])
def test_a_wrong_count_lists_the_fields_and_binds_nothing(name, capsys):
    WRITERS[name[3:]](table(20), name)
    assert run(f"stream {name} --count claims --state s --output out.csv") == 1
    assert (
        "lack 'claims'; the fields they have are ['id', 'n', 'e', 'g']" in capsys.readouterr().err
    )
    assert run(f"stream {name} --count n --state s --output out.csv") == 0
    assert (load("s").n, load("s").n_skipped, contents("s/rejects.jsonl")) == (20, 0, b"")


def edit(path):
    data = Path(path).read_bytes()
    Path(path).write_bytes(data[:-4] + b"####")


@pytest.mark.parametrize(
    ("change", "flags", "message"),
    [
        (None, "--count id", "count = 'n'"),
        (None, "--exposure e", "exposure = None, not 'e'"),
        (None, "--by g", "by = None"),
        (None, "--memory 100", "memory = None"),
        (None, "--level 0.5", "level = 0.9"),
        (None, "--output other.csv", "--new-output"),
        (lambda: table(400, 1).to_csv("in.csv", index=False), "", "replaced"),
        (lambda: edit("in.csv"), "", "replaced"),
        (lambda: os.truncate("in.csv", 99), "", "truncated"),
        (lambda: table(9).to_parquet("in.csv"), "", "replaced"),
        (lambda: edit("out.csv"), "", "changed or removed"),
        (lambda: os.remove("out.csv"), "", "changed or removed"),
    ],
)
def test_a_refusal_leaves_the_state_intact(change, flags, message, capsys):
    table(200).to_csv("in.csv", index=False)
    assert run("stream in.csv --count n --state s --output out.csv") == 0
    if change:
        change()
    before = {path: path.read_bytes() for path in Path().rglob("*.*")}
    assert run(f"stream in.csv --state s --output out.csv {flags}") == 1
    assert message in capsys.readouterr().err
    assert before == {path: path.read_bytes() for path in Path().rglob("*.*")}


def test_outputs_are_begun_anew_only_on_request_and_never_destroyed():
    Path("in.csv").write_text("n\n1\n")
    Path("a.jsonl").write_text("precious")
    assert run("stream in.csv --state s --output a.jsonl") == 0
    for count in "23":
        append("in.csv", f"{count}\n")
        assert run("stream in.csv --state s --output b.jsonl --new-output") == 0
    assert Path("a.jsonl.old").read_text() == "precious"
    assert [[row["n"] for row in json_lines(f"{f}.jsonl")] for f in "ab"] == [["1"], ["2", "3"]]


@pytest.mark.parametrize(("output", "room"), [("out.csv", 300_000), ("out.parquet", 40_000)])
@pytest.mark.slow
def test_a_full_disk_stops_the_stream_and_loses_nothing(output, room, start):
    table(9000).assign(e=lambda d: d.e + d.id / 1e5).to_csv("in.csv", index=False)
    line = "stream in.csv --count n --no-check" + " --exposure e" * (room < 10**5)
    run_whole(line, output)
    line += f" --state s --output {output} --checkpoint-every 300"
    limit = f"import resource; resource.setrlimit(resource.RLIMIT_FSIZE, ({room},) * 2)"
    process = start(line, prelude=limit)
    assert process.finish() == 1
    assert "File too large: " in process.said
    assert "Traceback" not in process.said
    assert 0 < done("s") < 9000
    assert run(line) == 0
    assert_same_run(output)


@given(st.floats(0, 1, exclude_max=True), st.integers(0, 255), st.booleans())
def test_a_damaged_checkpoint_falls_back_or_is_refused(tmp_path_factory, share, flip, both):
    home = shutil.copytree(FROZEN, tmp_path_factory.mktemp("damage") / "run")
    for name in ["checkpoint.oeb", "previous.oeb"][: 1 + both]:
        data = bytearray((home / "state" / name).read_bytes())
        data[int(share * len(data))] ^= flip
        (home / "state" / name).write_bytes(data if flip else data[: int(share * len(data))])
    job = home / "in.csv", NewtonPoissonEB("n", by="g", memory=50), home / "state"
    if both:
        with pytest.raises(StateError, match="no whole checkpoint"):
            stream(*job, output=home / "out.csv")
    else:
        monitor = stream(*job, output=home / "out.csv")
        assert monitor.prior.weights == pytest.approx(load(FROZEN / "state").prior.weights)
        ours, theirs = (pd.read_csv(place / "out.csv") for place in (home, FROZEN))
        pd.testing.assert_frame_equal(ours, theirs)
        assert load(home / "state" / "previous.oeb").n == load(FROZEN / "state/previous.oeb").n


def test_a_frozen_state_of_version_1_resumes():
    shutil.copytree(FROZEN, ".", dirs_exist_ok=True)
    append("in.csv", "x,3,north\n")
    line = "stream in.csv --count n --by g --memory 50"
    assert run(f"{line} --state state --output out.csv") == 0
    run_whole(f"{line} --no-refine", "out.csv")
    pd.testing.assert_frame_equal(pd.read_csv("out.csv"), pd.read_csv("whole-out.csv"))
    assert load("state").recent == load("whole").recent
    assert load("state").n_skipped == len(json_lines("state/rejects.jsonl")) == 1


def test_a_checkpoint_holds_unfinished_checks_and_does_not_wait_for_them(monkeypatch):
    table(1100).to_csv("in.csv", index=False)
    run_whole("stream in.csv --count n", "out.csv")
    release, compare = threading.Event(), MergingMonitor.compare
    with monkeypatch.context() as patch:
        patch.setattr(MergingMonitor, "compare", lambda *a: release.wait(60) and compare(*a))
        options = {"output": "out.csv", "checkpoint_every": 1050, "stop": StopAfter(1050)}
        stream("in.csv", NewtonPoissonEB("n"), "s", **options)
    assert [check.n for check in load("s").checks.waiting] == [250, 500, 1000]
    release.set()
    assert load("s").history == load("whole").history[:3]
    assert run("stream in.csv --state s --output out.csv") == 0
    assert not load("s").checks.waiting
    assert_same_run("out.csv")


def test_resuming_seeks(monkeypatch):
    Path("in.csv").write_text("n\n" + "1\n" * 10**6)
    assert run("stream in.csv --state s --no-output --no-check") == 0
    append("in.csv", "2\n")
    sizes, read = [], buffer.TextBuffer._read
    monkeypatch.setattr(
        buffer.TextBuffer, "_read", lambda *a: (d := read(*a), sizes.append(len(d)))[0]
    )
    assert run("stream in.csv --state s --no-output --no-check") == 0
    assert done("s") == 10**6 + 1
    assert 0 < sum(sizes) < 200_000


def test_groups_past_the_limit_get_the_pooled_g(monkeypatch, caplog):
    monkeypatch.setattr("online_eb.prior.groups.MAX_GROUPS", 2)
    Path("in.csv").write_text("g,n\na,1\nb,2\nc,3\na,4\n")
    assert run("stream in.csv --count n --by g --state s") == 0
    assert (load("s").n, load("s").group_labels) == (4, ["a", "b"])
    assert "no room for more groups" in caplog.text


def test_a_users_own_loop_resumes_exactly():
    table(500).to_csv("in.csv", index=False)
    for last in (137, 138, 499):
        with open_source("in.csv") as source, StateFolder("s") as state:
            model = state.resume(source, NewtonPoissonEB("n", "e", invalid="skip"))
            for x in source:
                model.learn_one(x)
                if x["id"] == last:
                    state.save(model, source)
                    model.learn_one(next(source, {}))  # lost in the "crash"
                    break
    whole = NewtonPoissonEB("n", "e", invalid="skip")
    whole.learn_many(table(500))
    assert (load("s").prior, load("s").n) == (whole.prior, 495)
    with open_source("in.csv") as source, StateFolder("s") as state:
        with pytest.raises(StateError, match="exposure = 'e'"):
            state.resume(source, NewtonPoissonEB("n"))
        assert state.resume(source, whole).n == 495
        assert list(source) == []
