"""Counts that are known only to lie in a range."""

import itertools
import math
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from places import TESTS
from processes import assert_same_model, json_lines, run
from scipy import integrate, optimize, special, stats

from online_eb import (
    Between,
    InputError,
    JointNewtonPoissonEB,
    MergingMonitor,
    MixingDistribution,
    NewtonPoissonEB,
    UnitTracker,
    load,
    open_source,
)
from online_eb.batch import NPMLE, DirichletProcessEB, GammaPoisson, Robbins, Snapshot
from online_eb.io.hidden import meaning
from online_eb.records import ranges

pytestmark = pytest.mark.usefixtures("scratch")

CASES = TESTS / "cases" / "tables"
SMALL = Between(0, 4)


def hidden(counts, between=SMALL):
    high = math.inf if between.high is None else between.high
    return np.array([between if between.low <= y <= high else int(y) for y in counts], dtype=object)


def table(rng, n, exposed=False):
    true = rng.gamma(2, 2, n)
    exposures = rng.uniform(0.5, 2, n).round(1) if exposed else np.ones(n)
    counts = rng.poisson(true * exposures)
    spelt = np.where(counts < 5, "<5", counts.astype(str))
    return pd.DataFrame({"y": spelt, "full": counts, "e": exposures, "true": true})


def fitted(frame, flags):
    frame.to_csv("in.csv", index=False)
    assert run(f"fit in.csv --no-check --output out.csv {flags}") == 0
    return pd.read_csv("out.csv")


def coverage(rows, true="true"):
    return ((rows.rate_low <= rows[true]) & (rows[true] <= rows.rate_high)).mean()


@st.composite
def some_range(draw):
    low = draw(st.integers(0, 60))
    return Between(low, draw(st.none() | st.integers(low, low + 60)))


# The arithmetic, against direct summation


@given(st.integers(0, 10_000), st.none() | st.integers(0, 10_000))
def test_a_code_keeps_its_range(low, high):
    between = Between(low, high if high is None else max(low, high))
    back = ranges.from_code(ranges.code_of(between))
    assert back == (low if between.high == low else between)


@given(some_range(), st.floats(0.2, 50), st.floats(0.05, 5), st.floats(0.1, 3))
def test_a_gamma_given_a_range(between, shape, rate, exposure):
    counts = np.arange(between.low, 20_000 if between.high is None else between.high + 1)
    logs = stats.nbinom.logpmf(counts, shape, rate / (rate + exposure))
    weights = special.softmax(logs)
    parts = stats.gamma(shape + counts, scale=1 / (rate + exposure))
    mean = weights @ parts.mean()
    std = np.sqrt(weights @ (parts.var() + (parts.mean() - mean) ** 2))
    prior = MixingDistribution.gamma(shape, rate)
    assert prior.log_pmf(between, exposure) == pytest.approx(special.logsumexp(logs), abs=1e-6)
    assert prior.posterior_mean(between, exposure) == pytest.approx(mean, rel=1e-6)
    assert prior.posterior_std(between, exposure) == pytest.approx(std, rel=1e-4)
    posterior = prior.posterior(between, exposure)
    assert posterior.mean == pytest.approx(mean, rel=1e-4)
    reached = [weights @ parts.cdf(end) for end in posterior.interval(0.9)]
    assert reached == pytest.approx([0.05, 0.95], abs=0.003)


def test_extreme_ranges_and_rates_give_finite_answers():
    prior = MixingDistribution([0.0, 1e-9, 1.0, 5000.0, 1e15])
    far = [Between(0, 10_000), Between(10_000, None), Between(1, 4), Between(0, None)]
    assert prior.posterior_mean(far) == pytest.approx([5001 / 4, 1e15, 1.0, prior.mean], rel=1e-6)
    assert prior.posterior_mean(SMALL, 0.0) == pytest.approx(prior.mean)


def test_the_recursion_steps_by_the_summed_likelihood(rng):
    model = NewtonPoissonEB.fixed_grid(25, 200)
    grid = np.linspace(0, 25, 200)
    masses = model.prior.masses.copy()
    counts = [2, Between(1, 4), 0, Between(5, None), 7, SMALL] * 5
    for n, count in enumerate(counts, 1):
        low, high = (count.low, count.high or 200) if isinstance(count, Between) else (count, count)
        posterior = masses * stats.poisson.pmf(np.arange(low, high + 1)[:, None], grid).sum(axis=0)
        posterior /= posterior.sum()
        assert model.predict_one({"count": count}) == pytest.approx(posterior @ grid, rel=1e-7)
        model.learn_one({"count": count})
        masses += (1 + n) ** -0.99 * (posterior - masses)
    np.testing.assert_allclose(model.prior.masses, masses, rtol=1e-7, atol=1e-100)


