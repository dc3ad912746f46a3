"""Whatever is in S3 must give what the same files give on a disk."""

import gzip
import io
import lzma
import pickle
import zipfile
from pathlib import Path, PurePosixPath

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset
import pyarrow.fs
import pytest
from processes import assert_same_model, done, run
from rigs.brokers import free_port
from rigs.waiting import wait_until
from s3 import S3, Bucket

from online_eb import InputError, NewtonPoissonEB, ServiceError, fit_files, load, open_source
from online_eb.jobs.files import inputs
from online_eb.jobs.fit import fitting
from online_eb.storage.atomic import replacing
from online_eb.storage.stores import StorePath, located

pytestmark = [pytest.mark.usefixtures("scratch"), pytest.mark.slow]

OPTIONS = "--count n --no-check"


@pytest.fixture(scope="module")
def server():
    server = S3()
    yield server
    server.stop()


@pytest.fixture(autouse=True)
def bucket(server, monkeypatch):
    for name, value in server.environment.items():
        monkeypatch.setenv(name, value)
    return Bucket()


@pytest.fixture
def table(rng):
    return pd.DataFrame({"n": rng.poisson(3, 600), "region": rng.choice(["a b", "é", "c%d"], 600)})


@pytest.fixture
def lake(scratch, table, bucket):
    """Partitions as pyarrow writes them, among things that are no data."""
    pyarrow.dataset.write_dataset(
        pa.table(table),
        "lake",
        format="parquet",
        partitioning=["region"],
        partitioning_flavor="hive",
    )
    Path("lake/_SUCCESS").touch()
    Path("lake/README.md").write_text("n\n99\n")
    Path("lake/_temporary").mkdir()
    Path("lake/_temporary/part-9.csv").write_text("n\n99\n")
    bucket.upload(Path("lake"))


def zipped(table):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("t.csv", table.to_csv(index=False))
    return file.getvalue()


def written_by(method):
    def write(table):
        file = io.BytesIO()
        getattr(table, method)(file)
        return file.getvalue()

    return write


FORMATS = {
    "a #1%20+?.csv": lambda table: table.to_csv(index=False).encode(),
    "t.jsonl": lambda table: table.to_json(orient="records", lines=True).encode(),
    "t.csv.gz": lambda table: gzip.compress(table.to_csv(index=False).encode()),
    "t.csv.xz": lambda table: lzma.compress(table.to_csv(index=False).encode()),
    "t.zip": zipped,
    "t.parquet": written_by("to_parquet"),
    "t.arrow": written_by("to_feather"),
    "t.xlsx": written_by("to_excel"),
}


@pytest.mark.parametrize("name", FORMATS)
def test_each_format_is_read_and_written_as_on_a_disk(bucket, table, name):
    bucket[name] = content = FORMATS[name](table)
    Path(name).write_bytes(content)
    assert run(f"fit '{name}' {OPTIONS} --output out.csv") == 0
    assert run(f"fit '{bucket}/{name}' {OPTIONS} --output {bucket}/new/out.csv") == 0
    assert bucket["new/out.csv"] == Path("out.csv").read_bytes()
    assert len(pd.read_csv("out.csv")) == len(table)


def test_a_text_file_of_many_blocks_is_read_whole(bucket, rng):
    counts = rng.poisson(3, 300_000)
    bucket["big.csv"] = pd.DataFrame({"n": counts, "x": rng.random(len(counts))}).to_csv().encode()
    fit_files(f"{bucket}/big.csv", NewtonPoissonEB("n"), output="out.parquet", check=False)
    assert pd.read_parquet("out.parquet").n.astype(int).tolist() == counts.tolist()


@pytest.mark.usefixtures("lake")
@pytest.mark.parametrize(
    "given", ["lake", "lake/", "lake/**/*.parquet", "lake/region=?*/*", "la*", "lake/**"]
)
def test_folders_and_patterns_give_the_same_rows_and_partitions(bucket, table, given):
    assert run(f"fit '{given}' {OPTIONS} --by region --output disk.csv") == 0
    assert run(f"fit '{bucket}/{given}' {OPTIONS} --by region --output store.csv") == 0
    assert Path("store.csv").read_text() == Path("disk.csv").read_text()
    sums = pd.read_csv("store.csv").groupby("region").n.sum()
    assert sums.to_dict() == table.groupby("region").n.sum().to_dict()


@pytest.mark.usefixtures("lake")
def test_workers_read_and_write_a_store_and_leave_no_parts(bucket, table, monkeypatch):
    monkeypatch.setattr(inputs, "_SPLIT_ROWS", 200)
    table.to_parquet("lake/groups.parquet", row_group_size=100)
    bucket.upload(Path("lake"))
    before = bucket.files()
    assert run(f"fit lake {OPTIONS} --output out.parquet --model m") == 0
    there = f"--output {bucket}/out/o.parquet --model {bucket}/out/m --workers 2"
    assert run(f"fit {bucket}/lake {OPTIONS} {there}") == 0
    assert bucket["out/o.parquet"] == Path("out.parquet").read_bytes()
    assert bucket.files() == [*before, "out/m", "out/o.parquet"]
    assert_same_model(f"{bucket}/out/m", "m")


