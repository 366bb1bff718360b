"""Where the duals of an optimum are not unique: how far a weighted sum of them can range.

The optimal duals are y + C t, where the columns of C are the changes that keep stationarity and
touch only bounds that bind. The two ends of a range are then two linear programs:

    minimise or maximise   weights.(y + C t)
    subject to             y + C t >= 0 at a lower bound, and <= 0 at an upper one.

The changes at the outputs fix those at the inputs (`factors.py`), so C has few columns, often none.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg, sparse

from coupling.labelled import Array
from coupling.solver.checked import Solver
from coupling.solver.factors import ShiftFactors
from coupling.solver.program import Program, Solution, Unbounded
from coupling.tolerances import NEGLIGIBLE, NOTICEABLE, ROUNDING


def dual_ranges(
    program: Program, optimum: Solution, factors: ShiftFactors, weights: Array, mw: float
) -> Array:
    """(2, sum): the least and the most of `weights @ row_dual`, over all optimal duals."""
    values, (lower, upper) = factors.quantities(optimum.x[None])[0], program.all_bounds()
    at_lower, at_upper = values - lower <= NEGLIGIBLE * mw, upper - values <= NEGLIGIBLE * mw
    changes = _dual_changes(factors, binds=at_lower | at_upper)

    duals = np.append(optimum.column_dual, optimum.row_dual)
    keeps_sign = (at_lower != at_upper) & changes.any(axis=1)
    sign, unlimited = np.where(at_lower, 1.0, -1.0)[keeps_sign], np.full(changes.shape[1], np.inf)
    room = (sign * duals[keeps_sign]).clip(0)
    matrix = sparse.csr_array(sign[:, None] * changes[keeps_sign])
    size = float(np.median(np.abs(optimum.row_dual)))  # only noise, where free units set prices
    least_cost = float(min(np.abs(program.cost[program.cost != 0]), default=1.0))
    least_size = 1e-3 * min(least_cost, 1.0)
    solver = Solver(matrix, max(size, least_size), repeated=True)
    room *= room > NOTICEABLE * least_size

    def minimum(slope: Array) -> float:
        if (np.abs(slope) < ROUNDING).all():
            return 0.0
        bounds = -unlimited, unlimited, -room, room + np.inf
        try:
            slope = slope * (np.abs(slope) >= ROUNDING)
            return float(slope @ solver.solve(Program(matrix, slope, 0 * slope, *bounds)).x)
        except Unbounded:
            return -np.inf

    slopes = weights @ changes[factors.width :]  # (sum, change)
    extremes = [[minimum(slope), -minimum(-slope)] for slope in slopes]
    return weights @ optimum.row_dual + np.transpose(extremes)


def _dual_changes(factors: ShiftFactors, binds: Array) -> Array:
    """(quantity, change): C, given which quantities are at a bound."""
    outputs = factors.outputs[binds[factors.outputs]]
    effect_on_inputs = -factors.of(outputs).T  # (input, binding output)
    at_outputs = _null_space(effect_on_inputs[~binds[factors.inputs]])
    changes = np.zeros((len(binds), at_outputs.shape[1]))
    changes[outputs], changes[factors.inputs] = at_outputs, effect_on_inputs @ at_outputs
    changes[np.abs(changes) < ROUNDING] = 0.0
    return changes


def _null_space(matrix: Array) -> Array:
    if not matrix.size:
        return np.eye(matrix.shape[1])
    _, singular_values, directions = linalg.svd(np.linalg.qr(matrix, mode="r"))
    return directions[np.count_nonzero(singular_values > 100 * ROUNDING) :].T
