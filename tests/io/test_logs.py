"""Logs are recognised by their content, and taken apart as their writers meant."""

import gzip
import json
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from places import TESTS

from online_eb import InputError, open_source
from online_eb.io.formats.grammars import Pattern
from online_eb.io.formats.lines import GRAMMARS
from online_eb.io.formats.names import before_rotation
from online_eb.messages import Notes
from online_eb.records.times import TimeRule

pytestmark = pytest.mark.usefixtures("scratch")

REAL = TESTS / "cases" / "logs"
LINE = '192.0.2.1 - - [31/Jan/2024:09:30:00 +0100] "GET /a HTTP/1.1" 200 5'
TRACE = 'Traceback (most recent call last):\n  File "a.py", line 1\n\nValueError: x=1\n'


def read(text, name="in.log", **options):
    Path(name).write_bytes(text if isinstance(text, bytes) else text.encode())
    with open_source(name, **options) as source:
        return list(source)


def parsed(grammar, lines):
    cells, fits = GRAMMARS[grammar].parse(pa.array(lines, pa.string()), Notes(quiet=True))
    assert len(cells) == len(lines)
    return cells.records(), fits.tolist()


@pytest.mark.parametrize("name", ["nginx_combined.log", "nginx_extra.log"])
def test_what_nginx_wrote_gives_back_what_was_sent(name):
    rows = list(open_source(REAL / name))
    assert [(x["method"], x["path"], x["status"]) for x in rows] == [
        ("GET", "/shop", 200),
        ("POST", "/fail", 503),
        ("GET", "/café", 200),
        ("HEAD", "/", 200),
        ("GET", "/old", 200),
        ("GET", "/a b", 400),
        ("-", "-", 400),
        ("GET", "/latin\\xe9", 200),
    ]
    assert (rows[0]["query"], rows[0]["referer"]) == ("item=7&q=a%20b", "https://example.org/")
    assert (rows[1]["user"], rows[1]["bytes"], rows[1]["agent"]) == ("first last", 197, None)
    assert rows[2]["agent"] == 'say "hi" \\ \tthere'
    assert rows[0]["extra"] == ('"192.0.2.1, 192.0.2.2" 0.000' if "extra" in name else None)


@pytest.mark.parametrize("form", ["file", "traditional", "rfc3164", "rfc5424"])
def test_what_rsyslog_wrote_gives_back_what_was_sent(form):
    rows = list(open_source(REAL / f"rsyslog_{form}.log"))
    assert len(rows) == 8
    assert [(x["host"], x["program"], x["pid"], x["message"]) for x in rows[:2] + rows[3:4]] == [
        ("web1", "sshd", 812, "Failed password for root from 192.0.2.7"),
        ("web1", "kernel", None, "[  12.5] disk error: sda"),
        ("web2", "shop", 4001, "cart is full"),
    ]
    codes = [(x.get("facility"), x.get("severity")) for x in rows[:2]]
    assert codes == ([(4, 6), (0, 3)] if "rfc" in form else [(None, None)] * 2)
    assert np.isfinite(TimeRule().read([x["time"] for x in rows])).all()


def test_apaches_own_spellings_are_read():
    line = r'::1 - "" [31/Jan/2024:09:30:00 -0700] "GET /a\"b\\ HTTP/1.0" 304 - "-" "x\ty\\"'
    (row,) = read(line)
    assert (row["user"], row["path"], row["bytes"], row["agent"]) == (None, '/a"b\\', 0, "x\ty\\")
    (row,) = read(f"example.org:443 {LINE} 1234\r\n")
    assert (row["site"], row["client"], row["extra"]) == ("example.org", "192.0.2.1", 1234)


def test_a_sender_may_leave_out_its_host_or_its_time():
    rows = read("<13>Feb  3 09:30:00 cron[5]: ran\n<13>1 - - - - - -\n")
    assert [(x["host"], x["program"], x["message"]) for x in rows] == [
        (None, "cron", "ran"),
        (None, None, None),
    ]


texts = st.text(st.characters(codec="utf-8"), min_size=2, max_size=20)


def as_nginx_escapes(text):
    plain = set(range(32, 127)) - set(b'"\\')
    return "".join(chr(b) if b in plain else f"\\x{b:02X}" for b in text.encode())


def as_apache_escapes(text):
    short = {"\\x22": '\\"', "\\x5C": "\\\\", "\\x0A": "\\n", "\\x09": "\\t"}
    return "".join(short.get(as_nginx_escapes(c), as_nginx_escapes(c)) for c in text)


