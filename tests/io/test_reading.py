import csv
import datetime
import decimal
import gzip
import io
import json
import zipfile
from pathlib import Path

import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st
from processes import json_lines, run

from online_eb import load, open_source
from online_eb.batch import Snapshot
from online_eb.errors import OnlineEBError
from online_eb.io.formats.delimited import DelimitedReader
from online_eb.io.formats.json import JsonReader, parse_objects

pytestmark = pytest.mark.usefixtures("scratch")

CLEAN = "id,n,e\n007,3,1.5\nZoë,0,2\nc,1200,1250.25\n"
EXPECTED = Snapshot.from_counts([3, 0, 1200], [1.5, 2, 1250.25])
OBJECTS = [
    {"id": "007", "n": 3, "e": 1.5},
    {"id": "Zoë", "n": 0, "e": 2},
    {"id": "c", "n": 1200, "e": 1250.25},
]
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
LINES = "".join(json.dumps(x, ensure_ascii=False) + "\n" for x in OBJECTS)


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


SHEET = [list(OBJECTS[0]), *(list(x.values()) for x in OBJECTS)]
AS_SAVED = {
    "bom.csv": CLEAN.encode("utf-8-sig"),
    "utf16.csv": CLEAN.encode("utf-16"),
    "utf16-no-bom.csv": CLEAN.encode("utf-16-be"),
    "utf32.csv": CLEAN.encode("utf-32"),
    "windows.csv": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "mac.csv": CLEAN.replace("\n", "\r"),
    "doubled.csv": CLEAN.replace("\n", "\r\r\n"),
    "unended.csv": CLEAN.strip(),
    "a.csv.gz": gzip.compress(CLEAN[:15].encode()) + gzip.compress(CLEAN[15:].encode()),
    "a.csv.zst": pa.compress(CLEAN.encode("utf-16"), "zstd", asbytes=True),
    "no-extension": CLEAN,
    "semicolons.csv": SEMICOLONS,
    "grouped.csv": SEMICOLONS.replace("1200", "1.200").replace("1250", "1.250"),
    "spaced.csv": SEMICOLONS.replace("1200", "1\u202f200").replace("1250", "1 250"),
    "swiss.csv": CLEAN.replace("1200", "1'200"),
    "english.csv": CLEAN.replace("1200", '"1,200"').replace("1250.25", '"1,250.25"'),
    "floats.csv": CLEAN.replace(",3,", ",3.0,").replace("1200", "1.2e3"),
    "three-places.csv": CLEAN.replace(",3,", ",3.000,").replace(",0,", ",0.000,"),
    "tabs.txt": CLEAN.replace(",", "\t"),
    "pipes.csv": CLEAN.replace(",", "|"),
    "declared.csv": "sep=~\r\n" + CLEAN.replace(",", "~"),
    "padded.csv": CLEAN.replace("id,n,e", 'id, N ,"E"').replace(",3,", ', "3" , '),
    "titled.csv": "Claims, by policy, 2025\nn\n\nPrinted:,2026\n" + CLEAN,
    "titled-wide.csv": "Claims;;\n;;\n" + SEMICOLONS,
    "empty-rows.csv": "\n" + CLEAN.replace("2\n", "2\n\n,,\n  \n") + "\n\n\x1a",
    "trailing.csv": CLEAN.replace("\n", ",,\n"),
    "trailing-rows.csv": CLEAN.replace("5\n", "5,\n"),
    "missing.csv": CLEAN + "".join(f"x,{na},1\n" for na in ["NA", "#N/A", "null", "NaN", "-", ""]),
    "joined.csv": CLEAN.replace("\nc,", "\nid,n,e\nc,"),
    "total.csv": CLEAN + "Grand Total:,1203,1253.75\nSource: our books\n",
    "a.jsonl": LINES,
    "windows.jsonl": LINES.replace("\n", "\r\n\r\n").encode("cp1252"),
    "texts.jsonl": LINES.replace('"n": 3', '"N ": "3"'),
    "lines.json": LINES.encode("utf-8-sig"),
    "array.json": json.dumps(OBJECTS),
    "array.jsonl.gz": gzip.compress(json.dumps(OBJECTS, indent=1).encode("utf-16")),
    "indented.json": "\n".join(json.dumps(x, indent=2) for x in OBJECTS),
    "a.xlsx": workbook(data=SHEET),
    "notes.xlsx": workbook(
        notes=[["Read me"]],
        data=[[None, "Claims"], [], *([None, *row] for row in SHEET), [None, "Total", 1203, 9]],
    ),
}


