"""Tables as people publish them, each of which once gave a wrong result with no word."""

import bz2
import gzip
import io
import lzma
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from processes import run

from online_eb import load

pytestmark = pytest.mark.usefixtures("scratch")


@pytest.fixture
def fit(capsys):
    def fitted(text, flags, name="in.csv", code=0):
        Path(name).write_bytes(text if isinstance(text, bytes) else text.encode())
        assert run(f"fit {name} {flags} --no-check --model m --output out.csv") == code
        return capsys.readouterr().err

    return fitted


def test_a_covariate_shows_the_decimal_comma_of_the_exposures(fit):
    text = "income\tn\tpop\n1.234,50\t3\t6.505\n2.100,25\t5\t2.310\n980,75\t1\t4.120\n"
    fit(text, "--count n --exposure pop --covariate income", "in.tsv")
    assert pd.read_csv("out.csv").rate.max() < 0.003


@pytest.mark.parametrize("spelling", ["{:.3f}%", "${:.3f}", "{:.3f} €"])
def test_a_sign_leaves_a_covariate_a_number(fit, rng, spelling):
    x = rng.uniform(1, 4, 200)
    table = pd.DataFrame({"n": rng.poisson(np.exp(x)), "x": map(spelling.format, x)})
    fit(table.to_csv(index=False), "--count n --covariate x")
    assert load("m").coefficients["x"] == pytest.approx(1, abs=0.1)


def test_a_covariate_that_reads_two_ways_is_refused_until_the_mark_is_given(fit, rng):
    x = rng.uniform(1, 4, 200)
    table = pd.DataFrame({"n": rng.poisson(np.exp(x)), "x": x})
    text = table.to_csv(index=False, sep=";", decimal=",", float_format="%.3f")
    assert "--decimal" in fit(text, "--count n --covariate x", code=1)
    fit(text, "--count n --covariate x --decimal ,")
    assert load("m").coefficients["x"] == pytest.approx(1, abs=0.1)


def test_an_age_of_999_moves_no_other_rate(fit, rng, capsys):
    ages = rng.integers(20, 80, 600)
    table = pd.DataFrame({"n": rng.poisson(np.exp(0.03 * ages - 1)), "age": ages})
    coded = table.assign(age=table.age.mask(table.index == 5, 999))
    assert "999 is far from all other" in fit(
        coded.to_csv(index=False), "--count n --covariate age"
    )
    assert load("m").coefficients["age"] == pytest.approx(0.03, abs=0.005)
    assert load("m").baseline_one({"age": 999}) == load("m").baseline_one({"age": None})
    rates = []
    for name, rows in {"plain": table, "coded": coded}.items():
        rows.to_csv(f"{name}.csv", index=False)
        assert run(f"stream {name}.csv --start-from m --state {name} --no-check") == 0
        written, said = capsys.readouterr()
        rates.append(pd.read_csv(io.StringIO(written)).rate.drop(5))
    assert "line 7, data row 6: '999' in column 'age'" in said
    assert list(rates[1]) == pytest.approx(list(rates[0]), rel=0.02)


def test_a_rare_indicator_and_a_long_tail_are_believed(fit, rng):
    table = pd.DataFrame({"n": rng.poisson(2, 500), "a": 0, "b": rng.lognormal(0, 1, 500)})
    table.loc[3, "a"] = 1
    assert "far from" not in fit(table.to_csv(index=False), "--count n --covariate a --covariate b")


@pytest.mark.parametrize("label", ["Total", "All policies"])
def test_a_rosters_total_is_left_out(fit, label):
    Path("roster.csv").write_text(f"policy,years\na,1\nb,2\nc,1\nd,1\n{label},5\n")
    flags = "--events --unit policy --roster roster.csv --exposure years"
    assert label in fit("policy\na\nb\nb\nc\n", flags)
    assert list(pd.read_csv("out.csv").policy) == list("abcd")
    fit("policy\na\nb\nb\nc\n", f"{flags} --keep-total")
    assert len(pd.read_csv("out.csv")) == 5


