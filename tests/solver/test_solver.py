"""A solver's answer or verdict counts only once it has been checked."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

import coupling
from coupling.operator.area_model import AreaModel
from coupling.solver import backends, dense
from coupling.solver.block_matrices import BlockProgram
from coupling.solver.blocks import BlockSolver
from coupling.solver.checked import Solver
from coupling.solver.optimality import OptimalityChecker
from coupling.solver.parametric import ParametricLP
from coupling.solver.program import NoSolution, Program, Unbounded
from coupling.solver.workspace import Workspace

FREE = np.full(2, np.inf)


def circle(at_least):
    """Minimise x^2 + y^2 with x + y >= at_least."""
    matrix, rows = sparse.csr_array([[1.0, 1.0]]), (np.array([at_least]), FREE[:1])
    return Program(matrix, np.zeros(2), np.full(2, 2.0), -FREE, FREE, *rows)


def solved(program):
    return Solver(program.matrix, 5.0).solve(program)


def says(verdict):
    def backend(*_):
        if isinstance(verdict, Exception):
            raise verdict
        return verdict

    return backend


def test_a_relaxed_bound_is_not_answered_from_the_hot_start():
    live = Solver(circle(10.0).matrix, 5.0)
    for at_least in (10.0, 4.0, 12.0):
        found = live.solve(circle(at_least))
        np.testing.assert_allclose([*found.x, *found.row_dual], [at_least / 2] * 2 + [at_least])


DIVERGED = np.full(2, 1e230), np.full(1, 1e230)


@pytest.mark.parametrize(
    "wrong", [None, (np.full(2, 1.5), np.ones(1)), DIVERGED, NoSolution(), Unbounded()]
)
@pytest.mark.parametrize("liars", [1, 2])
def test_the_next_solver_takes_over_from_a_failed_or_wrong_one(monkeypatch, wrong, liars):
    monkeypatch.setattr(backends.Highs, "__call__", says(wrong))
    if liars == 2:
        monkeypatch.setattr(backends, "with_piqp", says(wrong))
    found = solved(circle(10.0))
    np.testing.assert_allclose([*found.x, *found.row_dual], [5, 5, 10], rtol=1e-6)


@pytest.mark.parametrize("verdict", [None, NoSolution(), Unbounded()])
def test_a_verdict_that_cant_be_confirmed_is_an_error(monkeypatch, verdict):
    monkeypatch.setattr(backends.Highs, "__call__", says(verdict))
    for name in ("with_piqp", "with_clarabel"):
        monkeypatch.setattr(backends, name, says(verdict))
    with pytest.raises(coupling.SolverError):
        solved(circle(10.0))


def test_an_infeasible_program():
    with pytest.raises(NoSolution):
        solved(replace(circle(10.0), upper=np.ones(2)))


def test_an_unbounded_program_names_its_columns():
    program = replace(circle(10.0), cost=np.array([0.0, -1.0]), curvature=np.array([2.0, 0.0]))
    with pytest.raises(Unbounded) as caught:
        solved(program)
    assert list(caught.value.columns) == [1]


def test_the_gap_is_that_of_the_answer_whatever_an_idle_column_costs():
    """Three units at 10, 20 and 1e9 serve 100 MW. The answer runs the second for 1 MW."""
    demand, most = np.array([100.0]), np.full(3, 200.0)
    costs = np.array([10, 20, 1e9])
    program = Program(
        sparse.csr_array(np.ones((1, 3))), costs, 0 * most, 0 * most, most, *[demand] * 2
    )
    checker = OptimalityChecker(program.matrix)
    answer = checker.check(program, np.array([99.0, 1, 0]), np.array([10.0]), 100)
    assert answer.solution.gap == pytest.approx(10)
    assert answer.error > 1e-3


@pytest.mark.parametrize("seed", range(3))
def test_the_block_method_against_the_simplex_method(seed):
    random = np.random.default_rng(seed)
    rows = [np.array([0, 1, 2, 4]), np.array([1, 2, 3, 5])]
    blocks = [(own, np.column_stack([random.normal(size=(40, 3)), np.ones(40)])) for own in rows]
    cost = random.random(80)
    program = BlockProgram(
        blocks, sparse.coo_array((6, 0)), np.arange(6) // 4.0, cost, 0 * cost, cost >= 0
    )
    solver = BlockSolver(program)
    rough, _ = solver.solve(gap_share=0.1)
    x, dual = solver.solve()
    assert cost @ x <= cost @ rough <= cost @ x / 0.9
    simplex = linprog(cost, A_eq=program.as_program().matrix, b_eq=program.right_side)
    np.testing.assert_allclose(x, simplex.x, atol=1e-6)
    np.testing.assert_allclose(dual, simplex.eqlin.marginals, atol=1e-6)


def test_the_block_method_keeps_upper_bounds():
    """Each period blends 0 and 10 for a need of 9, less what a column of up to 4 gives."""
    blocks = [(np.array([k, k + 1]), np.array([[0.0, 1], [10, 1]])) for k in (0, 2)]
    cheap = sparse.coo_array(([1.0, 1.0], ([0, 2], [0, 1])), (4, 2))
    cost, upper = np.array([0, 10, 0, 10, 0.5, 2]), np.array([*[np.inf] * 4, 4, 4])
    needs, times = np.array([9.0, 1, 9, 1]), np.array([0.0, 0, 1, 1])
    program = BlockProgram(blocks, cheap, needs, cost, 0 * cost, cost >= 0, upper, times)
    x, _ = BlockSolver(program).solve()
    np.testing.assert_allclose(x, [0.5, 0.5, 0.1, 0.9, 4, 0], atol=1e-6)


def test_offers_works_without_shift_factors(monkeypatch, uneven, central_aggregate):
    monkeypatch.setattr(AreaModel, "_factors", None)
    assert float(coupling.couple(uneven, reserve="aggregate").cost) == pytest.approx(
        float(central_aggregate.cost), rel=1e-6
    )


def test_offers_works_with_few_units_in_play(monkeypatch, uneven, central_aggregate):
    monkeypatch.setattr(dense, "_ALWAYS_IN_PLAY", 0)
    monkeypatch.setattr(dense, "_ADDED_AT_ONCE", 2)
    ds = coupling.couple(uneven, reserve="aggregate")
    assert float(ds.cost) == pytest.approx(float(central_aggregate.cost), rel=1e-6)
    assert coupling.audit(uneven, ds).passed


def test_offers_works_with_the_shorter_sweeps_of_large_areas(
    monkeypatch, uneven, central_aggregate
):
    monkeypatch.setattr(dense, "_MANY_INPUTS", 0)
    monkeypatch.setattr(dense, "_USUAL_ITERATIONS", 3)
    ds = coupling.couple(uneven, reserve="aggregate")
    assert float(ds.cost) == pytest.approx(float(central_aggregate.cost), rel=1e-6)
    assert coupling.audit(uneven, ds).passed


def test_offers_works_without_the_block_method(monkeypatch, uneven, central_aggregate):
    monkeypatch.setattr(BlockSolver, "solve", says(None))
    assert float(coupling.couple(uneven, reserve="aggregate").cost) == pytest.approx(
        float(central_aggregate.cost), rel=1e-6
    )


def test_a_failed_probe_is_dropped(monkeypatch, uneven, central_aggregate):
    step, random = Workspace._step, np.random.default_rng(0)
    failing = lambda *given: step(*given) if random.random() < 0.7 else None  # noqa: E731
    monkeypatch.setattr(Workspace, "_step", failing)
    assert float(coupling.couple(uneven, reserve="aggregate").cost) == pytest.approx(
        float(central_aggregate.cost), rel=1e-6
    )


def test_a_basis_is_reused_only_where_it_is_optimal():
    random = np.random.default_rng(0)
    matrix, cost = sparse.csr_array(random.random((4, 9))), random.random(9)
    most, needs = np.full(9, 2.0), np.sort(random.uniform(0.5, 2.5, (200, 4)), axis=0)
    program = Program(matrix, cost, 0 * cost, 0 * most, most, needs[0], needs[0] + np.inf)
    x = ParametricLP(program, 9 + np.arange(4), 1.0).solve(needs, needs + np.inf)
    alone = [linprog(cost, -matrix, -need, bounds=(0, 2)).fun for need in needs]
    np.testing.assert_allclose(x @ cost, alone, rtol=1e-7)
    assert (matrix @ x.T >= needs.T - 1e-7).all()
