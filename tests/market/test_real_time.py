"""Real time, after the intraday market."""

from functools import partial

import numpy as np
import pytest
from commitments import chain, coal, demand, gas
from days import add_store, table
from pytest import approx
from rooms import congested, needing, pool

import coupling

pytestmark = pytest.mark.filterwarnings("ignore::coupling.errors.ResultWarning")

both_ways = pytest.mark.parametrize("clear", [coupling.clear_centrally, coupling.couple])


def b_takes(*mw, step="h"):
    return table({"load:1 MW": mw}, step)


def run(clear, net, forecast, actual, **settings):
    return clear(net, reserve="options", profiles=forecast, actual=actual, **settings)


@both_ways
def test_a_neighbour_is_called_only_under_coupled_balancing(clear):
    day = partial(run, clear, congested(), b_takes(100, 100), b_takes(140, 100))
    coupled, domestic = day(), day(balancing="domestic")
    assert coupled.called_mw[0].values == approx([25, 15], abs=0.01)
    assert coupled.called_export_mw[0].values == approx([25, -25], abs=0.01)
    assert coupled.realised_cost[0] == approx(160 * 10 + 80 * 50, rel=1e-5)
    assert float(abs(domestic.called_export_mw).max()) < 0.01
    assert domestic.realised_unserved_mw[0].values == approx([0, 25], abs=0.01)
    assert domestic.realised_cost[0] == approx(135 * 10 + 80 * 50 + 25 * 10_000, rel=1e-4)


@both_ways
def test_a_surplus_costs_what_a_shortage_does(clear):
    ds = run(clear, congested(), b_takes(100, 100), b_takes(70, 100), balancing="domestic")
    assert ds.realised_surplus_mw[0].values == approx([0, 15], abs=0.01)
    assert ds.realised_cost[0] == approx(135 * 10 + 50 * 50 + 15 * 10_000, rel=1e-4)


@both_ways
def test_shorter_steps_keep_the_ramps_and_give_means(clear):
    net = needing(pool(0.001, b={"ramp_mw_per_min": 1.0}), 0, 0)
    steps = b_takes(85, 115, 115, 100, 100, 100, 100, 100, step="15min")
    ds = run(clear, net, b_takes(100, 100), steps)
    assert ds.realised_p_mw[:, 1].values == approx([100, 100], abs=0.01)  # 85, 100, 115, 100
    assert ds.realised_unserved_mw[:, 1].values == approx([15 / 4, 0], abs=0.01)
    with pytest.raises(coupling.InputError, match="complete"):
        run(clear, net, b_takes(100, 100), steps[:-1])


@both_ways
@pytest.mark.slow
def test_it_never_looks_ahead(clear):
    net = congested()
    add_store(net, 1, 20, 30, 50)
    calm, stormy = (
        run(clear, net, b_takes(100, 100, 100), b_takes(150, 90, last)) for last in (100, 190)
    )
    assert calm.realised_p_mw[:2].values == approx(stormy.realised_p_mw[:2].values, abs=1e-6)
    assert stormy.realised_unserved_mw[2].sum() > calm.realised_unserved_mw[2].sum() + 1


@both_ways
def test_a_store_gives_only_what_it_holds(clear):
    net = needing(pool(0.001, b={"max_p_mw": 100}), 0, 0)
    add_store(net, 1, 20, 60, 50)
    ds = run(clear, net, b_takes(100, 100, 100), b_takes(120, 120, 120))
    assert ds.realised_energy_mwh.values.ravel() == approx([10, 0, 0], abs=0.01)
    assert ds.realised_unserved_mw[:, 1].values == approx([0, 10, 20], abs=0.01)


@both_ways
def test_a_unit_that_is_off_stays_off(clear):
    units = [coal(max_p_mw=120), gas(min_p_mw=10, committable=True, start_up_cost=100)]
    ds = run(clear, needing(chain(units), 0, 0), demand(100, 100), demand(100, 150))
    assert ds.realised_p_mw[1].values == approx([120, 0], abs=0.01)
    assert float(ds.realised_unserved_mw.sum()) == approx(30, abs=0.01)


@pytest.mark.parametrize("windows", [{}, {"horizon": 2}])
@pytest.mark.slow
def test_a_series_is_balanced_too(windows, tmp_path):
    net, forecast, actual = congested(), b_takes(100, 100, 100), b_takes(140, 100, 150)
    whole = run(coupling.couple, net, forecast, actual)
    settings = {"reserve": "options", "actual": actual, "checkpoint": tmp_path / "c"} | windows
    series = coupling.run_series(net, forecast, **settings)
    assert series.realised_cost.values == approx(whole.realised_cost.values, rel=1e-4)
    assert series.realised_unserved_mw[2].sum() == approx(10, abs=0.01)
    with pytest.raises(coupling.InputError):
        coupling.run_series(net, forecast, **settings, balancing="domestic")


@pytest.mark.slow
def test_compare_balances_each_design():
    forecast, actual = b_takes(100, 100), b_takes(140, 100)
    compare = partial(run, coupling.compare, congested(), forecast, actual)
    coupled, domestic = (
        compare(balancing=way).sel(design="coupled") for way in ("coupled", "domestic")
    )
    assert coupled.realised_cost[0] == approx(5600, rel=1e-4)
    assert domestic.realised_cost[0] == approx(255_350, rel=1e-4)


def test_reserve_that_is_scheduled_as_energy_is_balanced_too():
    ds = coupling.couple(
        pool(), profiles=b_takes(100, 100), actual=b_takes(100, 120), reserve="aggregate"
    )
    assert ds.realised_cost.values == approx([2000, 3000], rel=1e-5)


def test_balancing_needs_a_table():
    with pytest.raises(coupling.InputError, match="Give actual"):
        coupling.couple(pool(), balancing="coupled")


def test_separate_nets_reach_the_same():
    net, forecast, actual = congested(), b_takes(100, 100), b_takes(140, 100, 90, 90, step="30min")
    whole = run(coupling.couple, net, forecast, actual)
    apart = run(coupling.couple, coupling.split(net), {"B": forecast}, {"B": actual})
    for name in ("cost", "option_up_mw", "realised_cost", "called_export_mw"):
        assert np.ravel(apart[name]) == approx(np.ravel(whole[name]), rel=1e-4, abs=0.01)
