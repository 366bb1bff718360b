"""One market over several periods: ramps, stores, later forecasts, and the analyses of it."""

import json

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from checks import CLEARINGS, unchanged
from grids import add_gen, add_lines, add_store, buses, two_bus

import coupling
from coupling.cli import main

#: The winter weekday of the IEEE RTS, in percent of the peak.
WEEKDAY = "67 63 60 59 59 60 74 86 95 96 96 95 95 95 93 94 99 100 100 96 91 83 73 63"
DAY = pd.DataFrame({"load": np.array(WEEKDAY.split(), float) / 100})
LATER = pd.DataFrame({"A": 1.03 * DAY["load"], "B": 0.97 * DAY["load"]})
SHORT = pd.DataFrame({"load": [0.5, 1.0, 1.2, 0.6]})


def with_stores(net):
    for bus in (118, 210, 313):
        add_store(net, bus, 150.0, 600.0, 0.92)
    return net


def small():
    """Two areas whose tie is full at the peak, with a slow unit and a store in the dear one."""
    net = two_bus(130.0, 10.0, 20.0)
    net.gen["ramp_mw_per_min"] = [np.nan, 1.5]
    add_store(net, 1, 40.0, 60.0, 0.95)
    return net


def most():
    """The ramping example of MATPOWER's MOST, with each unit in an area of its own."""
    net = buses("A", "B")
    add_lines(net, 0, 1)
    add_gen(net, 0, 25.0, high=500.0)
    add_gen(net, 1, 30.0, high=500.0, ramp_mw_per_min=50 / 60)
    pp.create_load(net, 1, 1.0)
    return net, pd.DataFrame({"load MW": [420.0, 590.0, 590.0]})


@pytest.mark.parametrize(
    ("stores", "settings", "day_ahead", "intraday"),
    [
        (False, {"cv": 0.04}, 3_428_028.78, 3_567_195.34),
        (True, {"cv": 0.04}, 3_414_174.73, 3_552_559.86),
        (True, {"cv": 0.04, "reserve": "deliverable"}, 3_414_174.73, 3_557_531.56),
        (True, {"cv": 0.02, "update": LATER}, 3_414_174.73, 3_477_733.37),
    ],
)
@pytest.mark.slow
def test_the_reference_day(uneven, stores, settings, day_ahead, intraday):
    net = with_stores(uneven) if stores else uneven
    for clear in (coupling.clear_centrally, coupling.couple):
        ds = clear(net, profiles=DAY, **{"reserve": "aggregate"} | settings)
        costs = [ds.day_ahead_total_cost, ds.total_cost, ds.cost.sum()]
        assert costs == pytest.approx([day_ahead, intraday, intraday], rel=1e-6)
        assert ds.gap <= 1e-6
        assert ds.rounds <= 12


@pytest.mark.parametrize("clear", CLEARINGS[:2])
def test_an_update_of_one_hour_is_a_changed_net_against_the_earlier_schedule(uneven, clear):
    updated = clear(
        uneven, cv=0.02, update=pd.DataFrame({"A": [1.03], "B": [0.97]}), reserve="aggregate"
    )
    area = uneven.bus.area[uneven.load.bus].to_numpy()
    uneven.load["scaling"] *= np.select([area == "A", area == "B"], [1.03, 0.97], 1.0)
    for ds in (updated, clear(uneven, cv=0.02, day_ahead=updated, reserve="aggregate")):
        costs = [ds.day_ahead_cost.sum(), ds.cost.sum()]
        assert costs == pytest.approx([160_375.53, 164_551.82], rel=1e-6)


@pytest.mark.parametrize("clear", CLEARINGS)
def test_the_example_of_most(clear):
    net, day = most()
    ds = clear(net, profiles=day, cv=0)
    np.testing.assert_allclose(ds.p_mw.sel(unit="gen:1"), [40, 90, 90], atol=0.02)
    np.testing.assert_allclose(ds.price.sel(bus=1), [25, 35, 30], atol=0.02)
    np.testing.assert_allclose(ds.period_ramp_up_dual.sel(unit="gen:1"), [0, 5, 0], atol=0.02)


def test_a_period_that_has_settled_is_not_probed_while_another_moves(uneven, tmp_path):
    """Only the last period's forecast changes, and no ramp binds."""
    day, later = pd.DataFrame({"load": [0.8] * 4}), pd.DataFrame({"load@B": [0.8, 0.8, 0.8, 0.84]})
    market, log = {"profiles": day, "update": later, "cv": 0}, tmp_path / "log.jsonl"
    ds = coupling.couple(uneven, message_log=log, **market)
    best = coupling.clear_centrally(uneven, **market)
    assert float(ds.total_cost) == pytest.approx(float(best.total_cost), rel=1e-6)
    replies = [json.loads(line)["disclosed"] for line in log.read_text().splitlines()]
    counts = [reply["counts"] for reply in replies if reply and reply["kind"] == "OfferList"]
    assert any(settled <= 2 and moving > 10 for settled, *_, moving in counts)  # one is the bound's


