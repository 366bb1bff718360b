"""What counts as zero. Each is a share of a typical power, price or cost, so no unit matters.

A number that only steers one method, such as its first step, stays in that method's module.
"""

#: Far below any solver's accuracy. A factor or a share this small is left out of a sparse matrix.
ROUNDING = 1e-10
#: How well an answer of `solver/checked.py` keeps its limits. A larger excess is a real one.
SOLVER_ACCURACY = 1e-7
#: Ten times that. A quantity this close to a limit is at it, and a smaller one is none.
NEGLIGIBLE = 1e-6
#: How well two ways of clearing one market agree, as a mechanism stops short of the optimum.
AGREEMENT = 1e-5
#: The least that a warning or an error tells a user of.
NOTICEABLE = 1e-4


def costs_no_more(cost: float, other: float, least_scale: float) -> bool:
    """Whether a cost is within the accuracy of a cleared market of another, or below it."""
    return cost - other <= NEGLIGIBLE * max(abs(other), least_scale)
