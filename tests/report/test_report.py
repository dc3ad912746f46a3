import base64
import re
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from processes import run
from scipy import stats

from online_eb import MergingMonitor, MixingDistribution, NewtonPoissonEB, report
from online_eb.batch import Snapshot
from online_eb.report.plots import frequencies, plot_rootogram

pytestmark = pytest.mark.usefixtures("scratch")

NASTY = "<script>alert(1)</script>$\\x$\x01"
GAMMA = MixingDistribution.gamma(2, 0.5)


class Page(HTMLParser):
    """Refuses anything that runs or that is fetched, and any figure that is not well formed."""

    def __init__(self, html):
        super().__init__()
        self.text, self.figures = "", []
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        assert tag not in ("script", "link", "iframe", "a")
        if tag == "img":
            svg = base64.b64decode(dict(attrs)["src"].removeprefix("data:image/svg+xml;base64,"))
            assert not list(ElementTree.fromstring(svg).iterfind(".//{*}script"))
            self.figures.append(dict(attrs)["alt"])

    def handle_data(self, data):
        self.text += data


def page(path="r.html"):
    return Page(Path(path).read_text())


def test_a_fit_reports_everything_and_escapes_users_text(rng):
    e = rng.choice([1.0, 4.0], 1500)
    counts = rng.poisson(rng.gamma(2, 1, 1500) * e).astype(object)
    counts[5], counts[9] = NASTY, 90
    groups = rng.choice([NASTY, "b"], 1500)
    data = {NASTY: [f"{NASTY}{i}" for i in range(1500)], "<b>n": counts, "e": e, "g": groups}
    pd.DataFrame(data).to_csv("in.csv", index=False)
    flags = "--exposure e --by g --above 3 --fdr 0.1 --total '>9' --skip-invalid --no-output"
    assert run(f"fit in.csv --count '<b>n' {flags} --report r.html --model m") == 0
    found = page()
    assert len(found.figures) == 7
    for words in [
        "learnt from 1,499 records in 2 groups, and has left out 1.",
        "of the way to the average",
        "The learner agrees",
        "are flagged as such, with at most 10%",
        f"{NASTY}9",
        "line 7, data row 6",
        "Rates of <b>n",
        ">9",
    ]:
        assert words in found.text
    assert run("report m --rows in.csv --output again.html") == 0
    assert page("again.html").figures == found.figures


def test_a_sorted_stream_is_reported_as_diverging(rng, capsys):
    counts = np.sort(rng.poisson(rng.gamma(2, 2, 2100)))
    pd.DataFrame({"n": np.r_[counts, -1]}).to_csv("in.csv", index=False)
    assert run("stream in.csv --count n --state s --no-output") == 0
    assert "DIVERGES" in capsys.readouterr().err
    assert run("report s") == 0
    found = Page(capsys.readouterr().out)
    assert "The learner diverges" in found.text
    assert "is negative" in found.text
    assert "random parts" not in found.text


@pytest.mark.parametrize(
    ("counts", "flags", "words"),
    [
        ([0], "", "1 records"),
        ([0] * 300, "", "agrees"),
        (np.r_[np.arange(200) % 3, 10**9], "", "201 records"),
        (np.arange(200) % 5 + 10**6, "--no-check", "has not been compared"),
        (np.arange(300) % 3 + 1, "--truncated", "no upper limit"),
        (np.arange(120) % 7, "--count m", "Rates of n and m together"),
    ],
    ids=["one", "zeros", "outlier", "millions", "truncated", "joint"],
)
def test_unusual_data_are_reported(counts, flags, words):
    pd.DataFrame({"n": counts, "m": counts[::-1]}).to_csv("in.csv", index=False)
    assert run(f"fit in.csv --count n {flags} --no-output --report r.html") == 0
    assert words in page().text
    assert not re.search(r"\b(nan|inf)\b", page().text)


def test_reports_from_python_with_no_snapshot_or_no_record():
    model = NewtonPoissonEB(memory=50)
    assert Page(report.render_report(MergingMonitor(model))).figures == []
    model.learn_many([1, 2, 3])
    report.write_report(model, "r.html")
    assert len(page().figures) == 2
    assert "memory of 50 records" in page().text


def test_the_curve_and_the_density_are_the_closed_forms():
    left, right = Figure().subplots(1, 2)
    raw, curve = report.plot_curve(GAMMA, ax=left, exposure=2).lines
    counts = curve.get_xdata()
    assert curve.get_ydata() == pytest.approx((2 + counts) / 2.5)
    assert raw.get_ydata() == pytest.approx(counts / 2)
    rates, density = report.plot_prior(GAMMA, ax=right).lines[0].get_data()
    assert density == pytest.approx(stats.gamma.pdf(rates, 2, scale=2), abs=0.002)


@pytest.mark.parametrize("truncated", [False, True])
def test_the_rootogram_expects_the_negative_binomial(truncated):
    counts, exposures = [1, 1, 2, 9], [1, 1, 1, 3]
    starts, observed, expected = frequencies(
        GAMMA, Snapshot.from_counts(counts, exposures), 0, truncated
    )
    assert (starts.tolist(), observed.tolist()) == (list(range(1, 10)), [2, 1, *[0] * 6, 1])
    laws = [stats.nbinom(2, 0.5 / (0.5 + e)) for e in exposures]
    twos = sum(law.pmf(2) / (law.sf(0) if truncated else 1) for law in laws)
    assert (expected[1], expected.sum()) == pytest.approx((twos, 4))


def test_the_rootogram_has_no_bump_where_its_bins_widen(rng):
    prior = MixingDistribution.gamma(0.5, 0.02)  # each count is rarer than the one before
    snapshot = Snapshot.from_counts(rng.poisson(prior.sample(50_000, rng)))
    axes = plot_rootogram(prior, snapshot, Figure().add_subplot())
    assert axes.get_xlabel() == "count (binned)"
    assert (np.diff(axes.lines[0].get_ydata()) < 0).all()
