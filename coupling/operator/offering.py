"""An area's offers: where it probes, what it keeps of each, and what it discloses of its links.

Where periods are linked, each offer is for one period, and each period's are blended by themselves.
Such a blend could break a ramp or a store's balance. So the area discloses a row that joins
periods, with no label, as soon as some blend of its offers could break it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from coupling.labelled import Array
from coupling.protocol.rounds import LinkRows, LinkVariables, Probe, angle_shifts
from coupling.tolerances import ROUNDING

#: Far offers, in every direction, find the limits that bind. Near ones, at this share of the radius
#: and in so many directions, settle the prices.
_NEAR_RADIUS, _NEAR_DIRECTIONS = 0.1, 2
#: Where links bind, a price's error passes from period to period, so it takes nearer offers still.
_NEAREST_RADIUS = 0.02


class Moves:
    """The moves of the target at which an area makes offers.

    They are a step each way along seeded random directions, far and near, and the request's drifts.
    `count` is how many have been given out.
    """

    def __init__(self, request: Probe, groups: Array, by_period: Array) -> None:
        self._request, self._by_period, self.count = request, by_period, 0
        self._shifts, self._steps = angle_shifts(groups[by_period[0]]), dict[object, Array]()

    def __call__(self, period: int, anchored: int = 0) -> Array:
        """(move, entry), over the period's boundary and then over `anchored` columns."""
        request, entries = self._request, self._by_period[period]
        is_held = (request.terms.lower == request.terms.upper)[entries]
        if (key := (is_held.tobytes(), anchored)) not in self._steps:
            shifts = self._shifts[self._shifts[:, ~is_held].any(axis=1)]
            idle = np.vstack([shifts, np.eye(len(entries))[is_held]])
            self._steps[key] = _steps(idle, anchored, request.seed)
        steps, radius = self._steps[key], request.radius[entries]
        if not (len(steps) and radius.any()):
            return steps[:0]
        radius = np.append(radius, np.full(anchored, radius.min()))
        moves = np.vstack(
            [steps * radius, np.pad(request.drifts[:, entries], [(0, 0), (0, anchored)])]
        )
        self.count += len(moves)
        return moves


def _steps(idle: Array, anchored: int, seed: int) -> Array:
    """(step, entry): steps at right angles to the `idle` directions, as shares of the radius."""
    idle = np.pad(idle, [(0, 0), (0, anchored)])
    size = idle.shape[1]
    if (free := size - len(idle)) <= 0:
        return np.zeros((0, size))
    random, steps = np.random.default_rng(seed), []
    near_count = min(free, _NEAR_DIRECTIONS + anchored)
    rings = [(1.0, free), (_NEAR_RADIUS, near_count)]
    if anchored:
        rings.append((_NEAREST_RADIUS, near_count))
    for radius, directions in rings:
        drawn = random.standard_normal((directions, size))
        basis = np.linalg.qr(np.vstack([idle, drawn]).T)[0].T[len(idle) :]
        steps += [radius * basis, -radius * basis]
    return np.vstack(steps)


@dataclass(frozen=True)
class Linking:
    """A market's link rows, with x[t] the schedule of period t.

    They are  lower <= sum over t of by_period[t] @ x[t] + variables.matrix @ z <= upper.
    """

    by_period: list[sparse.csr_array]
    lower: Array
    upper: Array
    variables: LinkVariables  # z, such as a store's energy, which no period's offer holds


class Disclosure:
    """Discloses each link row once some blend of the offers could break it.

    An offer's share in a row is counted from that of its period's first offer.
    """

    def __init__(self, linking: Linking, first: Sequence[Array], typical_mw: float) -> None:
        self._linking, self._tolerance = linking, ROUNDING * typical_mw
        self._period_rows = [np.flatnonzero(np.diff(matrix.indptr)) for matrix in linking.by_period]
        self._matrices = [
            matrix[rows] for matrix, rows in zip(linking.by_period, self._period_rows, strict=True)
        ]
        self._first_offer = list(first)
        level = sum(matrix @ x for matrix, x in zip(linking.by_period, first, strict=True))
        self._lower, self._upper = linking.lower - level, linking.upper - level
        self._ranges = [np.zeros((2, len(rows))) for rows in self._period_rows]
        self._shares: list[sparse.csr_array] = []
        self._disclosed = np.zeros(0, dtype=int)

    def shares(self, period: int, schedules: Array) -> Array:
        """(offer, row), for the rows that the period has a part in."""
        shares = (self._matrices[period] @ (schedules - self._first_offer[period]).T).T
        return shares * (np.abs(shares) > self._tolerance)

    def add(self, shares: Sequence[Array]) -> LinkRows:
        """Take each period's new offers, and give what the clearing doesn't know yet."""
        variables, count = self._linking.variables, len(self._lower)
        reach, blocks = np.zeros((2, count)), []
        for rows, values, share_range in zip(self._period_rows, shares, self._ranges, strict=True):
            share_range[0] = np.minimum(share_range[0], values.min(axis=0, initial=0))
            share_range[1] = np.maximum(share_range[1], values.max(axis=0, initial=0))
            reach[:, rows] += share_range
            offer, row = np.nonzero(values)
            entries = values[offer, row], (rows[row], offer)
            blocks.append(sparse.csc_array(entries, shape=(count, len(values))))
        self._shares.append(sparse.hstack(blocks, format="csc").tocsr())
        beyond = np.maximum(self._lower - reach[0], reach[1] - self._upper)
        is_needed = (beyond > 100 * self._tolerance) | (np.diff(variables.matrix.indptr) > 0)
        old_rows = self._disclosed
        new_rows = np.setdiff1d(np.flatnonzero(is_needed), self._disclosed)
        self._disclosed = np.append(old_rows, new_rows)
        is_first = len(self._shares) == 1
        return LinkRows(
            old_rows=self._shares[-1][old_rows],
            new_rows=sparse.hstack([block[new_rows] for block in self._shares], format="csr"),
            lower=self._lower[new_rows],
            upper=self._upper[new_rows],
            variables=replace(variables, matrix=variables.matrix[new_rows]) if is_first else None,
        )
