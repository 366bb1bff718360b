"""What a market design is: a rule that sets the areas' exports."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import ClassVar

from coupling.comparison.programs import ProgramCache
from coupling.grid.data import Grid
from coupling.labelled import Array
from coupling.market.session import Session
from coupling.model.outcome import Outcome
from coupling.model.settings import is_by_area


@dataclass(frozen=True)
class MarketResult:
    """A design's schedule, with the flows and prices as its own market sees them."""

    outcome: Outcome
    fits_the_grid: bool = False  # so that it needs no redispatch
    is_optimal: bool = False
    scheduled_flow_mw: Array | None = None  # the flows it aimed at, if not the outcome's
    why_not_converged: str = ""
    domain: dict[str, Array] = field(default_factory=dict)  # of a flow-based market, by variable


#: A design's intraday market. The grid that it is given has its day-ahead schedule.
ClearMarket = Callable[[Grid, Session], MarketResult]


@dataclass(frozen=True)
class Design:
    name: ClassVar[str]

    def market(self, net: Grid, programs: ProgramCache) -> ClearMarket:
        """Its market for any period of this net. Raises `InputError` if it doesn't suit the net."""
        raise NotImplementedError

    @property
    def label(self) -> str:
        """Its name, and any options that are not the defaults."""
        values = (
            (option.name, getattr(self, option.name), option.default) for option in fields(self)
        )
        options = ", ".join(
            f"{name}={'own' if is_by_area(value) else value}"
            for name, value, default in values
            if is_by_area(value) or value != default
        )
        return f"{self.name}({options})" if options else self.name
