"""Among equally cheap schedules, the one that leaves most energy in the stores.

A market values only what it can use in its own periods. If a store ends with room, and its last MWh
is worth nothing, then free wind may have been curtailed that a later market will miss. So the
market is cleared again, with a small reward for that last charge. If the new schedule costs no
more, it is optimal too, and the first one's prices hold for it. `one_way.py` takes those steps
centrally, and `coordinator/coordinator.py` by rounds.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from coupling.grid.data import Grid
from coupling.model.cover import DUALS_BY_CALL
from coupling.model.links import links_of
from coupling.model.outcome import Outcome, area_costs
from coupling.model.stored import link_places, link_values
from coupling.tolerances import NOTICEABLE

_REWARD = 1e-2  # as a share of the least price that is not zero


def with_reward(grid: Grid, outcome: Outcome) -> Grid | None:
    """The market with that reward, or None if no store could end fuller for nothing."""
    if grid.relaxation or not (grid.is_linked and grid.is_store.any()):
        return None
    links, solved = links_of(grid), link_values(grid, outcome)
    least_price = (grid.least_price or 1.0) / grid.duration_h.max()  # of a MWh
    noise = NOTICEABLE * least_price
    has_room = links.max_e_mwh[-1] - solved["energy"][-1] > NOTICEABLE * grid.typical_mw
    is_tied = has_room & (np.abs(solved["storage_balance"][-1]) <= noise) & ~links.cycles
    if not is_tied.any():
        return None
    prices = np.abs(outcome.price) / grid.duration_h.max()
    reward = np.zeros(len(outcome.added))
    reward[link_places(grid, outcome)["energy"][-1, is_tied]] = _REWARD * np.min(
        prices, where=prices > 10 * noise, initial=least_price
    )
    ends = np.cumsum([len(extension.lower) for extension in grid.extensions])
    extensions = (
        replace(extension, cost=extension.cost - np.pad(its, (len(extension.cost) - len(its), 0)))
        for extension, its in zip(grid.extensions, np.split(reward, ends), strict=False)
    )
    return replace(grid, extensions=tuple(extensions))


def with_schedule_of(grid: Grid, first: Outcome, second: Outcome) -> Outcome:
    """The second's schedule at the grid's true costs, with the first's prices and duals."""
    names = "p_mw", "flow_mw", "angle_rad", "added", "cover"
    outcome = replace(first, **{name: getattr(second, name) for name in names})
    for name in ("unit_charge", "energy_charge", *DUALS_BY_CALL) if first.cover else ():
        getattr(outcome.cover, name)[:] = getattr(first.cover, name)
    return replace(outcome, cost=area_costs(grid, outcome))


def holds_more(grid: Grid, outcome: Outcome, other: Outcome) -> bool:
    """Whether its stores end with more energy than the other's."""
    more, less = (np.nansum(link_values(grid, each)["energy"][-1]) for each in (outcome, other))
    return bool(more - less > NOTICEABLE * grid.typical_mw)


def least_cost_scale(grid: Grid) -> float:
    """The scale on which two costs are compared, if they are near zero themselves."""
    return 1e-4 * grid.typical_mw * (grid.least_price or 1.0) * grid.period_count