def test_the_gamma_fit_and_the_npmle_maximise_the_summed_likelihood(rng):
    counts = rng.negative_binomial(2, 1 / 3, 3000)
    data = hidden(counts)

    def loss(logs):
        law = stats.nbinom(np.exp(logs[0]), special.expit(logs[1]))
        return -law.logpmf(counts[counts > 4]).sum() - np.sum(counts <= 4) * law.logcdf(4)

    best = optimize.minimize(loss, [0, 0], method="Nelder-Mead", options={"xatol": 1e-7})
    gamma = GammaPoisson().fit(data)
    assert [gamma.shape, gamma.rate] == pytest.approx(np.exp(best.x), rel=1e-3)
    prior = NPMLE().fit(data).prior
    assert prior.log_pmf(data).sum() > -best.fun
    rates = np.linspace(0, 30, 301)
    shown = stats.poisson.pmf(counts[counts > 4, None], rates) / prior.pmf(counts[counts > 4, None])
    unshown = np.sum(counts <= 4) * stats.poisson.cdf(4, rates) / prior.pmf(np.arange(5)).sum()
    assert ((shown.sum(axis=0) + unshown) / len(counts)).max() < 1 + 1e-3  # no rate would help


def test_the_sampler_against_every_partition_of_three_records():
    records = [Between(0, 3), Between(4, None), 2]
    likelihoods = [
        lambda rate: stats.poisson.cdf(3, rate),
        lambda rate: stats.poisson.sf(3, rate),
        lambda rate: stats.poisson.pmf(2, rate),
    ]
    base = stats.gamma(3, scale=np.mean([1.5, 6, 2]) / 3)  # whose mean is that of typical counts

    def moment(block, power):
        def density(rate):
            return rate**power * base.pdf(rate) * math.prod(likelihoods[k](rate) for k in block)

        return integrate.quad(density, 0, 80)[0]

    partitions = [[[0, 1, 2]], [[0], [1, 2]], [[1], [0, 2]], [[2], [0, 1]], [[0], [1], [2]]]
    weights = [math.prod(math.factorial(len(b) - 1) * moment(b, 0) for b in p) for p in partitions]
    sums = [sum(len(b) * moment(b, 1) / moment(b, 0) for b in p) for p in partitions]
    mean = (base.mean() + np.average(sums, weights=weights)) / 4
    sampler = DirichletProcessEB(iterations=40_000, thin=2).fit(records)
    assert sampler.prior.mean == pytest.approx(mean, rel=0.01)


# Learning


@pytest.mark.parametrize("options", [{}, {"refine": False}, {"by": "g"}, {"memory": 100}])
def test_batches_loops_and_saved_models_agree(rng, options):
    frame = table(rng, 400, exposed=True).assign(g=rng.integers(0, 3, 400))
    frame["y"] = hidden(frame.full)
    batch, loop = (MergingMonitor(NewtonPoissonEB("y", "e", **options), every=2**53) for _ in "ab")
    batch.learn_many(frame[:100])
    batch.save("m")
    batch = load("m")
    batch.learn_many(frame[100:])
    for x in frame.to_dict("records"):
        loop.learn_one(x)
    assert (batch.prior, batch.snapshot) == (loop.prior, pickle.loads(pickle.dumps(loop)).snapshot)
    x = {"y": SMALL, "e": 2.0, "g": 1}
    (scores,) = batch.score_many(pd.DataFrame([x])).to_numpy()
    posterior = loop.posterior_one(x)
    assert scores == pytest.approx([loop.predict_one(x), *posterior.interval(0.9)], rel=1e-3)
    assert loop.surprise_one(x | {"y": Between(30, None)}) == loop.surprise_one(x | {"y": 30})


