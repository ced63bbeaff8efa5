"""The `simulated_site` fixture. pytest loads this in every run, so it imports nothing heavy."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from sim_ieds.testing import SimulatedSite


@pytest.fixture
def simulated_site() -> Iterator[Callable[..., "SimulatedSite"]]:
    """Call it with the arguments of `SimulatedSite`. The site stops when the test ends."""
    from sim_ieds.testing import SimulatedSite

    with ExitStack() as stack:

        def start(*arguments: Any, **options: Any) -> SimulatedSite:
            return stack.enter_context(SimulatedSite(*arguments, **options))

        yield start
