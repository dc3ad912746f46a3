"""Puts Arrow's awkward values through every command and output: `python typed_files.py`.

It needs nothing but the package, so CI also runs it in the plain install, which has no pandas.
"""

import contextlib
import csv
import decimal
import json
import tempfile
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from online_eb import open_source
from online_eb.cli import main

NANOSECONDS = pa.array([1_700_000_000_123_456_789, None], pa.timestamp("ns", "UTC"))
TEXTS = pa.array(['a "b"\n\\ and longer than twelve', None], pa.string_view())

# Each column, with the JSON that its first value comes out as. Its second value is null.
COLUMNS = {
    "view": (TEXTS, 'a "b"\n\\ and longer than twelve'),
    "category": (
        pa.DictionaryArray.from_arrays(
            pa.array([0, None], pa.uint32()), pa.array(["x"], pa.string_view())
        ),
        "x",
    ),
    "nanoseconds": (NANOSECONDS, "2023-11-14 22:13:20.123456789+00:00"),
    "seconds": (pa.array([86_400_000, None], pa.timestamp("ms")), "1970-01-02 00:00:00"),
    "last day": (pa.array([2**31 - 1, None], pa.date32()), "infinity"),
    "first moment": (pa.array([1 - 2**63, None], pa.timestamp("us", "Europe/Paris")), "-infinity"),
    "year 10000": (pa.array([2_932_897, None], pa.date32()), "10000-01-01"),
    "clock": (pa.array([1, None], pa.time64("ns")), "00:00:00.000000001"),
    "length": (pa.array([86_401 * 10**9 + 1, None], pa.duration("ns")), "1 day, 0:00:01.000000001"),
    "money": (pa.array([decimal.Decimal("1.50"), None]), "1.50"),
    "list": (pa.array([["a", None], None], pa.large_list(pa.string_view())), ["a", None]),
    "struct": (
        pa.StructArray.from_arrays([NANOSECONDS, TEXTS], ["at", "t"], mask=pa.array([False, True])),
        {"at": "2023-11-14 22:13:20.123456789+00:00", "t": 'a "b"\n\\ and longer than twelve'},
    ),
    "map": (pa.array([[("k", 1.5)], None], pa.map_(pa.string(), pa.float64())), [["k", 1.5]]),
}


def check():
    table = pa.table({"count": [1, 2], **{name: column for name, (column, _) in COLUMNS.items()}})
    bad = table.set_column(0, "count", pa.array([-1, 0]))[:1]  # a reject quotes its row
    with pa.ipc.new_file("in.arrow", table.schema) as writer:
        writer.write_table(pa.concat_tables([table, bad]))
    fit = "fit in.arrow --skip-invalid --no-check --model m --by category"
    lines = [f"{fit} --report report.html --output fit.parquet"]
    for kind in ("csv", "jsonl", "arrow"):
        lines.append(f"predict in.arrow --skip-invalid --model m --output predict.{kind}")
        lines.append(f"stream in.arrow --no-check --state {kind} --output stream.{kind}")
    lines.append("fit fit.parquet --skip-invalid --no-check --by nanoseconds --output again.jsonl")
    lines.append("fit in.arrow --events --unit view --skip-invalid --no-check --output units.csv")
    for line in lines:
        assert main([*line.split(), *["--count", "count"] * ("--events" not in line)]) == 0, line

    for name in ("predict", "stream", "again"):
        first, second, *_ = map(json.loads, Path(f"{name}.jsonl").read_text().splitlines())
        for column, (_, value) in COLUMNS.items():
            assert (first[column], second[column]) == (value, None), (name, column, first[column])
    with open("stream.csv", newline="") as file:
        first, second = csv.DictReader(file)
    assert (first["last day"], first["list"], second["struct"]) == ("infinity", '["a",null]', "")
    assert pq.read_table("fit.parquet")["nanoseconds"][:2].combine_chunks() == NANOSECONDS
    with open_source("in.arrow") as source:
        assert next(source)["last day"] == "infinity"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        check()
    print("Typed files pass through.")
