"""Where each profile's numbers stand in a table.

A wide table has a column for each profile. A long one, such as PJM's or EIA-930's, lists its times
again for each label in a column of text, and its profiles are called "label [heading]".
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from coupling.files.sheets import Sheet, is_text, matches
from coupling.labelled import Array


@dataclass(frozen=True)
class Place:
    """A profile's column, and the rows of it that the profile has."""

    heading: str
    rows: Array


def find_profiles(
    sheet: Sheet, times: Array, headings: list[str], keys: Sequence[Any]
) -> tuple[dict[str, Place], list[str]]:
    """Each profile by its name, and the columns of text that play no part.

    `times` has each row's time as text, and `keys` are those of `columns`.
    """
    texts = [heading for heading in headings if is_text(sheet.cells[heading])]
    numeric, every = [h for h in headings if h not in texts], np.arange(len(times))
    labelled = {
        heading: pd.Series(every).groupby(np.array(sheet.cells[heading], str)).indices
        for heading in texts
        if "dst" not in heading.casefold()  # ERCOT's mark on a repeated hour
    }
    long = {
        by: {
            f"{label} [{heading}]": Place(heading, rows)
            for label, rows in labelled[by].items()
            for heading in numeric
        }
        for by in sorted(labelled, key=lambda heading: -len(labelled[heading]))
    }
    unmatched = [key for key in keys if not matches(key, numeric)]
    groups = {by: [times[rows] for rows in labelled[by].values()] for by in long}
    candidates = (
        *(by for by in long if _have_the_same_times(groups[by])),
        *(by for by in long if _share_most_times(groups[by])),
        *(by for by in long if any(matches(key, list(long[by])) for key in unmatched)),
    )
    if candidates:
        return long[candidates[0]], [heading for heading in texts if heading != candidates[0]]
    return {heading: Place(heading, every) for heading in numeric}, texts


def _have_the_same_times(groups: list[Array]) -> bool:
    return len(groups) > 1 and all(np.array_equal(groups[0], times) for times in groups)


def _share_most_times(groups: list[Array]) -> bool:
    """As operators in different time zones do. Within a group hardly any time may come twice."""
    every = pd.Index(np.concatenate(groups))
    repeated_within = sum(len(times) - len(set(times)) for times in groups)
    return every.duplicated(keep=False).mean() > 0.5 and repeated_within < 0.1 * len(every)


def aligned(places: Sequence[Place], times: Array) -> tuple[Array, Array]:
    """A row of the table for each time that any of these profiles has; and by (time, profile) the
    row with its number, or -1. A time that comes twice, as the clocks go back, counts twice.
    """
    if all(np.array_equal(place.rows, places[0].rows) for place in places):
        return places[0].rows, np.tile(places[0].rows[:, None], len(places))
    by_profile = []
    for place in places:
        texts = pd.Series(times[place.rows])
        by_profile.append(pd.Series(place.rows, [texts, texts.groupby(texts).cumcount()]))
    table = pd.concat(by_profile, axis=1, sort=False).fillna(-1).to_numpy(int)
    return table.max(axis=1), table
