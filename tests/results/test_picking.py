"""One hour of a series, or one point of a sweep, is a result like any other."""

import copy

import matplotlib.pyplot as plt
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
import xarray as xr
from grids import add_lines, random_net, two_bus
from rooms import pool

import coupling
from coupling.report.page import report_page


def assert_is_a_result(net, picked, lone_net, **settings):
    lone = coupling.couple(lone_net, **settings)
    assert coupling.audit(net, picked).passed
    xr.testing.assert_allclose(
        coupling.stress_test(net, picked, samples=200),
        coupling.stress_test(lone_net, lone, samples=200),
        atol=1e-2,
    )
    net = copy.deepcopy(net)
    coupling.write_results(net, picked)
    np.testing.assert_allclose(net.res_load.p_mw, lone_net.load.p_mw)
    assert net.res_cost == pytest.approx(float(lone.cost))
    for plot in ("grid", "prices", "gains", "rounds"):
        getattr(coupling, f"plot_{plot}")(picked).figure.canvas.draw()
    assert len(plt.gca().lines[0].get_xdata()) == picked.rounds
    plt.close("all")


@pytest.mark.parametrize("has_table", [False, True])
@pytest.mark.parametrize(("reserve", "limit_mw"), [("aggregate", 215), ("options", 240)])
@pytest.mark.slow
def test_an_hour(tmp_path, has_table, reserve, limit_mw):
    """Only the aggregate reserve clears with a line that is too weak for it."""
    net = two_bus(200)
    pp.create_load(net, pp.create_bus(net, 100.0, area="B"), 100.0)
    add_lines(net, 1, 2, limit_mw=limit_mw)
    net.load["sigma_mw"] = np.nan
    errors = pd.DataFrame(np.random.default_rng(0).normal(0, 30, (99, 2)), columns=["area:B", "1"])
    settings = {"uncertainty": {"B": coupling.Empirical(errors)}} if has_table else {"cv": 0.1}
    settings["reserve"] = reserve
    hours = pd.DataFrame({"load:2 MW": [50, 200], "gen:0 MW": [900, 350]})
    coupling.save_result(coupling.run_series(net, hours, **settings), tmp_path / "series.nc")
    ds, hour = coupling.load_result(tmp_path / "series.nc"), copy.deepcopy(net)
    hour.load.loc[2, "p_mw"], hour.gen.loc[0, "max_p_mw"] = 200, 350
    assert_is_a_result(net, ds.isel(time=1), hour, **settings)
    net.poly_cost["cp1_eur_per_mw"] += 1
    with pytest.raises(coupling.InputError, match="another net"):
        coupling.audit(net, ds.isel(time=1))


@pytest.mark.slow
def test_a_point_among_other_nets_and_areas():
    nets = {"small": two_bus(200, 0, 150), "other": random_net(4)}
    ds = coupling.sweep(nets, areas=[1, 2], cv=0.02)
    assert ds.cost.dims == ("net", "areas")
    small = nets["small"]
    assert_is_a_result(small, ds.sel(net="small", areas=2), small, areas=2, cv=0.02)
    assert coupling.audit(nets["other"], ds.sel(net="other", areas=1)).passed


@pytest.mark.slow
def test_a_point_among_other_reserves():
    net, reserves = pool(), ["aggregate", "options", coupling.Options(trade=False)]
    ds = coupling.sweep(net, reserve=reserves, mechanism="central")
    said = ["holds its own reserve", "The areas share their reserve", "Each area holds its own"]
    for k, sentence in enumerate(said):
        assert coupling.audit(net, point := ds.isel(reserve=k)).passed
        assert (sentence in report_page(point)) == (k > 0)


@pytest.mark.parametrize("reserve", ["aggregate", "deliverable"])
def test_set_points_balance_the_mean_demand(uneven, reserve):
    ds = coupling.clear_centrally(uneven, reserve=reserve)
    uneven.gen["scaling"] = 0.5
    coupling.write_set_points(uneven, ds)
    pp.rundcpp(uneven)
    np.testing.assert_allclose(uneven.res_gen.p_mw, uneven.gen.p_mw * 0.5, atol=1e-4)
    assert uneven.res_line.loading_percent.max() <= 100 + 1e-4
    exports = -uneven.res_bus.p_mw.groupby(uneven.bus.area).sum()
    np.testing.assert_allclose(exports, ds.export_mw, atol=1e-3)
    assert reserve == "aggregate" or (uneven.res_gen.p_mw <= ds.p_mw.values + 1e-4).all()