@given(texts, texts, texts, st.sampled_from([as_nginx_escapes, as_apache_escapes]))
def test_any_text_survives_an_access_log(user, referer, agent, escaped):
    line = (
        LINE.replace("- - [", f"- {escaped(user)} [") + f' "{escaped(referer)}" "{escaped(agent)}"'
    )
    (row,), fits = parsed("access", [line])
    assert fits == [True]
    assert (row["user"], row["referer"], row["agent"], row["path"]) == (user, referer, agent, "/a")


@given(texts, texts)
def test_any_text_survives_structured_data(value, message):
    for mark in '\\"]':
        value = value.replace(mark, f"\\{mark}")
    (row,), _ = parsed("syslog", [f'<11>1 - h p 1 - [a@1 k="{value}"] m{message}'])
    assert (row["message"], row["severity"], row["facility"]) == (f"m{message}", 3, 1)


@given(
    st.dictionaries(
        st.from_regex(r"[a-z][a-z_.]{0,5}", fullmatch=True),
        texts | st.integers(-(10**12), 10**12),
        min_size=1,
    )
)
def test_any_record_survives_logfmt(record):
    line = " ".join(f"{key}={json.dumps(value)}" for key, value in record.items())
    assert parsed("logfmt", [line]) == ([record], [True])


def test_logfmt_has_bare_keys_empty_values_and_codes():
    assert read('a=007 b= c d="" e=1.5 f=x=y g="C:\\dir"\n') == [
        {"a": "007", "b": "", "c": True, "d": "", "e": 1.5, "f": "x=y", "g": "C:\\dir"}
    ]
    assert parsed("logfmt", ['a="never closed', "at a=1"])[1] == [False, False]


@pytest.mark.parametrize("grammar", GRAMMARS)
@given(st.data())
def test_a_damaged_line_disturbs_no_other(grammar, data):
    lines = [*(REAL / "nginx_extra.log").read_text().splitlines(), 'a=1 b="c d"']
    lines += (REAL / "rsyslog_rfc5424.log").read_text().splitlines()
    line = data.draw(st.sampled_from(lines))
    start = data.draw(st.integers(0, len(line)))
    noise = data.draw(st.text('"\\[] =-<>x0é\0\t', max_size=4))
    damaged = line[:start] + noise + line[start + data.draw(st.integers(0, 9)) :]
    rows, fits = parsed(grammar, [damaged, *lines])
    assert (rows[1:], fits[1:]) == parsed(grammar, lines)


@pytest.mark.parametrize("unit", ['"', "\\", "a=", 'a="', " [", "a"])
def test_no_long_line_hangs_a_parser(unit):
    """Time that grew with the square of these lines' length would be hours."""
    lines = [start + unit * 10**6 for start in ("", "a=1 ", LINE, "<1>1 - a b c d [")]
    for grammar in GRAMMARS:
        parsed(grammar, lines)
    _, fits = Pattern("^(?P<x>(a+)+)b$").parse(pa.array(lines), Notes())
    assert not fits.any()


@pytest.mark.parametrize("name", ["in.log", "messages", "in.txt", "in.log.2.gz"])
def test_a_log_is_known_by_its_content_even_if_it_begins_in_a_stack_trace(name, caplog):
    text = (TRACE * 50 + f"{LINE}\n{TRACE}{LINE}").encode()
    rows = read(gzip.compress(text) if name.endswith("gz") else text, name)
    assert [row["path"] for row in rows] == ["/a", "/a"]
    (message,) = caplog.messages
    assert "153 of 155 lines did not match" in message


@pytest.mark.parametrize(
    "options", [{"delimiter": "space"}, {"no_header": True}, {"numbers": ["column_7"]}]
)
def test_a_log_can_still_be_cut_at_its_spaces(options):
    assert read(f"{LINE}\n" * 3, **options)[0]["column_7"] == 200


@pytest.mark.parametrize(
    "text", ["2024-01-31T09:30:00Z web1 5\n" * 3, "run=1 day=2\nhost count\na 1\nb 2\n"]
)
def test_a_table_is_not_taken_for_a_log(text):
    assert {"column_3", "count"} & read(text)[0].keys()


def test_a_pattern_may_have_other_groups_and_either_spelling_of_a_name():
    pattern = r"(WARN|ERROR) [(\]](?<host>\w+)\) \Q(\E(?P<n>\d+)(?i:X)?"
    assert read(b"ERROR (a) (12\nINFO\n\xe9 WARN (b) (3x\n", pattern=pattern) == [
        {"host": "a", "n": 12},
        {"host": "b", "n": 3},
    ]


