"""Caps on what units give over all periods, such as their CO2. The values are by hand."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from apart import Apart
from pytest import approx
from small_nets import gen, hours, pair, store

import coupling

DAY = hours(60, 180, 120)
# Of 360 MWh, A's coal gives 150 at 10 $, and B's gas 210 at 50 $. They emit 150 + 105 t.
COST, PRICE = 12_000, 80


def capped(most=85, **columns):
    net = pair(10, 50)
    gen(net, 0, 200)
    net["cap"] = pd.DataFrame({"units": "gen:0 0.5*gen:1", "max_per_h": most} | columns, ["co2"])
    return net


def emitted(ds, name="p_mw"):
    p = ds[name]
    return float((p.sel(unit="gen:0") + 0.5 * p.sel(unit="gen:1")).sum())


WAYS = {
    "central": lambda net, **settings: coupling.clear_centrally(net, **settings),
    "offers": lambda net, **settings: coupling.couple(net, day_ahead="coupled", **settings),
    "admm": lambda net, **settings: coupling.couple(
        net, mechanism="admm", day_ahead="coupled", **settings
    ),
    "separate": lambda net, **settings: coupling.couple(coupling.split(net), **settings),
}


@pytest.mark.parametrize("way", WAYS)
def test_a_cap_holds_across_areas_and_periods(way):
    ds = WAYS[way](capped(), profiles=DAY, cv=0)
    for cost in (ds.day_ahead_total_cost, ds.total_cost):
        assert float(cost) == approx(COST, rel=1e-4)
    assert [emitted(ds), emitted(ds, "day_ahead_p_mw")] == approx([255, 255], abs=0.05)
    assert float(ds.interface_flow_mw.sel(interface="cap:co2").sum()) == approx(emitted(ds))
    assert ds.max_interface_dual.values.ravel() == approx([PRICE] * 3, rel=1e-3)


@pytest.mark.parametrize("way", ["central", "offers"])
def test_a_lone_hour_gets_an_hours_share(way):
    assert float(WAYS[way](capped(), cv=0).cost) == approx(70 * 10 + 30 * 50, rel=1e-5)


def test_a_period_counts_by_its_length():
    day = hours(60, 180, duration_h=[1, 3])
    ds = coupling.couple(capped(100), profiles=day, cv=0)
    assert float(ds.total_cost) == approx(200 * 10 + 400 * 50, rel=1e-5)
    assert coupling.audit(capped(100), ds).passed.all()


def test_a_lower_limit_holds():
    net = capped(np.nan, units="gen:1", min_per_h=20)
    assert float(coupling.couple(net, profiles=DAY, cv=0).total_cost) == approx(3000 + 3000)


def test_it_survives_a_file_and_labels_that_two_nets_share(tmp_path):
    nets = coupling.split(capped())
    assert nets["B"].cap.units.tolist() == ["0.5*gen:1"]
    pp.toolbox.reindex_elements(nets["B"], "gen", [0])
    nets["B"].cap["units"] = "0.5*gen:0"
    for area, net in nets.items():
        pp.to_json(net, str(tmp_path / f"{area}.json"))
    nets = {area: coupling.load_network(tmp_path / f"{area}.json") for area in nets}
    assert float(coupling.couple(nets, profiles=DAY, cv=0).total_cost) == approx(COST, rel=1e-5)


def test_the_audit_and_the_model_know_it():
    net = capped()
    ds = coupling.couple(net, profiles=DAY, cv=0)
    assert coupling.audit(net, ds).passed.all()
    net.cap["max_per_h"] = 80.0
    ds["max_interface_mw"][:] = 80.0
    assert not coupling.audit(net, ds).passed.all()
    model = coupling.build_model(capped(), profiles=DAY, cv=0)
    model.solve("highs", output_flag=False)
    assert model.objective.value == approx(COST)


def test_an_area_pays_for_its_further_use():
    """B's load rises by 30 MWh, which it has to buy permits for, with trade or without."""
    net, update = capped(), hours(60, 180, 150)
    ds = coupling.couple(net, profiles=DAY, update=update, cv=0)
    assert float(ds.total_cost) == approx(120 * 10 + 270 * 50, rel=1e-5)
    settled = coupling.settle(net, ds)
    assert float(settled.total_gain.min()) >= -0.1
    saving = (settled.cost_without_trade - settled.cost_with_trade).sum()
    assert float(settled.total_gain.sum()) == approx(float(saving), abs=0.1)


def test_a_cap_that_does_not_bind_changes_no_gain():
    free, update = capped(in_service=False), hours(60, 180, 150)
    gains = [
        coupling.settle(net, coupling.couple(net, profiles=DAY, update=update, cv=0)).total_gain
        for net in (capped(1000), free)
    ]
    assert gains[0].values == approx(gains[1].values, abs=0.1)


