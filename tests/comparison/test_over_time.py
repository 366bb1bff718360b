"""Designs over days and series, and on what really happened."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
import xarray as xr
from distributed import Client
from grids import add_gen, add_lines, add_store, buses

import coupling
from coupling.cli import main


def windy(store=False):
    """A has 100 MW of load, wind, and 50 MW at 40. B has 200 MW of load, and 400 MW at 20."""
    net = buses("A", "B")
    add_lines(net, 0, 1, limit_mw=200.0)
    add_gen(net, 0, 40.0, high=50.0)
    add_gen(net, 1, 20.0, 0.001 * store, high=400.0)
    wind = pp.create_sgen(
        net, 0, 0.0, min_p_mw=0.0, max_p_mw=300.0, controllable=True, sigma_mw=0.0
    )
    pp.create_poly_cost(net, wind, "sgen", 0.0)
    pp.create_loads(net, [0, 1], [100.0, 200.0], sigma_mw=0.0)
    if store:
        add_store(net, 1, 40.0, 80.0, 0.95)
    return net


def wind(*mw, **columns):
    times = pd.date_range("2026-01-05", periods=len(mw), freq="h")
    return pd.DataFrame({"sgen:0 MW": mw, **columns}, times)


@pytest.mark.parametrize("horizon", [None, 1, 2])
@pytest.mark.slow
def test_what_happened(horizon):
    """Wind is 100 MW day-ahead and 200 intraday. Then comes more, a little less, and none."""
    tables = {"profiles": wind(*[100] * 4), "update": wind(*[200] * 4)}
    tables["actual"] = wind(250, 180, 0, 0, load=[1, 1, 1, 2])
    with pytest.warns(coupling.CouplingWarning, match="counts at 10,000 per MWh"):
        ds = coupling.compare(windy(), ["no_trade", "ntc", "coupled"], horizon=horizon, **tables)
    np.testing.assert_allclose(ds.total_cost, [16_000, 8000, 8000], rtol=1e-6)
    worst = 2000 + 8000 + 150 * 10_000
    expected = [[4000, 4000, 7000, worst], *[[2000, 2800, 7000, worst]] * 2]
    np.testing.assert_allclose(ds.realised_cost, expected, rtol=1e-5)
    np.testing.assert_allclose(ds.realised_countertrade_mw[:, 2], [50, 150, 150], atol=1e-3)
    np.testing.assert_allclose(ds.curtailed_mwh.sel(area="A"), [230, 50, 50], atol=1e-3)
    np.testing.assert_allclose(ds.unserved_mwh.sum("area"), 150, atol=1e-3)
    np.testing.assert_allclose(ds.shortfall_frequency, [[0.5, 0.25], [0.75, 0.25], [0.75, 0.25]])


def test_a_reserve_covers_errors_up_to_its_size():
    net = windy()
    net.sgen["sigma_mw"] = 30 / 1.6448536269514722
    ds = coupling.compare(net, "central", profiles=wind(150, 150), actual=wind(125, 115))
    np.testing.assert_allclose(ds.reserve_shortfall_mw.sel(area="A"), [[0, 5]], atol=1e-6)


def test_fixed_power_that_nothing_can_use_is_curtailed():
    net = windy()
    net.sgen["controllable"] = False
    ds = coupling.compare(net, "central", profiles=wind(100, 100), actual=wind(100, 340))
    np.testing.assert_allclose(ds.curtailed_mw.sum("area"), [[0, 40]], atol=1e-3)


@pytest.mark.parametrize("windows", [{}, {"horizon": 3, "step": 1}])
@pytest.mark.slow
def test_ours_is_what_couple_and_run_series_give(windows):
    net, day = windy(store=True), wind(290, 300, 20, 0, 150, load=[0.6, 0.7, 1.2, 1.4, 1.0])
    later = wind(200, 300, 60, 0, 100)
    ds = coupling.compare(net, profiles=day, update=later, **windows)
    own = (coupling.run_series if windows else coupling.couple)(
        net, profiles=day, update=later, **windows
    )
    np.testing.assert_allclose(ds.cost.sel(design="coupled"), own.cost, rtol=1e-4, atol=0.01)
    assert ds.total_cost.sel(design="no_trade") > ds.total_cost.sel(design="central") + 100
    if not windows:
        joint = coupling.compare(net, redispatch="joint", profiles=day, update=later)
        np.testing.assert_allclose(joint.total_cost, own.total_cost, rtol=1e-6)


@pytest.mark.slow
def test_batches_resume_and_spread(tmp_path):
    random = np.random.default_rng(0)
    tables = {k: wind(*random.uniform(50, 250, 30)) for k in ("profiles", "update", "actual")}
    designs = ["flow_based", "cts"]

    def run(**more):
        return coupling.compare(windy(store=True), designs, **tables | more)

    whole = run(checkpoint=tmp_path / "kept")
    (tmp_path / "kept" / "batch-000001.nc").unlink()
    xr.testing.assert_identical(run(checkpoint=tmp_path / "kept"), whole)
    with pytest.raises(coupling.InputError, match="differs in actual"):
        run(checkpoint=tmp_path / "kept", actual=tables["update"])
    with pytest.raises(coupling.InputError, match="differs in designs"):
        run(checkpoint=tmp_path / "kept", markup=1)
    with Client(processes=False, n_workers=2, dashboard_address="127.0.0.1:0") as client:
        xr.testing.assert_identical(run(carry=False, client=client), run(carry=False))
    coupling.save_result(whole, tmp_path / "all.nc")
    xr.testing.assert_identical(coupling.load_result(tmp_path / "all.nc"), whole)
    assert main(["report", str(tmp_path / "all.nc")]) == 0
    assert len(coupling.export(whole)["areas"]) == 2 * 30 * 2


@pytest.mark.parametrize("horizon", [1, 2])
def test_totals_leave_out_a_period_that_fails(horizon):
    day = wind(*[100] * 26, load=[1] * 24 + [9, 9])
    with pytest.warns(coupling.CouplingWarning, match="not ok in 2 of 26 periods"):
        ds = coupling.compare(windy(), ["flow_based"], profiles=day, horizon=horizon)
    assert ds.is_compared.sum() == 24 and ds.total_cost.item() == pytest.approx(24 * 4000)
    assert ds.ram_mw.sizes["time"] == 26 and ds.ram_mw.isel(time=25).isnull().all()


def test_the_forecast_stands_where_actual_has_no_row():
    with pytest.warns(coupling.CouplingWarning, match="1 of 3 periods, first at 2026-01-05 02:00"):
        ds = coupling.compare(windy(), "central", profiles=wind(10, 20, 30), actual=wind(10, 20))
    np.testing.assert_allclose(ds.realised_cost, ds.cost, rtol=1e-6)
