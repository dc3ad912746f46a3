"""What earlier releases wrote still opens, and goes on as it did there."""

import json
import pickle
import tarfile

import pandas as pd
import pytest
from frozen.freeze import LABELS, LOG, STREAMS, WINDOWS, answers, rows, stream_line, write_log
from places import TESTS
from processes import run

from online_eb import MixingDistribution, load
from online_eb.batch import Snapshot

ARCHIVES = sorted((TESTS / "frozen").glob("version-*.tar.xz"))
KINDS = [
    "default",
    "exposure",
    "groups",
    "truncated",
    "initial",
    "paper",
    "joint",
    "joint-paper",
    "monitor",
    "monitor-groups",
    "monitor-oracle",
    "monitor-joint",
    "untrained",
    "warming-up",
    "fitted",
]


@pytest.fixture(scope="module", params=ARCHIVES, ids=lambda path: path.name.split(".")[0])
def samples(request, tmp_path_factory):
    return unpacked(request.param, tmp_path_factory.mktemp("frozen"))


def unpacked(path, folder):
    with tarfile.open(path) as archive:
        archive.extractall(folder, filter="data")
    return folder


def since(version):
    """Runs a test on the samples of this version and later ones."""
    later = [path for path in ARCHIVES if path.name >= f"version-{version}"]
    return pytest.mark.parametrize("samples", later, indirect=True, ids=lambda path: path.name)


def opened(path):
    return load(path) if path.suffix == ".oeb" else pickle.loads(path.read_bytes())


def expected(samples, name):
    return json.loads((samples / "expected.json").read_text())[name]


