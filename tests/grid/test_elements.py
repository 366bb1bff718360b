"""Every element and kind of cost, against pandapower or by hand."""

import numpy as np
import pandapower as pp
import pandapower.toolbox
import pytest
from checks import assert_flows_are_pandapowers, assert_matches_central, power_flow_at, unchanged
from grids import KV, add_gen, add_lines, buses

import coupling

PLAIN = {"cv": 0, "reserve": "deliverable"}
no_costs = pytest.mark.filterwarnings("ignore::coupling.CouplingWarning")


def zoo():
    """Every element, on odd indices, with each kind of branch as a tie."""
    net = pp.create_empty_network(sn_mva=7.0)
    kv = {
        10: 110,
        3: 110,
        77: 110,
        5: 110,
        41: 20,
        42: 10,
        43: 20,
        900: 110,
        8: 110,
        9: 110,
        60: 110,
    }
    pp.create_buses(net, len(kv), list(kv.values()), index=list(kv))
    net.bus["area"] = ["N", "N", "S", "S", "E", "N", "E", "E", "N", None, "S"]
    net.bus.loc[9, "in_service"] = False
    line = {"length_km": 12.0, "std_type": "149-AL1/24-ST1A 110.0", "max_loading_percent": 90.0}
    for index, (start, end) in zip(
        [7, 2, 30, 31, 32, 33, 34],
        [(10, 3), (3, 77), (77, 5), (8, 5), (10, 77), (3, 5), (5, 9)],
        strict=True,
    ):
        pp.create_line(net, start, end, index=index, **line)
    net.line.loc[2, ["parallel", "df"]] = 2, 0.3
    net.line.loc[33, "in_service"] = False
    pp.create_switch(net, 77, 32, "l", closed=False)
    pp.create_switch(net, 3, 2, "l", closed=True)
    pp.create_switch(net, 10, 8, "b", closed=True)
    pp.create_switch(net, 3, 5, "b", closed=False)
    pp.create_switch(net, 5, 900, "b", closed=True, z_ohm=6.0)
    pp.create_impedance(net, 900, 3, 0.01, 0.04, sn_mva=50.0)
    pp.create_line(net, 77, 60, **line)
    for index, side in [(4, "hv"), (6, "lv"), (11, "hv")]:
        pp.create_transformer(
            net, 77, 43, "40 MVA 110/20 kV", index=index, tap_pos=3, max_loading_percent=100.0
        )
        net.trafo.loc[index, ["tap_side", "tap_changer_type", "shift_degree"]] = side, "Ratio", 1.0
    net.trafo.loc[6, "parallel"] = 2
    pp.create_switch(net, 43, 11, "t", closed=False)
    shifter = pp.create_transformer(net, 900, 41, "25 MVA 110/20 kV", tap_pos=-2)
    net.trafo.loc[
        shifter, ["tap_changer_type", "tap_step_percent", "tap_step_degree", "shift_degree"]
    ] = "Ideal", np.nan, 0.7, 0.0
    for index in (5, 2):
        pp.create_transformer3w(
            net,
            3,
            41,
            42,
            "63/25/38 MVA 110/20/10 kV",
            index=index,
            tap_pos=2,
            max_loading_percent=100.0,
        )
    net.trafo3w["tap_changer_type"] = "Ratio"
    pp.create_switch(net, 42, 2, "t3", closed=False)
    pp.create_line(net, 41, 43, 2.0, "NA2XS2Y 1x240 RM/25 12/20 kV")
    pp.create_dcline(net, 10, 900, 5.0, 3.0, 0.2, 1.0, 1.0, max_p_mw=12.0)
    pp.create_poly_cost(net, 0, "dcline", -3.0)

    pp.create_ext_grid(net, 10, va_degree=10.0, min_p_mw=-50.0, max_p_mw=70.0, index=3)
    pp.create_gen(net, 5, 0.0, min_p_mw=0.0, max_p_mw=80.0, controllable=True, index=12)
    pp.create_gen(net, 60, 8.0, scaling=0.5, controllable=False, index=1)
    pp.create_gen(net, 77, 9.0, in_service=False, controllable=True, index=0)
    pp.create_sgen(net, 43, 0.0, min_p_mw=0.0, max_p_mw=15.0, controllable=True, index=9)
    pp.create_sgen(net, 42, 6.0, scaling=0.5, controllable=False, index=2)
    pp.create_storage(
        net, 41, 0.0, 10.0, soc_percent=50, min_p_mw=-4.0, max_p_mw=4.0, controllable=True
    )
    pp.create_storage(net, 42, 1.5, 10.0, controllable=False)
    pp.create_load(net, 900, 0.0, min_p_mw=2.0, max_p_mw=20.0, controllable=True, index=50)
    for bus, mw in [(8, 20.0), (77, 45.0), (41, 18.0), (42, 12.0), (43, 25.0), (9, 99.0)]:
        pp.create_load(net, bus, mw, scaling=0.9, controllable=False)
    pp.create_load(net, 3, 500.0, in_service=False)
    pp.create_shunt(net, 3, 1.0, p_mw=0.4, vn_kv=100.0, step=2, max_step=3)
    pp.create_ward(net, 5, 1.0, 0.0, 0.5, 0.0)
    pp.create_xward(net, 77, 2.0, 0.0, 0.3, 0.0, 0.0, 10.0, 1.0)
    pp.create_motor(net, 42, 1.0, 0.9, efficiency_percent=80.0, loading_percent=60.0, scaling=2.0)
    pp.create_poly_cost(net, 3, "ext_grid", 12.0, cp2_eur_per_mw2=0.1)
    pp.create_pwl_cost(net, 12, "gen", [[0, 30, 15.0], [30, 80, 33.0]])
    pp.create_poly_cost(net, 9, "sgen", 20.0, cp2_eur_per_mw2=0.5)
    pp.create_poly_cost(net, 0, "storage", -25.0, cp2_eur_per_mw2=1.0)
    pp.create_poly_cost(net, 50, "load", -45.0, cp2_eur_per_mw2=0.8)
    return net


