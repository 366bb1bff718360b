"""Sweeps, series and checkpoints, in one process."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from checks import case, unchanged
from grids import two_bus

import coupling
from coupling.batch import series
from coupling.batch.checkpoint import Checkpoint


def hours(count):
    load = 0.8 + np.arange(count) % 7 / 20
    return pd.DataFrame({"load": load}, pd.date_range("2026-01-01", periods=count, freq="h"))


@pytest.mark.slow
def test_lists_become_dims(tmp_path, uneven):
    with unchanged(uneven):
        ds = coupling.sweep(
            uneven, risk=[1e-7, 0.05], window_min=(45, 60), cv=0.06, reserve="aggregate"
        )
    assert ds.cost.dims == ("risk", "window_min")
    np.testing.assert_allclose(ds.cost.sel(risk=0.05), [181106.29, 177997.00], rtol=1e-6)
    failed = ds.sel(risk=1e-7, window_min=45)
    assert failed.status == "infeasible"
    assert "area B by" in failed.reason.item()
    assert np.isnan(failed.cost)
    assert failed.shortfall_mw.sel(area="B") > 0
    ds.to_netcdf(tmp_path / "sweep.nc")
    point = coupling.load_result(tmp_path / "sweep.nc").sel(risk=0.05, window_min=45)
    assert coupling.audit(uneven, point).passed
    np.testing.assert_allclose(coupling.settle(uneven, point).gain, point.gain)


@pytest.mark.slow
def test_a_sweep_over_mechanisms_and_areas(tmp_path):
    net = two_bus(100, reserve_a=250)
    mechanisms = ["central", coupling.Paper(), coupling.Paper(capacity_rule="flow")]
    with pytest.warns(coupling.NotConvergedWarning, match="of 12 markets"):
        ds = coupling.sweep(
            net, mechanism=mechanisms, areas=[1, 2], max_rounds=[2, 999], reserve="aggregate"
        )
    assert list(ds.mechanism) == ["central", "paper #2", "paper #3"]
    np.testing.assert_allclose(
        ds.cost.sel(areas=2, max_rounds=999), [16250, 16350, 16250], atol=0.5
    )
    assert ds.tie_flow_mw.sel(areas=1).isnull().all()
    assert set(ds.status.values.flat) == {"ok", "not_converged"}
    assert coupling.audit(net, ds.sel(mechanism="paper #2", areas=2, max_rounds=999)).is_equilibrium
    coupling.save_result(ds, tmp_path / "sweep.nc")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"risk": []}, "empty"),
        ({"risk": [0.1, 0.1]}, "twice"),
        ({"risk": [0.1, 7]}, "risk must"),
        ({"window_min": range(10**9)}, "the limit is 100,000"),
        ({"cv": np.linspace(0, 1, 1000), "window_min": range(1000)}, "the limit is 100,000"),
        ({"day_ahead": xr.Dataset({"cost": 1})}, "Pass a whole result"),
        ({"riks": [0.1]}, "not a setting"),
    ],
)
def test_a_bad_sweep_fails_before_it_starts(settings, message):
    with pytest.raises(coupling.InputError, match=message):
        coupling.sweep(two_bus(100), **settings)


@pytest.mark.parametrize("mechanism", ["offers", "admm", "central"])
@pytest.mark.slow
def test_each_hour_is_a_lone_market(uneven, mechanism):
    factors = [1.0, 0.3, 0.7, 1.3, 0.9]
    with unchanged(uneven):
        ds = coupling.run_series(
            uneven,
            hours(5).assign(load=factors),
            horizon=1,
            mechanism=mechanism,
            reserve="aggregate",
        )
    assert list(ds.status) == ["ok", "infeasible", "ok", "infeasible", "ok"]
    assert "least possible output" in ds.reason.values[1]
    assert "reserve can't be met" in ds.reason.values[3]
    for k in (0, 2, 4):
        uneven.load["scaling"] = factors[k]
        lone = coupling.clear_centrally(uneven, reserve="aggregate")
        assert float(ds.cost[k]) == pytest.approx(
            float(lone.cost), rel=1e-5 if mechanism == "admm" else 2e-6
        )
        np.testing.assert_allclose(ds.price[k], lone.price, atol=0.02)
        np.testing.assert_allclose(ds.gain[k], coupling.settle(uneven, lone).gain, atol=2)


@pytest.mark.slow
def test_an_interrupted_series_resumes(tmp_path, monkeypatch):
    net, run, started = two_bus(200, 0, 150), series._clear_hours, []

    def interrupted(*arguments):
        started.append(arguments[3].periods.time[0])
        if len(started) == 3:
            raise KeyboardInterrupt
        return run(*arguments)

    whole = coupling.run_series(net, hours(50))
    monkeypatch.setattr(series, "_clear_hours", interrupted)
    with pytest.raises(KeyboardInterrupt):
        coupling.run_series(net, hours(50), checkpoint=tmp_path)
    (tmp_path / "batch-000000.nc").write_text("damaged")
    xr.testing.assert_identical(coupling.run_series(net, hours(50), checkpoint=tmp_path), whole)
    assert started[3:] == [started[0], started[2]]


def test_a_checkpoint_of_other_inputs_is_refused(tmp_path):
    net = two_bus(200)
    coupling.run_series(net, hours(2), checkpoint=tmp_path, window_min=60)
    coupling.run_series(net, hours(2), checkpoint=tmp_path, window_min=60.0)
    for name, arguments, settings in [
        ("network", (two_bus(201), hours(2)), {}),
        ("profiles", (net, hours(2) * 1.001), {}),
        ("settings", (net, hours(2)), {"risk": 0.04}),
        ("settings", (net, hours(2)), {"mechanism": coupling.Offers(gap=1e-3)}),
    ]:
        with pytest.raises(coupling.InputError, match=f"differs in {name}"):
            coupling.run_series(*arguments, checkpoint=tmp_path, **settings)


def test_a_checkpoint_takes_no_folder_in_use(tmp_path):
    with Checkpoint(tmp_path / "busy", {}), pytest.raises(coupling.InputError, match="Another run"):
        coupling.sweep(two_bus(200), cv=[0.1], checkpoint=tmp_path / "busy")
    with pytest.raises(coupling.InputError, match="holds other files"):
        coupling.sweep(two_bus(200), cv=[0.1], checkpoint=tmp_path)


def test_a_checkpoint_of_format_1_resumes(tmp_path, monkeypatch):
    """Never write this folder again: it stands for the checkpoints that users already have."""
    folder = shutil.copytree(Path(__file__).parents[1] / "formats/checkpoint-1", tmp_path / "saved")
    net, run, sizes = two_bus(200, 0, 150), series._clear_hours, []
    whole = coupling.run_series(net, hours(26), mechanism="central", reserve="aggregate")
    monkeypatch.setattr(
        series, "_clear_hours", lambda *a: sizes.append(len(a[3].periods.time)) or run(*a)
    )
    resumed = coupling.run_series(
        net, hours(26), mechanism="central", checkpoint=folder, reserve="aggregate"
    )
    kept = [*coupling.load_result(folder / "batch-000000.nc"), "unserved_mw", "warnings"]
    xr.testing.assert_allclose(resumed[kept], whole[kept], atol=1e-6)
    xr.testing.assert_allclose(resumed.isel(time=[24, 25]), whole.isel(time=[24, 25]), atol=1e-6)
    assert sizes == [2]
    with pytest.raises(coupling.InputError, match="Run this period again"):
        coupling.audit(net, resumed.isel(time=0))


@pytest.mark.parametrize("release", ["this", "first"])
@pytest.mark.slow
def test_a_batch_with_zeroed_bytes_is_run_again(tmp_path, release):
    if release == "first":
        saved = Path(__file__).parents[1] / "formats/checkpoint-1"
        shutil.copytree(saved, tmp_path, dirs_exist_ok=True)
    given = {"mechanism": "central", "reserve": "aggregate", "checkpoint": tmp_path}
    whole = coupling.run_series(two_bus(200, 0, 150), hours(26), **given)
    path = tmp_path / "batch-000000.nc"
    costs, content = coupling.load_result(path).cost.values[3:5].tobytes(), path.read_bytes()
    assert costs in content
    path.write_bytes(content.replace(costs, bytes(16)))
    again = coupling.run_series(two_bus(200, 0, 150), hours(26), **given)
    np.testing.assert_allclose(again.cost, whole.cost)


def test_a_first_release_batch_that_dumped_power_is_run_again(tmp_path):
    """The folder was written when `negative_lmp.m` cost 2100 at full load. Never write it again."""
    saved = Path(__file__).parents[1] / "formats/checkpoint-1-dumping"
    folder = shutil.copytree(saved, tmp_path / "saved")
    assert float(coupling.load_result(folder / "batch-000001.nc").cost) == pytest.approx(2100)
    kept = (folder / "batch-000000.nc").read_bytes()
    settings = {"cv": 0, "reserve": ["deliverable", "aggregate"], "checkpoint": folder}
    ds = coupling.sweep(case("negative_lmp.m"), **settings)
    np.testing.assert_allclose(ds.cost, 3900)
    np.testing.assert_allclose(ds.unserved_mw, 0)
    assert ds.attrs["constraints"] == "default"
    assert (folder / "batch-000000.nc").read_bytes() == kept


def test_a_checkpoint_knows_its_limits_and_its_value_of_lost_load(tmp_path):
    net = case("interface_limit.m")
    coupling.run_series(net, hours(1), checkpoint=tmp_path)
    with pytest.raises(coupling.InputError, match="differs in settings"):
        coupling.run_series(net, hours(1), checkpoint=tmp_path, value_of_lost_load=100)
    net.interface["max_p_mw"] = 60.0
    with pytest.raises(coupling.InputError, match="differs in limits"):
        coupling.run_series(net, hours(1), checkpoint=tmp_path)
