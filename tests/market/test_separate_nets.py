"""Operators' own nets give the whole net's result, without any model of the whole.

`python -m market.test_separate_nets 200`, in `tests/`, checks that many seeded grids and days.
"""

import json
import warnings

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from checks import CASES, count_outcomes, unchanged
from days import add_store, cap_on_a, table, two_areas
from grids import add_gen, add_lines, buses, hard_day, hard_net, random_net, two_bus
from pytest import approx

import coupling
from coupling.benchmark.central import CentralModel

pytestmark = pytest.mark.filterwarnings("ignore::coupling.errors.ResultWarning")


@pytest.fixture
def no_central_model(monkeypatch):
    def refuse(*_):
        raise AssertionError("The whole net was modelled.")

    return lambda: monkeypatch.setattr(CentralModel, "__init__", refuse)


def own_net(area, price, load_mw, kv=100.0, limit_mw=np.nan, x_ohm=5.0, border="X"):
    """Bus 0 with a unit and a load, and a line to the border bus 1."""
    net = buses(area, area)
    net.bus["border"] = [None, border]
    add_lines(net, 0, 1, x_ohm, limit_mw)
    net.bus.loc[1, "vn_kv"] = kv
    add_gen(net, 0, price)
    pp.create_load(net, 0, load_mw)
    return net


def pair(**of_b):
    return {"A": own_net("A", 10, 100, limit_mw=80), "B": own_net("B", 50, 200, **of_b)}


@pytest.mark.parametrize(
    ("settings", "day_ahead_cost", "most_rounds"),
    [({}, 160_375.53, 12), ({"contingencies": "all"}, 163_015.39, 20)],
)
@pytest.mark.slow
def test_rts(uneven, no_central_model, settings, day_ahead_cost, most_rounds):
    whole = coupling.couple(uneven, **settings, reserve="aggregate")
    gain = coupling.settle(uneven, whole).gain
    with unchanged(uneven):
        nets = coupling.split(uneven)
    assert coupling.audit(nets, coupling.couple(nets, **settings, reserve="aggregate")).passed
    no_central_model()
    for given in ({"net": nets}, {"net": uneven, "day_ahead": "coupled"}):
        ds = coupling.couple(**given, **settings, reserve="aggregate")
        assert float(ds.day_ahead_cost) == approx(day_ahead_cost, abs=0.01)
        assert 0 < ds.day_ahead_rounds <= most_rounds and whole.day_ahead_rounds == 0
        assert float(ds.cost) == approx(float(whole.cost), rel=1e-6)
        for name in ("bus", "unit", "branch", "tie", "tie_to_bus"):
            np.testing.assert_array_equal(ds[name], whole[name])
        np.testing.assert_allclose(ds.angle_degree, whole.angle_degree, atol=0.05)
        found = coupling.settle(given["net"], ds).gain
        assert float(found.sum()) == approx(float(gain.sum()), abs=1) and (found > 0).all()
        if not settings:  # with outages the prices are not unique, and so neither is each gain
            np.testing.assert_allclose(found, gain, atol=1)
        else:
            np.testing.assert_allclose(ds.security_cost, whole.security_cost, atol=5)


def test_each_net_has_only_its_own_area(uneven, tmp_path):
    for area, net in coupling.split(uneven).items():
        own = uneven.bus.index[uneven.bus.area == area]
        assert list(net.bus.index[net.bus.border.isna()]) == list(own)
        assert list(net.gen.index) == list(uneven.gen.index[uneven.gen.bus.isin(own)])
        assert sorted(net.poly_cost.element) == list(net.gen.index)
        assert net.line[["from_bus", "to_bus"]].isin(own).any(axis=1).all()
        pp.to_json(net, tmp_path / f"{area}.json")
    nets = {area: coupling.load_network(tmp_path / f"{area}.json") for area in "ABC"}
    assert float(coupling.clear_centrally(nets, reserve="aggregate").cost) == approx(
        177_997.00, abs=0.01
    )


def test_the_halves_add_up_and_the_lower_limit_holds():
    nets = pair(limit_mw=60, x_ohm=15.0)
    nets["B"].sn_mva = 1.0
    for net, mw in zip(nets.values(), (70.0, -70.0), strict=True):
        pp.create_ward(net, 1, mw, 0, 0, 0)  # each stands for the neighbour
    with unchanged(nets["A"]):
        ds = coupling.couple(nets, cv=0)
    assert float(ds.cost) == approx(160 * 10 + 140 * 50)
    assert (ds.susceptance.item(), ds.tie_limit_mw.item()) == approx((100**2 / 20, 60))
    assert list(ds.unit.values) == ["A/gen:0", "B/gen:0"]
    assert (list(ds.bus.values), list(ds.tie.values)) == (["A/0", "B/0"], ["line:0"])


