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

    `times` has each row's time as text, and `keys` are those of `columns`. The table is read as
    long if a column of text has labels that repeat the times, or that one of the keys names.
    """
    text_headings = [heading for heading in headings if is_text(sheet.cells[heading])]
    numeric, all_rows = (
        [heading for heading in headings if heading not in text_headings],
        np.arange(len(times)),
    )
    rows_of_label = {
        heading: pd.Series(all_rows).groupby(np.array(sheet.cells[heading], str)).indices
        for heading in text_headings
        if "dst" not in heading.casefold()  # ERCOT's mark on a repeated hour
    }
    long_layouts = {
        column: {
            f"{label} [{heading}]": Place(heading, rows)
            for label, rows in rows_of_label[column].items()
            for heading in numeric
        }
        for column in sorted(rows_of_label, key=lambda heading: -len(rows_of_label[heading]))
    }
    unmatched = [key for key in keys if not matches(key, numeric)]
    label_times = {
        column: [times[rows] for rows in rows_of_label[column].values()] for column in long_layouts
    }
    candidates = (
        *(column for column in long_layouts if _have_the_same_times(label_times[column])),
        *(column for column in long_layouts if _share_most_times(label_times[column])),
        *(
            column
            for column in long_layouts
            if any(matches(key, list(long_layouts[column])) for key in unmatched)
        ),
    )
    if candidates:
        return long_layouts[candidates[0]], [
            heading for heading in text_headings if heading != candidates[0]
        ]
    return {heading: Place(heading, all_rows) for heading in numeric}, text_headings


def _have_the_same_times(groups: list[Array]) -> bool:
    return len(groups) > 1 and all(np.array_equal(groups[0], times) for times in groups)


def _share_most_times(groups: list[Array]) -> bool:
    """As operators in different time zones do. Within a group hardly any time may come twice."""
    all_times = pd.Index(np.concatenate(groups))
    repeated_within = sum(len(times) - len(set(times)) for times in groups)
    return all_times.duplicated(keep=False).mean() > 0.5 and repeated_within < 0.1 * len(all_times)


def aligned(places: Sequence[Place], times: Array) -> tuple[Array, Array]:
    """The profiles on one axis of time. A time that comes twice, as clocks go back, counts twice.

    Returns a row of the table for each time that any of them has, and by (time, profile) the row
    that holds its number, or -1.
    """
    if all(np.array_equal(place.rows, places[0].rows) for place in places):
        return places[0].rows, np.tile(places[0].rows[:, None], len(places))
    by_profile = []
    for place in places:
        texts = pd.Series(times[place.rows])
        by_profile.append(pd.Series(place.rows, [texts, texts.groupby(texts).cumcount()]))
    table = pd.concat(by_profile, axis=1, sort=False).fillna(-1).to_numpy(int)
    return table.max(axis=1), table
