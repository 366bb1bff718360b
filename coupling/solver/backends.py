"""HiGHS, PIQP and Clarabel behind one signature. Their answers and verdicts are unchecked.

Each takes a program whose typical power and price are near 1, and gives x with the row duals, or
None if it fails. It raises `NoSolution` or `Unbounded` if that is its verdict.
"""

from __future__ import annotations

import os
from collections.abc import Callable

import clarabel
import highspy
import numpy as np
import piqp
from scipy import sparse

from coupling.labelled import Array
from coupling.solver.program import NoSolution, Point, Program, Unbounded

Backend = Callable[[Program], Point | None]

_Status = highspy.HighsModelStatus
_HIGHS_UNITS, _PIQP_UNITS = (1 / 100, 1 / 30), (10.0, 1 / 3)  # of power and price, as suits each
_NARROW_RANGE = 1e-4  # in PIQP's unit of power

if hasattr(os, "register_at_fork"):  # a child would wait for ever for the parent's threads
    os.register_at_fork(before=lambda: highspy.Highs.resetGlobalScheduler(True))


class Highs:
    """The simplex or active-set method on one matrix, each solve starting from the last."""

    def __init__(self) -> None:
        self._highs: highspy.Highs | None = None
        self._loaded: Program | None = None
        self._hot_start: tuple[highspy.HighsSolution, highspy.HighsBasis] | None = None

    def __call__(self, program: Program) -> Point | None:
        highs, (mw, price) = self._load(program.in_units(*_HIGHS_UNITS)), _HIGHS_UNITS
        if self._hot_start and program.curvature.any():
            highs.setSolution(self._hot_start[0])
            highs.setBasis(self._hot_start[1])
        highs.run()
        if highs.getModelStatus() == _Status.kInfeasible:  # presolve says so too readily
            highs.setOptionValue("presolve", "off")
            highs.run()
        status = highs.getModelStatus()
        if status != _Status.kOptimal:
            self.forget()
            if status in (_Status.kInfeasible, _Status.kUnboundedOrInfeasible):
                raise NoSolution
            if status == _Status.kUnbounded:
                raise Unbounded
            return None
        solution = highs.getSolution()
        self._hot_start = (solution, highs.getBasis()) if program.curvature.any() else None
        return mw * np.array(solution.col_value), price * np.array(solution.row_dual)

    def basic(self) -> Array | None:
        """The quantities in the last solve's basis."""
        if self._highs is None or self._loaded is None:
            return None
        status, basic = self._highs.getBasicVariables()  # type: ignore[attr-defined]
        is_known = status == highspy.HighsStatus.kOk
        return np.where(basic < 0, len(self._loaded.cost) - 1 - basic, basic) if is_known else None

    def forget(self) -> None:
        """Make the next solve a cold one."""
        self._highs = self._loaded = self._hot_start = None

    def _load(self, program: Program) -> highspy.Highs:
        rows, columns = program.matrix.shape
        index, previous = np.arange(max(rows, columns), dtype=np.int32), self._loaded
        highs = self._highs = self._highs or _new_highs(program)
        _add_further_rows(highs, program)
        highs.changeColsCost(columns, index[:columns], program.cost)
        if previous and not all(map(np.array_equal, previous.all_bounds(), program.all_bounds())):
            highs.changeColsBounds(columns, index[:columns], program.lower, program.upper)
            highs.changeRowsBounds(rows, index[:rows], program.row_lower, program.row_upper)  # type: ignore[attr-defined]
            self._hot_start = None  # HiGHS's QP hot start is wrong after a bound has been relaxed
        if previous is None or not np.array_equal(previous.curvature, program.curvature):
            is_curved = program.curvature != 0
            starts = np.concatenate([[0], np.cumsum(is_curved)]).astype(np.int32)
            entries = index[:columns][is_curved], program.curvature[is_curved]
            highs.passHessian(columns, int(is_curved.sum()), 1, starts, *entries)
        self._loaded = program
        return highs


def _new_highs(program: Program) -> highspy.Highs:
    highs, (rows, columns) = highspy.Highs(), program.matrix.shape
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("qp_allow_hot_start", True)
    highs.setOptionValue("qp_regularization_value", 1e-12)  # the default biases duals
    highs.setOptionValue("qp_iteration_limit", 200 + 5 * (rows + columns))
    highs.addVars(columns, program.lower, program.upper)
    return highs