def test_the_zoo_flows_as_in_pandapower():
    net = zoo()
    with unchanged(net):
        ds = coupling.clear_centrally(net)
    assert {tie.partition(":")[0] for tie in ds.tie.values} == {
        "line",
        "trafo",
        "trafo3w",
        "impedance",
        "switch",
        "dcline",
    }
    solved = assert_flows_are_pandapowers(net, ds.day_ahead_p_mw, ds.day_ahead_flow_mw)
    assert solved.res_ext_grid.p_mw[3] == pytest.approx(
        float(ds.day_ahead_p_mw.sel(unit="ext_grid:3")), abs=1e-6
    )
    np.testing.assert_allclose(
        ds.day_ahead_angle_degree, solved.res_bus.va_degree.loc[ds.bus], atol=1e-6
    )
    assert ds.price.sel(bus=8) == ds.price.sel(bus=10)
    assert np.isnan(ds.price.sel(bus=9))


@pytest.mark.parametrize("mechanism", ["offers", "admm"])
@pytest.mark.parametrize("reserve", ["aggregate", "deliverable"])
@pytest.mark.slow
def test_the_zoo_couples(mechanism, reserve):
    net = zoo()
    with unchanged(net):
        ds = coupling.couple(net, mechanism=mechanism, reserve=reserve)
        assert coupling.audit(net, ds).passed
        assert abs(coupling.settle(net, ds).payment.sum()) < 1e-6
        assert (coupling.stress_test(net, ds, samples=50).shortfall_probability <= 1).all()
    assert_matches_central(ds, coupling.clear_centrally(net, reserve=reserve), 1e-5)


def test_written_results_are_pandapowers():
    net = zoo()
    ds = coupling.clear_centrally(net, **PLAIN)
    solved = power_flow_at(net, ds.p_mw, ds.flow_mw)
    coupling.write_results(net, ds)
    tables = [
        "line",
        "trafo",
        "trafo3w",
        "impedance",
        "gen",
        "sgen",
        "ext_grid",
        "load",
        "storage",
        "motor",
        "dcline",
        "shunt",
        "ward",
        "xward",
    ]
    for table in tables:
        ours, theirs = net[f"res_{table}"], solved[f"res_{table}"]
        assert list(ours.index) == list(net[table].index)
        columns = [c for c in theirs if c.startswith("p_") or c == "loading_percent"]
        np.testing.assert_allclose(
            ours[columns].fillna(0),
            theirs.loc[ours.index, columns].fillna(0),
            atol=1e-5,
            err_msg=table,
        )
    np.testing.assert_allclose(
        net.res_bus.va_degree, solved.res_bus.va_degree.loc[net.bus.index], atol=1e-6
    )


