"""Costs, limits and ramps that change by period, and stores with inflow, losses and cycles."""

import numpy as np
import pandapower as pp
import pytest
from apart import Apart
from days import add_store, table, two_areas
from pytest import approx

import coupling
from coupling.report.page import report_page

WAYS = {
    "central": coupling.clear_centrally,
    "offers": coupling.couple,
    "admm": lambda net, **settings: coupling.couple(net, mechanism="admm", **settings),
    "separate": lambda net, **settings: coupling.couple(coupling.split(net), **settings),
}
LIMITS = {"line:0 MW": [60, 0, 150]}
LIMITS_COST = [1600 + 2000, 1000 + 5000, 2000]
CHEAP_THEN_DEAR = {"gen:0 cost": [10, 30]}


def with_store(**columns):
    net = two_areas()
    add_store(net, 1, 50, 100, columns.pop("soc_percent", 50), **columns)
    return net


def with_link(**columns):
    net = two_areas()
    net.line["in_service"] = False
    pp.create_dcline(net, 0, 1, columns.pop("p_mw", 1), 0, 0, 1, 1, max_p_mw=50, **columns)
    return net


#: The net, its profiles, and the cost of all periods.
CASES = {
    "bids": (two_areas(), {"gen:1 cost": [50, -5]}, 2000 - 1000),
    "limits": (two_areas(), LIMITS, sum(LIMITS_COST)),
    "ramps": (two_areas(ramp=1), {"load": [0.5, 1], "gen:0 ramp_up": [1, 0.5]}, 1000 + 4800),
    "a link's cost": (with_link(), {"dcline:0 cost": [5, 99]}, 4250 + 6000),
    "a link's limit": (
        with_link(min_p_mw=-50),
        {"dcline:0": [1, 0.5], "gen:1 cost": [50, 0]},
        4750,
    ),
    "a backward link": (with_link(p_mw=-1), {"dcline:0 MW": [5, 20], "gen:1 cost": [0, 0]}, 1750),
    "a free end": (with_store(last_charge="free"), CHEAP_THEN_DEAR, 8000 - 1500),
    "a cycle": (with_store(last_charge="cyclic"), {"gen:0 cost": [30, 10]}, 8000 - 1000),
    "spill": (with_store(spill_cost=2), {"storage:0 inflow MW": [200, 50]}, 4000 - 1000 + 200),
    "a standing loss": (with_store(standing_loss=0.5), CHEAP_THEN_DEAR, 8000 + 500),
    "discharge": (with_store(discharge_cost=15), CHEAP_THEN_DEAR, 8000 - 50 * 5),
    "its profile": (
        with_store(discharge_cost=0),
        CHEAP_THEN_DEAR | {"storage:0 discharge_cost": [0, 25]},
        8000,
    ),
    "charges": (with_store(), CHEAP_THEN_DEAR | {"storage:0 max_soc": [0.6, 1]}, 8000 - 200),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("way", ["central", "offers"])
def test_by_hand(name, way):
    net, columns, cost = CASES[name]
    ds = WAYS[way](net, profiles=table(columns), cv=0)
    assert [float(ds.day_ahead_total_cost), float(ds.total_cost)] == approx([cost] * 2, rel=1e-5)
    assert coupling.audit(net, ds).passed


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("way", ["admm", "separate"])
def test_the_other_ways(name, way):
    net, columns, cost = CASES[name]
    assert float(WAYS[way](net, profiles=table(columns), cv=0).total_cost) == approx(cost, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_all_that_takes_a_result(name, tmp_path):
    net, columns, cost = CASES[name]
    profiles = table(columns)
    ds = coupling.couple(net, profiles=profiles, actual=profiles, cv=0)
    assert float(ds.total_realised_cost) == approx(cost, rel=1e-4)
    coupling.save_result(ds, tmp_path / "day.nc")
    ds = coupling.load_result(tmp_path / "day.nc")
    assert report_page(ds) and coupling.export(ds)
    assert coupling.settle(net, ds).total_gain.values == approx(0, abs=0.1)
    assert not coupling.stress_test(net, ds, samples=5).expected_unserved_mw.any()
    model = coupling.build_model(net, profiles=profiles, cv=0)
    model.solve("highs", output_flag=False)
    assert model.objective.value == approx(cost)
    series = coupling.run_series(net, profiles, horizon=len(profiles), cv=0)
    assert float(series.cost.sum()) == approx(cost, rel=1e-5) and report_page(series)


def test_hours_that_stand_alone_have_their_own_costs_and_limits():
    profiles = table(LIMITS | {"gen:0 cost": [10, 10, 20]})
    ds = coupling.run_series(two_areas(), profiles, cv=0)
    assert ds.cost.values == approx([*LIMITS_COST[:2], 4000])
    assert ds.tie_limit_mw.values.ravel() == approx(LIMITS["line:0 MW"])
    assert coupling.audit(two_areas(), ds.isel(time=2)).passed


def test_a_lone_hour_pays_for_discharge():
    net = with_store(discharge_cost=4)
    assert float(coupling.clear_centrally(net, cv=0).cost) == approx(1500 + 200)


def test_an_update_and_real_time_change_them_too():
    rows = table({"line:0 MW": [100], "gen:1 cost": [50]})
    update, actual = table({"line:0 MW": [60]}), table({"line:0 MW": [0], "gen:1 cost": [70]})
    ds = coupling.couple(two_areas(), profiles=rows, update=update, actual=actual, cv=0)
    costs = ds.day_ahead_total_cost, ds.total_cost, ds.total_realised_cost
    assert np.array(costs) == approx([2000, 3600, 8000])


def test_a_stores_charge_adds_up():
    net = with_store(standing_loss=0.1, inflow_mw=80.0, discharge_efficiency=0.8)
    ds = coupling.clear_centrally(net, profiles=table({"load": [1, 1, 1]}, "2h"), cv=0)
    energy = ds.energy_mwh.values.ravel()
    assert 2 * ds.standing_loss_mw.values.ravel() == approx([0, *(0.19 * energy[:-1])])
    gain = ds.inflow_mw - ds.spill_mw - ds.standing_loss_mw + ds.charge_mw - ds.discharge_mw / 0.8
    assert np.diff(energy, prepend=50) == approx(2 * gain.values.ravel(), abs=1e-5)


def test_rolling_windows_start_a_cycle_where_the_day_ahead_market_does():
    net, profiles = with_store(last_charge="cyclic"), table({"gen:0 cost": [30, 30, 10, 10]})
    ds = coupling.run_series(net, profiles, horizon=2, step=1, cv=0)
    assert ds.energy_mwh.values.ravel() == approx([50, 0, 50, 100], abs=1e-3)


def test_zonal_designs_keep_each_periods_limit():
    designs = [coupling.NTC(share=1.0), coupling.FlowBased(frm=0.0)]
    ds = coupling.compare(two_areas(), profiles=table(LIMITS), designs=designs, cv=0)
    for design in ds.design.values:
        assert ds.cost.sel(design=design).values == approx(LIMITS_COST, rel=1e-4)


@pytest.mark.slow
def test_operators_apart_agree_on_the_tighter_limit(tmp_path):
    nets = coupling.split(two_areas())
    tables = {
        "A": {"line:0 MW": [60, 100, 150]},
        "B": {"line:0 MW": [90, 0, 200], "gen:1 cost": 50},
    }
    own = {area: {"profiles": table(columns)} for area, columns in tables.items()}
    ties, areas = Apart(tmp_path, nets).run(own, {"cv": 0})
    merged = coupling.merge([ties, *areas.values()])
    assert merged.cost.values == approx(LIMITS_COST, rel=1e-5)
    for ds in (ties, merged):
        assert ds.tie_limit_mw.values.ravel() == approx(LIMITS["line:0 MW"])
    assert coupling.audit(nets, merged).passed and report_page(ties)


@pytest.mark.parametrize(
    ("columns", "complaint"),
    [
        ({"line:0 MW": [-1]}, "a limit from 0"),
        ({"line:0 cost": [1]}, "matches no element"),
        ({"gen:0 cost MW": [1]}, "not in MW"),
        ({"storage:0 inflow": [1]}, "no size to scale"),
        ({"storage:0 discharge_cost": [1]}, "no discharge_cost"),
        ({"storage:0 min_soc": [50]}, "share of max_e_mwh"),
    ],
)
def test_a_bad_profile(columns, complaint):
    with pytest.raises(coupling.InputError, match=complaint):
        coupling.clear_centrally(with_store(), profiles=table(columns))


@pytest.mark.parametrize(
    "column", [{"last_charge": "full"}, {"standing_loss": 5.0}, {"inflow_mw": -1.0}], ids=str
)
def test_a_bad_column(column):
    with pytest.raises(coupling.InputError, match=f"storage.*{next(iter(column))}"):
        coupling.clear_centrally(with_store(**column), profiles=table({"load": [1]}))


def test_separate_nets_refuse_a_later_limit_on_a_tie():
    with pytest.raises(coupling.InputError, match="update sets the limit of line:0"):
        WAYS["separate"](two_areas(), profiles=table({"load": [1, 1, 1]}), update=table(LIMITS))
