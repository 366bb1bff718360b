"""The flows after each outage, by line outage distribution factors (LODF).

    flow on l after the loss of k  =  flow[l] + LODF[l, k] * flow[k],
    LODF[l, k] = -M[l, k] / M[k, k],

with M from `circulation.py`. If k has further circuits that stay in service, its susceptance times
their number is added to M[k, k]. An outage may take two branches at once, its *legs*. Then the
division is a 2 x 2 solve, so arrays of lost flows have a first axis of length 2.

The factors are worked out for a batch of outages at a time, and are kept only on a small grid.
"""

from __future__ import annotations

import copy
import threading
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from cachetools import LRUCache, cached

from coupling.errors import InputError, listed
from coupling.grid.data import Grid
from coupling.grid.pairs import Pairs
from coupling.labelled import Array, fingerprint, positions
from coupling.model.circulation import circulation_of
from coupling.tolerances import ROUNDING

_FACTORS_PER_BATCH = 500_000  # of 8 bytes each
_NETWORK_ARRAYS = ("plain_branch", "from_node", "to_node", "susceptance", "circuits")


@dataclass(frozen=True)
class Worst:
    """By (rank, period, branch): the highest loadings after an outage, and those outages.

    A loading is a share of the emergency limit, signed like the flow. With no outage it is 0.
    """

    loading: Array
    outage: Array


