"""A unit ramps from its `initial_p_mw`. The values are by hand."""

import numpy as np
import pandapower as pp
import pytest
from pytest import approx
from small_nets import gen, hours, pair

import coupling

DAY = hours(100, 100, 100)


def slow_unit(price=10, **columns):
    """It moves 30 MW in an hour. The other unit costs 50."""
    net = pair()
    gen(net, 0, price, ramp_mw_per_min=0.5, **columns)
    gen(net, 1, 50)
    return net


def output(ds, name="p_mw"):
    return ds[name].sel(unit="gen:0").values


@pytest.mark.parametrize("nets", [lambda net: net, coupling.split])
def test_both_markets_ramp_from_it(nets):
    net = slow_unit(initial_p_mw=20)
    ds = coupling.couple(nets(net), profiles=DAY, cv=0)
    for name in ("day_ahead_p_mw", "p_mw"):
        assert output(ds, name) == approx([50, 80, 100], abs=0.01)
    assert coupling.audit(net, ds).passed.all()


def test_the_audit_finds_a_result_that_ignores_it():
    ds = coupling.clear_centrally(slow_unit(), profiles=DAY, cv=0)
    assert not coupling.audit(slow_unit(initial_p_mw=20), ds).passed.all()


def test_a_lone_hour_is_free():
    assert output(coupling.clear_centrally(slow_unit(initial_p_mw=20), cv=0)) == approx(100)


def test_a_load_counts_what_it_takes():
    net = pair(10, 50)
    load = pp.create_load(net, 1, 0, controllable=True, min_p_mw=0, max_p_mw=90)
    pp.create_poly_cost(net, load, "load", 0)
    net.load.loc[load, ["initial_p_mw", "ramp_mw_per_min"]] = 80, 0.5
    ds = coupling.clear_centrally(net, profiles=DAY, cv=0)
    assert float(ds.total_cost) == approx(10 * (300 + 50 + 20))


def test_a_dear_unit_has_to_ramp_down_before_it_stops():
    net = slow_unit(90, least=20, committable=True, initial_p_mw=80)
    ds = coupling.clear_centrally(net, profiles=DAY, cv=0)
    assert output(ds) == approx([50, 20, 0], abs=1e-6)
    assert coupling.audit(net, ds).passed.all()


@pytest.mark.parametrize(("columns", "first_mw"), [({"least": 20}, 70), ({"on_before_h": 5}, 30)])
def test_at_zero_a_unit_starts_unless_it_was_on(columns, first_mw):
    net = slow_unit(committable=True, initial_p_mw=0, start_up_mw=70, **columns)
    assert output(coupling.clear_centrally(net, profiles=DAY, cv=0))[0] == approx(first_mw)


@pytest.mark.slow
def test_a_series_starts_from_it_once():
    ds = coupling.run_series(slow_unit(initial_p_mw=20), hours(*[100] * 26), horizon=24, cv=0)
    assert output(ds) == approx([50, 80] + [100] * 24, abs=0.01)


@pytest.mark.parametrize(
    "columns",
    [
        {"initial_p_mw": np.inf},
        {"initial_p_mw": 50, "committable": True, "on_before_h": -2},
        {"initial_p_mw": 0, "committable": True, "on_before_h": 2, "least": 20},
    ],
)
def test_a_bad_one_is_refused(columns):
    with pytest.raises(coupling.InputError, match="gen 0, initial_p_mw"):
        coupling.clear_centrally(slow_unit(**columns), profiles=DAY)
