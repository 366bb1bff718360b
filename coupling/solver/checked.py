"""Solving a program so that the answer can be trusted, whatever its scale.

A solver is shown a `View` of the program: in units of a typical power and price, with far limits
left out and extreme costs clipped. Its answer counts only if it meets the optimality conditions of
the program as it really is. If it is close, the same solver refines it. If not, the next one tries.

A solver's claim that the program is infeasible or unbounded counts only once a second program has
confirmed it: see `_least_violation_program` and `_endless_step_program`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from coupling.errors import SolverError
from coupling.labelled import LARGEST, Array, typical
from coupling.solver import backends
from coupling.solver.backends import Backend
from coupling.solver.optimality import CheckedSolution, OptimalityChecker
from coupling.solver.program import NoSolution, Program, Solution, Unbounded
from coupling.solver.view import COST_CAP, View

_TARGET_ERROR, _ACCEPTABLE_ERROR = 1e-6, 2e-5  # the aim, and the most that is returned
_ESTIMATE_SLACK, _ESTIMATE_ERROR = 1e5, 1e-2
_FAR_LIMIT = 1e6  # in typical powers: a limit beyond it is left out at first
_MOST_VIEWS = 5  # for one solver and one unit of price
_HARMLESS_VIOLATION = 1e-8  # in typical powers: it doesn't make a program infeasible
# In columns. Beyond these, interior-point methods are faster.
_LARGEST_FLAT_QP, _LARGEST_ACTIVE_SET_QP, _LARGEST_COLD_LP = 80, 700, 3000


class Solver:
    """Solves a series of programs that share a matrix.

    `repeated` says that there will be many similar ones, which suits the simplex method. `flat`
    says that many directions cost nothing, on which the active-set method is slow. `rough` takes
    the first answer that is acceptable, and tries no further solver for a more accurate one.
    `central` prefers the middle of many optima to a corner, as an interior-point method finds it.
    """

    def __init__(
        self,
        matrix: sparse.csr_array,
        typical_mw: float,
        repeated: bool = False,
        flat: bool = False,
        rough: bool = False,
        central: bool = False,
    ) -> None:
        self._checker, self._mw, self._repeated = OptimalityChecker(matrix), typical_mw, repeated
        self._flat, self._central, self._highs = flat, central, backends.Highs()
        self._target_error = _ACCEPTABLE_ERROR if rough else _TARGET_ERROR
        self._price = 0.0  # the unit of price that was used last

    def solve(self, program: Program) -> Solution:
        """The optimum. Raises `NoSolution`, `Unbounded` or `SolverError`."""
        answers: list[CheckedSolution] = []
        eased = None  # once the program is known to have an optimum
        for backend in self._backends(program):
            try:
                answers += self._attempts(backend, eased or program, program)
            except (NoSolution, Unbounded):
                eased = eased or self._eased_if_solvable(program)
            if answers and answers[-1].error <= self._target_error:
                return answers[-1].solution
        if not any(answer.error <= _ACCEPTABLE_ERROR for answer in answers):
            eased = eased or self._eased_if_solvable(program)
            for backend in self._backends(program):
                with suppress(NoSolution, Unbounded):
                    answers += self._attempts(backend, eased, program, with_extremes=True)
        return self._best(program, answers)

    def extend(self, matrix: sparse.csr_array) -> None:
        """Take the matrix with further rows at its end, and go on from the last solution."""
        self._checker = OptimalityChecker(matrix)

    def estimate(self, program: Program) -> Solution:
        """A solution that is nearly feasible and nearly optimal, in about half the time."""
        price = self._price_units(program, with_extremes=False)[0]
        view = View(self._checker, program, self._mw, price, _FAR_LIMIT * self._mw)
        with suppress(NoSolution, Unbounded):
            if point := view.solved_by(partial(backends.with_piqp, slack=_ESTIMATE_SLACK)):
                answer = self._checker.check(program, *point, self._mw)
                if answer.error <= _ESTIMATE_ERROR:
                    return answer.solution
        return self.solve(program)

    def basic(self) -> Array | None:
        """The basis of the last answer, if that came from the simplex method."""
        return self._highs.basic()

    def confirmed(self, program: Program, x: Array, row_dual: Array) -> Solution | None:
        """An answer from elsewhere, if it meets the optimality conditions."""
        answer = self._checker.check(program, x, row_dual, self._mw)
        return answer.solution if answer.error <= _ACCEPTABLE_ERROR else None

    def _backends(self, program: Program) -> list[Backend]:
        """The solvers to try, the likely fastest first."""
        interior: list[Backend] = [backends.with_piqp, backends.with_clarabel]
        columns = len(program.cost)
        if program.curvature.any():
            if columns > _LARGEST_ACTIVE_SET_QP:
                return interior
            is_slow = self._flat and columns > _LARGEST_FLAT_QP
            return [*interior, self._highs] if is_slow else [self._highs, *interior]
        if self._repeated or (columns <= _LARGEST_COLD_LP and not self._central):
            return [self._highs, *interior]
        return [*interior, self._highs]

    def _attempts(
        self, backend: Backend, shown: Program, program: Program, with_extremes: bool = False
    ) -> Iterator[CheckedSolution]:
        """One solver's answers to `shown`, checked against `program`, until one is accurate."""
        reach = LARGEST if with_extremes else _FAR_LIMIT * self._mw
        for price in self._price_units(shown, with_extremes):
            view = View(self._checker, shown, self._mw, price, reach)
            for answer in self._refinements(backend, view, program):
                yield answer
                if answer.error <= self._target_error:
                    return
            self._highs.forget()

    def _price_units(self, program: Program, with_extremes: bool) -> list[float]:
        """The units of price to try in turn.

        Where most costs are penalties, the far smaller ones may be what matters, and get a turn.
        """
        slopes = np.abs(program.cost) + program.curvature * self._mw
        median = typical(slopes)
        if not median / 10 < self._price < median * 10:
            self._price = median  # otherwise the last unit stays, and so does the warm start
        if with_extremes:
            return [max(slopes.max(initial=0) / COST_CAP, median)]
        small_price = typical(slopes[slopes < median / 1e3], 0.0)
        return [price for price in (self._price, small_price) if price]

    def _refinements(
        self, backend: Backend, view: View, program: Program
    ) -> Iterator[CheckedSolution]:
        """The answer to a view, and to the views after it for as long as that helps."""
        least_error = np.inf
        for _ in range(_MOST_VIEWS):
            try:
                point = view.solved_by(backend)
            except (NoSolution, Unbounded):
                if least_error == np.inf:
                    raise
                return  # the program has just had an answer, so the view is at fault
            if point is None:
                return
            answer = self._checker.check(program, *point, self._mw)
            yield answer
            if answer.infeasibility > 1e-3 or least_error / 2 < answer.error <= _ACCEPTABLE_ERROR:
                return
            least_error, view = min(least_error, answer.error, LARGEST), view.after(answer)

    def _eased_if_solvable(self, program: Program) -> Program:
        """The program with its rows eased by a harmless amount. Raises if it has no optimum."""
        shortfall = self._shortfall(program)
        self._check_bounded(program)
        row_lower, row_upper = program.row_lower - shortfall, program.row_upper - shortfall
        return replace(program, row_lower=row_lower, row_upper=row_upper)

    def _shortfall(self, program: Program) -> Array | float:
        """By row: the least that it must give way. Raises `NoSolution` unless that is harmless."""
        if (program.lower > program.upper).any():
            raise NoSolution
        elastic, rows = _least_violation_program(program), len(program.row_lower)
        harmless_mw = _HARMLESS_VIOLATION * self._mw

        def proves_infeasible(answer: CheckedSolution) -> bool:
            bound = float(elastic.objective(answer.solution.x)) - answer.solution.gap
            return bound > max(harmless_mw, answer.solution.gap)

        solution = Solver(elastic.matrix, self._mw)._solve_solvable(elastic, proves_infeasible)
        if elastic.objective(solution.x) - solution.gap > harmless_mw:
            raise NoSolution
        return solution.x[-2 * rows : -rows] - solution.x[-rows:] if rows else 0.0

    def _check_bounded(self, program: Program) -> None:
        """Raises `Unbounded` if some step lowers the cost and can be repeated for ever."""
        is_unlimited = np.isinf(_huge_as_infinite(program.lower) - _huge_as_infinite(program.upper))
        if (is_unlimited & (program.cost != 0)).any():
            steps = _endless_step_program(program)
            step = Solver(steps.matrix, 1.0)._solve_solvable(steps).x
            if program.cost @ step < -1e-9 * np.abs(program.cost) @ np.abs(step):
                raise Unbounded(np.flatnonzero(np.abs(step) > 1e-6 * np.abs(step).max()))

    def _solve_solvable(
        self, program: Program, will_do: Callable[[CheckedSolution], bool] = lambda _: False
    ) -> Solution:
        """The optimum of a program that is known to have one, or the first answer that will do."""
        answers: list[CheckedSolution] = []
        for with_extremes in (False, True):
            for backend in self._backends(program):
                with suppress(NoSolution, Unbounded):
                    for answer in self._attempts(backend, program, program, with_extremes):
                        if answer.error <= _TARGET_ERROR or will_do(answer):
                            return answer.solution
                        answers.append(answer)
        return self._best(program, answers)

    def _best(self, program: Program, answers: list[CheckedSolution]) -> Solution:
        if not any(answer.error <= _ACCEPTABLE_ERROR for answer in answers):
            points = [(answer.solution.x, answer.solution.row_dual) for answer in answers]
            answers = [
                self._checker.check(program, *point, self._mw, last_resort=True) for point in points
            ]
        best = min(answers, key=lambda answer: answer.error, default=None)
        if best is None or best.error > _ACCEPTABLE_ERROR:
            raise SolverError(
                "None of HiGHS, PIQP and Clarabel solved the model accurately. Look for "
                "reactances, limits or costs that are many orders of magnitude away from the rest."
            )
        return best.solution


