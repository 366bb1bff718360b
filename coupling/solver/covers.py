"""Cuts for rows which ask that the capacities that are on cover a need:

    sum of capacity * u  +  s  >=  need,    with each u 0 or 1, and s a sum of columns from 0.

A relaxation meets such a row with a part of a large unit. Mixed-integer rounding cuts that off
(Marchand and Wolsey, Operations Research 49, 2001). Each u that is nearly 1 is replaced by 1 - u,
and the row is divided by one of its capacities. With a its factors and b its need after that, and
with f the fraction of b,

    sum of (floor(a) + min(fraction of a, f) / f) * u  +  s / f  >=  ceil(b).
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from coupling.labelled import Array
from coupling.solver.program import Program

_NEARLY_ON = np.array([0.99, 0.5, 0.01])  # each is tried
_LEAST_FRACTION, _LEAST_DEPTH = 0.01, 1e-3
_DEEPEST = 3  # cuts of each row


def with_cover_cuts(program: Program, covers: Array, integers: Array, x: Array) -> Program | None:
    """The program with cuts of these rows that x breaks, or None if it finds none."""
    is_integer, cuts, needs = np.isin(np.arange(len(x)), integers), [], []
    for row in covers:
        entries = program.matrix[[row]]
        columns = entries.indices
        factors, need = _cuts(entries.data, is_integer[columns], program.row_lower[row], x[columns])
        cuts.append(sparse.csr_array(factors) @ sparse.eye_array(len(x), format="csr")[columns])
        needs.append(need)
    if not any(map(len, needs)):
        return None
    lower = np.concatenate([program.row_lower, *needs])
    upper = np.append(program.row_upper, np.full(len(lower) - len(program.row_upper), np.inf))
    matrix = sparse.vstack([program.matrix, *cuts], format="csr")
    return replace(program, matrix=matrix, row_lower=lower, row_upper=upper)


def _cuts(capacity: Array, is_integer: Array, need: float, x: Array) -> tuple[Array, Array]:
    """The deepest cuts of one row, in its own unit: factors by (cut, column), and their needs."""
    sizes = np.unique(capacity[is_integer & (capacity > 0)])
    size = np.tile(sizes, len(_NEARLY_ON))[:, None]
    is_on = (is_integer & (x > _NEARLY_ON[:, None])).repeat(len(sizes), axis=0)
    sign, b = np.where(is_on, -1.0, 1.0), (need - is_on @ capacity)[:, None] / size
    a, fraction = sign * capacity / size, b % 1
    rounded = np.floor(a) * fraction + np.minimum(a % 1, fraction)
    factors = np.where(is_integer, sign * rounded * size, capacity)
    needs = (np.ceil(b) * fraction * size)[:, 0] + (factors * is_on).sum(axis=1)
    depth = (needs - factors @ x) / np.linalg.norm(factors * is_integer, axis=1).clip(1e-300)
    depth, first = np.unique(
        np.where(fraction[:, 0] > _LEAST_FRACTION, depth, 0), return_index=True
    )
    kept = first[depth > _LEAST_DEPTH][-_DEEPEST:]
    return factors[kept], needs[kept]