@no_costs
@pytest.mark.parametrize(
    "name", ["example_multivoltage", "example_simple", "create_cigre_network_mv"]
)
def test_example_nets_flow_as_in_pandapower(network, name):
    net = network(name)
    for table in ("ext_grid", "gen"):
        for unit in net[table].index:
            pp.create_poly_cost(net, unit, table, 1.0)
    for table in ("line", "trafo", "trafo3w"):
        net[table]["max_loading_percent"] = 0.0  # these nets overload some
    ds = coupling.clear_centrally(net, areas=2)
    assert_flows_are_pandapowers(net, ds.day_ahead_p_mw, ds.day_ahead_flow_mw)


def test_huge_bus_indices(uneven, central):
    pandapower.toolbox.reindex_buses(uneven, {bus: bus * 10**6 for bus in uneven.bus.index})
    assert float(coupling.clear_centrally(uneven).cost) == pytest.approx(float(central.cost))


def one_bus(load_mw=100.0):
    net = buses("A")
    pp.create_load(net, 0, load_mw, controllable=False)
    return net


def cleared(net):
    ds = coupling.clear_centrally(net, **PLAIN)
    return float(ds.day_ahead_cost), ds.day_ahead_p_mw.to_series().round(6).to_dict()


def test_a_dead_gens_cost_stays_with_it():
    net = one_bus()
    add_gen(net, 0, 20.0)
    dead = add_gen(net, 0, None, in_service=False)
    add_gen(net, 0, 10.0)
    pp.create_poly_cost(net, dead, "gen", 99.0, cp0_eur=5.0)
    assert cleared(net) == (pytest.approx(1000), {"gen:0": 0, "gen:2": 100})


def test_a_loads_cost_has_the_sign_that_it_is_given():
    net = one_bus(0.0)
    add_gen(net, 0, 0.0)
    pp.create_load(net, 0, 0.0, min_p_mw=10.0, max_p_mw=50.0, controllable=True)
    pp.create_poly_cost(net, 1, "load", 3.0, cp0_eur=7.0, cp2_eur_per_mw2=1.0)
    assert cleared(net) == (pytest.approx(137), {"gen:0": 10, "load:1": -10})


def test_piecewise_demand_stops_at_its_kink():
    net = one_bus(0.0)
    add_gen(net, 0, 20.0)
    pp.create_load(net, 0, 0.0, min_p_mw=0.0, max_p_mw=40.0, controllable=True)
    pp.create_pwl_cost(net, 1, "load", [[0, 20, -30], [20, 40, -10]])
    assert cleared(net) == (pytest.approx(400 - 600), {"gen:0": 20, "load:1": -20})


def test_piecewise_and_polynomial_costs_mix_and_keep_constants():
    net = one_bus()
    add_gen(net, 0, 10.0, 0.1, c0=50.0)
    pp.create_pwl_cost(net, add_gen(net, 0, None), "gen", [[10, 30, 5], [30, 40, 20]])
    # The last segment extends: 0.2 p + 10 = 20 at 50 MW each.
    assert cleared(net) == (pytest.approx(800 + 150 + 400), {"gen:0": 50, "gen:1": 50})


def test_fixed_units_are_scaled_and_not_clipped():
    net = one_bus()
    add_gen(net, 0, 10.0)
    pp.create_gen(net, 0, 40.0, scaling=0.5, controllable=False)
    pp.create_poly_cost(net, 1, "gen", 3.0)
    pp.create_sgen(net, 0, 30.0, max_p_mw=10.0, controllable=False)
    assert cleared(net) == (pytest.approx(500 + 60), {"gen:0": 50, "gen:1": 20})


