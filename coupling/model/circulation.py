"""How a source of angle in one branch drives flow round a grid, or round one area's part of it.

A source v in series with branch k drives the flow M[l, k] v on branch l. An outage acts like the
source that cancels the branch's own flow, so all outage factors follow from M. For an area,

    M = (its own M, with its ties open)  +  G Y G',

where G gives its flows for each MW on its ties, and Y is what the whole grid lets through the ties.
Y needs only each area's impedance between its tie ends. See `mechanisms/screening.py`.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from coupling.errors import InputError
from coupling.grid.data import Grid
from coupling.labelled import RIGID, Array, incidence, typical


class Circulation:
    """Of a grid's first period, whose branches are those of every other."""

    def __init__(self, grid: Grid) -> None:
        nodes, branches = (len(own) // grid.period_count for own in (grid.node, grid.branch))
        start, end, b = (
            grid.from_index[:branches],
            grid.to_index[:branches],
            grid.susceptance[:branches],
        )
        is_border = np.minimum(start, end) < 0
        self.ties, self._unit = np.flatnonzero(is_border), typical(b)
        self._rigid = np.flatnonzero(np.isinf(b) & ~is_border)
        self._susceptance = np.where(np.isinf(b) | is_border, 0.0, b / self._unit)

        at_a_tie = np.isin(np.arange(nodes), np.maximum(start, end)[is_border & (b != 0)])
        order = np.argsort(~at_a_tie, kind="stable")  # so that no inner node shows at the border
        free = np.ones(nodes, bool)
        free[order[np.unique(grid.pieces[order], return_index=True)[1]]] = False
        self._free = free
        self._leaving = leaving = (incidence(start, nodes) - incidence(end, nodes))[free].tocsc()
        rigid = leaving[:, self._rigid]
        blocks = [
            [leaving.multiply(self._susceptance) @ leaving.T, rigid],
            [rigid.T, sparse.diags_array(np.full(len(self._rigid), -1 / RIGID))],
        ]
        try:
            self._lu = splu(sparse.block_array(blocks, format="csc")) if leaving.nnz else None
        except RuntimeError:
            raise InputError(
                "Negative reactances cancel, so the flows after an outage are not defined. Check "
                "the series capacitors."
            ) from None

        exported = leaving[:, self.ties].toarray() * (b[self.ties] != 0)
        flow, angle = self._solve(np.zeros((branches, len(self.ties))), -exported)
        flow[self.ties] = np.diag(1.0 * (b[self.ties] != 0))
        self.by_tie = flow  # G: (branch, tie)
        self.impedance = -exported.T @ angle / self._unit  # (tie, tie), in rad/MW

    def _solve(self, source: Array, injection: Array | float = 0.0) -> tuple[Array, Array]:
        """Flows and angles by case, for sources by (branch, case). The ties are open."""
        b, leaving = self._susceptance[:, None], self._leaving
        right = np.vstack([injection - leaving @ (b * source), -source[self._rigid]])
        solved = self._lu.solve(right) if self._lu and right.size else 0 * right
        angle, through = np.split(solved, [leaving.shape[0]])
        flow = b * (leaving.T @ angle + source)
        flow[self._rigid] = through
        return flow, angle

    def carrying(self, injection: Array) -> Array:
        """(branch, case): the flows of injections by (node, case), balanced at a reference."""
        source = np.zeros((len(self._susceptance), injection.shape[1]))
        return self._solve(source, injection[self._free])[0]

    def driven_by(self, branches: Array, admittance: Array) -> Array:
        """(source, branch and then tie): M, and the flows on all of the whole grid's ties.

        `admittance` is Y, by (own tie, tie of the whole grid), with the own ties first.
        """
        source = np.zeros((len(self._susceptance), len(branches)))
        source[branches, np.arange(len(branches))] = self._unit
        on_ties = self.by_tie[branches] @ admittance
        own = self._solve(source)[0].T + on_ties[:, : len(self.ties)] @ self.by_tie.T
        return np.hstack([own, on_ties])
