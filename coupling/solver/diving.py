"""A mixed-integer program's relaxation, and a quick way from it to whole numbers.

In the *relaxation*, a variable that should be 0 or 1 may be a fraction. Its optimum is a lower
bound on the cost. To *dive* is to fix some of the largest fractions at 1, solve again with a warm
start, and go on until no fraction is left. A second dive tries 0 too, wherever 1 costs much.

A commitment's relaxation costs little less than its optimum, and starting one more unit rarely
makes a market infeasible. So a dive often ends within some tenths of a percent of the bound, long
before branch and bound would.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from coupling.errors import SolverError
from coupling.labelled import Array
from coupling.solver.checked import Solver
from coupling.solver.covers import with_cover_cuts
from coupling.solver.mixed import Found, MixedProgram, Search
from coupling.solver.program import NoSolution, Program
from coupling.tolerances import NEGLIGIBLE

_NOISE = 0.25  # the most that is added to a fraction before one is picked, so that seeds differ
_NEARLY_WHOLE = 0.7  # a pick above this takes along all fractions that are no more than
_ALONG = 0.1  # this much below it
_ROUNDS_OF_CUTS = 5
_DEAR_STEP = 2e-3  # of the cost: if rounding up adds more, a second dive tries rounding down


class _Step(NamedTuple):
    """The relaxation with some integers fixed. If it has no solution, its cost is infinite."""

    program: Program
    x: Array
    cost: float


class Relaxed:
    """A solved relaxation. Raises `NoSolution` or `Unbounded` if it has no optimum.

    `program` is the relaxation, if it has other tangents than the usual ones.
    """

    def __init__(self, mixed: MixedProgram, program: Program | None = None) -> None:
        self.mixed, program = mixed, program or mixed.relaxation()
        # It only guides and bounds, and on a large program a further solver can take many minutes.
        self._solver = Solver(program.matrix, mixed.typical_mw, repeated=True, rough=True)
        self.solution = self._tightest = self._solver.solve(program)
        self._start = self._step(program, self.solution.x)
        self.bound = self._start.cost - self.solution.gap  # less what the solver may be off by

    def tighten(self) -> None:
        """Raise the bound by cuts of the covers. The dives then start from there."""
        for _ in range(_ROUNDS_OF_CUTS):
            start, mixed = self._start, self.mixed
            if not (
                program := with_cover_cuts(start.program, mixed.covers, mixed.integers, start.x)
            ):
                return
            self._solver.extend(program.matrix)
            solution = self._solver.solve(program)
            self._start, self._tightest = self._step(program, solution.x), solution
            self.bound = max(self.bound, self._start.cost - solution.gap)

    def narrowed(self, x: Array, floor: float) -> MixedProgram:
        """The mixed program with the cuts, and without some solutions that cost more than `floor`.

        An integer keeps its value in x if its reduced cost proves that the other costs that much.
        """
        whole, integers, solution = self.mixed.program, self.mixed.integers, self._tightest
        value, margin = x[integers].round(), floor - (self._start.cost - solution.gap)
        is_fixed = solution.column_dual[integers] * (1 - 2 * value) > max(margin, 0.0)
        is_fixed &= np.abs(solution.x[integers] - value) <= NEGLIGIBLE
        lower, upper = whole.lower.copy(), whole.upper.copy()
        lower[integers[is_fixed]] = upper[integers[is_fixed]] = value[is_fixed]
        tight, cuts = self._start.program, slice(len(self.solution.row_dual), None)
        program = replace(
            whole,
            matrix=sparse.vstack([whole.matrix, tight.matrix[cuts, : len(lower)]], format="csr"),
            lower=lower,
            upper=upper,
            row_lower=np.append(whole.row_lower, tight.row_lower[cuts]),
            row_upper=np.append(whole.row_upper, tight.row_upper[cuts]),
        )
        return replace(self.mixed, program=program)

    def proved(self, x: Array, search: Search) -> Found | None:
        """A solution of the relaxation, if it is whole, and within the gap of the bound."""
        x = x[: len(self.mixed.program.cost)]
        cost, is_whole = self.mixed.cost(x), not _is_fractional(x[self.mixed.integers]).any()
        if not (is_whole and search.accepts(cost, self.bound)):
            return None
        return self.mixed.found(x, self.bound)

    def dives(self, search: Search, has_solution: bool = False) -> Iterator[Array]:
        """Up to two solutions in whole numbers. There may be one although it finds none.

        It doesn't dive where squares are left, as their solvers have no warm start. The deadline
        holds only once there is a solution, as HiGHS's first one is often far dearer than a dive's.
        """
        if self._start.program.curvature.any():
            return
        for tries_down in (False, True):
            timed = search if has_solution else replace(search, deadline=np.inf)
            end, has_dear_step = self._dive(timed, tries_down)
            if end is not None:
                has_solution = True
                yield end.x[: len(self.mixed.program.cost)]  # without the tangents' own variables
            if not has_dear_step:  # so a second dive would go the same way
                return

    def _dive(self, search: Search, tries_down: bool) -> tuple[_Step | None, bool]:
        """Its last step, unless it failed or ran out of time, and whether any step was dear."""
        step, integers, has_dear_step = self._start, self.mixed.integers, False
        random = np.random.default_rng(search.seed)
        while len(fractional := integers[_is_fractional(step.x[integers])]):
            search.watch(np.inf)  # there is no gap yet, but the user may interrupt
            if search.is_overdue:
                return None, False
            picked = fractional[_to_round(step.x[fractional], random)]
            choices = [self._fixed(step.program, picked, 1.0)]
            if choices[0].cost - step.cost > _DEAR_STEP * abs(step.cost):
                has_dear_step = True
                choices += [self._fixed(step.program, picked, 0.0)] if tries_down else []
            step = min(choices, key=lambda choice: choice.cost)
            if np.isinf(step.cost):
                return None, has_dear_step
        return step, has_dear_step

    def _fixed(self, program: Program, columns: Array, value: float) -> _Step:
        lower, upper = program.lower.copy(), program.upper.copy()
        lower[columns] = upper[columns] = value
        program = replace(program, lower=lower, upper=upper)
        try:
            return self._step(program, self._solver.solve(program).x)
        except (NoSolution, SolverError):
            return _Step(program, np.zeros(0), np.inf)

    def _step(self, program: Program, x: Array) -> _Step:
        return _Step(program, x, self.mixed.constant + float(program.objective(x)))


def _is_fractional(values: Array) -> Array:
    return np.asarray(np.abs(values - values.round()) > NEGLIGIBLE)


def _to_round(fractions: Array, random: np.random.Generator) -> Array:
    """Pick one of the largest fractions, and mark it with those that go along.

    Equal ones always do, as they are mostly one unit's run over several periods.
    """
    picked = fractions[np.argmax(fractions + _NOISE * random.random(len(fractions)))]
    if picked > _NEARLY_WHOLE:
        return fractions >= picked - _ALONG
    return np.abs(fractions - picked) <= NEGLIGIBLE