@pytest.mark.usefixtures("lake")
def test_a_model_and_a_report_in_a_store_serve_the_other_commands(bucket, capsys):
    assert run(f"fit lake {OPTIONS} --output a.csv --model {bucket}/m --report {bucket}/r") == 0
    assert b"</html>" in bucket["r"]
    assert run(f"predict {bucket}/lake --model {bucket}/m --output {bucket}/b.csv") == 0
    assert bucket["b.csv"] == Path("a.csv").read_bytes()
    assert run(f"show {bucket}/m") == 0
    assert "600" in capsys.readouterr().out
    assert run(f"merge {bucket}/m --model {bucket}/all --no-check") == 0
    assert run(f"stream lake --start-from {bucket}/all --state s --no-output --no-check") == 0
    assert load("s").n == 1200


def test_a_stream_reads_each_object_once(bucket, start):
    line = f"stream {bucket}/in {OPTIONS} --state s --output out.csv"
    bucket["in/1.csv"] = b"n\n1\n2\n"
    assert run(line) == 0
    del bucket["in/1.csv"]
    bucket["in/day=2/2.csv"] = b"n\n1\n2\n"
    process = start(f"{line} --follow --checkpoint-seconds 0.1")
    wait_until(lambda: done("s") == 4)
    bucket["in/day=2/3.csv.gz"] = gzip.compress(b"n\n3\n")
    wait_until(lambda: done("s") == 5)
    process.kill()
    process.wait()
    assert run(line) == 0
    assert pd.read_csv("out.csv").n.tolist() == [1, 2, 1, 2, 3]


def test_a_stream_of_one_object_goes_on_only_if_it_has_grown(bucket, capsys):
    line = f"stream {bucket}/a.csv {OPTIONS} --state s --output out.csv"
    bucket["other.csv"] = b"n\n9\n"
    for content, code in [(b"n\n1\n", 0), (b"n\n1\n2\n", 0), (b"n\n5\n6\n7\n", 1)]:
        bucket["a.csv"] = content
        assert run(line) == code
    assert f"{bucket}/a.csv is not the file that this state has read" in capsys.readouterr().err
    assert pd.read_csv("out.csv").n.tolist() == [1, 2]
    with open_source(f"{bucket}/a.csv") as source:
        assert list(source) == [{"n": 5}, {"n": 6}, {"n": 7}]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit {b}/none.csv", "{b}/none.csv does not exist"),
        ("fit {b}/*.tsv", "{b}/*.tsv does not exist"),
        ("fit {b}-x/in.csv", "{b}-x/in.csv does not exist"),
        ("fit {b}/bad.csv --output {b}/out.csv", "{b}/bad.csv, line 3"),
        ("fit {b}/in.csv --output {b}/in.csv", "would overwrite"),
        ("fit {b} --output {b}/in.csv", "would overwrite"),
        ("fit {b}/in.csv --output {b}-x/a/out.csv", "cannot write {b}-x/a/out.csv"),
        ("fit nowhere://x/in.csv", "nowhere://x/in.csv is in no store that can be opened"),
        ("predict {b}/in.csv --model {b}/none", "{b}/none does not exist"),
        ("stream {b}/in.csv --state {b}/s", "a state folder must be on a disk"),
        ("stream {b}/in.csv --state s --output {b}/o.csv", "output file must be on a disk"),
    ],
)
def test_mistakes_are_named_and_nothing_is_written(bucket, capsys, line, message):
    bucket["in.csv"] = b"n\n1\n2\n"
    bucket["bad.csv"] = b"n\n1\n-2\n"
    assert run(f"{line.format(b=bucket)} --count n") == 1
    assert message.format(b=bucket) in capsys.readouterr().err
    assert bucket.files() == ["bad.csv", "in.csv"]
    assert not Path("s3:").exists()


def test_a_failure_while_writing_leaves_the_old_object(bucket):
    def write_half():
        with replacing(f"{bucket}/out.csv") as file:
            file.write(b"half")
            raise KeyboardInterrupt

    bucket["out.csv"] = b"old"
    with pytest.raises(KeyboardInterrupt):
        write_half()
    assert bucket["out.csv"] == b"old"


