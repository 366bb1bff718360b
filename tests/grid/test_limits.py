"""Limits on angles and interfaces, branches with no reactance, and links that run one way."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
import scipy.io
from checks import CASES, CLEARINGS, case
from grids import add_gen, add_lines, buses, two_bus

import coupling
from coupling.files.matpower_case import read_case


def assert_cleared(net, ds, cost, prices):
    assert float(ds.cost) == pytest.approx(cost, rel=1e-5)
    np.testing.assert_allclose(ds.price, prices, atol=0.01)
    assert coupling.audit(net, ds).passed


@pytest.mark.parametrize("clear", CLEARINGS)
@pytest.mark.parametrize("areas", [None, 1])
@pytest.mark.parametrize(
    ("name", "cost", "prices"),
    [
        ("angle_limit.m", 2429.20, [10, 40]),
        ("interface_limit.m", 2500, [10, 40]),
        ("zero_reactance.m", 1900, [10, 10, 40]),
    ],
)
@pytest.mark.slow
def test_on_a_tie_and_inside_an_area(clear, areas, name, cost, prices):
    net = case(name)
    assert_cleared(net, clear(net, cv=0, areas=areas), cost, prices)


@pytest.mark.parametrize("suffix", [".json", ".xlsx", ".mat"])
@pytest.mark.parametrize(
    ("name", "cost"), [("angle_limit.m", 2429.20), ("interface_limit.m", 2500)]
)
@pytest.mark.slow
def test_the_limits_survive_saving(tmp_path, suffix, name, cost):
    path = str(tmp_path / f"net{suffix}")
    if suffix == ".mat":
        fields = read_case(CASES / name, None)
        parts = {key[3:]: fields.pop(key) for key in list(fields) if key.startswith("if.")}
        scipy.io.savemat(path, {"mpc": fields | ({"if": parts} if parts else {})})
    else:
        (pp.to_json if suffix == ".json" else pp.to_excel)(case(name), path)
    ds = coupling.clear_centrally(coupling.load_network(path), cv=0)
    assert float(ds.cost) == pytest.approx(cost, abs=0.01)


@pytest.mark.parametrize("x", [10.0, -10.0])
def test_an_angle_limit_includes_the_phase_shift(x):
    """The angle across is the shift of 2 degrees, plus the flow over 1000 MW/rad, and at most 5."""
    net = buses("A", "B")
    pp.create_transformer_from_parameters(net, 0, 1, 100, 100, 100, 0, x, 0, 0, shift_degree=2.0)
    net.trafo[["min_angle_degree", "max_angle_degree"]] = [[-4.0, 5.0]]
    net.trafo["max_loading_percent"] = np.inf
    add_gen(net, 0, 10.0)
    add_gen(net, 1, 40.0)
    pp.create_load(net, 1, 300.0)
    ds = coupling.couple(net, cv=0)
    assert float(ds.tie_flow_mw[0]) == pytest.approx(1000 * np.radians(3 if x > 0 else 6))
    assert float(-ds.angle_degree.diff("bus")[0]) == pytest.approx(5 if x > 0 else -4)


def test_the_papers_rule_prices_a_one_sided_limit():
    net = two_bus(np.nan, reserve_b=150)
    net.line["max_angle_degree"] = np.degrees(0.2)  # 200 MW
    ds = coupling.couple(net, mechanism=coupling.Paper(beta=0.03))
    assert float(ds.cost) == pytest.approx(13450, rel=1e-4)


def ring(*areas):
    """Four buses in a ring. Power is cheap at the first, and needed at the third."""
    net = buses(*areas)
    add_lines(net, [0, 1, 0, 3], [1, 2, 3, 2])
    for bus, price in enumerate([10.0, 30.0, 40.0, 35.0]):
        add_gen(net, bus, price, 0.01)
    pp.create_load(net, 2, 200.0)
    return net


@pytest.mark.parametrize("clear", CLEARINGS)
@pytest.mark.parametrize("areas", ["AABB", "ABBA", "ABCD", "AAAB"])
@pytest.mark.slow
def test_couplers_in_a_loop(clear, areas):
    """Two couplers side by side, and a third, make three buses one, apart from their limits."""
    net = ring(*areas)
    net.line.loc[[0, 1], "x_ohm_per_km"] = 0.0
    net.line.loc[0, "max_i_ka"] = 50 / (3**0.5 * 100)
    add_lines(net, 0, 1, 0.0, 30.0)
    ds = clear(net, cv=0)
    assert_cleared(net, ds, 800 + 64 + 3600 + 144, [11.6, 32.4, 32.4, 22])
    np.testing.assert_allclose(ds.angle_degree, 0, atol=1e-3)


@pytest.mark.parametrize("mechanism", ["offers", "admm"])
@pytest.mark.parametrize("areas", ["AABB", "ABCD", "AAAB", "ABBA"])
@pytest.mark.slow
def test_an_interface_across_areas(mechanism, areas):
    net = ring(*areas)
    net["interface"] = pd.DataFrame({"branches": ["-line:0, -line:3"], "min_p_mw": [-90.0]})
    central, ds = coupling.clear_centrally(net), coupling.couple(net, mechanism=mechanism)
    assert_cleared(net, ds, float(central.cost), central.price)
    assert float(ds.interface_flow_mw[0]) == pytest.approx(-90, abs=0.01)
    assert float(ds.min_interface_dual[0]) == pytest.approx(
        float(central.min_interface_dual[0]), abs=0.01
    )
    assert ds.min_interface_dual > 1
    money = coupling.settle(net, ds)
    # Alone, the load's area has room down only if the unit at bus 1 is its own.
    needs_trade = (money.area == areas[2]) & (areas[1] != areas[2])
    np.testing.assert_allclose(
        money.shortfall_without_trade_mw, needs_trade * 1.64485 * 0.06 * 200, atol=0.01
    )
    assert (money.gain[~needs_trade] > -0.05).all()
    assert float(money.payment.sum()) == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(
    ("columns", "settings", "message"),
    [
        ({"branches": "line:7"}, {}, "no such branch: line:7"),
        ({"branches": "line:0 -line:0"}, {}, "twice"),
        ({"branches": None}, {}, "no branch"),
        ({"max_p_mw": np.nan}, {}, "no limit"),
        ({"min_p_mw": 99.0}, {}, "minimum is above"),
        ({}, {"mechanism": "paper"}, "'offers'"),
        ({}, {"markets": {"A": print, "B": print}}, "black boxes"),
    ],
)
def test_a_bad_interface(columns, settings, message):
    net = two_bus(100)
    net["interface"] = pd.DataFrame({"branches": "line:0", "max_p_mw": 50.0} | columns, [4])
    with pytest.raises(coupling.InputError, match=f"interface 4, .*{message}"):
        coupling.couple(net, **settings)


def test_an_interface_or_its_branch_out_of_service():
    net = case("interface_limit.m")
    net.line.loc[1, "in_service"] = False
    assert float(coupling.couple(net, cv=0).cost) == pytest.approx(2500)
    net.interface["in_service"] = False
    assert float(coupling.couple(net, cv=0).cost) == pytest.approx(80 * 10 + 20 * 40)


@pytest.mark.parametrize("clear", CLEARINGS)
def test_a_two_way_link_cant_burn_a_surplus(clear):
    with pytest.raises(coupling.InfeasibleError, match=r"area 1 by 6\.32 MW") as caught:
        clear(case("hvdc_two_way.m"), cv=0)
    assert caught.value.surplus_mw == pytest.approx({1: 120 - 40 - 70 / 0.95})


@pytest.mark.parametrize("clear", CLEARINGS)
@pytest.mark.parametrize("areas", [None, 1])
@pytest.mark.slow
def test_a_two_way_link_runs_one_way_at_negative_prices(clear, areas):
    net = case("hvdc_two_way.m")
    net.gen["min_p_mw"], net.poly_cost["cp1_eur_per_mw"] = 0.0, [-10.0, -12.0]
    ds = clear(net, cv=0, areas=areas)
    assert_cleared(net, ds, -12 * (70 + 40 / 0.95), [-12 / 0.95, -12])
    np.testing.assert_allclose(ds.flow_mw, [0, -40 / 0.95], atol=0.01)
    np.testing.assert_allclose(coupling.settle(net, ds).gain, 0, atol=0.05)
    ds["flow_mw"] += [100, -100]
    assert coupling.audit(net, ds).infeasibility_mw >= 99


@pytest.mark.parametrize("clear", CLEARINGS)
def test_a_given_schedule_that_overloads_a_tie(clear):
    net = two_bus(100)
    net.gen["p_mw"] = [400.0, 100.0]
    with pytest.warns(coupling.CouplingWarning, match="line:0 by 100 MW. No-trade .* infeasible"):
        ds = clear(net, day_ahead="net")
    money = coupling.settle(net, ds)
    assert float(ds.tie_flow_mw[0]) == pytest.approx(100, abs=0.01)
    assert not money.feasible_without_trade.any()
    assert money.gain.isnull().all()


def test_a_transformer_is_loaded_as_in_pandapower():
    net = buses("A", "A", "A", "A")
    pp.create_transformer_from_parameters(net, 0, 1, 100, 104, 97, 0, 10, 0, 0)
    pp.create_transformer3w_from_parameters(
        net, 0, 2, 3, 98, 105, 95, 90, 60, 50, 10, 10, 10, 0, 0, 0, 0, 0
    )
    add_gen(net, 0, 10.0)
    pp.create_loads(net, [1, 2, 3], [50.0, 40.0, 20.0])
    coupling.write_results(net, coupling.clear_centrally(net, cv=0))
    ours = net.res_trafo.loading_percent[0], net.res_trafo3w.loading_percent[0]
    pp.rundcopp(net)
    assert ours == pytest.approx(
        (net.res_trafo.loading_percent[0], net.res_trafo3w.loading_percent[0])
    )
