"""Reserve held as options."""

from functools import partial

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from checks import unchanged
from commitments import chain, coal, demand, gas
from days import table
from market.test_linked import DAY
from pytest import approx
from rooms import RTS_COSTS, RTS_SECURED_COSTS, Z, congested, needing, pool, two_ties, with_a_store

import coupling
from coupling import Options

pytestmark = pytest.mark.filterwarnings("ignore::coupling.errors.ResultWarning")

WAYS = {
    "central": coupling.clear_centrally,
    "offers": coupling.couple,
    "admm": partial(coupling.couple, mechanism="admm"),
}
each_way = pytest.mark.parametrize("clear", WAYS.values(), ids=WAYS)
both_ways = pytest.mark.parametrize("clear", list(WAYS.values())[:2], ids=list(WAYS)[:2])


def of_lengths(hours, **columns):
    starts = pd.Timestamp("2026-01-05") + pd.to_timedelta(np.cumsum(hours) - hours, "h")
    return pd.DataFrame({"duration_h": hours, **columns}, starts, dtype=float)


def audited(net, ds):
    audit = coupling.audit(net, ds)
    assert ds.converged.all() and audit.passed, audit.check_value.to_pandas()
    return ds


@each_way
@pytest.mark.parametrize(
    ("terms", "cost", "room_mw"),
    [
        (Options(), 2000, 50),
        (Options(trade=False), 3600, 70),
        (Options(fee=2), 2200, 50),
        (Options(fee=2, trade=False), 3880, 70),
        (Options(fee=2, correlation=1), 2280, 70),
    ],
)
@pytest.mark.slow
def test_pooling_needs_less_room(clear, terms, cost, room_mw):
    with unchanged(net := pool()):
        ds = audited(net, clear(net, reserve=terms))
    assert float(ds.cost) == approx(cost, rel=1e-5) and float(ds.p_mw.sum()) == approx(200)
    for room in (ds.reserve_up_mw, ds.reserve_down_mw):
        assert float(room.sum()) == approx(room_mw, abs=0.02)
    if not terms.trade:
        assert float(abs(ds.call_export_mw).max()) < 1e-3


@each_way
def test_an_option_on_a_full_tie_takes_the_place_of_energy(clear):
    ds = audited(net := congested(), clear(net, reserve="options"))
    assert float(ds.cost) == approx(135 * 10 + 65 * 50, rel=1e-5)
    assert (ds.tie_flow_mw.item(), ds.option_up_mw.item()) == approx((35, 25), abs=0.01)
    assert ds.call_price.sel(call="area B up", area="B") == approx(40, abs=0.02)
    assert ds.option_up_price.item() == approx(20, abs=0.02)  # the mean of 0 in A and 40 in B


@both_ways
def test_a_units_own_fee_comes_first(clear):
    net = pool(a={"reserve_cost": 0.5})
    ds = audited(net, clear(net, reserve=Options(fee=2)))
    assert ds.reserve_fees.values == approx([50 * 0.5, 50 * 2], abs=0.01)


@both_ways
def test_a_call_that_cannot_be_met_is_named_or_paid_for(clear):
    net = pool(a={"ramp_mw_per_min": 1.0}, b={"ramp_mw_per_min": 2.0})
    with pytest.raises(coupling.InfeasibleError, match=r"all areas (up|down).*5\.0") as error:
        clear(net, reserve="options")
    assert error.value.unmet_call_mw
    ds = audited(net, clear(net, reserve="options", value_of_lost_load=1000))
    unmet = ds.unmet_call_mw.sum("area").to_series()
    assert unmet[["all areas up", "all areas down"]].values == approx([5, 5], abs=0.01)
    assert float(ds.unmet_call_penalty.sum()) == approx(10_000, rel=1e-4)
    assert float(ds.cost) == approx(170 * 10 + 30 * 50, rel=1e-5)


@both_ways
@pytest.mark.parametrize(
    ("hours", "called_h"), [([1, 1], 2), ([1] * 6, 4), ([5, 5], 5), ([3, 0.5, 3], 4)]
)
@pytest.mark.slow
def test_a_store_needs_the_energy_too(clear, hours, called_h):
    """It holds 10 MW each way, for four hours or for all that there are, or a longer period."""
    day, mwh = of_lengths(hours, load=1.0), 2 * 10 * called_h
    ds = audited(net := with_a_store(mwh), clear(net, profiles=day))
    assert ds.reserve_up_mw.sel(unit="storage:0").values == approx(10, abs=0.01)
    with pytest.raises(coupling.InfeasibleError, match=r"at 2026-01-05 .* is missed by"):
        clear(with_a_store(0.95 * mwh), profiles=day)


