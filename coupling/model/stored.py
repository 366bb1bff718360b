"""The stores' energy and the duals of the links, as they stand in an outcome."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from coupling.grid.data import Grid
from coupling.labelled import Array, positions
from coupling.model.links import BALANCES, RAMPS, STORED, Links, links_of
from coupling.model.outcome import Outcome
from coupling.tolerances import NEGLIGIBLE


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


def remove_idle_cycling(grid: Grid, outcome: Outcome) -> None:
    """Where spare energy is worth nothing, a solver may charge and discharge at once for no gain.

    A store that has room for that energy keeps it instead. Its output stays as it is.
    """
    if not (grid.is_linked and grid.is_store.any()):
        return
    links, solved = links_of(grid), link_values(grid, outcome)
    p_mw, (eta_in, eta_out) = outcome.p_mw[links.stores], links.efficiencies
    one_way = {"charge": (-p_mw).clip(0), "discharge": p_mw.clip(0)}
    gain_mw = eta_in * one_way["charge"] - one_way["discharge"] / eta_out
    growth = links.periods.duration_h[:, None] * (gain_mw + links.inflow_mw - solved["spill"])
    one_way["energy"], energy_mwh = np.empty(growth.shape), links.energy_before(solved["energy"])[0]
    for period, kept in enumerate(links.retention):
        one_way["energy"][period] = energy_mwh = kept * energy_mwh + growth[period]
    rounding = NEGLIGIBLE * grid.typical_mw
    fits = (one_way["energy"] <= links.max_e_mwh + rounding).all(axis=0)
    fits &= ~links.cycles | (np.abs(energy_mwh - solved["energy"][-1]) <= rounding)
    one_way["energy"] = one_way["energy"].clip(links.min_e_mwh, links.max_e_mwh)
    fits &= ~np.isnan(solved["energy"]).any(axis=0)
    if outcome.cover:  # a downward call needs space in the store too
        called_mwh = links.periods.duration_h[:, None] * outcome.cover.room_mw[1, links.stores]
        spare_mwh = links.max_e_mwh - one_way["energy"] - called_mwh / eta_out
        fits &= (spare_mwh >= -rounding).all(axis=0)
    put_link_values(
        grid,
        outcome,
        solved | {name: np.where(fits, values, solved[name]) for name, values in one_way.items()},
    )
