"""Units that the day-ahead market starts and stops, centrally and by area.

`python -m market.test_commitment 100`, in `tests/`, checks that many seeded cases.
"""

import warnings

import numpy as np
import pandapower as pp
import pytest
from checks import count_outcomes, unchanged
from commitments import Case, chain, coal, demand, gas, least_cost, random_case, reference_net
from days import add_store
from grids import two_bus
from pytest import approx

import coupling
from coupling.model import committing

both_ways = pytest.mark.parametrize("day_ahead", ["joint", "coupled"])
EXAMPLE = demand(160, 40, 150, 150)


def example(**columns):
    return chain([coal(start_up_cost=500, min_down_h=2, **columns), gas()])


def cleared(net, profiles, **settings):
    """The result, once it has passed the audit."""
    ds = coupling.couple(net, profiles=profiles, **{"cv": 0} | settings)
    audited = coupling.audit(net, ds, constraints=settings.get("constraints"))
    assert audited.passed, audited.check_value.to_pandas()
    return ds


def coal_mw(ds, name="day_ahead_p_mw"):
    return ds[name].sel(unit="gen:0").values.tolist()


@both_ways
@pytest.mark.slow
def test_the_small_example(day_ahead):
    with unchanged(net := example()):
        ds = cleared(net, EXAMPLE, day_ahead=day_ahead)
    assert coal_mw(ds) == approx([160, 0, 0, 150], abs=1e-4)
    assert ds.day_ahead_on.values.T.tolist() == [[True, False, False, True], [True] * 4]
    assert ds.on.dims == ("time", "unit") and (ds.on == ds.day_ahead_on).all()
    for cost in (ds.day_ahead_cost, ds.cost):
        assert cost.values == approx([1600, 2000, 7500, 2000], abs=0.01)
    assert ds.day_ahead_price.sel(bus=1).values == approx([10, 50, 50, 10], abs=0.01)
    assert ds.uplift.values == approx([500, 0], abs=0.1)
    assert ds.day_ahead_uplift.values == approx([500, 0], abs=0.1)
    assert coupling.settle(net, ds).area_uplift.values == approx([500, 0], abs=0.1)
    # Relaxed, coal is two thirds on in the second hour. Each MW there saves a sixtieth of a start.
    relaxed = ds.day_ahead_relaxed_price.sel(bus=1)
    # By area, the rounds stop at a mean error over 8 entries of 4 % of the price level, 32.
    accuracy = 1e-6 if day_ahead == "joint" else 0.04 * 32 * 8**0.5
    assert relaxed[:2].values == approx([10, 10 - 500 / 60], abs=accuracy)
    assert ds.day_ahead_lower_bound == approx(13_100 * (1 - float(ds.day_ahead_gap)))
    assert 0 <= ds.day_ahead_gap <= (0.002 if day_ahead == "joint" else 0.01)


def test_commitment_false_ignores_the_columns():
    with pytest.raises(coupling.InfeasibleError, match="least possible output"):
        coupling.couple(example(), profiles=EXAMPLE, cv=0, commitment=False)
    ds = cleared(example(), demand(160, 70), commitment=False)
    assert "on" not in ds and ds.total_cost == approx(2300)


