"""What a profile can set of an element, and a grid with those settings.

The *elements* are the grid's sources, then its units, and then its branches. An *aspect* is one
thing that a column of profiles sets of them. *Settings* are by (aspect, element), and NaN where the
net's own value holds. Powers are a source's demand, a unit's injection and a branch's flow.
"""

from __future__ import annotations

from dataclasses import replace
from enum import IntEnum
from typing import Any

import numpy as np

from coupling.grid.contingencies import emergency_limits_mw
from coupling.grid.costs import with_discharge_kinks
from coupling.grid.data import Grid
from coupling.labelled import Array, is_of, or_else, total_by
from coupling.tolerances import NEGLIGIBLE


class Aspect(IntEnum):
    """A column's name ends in one of these, in lower case. With none it means `MAX`."""

    MAX = 0  # its size: a source's power, a unit's most, or a branch's rating
    MIN = 1
    ON = 2
    SIGMA = 3
    COST = 4
    DISCHARGE_COST = 5
    INFLOW = 6
    MIN_SOC = 7
    MAX_SOC = 8
    RAMP_UP = 9
    RAMP_DOWN = 10


#: The words of `Grid.profiled`, each with the aspects that it stands for. Beside these there is
#: LIMITS, for the size of a branch.
PROFILED = {
    "sigma": [Aspect.SIGMA],
    "costs": [Aspect.COST, Aspect.DISCHARGE_COST],
    "stores": [Aspect.INFLOW, Aspect.MIN_SOC, Aspect.MAX_SOC],
    "ramps": [Aspect.RAMP_UP, Aspect.RAMP_DOWN],
}
LIMITS = "limits"


def spans(grid: Grid) -> tuple[slice, slice, slice]:
    """Where the sources, the units and the branches stand among the elements."""
    units = slice(len(grid.source), len(grid.source) + len(grid.unit))
    return slice(units.start), units, slice(units.stop, None)


def what_is_profiled(grid: Grid, is_set: Array) -> frozenset[str]:
    """`is_set` is by (aspect, element)."""
    words = {word for word, aspects in PROFILED.items() if is_set[aspects].any()}
    sets_limits = is_set[[Aspect.MAX, Aspect.MIN], spans(grid)[2]].any()
    return frozenset(words | {LIMITS} if sets_limits else words)


def base_values(grid: Grid) -> Array:
    """(aspect, element): what a factor of 1 stands for. It is 1 where values are not factors."""
    sources, units, branches = spans(grid)
    base = np.ones((len(Aspect), units.stop + len(grid.branch)))
    limits, ratings = [grid.max_p_mw, grid.min_p_mw], [grid.max_rated_mw, grid.min_rated_mw]
    base[: Aspect.ON, sources] = grid.source_mw
    base[: Aspect.ON, units] = np.where(_consumes(grid), limits[::-1], limits)
    base[: Aspect.ON, branches] = np.where(grid.flow_direction < 0, ratings[::-1], ratings)
    base[Aspect.SIGMA], base[Aspect.INFLOW, units] = np.abs(base[Aspect.MAX]), grid.inflow_mw
    return base


def with_settings(grid: Grid, settings: Array) -> Grid:
    _, units, branches = spans(grid)
    profiled = what_is_profiled(grid, ~np.isnan(settings))
    powers = or_else(settings, base_values(grid))[: Aspect.ON]
    columns = _powers(grid, settings, powers)
    if LIMITS in profiled:
        has_least = ~np.isnan(settings[Aspect.MIN, branches])
        columns |= _flow_limits(grid, powers[:, branches], has_least)
    if "stores" in profiled:
        columns |= _stores(grid, settings[:, units])
    if "ramps" in profiled:
        columns |= _ramps(grid, settings[:, units])
    if "costs" in profiled:
        columns |= _costs(grid, settings[:, units.start :])
        return with_discharge_kinks(replace(grid, **columns))
    return replace(grid, **columns)


def _consumes(grid: Grid) -> Array:
    return is_of(grid.unit, "load", "storage")


