"""Which batches of release 0.1 are still right, and with which settings its checkpoints resume.

That release wrote the formats 1 and 2. Where a batch doesn't show whether one of its faults struck,
it is taken to be wrong.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping

import numpy as np
import xarray as xr

from coupling.batch.stretches import Stretch
from coupling.grid.aspects import LIMITS
from coupling.grid.data import Grid
from coupling.grid.profiles import Profiles
from coupling.grid.stores import within_first_charge
from coupling.model.one_way import opposed_links
from coupling.model.settings import Settings
from coupling.tolerances import AGREEMENT, NOTICEABLE

#: What it said of a store that ran both ways, a broken ramp, and a search that was cut short.
_WARNED = re.compile("discharges at once|moves further than|its time limit|could not commit")
#: Its notes on input that it misread, which don't apply to a batch that stands.
_OLD_NOTES = re.compile(
    r"^(Each period stands alone|No max_loading_percent|No cost is given|The net has no cost).*\n?",
    re.MULTILINE,
)


def earlier_defaults(
    changed: Collection[str], saved: Mapping[str, str], version: int, if_aggregate: str
) -> list[str]:
    """What gives a run the inputs that release 0.1 took by default, if these kinds differ.

    `saved` are the digests of a checkpoint in this format. Its reserve counts in any format.
    """
    remedies = []
    if "settings" in changed and saved.get("settings") == if_aggregate:
        remedies.append('pass reserve="aggregate" (--reserve aggregate)')
    if version > 2:
        return remedies
    if "windows" in changed and "windows" not in saved:
        remedies.append("pass horizon=1 (--horizon 1), so that each row stands alone")
    elif "windows" in changed:
        remedies.append("pass its horizon (--horizon), which for a PyPSA file was a day's rows")
    if "network" in changed:
        remedies.append(
            "set min_p_mw to -inf and max_loading_percent to 0 where the net leaves them empty, "
            "and empty any in_ka of its switches"
        )
    return remedies


def was_right(grid: Grid, settings: Settings, rows: Profiles | Stretch, saved: xr.Dataset) -> bool:
    """Whether a batch of these rows, or of these windows, can stand."""
    texts = [*map(str, saved.attrs.values()), *np.ravel(saved.get("warnings", ""))]
    is_unlimited = np.isinf(grid.max_rated_mw).any() and "design" in saved.dims
    is_wrong = (
        any(map(_WARNED.search, texts))
        or (saved["status"] == "not_converged").any()  # as a market with zero prices could be
        or (LIMITS in grid.profiled and (grid.is_secured or is_unlimited))  # they were ignored
        or _shed_load_was_reserve(grid, saved)
        or _commitment_may_be_wrong(grid, settings, saved)
        or _calls_broke_a_rule(grid, is_linked=isinstance(rows, Stretch))
    )
    if isinstance(rows, Profiles):
        return not (is_wrong or _charge_could_bind(grid, rows))
    lost_a_day = (saved["status"] == "infeasible").any()  # where some of its rows may do
    return not (
        is_wrong
        or lost_a_day
        or _ramp_was_lifted(grid, rows)
        or _energy_may_be_lost(grid, rows, saved)
    )


def without_old_notes(saved: xr.Dataset) -> xr.Dataset:
    if "warnings" not in saved:
        return saved
    texts = np.vectorize(lambda text: _OLD_NOTES.sub("", text).strip(), [object])(saved["warnings"])
    return saved.assign(warnings=saved["warnings"].copy(data=texts))


def _shed_load_was_reserve(grid: Grid, saved: xr.Dataset) -> bool:
    unserved = saved.get("unserved_mw", saved.get("area_unserved_mw", 0.0))
    return bool(np.any(unserved > AGREEMENT * grid.typical_mw))


def _calls_broke_a_rule(grid: Grid, is_linked: bool) -> bool:
    """They ignored outages, drew on one charge hour after hour, and ran lossy links both ways."""
    has_linked_stores = is_linked and grid.is_store.any()
    return grid.holds_options and bool(grid.is_secured or has_linked_stores or opposed_links(grid))


def _commitment_may_be_wrong(grid: Grid, settings: Settings, saved: xr.Dataset) -> bool:
    """By area it could miss the best, and with outages it had no `security_cost`.

    Ctrl-C in a run without trade left only a gain of NaN.
    """
    if not grid.committable.any():
        return False
    is_unproved = settings.is_coupled and not np.all(saved.get("day_ahead_gap", np.nan) <= 0.01)
    is_unproved |= bool(np.any(saved.get("fast_start_gap", 0.0) > 0.01))
    lacks_gain = False
    if "gain" in saved:
        is_short = (saved["shortfall_without_trade_mw"] > 0).any("area")
        lacks_gain = bool((saved["gain"].isnull() & (saved["status"] == "ok") & ~is_short).any())
    return is_unproved or grid.is_secured or lacks_gain


def _charge_could_bind(grid: Grid, rows: Profiles) -> bool:
    """In a period that stood alone, a store ignored it."""
    for row in range(len(rows.periods)) if grid.is_store.any() else ():
        period = rows.grid_in_period(grid, row, rows.periods.time[row])
        held = within_first_charge(period, rows.periods.duration_h[row])
        if ((held.min_p_mw > period.min_p_mw) | (held.max_p_mw < period.max_p_mw)).any():
            return True
    return False


def _ramp_was_lifted(grid: Grid, stretch: Stretch) -> bool:
    """Whether the limits of a unit with a ramp rate tightened after the day-ahead market."""
    rows, is_ramped = stretch.rows, grid.is_ramped
    for row in range(stretch.spans[-1].end) if is_ramped.any() else ():
        planned = rows.grid_in_period(grid, row)
        latest = rows.grid_in_period(grid, row, rows.periods.time[row], has_happened=True)
        is_tightened = (latest.min_p_mw > planned.min_p_mw) | (latest.max_p_mw < planned.max_p_mw)
        if (is_tightened & is_ramped).any():
            return True
    return False


def _energy_may_be_lost(grid: Grid, stretch: Stretch, saved: xr.Dataset) -> bool:
    """Whether a store spilt while it had room, or left a window with room and worthless energy."""
    if not grid.is_store.any():
        return False
    if "energy_mwh" not in saved:  # a comparison's
        has_free_power = (grid.cost_c1[~grid.is_store] <= 0).any() or "costs" in grid.profiled
        has_own = grid.inflow_mw.any() or (grid.ends_free > 0).any() or "stores" in grid.profiled
        return bool(has_free_power or has_own)
    noise_mw, noise = NOTICEABLE * grid.typical_mw, NOTICEABLE * (grid.least_price or 1.0)
    least_mwh = np.fmin(saved["energy_mwh"], saved["day_ahead_energy_mwh"])
    has_room = saved["max_energy_mwh"] - least_mwh > noise_mw
    is_worthless = abs(saved["stored_energy_value"]) <= noise
    if stretch.rows.update:  # the value in the day-ahead market is not kept
        is_worthless |= (saved["day_ahead_price"] <= noise).any("bus")
        is_worthless |= (saved.get("inflow_mw", 0.0) > 0) | (grid.ends_free[grid.is_store] > 0)
    ends = [span.fixed - stretch.spans[0].first - 1 for span in stretch.spans]
    is_tied = (has_room & is_worthless).isel(time=ends)
    return bool(is_tied.any() or (has_room & (saved.get("spill_mw", 0.0) > noise_mw)).any())