@pytest.mark.parametrize(
    ("row", "flags", "learnt"),
    [
        ("Ruritania,100,20", "--exposure e", 4),
        ("Ruritania,60,20", "--exposure e", 5),
        ("State - All Hospitals,100,20", "", 4),
        ("Ruritania,100,20", "", 5),
    ],
)
def test_a_total_in_the_middle_is_told_by_its_sums(fit, row, flags, learnt):
    said = fit(f"name,e,n\na,10,2\n{row}\nb,20,4\nc,30,6\nd,40,8\n", f"--count n {flags}")
    assert load("m").n == learnt
    assert ("is a total" in said) == (learnt == 4)


@pytest.mark.parametrize("padding", ["", "\t\t"])
def test_a_footer_of_prose_is_not_written(fit, padding):
    rows = "".join(f"\tArea {k}\t{k}\n" for k in range(40))
    footer = "".join(f'"{line}"{padding}\n' for line in ["---", "Table: deaths", "Year: 2020"])
    said = fit(f"Notes\tArea\tDeaths\n{rows}{footer}", "--count Deaths", "in.txt")
    assert len(pd.read_csv("out.csv")) == 40
    assert "The last 3 lines" in said
    assert "biased" not in said


@pytest.mark.parametrize("flags", ["", "--unit area"])
def test_zeros_that_are_hidden_too_are_noticed(fit, rng, flags):
    counts = rng.poisson(np.tile(rng.gamma(0.5, 20, 100), 3))
    table = pd.DataFrame({"area": np.tile(range(100), 3), "n": np.where(counts < 10, "*", counts)})
    text = table.to_csv(index=False)
    assert "--suppressed 0-9" in fit(text, f"--count n {flags} --suppressed 1-9")
    assert "zero" not in fit(text, f"--count n {flags} --suppressed 0-9")


def test_absent_rows_are_noticed_and_the_advice_fills_them_in(fit, rng):
    units, years = np.indices((200, 10)).reshape(2, -1)
    table = pd.DataFrame({"unit": units, "year": 2010 + years, "n": rng.poisson(0.6, 2000)})
    columns = "--count n --unit unit --time year"
    said = fit(table.query("n > 0").to_csv(index=False), columns)
    assert "within chance" not in said
    (advice,) = re.findall(r"with (--window.*), which", said)
    assert run(f"stream in.csv {columns} {advice} --state s --no-output --no-check") == 0
    assert load("s").table()["rate"].to_numpy().mean() == pytest.approx(0.6, rel=0.15)


def test_covariates_that_explain_everything_are_not_called_equal_rates(fit):
    x = np.linspace(-2, 2, 100)
    table = pd.DataFrame({"x": x, "n": np.exp(2 + x).round().astype(int)})
    said = fit(table.to_csv(index=False), "--count n --covariate x")
    assert "no spread in 'n' beyond the covariates" in said
    assert "same rate" not in said


@pytest.mark.parametrize("codec", [lzma, bz2, gzip])
def test_every_stream_of_a_compressed_file_is_read_or_refused(fit, codec):
    first, second = codec.compress(b"n\n" + b"1\n" * 100), codec.compress(b"2\n" * 100)
    padding = b"\0" * 4 if codec is lzma else b""
    fit(first + padding + second + padding, "--count n")
    assert load("m").n == 200
    for damaged in (second[:-9], b"xx" + second[2:], second[:12] + b"\xff" * 9 + second[21:]):
        assert "cannot be read" in fit(first + damaged, "--count n", code=1)


def test_a_range_past_the_limit_is_called_that(fit):
    assert "from 0 to 10,000" in fit("n\n3\n1-10001\n", "--count n", code=1)


@pytest.mark.parametrize("flags", ["--count n", "--count absent", ""])
def test_an_unpacked_file_does_not_outlive_an_error(flags, start, monkeypatch):
    Path("in.parquet.gz").write_bytes(gzip.compress(pd.DataFrame({"n": [1, -1]}).to_parquet()))
    Path("scratch").mkdir()
    monkeypatch.setenv("TMPDIR", str(Path("scratch").resolve()))
    assert start(f"fit in.parquet.gz {flags} --no-check").finish() == 1
    assert not list(Path("scratch").iterdir())