def _huge_as_infinite(bound: Array) -> Array:
    return np.where(np.abs(bound) > LARGEST, np.copysign(np.inf, bound), bound)


def _least_violation_program(program: Program) -> Program:
    """The least total violation of the rows, which is zero just if the program is feasible."""
    rows, columns = program.matrix.shape
    identity = sparse.eye_array(rows)
    return replace(
        program,
        matrix=sparse.hstack([program.matrix, identity, -identity], format="csr"),
        cost=np.repeat([0.0, 1.0], [columns, 2 * rows]),
        curvature=np.zeros(columns + 2 * rows),
        lower=np.append(program.lower, np.zeros(2 * rows)),
        upper=np.append(program.upper, np.full(2 * rows, np.inf)),
    )


def _endless_step_program(program: Program) -> Program:
    """The best unit step that could be repeated for ever. Its cost is zero just if none gains."""
    is_linear = program.curvature == 0
    return replace(
        program,
        curvature=0 * program.curvature,
        lower=-1.0 * (np.isinf(_huge_as_infinite(program.lower)) & is_linear),
        upper=1.0 * (np.isinf(_huge_as_infinite(program.upper)) & is_linear),
        row_lower=np.where(np.isinf(program.row_lower), -np.inf, 0.0),
        row_upper=np.where(np.isinf(program.row_upper), np.inf, 0.0),
    )
