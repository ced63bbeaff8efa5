import asyncio
import threading

import pytest

from gateway.dashboard import DashboardServer


class Serving:
    """Servers on a loop of their own, so that tests can use blocking clients."""

    def __init__(self):
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever)
        self._thread.start()
        self._servers = []

    def start(self, view, port=0):
        server = DashboardServer(view, ("127.0.0.1", port))
        self._run(server.start())
        self._servers.append(server)
        return server.url

    def stop(self):
        while self._servers:
            self._run(self._servers.pop().stop())

    def close(self):
        self.stop()
        self._run(self._loop.shutdown_default_executor())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def _run(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(60)


@pytest.fixture
def serving():
    serving = Serving()
    yield serving
    serving.close()
