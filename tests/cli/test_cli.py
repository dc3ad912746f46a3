import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from processes import run

from online_eb import discoveries, load
from online_eb.batch import DirichletProcessEB

FORMATS = {
    "csv": (lambda d, p: d.to_csv(p, index=False), pd.read_csv),
    "tsv": (lambda d, p: d.to_csv(p, index=False, sep="\t"), pd.read_table),
    "jsonl": (
        lambda d, p: d.to_json(p, orient="records", lines=True),
        lambda p: pd.read_json(p, lines=True),
    ),
    "parquet": (pd.DataFrame.to_parquet, pd.read_parquet),
    "arrow": (pd.DataFrame.to_feather, pd.read_feather),
}


pytestmark = pytest.mark.usefixtures("scratch")


@pytest.mark.parametrize("source", FORMATS)
@pytest.mark.parametrize("sink", FORMATS)
def test_every_format_to_every_other(source, sink):
    data = pd.DataFrame({"id": ['a,"b"', "é\nx", "c"], "n": [3, None, 0], "e": [1.5, 1, 2]})
    FORMATS[source][0](data, f"in.{source}")
    assert (
        run(f"fit in.{source} --count n --exposure e --output out.{sink} --model m --no-check") == 0
    )
    out = FORMATS[sink][1](f"out.{sink}")
    assert list(out) == ["id", "n", "e", "rate", "rate_low", "rate_high"]
    assert out["id"].tolist() == data["id"].tolist()
    assert out["rate"].isna().tolist() == [False, True, False]
    assert out["rate"][0] == pytest.approx(load("m").predict_one({"n": 3, "e": 1.5}))


def test_row_order_and_frequency_tables_give_one_model(rng):
    data = pd.DataFrame({"n": rng.poisson(rng.gamma(2, 2, 3000))})
    data.to_csv("a.csv", index=False)
    data.sort_values("n").to_csv("b.csv", index=False)
    data.value_counts().rename("units").to_csv("c.csv")
    for name, extra in [("a", ""), ("b", ""), ("c", "--frequency units")]:
        assert run(f"fit {name}.csv --count n --model {name} {extra}") == 0
    assert load("a").prior == load("b").prior == load("c").prior


@pytest.mark.parametrize("bad", ["-1", "2.5", "inf", "many"])
def test_a_bad_row_is_named_or_skipped(bad, capsys):
    Path("in.csv").write_text(f"id,n\n007,3.0\n2,{bad}\n3,\n")
    assert run("fit in.csv --count n --output out.csv --model m") == 1
    assert f"data row 2: '{bad}' in column 'n'" in capsys.readouterr().err
    assert [path.name for path in Path().iterdir()] == ["in.csv"]
    assert run("fit in.csv --count n --skip-invalid --model m") == 0
    out, err = capsys.readouterr()
    assert out.splitlines()[1].startswith("007,3.0,")
    assert out.splitlines()[2:] == [f"2,{bad},,,", "3,,,,"]
    assert "1 had an empty count and 1 were invalid" in err
    assert run("show m --json") == 0
    shown = json.loads(capsys.readouterr().out)
    assert (shown["n"], shown["rejected"], len(shown["checks"])) == (1, 2, 1)
    assert run("predict in.csv --model m") == 1
    assert capsys.readouterr().out == ""
    assert run("predict in.csv --model m --skip-invalid") == 0
    assert capsys.readouterr().out == out


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("id,n\n1,2\n", "--count claims", "no column 'claims'; its columns are ['id', 'n']"),
        ("n\n2\n", "--count n --output in.csv", "overwrite"),
        ("n\n2\n", "--count n --output out.doc", "extension"),
        ("n,e\n2,0\n", "--count n --exposure e", "'0' in column 'e' is zero"),
        ("n,f\n2,0.5\n", "--count n --frequency f", "'0.5' in column 'f' is not a whole"),
        ("n\n2.000\n", "--count n", "could mean 2 or 2000"),
        ("n\n", "--count n", "no valid count"),
        ("", "--count n", "empty"),
    ],
)
def test_refusals_name_the_cause(text, options, message, capsys):
    Path("in.csv").write_text(text)
    assert run(f"fit in.csv {options}") == 1
    assert message in capsys.readouterr().err


def test_several_counts_and_a_column_already_named_rate(capsys):
    Path("in.csv").write_text("a;b;a_rate\n1;2;x\n  \n", encoding="utf-16")
    assert run("fit in.csv --count a --count B") == 0
    assert capsys.readouterr().out.startswith("a,b,a_rate,eb_a_rate,a_rate_low,a_rate_high,B_rate")


def test_the_demo_beats_both_baselines(capsys):
    assert run("demo") == 0
    out = capsys.readouterr().out
    raw, pooled, ours = map(float, re.findall(r"^  [a-z -]+ (\d\.\d{3})$", out, re.MULTILINE))
    assert "agrees with the batch reference" in out
    assert "Top units" in Path("online-eb-demo.html").read_text()
    assert (round(raw, 2), round(pooled, 2)) == (3.98, 4.48)
    assert ours < 3.8


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "online_eb", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "online_eb.cli" in result.stderr
    assert not re.search("numba|pyarrow", result.stderr)