@both_ways
@pytest.mark.parametrize(
    "columns, profiles, expected_mw",
    [
        # Three of its five hours up are served, so it runs for two more, at a loss.
        ({"price": 70, "min_up_h": 5, "on_before_h": 3}, demand(99, 99, 99), [60, 60, 0]),
        ({"min_down_h": 3, "on_before_h": -1.5}, demand(99, 99, 99), [0, 0, 99]),
        # The end cuts its time up short.
        ({"min_up_h": 8, "on_before_h": -9}, demand(10, 99, 99), [0, 99, 99]),
        ({"min_up_h": 2, "on_before_h": -9}, demand(10, 99, 10), [0, 0, 0]),
        # A free first state may change at once.
        ({"min_up_h": 8, "start_up_cost": 1e6}, demand(99, 10, 99), [99, 0, 0]),
        # Its ramp is below its minimum, which it makes when it starts and before it stops.
        ({"ramp_mw_per_min": 0.5}, demand(0, 200, 200, 200, 0), [0, 60, 90, 60, 0]),
        ({"ramp_mw_per_min": 1.5, "on_before_h": -1}, demand(200, 200, 200, 0), [90, 180, 90, 0]),
        # 40 minutes are three quarters of an hour, and just two periods of 20 minutes.
        ({"min_down_h": 2 / 3}, demand(200, 0, 99, 99, 99, step="15min"), [200, 0, 0, 0, 99]),
        ({"min_down_h": 2 / 3}, demand(120, 0, 99, 99, step="20min"), [120, 0, 0, 99]),
        ({"idle": 3000}, demand(70, 80), [0, 80]),
    ],
)
@pytest.mark.slow
def test_each_rule(columns, profiles, expected_mw, day_ahead):
    ds = cleared(chain([coal(**columns), gas()]), profiles, day_ahead=day_ahead)
    assert coal_mw(ds) == approx(expected_mw, abs=1e-3)


def test_a_start_and_a_stop_cost_the_same_in_a_short_period():
    net = chain([coal(start_up_cost=100, shut_down_cost=30, on_before_h=-2, idle=8), gas()])
    ds = cleared(net, demand(100, 10, step="15min"))
    assert ds.day_ahead_cost.values == approx([1000 + 8 + 4 * 100, 500 + 4 * 30])
    assert ds.uplift.sel(unit="gen:0") == approx(100 + 30 + 8 / 4, abs=0.01)


@both_ways
def test_one_hour(day_ahead):
    net = chain([coal(start_up_cost=500, on_before_h=-3, ramp_mw_per_min=1.25), gas()])
    ds = cleared(net, None, day_ahead=day_ahead)
    assert ds.p_mw.values == approx([75, 25], abs=1e-3) and ds.on.dims == ("unit",)
    assert ds.cost == approx(750 + 500 + 1250)


def test_squares_are_exact_and_their_bound_is_true():
    net = chain([coal(square=0.2, idle=1000), gas(square=0.05, max_p_mw=1e9)])
    ds = cleared(net, demand(150, 62), commitment=coupling.Commitment(gap=0))
    first = 1000 + 10 * 110 + 0.2 * 110**2 + 50 * 40 + 0.05 * 40**2
    second = 1000 + 10 * 62 + 0.2 * 62**2
    assert ds.day_ahead_total_cost == approx(first + second, rel=1e-7) and ds.day_ahead_gap < 2e-6


def test_a_piecewise_cost_falls_away_whole():
    net = chain([coal(), gas()])
    net.poly_cost.drop(index=0, inplace=True)
    pp.create_pwl_cost(net, 0, "gen", [[-50, -10, 5], [-10, 100, 10], [100, 200, 60]])
    ds, all_on = cleared(net, demand(150, 20)), cleared(net, demand(150), commitment=False)
    assert ds.cost.values == approx([all_on.cost.item(), 20 * 50])


@both_ways
def test_a_store_keeps_a_unit_on(day_ahead):
    add_store(net := example(), 1, 30, 100, 0)
    ds = cleared(net, EXAMPLE, day_ahead=day_ahead)
    assert ds.on.all() and ds.total_cost == approx(5000, rel=1e-6)


@both_ways
@pytest.mark.slow
def test_lost_load_and_a_users_constraint(day_ahead):
    def cap(model, data):
        large = data.unit[data.max_p_mw.min("time") > 150]  # whether or not it runs
        model.add_constraints(model.variables["p"].sel(unit=large).sum() <= 190, name="fuel")

    net = chain([coal(), gas(max_p_mw=20)])
    settings = {"value_of_lost_load": 1000, "constraints": {"A": cap}, "day_ahead": day_ahead}
    ds = cleared(net, demand(100, 50, 120), **settings)
    assert ds.on.sel(unit="gen:0").values.tolist() == [True, False, True]
    assert ds.total_cost == approx(190 * 10 + 50 * 50 + 30 * 1000, rel=1e-6)


