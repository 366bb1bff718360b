"""How far each unit may move from one period to the next.

Three rules bound a unit's output. Where they conflict, the earlier one wins:

1. its limits, `min_p_mw` and `max_p_mw`, which may change from period to period;
2. its ramp rate, times the time between two periods, or its own limit at a start or a stop;
3. in the intraday market, the window around its day-ahead output.

A unit ramps towards a limit that the day-ahead market knew of, such as a planned outage. A limit
that has tightened since is forced on it, as in a trip, and it doesn't have to move beforehand.
Its ramp is then lifted by the most that can be forced, and `forced_ramps.py` holds it to what is.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from coupling.grid.data import Grid
from coupling.labelled import Array
from coupling.protocol.periods import Periods
from coupling.tolerances import NEGLIGIBLE


@dataclass(frozen=True)
class Ramps:
    """The first four are by (period, unit)."""

    rise_mw: Array  # inf where it can't bind; in the first period it counts from zero
    fall_mw: Array
    least_reach_mw: Array  # the range of output that the unit can have come to
    most_reach_mw: Array
    kept_mw: Array  # (rise or fall, period, unit): the ramp before it was lifted, or NaN
    jumps: Array  # by unit: whether planned limits move it faster than it can ramp


def ramps_of(grid: Grid, units: Array, periods: Periods) -> Ramps:
    """`units` is (period, unit): positions in the unrolled grid."""
    minutes, initial_p_mw = 60 * periods.since_h[:, None], grid.initial_p_mw[units[0]]
    rise = grid.ramp_up_mw_per_min[units] * minutes
    fall = grid.ramp_down_mw_per_min[units] * minutes
    min_p_mw, max_p_mw, is_on = grid.min_p_mw[units], grid.max_p_mw[units], grid.is_on[units] > 0
    window_low, window_high = (edge[units] for edge in grid.window_mw)
    rounding = NEGLIGIBLE * grid.typical_mw
    is_forced_up = min_p_mw > grid.day_ahead_min_p_mw[units] + rounding
    is_forced_down = max_p_mw < grid.day_ahead_max_p_mw[units] - rounding

    # Follow the range [low, high] of each unit's possible output through the periods.
    least_reach, most_reach = np.empty((2, *units.shape))
    forced_mw = np.zeros((2, *units.shape))  # the most that it may have to rise, and to fall
    low, high = np.fmax(initial_p_mw, -np.inf), np.fmin(initial_p_mw, np.inf)  # NaN is any output
    jumps = np.zeros(len(initial_p_mw), bool)
    was_on = (initial_p_mw != 0) | (grid.on_before_h[units[0]] > 0)
    with np.errstate(invalid="ignore"):
        for period in range(len(units)):
            # It must reach a planned limit from somewhere, and a forced one from anywhere.
            needed_rise, needed_fall = min_p_mw[period] - high, low - max_p_mw[period]
            forced_mw[:, period] = min_p_mw[period] - low, high - max_p_mw[period]
            is_too_fast = (needed_rise > rise[period] + rounding) | (
                needed_fall > fall[period] + rounding
            )
            jumps |= (
                is_too_fast
                & was_on
                & is_on[period]
                & ~is_forced_up[period]
                & ~is_forced_down[period]
            )
            start_mw = np.where(is_on[period] & ~was_on, grid.start_up_mw[units[0]], np.nan)
            stop_mw = np.where(was_on & ~is_on[period], grid.shut_down_mw[units[0]], np.nan)
            rise[period] = np.fmax(rise[period], np.fmax(needed_rise, start_mw))
            fall[period] = np.fmax(fall[period], np.fmax(needed_fall, stop_mw))
            reach = (
                np.fmax(min_p_mw[period], low - fall[period]),
                np.fmin(max_p_mw[period], high + rise[period]),
            )
            low, high = np.clip(window_low[period], *reach), np.clip(window_high[period], *reach)
            least_reach[period], most_reach[period], was_on = low, high, is_on[period]
        lower, upper = np.fmin(window_low, most_reach), np.fmax(window_high, least_reach)
        is_forced_up &= lower <= min_p_mw + rounding  # or else its window keeps it clear of that
        is_forced_down &= upper >= max_p_mw - rounding
        kept = np.array([rise, fall])
        is_lifted = [is_forced_up, is_forced_down] & (forced_mw > kept + rounding)
        (rise, fall), kept = np.where(is_lifted, forced_mw, kept), np.where(is_lifted, kept, np.nan)
        # Drop each ramp limit that the bounds on the output already imply.
        rise[~(upper - np.vstack([initial_p_mw, lower[:-1]]) > rise)] = np.inf
        fall[~(np.vstack([initial_p_mw, upper[:-1]]) - lower > fall)] = np.inf
    rise[0], fall[0] = rise[0] + np.nan_to_num(initial_p_mw), fall[0] - np.nan_to_num(initial_p_mw)
    kept[:, 0] += [initial_p_mw, -initial_p_mw]
    return Ramps(rise, fall, least_reach, most_reach, kept, jumps)
