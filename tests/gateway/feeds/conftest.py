import pytest

from tests.gateway.feeds.services import TOKEN, Service


@pytest.fixture
def service(monkeypatch):
    monkeypatch.setenv("FEED_TOKEN", TOKEN)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    served = Service()
    yield served
    served.close()
