import signal
from itertools import count

import pytest

from tests.system.processes import Process


@pytest.fixture
def start(tmp_path):
    """Starts `dergate` with these arguments, and kills what is left of it afterwards."""
    started, numbers = [], count()

    def start(*arguments, environment=None, fresh=False):
        folder = tmp_path / f"process{next(numbers)}"
        folder.mkdir()
        started.append(Process(folder, arguments, environment, fresh))
        return started[-1]

    yield start
    for process in started:
        process.end(signal.SIGKILL)
