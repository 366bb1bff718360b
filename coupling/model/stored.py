"""The stores' energy and the duals of the links, as they stand in an outcome."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from coupling.grid.data import Grid
from coupling.labelled import Array, positions
from coupling.model.links import BALANCES, RAMPS, STORED, Links, links_of
from coupling.model.outcome import Outcome
from coupling.tolerances import NEGLIGIBLE


def _entries(grid: Grid, o: Outcome, links: Links) -> Iterator[tuple[str, Array, Array, Array]]:
    """Each family's name, the array of the outcome that has it, its places there, and whose."""
    added, dual = o.added, o.added_dual
    for extension in grid.extensions:
        families = [(extension.variables, added), (extension.rows, dual)] * extension.is_link
        for by_name, values in families:
            for name, places in by_name.items():
                labels = links.ramped_labels if name in RAMPS else links.store_labels
                yield name, values, places.values, positions(labels, places.indexes["element"])
        added, dual = added[len(extension.lower) :], dual[len(extension.row_lower) :]


def link_values(grid: Grid, o: Outcome) -> dict[str, Array]:
    """By family: (period, store), or for a ramp (period, unit that has one)."""
    links = links_of(grid)
    found = {name: np.zeros(links.stores.shape) for name in STORED + BALANCES}
    found |= {name: np.zeros(links.ramped.shape) for name in RAMPS}
    for name, values, places, elements in _entries(grid, o, links):
        found[name][:, elements] = values[places]
    return found


def put_link_values(grid: Grid, o: Outcome, found: Mapping[str, Array]) -> None:
    for name, values, places, elements in _entries(grid, o, links_of(grid)):
        values[places] = found[name][:, elements]


def without_idle_cycling(grid: Grid, o: Outcome) -> None:
    """Where spare energy is worth nothing, a solver may charge and discharge at once for no gain.

    A store that has room for that energy keeps it instead. Its output stays as it is.
    """
    if not (grid.is_linked and grid.is_store.any()):
        return
    links, found = links_of(grid), link_values(grid, o)
    p, (into, out_of) = o.p_mw[links.stores], links.efficiencies
    plain = {"charge": (-p).clip(0), "discharge": p.clip(0)}
    growth = links.periods.duration_h[:, None] * (
        into * plain["charge"] - plain["discharge"] / out_of
    )
    plain["energy"] = np.cumsum(links.inflow_mwh + growth, axis=0)
    fits = (plain["energy"] <= links.max_e_mwh + NEGLIGIBLE * grid.typical_mw).all(axis=0)
    plain["energy"] = plain["energy"].clip(links.min_e_mwh, links.max_e_mwh)
    fits &= ~np.isnan(found["energy"]).any(axis=0)
    put_link_values(grid, o, found | {k: np.where(fits, own, found[k]) for k, own in plain.items()})