def test_one_period_is_the_single_market(uneven, coupled):
    ds = coupling.couple(uneven, profiles=pd.DataFrame({"load": [1.0]})).isel(time=0)
    assert float(ds.cost) == pytest.approx(float(coupled.cost), rel=1e-6)
    np.testing.assert_allclose(ds.price, coupled.price, atol=0.02)


@pytest.mark.parametrize("clear", CLEARINGS[:2])
def test_with_no_ramps_or_stores_a_day_is_its_hours(clear):
    net = two_bus(130.0, 10.0, 20.0)
    ds, hours = clear(net, profiles=SHORT), coupling.run_series(net, SHORT, mechanism="central")
    np.testing.assert_allclose(ds.cost, hours.cost, rtol=2e-6)
    np.testing.assert_allclose(ds.price, hours.price, atol=0.02)


@pytest.mark.parametrize("clear", CLEARINGS)
def test_a_store_moves_energy_between_periods_of_mixed_lengths(clear):
    """It fills its 30 MWh at 10 in two hours, and gives 24 MWh in the half hour at 50."""
    net = buses("A", "B")
    add_lines(net, 0, 1)
    add_gen(net, 0, 10.0, high=100.0), add_gen(net, 1, 50.0)
    pp.create_load(net, 1, 1.0)
    add_store(net, 1, 100.0, 30.0, 0.8, soc_percent=0.0)
    starts = pd.to_datetime(["2026-01-05 00:00", "2026-01-05 02:00"])
    day = pd.DataFrame({"load MW": [50.0, 200.0], "duration_h": [2.0, 0.5]}, starts)
    with unchanged(net):
        ds = clear(net, profiles=day, cv=0)
    np.testing.assert_allclose(ds.p_mw.sel(unit="storage:0"), [-18.75, 48], atol=0.02)
    np.testing.assert_allclose(ds.energy_mwh[:, 0], [30, 0], atol=0.02)
    np.testing.assert_allclose(ds.stored_energy_value[:, 0], [12.5, 40], atol=0.02)
    np.testing.assert_allclose([*ds.cost, ds.total_cost], [687.5, 3600, 3175], rtol=1e-4)


@pytest.mark.parametrize(("size", "least", "soc"), [(10.979604349880791, 0, 100), (100, 29, 29)])
def test_a_store_may_start_at_a_limit_however_that_rounds(size, least, soc):
    net = two_bus(500.0)
    add_store(net, 0, 20.0, size, soc_percent=soc)
    net.storage["min_e_mwh"] = least
    ds = coupling.clear_centrally(net, profiles=SHORT, cv=0)
    assert ds.initial_energy_mwh.item() == pytest.approx(least or size)


def test_a_profile_commits_units_and_the_reserve_follows_the_wind():
    net = two_bus(500.0)
    net.load["sigma_mw"] = 0.0
    pp.create_sgen(net, 0, 0.0, min_p_mw=0.0, max_p_mw=100.0, controllable=True)
    pp.create_poly_cost(net, 0, "sgen", 0.0)
    day = pd.DataFrame({"sgen:0 MW": [100, 20], "gen:1 on": [0, 1], "gen:1 min MW": [0, 250]})
    ds = coupling.couple(net, profiles=day, cv=0.1)
    np.testing.assert_allclose(ds.p_mw.sel(unit="gen:1"), [0, 250], atol=0.01)
    np.testing.assert_allclose(ds.sigma_mw.sel(area="A"), [10, 2])


def test_an_infeasible_day_names_the_period_the_area_and_the_power():
    net, day = most()
    day.index, day.iloc[1] = pd.date_range("2026-01-05", periods=3, freq="h"), 1020.0
    net.gen["ramp_mw_per_min"] = np.nan
    with pytest.raises(coupling.InfeasibleError, match=r"B at 2026-01-05 01:00 by 20\.00") as error:
        coupling.couple(net, profiles=day, cv=0)
    assert error.value.shortfall_mw == pytest.approx({"B": 20.0})


