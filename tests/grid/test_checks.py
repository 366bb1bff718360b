"""Bad input names the element and the remedy, and changes nothing."""

import pickle

import networkx as nx
import numpy as np
import pandapower as pp
import pandapower.topology
import pytest
from checks import unchanged
from grids import add_gen, buses, two_bus

import coupling


def faults_of(net, **settings):
    with unchanged(net), pytest.raises(coupling.InputError) as caught:
        coupling.couple(net, **settings)
    assert all(fault.remedy in str(caught.value) for fault in caught.value.faults)
    return {(fault.table, fault.index, fault.field) for fault in caught.value.faults}


def test_all_faults_are_reported_at_once(uneven):
    net = uneven
    net.bus.loc[105, "area"] = None
    pp.create_switch(net, 101, 201, "b", index=4)
    net.gen.loc[7, "min_p_mw"] = 1e4
    net.load.loc[[2, 3], "p_mw"] = np.nan
    net.line.loc[5, "x_ohm_per_km"] = np.nan
    net.trafo.loc[1, "vk_percent"] = 0.0
    pp.create_load(net, pp.create_bus(net, 138.0, area="A"), 5.0, index=99)
    net.poly_cost.loc[9, "cp2_eur_per_mw2"] = -0.1
    pp.create_asymmetric_load(net, 101, 1.0)
    net.gen.loc[8, "ramp_mw_per_min"] = -1.0
    net.line.loc[6, "to_bus"] = 999
    assert faults_of(net, risk={"D": 0.1}) == {
        ("bus", (105,), "area"),
        ("switch", (4,), "closed"),
        ("gen", (7,), "min_p_mw"),
        ("load", (2, 3), "p_mw"),
        ("line", (5,), "x_ohm_per_km"),
        ("trafo", (1,), "vk_percent"),
        ("load", (99,), "bus"),
        ("poly_cost", (9,), "cp2_eur_per_mw2"),
        ("asymmetric_load", (0,), "in_service"),
        ("gen", (8,), "ramp_mw_per_min"),
        ("line", (6,), "to_bus"),
        ("area", ("D",), "risk"),
    }


def test_faults_out_of_service_dont_count(uneven, central):
    pp.create_load(uneven, 101, np.nan, in_service=False)
    pp.create_asymmetric_load(uneven, 101, 1.0, in_service=False)
    pp.create_line_from_parameters(uneven, 101, 102, 1.0, 0.0, 0.0, 0.0, 1.0, in_service=False)
    assert float(coupling.clear_centrally(uneven).cost) == pytest.approx(float(central.cost))


@pytest.mark.parametrize(
    "points", [[[0, 50, 20], [50, 99, 5]], [[0, 40, 5], [50, 99, 20]], [], "x"]
)
def test_a_piecewise_cost_must_be_convex_and_whole(points):
    net = two_bus(100)
    pp.create_pwl_cost(net, add_gen(net, 0, None), "gen", [[0, 1, 1]])
    net.pwl_cost.at[0, "points"] = points
    assert faults_of(net) == {("pwl_cost", (0,), "points")}


def test_two_costs_for_one_unit():
    net = two_bus(100)
    pp.create_poly_cost(net, 0, "gen", 1.0, check=False)
    assert faults_of(net) == {("poly_cost", (0, 2), "element")}


def test_text_in_a_column_of_numbers():
    net = two_bus(100)
    net.gen["max_p_mw"] = ["1000", "much"]
    assert faults_of(net) == {("gen", (1,), "max_p_mw")}


def test_a_missing_column():
    net = two_bus(100)
    del net.line["from_bus"]
    assert faults_of(net) == {("line", ("table",), "from_bus")}


def test_a_schedule_that_doesnt_balance():
    net = two_bus(100)
    net.gen["p_mw"] = [200.0, 290.0]
    with pytest.raises(coupling.InputError, match=r"doesn't balance.* -10 MW"):
        coupling.couple(net, day_ahead="net")