def test_a_binned_snapshot_keeps_ranges_apart(rng):
    kinds = np.array([Between(1000, 1001), Between(1000, 1002), Between(1000, None)])
    counts = rng.choice(kinds, 140_000)
    snapshot = Snapshot.from_counts(counts, rng.uniform(1, 2, len(counts)))
    assert snapshot.error > 0
    assert set(ranges.as_given(np.unique(snapshot.records.counts))) == set(kinds)
    assert set(snapshot.counts) == {1000}


@pytest.mark.parametrize("flags", ["", "--exposure e"])
def test_hiding_small_counts_costs_the_shown_rows_little(rng, flags):
    frame = table(rng, 5000, exposed=bool(flags))
    full = fitted(frame, f"--count full {flags}")
    ours = fitted(frame, f"--count y {flags}")
    shown = frame.full >= 5
    assert np.abs(ours.rate / full.rate - 1)[shown].max() < 0.03
    assert 0.87 < coverage(ours[shown]) < 0.93
    assert 0.87 < coverage(ours[~shown]) < 0.93


@pytest.mark.parametrize(
    ("between", "least", "most"), [(SMALL, 0.1, 3), (Between(5, None), 6, 200)]
)
@pytest.mark.parametrize("n", [1, 16, 50, 3000])
def test_a_table_with_no_shown_count_gets_a_sane_rate(between, least, most, n):
    model = NewtonPoissonEB()
    model.learn_summary(Snapshot.from_counts([between], frequencies=[n]))
    assert least < model.predict_one({"count": between}) < most


def test_groups_get_their_own_levels(rng):
    groups = rng.integers(0, 40, 8000)
    true = rng.gamma(4, 1, 40)[groups] * rng.gamma(5, 0.2, 8000)
    counts = rng.poisson(true)
    frame = pd.DataFrame({"g": groups, "y": np.where(counts < 5, "<5", counts), "true": true})
    ours = fitted(frame, "--count y --by g")
    pooled = fitted(frame, "--count y")
    assert ((ours.rate - true) ** 2).mean() < 0.8 * ((pooled.rate - true) ** 2).mean()
    assert 0.86 < coverage(ours) < 0.94


def panel(rng, periods):
    true = rng.gamma(2, 2, 1500)
    units = np.tile(np.arange(1500), periods)
    counts = rng.poisson(true[units])
    times = np.repeat(np.arange(periods), 1500)
    frame = pd.DataFrame({"u": units, "t": times, "y": np.where(counts < 5, "<5", counts)})
    rates = np.linspace(0.005, 40, 4000)
    logs = np.tile(stats.gamma.logpdf(rates, 2, scale=2), (1500, 1))
    for y in counts.reshape(periods, -1, 1):
        logs += np.where(y < 5, stats.poisson.logcdf(4, rates), stats.poisson.logpmf(y, rates))
    return frame, true, special.softmax(logs, axis=1) @ rates


@pytest.mark.parametrize("periods", [1, 3, 12])
@pytest.mark.parametrize("command", ["fit in.csv", "stream in.csv --state s"])
@pytest.mark.slow
def test_units_come_near_the_exact_posterior(rng, periods, command):
    frame, true, exact = panel(rng, periods)
    frame.to_csv("in.csv", index=False)
    saving = "--model s" if "fit" in command else ""
    assert run(f"{command} --count y --unit u --time t --no-check --no-output {saving}") == 0
    units = load("s").table().to_pandas().assign(true=true)
    shown = pd.to_numeric(frame.y, errors="coerce").groupby(frame.u).sum()
    assert units.y.tolist() == shown.tolist()
    assert ((units.rate - true) ** 2).mean() < 1.05 * ((exact - true) ** 2).mean()
    assert 0.85 < coverage(units) < 0.95


def test_units_do_not_depend_on_the_order_or_on_batches(rng):
    frame, _, _ = panel(rng, 3)
    flags = "--count y --unit u"
    pd.testing.assert_frame_equal(fitted(frame, flags), fitted(frame[::-1], flags))
    rows = frame[frame.u < 40].assign(y=lambda f: [SMALL if y == "<5" else int(y) for y in f.y])
    batch, loop = (UnitTracker(NewtonPoissonEB("y"), "u") for _ in "ab")
    batch.learn_many(rows)
    for x in rows.to_dict("records"):
        loop.learn_one(x)
    assert batch.table() == loop.table()
    asked = pd.DataFrame({"u": 1, "y": [Between(40, None), 40, SMALL, 4]})
    scores = batch.score_many(asked)
    assert (scores.surprise[0], scores.surprise_low[0]) == (scores.surprise[1], 0)
    assert (scores.surprise[2], scores.surprise_low[2]) == (0, scores.surprise_low[3])