def write(name, content):
    Path(name).write_bytes(content.encode() if isinstance(content, str) else content)


@pytest.mark.parametrize("name", AS_SAVED)
def test_a_file_as_saved_gives_the_clean_files_result(name):
    write(name, AS_SAVED[name])
    options = "--count n --exposure e --no-check"
    assert run(f"fit {name} {options} --model m --output fit.jsonl") == 0
    assert run(f"stream {name} {options} --state s --output stream.jsonl") == 0
    assert run(f"predict {name} --model m --output predict.jsonl") == 0
    assert load("m").snapshot == load("s").snapshot == EXPECTED
    for output in ("fit", "stream", "predict"):
        rows = [row for row in json_lines(f"{output}.jsonl") if row["rate"] is not None]
        assert [row["id"] for row in rows] == ["007", "Zoë", "c"]


@pytest.mark.parametrize(
    ("content", "options", "counts", "message"),
    [
        ("3\n0\n12\n", "", [3, 0, 12], "has no header"),
        ("3\n0\n12\n", "--count claims", [3, 0, 12], "called ['claims']"),
        ("Visits\n1,234\n5\n", "", [1234, 5], "1,000 is read as a thousand"),
        ("id,Count,x\n1,2,3\n", "", [2], "from column 'Count'"),
        ("policy_id,year,zone,claims,e\n5,2020,01,2,0.5\n", "", [2], "from column 'claims'"),
        ("a,3\nb,4\n", "--count column_2", [3, 4], "has no header"),
        ("a,3\nb,4\n", "", [3, 4], "from column 'column_2'"),
        ("a,3\nb,4\n", "--count 3", [4], "looks like data. If it is, use --no-header"),
        ("area,2019\nb,4\n", "", None, "say which column"),
        ("a,2019\nb,4\n", "--no-header", [2019, 4], ""),
        ("id,a,b\nx,1,2\n", "", None, "--count. It could be ['a', 'b']"),
        ("n,N\n1,2\n", "--count N", [2], ""),
        ("n,n\n1,2\n", "--count n", None, "more than one column 'n'"),
        (
            "id,n\na,1.234\n",
            "--count n",
            None,
            "could mean 1.234 or 1234: say which with --decimal",
        ),
        ("id;n\na;1,234\n", "--count n", None, "--decimal"),
        ("id,n\na,1.234\n", "--count n --decimal ,", [1234], ""),
        ("id,n\na,2.000\n", "--count n --decimal .", [2], ""),
        ("n;e\n1;1.234\n", "--count n --exposure e", None, "--decimal"),
        ("id,n\na,0x10\n", "--count n", None, "line 2, data row 1: '0x10' in column 'n' is not a"),
        ("id,n\na,1\nb,1,234\n", "--count n", None, "line 3, data row 2: the row has 3 values"),
        ('id,n\n"a,1\nb,2\n', "--count n", None, "a quote opens a value and is never closed"),
        ('id,n\n"a,1\n"b,2\nc,3\n', "--count n --skip-invalid", [3], "2 were invalid"),
        ("id,n,note\na,1\nb,2,x\n", "--count n", [1, 2], "fewer values than its header"),
        ("id,n\na,1\nTOTAL,1\n", "--count n", [1], "'TOTAL' is a total"),
        ("id,n\na,1\nTotal,4\n", "--count n --keep-total", [1, 4], ""),
        ("id,n\nTotal,4\nTotally,1\n", "--count n", [1, 4], ""),
        ("id,n\na,1\nb,2\nc,3\n,6\n", "--count n", [1, 2, 3], "no label is a total"),
        ("id,n\na,1\nb,2\nc,3\nd,6\n", "--count n", [1, 2, 3, 6], "is the sum of the other counts"),
        ("id,n\né,1\n".encode("cp1252"), "--count n", [1], "read as Windows-1252; --encoding"),
        ("id,иск\na,1\n".encode("cp1251"), "--count иск", None, "--encoding"),
        ("id,иск\na,1\n".encode("cp1251"), "--count иск --encoding cp1251", [1], ""),
        ("n\n1\n", "--encoding klingon", None, "not an encoding"),
        (gzip.compress(b"n\n" + b"1\n" * 9)[:-9], "", None, "cannot be read"),
        (b"\x7fELF\x02\x01\x01\x00", "", None, "is not text"),
        ('[{"n": 1}, {"n": 2}', "--count n", None, "before all its brackets are closed"),
        ('{"n": 1}\n{"n": \n', "--count n", None, "line 2, data row 2: not JSON"),
        ('{"n": true}\n', "--count n", None, "True in column 'n' is not a number"),
        ('{"a": {"n": 1}}\n', "--count n", None, "its columns are ['a.n']"),
        ('{"a": {"n": 1}}\n{"a.n": 2}\n{}', "--count a.n", [1, 2], ""),
        ("[1, 2, 3]", "", [1, 2, 3], ""),
        (workbook(a=[["n"], [1]], b=[["n"], [2]]), "--count n", None, "--sheet: ['a', 'b']"),
        (workbook(a=[["n"], [1]], b=[["n"], [2]]), "--count n --sheet B", [2], ""),
        (workbook(a=[["n"], [1]]), "--sheet z", None, "no sheet 'z'"),
        (b"PK\x03\x04 and no more", "", None, "cannot be read as a workbook"),
        (b"PAR1 and no more", "", None, "cannot be read"),
    ],
    ids=lambda value: "bytes" if isinstance(value, bytes) else repr(value)[:30],
)
def test_what_is_open_to_doubt_is_said(content, options, counts, message, capsys):
    write("in", content)
    assert run(f"fit in {options} --model m --no-check") == (counts is None)
    assert message in capsys.readouterr().err
    assert counts is None or load("m").snapshot == Snapshot.from_counts(counts)


