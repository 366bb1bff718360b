"""A store gives no more than it holds, runs one way at a time, and keeps what costs nothing."""

import itertools

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from apart import Apart
from pytest import approx
from scipy.optimize import linprog
from small_nets import gen, hours, pair, store

import coupling

pytestmark = pytest.mark.filterwarnings("error::coupling.CouplingWarning")
LOSSY = {"charge_efficiency": 0.8, "discharge_efficiency": 0.8}
WAYS = {
    "central": coupling.clear_centrally,
    "offers": coupling.couple,
    "admm": lambda net, **settings: coupling.couple(net, mechanism="admm", **settings),
    "separate": lambda net, **settings: coupling.couple(coupling.split(net), **settings),
}
each_way = pytest.mark.parametrize("clear", WAYS.values(), ids=WAYS)


def assert_one_way(ds):
    assert float(np.minimum(ds.charge_mw, ds.discharge_mw).max()) < 1e-3


@each_way
def test_a_store_does_not_charge_and_discharge_at_once(clear):
    net = pair(-50)
    store(net, 1, 100, 100, **LOSSY)
    ds = clear(net, profiles=hours(100), cv=0)
    assert (float(ds.day_ahead_total_cost), float(ds.total_cost)) == approx((-5000,) * 2, rel=1e-5)
    assert_one_way(ds)