def rates_in(answer):
    """The rates of its four rows, however many columns the release gave."""
    return answer["scores"][:: len(answer["scores"]) // 4]


@pytest.mark.parametrize("suffix", ["oeb", "pickle"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_model_goes_on_as_in_the_release_that_wrote_it(samples, kind, suffix):
    model = opened(samples / f"{kind}.{suffix}")
    model = pickle.loads(pickle.dumps(model))
    found, wanted = answers(model), expected(samples, kind)
    assert (found["n"], found["n_skipped"]) == (wanted["n"], wanted["n_skipped"])
    assert found["scores"] == pytest.approx(wanted["scores"], rel=1e-6)
    if kind.startswith("monitor"):
        assert model.snapshot.n == model.n
        assert [check.error for check in model.history[-2:]] == [None, None]
        assert model.history[-1].n == 500


@pytest.mark.parametrize("suffix", ["oeb", "pickle"])
def test_stored_labels_are_found(samples, suffix):
    model = opened(samples / f"labels.{suffix}")
    found = {kind: model.prior_for(label).mean for kind, label in LABELS.items()}
    assert found == pytest.approx(expected(samples, "labels"))


def test_two_stored_spellings_of_one_label_become_one_group(samples):
    monitor = opened(samples / "labels.oeb")
    assert sorted(monitor.group_labels) == list(monitor.snapshot.labels)
    assert len(monitor.group_labels) == len(LABELS) + 1
    assert monitor.prior_for("cafe\u0301").mean == pytest.approx(42, rel=0.1)


def test_other_pickled_objects_open(samples):
    objects = opened(samples / "others.pickle")
    assert objects["distribution"] == MixingDistribution.gamma(2, 1)
    assert objects["predictive"].mean == 6
    assert objects["exposed snapshot"] == Snapshot.from_counts([0, 2, 2], [1, 3, 3])
    assert (objects["snapshot"] + objects["snapshot"]).n == 120
    assert objects["sampler"].band(3) == pytest.approx(objects["band"])
    again, stored = objects["sampler"].total(">2"), objects["total"]
    assert (again.rate, again.count_high) == pytest.approx(
        (stored.rate, stored.count_high), rel=0.02
    )
    for name in ("npmle", "gamma"):
        assert objects[name].prior.mean == pytest.approx(5, rel=0.05)
    assert objects["robbins"].posterior_mean(4) == pytest.approx(5 * 11 / 10)
    assert objects["comparison"].verdict.startswith("At n = 60")
    assert objects["dataset"].sample(3).counts.shape == (3,)


@since(3)
@pytest.mark.parametrize("suffix", ["oeb", "pickle"])
@pytest.mark.parametrize("kind", ["hidden", "covariates"])
def test_a_newer_kind_of_model_goes_on_as_in_the_release_that_wrote_it(samples, kind, suffix):
    found, wanted = answers(opened(samples / f"{kind}.{suffix}")), expected(samples, kind)
    assert found["n"] == wanted["n"]
    assert found["scores"] == pytest.approx(wanted["scores"], rel=1e-4)


@since(3)
@pytest.mark.parametrize("suffix", ["oeb", "pickle"])
@pytest.mark.parametrize("kind", ["tracker", "tracker-monitored", "tracker-hidden"])
def test_a_tracker_keeps_its_units_and_goes_on(samples, kind, suffix):
    model = opened(samples / f"{kind}.{suffix}")
    found, wanted = answers(model), expected(samples, kind)
    assert found["n"] == wanted["n"]
    table = model.table(backend="pandas").set_index("u")
    totals = pd.DataFrame(rows(0, 520)).groupby("u").a.agg(["sum", "size"]).loc[table.index]
    assert list(table.records) == list(totals["size"])
    assert list(table.a) == list(totals["sum"]) or kind == "tracker-hidden"
    # Until format 5 a tracker took no account of dispersion, which these records have.
    assert rates_in(found) == pytest.approx(rates_in(wanted), rel=0.35)


@since(5)
@pytest.mark.parametrize("suffix", ["oeb", "pickle"])
def test_habits_and_an_open_incident_go_on(samples, suffix):
    model = opened(samples / f"tracker-incident.{suffix}")
    assert [(row["u"], row["count"]) for row in model.open_incidents] == [("unit-10", 500)]
    wanted = expected(samples, "tracker-incident")["scores"]
    assert answers(model)["scores"] == pytest.approx(wanted, rel=1e-4, abs=1e-6)


@since(5)
@pytest.mark.parametrize("suffix", ["oeb", "pickle"])
@pytest.mark.parametrize("kind", ["shares", "tracker-shares", "one-series"])
def test_shares_and_a_single_series_go_on(samples, kind, suffix):
    found, wanted = answers(opened(samples / f"{kind}.{suffix}")), expected(samples, kind)
    assert found["n"] == wanted["n"]
    assert found["scores"] == pytest.approx(wanted["scores"], rel=1e-4, abs=1e-6)


@since(5)
def test_a_log_resumes_with_its_filter_and_counters(samples, monkeypatch):
    monkeypatch.chdir(samples)
    write_log(520)
    assert run(LOG) == 0
    pd.testing.assert_frame_equal(pd.read_csv("log.csv"), pd.read_csv("log-resumed.csv"), rtol=1e-4)


@since(3)
def test_open_windows_are_still_there(samples, monkeypatch):
    monkeypatch.chdir(samples)
    before = pd.read_csv("windows.csv")["count"].sum()
    assert run(f"{WINDOWS} --flush") == 0
    assert before < pd.read_csv("windows.csv")["count"].sum() == 300


@since("3b")
@pytest.mark.parametrize("suffix", ["oeb", "pickle"])
@pytest.mark.parametrize("kind", ["covariates-alone", "covariates-unrefined", "in-blocks"])
def test_baselines_with_no_exposure_and_unfinished_blocks_go_on(samples, kind, suffix):
    model = opened(samples / f"{kind}.{suffix}")
    assert model.exposure == ("e" if kind == "in-blocks" else None)
    assert answers(model)["scores"] == pytest.approx(expected(samples, kind)["scores"], rel=1e-6)


@since("3b")
@pytest.mark.parametrize("name", STREAMS)
def test_a_stream_resumes_as_in_the_release_that_began_it(samples, name, monkeypatch):
    monkeypatch.chdir(samples)
    assert run(stream_line(name)) == 0
    written, wanted = pd.read_csv(f"{name}.csv"), pd.read_csv(f"{name}-resumed.csv")
    assert list(written) == list(wanted)
    # Until format 5 a tracker had no habits, from which these now come.
    of_habits = [name for name in wanted if name in ("expected", "surprise", "surprise_low")]
    pd.testing.assert_frame_equal(written[:300], wanted[:300], check_exact=True)
    pd.testing.assert_frame_equal(
        written.drop(columns=of_habits), wanted.drop(columns=of_habits), rtol=1e-4
    )


@pytest.fixture
def faults(tmp_path, monkeypatch):
    """What format 3 stored in cases that are now treated otherwise, with more rows to read."""
    monkeypatch.chdir(unpacked(TESTS / "frozen" / "faults-3.tar.xz", tmp_path))
    pd.DataFrame(rows(0, 520)).to_csv("in.csv", index=False)
    return tmp_path


@pytest.mark.parametrize("suffix", ["oeb", "pickle"])
@pytest.mark.parametrize("kind", ["tracker-memory", "covariates-truncated", "reference"])
def test_a_model_that_was_saved_in_conflict_opens_whole(faults, kind, suffix):
    model = pickle.loads(pickle.dumps(opened(faults / f"{kind}.{suffix}")))
    assert model.n == 300
    assert rates_in(answers(model)) == pytest.approx(rates_in(expected(faults, kind)), rel=1e-3)


@pytest.mark.parametrize("suffix", ["oeb", "pickle"])
@pytest.mark.parametrize("kind", ["joint-groups", "joint-truncated"])
def test_a_learner_that_kept_no_records_goes_on_unrefined(faults, kind, suffix):
    model = opened(faults / f"{kind}.{suffix}")
    assert model.refine is False
    assert answers(model)["scores"] == pytest.approx(expected(faults, kind)["scores"], rel=1e-6)


@pytest.mark.parametrize(
    ("name", "flags", "note"),
    [
        ("memory", "--start-from tracker.oeb", "saved with a memory"),
        ("per", "--start-from tracker.oeb", "Resuming"),
        ("repeated", "--count a --unit g --unit u --by b --by g", "only 'u' is used"),
        ("joint", "--count a --count b --by g", "made without refining"),
    ],
)
def test_a_state_goes_on_with_what_it_stored(faults, name, flags, note, capsys):
    for _ in range(2):  # the second time, it has been saved in today's format
        assert run(f"stream in.csv {flags} --no-check --state {name} --output {name}.csv") == 0
    assert note in capsys.readouterr().err
    written = pd.read_csv(f"{name}.csv")
    rates = written.filter(regex="^(a_)?rate$").squeeze()
    assert len(written) == 520
    assert rates[300:].mean() == pytest.approx(rates[200:300].mean(), rel=0.1)


@since("3b")
def test_a_wild_covariate_counts_as_missing_in_a_model_of_any_version(samples):
    for suffix in ("oeb", "pickle"):
        model = opened(samples / f"covariates.{suffix}")
        missing = model.baseline_one({"b": None, "g": "x"})
        assert model.baseline_one({"b": 10**9, "g": "x"}) == missing
        assert model.baseline_one({"b": 3, "g": "x"}) != missing