def test_other_columns_pass_through_and_formulas_are_defused(capsys):
    cells = ["007", "01/02/2024", " x ", "-3", "-1,5", "+1e3", "-", 'a"b\nc', "NA"]
    formulas = ["=1+1", "+A1", "-2+3", "@SUM(A1)", " =1", "\t1+1", "-cmd|' /C calc'!A0"]
    with open("in.csv", "w", newline="") as file:
        csv.writer(file).writerows([["=x", "n"], *([cell, 1] for cell in cells + formulas)])
    assert run("fit in.csv --count n --no-check") == 0
    out = [row[0] for row in csv.reader(io.StringIO(capsys.readouterr().out, newline=""))]
    assert out == ["'=x", *cells, *(f"'{formula}" for formula in formulas)]


def test_json_values_pass_through_with_their_types():
    records = [{"n": 1, "id": 10**25, "x": [1, {"a": None}]}, {"n": 2, "ok": True, "rate": "x"}]
    write("in.jsonl", "\n".join(map(json.dumps, records)))
    for kind in ("jsonl", "parquet"):
        assert run(f"fit in.jsonl --count n --no-check --output out.{kind}") == 0
    for record, row in zip(records, json_lines("out.jsonl"), strict=True):
        assert list(row.items())[:-3] == list(record.items())
        assert list(row)[-3:] == ["eb_rate", "rate_low", "rate_high"]
    table = pq.read_table("out.parquet").to_pydict()
    assert (table["n"], table["ok"], table["id"]) == ([1, 2], [None, True], [str(10**25), None])


def test_in_one_column_a_blank_line_keeps_its_place(capsys):
    write("in.csv", "n\n1\n\n2\n\n\n")
    assert run("fit in.csv --no-check") == 0
    assert [line.split(",")[0] for line in capsys.readouterr().out.splitlines()] == [
        "n",
        "1",
        "",
        "2",
    ]


def test_types_may_change_far_down_and_between_files():
    write("a.csv", "id,n\n" + "1,2\n" * 700_000 + "x,3.0\n")
    pq.write_table(pa.table({"N": [4.0], "id": [5], "day": [datetime.date(2026, 1, 2)]}), "b.pq")
    assert run("fit a.csv b.pq --count n --no-check --model m --output out.parquet") == 0
    assert load("m").snapshot == Snapshot.from_counts([2, 3, 4], frequencies=[700_000, 1, 1])
    last = pq.read_table("out.parquet", columns=["id", "n", "day"])[-2:].to_pydict()
    assert last == {"id": ["x", "5"], "n": ["3.0", "4"], "day": [None, datetime.date(2026, 1, 2)]}