@both_ways
def test_four_hours_may_end_within_a_period(clear):
    """The store holds 10 and then 5 MW. The first four hours take 35 MWh, and the last four 25."""
    day = of_lengths([3, 3], **{"load": 1.0, "load@B sigma MW": np.array([40, 35]) / Z})
    audited(net := with_a_store(2 * 35), clear(net, profiles=day))
    with pytest.raises(coupling.InfeasibleError):
        clear(with_a_store(2 * 34), profiles=day)


@each_way
def test_a_stores_room_saves_fees_as_far_as_its_energy_lasts(clear):
    """Its 70 MWh hold 17.5 MW for four hours, up and down together, of the 80 that are needed."""
    net = with_a_store(70)
    net.gen.loc[0, ["ramp_mw_per_min", "reserve_cost"]] = np.nan, 5.0
    ds = audited(net, clear(net, profiles=of_lengths([3, 3], load=1.0)))
    assert float(ds.total_cost) == approx(6 * (2000 + 5 * (80 - 17.5)), rel=2e-6)


@both_ways
def test_wind_errs_in_its_available_power(clear):
    net = needing(pool(a={"max_p_mw": 120}), 0, 0)
    wind = pp.create_sgen(net, 0, 80, min_p_mw=0, max_p_mw=80, controllable=True, type="WP")
    pp.create_poly_cost(net, wind, "sgen", 0)
    net.sgen["sigma_mw"] = 20 / Z
    ds = audited(net, clear(net, reserve="options"))
    assert float(ds.cost) == approx(1200, rel=1e-5)
    moves = ds.call_p_mw.sel(call="area A up").to_series()
    assert (moves["sgen:0"], moves["gen:1"]) == approx((-20, 20), abs=0.02)


@both_ways
def test_a_wind_farm_in_a_calm_need_not_take_the_wind_that_comes(clear):
    """The other units are at their minimum, so nothing else could give way."""
    net = needing(pool(a={"min_p_mw": 100}, b={"min_p_mw": 100}), 0, 0)
    wind = pp.create_sgen(net, 0, 0, min_p_mw=0, max_p_mw=0, controllable=True, type="WP")
    pp.create_poly_cost(net, wind, "sgen", 0)
    net.sgen["sigma_mw"] = 20 / Z
    ds = audited(net, clear(net, reserve="options"))
    assert ds.call_error_mw.sel(call="area A down", area="A") == approx(-20)
    assert abs(ds.call_p_mw.sel(call="area A down")).max() < 0.02


@both_ways
def test_calls_withstand_the_same_outages_as_the_schedule(clear):
    ds = audited(net := two_ties(), clear(net, contingencies="all"))
    assert ds.secure and float(ds.tie_flow_mw.sum()) == approx(35, abs=0.01)
    assert float(ds.option_up_mw.sum()) == approx(25, abs=0.01)


@both_ways
@pytest.mark.parametrize(
    ("most_mw", "trade", "missed_mw"),
    [(90, True, 10), (90, False, 10), (70, False, 30)],
    ids=["intact it is met", "only an overload would meet it", "intact it is missed by less"],
)
def test_a_call_that_an_outage_defeats_is_named(clear, most_mw, trade, missed_mw):
    """B's call asks for 160 MW in all. After an outage it has 60 MW, and its own unit's."""
    net = two_ties(max_p_mw=most_mw, ramp_mw_per_min=10.0)
    net.load.loc[0, "sigma_mw"], net.load.loc[1, "p_mw"] = 0.0, 120.0
    message = rf"after the outages.* 'area B up' is missed by {missed_mw}\.00 MW"
    with pytest.raises(coupling.InfeasibleError, match=message):
        clear(net, reserve=Options(trade=trade), contingencies="all")


@each_way
def test_a_call_may_turn_a_lossy_link_round(clear):
    """A's unit is full, and sends B 10 MW. In A's call of 30 MW, B must send it 20."""
    net = needing(pool(a={"max_p_mw": 110}), 30, 0)
    net.line["in_service"] = False
    for ends in ((0, 1), (1, 0)):
        pp.create_dcline(net, *ends, 1, 10, 0, 1, 1, max_p_mw=200)
    ds = audited(net, clear(net))
    assert ds.tie_flow_mw.values == approx([10, 0], abs=0.01)
    in_call = ds.tie_flow_mw + ds.call_tie_flow_mw.sel(call="area A up")
    assert in_call.values == approx([0, 20 / 0.9], abs=0.01)


@both_ways
def test_a_unit_is_committed_for_its_room(clear):
    units = [coal(max_p_mw=120), gas(min_p_mw=10, committable=True, start_up_cost=100)]
    net, day = needing(chain(units), 0, 30), demand(100, 100)
    ds = audited(net, clear(net, reserve="options", profiles=day))
    assert ds.on.values.all() and ds.p_mw.values == approx(np.array([[90, 10]] * 2), abs=0.01)
    plain = clear(needing(net, 0, 0), reserve="options", profiles=day)
    assert not plain.on.sel(unit="gen:1").any()