@pytest.mark.slow
def test_units_with_several_ranges_exposures_and_groups_fade_and_merge(rng, capsys):
    units = np.tile(np.arange(600), 6)
    true = rng.gamma(3, 1, 600) * np.tile([1, 3], 300)
    exposures = rng.uniform(0.5, 2, len(units))
    counts = rng.poisson(true[units] * exposures)
    spelt = np.select(
        [counts == 0, counts < 5, counts > 11], ["0", "1-4", "12+"], counts.astype(str)
    )
    columns = {"u": units, "t": np.repeat(range(6), 600), "g": units % 2, "e": exposures}
    frame = pd.DataFrame(columns | {"y": spelt, "full": counts})
    flags = "--unit u --time t --exposure e --by g --half-life 20"
    whole = fitted(frame, f"--count y {flags} --model whole").assign(true=true)
    assert 0.86 < coverage(whole) < 0.95
    full = fitted(frame, f"--count full {flags}")
    assert np.median(np.abs(whole.rate / full.rate - 1)) < 0.08
    fitted(frame[frame.t < 2], f"--count y {flags} --model early")
    fitted(frame[frame.t >= 2], f"--count y {flags} --model late")
    assert run("merge early late --model both") == 0
    assert "agrees with the batch reference" in capsys.readouterr().err
    np.testing.assert_allclose(load("both").table()["rate"], whole.rate, rtol=0.1)
    assert run("units both --top 5 --above 10 --fdr 0.1 --output top.csv") == 0
    assert true[pd.read_csv("top.csv").u].min() > 10
    assert run("report both --output r.html") == 0


def test_the_monitor_totals_and_report(rng, capsys):
    frame = table(rng, 3000)
    frame.to_csv("in.csv", index=False)
    assert run("fit in.csv --count y --no-output --model m --report r.html") == 0
    assert "agrees with the batch reference" in capsys.readouterr().err
    assert "known only to lie in a range" in Path("r.html").read_text()
    total = load("m").total("<5", level=0.99)
    assert total.units == (frame.full < 5).sum()
    assert total.rate_low < frame.true[frame.full < 5].sum() < total.rate_high
    with pytest.raises(InputError, match="known only as 0-4"):
        load("m").total("=2")


def test_a_stream_resumes_to_the_same_model(rng):
    frame = table(rng, 600)
    line = "stream in.csv --count y --no-check"
    for end in (100, 600):
        frame[:end].to_csv("in.csv", index=False)
        assert run(f"{line} --state s --output out.jsonl") == 0
    assert run(f"{line} --state whole --output whole.jsonl") == 0
    assert_same_model("s", "whole")
    assert json_lines("out.jsonl") == json_lines("whole.jsonl")
    assert len(json_lines("out.jsonl")) == 600


# Reading, and what the user is told


def test_spellings():
    marked = Between(1, 9)
    for texts, alone, with_option in [
        (["<5", "< 5", "<=4", "≤4", "Fewer than 5"], SMALL, marked),
        (["1-4", "1 – 4", "1 to 4"], Between(1, 4), Between(1, 4)),
        (["5+", ">=5", "≥ 5", ">4", "5 or more"], Between(5, None), Between(5, None)),
        (["1,000+"], Between(1000, None), Between(1000, None)),
        (["Suppressed", "*", "[c]", "x", "unterdrückt"], None, marked),
        (["<0", "9-1", "2024-01", "-5", "12a", "#DIV/0!", "Not Applicable", "true"], None, None),
    ]:
        for text in texts:
            assert (meaning(text, None), meaning(text, marked)) == (alone, with_option), text


def test_a_word_needs_its_range_and_skipping_is_not_advised(capsys):
    path = CASES / "suppressed.csv"
    assert run(f"fit {path} --count y") == 1
    said = capsys.readouterr().err
    assert "--suppressed 1-9" in said
    assert "--skip-invalid" not in said
    assert run(f"fit {path} --count y --no-check --no-output --skip-invalid") == 0
    assert "may not be missing at random" in capsys.readouterr().err
    frame = pd.read_csv(path)
    ours = fitted(frame, "--count y --suppressed 0-9")
    full = fitted(frame, "--count hidden")
    assert ours.rate[frame.y == "10"].mean() == pytest.approx(
        full.rate[frame.y == "10"].mean(), 0.03
    )
    assert 0.87 < coverage(ours) < 0.95


