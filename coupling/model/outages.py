"""The flows after each outage, by line outage distribution factors (LODF).

The factors are worked out for some outages at a time, and are kept only on a small grid.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from cachetools import LRUCache, cached

from coupling.errors import InputError, listed
from coupling.grid.data import Grid
from coupling.grid.pairs import Pairs
from coupling.labelled import Array, fingerprint, positions
from coupling.model.circulation import Circulation
from coupling.tolerances import ROUNDING

_AT_ONCE = 500_000  # factors, of 8 bytes each
_SHAPED_BY = ("plain_branch", "from_node", "to_node", "susceptance", "circuits")


@dataclass(frozen=True)
class Worst:
    """By (rank, period, branch): the highest loadings after an outage, and those outages.

    A loading is a share of the emergency limit, signed like the flow. With no outage it is 0.
    """

    loading: Array
    outage: Array


class Outages:
    """Those of a whole grid; or an area's own, given its `Circulation` and the ties' admittance."""

    def __init__(
        self, grid: Grid, circulation: Circulation | None = None, admittance: Array | None = None
    ) -> None:
        own = slice(len(grid.branch) // grid.period_count)
        self.branch, self.limit_mw = grid.plain_branch[own], grid.emergency_mw[own]
        self._circuits, self._susceptance = grid.circuits[own], grid.susceptance[own]
        self._circulation = circulation or Circulation(grid)
        self._admittance = np.zeros((0, 0)) if admittance is None else admittance
        lost: dict[str, list[int]] = {}
        for k in np.flatnonzero(grid.outage[own] != ""):
            lost.setdefault(grid.outage[k], []).append(int(k))
        self.labels = np.array(list(lost), object)
        self.lost = np.array([[legs[0], legs[-1]] for legs in lost.values()], int).reshape(-1, 2).T
        self._step = max(_AT_ONCE // max(len(self.branch), 1), 1)
        self._kept: Array | None = None
        if len(self.labels) <= self._step:
            self._kept = self.factors(np.arange(len(self.labels)))

    def factors(self, outages: Array) -> Array:
        """(lost flow, outage, branch and then tie): what each carries more, for each MW lost."""
        if self._kept is not None:
            return self._kept[:, outages]
        (first, second), each = self.lost[:, outages], np.arange(len(outages))
        driven = self._circulation.driven_by(first, self._admittance)
        others = self._circuits[first] - 1  # which stay in service
        own = driven[each, first] + np.where(others > 0, self._susceptance[first], 0.0) * others
        if (
            nil := np.abs(own) < ROUNDING * np.nan_to_num(self._susceptance[first], posinf=0)
        ).any():
            raise InputError(
                f"Without {listed(self.labels[outages][nil])}, reactances cancel and the flows are "
                "not defined. Leave it out of contingencies."
            )
        factors = np.stack([-driven / own[:, None], np.zeros(driven.shape)])
        for k in np.flatnonzero(first != second):
            legs = np.array([first[k], second[k]])
            both = self._circulation.driven_by(legs, self._admittance)
            factors[:, k] = -np.linalg.solve(both[:, legs], both)
        factors[np.abs(factors) < ROUNDING] = 0.0
        return factors

    def changes(self, flow: Array) -> Iterator[tuple[Array, int, Array]]:
        """For some outages and one period at a time: (outage, branch and then tie), in MW."""
        for first in range(0, len(self.labels), self._step):
            outages = np.arange(first, min(first + self._step, len(self.labels)))
            factors, lost = self.factors(outages), self.lost[:, outages]
            for period, own in enumerate(flow):
                change = factors[0] * own[lost[0], None]
                if (lost[0] != lost[1]).any():
                    change += factors[1] * own[lost[1], None]
                yield outages, period, change

    def loadings(self, flow: Array) -> Iterator[tuple[Array, int, Array]]:
        """Likewise, (outage, branch): the flows as shares of the emergency limits."""
        for outages, period, change in self.changes(flow):
            loading, lost = change[:, : len(self.branch)] + flow[period], self.lost[0, outages]
            loading[np.arange(len(lost)), lost] /= self._left(lost)
            yield outages, period, np.divide(loading, self.limit_mw, out=loading)

    def _left(self, branches: Array) -> Array:
        """The share of each one's limit that its own outage leaves, if it has other circuits."""
        circuits = self._circuits[branches]
        return np.where(circuits > 1, 1 - 1 / circuits, 1.0)

    def worst(self, flow: Array, ranks: int = 1) -> Worst:
        """`flow` is by (period, branch)."""
        found = Worst(np.zeros((ranks, *flow.shape)), np.full((ranks, *flow.shape), -1))
        each = np.arange(len(self.branch))
        for outages, period, loading in self.loadings(flow):
            loading = np.vstack([found.loading[:, period], loading])
            size, earlier = np.abs(loading), found.outage[:, period].copy()
            for rank in range(ranks):
                row = size.argmax(axis=0)
                found.loading[rank, period], size[row, each] = loading[row, each], -1.0
                found.outage[rank, period] = np.where(
                    row < ranks, earlier[row.clip(0, ranks - 1), each], outages[0] + row - ranks
                )
        return found

    def beyond(self, worst: Worst, share: Array | float) -> Pairs:
        """The pairs among the worst that load their branch beyond this share of its limit."""
        rank, period, branch = np.nonzero(np.abs(worst.loading) > share)
        return self.pairs(*np.unique([worst.outage[rank, period, branch], branch], axis=1))

    def pairs(self, outage: Array, branch: Array) -> Pairs:
        factor, (wanted, row) = np.zeros((2, len(outage))), np.unique(outage, return_inverse=True)
        for first in range(0, len(wanted), self._step):
            own = (first <= row) & (row < first + self._step)
            factors = self.factors(wanted[first : first + self._step])
            factor[:, own] = factors[:, row[own] - first, branch[own]]
        lost = self.lost[:, outage]
        limit = self.limit_mw[branch] * np.where(lost[0] == branch, self._left(branch), 1.0)
        return Pairs(self.branch[branch], self.labels[outage], limit, self.branch[lost], factor)

    def named(self, outage: Array, branch: Array) -> Pairs:
        return self.pairs(positions(self.labels, outage), positions(self.branch, branch))


def _key(grid: Grid) -> bytes:
    own = len(grid.branch) // grid.period_count
    return fingerprint(
        getattr(grid, name)[:own] for name in (*_SHAPED_BY, "outage", "emergency_mw")
    )


@cached(LRUCache(3), _key, threading.Lock())
def outages_of(grid: Grid) -> Outages:
    """Of a whole grid."""
    return Outages(grid)
