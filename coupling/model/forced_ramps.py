"""A ramp gives way to a limit that has tightened, but only as far as that limit forces it to:

    p[t] >= min(p[t-1] - fall[t], max_p_mw[t]),  and likewise for a rise to min_p_mw[t].

That is not convex. So `ramps.py` lifts the row by the most that could be forced. If a result then
moves further than it must, there are two ways to go on: the unit keeps its ramp, or it stays at its
limit. They are searched as in `one_way.py`. Such a way is a negative number: -1 less a position in
an array by (ramp or limit, rise or fall, period, unit with a ramp rate).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from coupling.grid.data import Grid
from coupling.labelled import Array, positions
from coupling.model.links import RAMPS, Links, links_of
from coupling.model.outcome import Outcome
from coupling.model.stored import link_values
from coupling.solver.one_way import Conflict, Way
from coupling.tolerances import AGREEMENT


def unforced_moves(grid: Grid, outcome: Outcome) -> Conflict | None:
    """The units that move beyond their ramps, and end clear of the limit that would excuse it."""
    if not (grid.is_linked and grid.has_schedule):
        return None
    links, noise_mw = links_of(grid), AGREEMENT * grid.typical_mw
    beyond_mw, clear_mw = _departures(grid, links, outcome.p_mw)
    is_open = _clearances(grid, links, grid.upper_p_mw, grid.lower_p_mw) > noise_mw
    for k, side, rows, units in _rows(grid, links):
        kept_mw = links.ramps.kept_mw[side][:, units]
        is_open[side][:, units] &= grid.extensions[k].row_upper[rows] > kept_mw + noise_mw
    mw = np.nan_to_num(np.minimum(beyond_mw, clear_mw) * is_open).ravel()
    if not len(found := np.flatnonzero(mw > noise_mw)):
        return None
    is_nearer_its_limit = (clear_mw < beyond_mw).ravel()[found]
    nearer, further = (-1 - found - mw.size * (is_nearer_its_limit == side) for side in (1, 0))
    worst = mw[found].argmax()
    ways = (int(further[worst]),), (int(nearer[worst]),)
    return Conflict(float(mw.max()), ways, tuple(nearer.tolist()) * (len(found) > 1))


def ways_taken(grid: Grid, outcome: Outcome) -> Way:
    """Of each lifted ramp: the limit if the result stands there and the ramp has no price."""
    if not grid.is_linked:
        return ()
    links, solved = links_of(grid), link_values(grid, outcome)
    beyond_mw, clear_mw = _departures(grid, links, outcome.p_mw)
    noise_mw, noise = AGREEMENT * grid.typical_mw, AGREEMENT * grid.typical_price(outcome.price)
    has_no_price = np.abs([solved[name] for name in RAMPS]) <= noise
    is_at_limit = (clear_mw <= noise_mw) & (has_no_price | (beyond_mw > noise_mw))
    lifted = np.flatnonzero(~np.isnan(links.ramps.kept_mw))
    return tuple((-1 - lifted - is_at_limit.size * is_at_limit.ravel()[lifted]).tolist())


def with_ways(grid: Grid, way: Way) -> Grid:
    """The grid on these ways. A unit is held at its limit by its window."""
    if not (places := [-1 - number for number in way if number < 0]):
        return grid
    links = links_of(grid)
    is_taken = np.zeros((2, *links.ramps.kept_mw.shape), bool)
    is_taken.flat[places] = True
    extensions = list(grid.extensions)
    for k, side, rows, units in _rows(grid, links):
        kept_mw = np.where(is_taken[0, side], links.ramps.kept_mw[side], np.nan)[:, units]
        row_upper = extensions[k].row_upper.copy()
        row_upper[rows] = np.fmin(row_upper[rows], kept_mw)
        extensions[k] = replace(extensions[k], row_upper=row_upper)
    at_least, at_most = (links.ramped[is_held] for is_held in is_taken[1])
    up_mw, down_mw = grid.ramp_up_mw.copy(), grid.ramp_down_mw.copy()
    up_mw[at_least] = (grid.min_p_mw - grid.day_ahead_p_mw)[at_least]
    down_mw[at_most] = (grid.day_ahead_p_mw - grid.max_p_mw)[at_most]
    return replace(grid, extensions=tuple(extensions), ramp_up_mw=up_mw, ramp_down_mw=down_mw)


def _departures(grid: Grid, links: Links, p_mw: Array) -> tuple[Array, Array]:
    """How far each move goes beyond a lifted ramp, or NaN, and how far it ends from the limit."""
    rise_mw = np.diff(p_mw[links.ramped], axis=0, prepend=0.0)
    return np.array([rise_mw, -rise_mw]) - links.ramps.kept_mw, _clearances(grid, links, p_mw, p_mw)


def _clearances(grid: Grid, links: Links, high_mw: Array, low_mw: Array) -> Array:
    """(rise or fall, period, unit): above the least output, and below the most."""
    with np.errstate(invalid="ignore"):
        return np.array([high_mw - grid.min_p_mw, grid.max_p_mw - low_mw])[:, links.ramped]


def _rows(grid: Grid, links: Links) -> Iterator[tuple[int, int, Array, Array]]:
    """Each extension's rows of rises and of falls, by (period, unit), and the units' places."""
    for k, extension in enumerate(grid.extensions):
        for side, name in enumerate(RAMPS if extension.is_link else ()):
            rows = extension.rows[name]
            yield k, side, rows.values, positions(links.ramped_labels, rows.indexes["element"])
