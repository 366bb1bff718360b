"""The program of one pass of `joint_clearing.py`: how it is put together, solved and read."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from coupling.coordinator.link_program import LinkProgram, RowsInPlay
from coupling.coordinator.tie_clearing import BasePoint
from coupling.errors import SolverError
from coupling.labelled import Array
from coupling.solver.assembly import Assembly
from coupling.solver.backends import with_clarabel, with_piqp
from coupling.solver.block_matrices import BlockProgram
from coupling.solver.blocks import BlockSolver
from coupling.solver.checked import Solver
from coupling.solver.program import NoSolution, Point, Unbounded

_GAP_SHARE = 1e-5  # of what a change of prices gains: how closely a clearing is solved
_ROUGH_GAP_SHARE, _ROUGH_SLACK = 2e-2, 1e4  # close enough to tell which offers are missing
_DUAL_CAP = 10.0  # on the change of a link row's dual, in multiples of the largest price cap

ByBook = list[list[Array]]  # by period, and then by area


class JointProgram:
    """`programs` are the periods' own. `scales` is by what their columns were divided."""

    def __init__(
        self,
        programs: list[BlockProgram],
        scales: ByBook,
        in_play: list[RowsInPlay],
        bases: list[BasePoint],
    ) -> None:
        self._programs, self._scales, self.bases = programs, scales, bases
        self._link_books = [rows.book for rows in in_play]
        has_links = any(len(book.lower) or len(book.values) for book in self._link_books)
        is_joint = len(programs) > 1 or has_links
        self._program, self._links = (
            _join(programs, scales, in_play, bases) if is_joint else (programs[0], [])
        )
        self._solver = BlockSolver(self._program)

    def values(self, x: Array) -> tuple[ByBook, list[Array]]:
        """The candidates' weights, and by area the values of its link variables."""
        values = [links.values(x) for links in self._links]
        weights = _candidate_weights(x, self._programs, self._scales)
        return weights, values or [book.values for book in self._link_books]

    def duals(self, row_dual: Array) -> tuple[list[Array], list[Array]]:
        """The new prices by period, and the link rows' duals by area."""
        duals = [links.duals(row_dual) for links in self._links]
        prices = _new_prices(row_dual, self._programs, self.bases)
        return prices, duals or [book.dual for book in self._link_books]

    def rough_duals(self) -> tuple[list[Array], list[Array]] | None:
        """As `duals`, from a solution that is only begun. None if even that fails."""
        point = self._solver.solve(_ROUGH_GAP_SHARE, _ROUGH_SLACK)
        return point and self.duals(point[1])

    def exact_solution(self) -> Point | None:
        """None if the program is infeasible."""
        if point := self._solver.solve():
            return point
        general = self._program.as_program()
        try:
            solution = Solver(general.matrix, 1.0).solve(general)
        except (NoSolution, Unbounded, SolverError):
            return None
        return solution.x, solution.row_dual

    def solution(self) -> Point:
        """For a program that is known to have an optimum. Any other verdict is a failure."""
        if point := self._solver.solve(_GAP_SHARE):
            return point
        general = self._program.as_program()
        for backend in (with_piqp, with_clarabel):
            with suppress(NoSolution, Unbounded):
                if (point := backend(general)) and np.isfinite(np.append(*point)).all():
                    return point
        raise SolverError("No solver could clear the ties. Try mechanism='admm'.")


def _join(
    programs: list[BlockProgram], scales: ByBook, in_play: list[RowsInPlay], bases: list[BasePoint]
) -> tuple[BlockProgram, list[LinkProgram]]:
    """The periods' programs and the areas' link rows as one, in the largest unit of cost."""
    unit_costs = np.array([base.unit_cost for base in bases])
    assembly = Assembly(programs, unit_costs / unit_costs.max())
    caps = [
        base.price_cap.max(initial=base.unit_price) for base in bases if base.price_cap is not None
    ]
    dual_cap = _DUAL_CAP * max(caps) if caps else None
    links = [LinkProgram(rows, bases[0].unit_mw, unit_costs.max(), dual_cap) for rows in in_play]
    for area, link_program in enumerate(links):
        link_program.add_to(assembly, area, [by_area[area] for by_area in scales])
    return assembly.program(), links


def _candidate_weights(x: Array, programs: list[BlockProgram], scales: ByBook) -> ByBook:
    """Each book's part of the solution x, with the scaling of its columns undone."""
    weights, first_column = [], 0
    for program, by_area in zip(programs, scales, strict=True):
        parts = np.split(x[first_column:], np.cumsum([len(scale) for scale in by_area]))[:-1]
        weights.append([part / scale for part, scale in zip(parts, by_area, strict=True)])
        first_column += program.block_width
    return weights


def _new_prices(
    row_dual: Array, programs: list[BlockProgram], bases: list[BasePoint]
) -> list[Array]:
    """By period: the base point's prices, plus the duals of the entries' rows."""
    prices, first_row, unit_cost = [], 0, max(base.unit_cost for base in bases)
    for program, base in zip(programs, bases, strict=True):
        change = row_dual[first_row : first_row + len(base.price)] * unit_cost / base.unit_cost
        prices.append(base.price + change * base.unit_price)
        first_row += len(program.right_side)
    return prices
