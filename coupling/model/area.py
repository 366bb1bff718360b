"""One area's chance-constrained problem (1)-(8), built from that area's data alone."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr
from scipy import sparse

from coupling.errors import SolverError
from coupling.labelled import Array, positions, typical
from coupling.model import equations as eq
from coupling.model.algebra import Algebra, Term
from coupling.model.intraday import refreshed, shift_factors
from coupling.model.protocol import Terms
from coupling.solver.checked import Solver
from coupling.solver.dense import DenseQP, Units
from coupling.solver.factors import ShiftFactors
from coupling.solver.program import NoSolution, Program, Solution

_PROBE_PULL, _EXACT_PULL = 1e-4, 1e-5  # as shares of the penalty
_SURPLUSES = (20, 100, 500)  # how many buses may absorb the reserve at first, then on each failure
_SPARSE_WORK = 5e4  # columns times probes: what a round may spend where the dense method fails


@dataclass(frozen=True)
class Border:
    """Where an area's ties attach, by tie."""

    branch: Array
    node: Array
    is_ac: Array

    @staticmethod
    def of(n: eq.Network) -> Border:
        branch = positions(n.branch, n.tie)
        return Border(branch, np.maximum(n.start, n.end)[branch], n.tie_susceptance != 0)

    def groups(self, n: eq.Network) -> Array:
        """The area's piece at each AC tie, or -1. A piece's angles can all shift at no cost."""
        return np.where(self.is_ac, n.pieces()[self.node], -1)


class AreaModel:
    """The built-in market of an area. `with_tolls` adds the capacity charge of (1).

    Its terms, and its `boundary` of columns, are flat: the flows, the angles and the subtotals.
    """

    def __init__(self, data: xr.Dataset, with_tolls: bool = False) -> None:
        self.network = n = eq.Network(data)
        self.border = border = Border.of(n)
        self.algebra = m = Algebra()
        eq.unit_limits(m, n, *eq.unit_range(n))
        eq.flow_limits(m, n)
        m.variables("angle", "node", n.node, *self._angle_bounds(with_tolls))
        eq.generation_cost(m, n)
        eq.branch_flows(m, n, border_angles(m, n, border))
        subtotal = m.variables("subtotal", "subtotal", n.subtotal)
        eq.interface_limits(
            m, n, (positions(n.interface, n.subtotal_interface), subtotal, n.subtotal_sign)
        )
        eq.reserve(m, n)
        if with_tolls:
            capacity_charge(m, n, border)
        self.program = refreshed(m.compile(), m, n)
        shared = m.columns["flow"][border.branch], m.columns["border_angle"], subtotal
        self.boundary = np.concatenate(shared)
        self._solvers: dict[object, Solver] = {}

    def _angle_bounds(self, as_printed: bool) -> tuple[Array, Array]:
        """The paper fixes the reference angle. Otherwise a piece with a tie is left to float."""
        lower, upper = eq.reference_angles(self.network)
        if not as_printed:
            floating = np.isin(self.network.pieces(), self.groups)
            lower[floating], upper[floating] = -np.inf, np.inf
        return lower, upper

    @cached_property
    def groups(self) -> Array:
        return self.border.groups(self.network)

    def update(self, data: xr.Dataset) -> None:
        """Take other demand, reserve and unit ranges on the same network."""
        self.network = eq.Network(data)
        self.program = refreshed(self.program, self.algebra, self.network)

    def cost(self, x: Array) -> Array:
        """The area's own cost at each row of `x`. Kink variables must not lie below their kinks."""
        return self.network.cost_c0.sum() + self.network.flow_c0.sum() + self.program.objective(x)

    def posed(self, terms: Terms) -> Program:
        """The area's program on these terms."""
        base, w, m = self.program, self.boundary, self.algebra
        cost, curvature = base.cost * terms.cost_weight, base.curvature * terms.cost_weight
        cost[w] -= terms.price + terms.penalty * terms.target
        curvature[w] += terms.penalty
        lower, upper, row_lower = base.lower.copy(), base.upper.copy(), base.row_lower
        lower[w], upper[w] = terms.lower, terms.upper
        if terms.far_angle_rad is not None:
            far = m.columns["far_angle"]
            lower[far] = upper[far] = (
                terms.far_angle_rad[self.border.is_ac] * self.network.angle_unit
            )
        if "charged_flow" in m.columns:
            cost[m.columns["charged_flow"]] = terms.toll
            row_lower = row_lower.copy()
            row_lower[m.rows["charge_up"]] = -terms.toll_free_mw
            row_lower[m.rows["charge_down"]] = terms.toll_free_mw
        return replace(
            base, cost=cost, curvature=curvature, lower=lower, upper=upper, row_lower=row_lower
        )

    def solve(self, terms: Terms) -> Solution | None:
        """The exact optimum, or None if there is none."""
        program, dense = self.posed(terms), self._dense(terms, _EXACT_PULL)
        point = dense.solve(program, recentrings=8) if dense else None
        if found := point and self._solver(terms).confirmed(program, *point):
            return found
        found = self._sparsely(terms)
        if dense and found and not point:
            dense.start_at(program, found.x, _SURPLUSES[0])
        return found

    def probe(
        self, terms: Terms, moves: Array, tick: Callable[[], None]
    ) -> tuple[Solution | None, Array]:
        """A feasible and nearly optimal answer; and its x, with one for each move of the target.

        A move that finds no answer is dropped.
        """
        program, dense = self.posed(terms), self._dense(terms, _PROBE_PULL)
        point = dense.solve(program, recentrings=1) if dense else None
        middle = None if point else self._sparsely(terms)
        for surpluses in _SURPLUSES:
            if dense and middle and not point:
                dense.start_at(program, middle.x, surpluses)
                point = dense.solve(program, recentrings=1)
        if dense and point:
            reduced = program.gradient(point[0]) - point[1] @ program.matrix
            return Solution(*point, reduced), dense.sweep(program, -terms.penalty * moves, tick)
        answers = [middle]
        for move in (
            moves[:: 1 + int(len(moves) * len(program.cost) / _SPARSE_WORK)] if middle else ()
        ):
            tick()
            with suppress(SolverError):
                answers.append(self._sparsely(replace(terms, target=terms.target + move)))
        return middle, np.array([found.x for found in answers if found])

    def packed(self, x: Array) -> sparse.csr_array:
        """Schedules in less memory. A blend of packed schedules unpacks to the same blend."""
        if (factors := self._factors) is None:
            return sparse.csr_array(x)
        inputs = factors.quantities(x)[:, factors.inputs] - self._at_rest(factors)
        return sparse.csr_array(inputs * (np.abs(inputs) > 1e-12 * self.network.typical_mw()))

    def unpacked(self, packed: Array) -> Array:
        if (factors := self._factors) is None:
            return packed
        x = factors.columns(self.program, (packed + self._at_rest(factors))[None])[0]
        return x.clip(self.program.lower, self.program.upper)

    def _at_rest(self, factors: ShiftFactors) -> Array:
        return np.append(np.zeros(factors.width), self.program.row_lower)[factors.inputs]

    def _sparsely(self, terms: Terms) -> Solution | None:
        try:
            return self._solver(terms).solve(self.posed(terms))
        except NoSolution:
            return None

    def _solver(self, terms: Terms) -> Solver:
        """Each kind of terms has a solver of its own, and so starts from its own last solution."""
        if (kind := _kind(terms)) not in self._solvers:
            self._solvers[kind] = Solver(self.program.matrix, self.network.typical_mw())
        return self._solvers[kind]

    def _dense(self, terms: Terms, pull: float) -> DenseQP | None:
        """The dense method suits terms with a penalty."""
        if not terms.penalty.any() or self._dense_qp is None:
            return None
        curvature, mw = float(terms.penalty.max()), self.network.typical_mw()
        price = typical(terms.price[: len(self.network.tie)], 0.0) + 10 * curvature * mw
        self._dense_qp.rescale(Units(mw, curvature, price, pull))
        return self._dense_qp

    @cached_property
    def _dense_qp(self) -> DenseQP | None:
        return DenseQP(self._factors, self.boundary) if self._factors else None

    @cached_property
    def _factors(self) -> ShiftFactors | None:
        if "charged_flow" in self.algebra.columns:
            return None
        return shift_factors(self.program, self.algebra, self.network, not self.network.deliverable)


