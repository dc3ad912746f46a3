"""Files as real tools write them: spaces, row names, totals, footers, archives and odd types."""

import bz2
import datetime
import gzip
import io
import json
import lzma
import subprocess
import sys
import zipfile
from pathlib import Path

import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st
from places import TESTS
from processes import json_lines, run

from online_eb import load
from online_eb.batch import Snapshot
from online_eb.io.values import json_texts

pytestmark = pytest.mark.usefixtures("scratch")

CASES = TESTS / "cases" / "files"


def case(name):
    return (CASES / name).read_bytes()


def zipped(**members):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


TABLE = b"id,count\na,3\nb,0\n"
PARQUET = pd.DataFrame({"count": [3, 0]}).to_parquet()
FIVE = "area,count\nA,3\nB,0\nC,7\nD,4\nE,5\n"
COUNTS = [3, 0, 7, 4, 5]

# The content, the flags, the counts to learn (None to refuse), and what is said.
FILES = {
    "uniq -c": (case("uniq_c.txt"), "", [12, 3, 1, 7], "no header"),
    "uniq -c by place": (case("uniq_c.txt"), "--count column_1", [12, 3, 1, 7], ""),
    "uniq -c of lines": ('      2 GET /a b,c\n     10 "x\n      1 \n', "--count n", [2, 10, 1], ""),
    "spaces": (case("spaces.txt"), "", [300, 120, 700], ""),
    "aligned": ('host      count\n web1 \t    3  \n"d b"    0\n', "", [3, 0], ""),
    "spaces, no header": ("web1 3\nweb2 0\n", "", [3, 0], "no header"),
    "either": ("12 200\n3 404\n", "", None, "--delimiter none or --delimiter space"),
    "either, under two words": ("all claims\n12 200\n3 404\n", "", None, "--delimiter"),
    "either, as one": ("12 200\n3 404\n", "--delimiter none", [12200, 3404], ""),
    "either, as two": ("12 200\n3 404\n", "--delimiter space --count column_1", [12, 3], ""),
    "thousands": ("count\n12 200\n3 404\n", "", [12200, 3404], ""),
    "thousands, two words": ("all claims\n1 200\n", "--count 'all claims'", [1200], ""),
    "a name with a space": ("claim count,id\n3,a b\n0,c d\n", "", [3, 0], ""),
    "a given mark": ("id~count\na,b~3\n", "--delimiter ~", [3], ""),
    "no mark": (TABLE, "--delimiter ab", None, "one ASCII character"),
    "R with tabs": (case("r_row_names.tsv"), "--count claims", [0, 3, 1], "row names"),
    "R, last empty": (
        case("r_row_names_empty_last.tsv"),
        "--count claims",
        [0, 3, 1, 0],
        "row names",
    ),
    "R with spaces": ('"n" "e"\n"a b" 3 1.5\n"c" 0 2\n', "--count n", [3, 0], "row names"),
    "R, one column": ('"n"\n"1" 3\n"2" 0\n', "--count n", [3, 0], "row names"),
    "trailing commas": ("id,n,e\n1,3,2,\n2,0,5,\n", "--count n", [3, 0], ""),
    "decimal commas": ("id,n,e\n1,3,1,5\n2,0,2,5\n", "--count n", None, "4 values"),
    "no header": (case("no_header.csv"), "", [3, 0, 12, 1], "no header"),
    "subtotals": (
        case("subtotals.txt"),
        "--count Deaths",
        [25, 30, 11, 12],
        "'Total South' is a total",
    ),
    "total first": (case("total_first.csv"), "", COUNTS, "'Total' is a total"),
    "total, source": (
        case("total_then_source.csv"),
        "",
        COUNTS,
        "'Source: area office' is a footer",
    ),
    "source alone": (FIVE + "Source: office, 2024\n", "", COUNTS, "is a footer"),
    "wide footer": (FIVE + "Note: a, b, and c\n", "--count count", COUNTS, "is a footer"),
    "plain footer": (FIVE + "Total,19\n\nArea office,2024\n", "", COUNTS, "is a footer"),
    "hidden parts": (FIVE + "F,:\nG,..\nTotal,25\n", "", COUNTS, "is a total"),
    "no label": (FIVE + ",19\n", "", COUNTS, "no label is a total"),
    "all areas": (FIVE + "All areas,19\n", "", COUNTS, "'All areas' is a total"),
    "a country": (FIVE + "Norway,19\n", "", [*COUNTS, 19], "is the sum of the other counts"),
    "pivot": ("r,y,count\nN,1,4\nN,2,5\nN,,9\nS,1,1\nS,,1\n,,10\n", "", [4, 5, 1], "is a total"),
    "totals lead": (
        "a,count\nTotal N,12\nx,5\ny,7\nTotal S,20\nz,9\nw,11\n",
        "",
        [5, 7, 9, 11],
        "'Total S'",
    ),
    "a firm": (case("total_name.csv"), "", [3, 0, 7, 4], "'Total Energies' is learnt"),
    "kept": (FIVE + "Total,19\n", "--keep-total", [*COUNTS, 19], ""),
    "two tables": (
        case("two_tables.csv"),
        "--count Views",
        None,
        "['Day', 'Views'] is the header of a second",
    ),
    "two tables apart": (FIVE + "\nday,clicks\nMon,9\n", "--count count", None, "second table"),
    "columns swapped": ("count,e\n1,2\ne,count\n3,4\n", "--count count", None, "second table"),
    "far format": (case("far_format.xlsx"), "", [1, 3], ""),
    "far space": (case("far_space.xlsx"), "", [1, 3], ""),
    "a date of infinity": (case("infinity_date.parquet"), "", [1, 3], ""),
    "unused twins": ("x,x,,,count\n0.5,a,,b,3\n", "", [3], ""),
    "xz": (lzma.compress(TABLE), "", [3, 0], ""),
    "bz2": (bz2.compress(TABLE[:9]) + bz2.compress(TABLE[9:]), "", [3, 0], ""),
    "zip": (
        zipped(**{"d/t.csv": TABLE, "__MACOSX/._t.csv": "", "README.txt": "a"}),
        "",
        [3, 0],
        "",
    ),
    "zipped Parquet": (zipped(**{"t.parquet": PARQUET}), "", [3, 0], ""),
    "gzipped Parquet": (gzip.compress(PARQUET), "", [3, 0], ""),
    "zip of two": (zipped(**{"a.csv": TABLE, "b.csv": TABLE}), "", None, "['a.csv', 'b.csv']"),
    "broken xz": (lzma.compress(TABLE)[:-20], "", None, "cannot be read"),
}