def test_islands_with_and_without_a_slack():
    net = buses("A", "B", "A", "B", "B")
    add_lines(net, [0, 2], [1, 3])
    pp.create_ext_grid(net, 0, min_p_mw=0.0, max_p_mw=30.0)
    pp.create_ext_grid(net, 1, min_p_mw=0.0, max_p_mw=90.0)
    pp.create_poly_costs(net, [0, 1], "ext_grid", [10.0, 20.0])
    add_gen(net, 2, 7.0)
    net.gen["slack"] = False
    pp.create_loads(net, [1, 3], [50.0, 10.0])
    ds = coupling.couple(net, **PLAIN)
    assert float(ds.cost) == pytest.approx(300 + 400 + 70)
    np.testing.assert_allclose(ds.price, [20, 20, 7, 7, np.nan], atol=1e-4)


@pytest.mark.parametrize("areas", [("A", "A"), ("A", "B")])
@pytest.mark.parametrize("forward", [True, False])
@pytest.mark.parametrize("mechanism", ["offers", "admm"])
def test_a_dcline_loses_power_on_its_way(areas, forward, mechanism):
    """50 MW enter, 50 * 0.96 - 1 arrive, and each MW that enters costs 2."""
    net = buses(*areas)
    add_gen(net, 0, 10.0)
    add_gen(net, 1, 30.0)
    pp.create_load(net, 1, 100.0)
    ends = (0, 1) if forward else (1, 0)
    pp.create_dcline(net, 0, 1, 1.0, 0.0, 0.0, 1.0, 1.0, in_service=False)
    link = pp.create_dcline(net, *ends, 1.0 if forward else 0.0, 4.0, 1.0, 1.0, 1.0, max_p_mw=50.0)
    pp.create_poly_cost(net, link, "dcline", 2.0)
    count = 1 if areas == ("A", "A") else None
    ds = coupling.couple(net, areas=count, mechanism=mechanism, start="flat", **PLAIN)
    np.testing.assert_allclose(ds.p_mw, [50, 53], atol=1e-3)
    assert float(ds.cost) == pytest.approx(500 + 1590 + 100, rel=1e-5)
    assert float(ds.flow_mw[0]) == pytest.approx(50 if forward else -50, abs=1e-3)
    np.testing.assert_allclose(ds.capacity_price, 0.96 * 30 - 12, atol=0.01)
    assert coupling.audit(net, ds).passed


def test_a_dcline_is_one_way_unless_it_has_a_minimum():
    net = buses("A", "B")
    add_gen(net, 0, 30.0)
    add_gen(net, 1, 10.0)
    pp.create_load(net, 0, 100.0)
    pp.create_dcline(net, 0, 1, 1.0, 0.0, 0.0, 1.0, 1.0, max_p_mw=50.0)
    assert cleared(net)[1] == {"gen:0": 100, "gen:1": 0}
    net.dcline["min_p_mw"] = -20.0
    assert cleared(net)[1] == {"gen:0": 80, "gen:1": 20}


def test_branch_limits_follow_rundcopp():
    net = buses("A", "B")
    add_gen(net, 0, 10.0)
    add_gen(net, 1, 30.0)
    pp.create_load(net, 1, 500.0)
    add_lines(net, 0, 1, limit_mw=100.0)
    net.line.loc[0, ["parallel", "df", "max_loading_percent"]] = 2, 0.8, 50.0
    pp.create_transformer_from_parameters(
        net, 0, 1, 40.0, KV, KV, 0.0, 9.0, 0.0, 0.0, df=0.9, max_loading_percent=120.0
    )
    pp.create_impedance(net, 0, 1, 0.0, 0.5, sn_mva=33.0)
    ds = coupling.clear_centrally(net, **PLAIN)
    np.testing.assert_allclose(ds.limit_mw, [80, 43.2, 33])
    pp.rundcopp(net)
    assert float(ds.cost) == pytest.approx(net.res_cost, rel=1e-6)


def test_the_nets_own_schedule_leaves_the_rest_to_the_ext_grid(network):
    net = network("case9")
    ds = coupling.clear_centrally(net, day_ahead="net")
    pp.rundcpp(net)
    np.testing.assert_allclose(ds.day_ahead_p_mw, [*net.res_ext_grid.p_mw, *net.gen.p_mw])
    np.testing.assert_allclose(ds.day_ahead_flow_mw, net.res_line.p_from_mw, atol=1e-6)
    assert_matches_central(
        coupling.couple(net, day_ahead="net", areas=2),
        coupling.clear_centrally(net, day_ahead="net", areas=2),
    )