def _powers(grid: Grid, settings: Array, powers: Array) -> dict[str, Any]:
    """A unit's size is its limit, and a fixed gen's its output. A unit that is off costs nothing.

    A committable one is off if its size is below its minimum, which any other lowers.
    """
    sources, units, _ = spans(grid)
    (size, least), consumes = powers[:, units], _consumes(grid)
    has_no_range = (grid.min_p_mw == grid.max_p_mw) & np.isnan(settings[Aspect.MIN, units])
    is_fixed = has_no_range & ((grid.max_p_mw != 0) | ~(grid.is_dispatchable > 0))
    low = np.where(consumes | is_fixed, size, np.minimum(least, size))
    high = np.where(consumes & ~is_fixed, np.maximum(least, size), size)
    is_too_small = (size <= 0) | ((size < least * (1 - NEGLIGIBLE)) & ~is_fixed)
    is_on = (settings[Aspect.ON, units] != 0) & ~((grid.committable > 0) & is_too_small)
    source_is_on, sigma = settings[Aspect.ON, sources] != 0, settings[Aspect.SIGMA]
    return {
        "source_mw": powers[Aspect.MAX, sources] * source_is_on,
        "source_sigma_mw": or_else(sigma[sources], grid.source_sigma_mw) * source_is_on,
        "unit_sigma_mw": or_else(sigma[units], grid.unit_sigma_mw),
        "min_p_mw": np.where(is_on, low, 0.0),
        "max_p_mw": np.where(is_on, high, 0.0),
        "cost_c0": grid.cost_c0 * is_on,
        "is_on": is_on,
    }


def _flow_limits(grid: Grid, powers: Array, has_least: Array) -> dict[str, Any]:
    """Unless a column sets it, a branch's other limit keeps its proportion to its size."""
    (size, least), own_size = powers, base_values(grid)[Aspect.MAX, spans(grid)[2]]
    has_proportion = np.isfinite(own_size) & np.isfinite(least) & (own_size != 0)
    scale = np.divide(size, own_size, out=np.ones(len(size)), where=has_proportion)
    scaled = np.where(np.isinf(least), -size, least * scale)
    least = np.where(has_least | (size == own_size), least, scaled)
    low, high = np.where(grid.flow_direction < 0, [size, least], [least, size])
    return _rated(grid, np.minimum(low, high), high)


def _rated(grid: Grid, min_rated_mw: Array, max_rated_mw: Array) -> dict[str, Any]:
    """The columns of branches with these ratings. Their limits on the angle still hold."""
    by_angle = grid.min_angle_flow_mw, grid.max_angle_flow_mw
    return {
        "min_rated_mw": min_rated_mw,
        "max_rated_mw": max_rated_mw,
        "emergency_mw": emergency_limits_mw(grid, max_rated_mw),
        "min_flow_mw": np.clip(by_angle[0], min_rated_mw, max_rated_mw),
        "max_flow_mw": np.clip(by_angle[1], min_rated_mw, max_rated_mw),
    }


def _stores(grid: Grid, of_units: Array) -> dict[str, Any]:
    aspects = {"inflow_mw": Aspect.INFLOW, "min_soc": Aspect.MIN_SOC, "max_soc": Aspect.MAX_SOC}
    return {name: or_else(of_units[aspects[name]], getattr(grid, name)) for name in aspects}


def _ramps(grid: Grid, of_units: Array) -> dict[str, Any]:
    """Up and down are those of the table's `p_mw`. A unit with no rate stays without one."""
    factors = or_else(of_units[[Aspect.RAMP_UP, Aspect.RAMP_DOWN]], 1.0)
    rates = np.array([grid.ramp_up_mw_per_min, grid.ramp_down_mw_per_min])
    factors = np.where(_consumes(grid), factors[::-1], factors)
    up, down = rates * np.where(np.isinf(rates), 1.0, factors)
    return {"ramp_up_mw_per_min": up, "ramp_down_mw_per_min": down}


def _costs(grid: Grid, settings: Array) -> dict[str, Any]:
    """`settings` are of the units and branches. A cost is the first slope in the table's terms."""
    sign = np.append(np.where(_consumes(grid), -1.0, 1.0), grid.flow_direction)
    of_curves = grid.kink_slope * ~(grid.is_discharge_kink > 0)
    all_rises = total_by(grid.kink_owner_index, of_curves, len(sign))
    lowest_slope = sign * settings[Aspect.COST] - (sign < 0) * all_rises
    slopes = or_else(lowest_slope, np.append(grid.cost_c1, grid.flow_c1))
    of_units = slice(len(grid.unit))
    return {
        "cost_c1": slopes[of_units],
        "flow_c1": slopes[of_units.stop :],
        "discharge_cost": or_else(settings[Aspect.DISCHARGE_COST, of_units], grid.discharge_cost),
    }
