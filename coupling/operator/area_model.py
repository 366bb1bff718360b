"""One area's chance-constrained problem (1)-(8), answered on one set of terms after another.

With w the area's boundary (its entries of the `Boundary`, such as tie flows and border angles):

    minimise    cost_weight * cost - price @ w + penalty @ (w - target)^2 / 2
    subject to  the area's equations in `model/equations.py`,  lower <= w <= upper.

Terms with a penalty go first to the dense method of `solver/dense.py`, which is quick for many
similar targets. The sparse solvers of `solver/checked.py` take the rest, and whatever that fails.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from coupling.errors import SolverError
from coupling.grid.data import Grid
from coupling.labelled import Array, total_by, typical
from coupling.model.compiled import Compiled, compiled_areas
from coupling.model.outcome import Outcome
from coupling.protocol.terms import Terms
from coupling.solver.checked import Solver
from coupling.solver.dense import DenseQP
from coupling.solver.factors import ShiftFactors
from coupling.solver.program import NoSolution, Program, Solution
from coupling.solver.workspace import Units

_PROBE_DAMPING, _EXACT_DAMPING = 1e-4, 1e-5  # as shares of the penalty
_SURPLUS_NODES = (20, 100, 500)  # how many may absorb the reserve: at first, and on each failure
_SPARSE_WORK = 5e4  # columns times probes: what a round may spend where the dense method fails


def angle_groups(grid: Grid) -> Array:
    """By tie: the area's piece at it, or -1 for a DC link. A piece's angles can all shift."""
    return np.where(grid.susceptance[grid.is_tie] != 0, grid.pieces[grid.tie_nodes.max(axis=0)], -1)


@dataclass(frozen=True)
class Anchor:
    """What holds a probe of one period near the optimum of all periods. See `built_in.py`."""

    x: Array  # by column: the period's part of that optimum
    charge: Array  # by column: what the duals of the link rows add to its cost
    columns: Array  # those that a binding link row holds


class AreaModel:
    """An area's program. Its terms follow the area's entries of the `Boundary`."""

    #: Whether the angles of a piece that has a tie may all shift, rather than keep a reference.
    floats = True
    #: Whether a bound takes the first acceptable answer. It allows for that answer's own gap.
    has_rough_bounds = False
    _had_added_rows = False

    def __init__(self, grid: Grid, built: Compiled | None = None) -> None:
        self.groups = angle_groups(grid)
        self._built = (built or compiled_areas([grid])[0]).copy()
        if self.floats:
            floating = self._built.columns["angle"][np.isin(grid.pieces, self.groups)]
            self._built.program.lower[floating] = -np.inf
            self._built.program.upper[floating] = np.inf
        self._solvers: dict[object, Solver] = {}
        self.update(grid)

    def update(self, grid: Grid) -> None:
        """Take other demand, reserve and limits on the same network."""
        self.grid, self.compiled = grid, self._compiled_for(grid)
        self.program, columns = self.compiled.program, self.compiled.columns
        plain = columns["flow"][grid.is_tie], columns["border_angle"], columns["subtotal"]
        self.boundary_columns = np.concatenate(
            [*plain, columns["call_subtotal"], columns["relayed"]]
        )
        has_added_rows = bool(grid.extensions or grid.is_secured or len(self.compiled.rows["call"]))
        has_added_rows |= bool(grid.is_cap.any())
        if has_added_rows or self._had_added_rows:  # they differ by market
            self._solvers.clear()
            for name in ("_factors", "_dense_qp"):
                vars(self).pop(name, None)
        self._had_added_rows = has_added_rows

    def _compiled_for(self, grid: Grid) -> Compiled:
        return self._built.for_market(grid)

    def boundary(self, x: Array) -> Array:
        """The boundary at each row of `x`."""
        return np.take(x, self.boundary_columns, axis=-1)

    def cost(self, x: Array) -> Array:
        """The area's own cost at each row of `x`. Kink variables must not lie below their kinks."""
        return self.grid.cost_c0.sum() + self.grid.flow_c0.sum() + self.program.objective(x)

    def with_states(self, outcome: Outcome, x: Array) -> Outcome:
        """The outcome with how far each unit is on in the solution x."""
        return outcome

    def program_on(self, terms: Terms) -> Program:
        """The area's program on these terms."""
        base, boundary = self.program, self.boundary_columns
        cost, curvature = base.cost * terms.cost_weight, base.curvature * terms.cost_weight
        cost[boundary] -= terms.price + terms.penalty * terms.target
        curvature[boundary] += terms.penalty
        lower, upper = base.all_bounds()
        lower[boundary], upper[boundary] = terms.lower, terms.upper
        return replace(base, cost=cost, curvature=curvature).with_bounds(lower, upper)

    def solve(self, terms: Terms) -> Solution | None:
        """The exact optimum, or None if there is none."""
        program, dense = self.program_on(terms), self._dense(terms, _EXACT_DAMPING)
        point = dense.solve(program, recentrings=8) if dense else None
        if solution := point and self._solver(terms).confirmed(program, *point):
            return solution
        solution = self._solve_sparse(terms, program)
        if dense and solution and not point:  # so that the dense method starts better next time
            dense.start_at(program, solution.x, _SURPLUS_NODES[0])
        return solution

    def probe(
        self, terms: Terms, moves: Array, anchor: Anchor | None = None
    ) -> tuple[Solution | None, Array]:
        """A feasible and nearly optimal solution, and the schedules for moved targets.

        `moves` is (move, entry). With an anchor, a move covers its columns after the entries. The
        schedules are (schedule, column), with the solution's first. A move that fails is dropped.
        """
        program, dense = self.program_on(terms), self._dense(terms, _PROBE_DAMPING)
        priced, penalty = self.boundary_columns, terms.penalty
        if anchor:
            pull = np.full(len(anchor.columns), penalty.max(initial=0))
            program.cost[:] += anchor.charge
            program.cost[anchor.columns] -= pull * anchor.x[anchor.columns]
            program.curvature[anchor.columns] += pull
            priced, penalty = np.append(priced, anchor.columns), np.append(penalty, pull)
        if dense:
            dense.reprice(priced)
        if dense and anchor:
            dense.start_at(program, anchor.x, _SURPLUS_NODES[0])
        point = dense.solve(program, recentrings=1) if dense else None
        centre = None if point else self._solve_sparse(terms, program)
        if dense and centre:
            point = _restarted(dense, program, centre.x)
        if dense and point:
            x, row_dual = point
            column_dual = program.gradient(x) - row_dual @ program.matrix
            return Solution(x, row_dual, column_dual), dense.sweep(program, -penalty * moves)
        if centre is None:
            return None, np.zeros((0, len(program.cost)))
        schedules, stride = [centre.x], 1 + int(len(moves) * len(program.cost) / _SPARSE_WORK)
        for move in moves[::stride]:
            cost = program.cost - total_by(priced, penalty * move, len(program.cost))
            with suppress(SolverError):
                if solution := self._solve_sparse(terms, replace(program, cost=cost)):
                    schedules.append(solution.x)
        return centre, np.array(schedules)

    def packed(self, x: Array) -> sparse.csr_array:
        """Schedules in less memory. A blend of packed schedules unpacks to the same blend."""
        if (factors := self._factors) is None:
            return sparse.csr_array(x)
        inputs = factors.quantities(x)[:, factors.inputs] - self._default_inputs(factors)
        return sparse.csr_array(inputs * (np.abs(inputs) > 1e-12 * self.grid.typical_mw))

    def unpacked(self, packed: Array) -> Array:
        if (factors := self._factors) is None:
            return packed
        x = factors.columns(self.program, (packed + self._default_inputs(factors))[None])[0]
        return x.clip(self.program.lower, self.program.upper)

    def _default_inputs(self, factors: ShiftFactors) -> Array:
        """The shift factors' inputs with each column at zero and each row at its lower bound."""
        return np.append(np.zeros(factors.width), self.program.row_lower)[factors.inputs]

    def _solve_sparse(self, terms: Terms, program: Program) -> Solution | None:
        try:
            return self._solver(terms).solve(program)
        except NoSolution:
            return None

    def _solver(self, terms: Terms) -> Solver:
        """Each kind of terms has a solver of its own, and so starts from its own last solution."""
        if (kind := _kind_of_terms(terms)) not in self._solvers:
            self._solvers[kind] = Solver(
                self.program.matrix,
                self.grid.typical_mw,
                repeated=self.grid.period_count > 1 or len(self.compiled.columns["call_short"]) > 0,
                flat=self.floats,
                rough=self.has_rough_bounds and not terms.penalty.any(),
            )
        return self._solvers[kind]

    def _dense(self, terms: Terms, damping: float) -> DenseQP | None:
        """The dense method suits terms with a penalty."""
        if not terms.penalty.any() or self._dense_qp is None:
            return None
        curvature, mw = float(terms.penalty.max()), self.grid.typical_mw
        price = typical(terms.price[: len(self.groups)], 0.0) + 10 * curvature * mw
        self._dense_qp.rescale(Units(mw, curvature, price, damping))
        return self._dense_qp

    @cached_property
    def _dense_qp(self) -> DenseQP | None:
        return DenseQP(self._factors, self.boundary_columns) if self._factors else None

    @cached_property
    def _factors(self) -> ShiftFactors | None:
        if self.grid.period_count > 1:  # the periods are probed one by one
            return None
        return self.compiled.shift_factors(self.grid, with_surpluses=not self.grid.deliverable)


def _restarted(dense: DenseQP, program: Program, x: Array) -> tuple[Array, Array] | None:
    """The dense method's x and row duals from this start, with ever more surpluses allowed."""
    for surpluses in _SURPLUS_NODES:
        dense.start_at(program, x, surpluses)
        if point := dense.solve(program, recentrings=1):
            return point
    return None


def _kind_of_terms(terms: Terms) -> tuple[bool, ...]:
    """Whether the terms have a penalty, count the cost, and fix the whole boundary."""
    held = bool((terms.lower == terms.upper).all())
    return bool(terms.penalty.any()), terms.cost_weight > 0, held