@pytest.mark.parametrize("reserve", ["aggregate", "deliverable", "as_printed"])
@pytest.mark.parametrize("mechanism", ["offers", "admm"])
@pytest.mark.slow
def test_a_linked_result_is_an_equilibrium_in_which_no_area_loses(reserve, mechanism, tmp_path):
    net, settings = small(), {"profiles": SHORT, "reserve": reserve}
    coupling.save_result(coupling.couple(net, **settings, mechanism=mechanism), tmp_path / "d.nc")
    ds, central = coupling.load_result(tmp_path / "d.nc"), coupling.clear_centrally(net, **settings)
    assert float(ds.total_cost) == pytest.approx(float(central.total_cost), rel=1e-5)
    assert coupling.audit(net, ds).passed
    assert (coupling.settle(net, ds).total_gain > -0.05).all()
    ds["energy_mwh"][1] += 5.0
    assert not coupling.audit(net, ds).passed


def test_the_papers_mechanism_nears_the_optimum_of_linked_periods():
    net = small()
    paper = coupling.Paper(capacity_rule="flow")
    with pytest.warns(coupling.NotConvergedWarning):
        ds = coupling.couple(
            net, profiles=SHORT, mechanism=paper, max_rounds=500, reserve="aggregate"
        )
    assert ds.mismatch_mw < 0.5
    central = coupling.clear_centrally(net, profiles=SHORT, reserve="aggregate")
    assert float(ds.total_cost) == pytest.approx(float(central.total_cost), rel=1e-3)


def test_an_early_stop_keeps_the_ramps_and_the_stores_balance():
    with pytest.warns(coupling.NotConvergedWarning):
        ds = coupling.couple(net := small(), profiles=SHORT, max_rounds=1, reserve="aggregate")
    assert ds.feasible
    assert coupling.audit(net, ds).infeasibility_mw < 1e-3
    assert (
        ds.lower_bound
        <= coupling.clear_centrally(net, profiles=SHORT, reserve="aggregate").cost.mean() + 1e-6
    )


def test_own_constraints_may_span_periods_and_the_model_is_the_market():
    def cap(model, data):
        model.add_constraints(model.variables["p"].sel(unit=data.unit).sum() <= 1000, name="cap")

    net, settings = small(), {"profiles": SHORT, "constraints": {"A": cap}}
    ds, model = (
        coupling.couple(net, **settings, reserve="aggregate"),
        coupling.build_model(net, **settings, reserve="aggregate"),
    )
    model.solve("highs", output_flag=False)
    assert float(ds.p_mw.sel(unit="gen:0").sum()) == pytest.approx(1000, abs=0.01)
    assert float(ds.total_cost) == pytest.approx(model.objective.value, rel=1e-6)
    assert float(ds.cap_dual) == pytest.approx(-float(model.constraints["cap"].dual), abs=0.02)
    assert coupling.audit(net, ds, constraints={"A": cap}).passed


def test_tables_set_points_and_a_stress_test():
    ds = coupling.clear_centrally(net := small(), profiles=SHORT, reserve="aggregate")
    np.testing.assert_allclose(
        coupling.export(ds)["storage"]["energy_mwh [MWh]"], ds.energy_mwh[:, 0]
    )
    coupling.write_results(net, ds, time=2)
    assert net.res_storage.p_mw[0] == pytest.approx(-float(ds.p_mw.sel(unit="storage:0", time=2)))
    chance = coupling.stress_test(small(), ds, samples=2000).shortfall_probability
    np.testing.assert_allclose(chance.sel(scope="total"), np.full((4, 2), 0.05), atol=0.015)
    with pytest.raises(coupling.InputError, match="all periods"):
        coupling.settle(small(), ds.isel(time=0))


def test_link_rows_carry_no_labels(tmp_path):
    coupling.couple(small(), profiles=SHORT, message_log=tmp_path / "log.jsonl")
    text = (tmp_path / "log.jsonl").read_text()
    assert "LinkRows" in json.dumps([json.loads(line) for line in text.splitlines()])
    assert "gen:" not in text
    assert "storage" not in text


@pytest.mark.slow
def test_the_commands(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pp.to_json(small(), "net.json")
    (
        SHORT.to_csv("day.csv", index_label="hour"),
        (1.02 * SHORT).to_csv("late.csv", index_label="hour"),
    )
    for command in (
        "run net.json --profiles day.csv --update late.csv -o a.nc",
        "run net.json --profiles late.csv --day-ahead a.nc -o b.nc",
        "series net.json --profiles day.csv --update late.csv --horizon 4 --step 4 -o c.nc",
        "report a.nc",
        "report c.nc",
    ):
        assert main(command.split()) == 0
    costs = [float(coupling.load_result(f"{name}.nc").cost.sum()) for name in "abc"]
    assert costs == pytest.approx([costs[0]] * 3, rel=2e-6)
    said = capsys.readouterr().out
    assert "One market links 4 periods" in said
    assert f"{costs[0]:,.2f}" in said
    assert all('alt="Stored energy"' in (tmp_path / f"{k}.html").read_text() for k in "ac")
