import time

import ee
import pytest

from tests.gee import client
from tests.standin.server import StandIn


@pytest.fixture(scope="session")
def _server():
    with StandIn() as server:
        yield server
    ee.Reset()


@pytest.fixture
def standin(_server, tmp_path, monkeypatch):
    """An empty stand-in, and a client that is connected to it and can log in nowhere else."""
    client.confine(monkeypatch)
    _server.reset(tmp_path / "cloud")
    if not ee.data.is_initialized():
        client.connect(_server.url)
        _server.requests.clear()
    yield _server
    assert not _server.crashes, _server.crashes[0]


@pytest.fixture
def pauses(monkeypatch):
    """The seconds that the client or seamcube would have waited, without the waiting."""
    waited, sleep = [], time.sleep

    def brief(seconds):
        waited.append(seconds)
        sleep(min(seconds, 0.001))

    monkeypatch.setattr(time, "sleep", brief)
    return waited