def test_a_column_with_hidden_counts_can_be_the_count(capsys):
    assert run(f"fit {CASES / 'under_five.csv'}") == 1
    assert "It could be ['cases', 'beds']" in capsys.readouterr().err
    Path("in.csv").write_text("age,cases\n0-4,<5\n5-9,12\n10-14,*\n15+,7\n")
    assert run("fit in.csv --suppressed 1-4 --no-check") == 0
    assert "count from column 'cases'" in capsys.readouterr().err


def test_fractions_are_called_rates(capsys):
    assert run(f"fit {CASES / 'fractions.csv'} --count y --exposure e") == 1
    said = capsys.readouterr().err
    assert "look like rates or estimates" in said
    assert "--skip-invalid" not in said


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("in.csv", "n\n<5\n7\n*\n5+\n"),
        ("in.csv", "n\n*\n7\n<5\n5+\n"),
        ("in.csv", "area,n\nA,*\nB,<5\nC,7\narea,n\nD,5+\nTotal,21\n"),
        ("in.txt", "Table 1\n\narea\tn\nA\tSuppressed\nB\t<5\nC\t7\nD\t5+\nTotal\tSuppressed\n"),
        ("in.jsonl", '{"n": "<5"}\n{"n": 7}\n{"n": "*"}\n{"n": ">=5"}\n'),
    ],
)
def test_layouts(name, text):
    Path(name).write_text(text)
    assert run(f"fit {name} --count n --suppressed 1-4 --no-check --model m") == 0
    assert load("m").snapshot == Snapshot.from_counts([Between(1, 4)] * 2 + [7, Between(5, None)])


def test_a_top_coded_frequency_table_and_a_users_own_loop():
    Path("in.csv").write_text("claims,policies\n0,7840\n1,1317\n2,239\n3,42\n4,14\n5+,9\n")
    assert run("fit in.csv --count claims --frequency policies --no-check --output out.csv") == 0
    rates = pd.read_csv("out.csv").rate
    assert all(low < high for low, high in itertools.pairwise(rates))
    with open_source("in.csv", numbers=["claims"]) as source:
        assert [x["claims"] for x in source] == [0, 1, 2, 3, 4, Between(5, None)]


def test_zeros_beside_a_range_that_holds_zero_get_a_note(capsys):
    Path("in.csv").write_text("n\n" + "0\n<5\n6\n9\n" * 10)
    assert run("fit in.csv --no-output") == 0
    assert "use --suppressed 1-4" in capsys.readouterr().err


def test_what_cannot_work_is_refused(capsys):
    Path("in.csv").write_text("u,t,a,b\nx,1,7,1\nx,2,1-4,2\ny,3,7,1\n")
    for flags, words in {"--truncated": "truncated model", "--count b": "several counts"}.items():
        assert run(f"fit in.csv --count a {flags}") == 1
        said = capsys.readouterr().err
        assert words in said
        assert "--skip-invalid" not in said
    assert run("fit in.csv --count a --suppressed some") == 1
    for refused, words in [
        (lambda: Between(4, 1), "down to"),
        (lambda: Between(0.5, None), "whole numbers"),
        (lambda: NewtonPoissonEB().learn_one({"count": "<5"}), "as Between"),
        (lambda: NewtonPoissonEB().learn_many([SMALL, -6]), "is negative"),
        (lambda: NewtonPoissonEB("y", "e").learn_one({"y": Between(1, 4), "e": 0}), "is zero"),
        (lambda: NewtonPoissonEB(truncated=True).learn_many([Between(1, 4)]), "truncated"),
        (lambda: JointNewtonPoissonEB(("a", "b")).learn_one({"a": 1, "b": SMALL}), "several"),
        (lambda: Snapshot.from_counts([[1, SMALL]]), "one count"),
        (lambda: Robbins().fit([1, SMALL]), "not a range"),
        (lambda: DirichletProcessEB("neal8").fit([1, SMALL]), "histogram"),
    ]:
        with pytest.raises(InputError, match=words):
            refused()
