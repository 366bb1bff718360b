"""Several periods made into one market, from the state in which the period before left things."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from coupling.grid.data import Grid, Periods
from coupling.grid.periods import unrolled
from coupling.labelled import Array
from coupling.model.links import with_links


@dataclass(frozen=True)
class State:
    """By unit: its output, or NaN if that is free, and what it has stored."""

    p_mw: Array
    energy_mwh: Array

    @staticmethod
    def of(grid: Grid) -> State:
        """The net's own."""
        return State(np.full(len(grid.unit), np.nan), grid.initial_e_mwh)


def linked(grids: Sequence[Grid], periods: Periods, before: State) -> Grid:
    """A store ends no emptier than the day-ahead schedule, or with none yet, than it began.

    If it can't take in that much in time, it ends as full as it can.
    """
    first = replace(grids[0], initial_p_mw=before.p_mw, initial_e_mwh=before.energy_mwh)
    *rest, last = first, *grids[1:]
    most_in = np.array([(-grid.min_p_mw).clip(0) for grid in grids])[:, last.is_store]
    reach = before.energy_mwh.copy()
    reach[last.is_store] += periods.duration_h @ most_in * last.charge_efficiency[last.is_store]
    wanted = np.where(
        np.isnan(last.day_ahead_energy_mwh), before.energy_mwh, last.day_ahead_energy_mwh
    )
    least = np.fmax(last.min_e_mwh, np.min([wanted, reach, last.max_e_mwh], axis=0))
    return with_links(unrolled([*rest, replace(last, min_e_mwh=least)], periods))
