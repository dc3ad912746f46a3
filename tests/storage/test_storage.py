import gzip
import pickle
import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st
from places import TESTS

from online_eb import NewtonPoissonEB, StateError, load
from online_eb.storage import container

FROZEN = TESTS / "frozen" / "version-1.oeb"


def test_format_version_1_opens_and_continues():
    model, fresh = load(FROZEN), NewtonPoissonEB("count", "years", refine=False)
    records = [{"count": i % 7, "years": 1 + i % 3} for i in range(400)]
    assert model.n == 100
    for i, x in enumerate(records):
        fresh.learn_one(x)
        if i >= 100:
            model.learn_one(x)
    assert model.prior.weights == pytest.approx(fresh.prior.weights)


def test_a_monitor_pickled_by_release_0_1_continues():
    monitor = pickle.loads(gzip.decompress(FROZEN.with_name("release-0.1.pickle.gz").read_bytes()))
    monitor.learn_many([1, 2] * 110)
    assert (monitor.n, monitor.snapshot.n) == (500, 500)
    assert [(check.n, check.error) for check in monitor.history] == [(250, None), (500, None)]


@given(st.integers(0, FROZEN.stat().st_size - 1), st.integers(0, 255))
def test_any_damage_is_noticed(tmp_path_factory, place, flip):
    data, path = bytearray(FROZEN.read_bytes()), tmp_path_factory.mktemp("damage") / "model"
    data[place] ^= flip
    path.write_bytes(data if flip else data[:place])
    with pytest.raises(StateError, match="damaged"):
        load(path)


def test_a_newer_file_asks_for_an_upgrade(tmp_path):
    data = FROZEN.read_bytes()
    (tmp_path / "model").write_bytes(data[:8] + struct.pack("<I", 99) + data[12:])
    with pytest.raises(StateError, match="version 99, newer"):
        load(tmp_path / "model")


def test_arrays_that_do_not_fit_the_grid_are_refused(tmp_path):
    document = container.read(FROZEN)
    document["model"]["recursion"]["cells"] = document["model"]["recursion"]["cells"][:, :9]
    container.write(tmp_path / "model", document)
    with pytest.raises(StateError, match="do not fit"):
        load(tmp_path / "model")


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "model").write_text("old")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match="No space"):
        NewtonPoissonEB().save(tmp_path / "model")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