@pytest.mark.parametrize("way", ["central", "offers", "separate"])
def test_a_cap_that_cannot_be_met_is_named(way):
    net = capped(50)
    net.gen.loc[2, "in_service"] = False
    with pytest.raises(coupling.InfeasibleError, match=r"cap:co2 is above its limit by (30|29\.9)"):
        WAYS[way](net, profiles=DAY, cv=0)


def test_a_cap_is_not_blamed_for_a_lack_of_power():
    with pytest.raises(coupling.InfeasibleError, match="Supply falls short") as raised:
        coupling.clear_centrally(capped(), profiles=hours(60, 5000), cv=0)
    assert "cap:co2" not in str(raised.value)


@pytest.mark.slow
@pytest.mark.parametrize("way", ["central", "offers"])
def test_it_holds_with_commitment(way):
    net = capped()
    net.gen["committable"], net.gen["min_p_mw"] = [True, True, False], [40.0, 40.0, 0.0]
    ds = WAYS[way](net, profiles=DAY, cv=0)
    assert float(ds.total_cost) == approx(COST, rel=1e-2)
    assert emitted(ds) <= 255.05


@pytest.mark.slow
@pytest.mark.parametrize("reserve", ["aggregate", "deliverable", "options"])
def test_it_holds_with_a_reserve_and_a_store(reserve):
    net = capped()
    store(net, 1, 40, 50, charge_efficiency=0.9)
    settings = {"profiles": DAY, "reserve": reserve, "value_of_lost_load": 3000}
    ds = coupling.couple(net, **settings)
    assert emitted(ds) == approx(255, abs=0.05)
    assert float(ds.total_cost) == approx(float(WAYS["central"](net, **settings).total_cost), 1e-5)
    assert coupling.audit(net, ds).passed.all()
    assert float(coupling.settle(net, ds).total_gain.min()) >= -0.1


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [24, 6])
def test_a_series_shares_it_out_by_hours(horizon):
    """The evening alone would break its share, so a window needs what its day has planned."""
    net = capped()
    net.gen.loc[2, "in_service"] = False
    days = hours(*([60] * 18 + [300] * 6) * 2)
    ds = coupling.run_series(net, days, horizon=horizon, cv=0)
    assert emitted(ds) == approx(85 * 48, abs=0.5)
    assert float(ds.cost.sum()) == approx(16 * COST, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("disclose", ["boundaries", "link-rows"])
def test_operators_apart_keep_it_and_settle_alike(disclose, tmp_path):
    net, update, log = (
        capped(),
        hours(60, 180, 150),
        tmp_path / "B.jsonl",
    )
    own = {"A": {"profiles": DAY.assign(**{"gen:0 on": 1}).iloc[:, 1:]}}
    own["B"] = {"profiles": DAY, "update": update, "message_log": log}
    areas = Apart(tmp_path, coupling.split(net)).run(own, {"cv": 0, "disclose": disclose})[1]
    ds = coupling.couple(net, profiles=DAY, update=update, cv=0)
    gains = coupling.settle(net, ds).total_gain
    assert sum(float(area.total_cost) for area in areas.values()) == approx(12_000 + 2700, rel=1e-4)
    assert [area.total_gain.item() for area in areas.values()] == approx(gains.values, abs=2)
    assert "cap:co2" in log.read_text() and "gen:1" not in log.read_text()


@pytest.mark.slow
def test_every_design_keeps_it():
    ds = coupling.compare(capped(), profiles=DAY, cv=0)
    assert float(ds.market_cost.sum("time").min()) >= COST * (1 - 1e-5)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"units": "gen:7"}, "cap co2, units: no such dispatchable unit: gen:7"),
        ({"units": "load:0"}, "no such dispatchable unit: load:0"),
        ({"units": "nan*gen:0"}, "no such dispatchable unit"),
        ({"units": "gen:0 2*gen:0"}, "gen:0 is named twice"),
        ({"units": None}, "no unit is named"),
        ({"max_per_h": np.nan}, "it has no limit"),
    ],
)
def test_a_bad_cap_is_refused(columns, message):
    with pytest.raises(coupling.InputError, match=message):
        coupling.clear_centrally(capped(**columns))


def test_the_papers_algorithm_refuses_a_shared_cap():
    with pytest.raises(coupling.InputError, match="cap co2, units: the paper's algorithm"):
        coupling.couple(capped(), mechanism="paper")


def test_overlapping_windows_keep_a_cap():
    """After the update, each window would rather emit in the hours that it fixes."""
    day = hours(*[120] * 12, **{"gen:0 cost": 12 - np.arange(12.0)})
    later = day.assign(**{"gen:0 cost": np.arange(12.0)})
    windows = {"horizon": 6, "step": 3, "mechanism": "central"}
    ds = coupling.run_series(capped(), day, update=later, cv=0, **windows)
    assert emitted(ds) == approx(85 * 12, rel=1e-5)
