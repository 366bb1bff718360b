"""By default a series links its rows wherever something joins them."""

import pandapower as pp
import pandas as pd
import pytest
from pytest import approx
from small_nets import gen, hours, pair, store

import coupling
from coupling.cli import main


def ramped():
    net = pair()
    gen(net, 0, 10, ramp_mw_per_min=0.5), gen(net, 1, 50)
    return net


@pytest.mark.parametrize("step", ["h", "15min", "D"])
def test_a_series_keeps_a_stores_energy(step):
    net = pair(10)
    store(net, 1, 10, 100, last_charge="free")
    rows = hours(*[100] * 4).set_index(pd.date_range("2031-02-03", periods=4, freq=step))
    series = coupling.run_series(net, rows, cv=0)
    given_mwh = (series.p_mw.sel(unit="storage:0") * series.duration_h).sum()
    assert float(given_mwh) == approx(10, abs=0.01)


def test_a_series_keeps_ramps():
    series = coupling.run_series(ramped(), hours(50, 150), cv=0)
    assert float(series.cost.sum()) == approx(500 + 800 + 70 * 50, rel=1e-4)


def test_the_command_keeps_ramps_too(tmp_path):
    pp.to_json(ramped(), str(net := tmp_path / "net.json"))
    hours(50, 150).to_csv(rows := tmp_path / "rows.csv")
    words = ["series", net, "--profiles", rows, "--cv", 0, "-o", tmp_path / "out.nc"]
    assert main(list(map(str, words))) == 0
    assert float(coupling.load_result(tmp_path / "out.nc").cost.sum()) == approx(4800, rel=1e-4)


def test_a_series_keeps_minimum_times():
    """Coal must stop for the low hour, and then stay off for the next."""
    net = pair()
    gen(net, 0, 10, least=60, committable=True, min_down_h=2, on_before_h=5), gen(net, 1, 50)
    series = coupling.run_series(net, hours(160, 40, 150), cv=0)
    assert series.cost.values == approx([1600, 2000, 7500], rel=1e-4)


def test_rows_stand_alone_if_asked_or_if_nothing_joins_them():
    asked = coupling.run_series(ramped(), hours(50, 150), horizon=1, cv=0)
    assert asked.cost.values == approx([500, 1500], rel=1e-4)
    assert coupling.run_series(pair(10, 50), hours(50, 150), cv=0).attrs["horizon"] == 1


@pytest.mark.parametrize("carry", [True, False])
def test_the_ramp_holds_at_midnight_unless_the_days_are_independent(carry):
    series = coupling.run_series(ramped(), hours(*[50] * 24, 150), carry=carry, cv=0)
    assert float(series.p_mw[-1, 0]) == approx(80 if carry else 150, abs=0.01)


@pytest.mark.parametrize("mechanism", ["offers", "central"])
def test_an_infeasible_hour_leaves_the_rest_of_its_day(mechanism):
    series = coupling.run_series(ramped(), hours(50, 150, 2000, 150, 60), cv=0, mechanism=mechanism)
    assert list(series.status.values) == ["ok", "ok", "infeasible", "ok", "ok"]
    assert series.cost.values[[0, 1, 3, 4]] == approx([500, 4300, 3900, 600], rel=1e-4)
    assert float(series.shortfall_mw[2].sum()) > 999


@pytest.mark.parametrize("mechanism", ["offers", "central"])
def test_so_does_an_hour_that_only_the_update_makes_infeasible(mechanism):
    day, later = hours(50, 60, 70, 80), hours(50, 2000, 70, 80)
    series = coupling.run_series(ramped(), day, update=later, cv=0, mechanism=mechanism)
    assert list(series.status.values) == ["ok", "infeasible", "ok", "ok"]
    assert series.cost.values[[0, 2, 3]] == approx([500, 700, 800], rel=1e-4)
