"""Flows that lie beyond their limits, and the error for a market whose cost has no floor."""

from __future__ import annotations

import numpy as np

from coupling.errors import InputError, listed
from coupling.grid.data import Grid
from coupling.labelled import Array
from coupling.tolerances import NEGLIGIBLE


def beyond_limits(flow: Array, lower: Array, upper: Array, typical_mw: float) -> Array:
    """How far each flow is beyond its limits, or 0 if by no more than rounding."""
    beyond = np.maximum(lower - flow, flow - upper)
    return np.where(beyond > NEGLIGIBLE * typical_mw, beyond, 0.0)


def day_ahead_overloads(grid: Grid) -> tuple[Array, Array]:
    """The branches and interfaces that the day-ahead schedule overloads, and by how many MW."""
    interface_flow = grid.interface_matrix @ grid.day_ahead_flow_mw
    is_partial = np.isin(grid.interface, grid.subtotal_interface[np.isfinite(grid.subtotal_sign)])
    flow = np.append(grid.day_ahead_flow_mw, np.where(is_partial, np.nan, interface_flow))
    lower, upper = np.hstack([[grid.min_flow_mw, grid.max_flow_mw], grid.interface_limits_mw])
    overload_mw = beyond_limits(flow, lower, upper, grid.typical_mw)
    return np.append(grid.branch, grid.interface)[overload_mw > 0], overload_mw[overload_mw > 0]


def unbounded_error(grid: Grid, moves: Array, is_a_users_variable: bool) -> InputError:
    """`moves` says, by unit and then by branch, whether it moves as the cost falls."""
    if is_a_users_variable:
        return InputError(
            "The cost falls without limit along a variable of your own. Give it bounds."
        )
    may_trade = np.append(np.ones(len(grid.unit), bool), grid.susceptance == 0)
    moving = np.append(grid.unit, grid.branch)[moves & may_trade]
    return InputError(
        f"The cost falls without limit, because {listed(moving)} can trade any amount of power. "
        "Give them min_p_mw and max_p_mw."
    )