@both_ways
def test_errors_may_differ_by_period(clear):
    day = table({"load": [1, 1, 1], "load@B sigma MW": np.array([40, 20, 10]) / Z})
    ds = audited(net := congested(), clear(net, reserve="options", profiles=day))
    assert ds.required_reserve_mw.sel(area="B").values == approx([40, 20, 10])
    assert ds.tie_flow_mw.values.ravel() == approx([35, 55, 60], abs=0.01)


def test_each_model_of_errors_states_its_needs():
    past = pd.DataFrame({"area:B": np.linspace(-10, 40, 501)})
    net, models = pool(), {"A": coupling.DistributionFree(), "B": coupling.Empirical(past, 0.5)}
    ds = audited(net, coupling.couple(net, reserve="options", uncertainty=models))
    assert ds.required_reserve_mw.values == approx([30 / Z * 19**0.5, 37.5], abs=0.11)
    assert ds.required_down_mw.sel(area="B") == approx(7.5, abs=0.11)


def test_past_errors_count_by_lead_and_level(tmp_path):
    spread = np.linspace(-1, 1, 201)
    errors = pd.DataFrame({"area:B": np.concatenate([10 * spread, 20 * spread, 40 * spread])})
    by_lead = coupling.Empirical(errors, 0.5, lead_h=np.repeat([0, 1, 6], 201))
    forecasts = pd.DataFrame({"area:B": np.repeat([50.0, 80.0, 110.0], 201)})
    by_level = coupling.Empirical(errors, 0.5, forecasts=forecasts)
    net, day = pool(), table({"load@B": [0.5, 0.8, 1.0]})
    for model in (by_lead, by_level):
        ds = coupling.couple(net, reserve="options", profiles=day, uncertainty={"B": model})
        assert ds.required_reserve_mw.sel(area="B").values == approx([9, 18, 36], rel=0.02)
        coupling.save_result(ds, tmp_path / "day.nc")
        ds = audited(net, coupling.load_result(tmp_path / "day.nc"))
        assert coupling.stress_test(net, ds, samples=20).sizes["time"] == 3


@both_ways
def test_one_area_and_no_errors(clear):
    net = pool()
    assert float(clear(needing(net, 0, 0), reserve="options").cost) == approx(2000)
    ds = audited(needing(net, 30, 40), clear(net, areas=1, reserve=Options(fee=1)))
    assert float(ds.cost) == approx(2000 + 2 * 70)


@both_ways
def test_no_area_loses_against_its_own_reserve(clear):
    settled = coupling.settle(net := pool(), clear(net, reserve=Options(fee=2)))
    assert float(settled.cost_with_own_reserve.sum()) == approx(3880, rel=1e-5)
    assert float(settled.option_gain.sum()) == approx(3880 - 2200, rel=1e-4)
    assert (settled.option_gain > -0.01).all()
    assert float(settled.option_payment.sum()) == approx(0, abs=1e-6)


def test_it_says_so_where_no_schedule_holds_own_reserve():
    ds = coupling.couple(net := congested(), reserve="options")
    with pytest.warns(coupling.CouplingWarning, match="own reserve"):
        assert coupling.settle(net, ds).option_gain.isnull().all()


@pytest.mark.parametrize("name", ["reserve_up_mw", "option_up_mw", "call_p_mw", "call_flow_mw"])
def test_the_audit_finds_options_that_do_not_suffice(name):
    ds = coupling.clear_centrally(net := congested(), reserve="options")
    audit = coupling.audit(net, ds.assign({name: 0.8 * ds[name]}))
    assert not audit.passed and audit.call_violation_mw > 1


def test_the_audit_finds_a_call_that_overloads_a_line_after_an_outage():
    """Its answer takes all 40 MW from A, which the intact grid could carry."""
    ds = coupling.clear_centrally(net := two_ties(), contingencies="all")
    ds.call_p_mw.loc["area B up"], ds.call_flow_mw.loc["area B up"] = [40, 0], [20, 20]
    ds.reserve_up_mw[0], ds.option_up_mw[:] = 50, 20
    audit = coupling.audit(net, ds)
    assert not audit.passed and audit.call_violation_mw == approx(35 + 40 - 60, abs=0.01)


def test_the_audit_finds_room_that_a_store_cannot_keep_up_for_four_hours():
    ds = coupling.clear_centrally(net := with_a_store(80), profiles=table({"load": [1] * 4}))
    ds.reserve_up_mw.loc[{"unit": "storage:0"}] = 12
    audit = coupling.audit(net, ds)
    assert not audit.passed and audit.call_violation_mw == approx(4 * 12 - 40, abs=0.01)


