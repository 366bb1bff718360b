"""What follows a day-ahead commitment: trips, fast starts, settlement, series and comparisons."""

import copy
import re
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
import xarray as xr
from apart import Apart, assert_same
from commitments import chain, coal, demand, gas
from market.test_commitment import EXAMPLE, cleared, coal_mw, example
from pytest import approx
from small_gmlc import write_folder

import coupling
from coupling.cli import main
from coupling.report.commitment_summary import commitment_sections
from coupling.report.page import report_page

pytestmark = pytest.mark.filterwarnings("ignore::coupling.errors.ResultWarning")


def turbine(**columns):
    fast = {"bus": 1, "price": 30, "min_p_mw": 20, "max_p_mw": 120, "start_notice_min": 30}
    return coal(**fast | {"start_up_cost": 300, "on_before_h": -9} | columns)


def with_a_trip(**columns):
    """Coal trips for the second hour. The turbine is gen:2."""
    day = demand(100, 100, 100, 100)
    net = chain(
        [coal(min_up_h=4, min_down_h=3, start_up_cost=50), gas(price=90), turbine(**columns)]
    )
    return net, day, pd.DataFrame({"gen:0 on": [1, 0, 1, 1]}, day.index)


@pytest.mark.parametrize("mechanism", ["offers", "admm", "central"])
@pytest.mark.slow
def test_a_fast_unit_stands_in_for_one_that_trips(mechanism):
    net, day, trip = with_a_trip(min_up_h=2)
    if mechanism == "central":
        ds = coupling.clear_centrally(net, profiles=day, update=trip, cv=0)
    else:
        ds = cleared(net, day, update=trip, mechanism=mechanism)
    assert coal_mw(ds, "day_ahead_on") == [True] * 4 and coal_mw(ds, "on") == [1, 0, 1, 1]
    assert ds.on.sel(unit="gen:2").sum() == 2 and not ds.day_ahead_on.sel(unit="gen:2").any()
    assert ds.total_cost == approx(280 * 10 + 120 * 30 + 300 + 50, rel=1e-5)
    assert np.isfinite(ds.fast_start_gap)


@pytest.mark.parametrize("columns", [{"start_notice_min": 61}, {"start_notice_min": np.nan}])
def test_a_slow_unit_keeps_its_state(columns):
    net, day, trip = with_a_trip(**columns)
    ds = cleared(net, day, update=trip)
    assert not ds.on.sel(unit="gen:2").any() and np.isnan(ds.fast_start_gap)
    assert ds.total_cost == approx(300 * 10 + 100 * 90 + 50)


def test_reserve_needs_a_fast_unit():
    net = chain([coal(max_p_mw=100), turbine()])
    assert cleared(net, None, cv=0.1, reserve="aggregate").on.values.tolist() == [True, True]
    with pytest.raises(coupling.InfeasibleError, match=r"area B by 16\.45 MW.*start_notice_min"):
        coupling.couple(net, cv=0.1, window_min=20, reserve="aggregate")


def test_a_black_box_has_a_neighbour_that_starts_a_unit():
    class Load:
        def __init__(self, area):
            self.mw = float(area.demand_mw.sum())

        def answer(self, terms):
            angle = np.clip(terms.target[1], terms.lower[1], terms.upper[1])
            return coupling.Answer(np.array([[self.mw], angle]), 0.0, -terms.price[0])

    net, day = chain([coal(max_p_mw=100), turbine(bus=0)]), demand(90, 90)
    ds = coupling.couple(net, profiles=day, update=demand(90, 150), cv=0, markets={"B": Load})
    assert ds.p_mw.values.ravel() == approx([90, 0, 100, 50], abs=1e-3)


def exporter():
    """A's turbine starts for B's sake, and the price then covers only its fuel."""
    net = chain([gas(bus=1, price=10, max_p_mw=100), gas(price=90), turbine(bus=0)])
    return net, demand(100, 100), demand(100, 150)