@pytest.mark.parametrize("sink", ["csv", "jsonl", "parquet", "arrow"])
@pytest.mark.parametrize(
    "column",
    [
        pa.array([3, None, 7], pa.uint64()),
        pa.array([3, float("nan"), 7], pa.float32()),
        pa.array([decimal.Decimal("3.000"), None, decimal.Decimal(7)], pa.decimal128(20, 3)),
        pa.array(["3", None, "7"]).dictionary_encode(),
        pa.array(["3", "NA", " 7"], pa.large_string()),
        pa.array([{"x": 3}, None, {"x": 7}]),
    ],
    ids=lambda column: str(column.type),
)
def test_parquet_types(column, sink):
    other = {"b": [b"\xff", None, b""], "at": [datetime.datetime(2026, 1, 2)] * 3, "l": [[1]] * 3}
    pq.write_table(pa.table({"n": column, **other}), "in.parquet", row_group_size=2)
    name = "n.x" if pa.types.is_struct(column.type) else "n"
    assert run(f"fit in.parquet --count {name} --by n --no-check --model m --output o.{sink}") == 0
    assert load("m").snapshot.pooled() == Snapshot.from_counts([3, 7])
    if sink == "parquet":
        assert pq.read_table("o.parquet").schema.types[:4] == pq.read_schema("in.parquet").types


@pytest.mark.parametrize("link", [Path.symlink_to, Path.hardlink_to])
def test_no_name_for_the_input_is_overwritten(link, capsys):
    write("in.csv", CLEAN)
    link(Path("other.csv"), "in.csv")
    assert run("fit in.csv --count n --output other.csv") == 1
    assert run("fit in.csv --count n --report other.csv") == 1
    assert run("stream in.csv --count n --state s --output other.csv") == 1
    assert capsys.readouterr().err.count("would overwrite") == 3
    assert Path("in.csv").read_text() == CLEAN


CELLS = st.text('ab é,;|\t"\r\n0', max_size=6)


@given(
    st.lists(st.tuples(CELLS, st.integers(0, 10**6), CELLS), min_size=1, max_size=30),
    st.sampled_from(",;|\t"),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["csv", "jsonl", "json"]),
    st.data(),
)
def test_any_table_is_read_back_and_resumed_anywhere(
    tmp_path_factory, rows, mark, ending, encoding, kind, data
):
    records = [{"a": a or None, "n": n, "b": b or None} for a, n, b in rows]
    text = io.StringIO()
    if kind == "csv":
        quoting = csv.QUOTE_MINIMAL if ending == "\r\n" else csv.QUOTE_NONNUMERIC
        writer = csv.writer(text, delimiter=mark, lineterminator=ending, quoting=quoting)
        writer.writerows([("a", "n", "b"), *rows])
    else:
        dumps = [json.dumps(record, ensure_ascii=False) for record in records]
        text.write(ending.join(dumps) if kind == "jsonl" else f"[{f',{ending}'.join(dumps)}]")
    path = tmp_path_factory.mktemp("table") / f"in.{kind}"
    path.write_bytes(text.getvalue().encode(encoding))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(JsonReader, "block_bytes", data.draw(st.integers(1, 400)))
        patch.setattr(DelimitedReader, "block_bytes", data.draw(st.integers(1, 400)))
        with open_source(path, numbers=["n"]) as source:
            read = [next(source) for _ in range(data.draw(st.integers(0, len(rows))))]
            position = json.loads(json.dumps(source.position))
        with open_source(path, numbers=["n"]) as source:
            source.seek(position)
            assert read + list(source) == records


@given(
    st.integers(0, 10**12),
    st.sampled_from(["", "{:,}", "{:_}", "{}.0", " {} ", "{:e}"]),
    st.sampled_from(".,"),
)
def test_any_spelling_of_a_count(tmp_path_factory, count, spelling, point):
    text = (spelling or "{}").format(count).replace("_", " ")
    expected = float(text.replace(",", "").replace(" ", ""))
    text = text.translate(str.maketrans(".,", ",.")) if point == "," else text
    path = tmp_path_factory.mktemp("number") / "in.csv"
    path.write_text(f"id|n\na|{text}\n")
    with open_source(path, numbers=["n"], decimal=point) as source:
        assert next(source)["n"] == expected


