"""The calls that a schedule must be able to answer, from the MW that each area needs.

There is a call for each area alone and one for all together, first upward and then downward. With
u the needs of a call's own areas in its direction (and 0 for the others), and R the correlations,

    an area's error  =  its need  x  (R u) / sqrt(u' R u).

For normal errors of covariance S, that is z S c / sqrt(c' S c), where c has a 1 for each of the
call's areas. It is the likeliest error among those whose total is at the quantile z.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np

from coupling.labelled import Array
from coupling.protocol.fields import integers, numbers, texts

EMPTY = -1  # in a slot that holds no call


@dataclass(frozen=True)
class Calls:
    """The calls of some areas, and those of them that a model keeps.

    A model has the same number of *slots* in each period. Each holds one call, as a copy of the
    grid. Other calls are only tried on the finished schedule, and get a slot if that fails them.
    """

    labels: Annotated[Array, texts("call")]
    error_mw: Annotated[Array, numbers("call period _")]  # by area; upward is more demand
    slots: Annotated[Array, integers("period slot")]

    def __post_init__(self) -> None:
        if ((self.slots < EMPTY) | (self.slots >= len(self.error_mw))).any():
            raise ValueError("its slots hold calls that it doesn't have")

    @staticmethod
    def for_needs(names: Sequence[Any] | Array, need_mw: Array, correlation: float) -> Calls:
        """`need_mw` is by (up or down, period, area). No call has a slot yet."""
        areas = need_mw.shape[-1]
        groups = np.vstack([np.eye(areas), np.ones((int(areas > 1), areas))])
        correlations = np.where(np.eye(areas, dtype=bool), 1.0, correlation)
        own_needs = groups[:, None] * need_mw[:, None]  # (direction, group, period, area)
        weighted = own_needs @ correlations
        total = np.sqrt((weighted * own_needs).sum(axis=-1, keepdims=True).clip(0))
        share = np.divide(weighted, total, out=0 * weighted, where=total > 0)
        share[1] *= -1
        error_mw = share * np.where(share > 0, need_mw[0], need_mw[1])
        no_slots = np.zeros((need_mw.shape[1], 0), int)
        whose = [*(f"area {name}" for name in names), "all areas"][: len(groups)]
        labels = np.array([f"{group} {way}" for way in ("up", "down") for group in whose], object)
        return Calls(labels, error_mw.reshape(-1, *need_mw.shape[1:]), no_slots)

    @property
    def is_kept(self) -> Array:
        """(call, period): whether it has a slot."""
        return (self.slots == np.arange(len(self.error_mw))[:, None, None]).any(axis=-1)

    @property
    def is_real(self) -> Array:
        """(call, period): whether it has any error."""
        return np.asarray(self.error_mw.any(axis=-1))

    def keeping(self, is_wanted: Array) -> Calls:
        """With slots for these calls too, by (call, period). Those that have one stay in it."""
        is_new, used = is_wanted & ~self.is_kept, (self.slots != EMPTY).sum(axis=1)
        width = max((used + is_new.sum(axis=0)).max(), self.slots.shape[1])
        slots = np.pad(
            self.slots, [(0, 0), (0, width - self.slots.shape[1])], constant_values=EMPTY
        )
        call, period = np.nonzero(is_new)
        slots[period, (used + np.cumsum(is_new, axis=0) - 1)[call, period]] = call
        return replace(self, slots=slots)

    def keeping_worst(self, failure_mw: Array, most: int) -> Calls:
        """With slots for each period's `most` largest failures, which are by (call, period)."""
        rank = np.argsort(np.argsort(-failure_mw, axis=0, kind="stable"), axis=0)
        return self.keeping((failure_mw > 0) & (rank < most))

    def keeping_all(self) -> Calls:
        """With each call in the slot of its own number."""
        return replace(self, slots=np.tile(np.arange(len(self.labels)), (len(self.slots), 1)))

    def in_period(self, period: int) -> Calls:
        return Calls(self.labels, self.error_mw[:, [period]], self.slots[[period]])

    def of_area(self, area: int) -> Calls:
        return replace(self, error_mw=self.error_mw[..., [area]])


@dataclass(frozen=True)
class Called:
    """What the areas have agreed of the calls. The arrays are by (call, period, plain entry)."""

    calls: Calls
    change: Array
    price: Array  # as paid to the from-side; 0 for a call with no slot
    has_spare_room: bool  # whether some free room may be more than the calls need

    def on_ties(self, tie_count: int, prices: bool = False) -> Array:
        """(flow or border angle, call, tie): the changes or their prices, on all periods' ties."""
        calls, periods, _ = self.change.shape
        values = (self.price if prices else self.change)[..., : 2 * tie_count // periods]
        return (
            values.reshape(calls, periods, 2, tie_count // periods)
            .transpose(2, 0, 1, 3)
            .reshape(2, calls, tie_count)
        )