class Outages:
    """A whole grid's outages; or an area's, given the ties' admittance."""

    def __init__(self, grid: Grid, admittance: Array | None = None) -> None:
        first_period = slice(len(grid.branch) // grid.period_count)
        self.branch = grid.plain_branch[first_period]
        self.limit_mw = grid.emergency_mw.reshape(grid.period_count, -1)  # (period, branch)
        self._circuits = grid.circuits[first_period]
        self._susceptance = grid.susceptance[first_period]
        self._circulation = circulation_of(grid)
        self._admittance = np.zeros((0, 0)) if admittance is None else admittance
        legs_by_outage: dict[str, list[int]] = {}
        for k in np.flatnonzero(grid.outage[first_period] != ""):
            legs_by_outage.setdefault(grid.outage[k], []).append(int(k))
        self.labels = np.array(list(legs_by_outage), object)
        self.lost = (
            np.array([[legs[0], legs[-1]] for legs in legs_by_outage.values()], int)
            .reshape(-1, 2)
            .T
        )
        self._batch_size = max(_FACTORS_PER_BATCH // max(len(self.branch), 1), 1)
        self._all_factors: Array | None = None
        if len(self.labels) <= self._batch_size:
            self._all_factors = self.factors(np.arange(len(self.labels)))

    def in_periods(self, period: Array) -> Outages:
        """For states of the grid that take the place of its periods, and lie in these."""
        outages = copy.copy(self)
        outages.limit_mw = self.limit_mw[period]
        return outages

    def factors(self, outages: Array) -> Array:
        """(lost flow, outage, branch and then tie): what each carries more, for each MW lost."""
        if self._all_factors is not None:
            return self._all_factors[:, outages]
        (first_leg, second_leg), rows = self.lost[:, outages], np.arange(len(outages))
        driven = self._circulation.driven_by(first_leg, self._admittance)
        other_circuits = self._circuits[first_leg] - 1  # which stay in service
        susceptance = self._susceptance[first_leg]
        in_parallel = np.where(other_circuits > 0, susceptance, 0.0) * other_circuits
        diagonal = driven[rows, first_leg] + in_parallel
        is_singular = np.abs(diagonal) < ROUNDING * np.nan_to_num(susceptance, posinf=0)
        if is_singular.any():
            raise InputError(
                f"Without {listed(self.labels[outages][is_singular])}, reactances cancel and the "
                "flows are not defined. Leave it out of contingencies."
            )
        factors = np.stack([-driven / diagonal[:, None], np.zeros(driven.shape)])
        for k in np.flatnonzero(first_leg != second_leg):
            legs = np.array([first_leg[k], second_leg[k]])
            driven_by_legs = self._circulation.driven_by(legs, self._admittance)
            factors[:, k] = -np.linalg.solve(driven_by_legs[:, legs], driven_by_legs)
        factors[np.abs(factors) < ROUNDING] = 0.0
        return factors

    def changes(self, flow: Array) -> Iterator[tuple[Array, int, Array]]:
        """What the outages add to the flows, which are by (period, branch).

        Yields a batch of outages, a period, and the MW by (outage, branch and then tie).
        """
        for first in range(0, len(self.labels), self._batch_size):
            outages = np.arange(first, min(first + self._batch_size, len(self.labels)))
            factors, lost = self.factors(outages), self.lost[:, outages]
            for period, period_flow in enumerate(flow):
                change = factors[0] * period_flow[lost[0], None]
                if (lost[0] != lost[1]).any():
                    change += factors[1] * period_flow[lost[1], None]
                yield outages, period, change

    def loadings(self, flow: Array) -> Iterator[tuple[Array, int, Array]]:
        """Like `changes`, but yields flows over emergency limits, by (outage, branch)."""
        for outages, period, change in self.changes(flow):
            loading, lost = change[:, : len(self.branch)] + flow[period], self.lost[0, outages]
            loading[np.arange(len(lost)), lost] /= self._remaining_share(lost)
            yield outages, period, np.divide(loading, self.limit_mw[period], out=loading)

    def _remaining_share(self, branches: Array) -> Array:
        """The share of each one's limit that its own outage leaves, if it has other circuits."""
        circuits = self._circuits[branches]
        return np.where(circuits > 1, 1 - 1 / circuits, 1.0)

    def worst(self, flow: Array, ranks: int = 1) -> Worst:
        """Each branch's `ranks` worst outages, for flows by (period, branch)."""
        worst = Worst(np.zeros((ranks, *flow.shape)), np.full((ranks, *flow.shape), -1))
        branches = np.arange(len(self.branch))
        for outages, period, loading in self.loadings(flow):
            loading = np.vstack([worst.loading[:, period], loading])
            size, earlier = np.abs(loading), worst.outage[:, period].copy()
            for rank in range(ranks):
                row = size.argmax(axis=0)
                worst.loading[rank, period], size[row, branches] = loading[row, branches], -1.0
                worst.outage[rank, period] = np.where(
                    row < ranks, earlier[row.clip(0, ranks - 1), branches], outages[0] + row - ranks
                )
        return worst

    def beyond(self, worst: Worst, share: Array | float) -> Pairs:
        """The pairs among the worst that load their branch beyond this share of its limit."""
        rank, period, branch = np.nonzero(np.abs(worst.loading) > share)
        return self.pairs(*np.unique([worst.outage[rank, period, branch], branch], axis=1))

    def pairs(self, outage: Array, branch: Array) -> Pairs:
        factor, (distinct, row) = np.zeros((2, len(outage))), np.unique(outage, return_inverse=True)
        for first in range(0, len(distinct), self._batch_size):
            in_batch = (first <= row) & (row < first + self._batch_size)
            factors = self.factors(distinct[first : first + self._batch_size])
            factor[:, in_batch] = factors[:, row[in_batch] - first, branch[in_batch]]
        lost = self.lost[:, outage]
        share = np.where(lost[0] == branch, self._remaining_share(branch), 1.0)
        return Pairs(self.branch[branch], self.labels[outage], share, self.branch[lost], factor)

    def named(self, outage: Array, branch: Array) -> Pairs:
        return self.pairs(positions(self.labels, outage), positions(self.branch, branch))


def _network_key(grid: Grid) -> bytes:
    branches = len(grid.branch) // grid.period_count
    network = (getattr(grid, name)[:branches] for name in (*_NETWORK_ARRAYS, "outage"))
    return fingerprint([*network, grid.emergency_mw])


@cached(LRUCache(3), _network_key, threading.Lock())
def outages_of(grid: Grid) -> Outages:
    """Of a whole grid."""
    return Outages(grid)