@pytest.mark.parametrize(("content", "flags", "counts", "message"), FILES.values(), ids=FILES)
def test_every_command_reads_a_file_alike(content, flags, counts, message, capsys):
    Path("in").write_bytes(content.encode() if isinstance(content, str) else content)
    for line, model in {
        "fit in --model m": "m",
        "stream in --state s --checkpoint-every 1": "s",
    }.items():
        code = run(f"{line} {flags} --no-check --output {model}.jsonl")
        said = capsys.readouterr().err
        assert message in said
        if counts is None:
            assert code == 1 or not load(model).n
        else:
            assert load(model).snapshot == Snapshot.from_counts(counts)
    if counts:
        assert run(f"predict in --model m {flags} --output p.jsonl") == 0
        assert json_lines("p.jsonl") == json_lines("m.jsonl")


def test_an_exposure_that_is_no_sum_shows_a_unit():
    Path("in.csv").write_text("firm,n,e\nA,3,1\nB,4,1\nTotal SA,7,1\n")
    assert run("fit in.csv --count n --exposure e --model m --no-check") == 0
    assert load("m").n == 3


@pytest.mark.parametrize("name", ["total_name.csv", "subtotals.txt", "total_then_source.csv"])
def test_where_a_stream_stops_decides_no_total(name):
    flags = f"--count {'Deaths' if name.startswith('sub') else 'cases'} --no-check"
    lines = case(name).splitlines(keepends=True) + [b"Zeta,2\n"] * name.startswith("total_name")
    for end in range(2, len(lines) + 1):
        Path("in").write_bytes(b"".join(lines[:end]))
        assert run(f"stream in {flags} --state s --output parts.csv") == 0
    assert run(f"stream in {flags} --state whole --output whole.csv") == 0
    assert Path("parts.csv").read_bytes() == Path("whole.csv").read_bytes()


def test_a_tallys_total_is_left_out():
    Path("in.csv").write_text("claims,policies\n0,70\n1,20\n2,10\nTotal,100\n")
    assert run("fit in.csv --count claims --frequency policies --model m --no-check") == 0
    assert load("m").n == 100


def test_huge_counts_get_a_report():
    assert run(f"fit {CASES / 'huge.csv'} --report r.html") == 0
    assert "Top units" in Path("r.html").read_text()


