import numpy as np
import pytest
from hypothesis import settings
from processes import Process
from rigs.brokers import EXTERNAL, Broker

settings.register_profile("quick", max_examples=40, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def start(scratch):
    """Starts commands as real processes, and ends any that are left."""
    started = []

    def launch(line, prelude="", **options):
        started.append(Process(line, prelude, **options))
        return started[-1]

    yield launch
    for process in started:
        process.kill()
        process.wait()


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    broker = Broker(tmp_path_factory.mktemp("broker"), EXTERNAL)
    yield broker
    broker.stop()


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr("online_eb.io.sources.kafka.PATIENCE", 2)


@pytest.fixture
def rng():
    return np.random.default_rng(0)
