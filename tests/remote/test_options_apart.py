"""Options and real time between operators that run apart."""

import pytest
from commitments import chain, coal, demand, gas
from days import table
from pytest import approx
from remote.test_same_result import assert_same_payments, compared
from rooms import congested, needing, pool

import coupling
from coupling.report.page import report_page

pytestmark = pytest.mark.filterwarnings("ignore::coupling.errors.ResultWarning")


@pytest.mark.parametrize("mechanism", ["offers", pytest.param("admm", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_options_are_bought_and_settled(tmp_path, mechanism):
    nets, terms = coupling.split(pool()), coupling.Options(fee=2)
    merged, settled, ties, areas = compared(tmp_path, nets, reserve=terms, mechanism=mechanism)
    assert_same_payments(merged, settled, 0.1)
    assert float(merged.option_gain.sum()) == approx(3880 - 2200, rel=1e-4)
    assert coupling.audit(nets, merged).passed and "call_p_mw" not in ties
    for ds in (merged, ties, areas["A"]):
        assert "Options" in report_page(ds)


@pytest.mark.slow
@pytest.mark.parametrize("balancing", ["coupled", "domestic"])
def test_options_are_called(tmp_path, balancing):
    own = {
        "profiles": table({"load": [1, 1]}),
        "actual": table({"load": [1.4, 1, 0.9, 0.9]}, "30min"),
    }
    together = {name: {"B": rows} for name, rows in own.items()}
    settings = {"reserve": "options", "balancing": balancing}
    nets = coupling.split(congested())
    merged, _, ties, areas = compared(tmp_path, nets, {"B": own}, together, **settings)
    unserved_mw = merged.realised_unserved_mw[0].sum()
    assert unserved_mw == approx(12.5 * (balancing == "domestic"), abs=0.01)
    for ds in (merged, ties, areas["B"]):
        assert report_page(ds) and coupling.export(ds)


@pytest.mark.slow
def test_units_are_committed_for_a_neighbours_call(tmp_path):
    units = [coal(max_p_mw=120), gas(min_p_mw=10, committable=True, start_up_cost=100)]
    nets, day = coupling.split(needing(chain(units), 0, 30)), demand(100, 100)
    own, together = {"B": {"profiles": day}}, {"profiles": {"B": day}}
    merged, *_ = compared(tmp_path, nets, own, together, reserve="options")
    assert merged.on.values.all()


@pytest.mark.slow
def test_rts(tmp_path, uneven):
    nets = coupling.split(uneven)
    merged, *_ = compared(tmp_path, nets, reserve="options", activation_min=5)
    assert float(merged.cost) == approx(162_070.43, rel=2e-6) and (merged.option_gain > 0).all()
    assert coupling.audit(uneven, merged).passed