@both_ways
@pytest.mark.slow
def test_security_commits_a_unit_behind_the_ties(day_ahead):
    net = chain([gas(bus=0, price=10), coal(bus=1, price=30, idle=100)], tie_mw=100)
    net.line.loc[1] = net.line.loc[0]
    settings = {"profiles": demand(80, 150), "day_ahead": day_ahead}
    assert not cleared(net, **settings).on.sel(unit="gen:1").any()
    ds = cleared(net, **settings, contingencies="all")
    assert ds.secure and ds.p_mw.sel(unit="gen:1").values == approx([0, 60], abs=1e-3)


@both_ways
def test_a_planned_outage_overrides_the_first_hours_up(day_ahead):
    net = chain([coal(min_up_h=9, on_before_h=1, min_down_h=2), gas()])
    profiles = demand(99, 99, 99, 99).assign(**{"gen:0 on": [1, 0, 1, 1]})
    assert coal_mw(cleared(net, profiles, day_ahead=day_ahead)) == approx([99, 0, 0, 99], abs=1e-3)


def test_a_schedule_that_is_given():
    earlier = cleared(example(), EXAMPLE)
    again = cleared(example(), demand(160, 70, 150, 150), day_ahead=earlier)
    assert coal_mw(again, "p_mw") == approx([160, 0, 0, 150], abs=1e-3)
    (net := example()).gen["p_mw"] = [0.0, 100.0]
    assert cleared(net, None, day_ahead="net").on.values.tolist() == [False, True]


@both_ways
@pytest.mark.slow
def test_a_day_that_no_commitment_can_serve(day_ahead):
    net = chain([coal(min_down_h=2), gas(max_p_mw=50)])
    message = r"area A at 2026-01-05 01:00 by 60\.00 MW.*min_down_h"
    with pytest.raises(coupling.InfeasibleError, match=message) as error:
        coupling.couple(net, profiles=demand(160, 0, 150, 150), cv=0, day_ahead=day_ahead)
    assert error.value.by_period


@pytest.mark.parametrize(
    "columns, message",
    [
        ({"min_up_h": -1}, "gen 0, min_up_h: negative"),
        ({"start_up_cost": np.inf}, "gen 0, start_up_cost: beyond"),
        ({"on_before_h": 0}, "gen 0, on_before_h: zero"),
        ({"max_p_mw": np.nan}, "gen 0, max_p_mw: missing"),
        ({"min_p_mw": -5}, "gen 0, min_p_mw: missing or negative"),
        ({"min_down_h": "long"}, "gen 0, min_down_h: not a number"),
        ({"committable": "yes"}, "gen 0, committable: neither"),
        ({"controllable": False}, "gen 0, committable: it is not controllable"),
    ],
)
def test_columns_that_contradict(columns, message):
    net = chain([coal(), gas()])
    for name, value in columns.items():
        net.gen[name] = [value, net.gen[name][1] if name in net.gen else np.nan]
    with pytest.raises(coupling.InputError, match=message):
        coupling.couple(net)


def test_other_bad_input():
    add_store(net := example(), 1, 10, 10, 50, committable=True)
    with pytest.raises(coupling.InputError, match="storage 0, committable: only a unit that"):
        coupling.couple(net)
    with pytest.raises(coupling.InputError, match=r"coupling\.Commitment"):
        coupling.couple(example(), commitment="yes")
    with pytest.raises(coupling.InputError, match="gap"):
        coupling.Commitment(gap=-1)
    (net := example()).gen.drop(columns="committable", inplace=True)
    with pytest.raises(coupling.InputError, match=r"committable: .* min_down_h would have no"):
        coupling.couple(net, cv=0)


@pytest.mark.parametrize(
    "changed", [{"min_down_h": 3.0}, {"on_before_h": -1.0}, {"ramp_mw_per_min": 1.0}]
)
def test_the_audit_finds_a_broken_rule(changed):
    ds, net = cleared(example(), EXAMPLE), example()
    for name, value in changed.items():
        net.gen.loc[0, name] = value
    with pytest.raises(coupling.InputError, match="another net"):
        coupling.audit(net, ds)
    # The record of its inputs is forged too, so that only the rules can tell.
    forged = {"ramp_up_mw": 60, "ramp_down_mw": 60} if "ramp_mw_per_min" in changed else changed
    for name, value in forged.items():
        ds[name].loc["gen:0"] = value
    audited = coupling.audit(net, ds)
    assert audited.broken_commitment_rules > 0 and not audited.check_passed.sel(check="commitment")