def test_a_border_with_no_partner_keeps_its_injection():
    nets = pair()
    outer = pp.create_bus(nets["B"], 100.0, border="Y")
    add_lines(nets["B"], 0, outer)
    pp.create_load(nets["B"], outer, 30.0)
    with pytest.warns(coupling.CouplingWarning, match="border bus Y of area B"):
        assert float(coupling.couple(nets, cv=0).cost) == approx(180 * 10 + 150 * 50)


def switched_off(nets):
    nets["B"].line["in_service"] = False


def with_a_second_line(nets):
    add_lines(nets["B"], 0, 1)


def opposed_links(nets):
    for net in nets.values():
        net.line.drop(0, inplace=True)
        pp.create_dcline(net, 0, 1, 1.0, 0.0, 0.0, 1.0, 1.0, max_p_mw=60.0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda nets: nets.update(pair(kv=220.0)), "border bus X, vn_kv.*100 kV.*220 kV"),
        (switched_off, "border bus X.*in service in area A, and not in area B"),
        (with_a_second_line, "area B: border bus X: several branches"),
        (opposed_links, "border bus X, limits.*0 to 60 MW.*-60 to 0 MW"),
        (lambda nets: nets.update(C=own_net("C", 1, 1)), "border bus X: areas A, B, C"),
        (lambda nets: nets.update(C=own_net("C", 1, 1, border="Z")), r"area C: no other .*\(Z\)"),
        (lambda nets: nets.update(C="c.json"), "net of area C is 'c.json'"),
        (lambda nets: nets.clear(), "area: net"),
    ],
)
def test_nets_that_do_not_fit_are_refused(change, message):
    change(nets := pair())
    with pytest.raises(coupling.InputError, match=message):
        coupling.couple(nets)


def test_an_area_may_have_no_units_or_no_load():
    nets = pair()
    nets["B"].gen.drop(0, inplace=True)
    nets["B"].poly_cost.drop(0, inplace=True)
    nets["B"].load["p_mw"], nets["A"].load["in_service"] = 50.0, False
    assert float(coupling.couple(nets, cv=0).cost) == approx(500)


def test_tables_settings_and_constraints_for_each_net():
    def cap(model, data):
        model.add_constraints(model.variables["p"].sel(unit="gen:0") <= 150, name="cap")

    nets, options = pair(), {"cv": {"A": 0.0, "B": 0.0}, "constraints": {"A": cap}}
    by_area = {"A": table({"load:0 MW": [100, 50]})}
    ds = coupling.couple(nets, profiles=by_area, update={"B": table({"load": [1, 0.5]})}, **options)
    assert ds.cost.values == approx([150 * 10 + 150 * 50, 130 * 10 + 20 * 50])
    assert ds.cap_dual.values == approx([40, 0], abs=1e-3)
    assert coupling.audit(nets, ds, constraints={"A": cap}).passed
    one = coupling.couple(
        nets, profiles=table({"load MW": [150, 300], "A/gen:0 MW": [90, 90]}), cv=0
    )
    assert one.cost.values == approx([900 + 60 * 50, 900 + 210 * 50])
    with pytest.raises(coupling.InputError, match="areas A and B have different periods"):
        coupling.couple(nets, profiles=by_area | {"B": table({"load": [1]})})
    with pytest.raises(coupling.InputError, match="no such area"):
        coupling.couple(nets, cv={"Z": 0.1})


@pytest.mark.parametrize("periods", [{}, {"profiles": table({"load": [1, 1]})}])
def test_a_constraint_by_unit_keeps_its_values_where_labels_get_a_prefix(periods):
    def cap(model, data):
        model.add_constraints(model.variables["p"].sel(unit=data.unit) <= 150, name="cap")

    ds = coupling.couple(pair(), cv=0, constraints={"A": cap}, **periods)
    np.testing.assert_allclose(ds.cap_dual.sel(unit="A/gen:0"), 50 - 10, atol=1e-3)
    assert coupling.audit(pair(), ds, constraints={"A": cap}).passed


@pytest.mark.parametrize("mechanism", ["offers", "admm", "paper"])
def test_every_mechanism(no_central_model, mechanism):
    net = two_bus(400, 0, 80)
    best = coupling.clear_centrally(net, reserve="aggregate")
    no_central_model()
    ds = coupling.couple(coupling.split(net), mechanism=mechanism, reserve="aggregate")
    assert float(ds.day_ahead_cost) == approx(float(best.day_ahead_cost), rel=1e-6)
    assert ds.p_mw.values == approx(best.p_mw.values, abs=0.1)


