"""Which mechanism clears a market, and how it is run."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

from coupling.checks import check_choice, check_count
from coupling.coordinator.admm import ADMM
from coupling.coordinator.offers import Offers
from coupling.coordinator.paper import Paper
from coupling.coordinator.run import Mechanism
from coupling.errors import InputError
from coupling.keywords import about
from coupling.labelled import Array, area_key
from coupling.protocol.terms import MarketFactory

MECHANISMS: dict[str, type[Mechanism]] = {kind.name: kind for kind in (Offers, ADMM, Paper)}
CENTRAL = "central"


@dataclass(frozen=True, kw_only=True)
class Method:
    """The keywords of `couple` beside the market's settings. "central" is the benchmark."""

    mechanism: str | Mechanism = field(
        default="offers",
        metadata=about(
            'How the areas come to agree: "offers", "admm" or "paper", or an `Offers`, `ADMM` or '
            "`Paper` with options."
        ),
    )
    max_rounds: int | None = field(
        default=None,
        metadata=about(
            "When to stop: by default 200 for offers, 5000 for admm and 3000 for paper. A run that "
            "reaches it returns with `converged` false, and warns."
        ),
    )
    start: str = field(
        default="day_ahead",
        metadata=about(
            'Where the intraday rounds begin: "day_ahead", or "flat" for zero flows and prices.'
        ),
    )
    markets: Mapping[Any, MarketFactory] | None = field(
        default=None,
        metadata=about("`{area: factory}`, to put your own `Market` in an area's place."),
    )

    def __post_init__(self) -> None:
        if not isinstance(self.mechanism, Mechanism):
            check_choice("mechanism", self.mechanism, (*MECHANISMS, CENTRAL))
        if self.max_rounds is not None:
            check_count("max_rounds", self.max_rounds)
        check_choice("start", self.start, ("day_ahead", "flat"))
        markets = {} if self.markets is None else self.markets
        if not isinstance(markets, Mapping) or not all(map(callable, markets.values())):
            raise InputError(
                "markets must map each area to a class or function that builds its market from "
                "the area's data, such as {'B': MyMarket}."
            )
        if markets and self.mechanism == CENTRAL:
            raise InputError("The central benchmark can't look into a black box. Drop markets=.")

    @property
    def options(self) -> Mechanism | None:
        """The mechanism with its options, or None for the benchmark."""
        if isinstance(self.mechanism, Mechanism):
            return self.mechanism
        return None if self.mechanism == CENTRAL else MECHANISMS[self.mechanism]()

    @property
    def rounds(self) -> int:
        return self.max_rounds or (self.options.default_rounds if self.options else 0)

    @property
    def side_mechanism(self) -> Mechanism:
        """For the day-ahead market, and to find who is short. It discloses no more than `admm` does
        where that is chosen. Elsewhere it is `offers`, as the paper's algorithm is for intraday
        trade.
        """
        if isinstance(options := self.options, ADMM):  # later markets build on its schedule
            return replace(options, tolerance_mw=options.tolerance_mw / 100)
        return options if isinstance(options, Offers) else Offers()

    def factories(self, areas: Array) -> list[MarketFactory | None]:
        by_area = {area_key(area): factory for area, factory in (self.markets or {}).items()}
        return [by_area.get(area_key(area)) for area in areas]

    def attributes(self) -> dict[str, Any]:
        options = self.options
        if options is None:
            return {"mechanism": CENTRAL}
        chosen = {option.name: getattr(options, option.name) for option in fields(options)}  # type: ignore[arg-type]
        return {
            "mechanism": options.name,
            **{f"mechanism_{name}": value for name, value in chosen.items()},
            "max_rounds": self.rounds,
            "start": self.start,
            "markets": self.markets or {},
        }