@given(
    st.lists(st.sampled_from([b"", b"{}", b"{},{}", b"{}{}", b'{"a":[1', b"2]}", b"1,2,3", b"7"]))
)
def test_no_json_text_disturbs_its_neighbours(texts):
    objects, faults = parse_objects(texts, "n")
    assert objects == [{"n": 7} if text == b"7" else {} for text in texts]
    assert list(faults) == [row for row, text in enumerate(texts) if text not in (b"{}", b"7")]


def parquet_bytes():
    file = io.BytesIO()
    pq.write_table(pa.Table.from_pylist(OBJECTS), file)
    return file.getvalue()


@pytest.mark.parametrize("name", ["bom.csv", "utf16.csv", "a.csv.gz", "array.json", "a.xlsx", "pq"])
@given(st.lists(st.tuples(st.floats(0, 1), st.binary(max_size=3), st.integers(0, 3)), max_size=3))
def test_a_damaged_file_gives_rows_or_a_clear_error(tmp_path_factory, name, edits):
    content = AS_SAVED.get(name) or parquet_bytes()
    content = content.encode() if isinstance(content, str) else content
    for share, new, removed in edits:
        at = int(share * len(content))
        content = content[:at] + new + content[at + removed :]
    path = tmp_path_factory.mktemp("damage") / name
    path.write_bytes(content)
    try:
        with open_source(path) as source:
            outcome = all(isinstance(record, dict) for record in source)
    except OnlineEBError as error:
        outcome = name in str(error)
    assert outcome


def bomb(size):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as package:
        package.writestr("xl/worksheets/sheet1.xml", "x")
        package.filelist[0].file_size = size
    return file.getvalue()


CAPPED = "import resource; resource.setrlimit(resource.RLIMIT_DATA, (2**30, 2**30))"
PAST_A_LIMIT = {
    "line.csv.gz": lambda: gzip.compress(b"n\n1\n") + gzip.compress(b"1" * 2**24) * 400,
    "line.json.gz": lambda: gzip.compress(b'[{"n": "') + gzip.compress(b"a" * 2**24) * 400,
    "header.csv": lambda: "n" * 2**25,
    "columns.csv": lambda: "n," * 500_000 + "n\n1\n",
    "columns.jsonl": lambda: "".join(f'{{"n": 1, "k{i}": 1}}\n' for i in range(100_000)),
    "nested.jsonl": lambda: '{"n": 1, "x": ' + "[" * 10**6 + "]" * 10**6 + "}\n",
    "count.csv": lambda: "n\n1" + "0" * 16 + "\n",
    "bomb.xlsx": lambda: bomb(2**31),
    "diagonal.xlsx": lambda: workbook(a=[["n"], *({k: 1} for k in range(1, 9000))]),
}


@pytest.mark.parametrize("name", PAST_A_LIMIT)
@pytest.mark.slow
def test_past_a_limit_is_refused_under_a_memory_cap(name, start):
    write(name, PAST_A_LIMIT[name]())
    process = start(f"fit {name} --count n", prelude=CAPPED)
    assert process.finish() == 1
    assert "limit of" in process.said
    assert "Traceback" not in process.said


def test_a_huge_model_file_is_refused_unread(start):
    with open("m", "wb") as file:
        file.write(b"\x89OEB\r\n\x1a\n")
        file.truncate(2**35)
    process = start("show m", prelude=CAPPED)
    assert process.finish() == 1
    assert "above a model's limit" in process.said


@pytest.mark.parametrize("command", ["fit in.csv", "stream in.csv --state s"])
def test_a_closed_pipe_ends_quietly(command, start):
    write("in.csv", "n\n" + "1\n" * 100_000)
    process = start(f"{command} --count n --no-check", stdout=-1)
    assert process.stdout.readline() == b"n,rate,rate_low,rate_high\n"
    process.stdout.close()
    assert (process.finish(), process.said) == (141, "")


def test_fit_reads_standard_input(start):
    process = start("fit - --count n --exposure e --no-check --model m", stdin=-1)
    process.communicate(AS_SAVED["a.csv.gz"])
    assert load("m").snapshot == EXPECTED