def test_a_linked_day_with_a_trip_and_a_constraint(no_central_model):
    net = two_areas(((0, 10, 200), (1, 100, 300)), (0, 150), ramp=0.5)
    add_store(net, 1, 20, 40, 50, charge_efficiency=0.9)
    options = {"profiles": table({"load": [1, 0.9, 1.1]}), "constraints": cap_on_a(145), "cv": 0}
    options["update"] = table({"gen:0 on": [1, 0, 1]})
    best = coupling.clear_centrally(net, **options)
    no_central_model()
    ds = coupling.couple(coupling.split(net), **options)
    assert float(ds.day_ahead_total_cost) == approx(float(best.day_ahead_total_cost), rel=1e-6)
    assert float(ds.total_cost) == approx(float(best.total_cost), rel=1e-6)


@pytest.mark.parametrize("mechanism", ["offers", "admm"])
@pytest.mark.parametrize(
    ("settings", "found"),
    [
        ({"profiles": table({"load": [1, 4]})}, "by_period"),
        ({"cv": {"A": 0, "B": 2}}, "shortfall_mw"),
        ({"contingencies": "all", "emergency_rating": 0.5}, "overload_mw"),
    ],
)
@pytest.mark.slow
def test_the_areas_find_out_who_is_short(no_central_model, mechanism, settings, found):
    net = buses("A", "B")
    add_lines(net, [0, 0], [1, 1], [10.0, 20.0], limit_mw=[150.0, 100.0])
    add_gen(net, 0, 10.0, 0.01)
    add_gen(net, 1, 20.0, 0.01, high=200.0)
    pp.create_loads(net, [0, 1], [100.0, 300.0])
    with pytest.raises(coupling.InfeasibleError) as central:
        coupling.clear_centrally(net, **settings, reserve="aggregate")
    no_central_model()
    with pytest.raises(coupling.InfeasibleError) as by_rounds:
        coupling.couple(coupling.split(net), mechanism=mechanism, **settings, reserve="aggregate")
    expected = getattr(central.value, found)
    assert expected and getattr(by_rounds.value, found) == approx(expected, abs=0.02)


def test_an_area_that_needs_trade_is_settled_by_rounds(no_central_model):
    net = two_areas(((0, 10, 1000), (1, 50, 5)))
    expected = coupling.settle(
        net, coupling.couple(net, reserve="aggregate")
    ).shortfall_without_trade_mw
    no_central_model()
    found = coupling.settle(nets := coupling.split(net), coupling.couple(nets, reserve="aggregate"))
    assert expected[1] > 4 and found.shortfall_without_trade_mw.values == approx(expected, abs=1e-3)


def test_no_inner_name_reaches_the_coordinator(uneven, tmp_path):
    is_inner = uneven.line.from_bus.map(uneven.bus.area) == uneven.line.to_bus.map(uneven.bus.area)
    for name in ("bus", "gen", "load"):
        uneven[name]["name"] = "secret"
    uneven.line["name"] = np.where(is_inner, "secret", "tie")
    coupling.couple(coupling.split(uneven), message_log=tmp_path / "log.jsonl")
    text = (tmp_path / "log.jsonl").read_text()
    assert "secret" not in text and "gen:" not in text and "bus:" not in text
    markets = {json.loads(line)["market"] for line in text.splitlines()}
    assert markets == {"border", "day-ahead", "intraday"}


def test_a_sweep_couples_nets_that_are_one_entry_and_warns_otherwise():
    ds = coupling.sweep({"all": pair()}, cv=[0.0])
    assert ds.cost.item() == approx(180 * 10 + 120 * 50) and ds.day_ahead_rounds.item() > 0
    with pytest.warns(coupling.CouplingWarning, match="clears each one alone"):
        assert coupling.sweep(pair(), cv=0.0, areas=1).cost.values == approx([1000, 200 * 50])


def test_a_table_of_errors_reaches_each_net():
    errors = pd.DataFrame({"area:A": np.linspace(-9, 9, 99), "area:B": np.linspace(40, -40, 99)})
    settings = {"uncertainty": coupling.Empirical(errors)}
    net = two_bus(400, 0, 80)
    whole, apart = (coupling.couple(given, **settings) for given in (net, coupling.split(net)))
    assert apart.required_reserve_mw.values == approx(whole.required_reserve_mw.values)
    assert float(apart.cost) == approx(float(whole.cost), rel=1e-6)


def test_two_ucte_files(tmp_path):
    lines, nets = (CASES / "two_countries.uct").read_text().splitlines(), {}
    for area, other in (("DE", ("FSUD", "##ZFR")), ("FR", ("DNORD", "##ZDE"))):
        path = tmp_path / f"{area}.uct"
        path.write_text("\n".join(line for line in lines if not line.startswith(other)) + "\n")
        nets[area] = net = coupling.load_network(path)
        pp.create_poly_cost(net, 0, "gen", 10.0 if area == "DE" else 30.0)
    ds = coupling.couple(nets, cv=0)
    assert (float(ds.cost), ds.tie_flow_mw.item()) == approx((3000, 200))