def _add_further_rows(highs: highspy.Highs, program: Program) -> None:
    if (first := highs.getNumRow()) < len(program.row_lower):
        matrix = program.matrix[first:] if first else program.matrix
        entries = matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
        bounds = program.row_lower[first:], program.row_upper[first:]
        highs.addRows(matrix.shape[0], *bounds, *entries)


def with_piqp(program: Program, slack: float = 1.0) -> Point | None:
    """A proximal interior-point method: on large grids the fastest, and the most accurate.

    Its tolerances are multiplied by `slack`.
    """
    program, (mw, price) = program.in_units(*_PIQP_UNITS), _PIQP_UNITS
    is_free = program.lower < program.upper
    x = np.where(program.upper - program.lower < _NARROW_RANGE, program.lower, 0.0)
    row_dual = np.zeros(len(program.row_lower))
    if not is_free.any():
        return mw * x, row_dual
    low, high = (bound - program.matrix @ x for bound in (program.row_lower, program.row_upper))
    is_equation = low == high
    is_inequality = ~is_equation & (np.isfinite(low) | np.isfinite(high))
    # It stalls on a column whose range is a sliver, so such a one is stretched.
    scale = np.minimum((program.upper - program.lower)[is_free] / _NARROW_RANGE, 1.0)
    matrix = program.matrix[:, is_free]
    matrix.data *= scale[matrix.indices]
    solver = piqp.SparseSolver()
    solver.settings.eps_abs, solver.settings.eps_rel = slack * 1e-9, slack * 1e-13
    solver.settings.eps_duality_gap_abs = solver.settings.eps_duality_gap_rel = slack * 1e-11
    solver.settings.max_iter = 100
    solver.setup(
        sparse.csc_matrix(sparse.diags_array(program.curvature[is_free] * scale**2)),
        (program.cost + program.curvature * x)[is_free] * scale,
        *(sparse.csc_matrix(matrix[is_equation]), low[is_equation]),
        *(sparse.csc_matrix(matrix[is_inequality]), low[is_inequality], high[is_inequality]),
        *((bound - x)[is_free] / scale for bound in (program.lower, program.upper)),
    )
    status, result = solver.solve(), solver.result
    if status == piqp.PIQP_PRIMAL_INFEASIBLE:
        raise NoSolution
    if status == piqp.PIQP_DUAL_INFEASIBLE:
        raise Unbounded
    if status not in (piqp.PIQP_SOLVED, piqp.PIQP_MAX_ITER_REACHED):
        return None
    x[is_free] += result.x * scale
    row_dual[is_equation], row_dual[is_inequality] = -result.y, result.z_l - result.z_u
    return mw * x, price * row_dual


def with_clarabel(program: Program) -> Point | None:
    """An interior-point method of another kind, for when the others fail."""
    rows, columns = program.matrix.shape
    quantities = sparse.vstack([sparse.eye_array(columns), program.matrix], format="csr")
    lower, upper = program.all_bounds()
    equations = np.flatnonzero(lower == upper)
    with_upper = np.flatnonzero(np.isfinite(upper) & (lower != upper))
    with_lower = np.flatnonzero(np.isfinite(lower) & (lower != upper))
    constrained = np.concatenate([equations, with_upper, with_lower])  # by Clarabel's row
    sign = np.repeat([1.0, -1.0], [len(equations) + len(with_upper), len(with_lower)])
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_threads = 1
    settings.direct_solve_method = "qdldl"
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-11
    solution = clarabel.DefaultSolver(
        sparse.diags_array(program.curvature, format="csc"),
        program.cost,
        sparse.csc_array(sparse.diags_array(sign) @ quantities[constrained]),
        np.concatenate([upper[equations], upper[with_upper], -lower[with_lower]]),
        [
            clarabel.ZeroConeT(len(equations)),
            clarabel.NonnegativeConeT(len(with_upper) + len(with_lower)),
        ],
        settings,
    ).solve()
    if solution.status == clarabel.SolverStatus.PrimalInfeasible:
        raise NoSolution
    if solution.status == clarabel.SolverStatus.DualInfeasible:
        raise Unbounded
    dual = -np.bincount(constrained, sign * np.array(solution.z), rows + columns)
    return np.array(solution.x), dual[columns:]
