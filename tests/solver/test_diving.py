"""Rounding a relaxation, on one period whose units run at their full size or not at all."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from coupling.solver import backends, integer
from coupling.solver.diving import Relaxed
from coupling.solver.mixed import MixedProgram, Search
from coupling.solver.program import Program

PRICE = 50.0  # of a last unit, which can make any power


def serving(load_mw, size_mw, cost):
    count, load = len(size_mw), np.array([load_mw], float)
    matrix, zero = sparse.csr_array([[*size_mw, 1.0]]), np.zeros(count + 1)
    upper = np.append(np.ones(count), np.inf)
    program = Program(matrix, np.append(cost, PRICE), zero, zero, upper, load, load + np.inf)
    switch = np.full(count + 1, -1)
    return MixedProgram(program, np.arange(count), switch, np.array([zero, upper]), 0.0, 100.0)


def test_a_second_dive_rounds_down_where_rounding_up_was_dear():
    relaxed = Relaxed(serving(110, [100, 100], [1000, 2000]))
    assert relaxed.bound == pytest.approx(1200)
    costs = [relaxed.mixed.cost(x) for x in relaxed.dives(Search(0.0, np.inf))]
    assert costs == pytest.approx([3000, 1000 + 10 * PRICE])


def test_a_dive_proves_its_gap_by_the_relaxation():
    relaxed = Relaxed(serving(199, [100, 100], [1000, 2000]))
    found = integer.dived(relaxed, Search(0.01, np.inf), -np.inf, None)
    assert (found.cost, found.lower_bound) == pytest.approx((3000, 2980))


def test_a_relaxation_that_is_nearly_exact_needs_no_further_solver(monkeypatch):
    """Its bound allows for the error."""
    exact, calls = backends.Highs.__call__, []

    def slightly_off(highs, program):
        x, row_dual = exact(highs, program)
        calls.append(program)
        return x * (1 + 3e-5), row_dual

    monkeypatch.setattr(backends.Highs, "__call__", slightly_off)
    relaxed = Relaxed(serving(110, [100, 100], [1000, 2000]))
    assert len(calls) == 1 and 1199.9 < relaxed.bound <= 1200


@pytest.mark.parametrize("gap", [0.0, 0.01, 0.05])
def test_the_result_is_within_the_gap_of_the_best_of_all_choices(gap):
    random, choices = np.random.default_rng(0), np.array([*itertools.product([0, 1], repeat=6)])
    for seed in range(15):
        size_mw = random.uniform(20, 100, 6)
        cost, load_mw = size_mw * random.uniform(10, 40, 6), random.uniform(50, 300)
        best = (choices @ cost + PRICE * (load_mw - choices @ size_mw).clip(0)).min()
        relaxed = Relaxed(replace(serving(load_mw, size_mw, cost), covers=np.arange(seed % 2)))
        dive = integer.dived(relaxed, search := Search(gap, np.inf, seed=seed), -np.inf, None)
        found = integer.searched(relaxed, search, dive)
        assert found.lower_bound - 1e-3 <= best <= found.cost + 1e-3
        assert found.cost * (1 - gap) <= best + 1e-2
        assert found.x[:6] == pytest.approx(found.x[:6].round(), abs=1e-6)