@pytest.mark.parametrize(
    ("pattern", "problem"),
    [
        (r"\d+", "needs a named group"),
        (r"(?P<a>x)(?=y)", "no look-ahead"),
        (r"(?P<a>x", "cannot be used"),
        (r"(?P<a>x)(?P<a>y)", "name"),
        (r"(?P<a>nothing)", "none of the 2 line.*line 1: 'first line'"),
    ],
)
def test_a_pattern_that_cannot_work_is_explained(pattern, problem):
    with pytest.raises(InputError, match=problem):
        read("first line\nsecond\n", pattern=pattern)


def test_half_a_first_line_does_not_settle_the_format():
    Path("in.log").write_text(LINE[:30])
    with open_source("in.log", follow=True) as source:
        batches = source.batches()
        assert not len(next(batches))
        with open("in.log", "a") as file:
            file.write(LINE[30:] + "\n")
        assert next(rows for rows in batches if len(rows)).cells.value(0, "path") == "/a"


def test_a_folders_logs_are_read_unless_it_has_tables(caplog):
    Path("d").mkdir()
    for name in ("web1.log", "web1.log.1", "web2.log"):
        Path("d", name).write_text(LINE.replace("/a", f"/{name}") + "\n")
    Path("d/error.log").write_text("2024/01/31 09:30:00 [error] 7#7: no file\n")
    rows = list(open_source("d", message_fields=["file.name", "file.folder"]))
    assert [(x["file.folder"], x["file.name"]) for x in rows] == [
        ("d", "web1.log"),
        ("d", "web1.log"),
        ("d", "web2.log"),
    ]
    assert "error.log is not read" in caplog.text
    Path("d/a.csv").write_text("count\n3\n")
    assert list(open_source("d")) == [{"count": 3}]


def test_a_files_name_loses_its_rotation_and_nothing_else():
    rotated = ["a.log.3.gz", "a.log-20240131", "syslog.1", "a.csv.1"]
    assert list(map(before_rotation, rotated)) == ["a.log", "a.log", "syslog", "a.csv"]
    kept = ["10.0.0.1", "web.01", "node.eu-1", "10.0.0.1.log"]
    assert list(map(before_rotation, kept)) == kept


@given(st.lists(st.integers(10**9, 2 * 10**9), min_size=1), st.sampled_from([-7, 0, 5.5]))
def test_a_column_of_access_times_is_read_as_each_would_be(seconds, hours):
    zone = f"{int(hours):+03}{30 if hours % 1 else 0:02}"
    walls = [time.gmtime(second + 3600 * hours) for second in seconds]
    spelt = [time.strftime(f"%d/%b/%Y:%H:%M:%S {zone}", wall) for wall in walls]
    assert TimeRule().read(pa.array(spelt)).tolist() == seconds
    assert np.isnan(TimeRule().read(pa.array([*spelt, "31/Feb/2024:09:30:00 +0000"]))[-1])


@pytest.mark.parametrize(
    ("condition", "kept"),
    [
        ("n>=10", "bc"),
        ("n = 7", "ad"),
        ("n=007", "d"),
        ('n="7"', "a"),
        ("n!=7", "bce"),
        ("n=", "e"),
        ("n<8", "ad"),
        ("word~^x.z$", "a"),
        ("word!~y", "bde"),
        ("word=a and b", "b"),
        ("day>=2024-01-03", "cde"),
        ("word=__import__('os').abort()", ""),
    ],
)
def test_a_condition_compares_numbers_as_numbers_and_times_as_times(condition, kept):
    cells = zip(
        "abcde", ["7", "10", "1e3", "007", ""], ["xyz", "a and b", "y", "", "Y"], strict=True
    )
    rows = [f"{','.join(row)},{day} Jan 2024\n" for day, row in enumerate(cells, 1)]
    found = read("id,n,word,day\n" + "".join(rows), "in.csv", where=condition)
    assert "".join(row["id"] for row in found) == kept


@pytest.mark.parametrize(
    "condition", ["status", ">5", "a=>5", "a<>5", "level>warn", "a=1 and b=2", "a~(", "none=1"]
)
def test_a_condition_that_cannot_be_meant_is_refused(condition):
    with pytest.raises(InputError, match=r"where=|no column 'none'"):
        read("a,level\n1,x\n", "in.csv", where=condition)


@pytest.mark.parametrize("name", ["nginx_extra.log", "rsyslog_rfc5424.log", "rsyslog_file.log"])
@pytest.mark.parametrize("line", ["{}\r", "{} \n", "\x1b[1;31m{}\x1b[0m\n"])
def test_old_endings_padding_and_colours_change_no_row(name, line):
    lines = (REAL / name).read_text("utf-8").splitlines()
    assert read("".join(map(line.format, lines))) == list(open_source(REAL / name))
