"""A net's grid under the settings of a run."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from coupling.coordinator.choice import Method
from coupling.coordinator.paper import Paper
from coupling.errors import Faults, warn
from coupling.grid.areas import check_several
from coupling.grid.contingencies import with_contingencies
from coupling.grid.data import Grid
from coupling.grid.interfaces import add_fault
from coupling.grid.split import with_keepers
from coupling.labelled import positions
from coupling.model.constraints import with_constraints
from coupling.model.day_ahead import net_schedule
from coupling.model.reserve import by_area, with_reserve
from coupling.model.settings import Settings
from coupling.results.added import check_names
from coupling.transport.nets import whole_grid

if TYPE_CHECKING:
    from pandapower import pandapowerNet

AnySettings = TypeVar("AnySettings", bound=Settings)


def for_method(settings: AnySettings, method: Method) -> AnySettings:
    """With the default reserve that this method can clear."""
    is_paper = isinstance(method.options, Paper)
    return settings.with_default_reserve(is_paper=is_paper, takes_calls=not method.markets)


def checked_grid(
    net: pandapowerNet, settings: Settings, method: Method, is_linked: bool = False
) -> Grid:
    """The net's grid under these settings. Raises one error for all faults of either."""
    faults = Faults()
    grid = prepared(whole_grid(net, settings.areas, faults), settings, method, faults, is_linked)
    if method.options:
        check_several(grid.area, settings.areas)
    for note in grid.notes:
        warn(note)
    return grid


def prepared(
    grid: Grid, settings: Settings, method: Method, faults: Faults, is_linked: bool
) -> Grid:
    """A grid that has just been read, under these settings. `faults` are those of the reading."""
    grid = with_reserve(grid, settings, faults)
    is_black_box = np.array(list(map(bool, by_area("markets", method.markets, grid.area, faults))))
    is_constrained = list(
        map(bool, by_area("constraints", settings.constraints, grid.area, faults))
    )
    faults.add(
        "area",
        grid.area[is_black_box & is_constrained],
        "constraints",
        "it is a black box, whose model can't be added to",
        "Impose them in your own market",
    )
    if not grid.far_pieces or is_black_box.any():  # separate nets have agreed on their keepers
        grid = with_keepers(grid, is_black_box, faults)
    chosen = settings.contingencies, settings.monitored, settings.emergency_rating
    if (grid := with_contingencies(grid, *chosen, faults)).is_secured:
        problem = "it is a black box, whose flows after an outage can't be known"
        faults.add("area", grid.area[is_black_box], "contingencies", problem, "Drop one of the two")
    if grid.holds_options:
        problem = "it is a black box, which can't be held to a call"
        faults.add("area", grid.area[is_black_box], "reserve", problem, "Drop one of the two")
    if settings.balancing:
        problem = "it is a black box, which has no market in real time"
        faults.add("area", grid.area[is_black_box], "actual", problem, "Drop one of the two")
    if isinstance(method.options, Paper):
        _refuse_shared_interfaces(grid, faults)
    if settings.follows_net:
        net_schedule(grid, faults)
    faults.raise_if_any()
    return grid if is_linked else standing_alone(grid, settings)


def standing_alone(grid: Grid, settings: Settings) -> Grid:
    """A prepared grid as a period of its own, to which no ramp leads."""
    return constrained(replace(grid, initial_p_mw=np.nan * grid.initial_p_mw), settings)


def with_other_reserve(grid: Grid, settings: Settings, method: Method) -> Grid:
    """A prepared grid, under settings that differ only in its reserve and its balancing."""
    grid = with_reserve(grid, settings, faults := Faults())
    if isinstance(method.options, Paper):
        _refuse_shared_interfaces(grid, faults)
    faults.raise_if_any()
    return grid


def constrained(grid: Grid, settings: Settings) -> Grid:
    """The grid with what the user's constraints add to it, on its data as it now stands."""
    grid = with_constraints(
        grid, by_area("constraints", settings.constraints, grid.operators, Faults())
    )
    check_names(grid)
    return grid


def _refuse_shared_interfaces(grid: Grid, faults: Faults) -> None:
    on_ties = positions(grid.branch[grid.is_tie], grid.member_branch) >= 0
    add_fault(
        faults,
        [*grid.member_interface[on_ties], *grid.subtotal_interface],
        "the paper's algorithm has no price for a limit that areas share",
        remedy := "Use mechanism='offers' or 'admm'",
    )
    problem = "the paper's algorithm has no price for a call"
    faults.add("setting", ["reserve"] * grid.holds_options, "", problem, remedy)
    problem = "the paper's algorithm has no price for an outage"
    faults.add("setting", ["contingencies"] * grid.is_secured, "", problem, remedy)