@pytest.mark.parametrize(
    ("names", "check"),
    [
        ("call_price", "bookkeeping"),
        ("call_bus_price", "kkt"),
        ("call_outage_dual", "kkt"),
        ("call_price call_bus_price call_tie_price call_outage_dual", "regret"),
    ],
)
def test_the_audit_finds_wrong_prices_of_calls(names, check):
    ds = coupling.clear_centrally(net := two_ties(), contingencies="all")
    audit = coupling.audit(net, ds.assign({name: 0.5 * ds[name] for name in names.split()}))
    assert not audit.check_passed.sel(check=check)


@pytest.mark.parametrize(
    ("run", "message"),
    [
        (lambda: Options(fee=-1), "fee"),
        (lambda: Options(correlation=2), "correlation"),
        (lambda: Options(trade="no"), "trade"),
        (lambda: coupling.couple(pool(), reserve="options", activation_min=-1), "activation_min"),
        (lambda: coupling.couple(pool(), reserve="options", mechanism="paper"), "offers"),
        (lambda: coupling.couple(pool(a={"reserve_cost": -1}), reserve="options"), "gen 0"),
        (lambda: coupling.build_model(pool(), reserve="options"), "calls"),
    ],
)
def test_bad_input_is_named(run, message):
    with pytest.raises(coupling.InputError, match=message):
        run()


@pytest.mark.slow
def test_series_sweeps_and_checkpoints(tmp_path):
    net, day = congested(), table({"load": [1, 0.9, 0.95]})
    whole = coupling.couple(net, reserve=Options(fee=1), profiles=day)
    for k, windows in enumerate([{}, {"horizon": 2}]):
        run = partial(coupling.run_series, net, day, reserve=Options(fee=1), **windows)
        series = run(checkpoint=tmp_path / str(k))
        assert series.cost.values == approx(whole.cost.values, rel=1e-5)
        assert series.option_up_mw.values.ravel() == approx(25, abs=0.01)
        assert run(checkpoint=tmp_path / str(k)).cost.equals(series.cost)
    swept = coupling.sweep(pool(), reserve=["deliverable", "options", Options(trade=False)])
    assert swept.cost.values == approx([5500, 2000, 3600], rel=1e-5)
    coupling.save_result(swept, tmp_path / "swept.nc")


def test_compare_takes_options():
    compared = coupling.compare(congested(), reserve="options")
    assert compared.cost.sel(design="coupled") == approx(4600, rel=1e-5)
    assert not (compared.cost < 4600 - 0.1).any()


def test_areas_that_do_not_trade_share_no_room():
    net = pool(a={"max_p_mw": 300}, b={"reserve_cost": 3})
    net.poly_cost["cp2_eur_per_mw2"] = [0.2, 0.0]  # so that each area serves its own load
    compared = coupling.compare(net, ["no_trade", "central"], reserve="options")
    assert compared.cost.values == approx([8000 + 3 * 2 * 40, 8000], rel=1e-6)


def test_the_schedule_is_written_back_as_it_is():
    ds = coupling.couple(net := congested(), reserve="options")
    coupling.write_results(net, ds)
    assert net.res_gen.p_mw.values == approx([135, 65], abs=0.01)


@pytest.mark.slow
@each_way
@pytest.mark.parametrize(("settings", "fee", "own", "traded"), RTS_COSTS)
def test_rts(uneven, clear, settings, fee, own, traded):
    for trade, cost in ((False, own), (True, traded)):
        run = partial(clear, uneven, reserve=Options(fee, trade), **settings)
        if cost is None:
            with pytest.raises(coupling.InfeasibleError, match=r"area [ABC]"):
                run()
        else:
            ds = audited(uneven, run())
            assert float(ds.cost) == approx(cost, rel=2e-6)
            assert ds.rounds <= 30 or clear is WAYS["admm"]


@pytest.mark.slow
@each_way
@pytest.mark.parametrize(("settings", "cost"), RTS_SECURED_COSTS)
def test_rts_with_outages(uneven, clear, settings, cost):
    ds = clear(uneven, contingencies="all", emergency_rating=1.1, **settings)
    assert float(audited(uneven, ds).cost) == approx(cost, rel=2e-6)


@pytest.mark.slow
@each_way
def test_rts_on_a_winter_weekday_with_a_fee(uneven, clear):
    ds = clear(uneven, profiles=DAY, cv=0.04, reserve=Options(fee=5))
    assert ds.converged and float(ds.total_cost) == approx(3_491_993.49, rel=2e-6)