def test_an_area_that_starts_a_unit_for_its_neighbour_is_made_whole():
    net, day, later = exporter()
    settled = coupling.settle(net, cleared(net, day, update=later))
    assert settled.cost_without_trade.sum("time").values == approx([0, 2000 + 50 * 90], abs=0.1)
    assert settled.uplift_payment.sum("time").values == approx([300, -300], abs=0.1)
    assert settled.total_gain.values == approx([0, 50 * 60 - 300], abs=0.1)
    assert abs(settled.payment.sum("area")).max() < 1e-6


@pytest.mark.parametrize("day_ahead", ["joint", "coupled"])
@pytest.mark.parametrize("security", [{}, {"contingencies": "all"}])
@pytest.mark.slow
def test_without_trade_an_area_starts_its_own(security, day_ahead):
    net = chain([gas(bus=0, price=10, max_p_mw=500), turbine()])
    net.line.loc[1] = net.line.loc[0]
    ds = cleared(net, demand(100, 100), update=demand(100, 150), day_ahead=day_ahead, **security)
    assert not ds.on.sel(unit="gen:1").any()
    assert coupling.settle(net, ds).total_gain.sum() == approx(50 * 20 + 300, abs=0.1)


def two_days():
    """A unit that stops in the first evening can't be back for the morning."""
    net = chain([coal(min_down_h=18, idle=2500, start_up_cost=1000), gas()])
    return net, demand(150, 150, 150, 61, 150, 150, 20, 150, step="6h")


@pytest.mark.slow
def test_a_series_looks_past_midnight_and_carries_the_hours():
    net, rows = two_days()
    ds = coupling.run_series(net, rows, horizon=2, step=1, cv=0)
    whole = cleared(net, rows)
    assert coal_mw(ds, "on") == coal_mw(whole, "on") == [1, 1, 1, 1, 1, 1, 0, 0]
    assert ds.cost.values == approx(whole.cost.values) and (ds.day_ahead_gap <= 0.002).all()
    assert coal_mw(ds, "uplift") == approx([24 * 2500, 0, 0, 0, 12 * 2500, 0, 0, 0], abs=1)

    blind = coupling.Commitment(look_ahead_h=0)
    ds = coupling.run_series(net, rows, horizon=4, cv=0, commitment=blind)
    assert coal_mw(ds, "on") == [1, 1, 1, 0, 0, 0, 0, 1] and ds.cost[-1] == approx(4000 + 1000 / 6)


@pytest.mark.slow
def test_a_fast_start_binds_the_next_windows():
    net, day, trip = with_a_trip(min_up_h=3)
    trip["issued"] = trip.index
    ds = coupling.run_series(net, day, update=trip, horizon=2, step=1, cv=0)
    assert ds.p_mw.sel(unit="gen:2").values == approx([0, 100, 20, 20], abs=1e-3)
    assert ds.cost.values == approx([1000, 3300, 1450, 1400], abs=0.01)


@pytest.mark.parametrize(
    "units, day, later",
    [
        # The turbine can't stop between its fast start and its planned run.
        (
            [gas(bus=0, price=10, max_p_mw=100), gas(price=90), turbine(min_down_h=4)],
            demand(100, 100, 100, 200, 200),
            demand(150),
        ),
        # Once started, it would run into the low load.
        (
            [gas(bus=0, price=10, max_p_mw=100), gas(price=90), turbine(min_up_h=4, min_p_mw=40)],
            demand(100, 100, 20, 20),
            demand(150),
        ),
        # A fast unit returns from a trip at once.
        (
            [coal(min_down_h=4, start_notice_min=10, on_before_h=5), gas()],
            demand(100, 100, 100, 100),
            demand(100, 100).assign(**{"gen:0 on": [1, 0]}),
        ),
        # Coal comes down in time for a stop beyond the window.
        ([coal(ramp_mw_per_min=1), gas()], demand(120, 120, 60, 20), demand(180, 180)),
    ],
)
@pytest.mark.slow
def test_short_windows_reach_what_one_market_does(units, day, later):
    whole = cleared(net := chain(units), day, update=later)
    for settings in ({}, {"day_ahead": whole}):
        ds = coupling.run_series(net, day, update=later, horizon=2, cv=0, **settings)
        assert ds.p_mw.values == approx(whole.p_mw.values, abs=1e-3)


