"""The schedules and prices that `offers` has been through, and the size of its next steps."""

from __future__ import annotations

import numpy as np

from coupling.labelled import LARGEST, Array

_FIRST_RADIUS, _LEAST_RADIUS = 0.2, 1e-6  # of the mean area's size
_REACH = 4.0  # the radius, in last changes of the terms
_SHRINK = 0.15  # the most that the radius falls in a round
_FIRST_STIFFNESS, _SOFTEST, STIFFEST = 100.0, 50.0, 1e8  # of the clearing, in penalties
_OF_TERMS, _OF_SCHEDULE = (-1.0, 0.5, 1.0, 2.0, 4.0), (1.0, 2.0, 4.0)  # multiples of a change
_MEMORY = 3  # rounds


class Path:
    """`level` is the size of price differences, and `radius` how far the areas should probe.

    Prices move by `stiffness` times `penalty` times the mismatch.
    """

    def __init__(self, schedule: Array, price: Array, size_mw: float, price_level: float) -> None:
        self.schedule, self.price, self._size_mw = schedule, price, size_mw
        self.level = self._usual_level = price_level
        self.radius, self.stiffness = _FIRST_RADIUS * size_mw, _FIRST_STIFFNESS
        self.moved = self.repriced = np.zeros(len(price))
        self.mismatches: list[Array] = []
        self._schedules: list[Array] = []
        self._momentum = 0.0

    @property
    def penalty(self) -> float:
        return self.level / self._size_mw

    def advance(self, sides: Array, price: Array) -> None:
        """Take a clearing's result. A change that repeats the last one calls for longer steps."""
        schedule = sides.mean(axis=0)
        moved, repriced = schedule - self.schedule, price - self.price
        self._momentum = max(_cosine(self.moved, moved), 0.0)

        again = _cosine(self.repriced, repriced)
        factor = 10.0 if again > 0.9 else 3.0 if again > 0 else 1 / 3 if again < -0.4 else 1.0
        self.stiffness = float(np.clip(self.stiffness * factor, _SOFTEST, STIFFEST))
        twice = np.minimum(abs(self.repriced), abs(repriced)) * (self.repriced * repriced > 0)
        usual = np.clip(
            2 * np.abs(price).max(initial=0), 1e-3 * self._usual_level, self._usual_level
        )
        self.level = max(usual, min(2 * twice.max(initial=0), LARGEST), self.level / 4)

        change = np.abs(moved).max(initial=0) + np.abs(repriced).max(initial=0) / self.penalty
        radius = max(_REACH * change, _SHRINK * self.radius, _LEAST_RADIUS * self._size_mw)
        self.radius = min(radius, self._size_mw)
        self._schedules = [*self._schedules, self.schedule][-_MEMORY:]
        self.mismatches = [*self.mismatches, sides[0] - sides[1]][-_MEMORY - 1 :]
        self.schedule, self.price, self.moved, self.repriced = schedule, price, moved, repriced

    def ahead(self) -> Array:
        """Where the schedule is heading, and so where offers are of most use."""
        return self.schedule + self._momentum * self.moved

    def drifts(self, sign: int) -> Array:
        """Moves of a side's target along the last change of its terms, and of the schedule."""
        if not self._schedules:
            return np.zeros((0, len(self.price)))
        of_terms = self.moved + sign * self.repriced / self.penalty
        changes = self.moved, self.schedule - self._schedules[0]
        moves = [np.outer(_OF_SCHEDULE, change) for change in changes[: len(self._schedules)]]
        return np.vstack([np.outer(_OF_TERMS, of_terms), *moves])

    def is_stalled(self) -> bool:
        """Whether a mismatch persists while prices move, as it would in an infeasible market."""
        if len(self.mismatches) <= _MEMORY or not self.repriced.any():
            return False
        before, now = (np.linalg.norm(each) for each in self.mismatches[::_MEMORY])
        repeats = _cosine(*self.mismatches[-2:]) > 0.9
        return repeats and bool(now > max(0.7 * before, 1e-7 * self._size_mw))


def _cosine(one: Array, other: Array) -> float:
    sizes = np.linalg.norm(one) * np.linalg.norm(other)
    return float(one @ other / sizes) if sizes else 0.0
