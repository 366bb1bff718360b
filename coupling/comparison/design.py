"""What a market design is: a rule that sets the areas' exports."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import ClassVar

from coupling.comparison.programs import Programs
from coupling.grid.data import Grid
from coupling.labelled import Array
from coupling.market.session import Session
from coupling.model.outcome import Outcome
from coupling.model.settings import is_by_area


@dataclass(frozen=True)
class Proposal:
    """A design's schedule, with the flows and prices that its market believes."""

    outcome: Outcome
    fits_the_grid: bool = False  # so that it needs no redispatch
    is_optimal: bool = False
    scheduled_flow_mw: Array | None = None  # that set its exports, if it could not keep them
    doubt: str = ""  # why it is not converged
    domain: dict[str, Array] = field(default_factory=dict)


#: It clears a grid that has its day-ahead schedule.
Market = Callable[[Grid, Session], Proposal]


@dataclass(frozen=True)
class Design:
    name: ClassVar[str]

    def market(self, net: Grid, programs: Programs) -> Market:
        """Its market for any period of this net. Raises `InputError` if it doesn't suit the net."""
        raise NotImplementedError

    @property
    def label(self) -> str:
        """Its name, and any options that are not the defaults."""
        given = ((own.name, getattr(self, own.name), own.default) for own in fields(self))
        options = ", ".join(
            f"{name}={'own' if is_by_area(value) else value}"
            for name, value, default in given
            if is_by_area(value) or value != default
        )
        return f"{self.name}({options})" if options else self.name
