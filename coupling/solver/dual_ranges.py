"""Where the duals of an optimum are not unique: how far a weighted sum of them can range."""

from __future__ import annotations

import numpy as np
from scipy import linalg, sparse

from coupling.labelled import Array
from coupling.solver.checked import Solver
from coupling.solver.factors import ShiftFactors
from coupling.solver.program import Program, Solution, Unbounded
from coupling.tolerances import NEGLIGIBLE, ROUNDING


def dual_ranges(
    program: Program, found: Solution, factors: ShiftFactors, weights: Array, mw: float
) -> Array:
    """(2, sum): the least and the most of `weights @ row_dual`, over all optimal duals.

    Only the dual of a bound that binds may change, and it must keep its sign. The changes at the
    outputs fix those at the inputs, which leaves few directions, and most often none.
    """
    values, (lower, upper) = factors.quantities(found.x[None])[0], program.all_bounds()
    at_lower, at_upper = values - lower <= NEGLIGIBLE * mw, upper - values <= NEGLIGIBLE * mw
    binds = at_lower | at_upper
    outputs = factors.outputs[binds[factors.outputs]]
    effect = -factors.of(outputs).T
    free = _null_space(effect[~binds[factors.inputs]])
    change = np.zeros((len(values), free.shape[1]))
    change[outputs], change[factors.inputs] = free, effect @ free
    change[np.abs(change) < ROUNDING] = 0.0

    duals = np.append(found.column_dual, found.row_dual)
    signed = (at_lower != at_upper) & change.any(axis=1)
    sign, unlimited = np.where(at_lower, 1.0, -1.0)[signed], np.full(free.shape[1], np.inf)
    room = (sign * duals[signed]).clip(0)
    matrix = sparse.csr_array(sign[:, None] * change[signed])
    solver = Solver(matrix, float(np.median(np.abs(found.row_dual))) or 1.0, repeated=True)

    def least(slope: Array) -> float:
        if (np.abs(slope) < ROUNDING).all():
            return 0.0
        bounds = -unlimited, unlimited, -room, room + np.inf
        try:
            slope = slope * (np.abs(slope) >= ROUNDING)
            return float(slope @ solver.solve(Program(matrix, slope, 0 * slope, *bounds)).x)
        except Unbounded:
            return -np.inf

    slopes = weights @ change[factors.width :]
    reach = [[least(slope), -least(-slope)] for slope in slopes]
    return weights @ found.row_dual + np.transpose(reach)


def _null_space(matrix: Array) -> Array:
    if not matrix.size:
        return np.eye(matrix.shape[1])
    _, sizes, directions = linalg.svd(np.linalg.qr(matrix, mode="r"))
    return directions[np.count_nonzero(sizes > 100 * ROUNDING) :].T