def check(seed):
    warnings.simplefilter("ignore", coupling.CouplingWarning)
    case: Case = random_case(seed)
    best, outcomes = least_cost(case), []
    for day_ahead in ("joint", "coupled"):
        if np.isinf(best):
            with pytest.raises(coupling.InfeasibleError, match="2026-01-05"):
                cleared(case.net, case.profiles, day_ahead=day_ahead)
            outcomes.append(f"{day_ahead}: infeasible")
            continue
        ds = cleared(case.net, case.profiles, day_ahead=day_ahead)
        cost = float(ds.day_ahead_total_cost)
        assert ds.day_ahead_lower_bound <= best * (1 + 1e-6) and best <= cost * (1 + 1e-5)
        assert ds.day_ahead_gap <= (0.002 if day_ahead == "joint" else 0.01)
        outcomes.append(f"{day_ahead}: {'the best' if cost <= 1.002 * best else 'within its gap'}")
    return outcomes


@pytest.mark.parametrize(
    "seeds", [range(2), pytest.param(range(2, 20), marks=pytest.mark.slow)], ids=["few", "more"]
)
@pytest.mark.slow
def test_against_trying_every_schedule(seeds):
    with warnings.catch_warnings():
        outcomes = [outcome for seed in seeds for outcome in check(seed)]
    assert outcomes.count("coupled: the best") >= 0.8 * outcomes.count("joint: the best") > 0


@pytest.mark.slow
@both_ways
def test_a_shortage_is_named_though_its_prices_settle_slowly(day_ahead):
    case = random_case(32)
    with pytest.raises(coupling.InfeasibleError, match=r"area B at 2026-01-05 00:00 by 101\.46 MW"):
        cleared(case.net, case.profiles, day_ahead=day_ahead)


@pytest.mark.slow
@both_ways
def test_the_reference_day(day_ahead):
    ds = cleared(*reference_net(), day_ahead=day_ahead)
    assert 1_652_801 <= ds.day_ahead_total_cost <= 1.005 * 1_652_801
    assert ds.day_ahead_lower_bound <= 1_653_505.04 and ds.day_ahead_gap <= 0.015
    assert ds.day_ahead_rounds <= 60


@pytest.mark.slow
def test_the_time_limit_gives_a_schedule_with_its_true_gap(capsys):
    options = coupling.Commitment(gap=0, time_limit_s=0.01)
    with pytest.warns(coupling.CouplingWarning, match="time limit of 0.01 s"):
        ds = cleared(*reference_net(), commitment=options, progress=True)
    assert 1_640_000 < ds.day_ahead_lower_bound <= 1_653_505.04 and ds.day_ahead_gap > 0
    assert ds.day_ahead_lower_bound == approx(ds.day_ahead_total_cost * (1 - ds.day_ahead_gap))
    assert "committing units" in capsys.readouterr().err and "time limit" in ds.warnings.item()


def test_the_seed_reaches_the_search_and_the_result(monkeypatch):
    seeds, solve = [], committing.dived
    spy = lambda of, search, *rest: seeds.append(search.seed) or solve(of, search, *rest)  # noqa: E731
    monkeypatch.setattr(committing, "dived", spy)
    net = two_bus(100.0)
    net.gen["committable"] = True
    ds = coupling.clear_centrally(net, cv=0, commitment=coupling.Commitment(seed=7))
    assert set(seeds) == {7} and ds.attrs["commitment_seed"] == 7
    assert coupling.audit(net, ds).passed
    with pytest.raises(coupling.InputError, match="seed must be a whole number"):
        coupling.Commitment(seed=0.5)


if __name__ == "__main__":
    count_outcomes(check)
