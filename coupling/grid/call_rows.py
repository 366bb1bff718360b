"""The limits that a grid's calls are known to meet, and the rows that its models keep of them."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from coupling.labelled import Array
from coupling.protocol.calls import Rows, places_in_periods


@dataclass(frozen=True, eq=False)
class Limits:
    """Each limit as weights on the elements of one period. They hold in every period.

    A weight on a flow is negative for its upper limit. The weights of a priced limit are so much of
    a call's duals, and have their names. Another area's limit has only factors here.
    """

    name: Array  # "" for another area's
    kind: Array
    flow_dual: Array  # (limit, branch)
    interface_dual: Array
    outage_dual: Array  # (limit, branch): on the flows before an outage
    emergency: Array  # (limit, branch): on the emergency limit that holds after it
    area_dual: Array  # on its export
    price: Array  # (limit, node): its factor for a MW that is injected there
    link_gain: Array  # (limit, link): for a MW more on a DC link that starts in this grid

    def __len__(self) -> int:
        return len(self.kind)

    def __getitem__(self, limits: Array | slice) -> Limits:
        return Limits(*(values[limits] for values in vars(self).values()))

    def __add__(self, other: Limits) -> Limits:
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Limits(*map(np.concatenate, pairs))

    def summed(self, weights: Array) -> Limits:
        """Sums by (sum, limit). Each has the name and the kind of its weightiest limit."""
        name, kind, *numbers = vars(self[: weights.shape[1]]).values()
        main = np.abs(weights).argmax(axis=1) if weights.size else np.zeros(0, int)
        return Limits(name[main], kind[main], *(weights @ values for values in numbers))


@dataclass(frozen=True, eq=False)
class CallRows:
    """A model has as many places for rows in each period, and as many slots of each kind.

    Each case that has rows has a slot for its unmet MW, and if it has moves, one for those too.
    `protocol/trials.py` explains the entries and their signs.
    """

    limits: Limits
    rows: Rows
    place: Array  # by row, like the next three
    slot: Array
    move_slot: Array
    entry: Array
    places: int
    slots: int
    move_slots: int
    entries: int = 0
    signs: Array = field(default_factory=lambda: np.zeros(0))

    @staticmethod
    def of(limits: Limits, rows: Rows) -> CallRows:
        """With no row shared."""
        place, slot = places_in_periods(rows.period), places_in_periods(rows.period, rows.call)
        move_slot, entry = np.full((2, len(rows)), -1)
        moved = rows[rows.has_moves]
        move_slot[rows.has_moves] = places_in_periods(moved.period, moved.call)
        counts = (int(each.max(initial=-1)) + 1 for each in (place, slot, move_slot))
        return CallRows(limits, rows, place, slot, move_slot, entry, *counts)  # type: ignore[arg-type]

    def in_period(self, period: int) -> CallRows:
        kept = np.flatnonzero(self.rows.period == period)
        return replace(
            self,
            rows=replace(self.rows[kept], period=0 * kept),
            place=self.place[kept],
            slot=self.slot[kept],
            move_slot=self.move_slot[kept],
            entry=self.entry[kept],
        )
