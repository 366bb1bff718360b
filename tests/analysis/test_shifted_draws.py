"""Draws that are balanced by shift factors come out as the whole program would have them."""

import numpy as np
import pytest

import coupling
from coupling.model.compiled import Compiled
from coupling.solver.checked import Solver


@pytest.fixture(scope="module")
def cleared():
    return (net := coupling.load_network("rts96-uneven")), coupling.couple(net)


@pytest.mark.parametrize("given", [{}, {"outage_rate": 0.03}, {"balancing": "domestic"}])
def test_few_draws_need_the_whole_program_and_it_agrees(monkeypatch, cleared, given):
    solves, solve = [], Solver.solve
    monkeypatch.setattr(Solver, "solve", lambda *both: solves.append(1) or solve(*both))
    tested = coupling.stress_test(*cleared, samples=150, **given)
    assert len(solves) <= 150 * float(tested.lost_load_probability) + 5
    monkeypatch.setattr(Compiled, "shift_factors", lambda *_, **__: None)
    whole = coupling.stress_test(*cleared, samples=150, **given)
    assert len(solves) >= 150
    np.testing.assert_array_equal(tested.shortfall_probability, whole.shortfall_probability)
    for name in ("expected_unserved_mw", "expected_surplus_mw", "expected_cost_high"):
        np.testing.assert_allclose(tested[name], whole[name], rtol=1e-8, atol=1e-6)
    # Units of equal cost in different areas may share their output in another way.
    np.testing.assert_allclose(tested.expected_area_cost, whole.expected_area_cost, rtol=1e-4)
