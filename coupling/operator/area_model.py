"""One area's chance-constrained problem (1)-(8), answered on one set of terms after another."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from coupling.errors import SolverError
from coupling.grid.data import Grid
from coupling.labelled import Array, total_by, typical
from coupling.model.compiled import Compiled, compiled_areas
from coupling.protocol.terms import Terms
from coupling.solver.checked import Solver
from coupling.solver.dense import DenseQP
from coupling.solver.factors import ShiftFactors
from coupling.solver.program import NoSolution, Program, Solution
from coupling.solver.workspace import Units

_PROBE_DAMPING, _EXACT_DAMPING = 1e-4, 1e-5  # as shares of the penalty
_SURPLUSES = (20, 100, 500)  # how many buses may absorb the reserve at first, then on each failure
_SPARSE_WORK = 5e4  # columns times probes: what a round may spend where the dense method fails


def angle_groups(grid: Grid) -> Array:
    """By tie: the area's piece at it, or -1 for a DC link. A piece's angles can all shift."""
    return np.where(grid.susceptance[grid.is_tie] != 0, grid.pieces[grid.tie_nodes.max(axis=0)], -1)


@dataclass(frozen=True)
class Anchor:
    """One period's part of an answer for all, what the links charge, and the columns they bind."""

    x: Array
    charge: Array
    columns: Array


class AreaModel:
    """An area's program. Its terms follow the area's entries of the `Boundary`."""

    #: Whether the angles of a piece that has a tie may all shift, rather than keep a reference.
    floats = True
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
        shared = (columns[name] for name in ("border_angle", "subtotal", "relayed"))
        self.boundary_columns = np.concatenate([columns["flow"][grid.is_tie], *shared])
        if grid.extensions or grid.is_secured or self._had_added_rows:  # they differ by market
            self._solvers.clear()
            for name in ("_factors", "_dense_qp"):
                vars(self).pop(name, None)
        self._had_added_rows = bool(grid.extensions or grid.is_secured)

    def _compiled_for(self, grid: Grid) -> Compiled:
        return self._built.for_market(grid)

    def boundary(self, x: Array) -> Array:
        """The boundary at each row of `x`."""
        return np.take(x, self.boundary_columns, axis=-1)

    def cost(self, x: Array) -> Array:
        """The area's own cost at each row of `x`. Kink variables must not lie below their kinks."""
        return self.grid.cost_c0.sum() + self.grid.flow_c0.sum() + self.program.objective(x)

    def for_market(self, terms: Terms) -> Program:
        """The area's program on these terms."""
        base, boundary = self.program, self.boundary_columns
        cost, curvature = base.cost * terms.cost_weight, base.curvature * terms.cost_weight
        cost[boundary] -= terms.price + terms.penalty * terms.target
        curvature[boundary] += terms.penalty
        lower, upper = base.all_bounds()
        lower[boundary], upper[boundary] = terms.lower, terms.upper
        return replace(base, cost=cost, curvature=curvature).within(lower, upper)

    def solve(self, terms: Terms) -> Solution | None:
        """The exact optimum, or None if there is none."""
        program, dense = self.for_market(terms), self._dense(terms, _EXACT_DAMPING)
        point = dense.solve(program, recentrings=8) if dense else None
        if found := point and self._solver(terms).confirmed(program, *point):
            return found
        found = self._sparsely(terms, program)
        if dense and found and not point:
            dense.start_at(program, found.x, _SURPLUSES[0])
        return found

    def probe(
        self, terms: Terms, moves: Array, tick: Callable[[], None], anchor: Anchor | None = None
    ) -> tuple[Solution | None, Array]:
        """A feasible and nearly optimal answer; and its x, with one for each move of the target.

        A move that finds no answer is dropped. With an anchor, moves cover its columns too.
        """
        program, dense = self.for_market(terms), self._dense(terms, _PROBE_DAMPING)
        priced, penalty = self.boundary_columns, terms.penalty
        if anchor:
            pull = np.full(len(anchor.columns), penalty.max(initial=0))
            program.cost[:] += anchor.charge
            program.cost[anchor.columns] -= pull * anchor.x[anchor.columns]
            program.curvature[anchor.columns] += pull
            priced, penalty = np.append(priced, anchor.columns), np.append(penalty, pull)
        if dense:
            dense.reprice(priced)
        point = dense.solve(program, recentrings=1) if dense else None
        middle = None if point else self._sparsely(terms, program)
        for surpluses in _SURPLUSES:
            if dense and middle and not point:
                dense.start_at(program, middle.x, surpluses)
                point = dense.solve(program, recentrings=1)
        if dense and point:
            reduced = program.gradient(point[0]) - point[1] @ program.matrix
            return Solution(*point, reduced), dense.sweep(program, -penalty * moves, tick)
        answers, stride = [middle], 1 + int(len(moves) * len(program.cost) / _SPARSE_WORK)
        for move in moves[::stride] if middle else ():
            tick()
            with suppress(SolverError):
                cost = program.cost - total_by(priced, penalty * move, len(program.cost))
                answers.append(self._sparsely(terms, replace(program, cost=cost)))
        found = [answer.x for answer in answers if answer]
        return middle, np.reshape(found, (len(found), len(program.cost)))

    def packed(self, x: Array) -> sparse.csr_array:
        """Schedules in less memory. A blend of packed schedules unpacks to the same blend."""
        if (factors := self._factors) is None:
            return sparse.csr_array(x)
        inputs = factors.quantities(x)[:, factors.inputs] - self._at_rest(factors)
        return sparse.csr_array(inputs * (np.abs(inputs) > 1e-12 * self.grid.typical_mw))

    def unpacked(self, packed: Array) -> Array:
        if (factors := self._factors) is None:
            return packed
        x = factors.columns(self.program, (packed + self._at_rest(factors))[None])[0]
        return x.clip(self.program.lower, self.program.upper)

    def _at_rest(self, factors: ShiftFactors) -> Array:
        return np.append(np.zeros(factors.width), self.program.row_lower)[factors.inputs]

    def _sparsely(self, terms: Terms, program: Program) -> Solution | None:
        try:
            return self._solver(terms).solve(program)
        except NoSolution:
            return None

    def _solver(self, terms: Terms) -> Solver:
        """Each kind of terms has a solver of its own, and so starts from its own last solution."""
        if (kind := _kind(terms)) not in self._solvers:
            self._solvers[kind] = Solver(
                self.program.matrix, self.grid.typical_mw, flat=self.floats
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


def _kind(terms: Terms) -> tuple[bool, ...]:
    held = bool((terms.lower == terms.upper).all())
    return bool(terms.penalty.any()), terms.cost_weight > 0, held
