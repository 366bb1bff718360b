"""How long each row of a table lasts, from the steps between its times. All are in hours."""

from __future__ import annotations

import numpy as np
import pandas as pd

from coupling.labelled import Array

_SLACK_H = 61 / 3600  # a period may be written as ending a minute or a second before the next
_SHORTEST_PERIOD_H = 5 / 60  # that markets use; shorter steps are equal only by chance
SECOND_H = 1 / 3600


def rows_within(lengths_h: Array, hours: float) -> int:
    """How many rows start within the first so many hours."""
    return max(int((np.cumsum(lengths_h) - lengths_h < hours - SECOND_H).sum()), 1)


def given_lengths(readings: Array, steps: Array) -> Array:
    """Each row's length, where the table gives its end or its duration.

    `readings`, of shape (reading, row), are the lengths that it could mean if the clocks change.
    A row lasts until the next if one reading reaches that, and else for its shortest reading.
    """
    readings, steps = np.where(readings > 0, readings, np.inf), np.append(steps, np.nan)
    if _are_starts_rounded(readings[0], steps):
        return readings[0]
    reaches = (np.abs(steps - readings - _SLACK_H / 2 + 1e-6) <= _SLACK_H / 2).any(axis=0)
    reaches &= (steps > 3 * _SLACK_H) | (readings == steps).any(axis=0)
    return np.where(reaches, steps, readings.min(axis=0))


def _are_starts_rounded(lengths: Array, steps: Array) -> bool:
    """Whether rows seem to overlap only because their starts are kept to the second."""
    excess = (lengths - steps)[:-1]
    return bool((excess > 1e-6).any() and (np.abs(np.cumsum(excess)) < 0.501 * SECOND_H).all())


def inferred_lengths(steps: Array, nominal: Array, allow_gaps: bool) -> Array:
    """A row lasts until the next, unless that step stands out from those beside it: a gap.

    `nominal` are the steps with each day as 24 hours. The last row is as long as the one before.
    """
    if not len(steps):
        return np.ones(1)
    usual_step, is_split = _split_by_extra_stamps(nominal)
    nominal = np.where(is_split, usual_step, nominal)
    repeats = _run_lengths(nominal)
    is_even = repeats[0] == len(nominal)
    is_shortest = (nominal == nominal.min()) & ((nominal <= 1) | (repeats > 1) | is_even)
    # A step is a period's length, and no gap, if it is the shortest or comes often enough in a row.
    repeats_needed = np.where(nominal <= 1, 2, np.inf if allow_gaps else 3)
    is_length = is_shortest | (repeats >= repeats_needed)
    # A row before a gap is as long as the nearest row before it whose length is known.
    nearby_length = (
        pd.Series(np.append(np.where(is_length, nominal, np.nan), np.nan)).ffill().bfill()
    )
    fallback = np.minimum(nearby_length.fillna(1.0).to_numpy(), np.append(steps, np.inf))
    if is_split[-1]:  # the last row lasts until the next regular time
        elapsed = steps[np.flatnonzero(~is_split).max() + 1 :].sum()
        fallback[-1] = usual_step * (np.floor(elapsed / usual_step + 1e-9) + 1) - elapsed
    return np.where(np.append(is_length, False), np.append(steps, 0.0), fallback)


def _split_by_extra_stamps(steps: Array) -> tuple[float, Array]:
    """The commonest step, and the steps into which extra stamps cut it, as in NYISO's load.

    A stretch of shorter steps is such a cut if it adds up to whole steps, or if the table's edge
    cuts it off. But where those steps keep a rhythm, they are periods of their own length.
    """
    sizes, counts = np.unique(steps, return_counts=True)
    usual = float(sizes[counts == counts.max()].max())
    is_short = (steps < usual) & (usual <= 1)
    stretch = np.cumsum(np.append(True, np.diff(is_short))) - 1
    whole_steps = np.bincount(stretch, steps) / usual
    is_cut = np.isclose(whole_steps, whole_steps.round())
    is_cut[[0, -1]] |= counts.max() > 1
    in_rhythm = (_run_lengths(steps) > 1) & (steps >= _SHORTEST_PERIOD_H)
    return usual, is_short & (is_cut & (np.bincount(stretch, in_rhythm) == 0))[stretch]


def _run_lengths(steps: Array) -> Array:
    """By step: how many equal ones stand in a row with it."""
    run = np.cumsum(np.append(True, np.diff(steps) != 0)) - 1
    return np.bincount(run)[run]