def _kind(terms: Terms) -> tuple[bool, ...]:
    held = bool((terms.lower == terms.upper).all())
    return bool(terms.penalty.any()), terms.cost_weight > 0, held


def border_angles(m: Algebra, n: eq.Network, border: Border) -> Array:
    """The area's copy of each far angle, and the mean of each tie's end angles.

    Returns the far angle's variable by branch.
    """
    ac, labels = border.is_ac, n.tie[border.is_ac]
    far = m.variables("far_angle", "tie", labels)
    reach = np.where(ac, np.inf, 0.0)
    mean = m.variables("border_angle", "tie", n.tie, -reach, reach)
    row, half = np.arange(len(labels)), n.angle_scale / n.angle_unit / 2
    near = m.columns["angle"][border.node[ac]]
    terms: list[Term] = [(row, mean[ac], 1.0), (row, near, -half), (row, far, -half)]
    m.constrain("border_angle", "tie", labels, terms, "=", 0.0)
    by_branch = np.full(len(n.branch), -1)
    by_branch[border.branch[ac]] = far
    return by_branch


def capacity_charge(m: Algebra, n: eq.Network, border: Border) -> None:
    """The term abs(dT) of (1), as a variable that is at least the flow's change either way."""
    charged = m.variables("charged_flow", "tie", n.tie)
    row, flow = np.arange(len(n.tie)), m.columns["flow"][border.branch]
    m.constrain("charge_up", "tie", n.tie, [(row, charged, 1.0), (row, flow, -1.0)], ">=", 0.0)
    m.constrain("charge_down", "tie", n.tie, [(row, charged, 1.0), (row, flow, 1.0)], ">=", 0.0)