def test_unlimited_units_that_trade_without_end():
    net = buses("A")
    add_gen(net, 0, 10.0, low=-np.inf, high=np.nan)
    add_gen(net, 0, 20.0, low=-np.inf, high=np.nan)
    with pytest.raises(coupling.InputError, match=r"gen:0, gen:1 .* min_p_mw"):
        coupling.couple(net, areas=1)


@pytest.mark.parametrize(
    "setting",
    [
        {"cv": -0.1}, {"cv": np.nan}, {"cv": "0.1"}, {"risk": 0}, {"risk": 1}, {"risk": {"A": 5}},
        {"correlation": 1.1}, {"correlation": -0.9}, {"window_min": -1}, {"day_ahead": "own"},
        {"reserve": "none"}, {"mechanism": "magic"}, {"max_rounds": 0}, {"max_rounds": 2.5},
        {"start": "warm"}, {"areas": 0}, {"areas": 999}, {"areas": "country"}, {"areas": 2.5},
        {"areas": {1: "A"}}, {"uncertainty": "normal"}, {"markets": {"A": 3}},
        {"markets": {"Q": dict}}, {"client": "localhost"},
    ],
    ids=str,
)  # fmt: skip
def test_a_setting_out_of_range(uneven, setting):
    with pytest.raises(coupling.InputError, match=next(iter(setting))):
        coupling.couple(uneven, **setting)


@pytest.mark.parametrize(
    ("kind", "option"),
    [
        (coupling.Paper, {"beta": 1}), (coupling.Paper, {"step": 0.5}),
        (coupling.Paper, {"capacity_rule": "both"}), (coupling.Offers, {"gap": 0}),
        (coupling.ADMM, {"memory": -1}),
    ],
)  # fmt: skip
def test_options_are_checked_when_they_are_made(kind, option):
    with pytest.raises(coupling.InputError, match=next(iter(option))):
        kind(**option)


def test_a_name_is_not_a_net():
    with pytest.raises(coupling.InputError, match="load_network"):
        coupling.couple("rts96")


def test_errors_survive_the_way_back_from_a_worker():
    error = pickle.loads(pickle.dumps(coupling.InfeasibleError("short", {"A": 2.0})))
    assert (str(error), error.shortfall_mw) == ("short", {"A": 2.0})


def test_areas_by_column_mapping_and_zone(uneven, central_aggregate):
    mapping = uneven.bus.pop("area")
    uneven.bus["country"] = mapping
    uneven.bus["zone"] = mapping.map({"A": 1.0, "B": 2.0, "C": 3.0})
    for areas in ("country", mapping, mapping.to_dict(), None):
        ds = coupling.clear_centrally(uneven, areas=areas, reserve="aggregate")
        np.testing.assert_allclose(ds.reliability_price, central_aggregate.reliability_price)
    by_number = coupling.clear_centrally(uneven, risk={1: 0.1, "2": 0.2}, reserve="aggregate")
    assert by_number.area_risk.to_series().to_dict() == {1: 0.1, 2: 0.2, 3: 0.05}


@pytest.mark.parametrize(
    ("name", "count", "most_ties"),
    [("rts96", 3, 5), ("case118", 3, 12), ("case300", 8, 35), ("case9", 4, 6), ("case9", 9, 9)],
)
@pytest.mark.slow
def test_a_count_gives_connected_balanced_areas(network, name, count, most_ties):
    net = network(name)
    ds = coupling.clear_centrally(net, areas=count, cv=0)
    graph, area = pandapower.topology.create_nxgraph(net), ds.bus_area.to_series()
    assert list(ds.area) == list(range(1, count + 1))
    assert all(nx.is_connected(graph.subgraph(area.index[area == a])) for a in ds.area.values)
    assert area.value_counts().max() <= 1.15 * np.ceil(len(area) / count)
    assert ds.sizes["tie"] <= most_ties
    assert (coupling.clear_centrally(net, areas=count, cv=0).bus_area == ds.bus_area).all()