@pytest.mark.slow
def test_a_start_after_a_failed_window_is_paid_for():
    net, day = chain([coal(start_up_cost=5000, on_before_h=-9), gas()]), demand(20, 20, 200, 200)
    ds = coupling.run_series(net, day, update=demand(20, 900), horizon=2, step=1, cv=0)
    assert ds.status[1] == "infeasible" and ds.cost[2] == approx(7000)
    assert "infeasible" in report_page(ds)


def test_a_profile_below_the_minimum_is_an_outage_and_a_load_gets_no_uplift():
    net = chain([coal(start_up_cost=500), gas()])
    load = pp.create_load(net, 1, 10, controllable=True, min_p_mw=10, max_p_mw=20)
    pp.create_poly_cost(net, load, "load", 0)
    ds = cleared(net, demand(100, 10, 100).assign(**{"gen:0 MW": [200, 30, 200]}))
    assert coal_mw(ds, "on") == [1, 0, 1] and ds.uplift.values == approx([500, 0, 0], abs=0.1)


def test_a_checkpoint_carries_the_hours(tmp_path):
    net, rows = two_days()
    options = {"horizon": 4, "cv": 0, "commitment": coupling.Commitment(look_ahead_h=0)}
    unbroken = coupling.run_series(net, rows, checkpoint=tmp_path / "saved", **options)
    sorted((tmp_path / "saved").glob("*.nc"))[-1].unlink()
    resumed = coupling.run_series(net, rows, checkpoint=tmp_path / "saved", **options)
    xr.testing.assert_identical(resumed, unbroken)
    net.gen.loc[0, "min_down_h"] = 6
    with pytest.raises(coupling.InputError, match="commitment"):
        coupling.run_series(net, rows, checkpoint=tmp_path / "saved", **options)


def test_separate_hours_and_a_sweep():
    ds = coupling.run_series(example(), demand(160, 40, 900), horizon=1, cv=0)
    assert coal_mw(ds, "on") == [True, False, False] and ds.status[2] == "infeasible"
    assert coupling.audit(example(), ds.isel(time=1)).passed
    swept = coupling.sweep(chain([coal(idle=5000), gas()]), commitment=[True, False], cv=0)
    assert swept.cost.values == approx([5000, 6000])
    assert coupling.audit(chain([coal(idle=5000), gas()]), swept.isel(commitment=1)).passed
    assert commitment_sections(ds.isel(time=[2]))[0].table is None


@pytest.mark.slow
def test_each_design_starts_what_it_needs():
    net, day, later = exporter()
    ds = coupling.compare(net, profiles=day, update=later, actual=demand(100, 130), cv=0)
    by_design = ds.total_cost.to_series()
    assert by_design[["no_trade", "cts"]].tolist() == approx([6500] * 2, abs=0.1)
    assert by_design.drop(["no_trade", "cts"]).tolist() == approx([3800] * 4, abs=0.1)
    assert ds.on.sel(unit="gen:2").sum("time").to_series().to_dict()["ntc"] == 1
    assert ds.total_realised_cost.sel(design="central") == approx(3800 - 20 * 10, abs=0.1)


