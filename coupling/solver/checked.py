"""Solving a program so that the answer can be trusted, whatever its scale.

A solver sees the program in units of a typical power and price, with far limits left out and
extreme costs cut down. Its answer counts only if it meets the optimality conditions of the program
as it really is. If it is close, the same solver is shown what remains of the costs, magnified.
A verdict of infeasible or unbounded counts only once a second program has confirmed it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import sparse

from coupling.errors import SolverError
from coupling.labelled import LARGEST, Array, typical
from coupling.solver import backends
from coupling.solver.backends import Backend
from coupling.solver.optimality import Judge, Verdict
from coupling.solver.program import NoSolution, Program, Solution, Unbounded
from coupling.solver.view import DEAR, View

EXACT, ACCEPTABLE = 1e-6, 2e-5  # errors of a `Verdict`: the aim, and the most that is returned

_FAR = 1e6  # in typical powers: a limit beyond it is left out at first
_MAGNIFICATIONS = 3
_HAIR = 1e-8  # in typical powers: a violation that doesn't make a program infeasible
# In columns. Beyond these, interior points are faster.
_LARGEST_FLAT_QP, _LARGEST_ACTIVE_SET_QP, _LARGEST_COLD_LP = 80, 700, 3000


class Solver:
    """Solves a run of programs that share a matrix.

    `repeated` says that there will be many like ones, which suits the simplex method. `flat` says
    that many directions cost nothing, on which the active-set method is slow.
    """

    def __init__(
        self,
        matrix: sparse.csr_array,
        typical_mw: float,
        repeated: bool = False,
        flat: bool = False,
    ) -> None:
        self._judge, self._mw, self._repeated = Judge(matrix), typical_mw, repeated
        self._flat, self._highs = flat, backends.Highs()
        self._price = 0.0

    def solve(self, program: Program) -> Solution:
        """The optimum. Raises `NoSolution`, `Unbounded` or `SolverError`."""
        verdicts: list[Verdict] = []
        eased = None
        for backend in self._backends(program):
            try:
                verdicts += self._attempts(backend, eased or program, program)
            except (NoSolution, Unbounded):
                eased = eased or self._confirmed_solvable(program)
            if verdicts and verdicts[-1].error <= EXACT:
                return verdicts[-1].solution
        if not any(verdict.error <= ACCEPTABLE for verdict in verdicts):
            eased = eased or self._confirmed_solvable(program)
            for backend in self._backends(program):
                with suppress(NoSolution, Unbounded):
                    verdicts += self._attempts(backend, eased, program, as_it_is=True)
        return self._best(program, verdicts)

    def basic(self) -> Array | None:
        """The basis of the last answer, if that came from the simplex method."""
        return self._highs.basic()

    def confirmed(self, program: Program, x: Array, row_dual: Array) -> Solution | None:
        """An answer from elsewhere, if it meets the optimality conditions."""
        verdict = self._judge.verdict(program, x, row_dual, self._mw)
        return verdict.solution if verdict.error <= ACCEPTABLE else None

    def _backends(self, program: Program) -> list[Backend]:
        interior: list[Backend] = [backends.with_piqp, backends.with_clarabel]
        columns = len(program.cost)
        if program.curvature.any():
            if columns > _LARGEST_ACTIVE_SET_QP:
                return interior
            is_slow = self._flat and columns > _LARGEST_FLAT_QP
            return [*interior, self._highs] if is_slow else [self._highs, *interior]
        if self._repeated or columns <= _LARGEST_COLD_LP:
            return [self._highs, *interior]
        return [*interior, self._highs]

    def _attempts(
        self, backend: Backend, posed: Program, program: Program, as_it_is: bool = False
    ) -> Iterator[Verdict]:
        """One solver's answers to `for_market`, as judged on `program`, until one is exact.

        Where most costs are penalties, the cheap rest may be what matters, and gets a turn too.
        """
        slopes = np.abs(posed.cost) + posed.curvature * self._mw
        if not (middle := typical(slopes)) / 10 < self._price < middle * 10:
            self._price = middle  # otherwise the last units stay, and so does the warm start
        prices = [self._price, typical(slopes[slopes < middle / 1e3], 0.0)]
        for price in (
            [max(slopes.max(initial=0) / DEAR, middle)] if as_it_is else filter(None, prices)
        ):
            view = View(
                self._judge, posed, self._mw, price, LARGEST if as_it_is else _FAR * self._mw
            )
            for verdict in self._closer_looks(backend, view, program):
                yield verdict
                if verdict.error <= EXACT:
                    return
            self._highs.forget()

    def _closer_looks(self, backend: Backend, view: View, program: Program) -> Iterator[Verdict]:
        least = np.inf
        for _ in range(2 + _MAGNIFICATIONS):
            try:
                point = view.solved_by(backend)
            except (NoSolution, Unbounded):
                if least == np.inf:
                    raise
                return  # the program has just had an answer, so this is the view's doing
            if point is None:
                return
            yield (verdict := self._judge.verdict(program, *point, self._mw))
            if verdict.infeasibility > 1e-3 or least / 2 < verdict.error <= ACCEPTABLE:
                return
            least, view = min(least, verdict.error, LARGEST), view.after(verdict)

    def _confirmed_solvable(self, program: Program) -> Program:
        """The program, eased by the hair that it may lack. Raises if it has no optimum."""
        if (program.lower > program.upper).any():
            raise NoSolution
        eased, rows = _elastic(program), len(program.row_lower)

        def is_proof(verdict: Verdict) -> bool:
            bound = float(eased.objective(verdict.solution.x)) - verdict.solution.gap
            return bound > max(_HAIR * self._mw, verdict.solution.gap)

        least = Solver(eased.matrix, self._mw)._surely(eased, is_proof)
        if eased.objective(least.x) - least.gap > _HAIR * self._mw:
            raise NoSolution
        if (np.isinf(_near(program.lower) - _near(program.upper)) & (program.cost != 0)).any():
            steps = _recession(program)
            step = Solver(steps.matrix, 1.0)._surely(steps).x
            if program.cost @ step < -1e-9 * np.abs(program.cost) @ np.abs(step):
                raise Unbounded(np.flatnonzero(np.abs(step) > 1e-6 * np.abs(step).max()))
        lacking = least.x[-2 * rows : -rows] - least.x[-rows:] if rows else 0.0
        return replace(
            program, row_lower=program.row_lower - lacking, row_upper=program.row_upper - lacking
        )

    def _surely(
        self, program: Program, will_do: Callable[[Verdict], bool] = lambda _: False
    ) -> Solution:
        """The optimum of a program that is known to have one, or the first answer that will do."""
        verdicts: list[Verdict] = []
        for as_it_is in (False, True):
            for backend in self._backends(program):
                with suppress(NoSolution, Unbounded):
                    for verdict in self._attempts(backend, program, program, as_it_is):
                        if verdict.error <= EXACT or will_do(verdict):
                            return verdict.solution
                        verdicts.append(verdict)
        return self._best(program, verdicts)

    def _best(self, program: Program, verdicts: list[Verdict]) -> Solution:
        if not any(verdict.error <= ACCEPTABLE for verdict in verdicts):
            points = [(each.solution.x, each.solution.row_dual) for each in verdicts]
            verdicts = [self._judge.verdict(program, *each, self._mw, True) for each in points]
        best = min(verdicts, key=lambda verdict: verdict.error, default=None)
        if best is None or best.error > ACCEPTABLE:
            raise SolverError(
                "None of HiGHS, PIQP and Clarabel solved the model accurately. Look for "
                "reactances, limits or costs that are many orders of magnitude away from the rest."
            )
        return best.solution


def _near(bound: Array) -> Array:
    return np.where(np.abs(bound) > LARGEST, np.copysign(np.inf, bound), bound)


def _elastic(program: Program) -> Program:
    """The least total violation of the rows, which is zero just if the program is feasible."""
    rows, columns = program.matrix.shape
    give = sparse.eye_array(rows)
    return replace(
        program,
        matrix=sparse.hstack([program.matrix, give, -give], format="csr"),
        cost=np.repeat([0.0, 1.0], [columns, 2 * rows]),
        curvature=np.zeros(columns + 2 * rows),
        lower=np.append(program.lower, np.zeros(2 * rows)),
        upper=np.append(program.upper, np.full(2 * rows, np.inf)),
    )


def _recession(program: Program) -> Program:
    """The best unit step that could be repeated for ever. Its cost is zero just if none gains."""
    straight = program.curvature == 0
    return replace(
        program,
        curvature=0 * program.curvature,
        lower=-1.0 * (np.isinf(_near(program.lower)) & straight),
        upper=1.0 * (np.isinf(_near(program.upper)) & straight),
        row_lower=np.where(np.isinf(program.row_lower), -np.inf, 0.0),
        row_upper=np.where(np.isinf(program.row_upper), np.inf, 0.0),
    )
