"""The site's own lines: radial and balanced."""

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import Annotated, Self

from pydantic import BaseModel, Field, Strict, model_validator

from ems.strict import STRICT


class Line(BaseModel):
    """A line between two buses, with its impedance."""

    model_config = STRICT

    from_bus: str = Field(alias="from", min_length=1)
    to_bus: str = Field(alias="to", min_length=1)
    r_ohm: float = Field(ge=0)
    x_ohm: float = Field(ge=0)
    max_a: float | None = Field(None, gt=0)
    rating_kva: float | None = Field(None, gt=0)

    @model_validator(mode="after")
    def _is_a_line(self) -> Self:
        if self.from_bus == self.to_bus:
            raise ValueError(f"the line starts and ends at bus {self.to_bus!r}; correct one end")
        if not (self.r_ohm or self.x_ohm):
            raise ValueError("r_ohm and x_ohm are both zero; give one, or make the two buses one")
        if self.max_a and self.rating_kva:
            raise ValueError("max_a and rating_kva say the same thing; remove one")
        return self

    def rated_kva(self, nominal_kv: float) -> float:
        """What it carries at the nominal voltage. Infinite if it has no rating."""
        return self.rating_kva or math.sqrt(3) * nominal_kv * (self.max_a or math.inf)

    def __str__(self) -> str:
        return f"{self.from_bus}–{self.to_bus}"


@dataclass(frozen=True)
class Tree:
    """A network seen from its root, which is bus 0. Line `i` feeds bus `i + 1`."""

    buses: list[str]
    lines: list[Line]
    parents: list[int]
    """The bus from which each line comes."""

    def path(self, bus: int) -> set[int]:
        """The lines between the root and a bus."""
        lines = set()
        while bus:
            lines.add(bus - 1)
            bus = self.parents[bus - 1]
        return lines


class Network(BaseModel):
    """The site file's `[network]` table."""

    model_config = STRICT

    nominal_kv: float = Field(gt=0)
    voltage_limits_pu: Annotated[tuple[float, float], Strict(False)] = (0.95, 1.05)
    loss_cost_per_kwh: float = Field(0.0, ge=0)
    lines: Annotated[tuple[Line, ...], Strict(False)] = Field(min_length=1, max_length=5000)

    @model_validator(mode="after")
    def _has_a_band(self) -> Self:
        low, high = self.voltage_limits_pu
        if not 0 < low < high <= 2:
            raise ValueError(
                f"voltage_limits_pu is [{low:g}, {high:g}]; give the lower limit and then the "
                "upper, as shares of nominal_kv, such as [0.95, 1.05]"
            )
        return self

    def buses(self, root: str | None) -> list[str]:
        """Every bus, the root first. Raises ValueError unless the lines form one tree."""
        return self.tree(root).buses

    def tree(self, root: str | None) -> Tree:
        touching = defaultdict(list)
        for number, line in enumerate(self.lines):
            touching[line.from_bus].append((number, line.to_bus))
            touching[line.to_bus].append((number, line.from_bus))
        if root is None or root not in touching:
            problem = "the grid has no bus" if root is None else f"no line reaches bus {root!r}"
            raise ValueError(f"{problem}; set the grid's bus to the end of one of the lines")
        tree, index, used = Tree([root], [], []), {root: 0}, set()
        for here, bus in enumerate(tree.buses):
            for number, other in touching[bus]:
                if number in used:
                    continue
                used.add(number)
                if other in index:
                    loop = [
                        tree.lines[i] for i in sorted(tree.path(here) ^ tree.path(index[other]))
                    ]
                    names = ", ".join(map(str, [*loop, self.lines[number]]))
                    raise ValueError(
                        f"the lines {names} form a loop; the network must be radial, so remove one"
                    )
                index[other] = len(tree.buses)
                tree.buses.append(other)
                tree.lines.append(self.lines[number])
                tree.parents.append(here)
        for bus in touching:
            if bus not in index:
                raise ValueError(
                    f"bus {bus!r} cannot be reached from the grid's bus {root!r}; "
                    "add the missing line or correct the bus names"
                )
        return tree
