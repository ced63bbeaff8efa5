"""Counts the problems that each solver is given, and how many of them it solves."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any
from unittest.mock import patch

from ems.solving.active_set import ActiveSet
from ems.solving.libraries import Clarabel, Osqp, Piqp

_NAMES = {ActiveSet: "active set", Osqp: "OSQP", Piqp: "PIQP", Clarabel: "Clarabel"}


@dataclass
class Calls:
    tried: int = 0
    solved: int = 0


@contextmanager
def counting_calls() -> Iterator[dict[str, Calls]]:
    """The calls by solver's name. Each still goes to the real solver."""
    calls: dict[str, Calls] = defaultdict(Calls)

    def counted(solver: Any) -> Any:
        solve, name = solver.solve, _NAMES[solver]

        def count(*arguments: Any) -> Any:
            found = solve(*arguments)
            calls[name].tried += 1
            calls[name].solved += found is not None
            return found

        return count

    with ExitStack() as stack:
        for solver in _NAMES:
            stack.enter_context(patch.object(solver, "solve", counted(solver)))
        yield calls