def least_one_way_cost(prices, load, first_mwh, second_price):
    """Over all directions of a store of 100 MWh and 50 MW. The cheap unit has 120 MW."""
    count, costs = len(prices), []
    eye, zero, total = np.eye(count), np.zeros((count, count)), np.tri(count)
    stored = np.hstack([zero, zero, 0.8 * total, -total / 0.8])
    least = np.append(np.full(count - 1, first_mwh), 0.0)
    for charges in itertools.product((0, 1), repeat=count):
        sizes = [120] * count + [500] * count + [50 * u for u in charges]
        found = linprog(
            np.concatenate([prices, np.full(count, second_price), np.zeros(2 * count)]),
            np.vstack([stored, -stored]),
            np.append(np.full(count, 100 - first_mwh), least),
            np.hstack([eye, eye, -eye, eye]),
            load,
            [(0, mw) for mw in sizes + [50 - 50 * u for u in charges]],
        )
        costs += [found.fun] * found.success
    return min(costs)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("way", ["central", pytest.param("offers", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_the_directions_are_the_best_of_all(seed, way):
    random = np.random.default_rng(seed)
    prices = random.choice([-60.0, -20.0, 0.0, 15.0], 5)
    load, percent = random.uniform(30, 130, 5), random.choice([60, 100])
    net = pair()
    gen(net, 0, 1, most=120), gen(net, 1, 40), store(net, 1, 100, percent, **LOSSY)
    ds = WAYS[way](net, profiles=hours(*load, **{"gen:0 cost": prices}), cv=0)
    assert float(ds.total_cost) == approx(least_one_way_cost(prices, load, percent, 40), rel=1e-4)
    assert_one_way(ds)
    assert coupling.audit(net, ds).passed


@pytest.mark.parametrize("way", ["central", "offers"])
def test_a_day_of_negative_prices_is_proved_nearly_best(way):
    """The store burns what it can by turns: it gives 32 MW for each hour in which it takes 50."""
    net = pair(-50)
    store(net, 1, 100, 100, **LOSSY)
    ds = WAYS[way](net, profiles=hours(*[100] * 12), cv=0)
    assert float(ds.total_cost) == approx(-50 * (1200 + 7 * 18), rel=1e-5)
    assert 0 <= float(ds.gap) < 1e-4
    assert_one_way(ds)


def test_a_surplus_that_only_burning_could_take_is_infeasible():
    net = pair()
    gen(net, 0, 10, least=105), store(net, 1, 100, 100, **LOSSY)
    with pytest.raises(coupling.InfeasibleError) as error:
        coupling.couple(net, profiles=hours(100), cv=0)
    assert sum(error.value.surplus_mw.values()) == approx(5, abs=0.01)


@pytest.mark.parametrize("day_ahead", ["joint", "coupled"])
@pytest.mark.slow
def test_a_commitment_does_not_count_on_burning(day_ahead):
    """Coal's least output is 5 MW too many, and the store is full."""
    net = pair()
    gen(net, 0, 10, least=105, committable=True), gen(net, 1, 50), store(net, 1, 100, 100, **LOSSY)
    ds = coupling.couple(net, profiles=hours(100), cv=0, day_ahead=day_ahead)
    assert float(ds.total_cost) == approx(5000, rel=1e-5)


def test_the_audit_fails_a_store_that_runs_both_ways():
    net = pair(0)
    store(net, 1, 100, 50)
    ds = coupling.couple(net, profiles=hours(100, 100), cv=0)
    assert coupling.audit(net, ds).passed
    ds["charge_mw"][0] += 5
    ds["discharge_mw"][0] += 5
    assert not coupling.audit(net, ds).check_passed.sel(check="feasibility")


@pytest.mark.parametrize("mechanism", ["offers", "admm", "central"])
def test_a_reservoir_with_room_keeps_its_water(mechanism):
    """It holds 500 + 1200 - 240 MWh at midnight, and the second day needs 2400."""
    net = pair()
    gen(net, 1, 90), store(net, 0, 2000, 25, mw=100, max_p_mw=0, inflow_mw=50.0, last_charge="free")
    days = hours(*[10] * 24, *[100] * 24, **{"storage:0 inflow MW": [50] * 24 + [0] * 24})
    series = coupling.run_series(net, days, horizon=24, cv=0, mechanism=mechanism)
    assert float(series.cost.sum()) == approx(940 * 90, rel=1e-4)
    assert float(series.gain.sum()) == approx(0, abs=1)
    assert float(series.spill_mw.sum()) == approx(0, abs=0.01)


def test_in_real_time_a_reservoir_spills_less_once_it_has_room():
    """It is full, and was to spill 40 of its 50 MW. Then it gives 30 MW more than planned."""
    net = pair()
    store(net, 0, 100, 100, mw=100, max_p_mw=0, inflow_mw=50.0)
    ds = coupling.couple(net, profiles=hours(10), actual=hours(40), cv=0)
    assert float(ds.realised_energy_mwh[0, 0]) == approx(100, abs=0.01)


def windy(**columns):
    """A has free wind, and B a store of 100 MWh that holds 20."""
    net = pair()
    gen(net, 0, 0, most=200, type="wind"), gen(net, 1, 90), store(net, 1, 100, 20, **columns)
    return net


@each_way
@pytest.mark.parametrize("columns", [{}, LOSSY, {"last_charge": "free"}])
@pytest.mark.slow
def test_a_store_takes_a_neighbours_wind_that_would_be_curtailed(clear, columns):
    ds = clear(net := windy(**columns), profiles=hours(100, 100, 100), cv=0)
    last = ds.isel(time=-1, storage=0)
    assert (float(last.day_ahead_energy_mwh), float(last.energy_mwh)) == approx((100, 100), abs=0.1)
    assert float(ds.total_cost) == approx(0, abs=0.01)
    assert float(abs(ds.price).max()) < 1e-3
    assert_one_way(ds)
    assert clear is WAYS["separate"] or coupling.audit(net, ds).passed


@pytest.mark.parametrize("reserve", ["deliverable", "options"])
@pytest.mark.parametrize("way", ["central", "offers"])
def test_a_store_takes_wind_that_only_an_update_brings(way, reserve):
    day, later = (hours(100, 100, 100, **{"gen:0 MW": [mw] * 3}) for mw in (100, 200))
    ds = WAYS[way](net := windy(), profiles=day, update=later, cv=0.01, reserve=reserve)
    assert float(ds.energy_mwh[-1, 0]) == approx(100, abs=0.1)
    assert coupling.audit(net, ds).passed


def test_each_design_that_trades_keeps_the_wind_for_the_next_day():
    """Only the update brings wind, in the first day. It fills the store, which then gives 100."""
    rows = pd.DataFrame(
        {"load": 1.0, "gen:0 MW": 0.0}, pd.date_range("2031", periods=4, freq="12h")
    )
    later = rows.assign(**{"gen:0 MW": [200, 200, 0, 0]})
    designs = ["ntc", "flow_based", "coupled", "central"]
    ds = coupling.compare(windy(last_charge="free"), designs, profiles=rows, update=later, cv=0)
    assert (12 * ds.cost.sum("time")).values == approx(90 * (2400 - 100), rel=1e-5)


def test_a_store_keeps_what_a_unit_gives_at_the_same_cost():
    net = pair(10)
    store(net, 1, 100, 80, discharge_cost=10.0, last_charge="free")
    ds = coupling.couple(net, profiles=hours(100, 100), cv=0)
    assert (float(ds.total_cost), float(ds.energy_mwh[-1, 0])) == approx((2000, 80), abs=0.01)


@pytest.mark.slow
def test_operators_apart_direct_and_fill_their_stores(tmp_path):
    net = windy(**LOSSY)
    pp.create_storage(net, 0, 0, 30, soc_percent=100, min_p_mw=-20, max_p_mw=20, controllable=True)
    net.storage.loc[1, list(LOSSY)] = 0.8
    prices = hours(0, 0, 0, **{"gen:0 cost": [-30, 0, 0]}).drop(columns="load:0 MW")
    own = {"A": {"profiles": prices}, "B": {"profiles": hours(100, 100, 100)}}
    _, areas = Apart(tmp_path, coupling.split(net)).run(own, {"cv": 0})
    ds = coupling.merge(areas.values())
    assert float(ds.total_cost) == approx(-30 * 150, rel=1e-4)
    assert sorted(ds.energy_mwh[-1].values) == approx([30, 100], abs=0.1)
    assert_one_way(ds)


@each_way
@pytest.mark.parametrize(
    ("percent", "columns", "mw"),
    [(0, {}, 0), (100, {}, 10), (100, LOSSY, 8), (50, {"min_e_mwh": 2, "inflow_mw": 4.0}, 7)],
)
def test_in_a_lone_hour_a_store_gives_what_it_holds(clear, percent, columns, mw):
    net = pair(10)
    store(net, 1, 10, percent, **columns)
    assert float(clear(net, cv=0).cost) == approx(10 * (100 - mw), abs=0.01)


def test_in_a_lone_hour_a_store_takes_what_it_has_room_for():
    net = pair(-10)
    store(net, 1, 10, 60, **LOSSY)
    ds = coupling.couple(net, cv=0)
    assert float(ds.p_mw.sel(unit="storage:0")) == approx(-5, abs=0.01)
    assert coupling.audit(net, ds).passed
    assert float(coupling.sweep(net, cv=[0]).cost[0]) == approx(-1050, abs=0.01)


@pytest.mark.parametrize("function", [coupling.couple, coupling.check])
def test_a_store_with_no_first_charge_is_refused_by_name(function):
    net = pair(10)
    store(net, 1, 10, np.nan)
    with pytest.raises(coupling.InputError, match="storage 0, soc_percent"):
        function(net)


@pytest.mark.parametrize(("step", "mw"), [("h", 10), ("2h", 5), ("15min", 40)])
def test_a_row_that_stands_alone_draws_the_first_charge_over_its_length(step, mw):
    net = pair(10)
    store(net, 1, 10, 100)
    rows = hours(100, 100).set_index(pd.date_range("2031-02-03", periods=2, freq=step))
    series = coupling.run_series(net, rows, horizon=1, cv=0)
    assert series.p_mw.sel(unit="storage:0").values == approx([mw, mw], abs=0.01)


@pytest.mark.parametrize("balancing", [None, "coupled"])
def test_an_empty_store_gives_nothing_to_what_happens_in_a_lone_row(balancing):
    net = pair()
    gen(net, 0, 10, most=100), store(net, 1, 10, 0)
    given = {"profiles": hours(100), "actual": hours(130), "value_of_lost_load": 1000}
    ds = coupling.compare(net, ["central"], horizon=1, cv=0, balancing=balancing, **given)
    assert float(ds.realised_cost.sum()) == approx(1000 + 30 * 1000, rel=1e-6)