def test_decisions_from_the_command_line(rng, capsys):
    rates, e = rng.lognormal(0, 1, 5000), rng.uniform(1, 5, 5000).round(1)
    data = pd.DataFrame({"n": rng.poisson(rates * e), "e": e, "g": rng.choice(["a", "b"], 5000)})
    data.loc[0, "n"] = None
    data.to_parquet("in.parquet")
    flags = "--above 2 --fdr 0.1 --level 0.5 --output"
    assert run(f"fit in.parquet --count n --exposure e --by g --model m {flags} a.parquet") == 0
    assert run(f"predict in.parquet --model m {flags} b.parquet") == 0
    assert Path("a.parquet").read_bytes() == Path("b.parquet").read_bytes()
    out = pd.read_parquet("a.parquet")
    assert out.iloc[0, 3:].isna().all()
    expected = load("m").score_many(data[1:], level=0.5, above=2)
    pd.testing.assert_frame_equal(out[1:][list(expected)], expected)
    assert out.flagged[1:].tolist() == discoveries(expected.prob_above, 0.1).tolist()
    assert run("show m --json") == 0
    shown = json.loads(capsys.readouterr().out)
    assert (shown["flagged"], shown["groups"]) == ([out.flagged.sum()], 2)
    assert run("fit in.parquet --count n --fdr 0.1") == 1
    assert "needs --above" in capsys.readouterr().err


@pytest.mark.parametrize("check", ["", "--no-check"])
def test_show_runs_no_sampler(rng, capsys, monkeypatch, check):
    counts = rng.poisson(rng.gamma(10, 0.15, 5000))
    pd.DataFrame({"n": counts[counts > 0]}).to_csv("in.csv", index=False)
    assert run(f"fit in.csv --truncated --no-output --model m {check}") == 0
    told_by_fit = capsys.readouterr().err
    monkeypatch.delattr(DirichletProcessEB, "sample")
    assert run("show m") == 0
    assert (capsys.readouterr().out.splitlines()[-1] in told_by_fit) == (not check)
    assert run("show m --json") == 0
    unseen = json.loads(capsys.readouterr().out)["unseen"]
    assert unseen["estimate"] == pytest.approx((counts == 0).sum(), rel=0.25)
    assert (unseen["low"] is None) == bool(check)


def test_totals_and_unseen_units_from_the_command_line(rng, capsys):
    counts = rng.poisson(rng.gamma(3, 0.5, 5000))
    pd.DataFrame({"n": counts}).to_csv("all.csv", index=False)
    assert run("fit all.csv --truncated") == 1
    assert "is zero, which truncated data cannot hold" in capsys.readouterr().err
    assert run("fit all.csv --truncated --skip-invalid --no-output --model m") == 0
    assert "set no upper limit" in capsys.readouterr().err
    assert run("show m --json") == 0
    unseen = json.loads(capsys.readouterr().out)["unseen"]
    assert unseen["estimate"] == pytest.approx((counts == 0).sum(), rel=0.3)
    assert run("total m 1 '>3' --json --periods 2") == 0
    ones, many = json.loads(capsys.readouterr().out)
    assert (ones["units"], many["observed"]) == ((counts == 1).sum(), counts[counts > 3].sum())
    assert ones["count_low"] < 2 * ones["units"] * 4 / 3 < ones["count_high"]
    assert run("total m 1") == 0
    assert f"1: {ones['units']:,} units" in capsys.readouterr().out


def test_a_plain_fit_imports_no_extra(start):
    Path("in.csv").write_text("n\n1\n")
    prelude = "import atexit, sys; atexit.register(lambda: print(*sys.modules, file=sys.stderr))"
    process = start("fit in.csv", prelude=prelude)
    assert process.finish() == 0
    modules = set(process.said.split())
    assert "numba" in modules
    assert not modules & {"dask", "distributed", "confluent_kafka", "matplotlib"}


def test_names_from_the_data_cannot_drive_the_terminal(capsys):
    name = "n\x1b]0;title\x07\x9b2J\u202e"
    Path("in.csv").write_text(f"{name},g\x1b[1m\n" + "1,a\x1b[31m\n4,b\n" * 20, encoding="utf-8")
    assert run("fit in.csv --by g\x1b[1m --model m --no-output --no-check") == 0
    assert run("show m") == 0
    assert run("total m 1") == 0
    assert run("predict in.csv --model m --exposure \x1b[2J") == 1
    said = "".join(capsys.readouterr())
    assert r"count        n\x1b]0;title\x07\x9b2J\u202e" in said
    assert said.replace("\n", "").isprintable()


@pytest.mark.parametrize("job", ["fit", "stream --unit u --alert 0.5 --state s{}"])
def test_digits_round_the_scores_and_change_nothing_else(job, rng, scratch):
    rows = pd.DataFrame({"count": rng.poisson(rng.gamma(1, 900, 300)), "u": np.arange(300) % 50})
    rows.assign(x=rng.random(300)).to_csv("in.csv", index=False)
    for name, flag in (("long", ""), ("short", "--digits 3")):
        line = f"{job.format(name)} in.csv --count count --above 950 --no-check {flag}"
        assert run(f"{line} --output {name}.csv") == 0
    long, short = (pd.read_csv(f"{name}.csv", dtype=str) for name in ("long", "short"))
    assert short.x.equals(long.x)
    for name in ("rate", "prob_above"):
        expected = [float(f"{x:.3g}") if x < 100 else round(x) for x in map(float, long[name])]
        assert list(map(float, short[name])) == expected
