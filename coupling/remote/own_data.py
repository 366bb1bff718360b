"""An operator's net, settings and tables, checked and fingerprinted before it calls anyone.

A fault that came to light only in the market would end that for everybody.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from coupling.batch.digests import digest
from coupling.coordinator.choice import Method
from coupling.errors import Faults, InputError
from coupling.grid.arrays import DIM
from coupling.grid.borders import INJECTIONS
from coupling.grid.data import Grid
from coupling.grid.profiles_by_area import profiles_by_area
from coupling.market.horizons import check_size
from coupling.market.participants import OF_BRANCHES, checked_settings
from coupling.model.reserve import with_reserve
from coupling.model.settings import Settings
from coupling.operator.own_net import OwnNet
from coupling.protocol.borders import AskBorderNames, Meet
from coupling.remote.options import Joining
from coupling.results.attributes import described_value
from coupling.transport.nets import by_label

if TYPE_CHECKING:
    from pandapower import pandapowerNet


@dataclass(frozen=True)
class OwnData:
    net: pandapowerNet
    options: Joining
    listed: dict[
        str, list[str]
    ]  # the labels that `contingencies` or `monitored` names, if it lists any
    has_committable_units: bool
    fingerprint: str  # it never leaves the operator


def checked_data(area: str, net: pandapowerNet, options: Joining) -> OwnData:
    """It isn't known yet which neighbours take part. The data must suit all of them, or none."""
    by_label({area: net})
    if options.market and options.constraints:
        raise InputError("A black box's model can't be added to. Impose the constraints in it.")
    try:
        return _checked(area, net, options, has_partners=True)
    except InputError as error:
        try:
            return _checked(area, net, options, has_partners=False)
        except InputError:
            raise error from None


def _checked(area: str, net: pandapowerNet, options: Joining, has_partners: bool) -> OwnData:
    own_net = OwnNet(area, net)
    borders = own_net.reply(AskBorderNames())
    own_net.reply(Meet(borders if has_partners else ()))
    branches = {name: getattr(options, name) for name in OF_BRANCHES}
    settings = Settings(**options.own_settings(area), **branches)
    settings = checked_settings([own_net.grid], settings, Method())
    grid = with_reserve(own_net.grid, settings, faults := Faults(f"The net of area {area}"))
    faults.raise_if_any()
    listed = {
        name: labels for name in OF_BRANCHES if isinstance(labels := getattr(settings, name), list)
    }
    parts = [
        *(getattr(grid, name) for name in DIM),
        *(net[table].to_csv() for table in INJECTIONS),  # with those at its borders
        *_table_parts(area, grid, options),
        listed,
        [described_value(function) for function in (options.constraints, options.market)],
    ]
    return OwnData(net, options, listed, bool(grid.committable.any()), digest(*parts))


def _table_parts(area: str, grid: Grid, options: Joining) -> list[object]:
    if (rows := profiles_by_area([grid], options.forecasts(area))[0]) is None:
        return []
    check_size(grid, len(rows.periods), Method())
    rows.check_steps()
    parts = [rows.periods.time.astype(str), rows.periods.duration_h, rows.names, rows.values]
    for later in filter(None, [rows.update, rows.actual]):
        issued = None if later.issued is None else later.issued.astype(str)
        parts += [later.period, issued, later.names, later.values, later.share]
    return [*parts]