def awkward_border():
    """Every kind of branch crosses it, some from the other side, and some out of service."""
    net = buses("A", "A", "B", "B", "C")
    add_lines(net, [0, 2, 0, 3, 1, 3], [1, 3, 2, 1, 4, 0], limit_mw=[300, 300, 90, 70, 60, 50])
    net.line["parallel"], net.line["in_service"] = [1, 1, 2, 1, 1, 1], [True] * 5 + [False]
    rated = {"max_loading_percent": 100.0}
    pp.create_transformer_from_parameters(net, 2, 1, 80, 100, 100, 0, 12, 0, 0, 2.0, **rated)
    windings = [100.0] * 3 + [90.0] * 3 + [10.0] * 3 + [0.0] * 5
    pp.create_transformer3w_from_parameters(net, 0, 3, 4, *windings, **rated)
    pp.create_impedance(net, 4, 2, 0.0, 0.2, 70.0)
    pp.create_switch(net, 3, 4, "b", z_ohm=40.0)
    for start, end, way in ((0, 3, 1.0), (0, 3, -1.0), (4, 1, 1.0)):
        pp.create_dcline(net, start, end, way, 3.0, 0.5, 1.0, 1.0, max_p_mw=30.0)
    pp.create_poly_cost(net, 2, "dcline", 1.5)
    for bus, price in ((0, 10.0), (3, 40.0), (4, 25.0)):
        add_gen(net, bus, price, 0.02)
    pp.create_loads(net, range(5), [20.0, 60.0, 150.0, 200.0, 40.0])
    members = ["line:2 -line:3 -trafo:0 impedance:0", "line:0"]
    net["interface"] = pd.DataFrame({"branches": members, "max_p_mw": [120.0, 250.0]})
    return net


@pytest.mark.parametrize("settings", [{}, {"contingencies": "all", "emergency_rating": 1.3}])
@pytest.mark.slow
def test_every_kind_of_branch_on_a_border(settings):
    net = awkward_border()
    best, ds = (
        coupling.clear_centrally(net, **settings),
        coupling.couple(coupling.split(net), **settings),
    )
    assert float(ds.day_ahead_cost) == approx(float(best.day_ahead_cost), rel=1e-6)
    assert float(ds.cost) == approx(float(best.cost), rel=1e-5)
    np.testing.assert_allclose(ds.flow_mw.sel(branch=best.branch), best.flow_mw, atol=0.1)
    assert coupling.audit(net, ds).passed  # so its grid is the whole net's


def test_interfaces_must_agree():
    nets = coupling.split(awkward_border())
    nets["B"].interface["max_p_mw"] = 100.0
    with pytest.raises(coupling.InputError, match=r"interface:0, limits.*area B"):
        coupling.couple(nets)


def test_lossy_links_run_one_way_between_separate_nets():
    net = two_areas(((0, -20, 500), (1, -20, 500)))
    net.line["in_service"] = False
    for way in (1.0, -1.0):
        pp.create_dcline(net, 0, 1, way, 10.0, 0.0, 1.0, 1.0, max_p_mw=50.0)
    ds = coupling.couple(coupling.split(net), cv=0)
    assert float(ds.cost) == approx(-20 * 205) and abs(ds.tie_flow_mw).min() < 1e-6


def check(seed):
    warnings.simplefilter("ignore", coupling.CouplingWarning)
    if seed % 4 == 0:
        net, day, settings = hard_day(seed)
        settings["profiles"] = day
    elif seed % 4 == 1:
        net, settings = random_net(seed), {"contingencies": "all", "emergency_rating": 1.6}
    else:
        net, settings, _ = hard_net(seed)
    settings["cv"], nets = 0.0, coupling.split(net)
    try:
        best = coupling.clear_centrally(net, **settings)
    except coupling.InfeasibleError as error:
        with pytest.raises(coupling.InfeasibleError) as by_rounds:
            coupling.couple(nets, **settings)
        found, expected = (sum(e.shortfall_mw.values()) for e in (by_rounds.value, error))
        assert found == approx(expected, rel=0.01, abs=0.01)
        return ["infeasible"]
    ds, name = (
        coupling.couple(nets, **settings),
        "day_ahead_total_cost" if "profiles" in settings else "day_ahead_cost",
    )
    assert float(ds[name]) == approx(float(best[name]), rel=1e-6)
    return ["certified" if ds.converged else "not converged"]


@pytest.mark.slow
def test_seeded_grids_and_days():
    with warnings.catch_warnings():
        outcomes = [check(seed)[-1] for seed in range(12)]
    assert outcomes.count("certified") >= 8 and "not converged" not in outcomes


if __name__ == "__main__":
    count_outcomes(check)
