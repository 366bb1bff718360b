"""The stores' energy and the duals of the links, as they stand in an outcome."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from coupling.grid.data import Grid
from coupling.labelled import Array, positions
from coupling.model.calls import long_calls
from coupling.model.links import BALANCES, RAMPS, STORED, Links, links_of
from coupling.model.outcome import Outcome
from coupling.tolerances import NEGLIGIBLE, ROUNDING


def _link_families(
    grid: Grid, outcome: Outcome, links: Links
) -> Iterator[tuple[str, Array, Array, Array]]:
    """Where each family of link variables, or of duals of link rows, stands in an outcome.

    Gives its name, a view of the outcome's array, its places in that view by (period, unit), and
    the positions of those units among all stores or all units with a ramp rate.
    """
    added, dual = outcome.added, outcome.added_dual
    for extension in grid.extensions:
        if extension.is_link:
            for families, values in (extension.variables, added), (extension.rows, dual):
                for name, places in families.items():
                    units = positions(links.labels_of(name), places.indexes["element"])
                    yield name, values, places.values, units
        added, dual = added[len(extension.lower) :], dual[len(extension.row_lower) :]


def link_values(grid: Grid, outcome: Outcome) -> dict[str, Array]:
    """The link variables and the link rows' duals, each by (period, store or ramped unit)."""
    links = links_of(grid)
    by_family = {name: np.zeros(links.stores.shape) for name in STORED + BALANCES}
    by_family |= {name: np.zeros(links.ramped.shape) for name in RAMPS}
    for name, values, places, units in _link_families(grid, outcome, links):
        by_family[name][:, units] = values[places]
    return by_family


def energy_by_unit(grid: Grid, outcome: Outcome) -> Array:
    """The charge in MWh at the period's end. It is NaN but for a store of linked periods."""
    energy_mwh = np.full(len(grid.unit), np.nan)
    energy_mwh[links_of(grid).stores] = link_values(grid, outcome)["energy"]
    return energy_mwh


def losses_by_unit(grid: Grid, outcome: Outcome) -> Array:
    """(spill or standing loss, unit), in MW. They are 0 but for a store of linked periods."""
    links, solved = links_of(grid), link_values(grid, outcome)
    lost_mwh = (1 - links.retention) * links.energy_before(solved["energy"])
    losses_mw = np.zeros((2, len(grid.unit)))
    losses_mw[:, links.stores] = solved["spill"], lost_mwh / grid.duration_h[:, None]
    return losses_mw


def put_link_values(grid: Grid, outcome: Outcome, by_family: Mapping[str, Array]) -> None:
    for name, values, places, units in _link_families(grid, outcome, links_of(grid)):
        values[places] = by_family[name][:, units]


def link_places(grid: Grid, outcome: Outcome) -> dict[str, Array]:
    """As `link_values`, but each variable's position in `Outcome.added`."""
    places = link_values(grid, replace(outcome, added=np.arange(len(outcome.added))))
    return {name: places[name].astype(int) for name in STORED}


def keep_spare_energy(grid: Grid, outcome: Outcome) -> None:
    """Where energy is worth nothing, a solver may spill it, or charge and discharge at once.

    A store keeps it instead, as far as it has room then and later. Its output stays as it is, and
    so does the cost.
    """
    if not (grid.is_linked and grid.is_store.any()):
        return
    links, solved = links_of(grid), link_values(grid, outcome)
    p_mw, (eta_in, eta_out) = outcome.p_mw[links.stores], links.efficiencies
    kept = {"charge": (-p_mw).clip(0), "discharge": p_mw.clip(0)}
    hours, is_free = links.periods.duration_h[:, None], links.spill_cost == 0
    growth = hours * (eta_in * kept["charge"] - kept["discharge"] / eta_out + links.inflow_mw)
    most_growth = growth - hours * np.where(is_free, 0.0, solved["spill"])
    least_growth = growth - hours * np.where(is_free, links.inflow_mw, solved["spill"])

    ceiling = links.max_e_mwh.copy()  # the most from which the later periods can go on
    if outcome.cover:  # a downward call needs space in the store too
        called_h, shares = long_calls(grid)
        space_mwh = shares @ (grid.max_e_mwh[links.stores] - solved["energy"])
        space_mwh -= called_h @ (np.nan_to_num(outcome.cover.room_mw[1, links.stores]) / eta_out)
        least_mwh = [space_mwh[share > 0].min(axis=0) for share in shares.T]
        ceiling = np.minimum(ceiling, solved["energy"] + least_mwh)
    ceiling = np.maximum(ceiling, solved["energy"])
    ceiling[-1, links.cycles] = solved["energy"][-1, links.cycles]
    for period in range(len(ceiling) - 1, 0, -1):
        room = (ceiling[period] - least_growth[period]) / links.retention[period].clip(ROUNDING)
        ceiling[period - 1] = np.minimum(ceiling[period - 1], room)

    energy, spilt = np.empty((2, *growth.shape))
    before, fits = links.energy_before(solved["energy"])[0], ~np.isnan(solved["charge"]).any(axis=0)
    for period, retained in enumerate(links.retention):
        left = retained * before
        fits &= left + least_growth[period] <= ceiling[period] + NEGLIGIBLE * grid.typical_mw
        energy[period] = before = np.minimum(left + most_growth[period], ceiling[period])
        spilt[period] = left + growth[period] - before
    kept["energy"] = energy.clip(links.min_e_mwh, links.max_e_mwh)
    kept["spill"] = (spilt / hours).clip(0, links.inflow_mw)
    put_link_values(
        grid, outcome, solved | {name: np.where(fits, kept[name], solved[name]) for name in kept}
    )