def test_options_and_a_password_in_the_address_are_used_and_never_shown(bucket, server):
    bucket["in.csv"] = b"n\n1\n"
    address = f"s3://key:hush@{bucket.name}/in.csv?scheme=http&endpoint_override=127.0.0.1:"
    path = pickle.loads(pickle.dumps(located(f"{address}{server.port}")))
    assert str(path) == f"{bucket}/in.csv"
    with path.open() as file:
        assert file.read() == b"n\n1\n"
    with pytest.raises(ServiceError, match=f"cannot use {bucket}/in.csv") as unreachable:
        located(f"{address}{free_port()}").exists()
    with pytest.raises(InputError, match="misspelt") as refused:
        located(f"{address}{server.port}&misspelt=1")
    assert "hush" not in f"{unreachable.value} {refused.value}"


def test_a_store_with_real_folders_gets_its_file_by_a_rename():
    model = NewtonPoissonEB()
    model.learn_many(np.arange(9))
    path = StorePath("hdfs://", PurePosixPath(Path.cwd(), "new", "m"), pyarrow.fs.LocalFileSystem())
    model.save(path)
    assert [file.name for file in Path("new").iterdir()] == ["m"]
    assert load(path).prior == load(Path("new/m").resolve().as_uri()).prior == model.prior


def test_an_upload_that_fails_halfway_leaves_the_old_object_and_nothing_else(bucket, monkeypatch):
    class Failing(io.BytesIO):
        def read(self, size):
            if self.tell():
                raise OSError("the disk has gone")
            return super().read(3)

    bucket["out.csv"] = b"old"
    Path("new").write_bytes(b"new rows")
    monkeypatch.setattr(Path, "open", lambda *_: Failing(b"new rows"))
    with pytest.raises(ServiceError, match="the disk has gone"):
        located(f"{bucket}/out.csv").upload(Path("new"))
    assert (bucket.files(), bucket["out.csv"]) == (["out.csv"], b"old")


def test_an_object_that_is_replaced_during_a_read_is_not_spliced(bucket):
    bucket["in.csv"] = b"1\n" * 2**20
    with located(f"{bucket}/in.csv").open() as file:
        file.read(10)
        bucket["in.csv"] = b"2\n" * 2**20
        with pytest.raises(ServiceError, match="replaced while it was being read"):
            file.read()


@pytest.mark.parametrize("in_store", [True, False])
def test_a_file_that_is_replaced_between_passes_is_refused(bucket, in_store, monkeypatch, capsys):
    def write(rows):
        bucket["in.csv"] = content = b"n\n" + b"1\n2\n" * rows
        Path("in.csv").write_bytes(content)

    write(250)
    teach = fitting.teach
    monkeypatch.setattr(fitting, "teach", lambda *given: (teach(*given), write(100)))
    assert run(f"fit {bucket if in_store else '.'}/in.csv {OPTIONS} --output out.csv") == 1
    assert "was changed while it was being read" in capsys.readouterr().err
    assert not Path("out.csv").exists()


def test_a_followed_prefix_may_be_empty_and_its_store_away(bucket, start):
    outage = """
import os
from online_eb.storage.stores import ServiceError, StorePath
entries = StorePath.entries
def failing(path):
    if os.path.exists("outage"):
        raise ServiceError("no answer")
    return entries(path)
StorePath.entries = failing
"""
    line = f"stream {bucket}/in {OPTIONS} --state s --no-output --follow --checkpoint-seconds 0.1"
    process = start(line, outage)
    wait_until(lambda: "waiting" in process.said)
    bucket["in/a.csv"] = b"n\n1\n"
    wait_until(lambda: done("s") == 1)
    Path("outage").touch()
    wait_until(lambda: "Waiting for the store" in process.said)
    bucket["in/b.csv"] = b"n\n2\n3\n"
    Path("outage").unlink()
    wait_until(lambda: done("s") == 3)


@pytest.mark.parametrize("given", ["in", "in/**/*.csv"])
@pytest.mark.parametrize("odd", ["in//b.csv", "in/./b.csv"])
def test_odd_keys_are_named_and_an_empty_object_hides_no_folder(bucket, given, odd, capsys):
    bucket["in"] = b""
    bucket["in/a.csv"] = bucket[odd] = b"n\n1\n2\n"
    assert run(f"fit {bucket}/{given} {OPTIONS} --output out.csv") == 0
    assert len(pd.read_csv("out.csv")) == 2
    assert "cannot be read" in capsys.readouterr().err


@pytest.mark.parametrize("secret", ["se/cret", "12/se/cret", "/se+cret"])
@pytest.mark.parametrize("rest", ["", "&bogus=1"])
def test_a_secret_with_a_slash_is_never_shown(bucket, server, secret, rest, capsys):
    options = f"?region=us-east-1&scheme=http&endpoint_override=127.0.0.1:{server.port}{rest}"
    assert run(f"fit s3://key:{secret}@{bucket.name}/absent.csv{options} {OPTIONS}") == 1
    said = capsys.readouterr().err
    assert bucket.name in said
    assert "cret" not in said


def test_a_file_address_may_hold_a_space():
    assert located("file:///a b.csv") == located("file:///a%20b.csv") == Path("/a b.csv")
