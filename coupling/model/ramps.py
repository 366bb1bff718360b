"""How far each unit may move from one period to the next.

Three rules bound a unit's output. Where they conflict, the earlier one wins:

1. its limits, `min_p_mw` and `max_p_mw`, which may change from period to period;
2. its ramp rate, times the time between two periods;
3. in the intraday market, the window around its day-ahead output.

A unit ramps towards a limit that the day-ahead market knew of, such as a planned outage. A limit
that has tightened since is forced on it, as in a trip, and it doesn't have to move beforehand.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from coupling.grid.data import Grid, Periods
from coupling.labelled import Array
from coupling.tolerances import NEGLIGIBLE


@dataclass(frozen=True)
class Ramps:
    """All but the last are by (period, unit)."""

    rise_mw: Array  # inf where it can't bind; in the first period it counts from zero
    fall_mw: Array
    least_reach_mw: Array  # the range of output that the unit can have come to
    most_reach_mw: Array
    jumps: Array  # by unit: whether planned limits move it faster than it can ramp


def ramps_of(grid: Grid, units: Array, periods: Periods) -> Ramps:
    """`units` is (period, unit): positions in the unrolled grid."""
    minutes, before = 60 * periods.since_h[:, None], grid.initial_p_mw[units[0]]
    rise = grid.ramp_up_mw_per_min[units] * minutes
    fall = grid.ramp_down_mw_per_min[units] * minutes
    least, most, is_on = grid.min_p_mw[units], grid.max_p_mw[units], grid.is_on[units] > 0
    window_low, window_high = (edge[units] for edge in grid.window_mw)
    rounding = NEGLIGIBLE * grid.typical_mw
    is_forced_up = least > grid.day_ahead_min_p_mw[units] + rounding
    is_forced_down = most < grid.day_ahead_max_p_mw[units] - rounding

    least_reach, most_reach = np.empty((2, *units.shape))
    low, high = np.fmax(before, -np.inf), np.fmin(before, np.inf)  # NaN is any output
    jumps, was_on = np.zeros(len(before), bool), before != 0
    with np.errstate(invalid="ignore"):
        for k in range(len(units)):
            # It must reach a planned limit from somewhere, and a forced one from anywhere.
            needed_rise = least[k] - np.where(is_forced_up[k], low, high)
            needed_fall = np.where(is_forced_down[k], high, low) - most[k]
            is_too_fast = (needed_rise > rise[k] + rounding) | (needed_fall > fall[k] + rounding)
            jumps |= is_too_fast & was_on & is_on[k] & ~is_forced_up[k] & ~is_forced_down[k]
            rise[k], fall[k] = np.fmax(rise[k], needed_rise), np.fmax(fall[k], needed_fall)
            reach = np.fmax(least[k], low - fall[k]), np.fmin(most[k], high + rise[k])
            low, high = np.clip(window_low[k], *reach), np.clip(window_high[k], *reach)
            least_reach[k], most_reach[k], was_on = low, high, is_on[k]
        lower, upper = np.fmin(window_low, most_reach), np.fmax(window_high, least_reach)
        rise[~(upper - np.vstack([before, lower[:-1]]) > rise)] = np.inf
        fall[~(np.vstack([before, upper[:-1]]) - lower > fall)] = np.inf
    rise[0], fall[0] = rise[0] + np.nan_to_num(before), fall[0] - np.nan_to_num(before)
    return Ramps(rise, fall, least_reach, most_reach, jumps)
