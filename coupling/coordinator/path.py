"""The schedules and prices that `offers` has been through, and the size of its next steps."""

from __future__ import annotations

import numpy as np

from coupling.labelled import LARGEST, Array
from coupling.tolerances import SOLVER_ACCURACY

#: As shares of the mean area's size. The first is within its range, by the change that is expected.
_FIRST_RADII, _LEAST_RADIUS, _MOST_RADIUS = (1e-4, 0.2), 1e-6, 10.0
#: The radius, in multiples of the last change of the terms. Linked periods also move each other.
_RADIUS_PER_CHANGE, _LINKED_RADIUS_PER_CHANGE = 1.7, 3.0
_FASTEST_SHRINKING = 0.2  # the least share of the radius that is left after a round
_FIRST_STIFFNESS, _SOFTEST, STIFFEST = 300.0, 300.0, 1e8  # of the clearing, in penalties
# The multiples of a recent change by which an area is asked to move its target.
_TERMS_MULTIPLES, _SCHEDULE_MULTIPLES = (-1.0, 0.5, 1.0, 2.0, 4.0), (1.0, 2.0, 4.0)
_MEMORY = 3  # rounds


class Path:
    """One period's schedule and prices, by entry, and how they have been changing.

    `price_level` is the size of price differences, and `radius`, by entry, how far an area
    that has it should probe at least. Prices move by `stiffness` times `penalty` times the
    mismatch.
    """

    def __init__(
        self,
        schedule: Array,
        price: Array,
        size_mw: float,
        price_level: float,
        is_linked: bool,
        change_mw: float,
    ) -> None:
        self._reach = _LINKED_RADIUS_PER_CHANGE if is_linked else _RADIUS_PER_CHANGE
        self.schedule, self.price, self._size_mw = schedule, price, size_mw
        self.price_level = self._first_level = price_level
        self.radius = np.full(len(price), size_mw * np.clip(3 * change_mw / size_mw, *_FIRST_RADII))
        self.stiffness = _FIRST_STIFFNESS
        self.schedule_change = self.price_change = np.zeros(len(price))  # in the last round
        self.mismatches: list[Array] = []  # of the last few rounds
        self._past_schedules: list[Array] = []
        self._momentum = 0.0  # from 0 to 1: how well the schedule's last two changes line up

    @property
    def penalty(self) -> float:
        return self.price_level / self._size_mw

    @property
    def largest_radius(self) -> float:
        return float(self.radius.max()) if len(self.radius) else _FIRST_RADII[1] * self._size_mw

    def advance(self, sides: Array, price: Array) -> None:
        """Take a clearing's boundaries, by (side, entry), and its prices."""
        schedule = sides.mean(axis=0)
        schedule_change, price_change = schedule - self.schedule, price - self.price
        self._momentum = max(_cosine(self.schedule_change, schedule_change), 0.0)
        self._adapt_stiffness(price_change, sides[0] - sides[1])
        self._adapt_price_level(price, price_change)
        self._adapt_radius(schedule_change, price_change)
        self._past_schedules = [*self._past_schedules, self.schedule][-_MEMORY:]
        self.mismatches = [*self.mismatches, sides[0] - sides[1]][-_MEMORY - 1 :]
        self.schedule, self.price = schedule, price
        self.schedule_change, self.price_change = schedule_change, price_change

    def _adapt_stiffness(self, price_change: Array, mismatch: Array) -> None:
        """Prices that keep their direction get longer steps, and ones that turn back shorter.

        Where the areas can only just agree, prices would run away for ever on the solvers' noise.
        """
        is_noise = np.abs(mismatch).max(initial=0) <= SOLVER_ACCURACY * self._size_mw
        if is_noise and self.price_level > self._first_level:
            self.stiffness = _SOFTEST
            return
        cosine = _cosine(self.price_change, price_change)
        factor = 10.0 if cosine > 0.9 else 3.0 if cosine > 0 else 1 / 3 if cosine < -0.4 else 1.0
        self.stiffness = float(np.clip(self.stiffness * factor, _SOFTEST, STIFFEST))

    def _adapt_price_level(self, price: Array, price_change: Array) -> None:
        """It follows the prices, and exceeds its first value only while one keeps running away."""
        is_same_way = self.price_change * price_change > 0
        repeated_change = np.minimum(abs(self.price_change), abs(price_change)) * is_same_way
        of_changes = min(2 * repeated_change.max(initial=0), LARGEST)
        largest_price = np.abs(price).max(initial=0)
        of_prices = np.clip(2 * largest_price, 1e-3 * self._first_level, self._first_level)
        self.price_level = max(of_prices, of_changes, self.price_level / 4)

    def _adapt_radius(self, schedule_change: Array, price_change: Array) -> None:
        change_mw = np.abs(schedule_change) + np.abs(price_change) / self.penalty
        radius = np.maximum(self._reach * change_mw, _FASTEST_SHRINKING * self.radius)
        self.radius = radius.clip(_LEAST_RADIUS * self._size_mw, _MOST_RADIUS * self._size_mw)

    def predicted_schedule(self) -> Array:
        """Where the schedule is heading, and so where offers are of most use."""
        return self.schedule + self._momentum * self.schedule_change

    def drifts(self, sign: int) -> Array:
        """(move, entry): moves of a side's target, along recent changes of terms and schedule.

        `sign` is 1 for the from-side, and -1 for the to-side.
        """
        if not self._past_schedules:
            return np.zeros((0, len(self.price)))
        terms_change = self.schedule_change + sign * self.price_change / self.penalty
        moves = [
            np.outer(_TERMS_MULTIPLES, terms_change),
            np.outer(_SCHEDULE_MULTIPLES, self.schedule_change),
        ]
        if len(self._past_schedules) > 1:
            moves.append(np.outer(_SCHEDULE_MULTIPLES, self.schedule - self._past_schedules[0]))
        return np.vstack(moves)

    def is_stalled(self) -> bool:
        """Whether a mismatch persists while prices move, as it would in an infeasible market."""
        if len(self.mismatches) <= _MEMORY or not self.price_change.any():
            return False
        oldest, newest = np.linalg.norm(self.mismatches[0]), np.linalg.norm(self.mismatches[-1])
        repeats = _cosine(*self.mismatches[-2:]) > 0.9
        return repeats and bool(newest > max(0.7 * oldest, SOLVER_ACCURACY * self._size_mw))


def _cosine(first: Array, second: Array) -> float:
    lengths = np.linalg.norm(first) * np.linalg.norm(second)
    return float(first @ second / lengths) if lengths else 0.0
