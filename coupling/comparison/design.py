"""What a market design is: a rule that sets the areas' exports."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar

from coupling.comparison.programs import ProgramCache
from coupling.grid.data import Grid
from coupling.labelled import Array
from coupling.market.session import Session
from coupling.model.outcome import Outcome
from coupling.model.settings import is_by_area
from coupling.model.uncertainty import Uncertainty


@dataclass(frozen=True)
class MarketResult:
    """A design's schedule, with the flows and prices as its own market sees them."""

    outcome: Outcome
    fits_the_grid: bool = False  # so that it needs no redispatch
    is_optimal: bool = False
    scheduled_flow_mw: Array | None = None  # the flows it aimed at, if not the outcome's
    why_not_converged: str = ""
    domain: dict[str, Array] = field(default_factory=dict)  # of a flow-based market, by variable


#: A design's market. Intraday, the grid that it is given has its day-ahead schedule. Day-ahead it
#: has none, but its `day_ahead_flow_mw` are those of a base case.
ClearMarket = Callable[[Grid, Session], MarketResult]


@dataclass(frozen=True)
class Design:
    name: ClassVar[str]
    #: Whether its day-ahead market would be the one that sees every line.
    is_nodal: ClassVar[bool] = False

    def market(self, net: Grid, programs: ProgramCache) -> ClearMarket:
        """Its market for any period of this net. Raises `InputError` if it doesn't suit the net."""
        raise NotImplementedError

    @property
    def options(self) -> dict[str, Any]:
        """Those that are not the defaults."""
        values = (
            (option.name, getattr(self, option.name), option.default) for option in fields(self)
        )
        return {
            name: value for name, value, default in values if is_by_area(value) or value != default
        }

    @property
    def label(self) -> str:
        """Its name, and any options that are not the defaults."""
        return label_from(self.name, self.options)

    @property
    def as_plain_data(self) -> list[Any]:
        """Equal for designs that are the same."""
        return [self.name, *(plain(getattr(self, option.name)) for option in fields(self))]


def label_from(name: str, options: dict[str, Any]) -> str:
    def shown(value: Any) -> Any:
        if is_by_area(value):
            return "own"
        return value.name if isinstance(value, Uncertainty) else value

    given = ", ".join(f"{option}={shown(value)}" for option, value in options.items())
    return f"{name}({given})" if given else name


def plain(option: Any) -> Any:
    """In a form that can be compared, even if it is a pandas Series."""
    return [[str(key), value] for key, value in option.items()] if is_by_area(option) else option
