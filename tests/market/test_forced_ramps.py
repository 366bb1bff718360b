"""A ramp gives way to a limit only as far as that limit forces it to."""

import warnings

import numpy as np
import pytest
from checks import CLEARINGS
from pytest import approx
from scipy.optimize import linprog
from small_nets import gen, hours, pair

import coupling

pytestmark = pytest.mark.filterwarnings("error::coupling.CouplingWarning")


def slow_and_quick(slow_price=10, quick_price=50):
    """gen:0 ramps 10 MW an hour."""
    net = pair()
    gen(net, 0, slow_price, most=200, ramp_mw_per_min=10 / 60), gen(net, 1, quick_price)
    return net


def output(ds):
    return ds.p_mw.sel(unit="gen:0").values


@pytest.mark.parametrize("clear", CLEARINGS)
@pytest.mark.parametrize(("load_mw", "expected"), [(90, [100, 90]), (100, [110, 92])])
@pytest.mark.slow
def test_a_derating_lifts_the_ramp_only_as_far_as_it_must(clear, load_mw, expected):
    update = hours(110, load_mw, **{"gen:0 MW": [200, 92]})
    ds = clear(net := slow_and_quick(), profiles=hours(100, 100), update=update, cv=0)
    assert output(ds) == approx(expected, abs=0.01)
    assert coupling.audit(net, ds).passed


def test_a_unit_stays_at_its_limit_where_that_is_cheaper():
    """Free wind could take over in the second hour, but then the unit couldn't be high before."""
    net, day = slow_and_quick(), hours(100, 100, **{"gen:2 MW": [0, 0]})
    gen(net, 1, 0)
    update = hours(140, 100, **{"gen:0 MW": [200, 92], "gen:2 MW": [0, 100]})
    ds = coupling.couple(net, profiles=day, update=update, cv=0, window_min=240)
    assert output(ds) == approx([140, 92], abs=0.01)
    assert coupling.audit(net, ds).passed


def test_a_minimum_that_has_risen():
    """The slow unit is dear. It would stay at 0, and then take all that the quick one can't."""
    net = slow_and_quick(50, 10)
    update = hours(100, 100, **{"gen:0 min MW": [0, 15], "gen:1 MW": [500, 80]})
    ds = coupling.couple(net, profiles=hours(100, 100), update=update, cv=0, window_min=240)
    assert output(ds) == approx([10, 20], abs=0.01)
    assert coupling.audit(net, ds).passed


def test_between_separate_nets():
    nets = coupling.split(slow_and_quick())
    update = {"A": hours(0, 0, **{"gen:0 MW": [200, 92]})[["gen:0 MW"]], "B": hours(110, 90)}
    day = {"A": 0 * update["A"] + 200, "B": hours(100, 100)}
    ds = coupling.couple(nets, profiles=day, update=update, cv=0)
    assert output(ds) == approx([100, 90], abs=0.01)


def test_the_audit_finds_a_fall_that_nothing_forced():
    net, update = slow_and_quick(), hours(110, 90, **{"gen:0 MW": [200, 92]})
    ds = coupling.clear_centrally(net, profiles=hours(100, 100), update=update, cv=0)
    ds.p_mw[0] = [108, 2]
    ds.flow_mw[0] = ds.tie_flow_mw[0] = 108
    ds.angle_degree[0] *= 1.08
    assert coupling.audit(net, ds).infeasibility_mw == approx(8, abs=0.01)


def test_real_time_keeps_the_ramp_where_the_set_point_followed_a_limit():
    """The set point drops from 110 to 92. The unit is at 100, and the load falls to 85."""
    limits = {"gen:0 MW": [200, 92]}
    tables = {"update": hours(110, 100, **limits), "actual": hours(100, 85, **limits)}
    with warnings.catch_warnings(action="ignore"):
        ds = coupling.couple(
            slow_and_quick(), profiles=hours(100, 100), **tables, cv=0, activation_min=120
        )
    assert ds.realised_p_mw.sel(unit="gen:0").values == approx([100, 90], abs=0.01)


@pytest.mark.parametrize("on_before_h", [-5, 5])
def test_a_lawful_start_or_stop_gives_no_warning(on_before_h):
    net, switching = pair(), {"start_up_mw": 120, "shut_down_mw": 150, "on_before_h": on_before_h}
    gen(net, 0, 10, most=200, least=40, committable=True, ramp_mw_per_min=1, **switching)
    gen(net, 1, 50)
    ds = coupling.couple(net, profiles=hours(0, 150, 150, 0), cv=0)
    assert output(ds) == approx([0, 120, 150, 0], abs=0.01)


def least_cost(load_mw, most_mw, quick_price):
    """Of gen:0 and a quick unit, by trying in each hour both its ramp and its limit."""
    count, costs = len(load_mw), []
    change = np.diff(np.eye(count), axis=0)
    for is_at_limit in np.ndindex(*[2] * (count - 1)):
        is_held = np.array([0, *is_at_limit]) * (most_mw < 200)
        rows = np.vstack([change, -change[is_held[1:] == 0]])
        bounds = np.transpose([most_mw * is_held, np.minimum(most_mw, load_mw)])
        if (bounds[:, 0] <= bounds[:, 1]).all():
            found = linprog(10 - quick_price, rows, np.full(len(rows), 10), bounds=bounds)
            costs += [found.fun + quick_price @ load_mw] if found.success else []
    return min(costs)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_random_deratings(seed):
    random, net = np.random.default_rng(seed), slow_and_quick()
    load_mw, price = random.uniform(70, 150, 5), random.choice([2.0, 30.0, 50.0], 5)
    most_mw = np.where(random.random(5) < 0.6, random.uniform(60, 120, 5), 200)
    update = hours(*load_mw, **{"gen:0 MW": most_mw, "gen:1 cost": price})
    ds = coupling.couple(net, profiles=hours(*[100] * 5), update=update, cv=0, window_min=1200)
    assert float(ds.total_cost) == approx(least_cost(load_mw, most_mw, price), rel=1e-5)
    assert coupling.audit(net, ds).passed
