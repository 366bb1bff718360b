"""Which designs have the same settings, and which can share a day-ahead market."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from coupling.comparison.design import Design, plain
from coupling.comparison.rules import Rules
from coupling.comparison.variant import changes_of, design_of, settings_of
from coupling.coordinator.choice import Method
from coupling.errors import InputError
from coupling.grid.data import Grid
from coupling.market.preparing import with_other_reserve
from coupling.model.settings import Settings


@dataclass(frozen=True)
class Group:
    """Designs with the same settings, and the same day-ahead market."""

    labels: list[str]
    net: Grid  # under those settings
    settings: Settings
    day_ahead_market: int  # its number. Other groups may share it.
    day_ahead_design: Design | None  # None for the market that sees every line


def groups_of(rules: Rules, net: Grid, common: Settings, method: Method) -> list[Group]:
    """In reverse order, so that the benchmark, which is the last design, goes first."""
    groups: dict[tuple[int, int], Group] = {}
    seen_settings, seen_markets = list[Any](), list[Any]()
    for label, variant in reversed(rules.variants.items()):
        settings, design = settings_of(variant, common), design_of(variant)
        own_design = design if rules.own_day_ahead and not design.is_nodal else None
        market = own_design and own_design.as_plain_data, _day_ahead_terms(net, settings)
        terms = _reserve_terms(settings), settings.balancing
        key = _number_of(terms, seen_settings), _number_of(market, seen_markets)
        if key not in groups:
            try:
                own_net = with_other_reserve(net, settings, method) if changes_of(variant) else net
            except InputError as error:
                error.args = (f"Under {label}: {error}", *error.args[1:])
                raise
            groups[key] = Group([], own_net, settings, key[1], own_design)
        groups[key].labels.append(label)
    return list(groups.values())


def _reserve_terms(settings: Settings) -> list[Any]:
    by_area = settings.risk, settings.cv, settings.correlation, settings.uncertainty
    kind = settings.reserve_options or settings.reserve
    return [kind, settings.activation_min, *map(plain, by_area)]


def _day_ahead_terms(net: Grid, settings: Settings) -> list[Any]:
    """The reserve counts day-ahead only if options bind a commitment, or users' rules see it."""
    holds_options = settings.reserve_options and net.committable.any()
    return _reserve_terms(settings) if holds_options or settings.constraints else []


def _number_of(item: Any, seen: list[Any]) -> int:
    if item not in seen:
        seen.append(item)
    return seen.index(item)