@pytest.mark.parametrize("command", ["fit in.csv", "stream in.csv --state s"])
def test_repeated_and_blank_names_become_unique(command):
    Path("in.csv").write_text("note,count,note,,note_2,\na,1,b,c,d,e\n")
    names = ["note", "count", "note_3", "column_4", "note_2", "column_6"]
    assert run(f"{command} --no-check --output out.jsonl") == 0
    pairs = json.loads(Path("out.jsonl").read_text(), object_pairs_hook=list)
    assert pairs[:6] == list(zip(names, "a1bcde", strict=True))
    assert run(f"{command.replace(' s', ' t')} --no-check --output out.parquet") == 0
    assert list(pd.read_parquet("out.parquet"))[:6] == names


def test_a_parquet_file_with_repeated_names():
    pq.write_table(pa.table([[1.5], [3], ["a"]], ["x", "count", "x"]), "in.parquet")
    assert run("fit in.parquet --no-check --output out.jsonl") == 0
    assert list(json_lines("out.jsonl")[0].items())[:3] == [("x", 1.5), ("count", 3), ("x_2", "a")]


@pytest.mark.parametrize("kind", ["parquet", "arrow"])
def test_parts_open_as_one_folder_when_fields_change(kind):
    records = [
        {"n": 1, "x": None},
        {"n": 2, "x": 5},
        {"n": 3, "x": 0.5},
        {"n": 4, "x": "a", "rate": True},
    ]
    for record in records:
        with open("in.jsonl", "a") as file:
            file.write(json.dumps(record) + "\n")
        assert run(f"stream in.jsonl --count n --state s --no-check --output out.{kind}") == 0
    table = pyarrow.dataset.dataset(f"out.{kind}", format=kind).to_table()
    assert table["x"].to_pylist() == [None, "5", "0.5", "a"]
    assert table["rate"].to_pylist() == [None, None, None, True]
    assert table["eb_rate"].null_count == 0
    if kind == "parquet":
        assert pl.read_parquet("out.parquet/*").shape == pd.read_parquet("out.parquet").shape


def test_sparks_last_date_passes_through():
    dates = pa.array([datetime.datetime(9999, 12, 31), datetime.datetime(1, 1, 1)])
    table = pa.table({"count": [1, 2], "until": dates})
    pq.write_table(table, "in.parquet", use_deprecated_int96_timestamps=True, store_schema=False)
    assert run("fit in.parquet --no-check --output out.parquet") == 0
    assert pq.read_table("out.parquet")["until"].to_pylist() == dates.to_pylist()


@pytest.mark.parametrize("kind", ["csv", "jsonl", "parquet", "arrow"])
def test_polars_own_arrow_files(kind):
    frame = pl.DataFrame({"count": [1, None, 3], "id": ["a", "b", "c"], "kinds": [["x"], [], None]})
    frame = frame.with_columns(
        g=pl.col("id").cast(pl.Categorical), h=pl.col("id").cast(pl.Enum(list("abc")))
    )
    frame.write_ipc("in.arrow")
    for line in (
        f"fit in.arrow --output out.{kind}",
        f"stream in.arrow --state s --output s.{kind}",
    ):
        assert run(f"{line} --by g --no-check") == 0
    readers = {
        "csv": pl.read_csv,
        "jsonl": pl.read_ndjson,
        "parquet": pl.read_parquet,
        "arrow": pl.read_ipc,
    }
    assert readers[kind](f"out.{kind}")["h"].to_list() == ["a", "b", "c"]


def test_typed_files_without_pandas():
    code = "import sys, runpy; sys.modules['pandas'] = None; "
    code += f"runpy.run_path({str(TESTS / 'typed_files.py')!r}, None, '__main__')"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-1500:]


VALUES = [
    st.text(),
    st.datetimes(),
    st.dates(),
    st.times(),
    st.booleans(),
    st.integers(-(2**63), 2**63 - 1),
]
VALUES += [st.timedeltas(-datetime.timedelta(10**6), datetime.timedelta(10**6))]


@given(
    st.sampled_from(VALUES).flatmap(
        lambda kind: st.lists(st.none() | st.lists(st.none() | st.fixed_dictionaries({"k": kind})))
    )
)
def test_json_made_in_arrow_is_what_python_makes(values):
    found = json_texts(pa.array([None, *values])[1:]).to_pylist()
    assert list(map(json.loads, found)) == json.loads(json.dumps(values, default=str))
