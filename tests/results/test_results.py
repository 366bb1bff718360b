"""The dataset, its file, and writing it back to a net."""

import signal
from pathlib import Path

import numpy as np
import pandapower as pp
import pandapower.plotting
import pytest
import xarray as xr
from checks import unchanged
from grids import two_bus

import coupling

CONTRACT = {
    (): ["cost", "day_ahead_cost", "converged", "rounds", "mismatch_mw"],
    ("unit",): ["p_mw", "day_ahead_p_mw"],
    ("tie",): ["tie_flow_mw", "day_ahead_tie_flow_mw", "capacity_price"],
    ("bus",): ["price", "nodal_price"],
    ("area",): ["reliability_price", "reserve_mw"],
}


def test_the_schema(coupled, central):
    assert set(coupled.variables) == set(central.variables)
    for dims, names in CONTRACT.items():
        assert all(coupled[name].dims == dims for name in names)
    assert all({"units", "long_name"} <= set(v.attrs) for v in coupled.variables.values())
    assert {"schema_version", "cv", "window_min", "coupling_version", "highspy_version"} <= set(
        coupled.attrs
    )


@pytest.mark.parametrize("settings", [{"risk": {"A": 0.1}}, {"areas": 1}, {"mechanism": "paper"}])
def test_netcdf_round_trip(tmp_path, settings):
    net = two_bus(400, 0, 150)
    ds = coupling.couple(net, **settings)
    ds.to_netcdf(tmp_path / "run.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "run.nc"), ds)
    assert coupling.audit(net, coupling.load_result(tmp_path / "run.nc")).regret.max() < 0.1


@pytest.mark.filterwarnings("ignore:String dimension", "ignore::FutureWarning")
def test_labels_survive_read_and_concat(tmp_path):
    net, runs = two_bus(400), []
    for names, clear in (
        (["A", "B"], coupling.couple),
        (["Nord", "Süd/Ost"], coupling.clear_centrally),
    ):
        net.bus["area"] = names
        clear(net).to_netcdf(tmp_path / "run.nc")
        runs.append(xr.load_dataset(tmp_path / "run.nc"))
    xr.concat(runs, "run", join="outer").to_netcdf(tmp_path / "both.nc")
    assert list(xr.load_dataset(tmp_path / "both.nc").area) == ["A", "B", "Nord", "Süd/Ost"]


def test_a_failed_write_leaves_the_old_file(tmp_path, coupled):
    coupling.save_result(coupled, tmp_path / "run.nc")
    before = (tmp_path / "run.nc").read_bytes()
    with pytest.raises(TypeError):
        coupling.save_result(coupled.assign_attrs(unwritable={}), tmp_path / "run.nc")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


@pytest.mark.parametrize(
    ("attrs", "message"), [({}, "not a result"), ({"schema_version": 99}, "Upgrade")]
)
def test_a_foreign_file_is_refused(tmp_path, attrs, message):
    xr.Dataset(attrs=attrs).to_netcdf(tmp_path / "other.nc")
    with pytest.raises(coupling.InputError, match=message):
        coupling.load_result(tmp_path / "other.nc")


def test_a_file_of_schema_1_opens_whole():
    """Never write this file again: it stands for the files that users already have."""
    path = Path(__file__).parents[1] / "formats/result-1.nc"
    ds = coupling.load_result(path)
    xr.testing.assert_equal(ds, xr.load_dataset(path))
    net = two_bus(200, 0, 150)
    assert coupling.audit(net, ds).passed
    np.testing.assert_allclose(coupling.settle(net, ds).gain, ds.gain)


def test_write_results_leaves_nothing_stale(uneven, coupled_aggregate):
    net = uneven
    pp.runpp(net, init="dc", distributed_slack=False, max_iteration=50)
    net.res_bus_est = net.res_bus.copy()
    net.res_line["mine"] = 1.0
    coupling.write_results(net, coupled_aggregate.isel(bus=slice(None, None, -1)))
    assert net.res_cost == coupled_aggregate.cost
    assert net.OPF_converged
    assert net.res_bus_est.empty
    assert "mine" not in net.res_line
    assert net.res_gen.q_mvar.isna().all()
    np.testing.assert_allclose(net.res_bus.lam_p, coupled_aggregate.price)
    np.testing.assert_allclose(net.res_gen.p_mw, coupled_aggregate.p_mw)
    assert net.res_line.loading_percent.max() == pytest.approx(100)
    assert net.res_bus.reserve_mw.sum() == pytest.approx(-net.res_bus.p_mw.sum())
    assert list(net.res_bus.index[net.res_bus.reserve_mw > 0.01]) == [121, 217, 318]


def test_pandapower_plots_and_reruns_written_results(uneven, coupled):
    coupling.write_results(uneven, coupled)
    colours, norm = pandapower.plotting.cmap_continuous([(0, "green"), (100, "red")])
    lines = pandapower.plotting.create_line_collection(
        uneven, cmap=colours, norm=norm, use_bus_geodata=True
    )
    np.testing.assert_allclose(lines.get_array(), uneven.res_line.loading_percent)
    pp.rundcopp(uneven)
    assert uneven.res_cost == pytest.approx(float(coupled.day_ahead_cost))


@pytest.mark.parametrize(
    ("table", "field"),
    [
        ("load", "p_mw"),
        ("line", "x_ohm_per_km"),
        ("line", "max_i_ka"),
        ("poly_cost", "cp1_eur_per_mw"),
        ("gen", "max_p_mw"),
    ],
)
def test_a_dataset_from_another_net_is_refused(uneven, coupled, table, field):
    uneven[table].loc[3, field] *= 1.01
    with unchanged(uneven), pytest.raises(coupling.InputError, match="another net"):
        coupling.write_results(uneven, coupled)


def test_a_dataset_of_many_markets_or_other_buses_is_refused(network, uneven, coupled):
    with pytest.raises(coupling.InputError, match=r"isel\(run=0\)"):
        coupling.write_results(uneven, xr.concat([coupled, coupled], "run"))
    with pytest.raises(coupling.InputError, match="another net"):
        coupling.write_results(network("case9"), coupled)


def test_ctrl_c_waits_for_xarray_and_keeps_the_old_file(tmp_path, monkeypatch, central):
    coupling.save_result(central, path := tmp_path / "run.nc")
    before, write, finished = path.read_bytes(), xr.Dataset.to_netcdf, []

    def interrupted(*arguments, **keywords):
        signal.raise_signal(signal.SIGINT)
        finished.append(write(*arguments, **keywords))

    monkeypatch.setattr(xr.Dataset, "to_netcdf", interrupted)
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            coupling.save_result(central.assign(cost=0.0), path)
    finally:
        assert signal.signal(signal.SIGINT, usual) is signal.default_int_handler
    assert len(finished) == 1
    assert [own.read_bytes() for own in tmp_path.iterdir()] == [before]
