"""What a limit or a cost means where the net leaves it out."""

import numpy as np
import pandapower as pp
import pytest
from pytest import approx
from small_nets import gen, hours, line, pair

import coupling
from coupling.cli import main

pytestmark = pytest.mark.filterwarnings("error::coupling.CouplingWarning")


def cost(net, **settings):
    return float(coupling.couple(net, cv=0, **settings).cost)


def test_a_generator_with_no_minimum_does_not_consume():
    net = pair(10)
    gen(net, 1, 50, least=np.nan)
    pp.create_poly_cost(net, pp.create_sgen(net, 1, 0, max_p_mw=80, controllable=True), "sgen", 60)
    assert cost(net) == approx(1000, abs=0.01)
    assert cost(coupling.split(net)) == approx(1000, abs=0.01)


def test_a_load_with_no_minimum_does_not_produce():
    net = pair(50)
    pp.create_poly_cost(net, pp.create_load(net, 1, 0, max_p_mw=80, controllable=True), "load", -20)
    assert cost(net) == approx(5000, abs=0.01)


def test_an_ext_grid_with_no_minimum_takes_power():
    net = pair(10)
    pp.create_poly_cost(net, pp.create_ext_grid(net, 1), "ext_grid", 50)
    assert cost(net) == approx(500 * 10 - 400 * 50, abs=0.01)


@pytest.mark.parametrize(
    ("label", "add"),
    [
        ("gen:1", lambda net: gen(net, 1, None, marginal_cost=50.0)),
        ("ext_grid:0", lambda net: pp.create_ext_grid(net, 1)),
        ("load:1", lambda net: pp.create_load(net, 1, 20, max_p_mw=20, controllable=True)),
        ("sgen:0", lambda net: pp.create_sgen(net, 1, 0, type="CHP", controllable=True)),
    ],
)
@pytest.mark.slow
def test_a_unit_with_no_cost_is_not_free(label, add):
    add(net := pair(10))
    for given in (net, coupling.split(net)):
        with pytest.raises(coupling.InputError, match=f"{label}.*create_poly_cost.* or 0"):
            coupling.couple(given)
    assert coupling.check(net).missing["cost"] == [label]
    assert "can't be cleared" in str(coupling.check(net))


def test_a_net_with_no_costs_is_refused(capsys):
    assert main(["run", "case4gs", "--areas", "2"]) == 2
    error = capsys.readouterr().err
    assert "ext_grid:0" in error and "gen:0" in error


@pytest.mark.parametrize("kind", ["wye", "PV", "Wind onshore"])
def test_wind_and_sun_and_a_fixed_gen_need_no_cost(kind):
    net = pair(10)
    pp.create_sgen(net, 1, 0, max_p_mw=30, type=kind, controllable=True)
    pp.create_gen(net, 1, 20, controllable=False)
    assert cost(net) == approx(500, abs=0.01)


def add_trafo(net):
    pp.create_transformer_from_parameters(net, 0, 1, 50, 380, 380, 0, 10, 0, 0)


def add_trafo3w(net):
    third = pp.create_bus(net, 380, area="A")
    pp.create_transformer3w_from_parameters(
        net, 0, 1, third, 380, 380, 380, 200, 50, 200, 10, 10, 10, 0, 0, 0, 0, 0
    )


RATED_50_MW = {
    "line": lambda net: line(net, 0, 1, mw=50, percent=np.nan),
    "trafo": add_trafo,
    "trafo3w": add_trafo3w,
    "impedance": lambda net: pp.create_impedance(net, 0, 1, 0, 0.1, sn_mva=50),
}


@pytest.mark.parametrize("table", RATED_50_MW)
@pytest.mark.slow
def test_a_rated_branch_keeps_its_rating_unless_it_is_lifted(table):
    RATED_50_MW[table](net := pair(10, 50, lines=()))
    assert [cost(net), cost(coupling.split(net))] == approx([3000, 3000], abs=0.01)
    for percent in (0, np.inf):
        net[table]["max_loading_percent"] = percent
        assert float(coupling.clear_centrally(net, cv=0).cost) == approx(1000, abs=0.01)
        assert coupling.check(net).missing["flow limit"]


def test_a_switch_that_is_a_branch_keeps_its_rating():
    net = pair(10, 50, lines=())
    pp.create_switch(net, 0, 1, "b", z_ohm=1.0, in_ka=50 / (3**0.5 * 380))
    assert [cost(net), cost(coupling.split(net))] == approx([3000, 3000], abs=0.01)


@pytest.mark.parametrize(("mw", "percent"), [(0, np.inf), (np.inf, 0), (np.nan, np.nan)])
def test_a_line_with_no_rating_has_no_limit(mw, percent):
    line(net := pair(10, 50, lines=()), 0, 1, mw, percent)
    assert cost(net) == approx(1000, abs=0.01)


def test_outages_and_profiles_go_by_the_rating():
    net = pair(10, 50, lines=(60, 60))
    del net.line["max_loading_percent"]
    assert cost(net, contingencies="all") == approx(600 + 2000, abs=0.01)
    halved = coupling.couple(net, profiles=hours(100, line=[0.25]), cv=0)
    assert float(halved.tie_flow_mw.sum()) == approx(30, abs=0.01)
