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

_FEW, _SHARE = 24, 0.25  # of the directions beyond the first few, only a share is probed
_NEAR, _NEAR_DIRECTIONS = 0.1, 10  # far offers find the limits that bind; near ones settle prices
_NEAREST = 0.02  # where links bind, a price's error passes from period to period


class Moves:
    """For each period: a step each way along seeded random directions, far and near, and drifts."""

    def __init__(self, request: Probe, groups: Array, by_period: Array) -> None:
        self._request, self._by_period, self.count = request, by_period, 0
        self._shifts, self._steps = angle_shifts(groups[by_period[0]]), dict[object, Array]()

    def __call__(self, period: int, further: int = 0) -> Array:
        """(move, entry), over the period's boundary and then over `further` quantities."""
        request, entries = self._request, self._by_period[period]
        is_held = (request.terms.lower == request.terms.upper)[entries]
        if (key := (is_held.tobytes(), further)) not in self._steps:
            idle = np.vstack([self._shifts, np.eye(len(entries))[is_held]])
            self._steps[key] = _steps(idle, further, request.seed)
        if not len(steps := self._steps[key]):
            return steps
        radius = request.radius[entries]
        radius = np.append(radius, np.full(further, radius.min() if len(radius) else 0.0))
        moves = np.vstack(
            [steps * radius, np.pad(request.drifts[:, entries], [(0, 0), (0, further)])]
        )
        self.count += len(moves)
        return moves


def _steps(idle: Array, further: int, seed: int) -> Array:
    """Unit steps at right angles to each other, and to the `idle` directions."""
    idle = np.pad(idle, [(0, 0), (0, further)])
    size = idle.shape[1]
    if (free := size - len(idle)) <= 0:
        return np.zeros((0, size))
    count = min(free, int(_FEW + _SHARE * (free - _FEW)))
    random, steps = np.random.default_rng(seed), []
    near = min(count, _NEAR_DIRECTIONS + further)
    for share, directions in [(1.0, count), (_NEAR, near)] + [(_NEAREST, near)] * bool(further):
        drawn = random.standard_normal((directions, size))
        basis = np.linalg.qr(np.vstack([idle, drawn]).T)[0].T[len(idle) :]
        steps += [share * basis, -share * basis]
    return np.vstack(steps)


@dataclass(frozen=True)
class Linking:
    """A market's rows that join its periods: lower <= sum of by_period @ x + variables @ z <=
    upper.
    """

    by_period: list[sparse.csr_array]
    lower: Array
    upper: Array
    variables: LinkVariables  # z, such as a store's energy, which no period's offer holds


class Disclosure:
    """Gives out the rows that matter. An offer's share counts from the first offer's."""

    def __init__(self, linking: Linking, first: Sequence[Array], typical_mw: float) -> None:
        self._linking, self._noise = linking, ROUNDING * typical_mw
        self._touched = [np.flatnonzero(np.diff(matrix.indptr)) for matrix in linking.by_period]
        self._matrices = [
            matrix[rows] for matrix, rows in zip(linking.by_period, self._touched, strict=True)
        ]
        self._first = list(first)
        level = sum(matrix @ x for matrix, x in zip(linking.by_period, first, strict=True))
        self._lower, self._upper = linking.lower - level, linking.upper - level
        self._ranges = [np.zeros((2, len(rows))) for rows in self._touched]
        self._shares: list[sparse.csr_array] = []
        self._disclosed = np.zeros(0, dtype=int)

    def shares(self, period: int, schedules: Array) -> Array:
        """(offer, row), for the rows that the period has a part in."""
        shares = (self._matrices[period] @ (schedules - self._first[period]).T).T
        return shares * (np.abs(shares) > self._noise)

    def add(self, shares: Sequence[Array]) -> LinkRows:
        """Take each period's new offers, and give what the clearing doesn't know yet."""
        variables, count = self._linking.variables, len(self._lower)
        reach, blocks = np.zeros((2, count)), []
        for rows, values, ends in zip(self._touched, shares, self._ranges, strict=True):
            ends[0] = np.minimum(ends[0], values.min(axis=0, initial=0))
            ends[1] = np.maximum(ends[1], values.max(axis=0, initial=0))
            reach[:, rows] += ends
            offer, row = np.nonzero(values)
            entries = values[offer, row], (rows[row], offer)
            blocks.append(sparse.csc_array(entries, shape=(count, len(values))))
        self._shares.append(sparse.hstack(blocks, format="csc").tocsr())
        beyond = np.maximum(self._lower - reach[0], reach[1] - self._upper)
        matters = (beyond > 100 * self._noise) | (np.diff(variables.matrix.indptr) > 0)
        old, new = self._disclosed, np.setdiff1d(np.flatnonzero(matters), self._disclosed)
        self._disclosed = np.append(old, new)
        is_first = len(self._shares) == 1
        return LinkRows(
            old_rows=self._shares[-1][old],
            new_rows=sparse.hstack([block[new] for block in self._shares], format="csr"),
            lower=self._lower[new],
            upper=self._upper[new],
            variables=replace(variables, matrix=variables.matrix[new]) if is_first else None,
        )
