"""What earlier releases wrote still opens, and goes on as it did there."""

import json
import pickle
import tarfile
from pathlib import Path

import pandas as pd
import pytest
from frozen.freeze import LABELS, WINDOWS, answers
from processes import run

from online_eb import MixingDistribution, load
from online_eb.batch import Snapshot

ARCHIVES = sorted(Path(__file__).with_name("frozen").glob("version-*.tar.xz"))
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
    folder = tmp_path_factory.mktemp("frozen")
    with tarfile.open(request.param) as archive:
        archive.extractall(folder, filter="data")
    return folder


def since(version):
    """Runs a test on the samples of this version and later ones."""
    return pytest.mark.parametrize("samples", ARCHIVES[version - 1 :], indirect=True)


def opened(path):
    return load(path) if path.suffix == ".oeb" else pickle.loads(path.read_bytes())


def expected(samples, name):
    return json.loads((samples / "expected.json").read_text())[name]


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
@pytest.mark.parametrize(
    "kind", ["tracker", "tracker-monitored", "tracker-hidden", "hidden", "covariates"]
)
def test_a_newer_kind_of_model_goes_on_as_in_the_release_that_wrote_it(samples, kind, suffix):
    found, wanted = answers(opened(samples / f"{kind}.{suffix}")), expected(samples, kind)
    assert found["n"] == wanted["n"]
    assert found["scores"] == pytest.approx(wanted["scores"], rel=1e-4)


@since(3)
def test_open_windows_are_still_there(samples, monkeypatch):
    monkeypatch.chdir(samples)
    before = pd.read_csv("windows.csv")["count"].sum()
    assert run(f"{WINDOWS} --flush") == 0
    assert before < pd.read_csv("windows.csv")["count"].sum() == 300
