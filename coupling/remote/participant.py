"""One operator's part in a market, once it has accepted the rules. It knows no other net."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from coupling.errors import InputError
from coupling.grid.contingencies import CAN_FAIL
from coupling.grid.data import Grid
from coupling.grid.labels import element_of, prefix_of
from coupling.labelled import table_of
from coupling.market.hosting import Hosting
from coupling.market.participants import Participants
from coupling.model.settings import Settings
from coupling.protocol.borders import notes_on_lone_borders
from coupling.protocol.disclosure import consent_to, refusal
from coupling.protocol.markets import MarketName
from coupling.protocol.messages import Request
from coupling.protocol.periods import without_period
from coupling.protocol.polling import Consent, Rules
from coupling.protocol.settlement import Finish
from coupling.protocol.shortage import Circumstances
from coupling.remote.options import method_of, settings_of
from coupling.remote.own_data import OwnData
from coupling.results.area import AreaEnd, area_dataset
from coupling.results.attributes import attributes
from coupling.results.real_time import with_realised
from coupling.results.schema import variable
from coupling.transport.nets import area_labels


def consent_under(rules: Rules, name: str, data: OwnData) -> Consent:
    """Raises an `InputError` if the area can't take part under these rules."""
    options, commits = data.options, data.has_committable_units and rules.commitment is not None
    discloses = consent_to(options.disclose)
    consent = Consent(options.has_periods, bool(options.market), commits, discloses)
    if problem := _objection(name, data, rules, consent):
        raise InputError(f"{problem} Nothing has been disclosed.")
    return consent


class Participant(Participants):
    def __init__(self, name: str, data: OwnData, rules: Rules) -> None:
        options, self._listed = data.options, data.listed
        self.consent = consent_under(rules, name, data)
        area = area_labels(rules.areas)[rules.areas.index(name)]
        settings = replace(settings_of(rules), **options.own_settings(area))
        method = replace(
            method_of(rules), markets={area: options.market} if options.market else None
        )
        super().__init__({area: data.net}, settings, options.forecasts(area), method, Hosting())

    def deliver(self, requests: Sequence[Request[Any]]) -> list[Any]:
        """An infeasible market's error goes to all parties, so it names no inner overload."""
        (reply,) = super().deliver(requests)
        if isinstance(reply, Circumstances):
            grid, inner = self.markets[0].grid, f"a limit inside area {self.areas[0]}"
            ties = set(grid.branch[grid.is_tie])
            labels = (name if without_period(name) in ties else inner for name in reply.overloaded)
            reply = replace(reply, overloaded=tuple(dict.fromkeys(labels)))
        return [reply]

    def _grids_and_settings(self) -> list[tuple[Grid, Settings]]:
        net, prefix = self.nets.nets[0], prefix_of(self.areas[0])
        notes = *notes_on_lone_borders(net.lone_borders), *net.grid.notes
        grid = replace(net.grid, prefix_abroad=prefix, notes=notes)
        lists: dict[str, Any] = {
            name: _with_ties(grid, labels, prefix) for name, labels in self._listed.items()
        }
        return [(grid, replace(self._settings, **lists))]

    def dataset(self, finish: Finish, attrs: dict[str, Any]) -> xr.Dataset:
        markets, costs = self.markets[0], {}
        if finish.market == "day-ahead":
            grid, result = markets.day_ahead, markets.day_ahead_result
        else:
            grid, result = markets.intraday, self.operators.results("intraday")[0]
        if finish.payments:
            costs["cost_without_trade"] = self.operators.costs("without trade")
        if (
            finish.payments
            and grid.holds_options
            and not np.isnan(finish.payments.option_payment[0])
        ):
            market: MarketName = "own reserve" if grid.options.trade else "intraday"
            costs["cost_with_own_reserve"] = self.operators.costs(market)
        if finish.has_market_without_contingencies:
            costs["cost_without_contingencies"] = self.operators.costs("without contingencies")
        end = AreaEnd(grid, result, finish, self.consent.is_black_box, **costs)
        ds = area_dataset(
            end, self._settings, attributes(grid, self._settings, self._method) | attrs
        )
        if finish.is_balanced:
            ds = with_realised(ds, markets.grid, self.real_times[0].figures())
        return ds.assign_coords(other_element=variable("other_element", self._other_elements()))

    def _other_elements(self) -> Any:
        """Its fixed injections and idle branches, whose labels `merge` must keep apart too."""
        net = self.nets.nets[0]
        labels = net.inner_labels["injection"] | net.inner_labels["branch"]
        return np.array(
            sorted(labels - {*net.grid.unit, *map(element_of, net.grid.branch)}), object
        )


def _objection(name: str, data: OwnData, rules: Rules, consent: Consent) -> str:
    if name not in rules.areas:
        return f"The market's rules don't list area {name}. Ask for a new invitation."
    if rules.is_secured and consent.is_black_box:
        return (
            "The market has contingencies, and a black box's flows after an outage can't be known. "
            "Join without market=."
        )
    if rules.reserve_options and consent.is_black_box:
        return (
            "A black box can't be held to the calls of options. Join without market=, or have the "
            "coordinator drop its reserve."
        )
    if rules.balancing and consent.is_black_box:
        return "A black box has no market in real time. Join without market=."
    if data.options.actual is not None and not rules.balancing:
        return "The market has no real time. Drop actual, or have the coordinator give balancing."
    if not rules.is_secured and (data.options.contingencies is not None or data.listed):
        return (
            "The market has no contingencies, so it can't keep this area's. Drop contingencies and "
            "monitored, or have the coordinator run with contingencies 'all'."
        )
    return refusal(
        name, consent.discloses, rules, consent.has_periods, consent.has_committable_units
    )


def _with_ties(grid: Grid, labels: list[str], prefix: str) -> list[str]:
    """Labels of the net as the connected grid has them, and those of all ties.

    Both areas of a tie must treat it alike, and neither knows the other's lists.
    """
    elements = dict.fromkeys([*map(element_of, grid.branch), *grid.idle_branches])
    wanted = {
        *labels,
        *(prefix + label for label in labels),
        *map(element_of, grid.branch[grid.is_tie]),
    }
    return [label for label in elements if label in wanted and table_of(label) in CAN_FAIL]