@pytest.mark.slow
def test_files_reports_and_pandapower(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    net, day, trip = with_a_trip()
    net.gen["name"] = ["<b>coal", "gas", "=turbine"]
    pp.to_json(net, "net.json")
    day.to_csv("day.csv")
    trip.to_csv("trip.csv")
    command = ["run", "net.json", "--profiles", "day.csv", "--update", "trip.csv", "--cv", "0"]
    assert main([*command, "--commitment-gap", "0.01", "--samples", "20", "-o", "run.nc"]) == 0
    printed = " ".join(capsys.readouterr().out.split())
    assert "2 of 2 committable units run, with 2 starts" in printed and "can't prove" in printed
    assert main([*command, "--no-commitment", "--time-limit", "5"]) == 2

    ds = coupling.load_result("run.nc")
    assert ds.on.dtype == bool and ds.attrs["commitment_gap"] == 0.01
    assert "Which units run when" in report_page(ds) and "<b>coal" not in report_page(ds)
    legend = coupling.plot_over_time(ds, show="on").get_legend().get_texts()
    assert [text.get_text() for text in legend][2:] == ["started intraday", "tripped"]
    units = coupling.export(ds)["units"]
    assert units["on"].sum() == 8 and units["uplift [$]"].sum() == approx(350, abs=0.1)
    coupling.write_results(solved := copy.deepcopy(net), ds, time=day.index[1])
    assert solved.res_gen["on"].tolist() == [0, 1, 1]
    coupling.write_set_points(solved, ds, time=day.index[0])
    assert solved.gen.p_mw.tolist() == approx([100, 0, 0], abs=1e-3)


def test_the_columns_of_matpower_and_rts_gmlc(tmp_path):
    write_folder(tmp_path)
    units = pd.read_csv(path := next(tmp_path.rglob("gen.csv")))
    with pytest.raises(coupling.InputError, match="Start Heat Cold"):
        coupling.load_network(tmp_path, committable=True)
    times = {"Min Up Time Hr": 8, "Min Down Time Hr": 4.5}
    costs = {"Start Heat Cold MBTU": 100, "Non Fuel Start Cost $": 7, "Non Fuel Shutdown Cost $": 3}
    units.assign(**times, **costs).to_csv(path, index=False)
    net = coupling.load_network(tmp_path, committable=True)
    unit = net.gen.iloc[0]
    assert np.isnan(net.gen.start_notice_min[1])  # a combined cycle is slow
    assert unit.committable and unit.min_p_mw > 0 and unit.shut_down_cost == 3
    assert unit.start_up_cost == 100 * units["Fuel Price $/MMBTU"][0] + 7
    assert (unit.min_up_h, unit.min_down_h, unit.start_notice_min) == (8, 4.5, 60)

    text = (Path(__file__).parents[1] / "cases/two_areas.m").read_text()
    costly = re.sub(r"(gencost\s*=\s*\[\s*2)\s+0\s+0", r"\1 1500 20", text)
    (tmp_path / "case.m").write_text(costly)
    unit = coupling.load_network(tmp_path / "case.m").gen.iloc[0]
    assert (unit.start_up_cost, unit.shut_down_cost) == (1500, 20)
    with pytest.raises(coupling.InputError, match="Only rts-gmlc"):
        coupling.load_network("rts96", committable=True)


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{}, {"mechanism": "admm", "contingencies": "all"}])
def test_operators_apart_commit_as_in_one_process(tmp_path, settings):
    net, day, later = exporter()
    net.line.loc[1] = net.line.loc[0]
    net.gen["name"], net.gen.loc[0, "committable"] = "secret", True
    nets, log = coupling.split(net), tmp_path / "A.jsonl"
    own = {"B": {"profiles": day, "update": later}, "A": {"message_log": log}}
    ties, areas = Apart(tmp_path, nets).run(own, {"cv": 0.0}, **settings)
    merged = coupling.merge([*areas.values(), ties])
    expected = coupling.couple(nets, profiles={"B": day}, update={"B": later}, cv=0, **settings)
    names = "on", "day_ahead_on", "cost", "uplift", "day_ahead_lower_bound", "day_ahead_rounds"
    assert_same(merged, expected, [*names, "day_ahead_relaxed_price", "fast_start_gap"], 1e-6)
    assert_same(
        merged, coupling.settle(nets, expected), ["gain", "uplift_payment", "area_uplift"], 0.1
    )
    assert merged.on.sel(unit="gen:2").any() and coupling.audit(nets, merged).passed
    assert np.isnan(areas["A"].day_ahead_lower_bound) and "Commitment" in report_page(ties)
    assert "sketches" in areas["A"].disclosure
    assert "secret" not in log.read_text() and "gen:" not in log.read_text()


@pytest.mark.slow
def test_an_operator_may_refuse_what_commitment_discloses(tmp_path):
    own = {"B": {"profiles": EXAMPLE, "disclose": "link-rows"}}
    coordinator, _ = Apart(tmp_path, coupling.split(example())).start(own, {"cv": 0.0})
    assert "needs commitment, which area B" in str(coordinator.exception())
