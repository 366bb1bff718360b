"""Intraday windows that roll across day-ahead markets, and the seams between them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from grids import add_gen, add_store, two_bus

import coupling
from coupling.batch import series
from coupling.market.horizons import Horizons

CENTRAL = {"mechanism": "central"}


def net():
    net = two_bus(130.0, 2.0, 3.0)
    net.gen["ramp_mw_per_min"] = [np.nan, 0.4]
    add_store(net, 1, 40.0, 60.0, 0.95)
    add_gen(net, 1, 200.0)
    return net


def load(count, start="2026-01-05", freq="3h", **zone):
    times = pd.date_range(start, periods=count, freq=freq, **zone)
    return pd.DataFrame({"load": 0.85 + 0.3 * np.sin(1.3 * np.arange(count))}, times)


def assert_seamless(ds):
    hours, p = ds.duration_h.values, ds.p_mw.sel(unit="gen:1").values
    assert (np.abs(np.diff(p)) <= 24 * hours[1:] + 1e-4).all()
    assert np.abs(np.diff(p) / hours[1:]).max() > 23.99
    growth = hours * (0.95 * ds.charge_mw - ds.discharge_mw / 0.95).values[:, 0]
    np.testing.assert_allclose(ds.energy_mwh[:, 0], 30 + np.cumsum(growth), atol=1e-3)
    assert ds.energy_mwh.max() - ds.energy_mwh.min() > 50


@pytest.mark.parametrize(("mechanism", "step"), [("central", 1), ("central", 3), ("offers", 2)])
@pytest.mark.slow
def test_ramps_and_charge_hold_across_windows_and_days(mechanism, step):
    ds = coupling.run_series(net(), load(18), horizon=3, step=step, mechanism=mechanism)
    assert (ds.status == "ok").all()
    assert_seamless(ds)


def test_without_carry_each_day_is_its_own_market():
    rows = load(16)
    ds = coupling.run_series(net(), rows, horizon=8, carry=False, **CENTRAL)
    days = [coupling.clear_centrally(net(), profiles=rows[k : k + 8]).cost for k in (0, 8)]
    np.testing.assert_allclose(ds.cost, xr.concat(days, "time"), rtol=1e-7)


def test_after_an_infeasible_window_the_series_goes_on_with_the_charge_it_had():
    rows = load(8)
    later = rows.copy()
    later.iloc[4] = 5.0
    with pytest.warns(coupling.CouplingWarning, match="looks no further"):
        ds = coupling.run_series(net(), rows, update=later, horizon=2, step=1, **CENTRAL)
    assert list(ds.status.values) == ["ok"] * 4 + ["infeasible"] + ["ok"] * 3
    assert "2026-01-05 12:00" in ds.reason[4].item()
    assert ds.shortfall_mw[4].sum() > 100
    growth = 3 * (0.95 * ds.charge_mw - ds.discharge_mw / 0.95)
    assert float(ds.energy_mwh[5, 0]) == pytest.approx(float((ds.energy_mwh[3] + growth[5])[0]))


def test_a_day_that_a_window_looks_into_is_cleared_once(monkeypatch):
    days, clear = [], Horizons.day_ahead

    def noting(self, rows, *arguments):
        days.append(rows.periods.time[0])
        return clear(self, rows, *arguments)

    monkeypatch.setattr(Horizons, "day_ahead", noting)
    coupling.run_series(two_bus(130.0), load(24), horizon=3, step=2, **CENTRAL)
    assert len(days) == len(set(days)) == 3


@pytest.mark.slow
def test_a_killed_run_resumes_with_its_state(tmp_path, monkeypatch):
    settings, roll, calls = {"horizon": 3, "step": 2, **CENTRAL}, series.clear_windows, []
    whole = coupling.run_series(net(), load(24), **settings)

    def killed_on_the_third_day(*arguments, **keywords):
        calls.append(None)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return roll(*arguments, **keywords)

    monkeypatch.setattr(series, "clear_windows", killed_on_the_third_day)
    with pytest.raises(KeyboardInterrupt):
        coupling.run_series(net(), load(24), checkpoint=tmp_path / "saved", **settings)
    resumed = coupling.run_series(net(), load(24), checkpoint=tmp_path / "saved", **settings)
    assert len(calls) == 4
    xr.testing.assert_equal(resumed, whole)
    with pytest.raises(coupling.InputError, match="windows"):
        coupling.run_series(net(), load(24), checkpoint=tmp_path / "saved", horizon=4, **CENTRAL)


@pytest.mark.parametrize(("start", "hours"), [("2026-03-29", 23), ("2026-10-25", 25)])
@pytest.mark.slow
def test_a_daylight_saving_day_is_one_day_ahead_market(start, hours):
    rows = load(hours + 4, start, "h", tz="Europe/Berlin") * 0.5 + 0.4
    ds = coupling.run_series(net(), rows, horizon=6, **CENTRAL)
    first = coupling.clear_centrally(net(), profiles=rows[:hours])
    np.testing.assert_allclose(ds.day_ahead_cost[:hours], first.day_ahead_cost, rtol=1e-7)
    assert_seamless(ds)


def test_no_window_sees_a_forecast_issued_after_its_start():
    rows = load(8)

    def run(late_factor):
        early, late = 1.02 * rows, late_factor * rows[3:]
        update = pd.concat([early.assign(issued=rows.index[0]), late.assign(issued=rows.index[3])])
        return coupling.run_series(net(), rows, update=update, horizon=4, step=1, **CENTRAL)

    low, high = run(0.95), run(1.05)
    xr.testing.assert_equal(low.isel(time=slice(3)), high.isel(time=slice(3)))
    np.testing.assert_allclose(
        high.demand_mw.sum("bus") / 500 / rows["load"], [1.02] * 3 + [1.05] * 5
    )
