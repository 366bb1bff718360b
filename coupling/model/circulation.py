"""How a source of angle in one branch drives flow round a grid, or round one area's part of it.

A source v in series with branch k drives the flow M[l, k] v on branch l. An outage acts like the
source that cancels the branch's own flow, so all outage factors follow from M. For an area,

    M = (its own M, with its ties open)  +  G Y G',

where G gives its flows for each MW on its ties, and Y is what the whole grid lets through the ties.
Y needs only each area's impedance between its tie ends. `coordinator/outages.py` works it out.

The area's own M and G come from a DC power flow, which is factorised once by sparse LU:

    flow = susceptance * (A' angle + v),    A flow = injection,

where A is the (node, branch) incidence matrix without one reference node in each piece. A rigid
branch has no reactance, so its flow is a further unknown, and A' angle + v = 0 on it.
"""

from __future__ import annotations

import threading

import numpy as np
from cachetools import LRUCache, cached
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from coupling.errors import InputError
from coupling.grid.data import Grid
from coupling.labelled import RIGID, Array, fingerprint, incidence, typical


class Circulation:
    """It is built from a grid's first period, as every period has the same branches."""

    def __init__(self, grid: Grid) -> None:
        nodes, branches = len(grid.node) // grid.period_count, len(grid.branch) // grid.period_count
        start, end = grid.from_index[:branches], grid.to_index[:branches]
        susceptance = grid.susceptance[:branches]
        is_tie = np.minimum(start, end) < 0  # its far end lies outside this grid
        is_ac, is_rigid = susceptance != 0, np.isinf(susceptance)
        self.ties, self._rigid = np.flatnonzero(is_tie), np.flatnonzero(is_rigid & ~is_tie)
        self._scale = typical(susceptance)
        self._susceptance = np.where(is_rigid | is_tie, 0.0, susceptance / self._scale)

        self._is_free = _free_nodes(grid, nodes, np.maximum(start, end)[is_tie & is_ac])
        leaving = incidence(start, nodes) - incidence(end, nodes)
        self._leaving = leaving[self._is_free].tocsc()  # A: (free node, branch)
        self._lu = self._factorised()

        exported = self._leaving[:, self.ties].toarray() * is_ac[self.ties]  # (free node, tie)
        self._exported = sparse.csr_array(exported)
        flow, angle = self._solve(np.zeros((branches, len(self.ties))), -exported)
        flow[self.ties] = np.diag(1.0 * is_ac[self.ties])
        self.by_tie = flow  # G: (branch, tie)
        self.impedance = -exported.T @ angle / self._scale  # (tie, tie), in rad/MW

    def _factorised(self) -> SuperLU | None:
        """The power flow's matrix, in the free angles and then the flows on rigid branches."""
        leaving, rigid = self._leaving, self._leaving[:, self._rigid]
        blocks = [
            [leaving.multiply(self._susceptance) @ leaving.T, rigid],
            [rigid.T, sparse.diags_array(np.full(len(self._rigid), -1 / RIGID))],
        ]
        try:
            return splu(sparse.block_array(blocks, format="csc")) if leaving.nnz else None
        except RuntimeError:
            raise InputError(
                "Negative reactances cancel, so the flows in a call or after an outage are not "
                "defined. Check the series capacitors."
            ) from None

    def _solve(self, source: Array, injection: Array | float = 0.0) -> tuple[Array, Array]:
        """Flows and angles by case, for sources by (branch, case). The ties are open."""
        susceptance, leaving = self._susceptance[:, None], self._leaving
        right_side = np.vstack([injection - leaving @ (susceptance * source), -source[self._rigid]])
        solved = self._lu.solve(right_side) if self._lu and right_side.size else 0 * right_side
        angle, rigid_flow = np.split(solved, [leaving.shape[0]])
        flow = susceptance * (leaving.T @ angle + source)
        flow[self._rigid] = rigid_flow
        return flow, angle

    def power_flow(self, injection: Array) -> tuple[Array, Array]:
        """Flows and angles in rad, for injections by (node, case) that a reference balances."""
        source, angle = np.zeros((len(self._susceptance), injection.shape[1])), 0.0 * injection
        flow, angle[self._is_free] = self._solve(source, injection[self._is_free])
        return flow, angle / self._scale

    def across_ties(self, angle_rad: Array) -> Array:
        """(tie, case): what these angles by (node, case) put across each AC tie."""
        return np.asarray(self._exported.T @ angle_rad[self._is_free])

    def factors(self, weights: Array, by_angle: Array) -> Array:
        """(sum, node): what a MW there adds to sums of the flows and of `across_ties`.

        Their weights are by (sum, branch) and (sum, tie). The power flow's matrix is symmetric.
        """
        factors = np.zeros((len(self._is_free), len(weights)))
        factors[self._is_free] = self._solve(-weights.T, self._exported @ by_angle.T / self._scale)[
            1
        ]
        return factors.T

    def driven_by(self, branches: Array, admittance: Array) -> Array:
        """(source, branch and then tie): M, and the flows on all of the whole grid's ties.

        `admittance` is Y, by (own tie, tie of the whole grid), with the own ties first.
        """
        source = np.zeros((len(self._susceptance), len(branches)))
        source[branches, np.arange(len(branches))] = self._scale
        on_ties = self.by_tie[branches] @ admittance
        on_branches = self._solve(source)[0].T + on_ties[:, : len(self.ties)] @ self.by_tie.T
        return np.hstack([on_branches, on_ties])


def _network_key(grid: Grid) -> tuple[bytes, int]:
    first = slice(len(grid.branch) // grid.period_count)
    network = grid.from_index[first], grid.to_index[first], grid.susceptance[first]
    return fingerprint(network), len(grid.node) // grid.period_count


@cached(LRUCache(64), _network_key, threading.Lock())
def circulation_of(grid: Grid) -> Circulation:
    return Circulation(grid)


def _free_nodes(grid: Grid, nodes: int, tie_ends: Array) -> Array:
    """By node: whether its angle is free, and not the reference of its piece.

    The reference is at a tie if there is one, so that the impedance reveals no inner node.
    """
    order = np.argsort(~np.isin(np.arange(nodes), tie_ends), kind="stable")
    is_free = np.ones(nodes, bool)
    is_free[order[np.unique(grid.pieces[order], return_index=True)[1]]] = False
    return is_free
