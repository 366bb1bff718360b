"""A checkpoint gives what an unbroken run would, whatever has become of it or of the inputs."""

import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from days import add_store, cap_on_a, table, two_areas
from formats import runs

import coupling

EARLIER = Path(__file__).parents[1] / "formats/checkpoint-1-linked"
CENTRAL = {"cv": 0, "mechanism": "central"}


def contents(folder):
    return [path.read_bytes() for path in sorted(folder.glob("batch-*.nc"))]


@pytest.mark.parametrize("name", ["sound", "constrained", "compared"])
def test_checkpoints_of_format_2_resume_as_they_are(tmp_path, name):
    folder = shutil.copytree(EARLIER.with_name("checkpoint-2") / name, tmp_path / name)
    before, run = contents(folder), runs.with_earlier_reserve(name)
    resumed = run(checkpoint=folder)
    assert before and contents(folder) == before
    xr.testing.assert_allclose(resumed, run(), rtol=1e-6, atol=1e-3)


def copy_batch(folder, source, target):
    for suffix in ("nc", "sha256"):
        shutil.copy(*(folder / f"batch-{k:06d}.{suffix}" for k in (source, target)))


@pytest.mark.parametrize(
    ("name", "kept"),
    [
        ("sound", [True, True]),
        ("constrained", [True]),
        ("gains", [True, False]),
        ("misread", [True, False]),
        ("compared", [True, True]),
    ],
)
@pytest.mark.slow
def test_of_the_second_release_only_wrong_batches_are_run_again(tmp_path, name, kept):
    run, folder = runs.with_earlier_reserve(name), shutil.copytree(EARLIER / name, tmp_path / name)
    before, whole = contents(folder), run()
    for _ in range(2):
        with pytest.warns(coupling.CouplingWarning, match="from an earlier release"):
            resumed = run(checkpoint=folder)
        assert [old == new for old, new in zip(before, contents(folder), strict=True)] == kept
        xr.testing.assert_allclose(resumed, whole, rtol=1e-6, atol=1e-3)


def test_a_missing_batch_of_the_second_release_follows_on_from_the_saved_one(tmp_path):
    folder = shutil.copytree(EARLIER / "sound", tmp_path / "saved")
    (folder / "batch-000001.nc").unlink()
    with pytest.warns(coupling.CouplingWarning, match="Batch 0 .* from an earlier release"):
        resumed = runs.sound(checkpoint=folder, reserve="aggregate")
    xr.testing.assert_allclose(resumed, runs.sound(reserve="aggregate"), rtol=1e-6, atol=1e-3)


@pytest.mark.filterwarnings("ignore:.*from an earlier release")
@pytest.mark.parametrize("name", ["sound", "compared"])
@pytest.mark.parametrize("is_earlier", [False, True])
@pytest.mark.slow
def test_a_batch_in_anothers_place_is_run_again(tmp_path, name, is_earlier):
    run, folder = runs.with_earlier_reserve(name), tmp_path / "saved"
    if is_earlier:
        shutil.copytree(EARLIER / name, folder)
    whole = run(checkpoint=folder)
    copy_batch(folder, 0, 1)
    with pytest.warns(coupling.CouplingWarning, match="Batch 1 .* was run again"):
        xr.testing.assert_allclose(run(checkpoint=folder), whole, rtol=1e-6, atol=1e-3)


def test_a_point_of_another_run_is_run_again(tmp_path):
    for price in (10, 20):
        net = two_areas(((0, price, 1000), (1, 50, 1000)))
        coupling.sweep(net, risk=[0.1], checkpoint=tmp_path / str(price), **CENTRAL)
    for path in (tmp_path / "10").glob("batch-*"):
        shutil.copy(path, tmp_path / "20")
    with pytest.warns(coupling.CouplingWarning, match="run again"):
        ds = coupling.sweep(net, risk=[0.1], checkpoint=tmp_path / "20", **CENTRAL)
    np.testing.assert_allclose(ds.cost, 4000)


def cap_at_high_load(mw):
    def cap(model, data):
        if data.demand_mw.max() > 110:
            cap_on_a(mw)["A"](model, data)

    return {"A": cap}


def cap_intraday(mw):
    def cap(model, data):
        if "day_ahead_p_mw" in data:
            cap_on_a(mw)["A"](model, data)

    return {"A": cap}


@pytest.mark.parametrize("constraints", [cap_at_high_load, cap_intraday])
@pytest.mark.parametrize("horizon", [1, 2])
@pytest.mark.slow
def test_a_constraint_that_only_some_markets_have_is_known(tmp_path, constraints, horizon):
    run = partial(coupling.run_series, two_areas(), table({"load": [1, 1.2]}), horizon=horizon)
    run(constraints=constraints(150), checkpoint=tmp_path, **CENTRAL)
    with pytest.warns(coupling.CouplingWarning, match="run again"):
        ds = run(constraints=constraints(50), checkpoint=tmp_path, **CENTRAL)
    assert float(ds.cost[1]) == pytest.approx(50 * 10 + 190 * 50)


@pytest.mark.parametrize(
    ("element", "column", "value"),
    [
        ("bus", "name", "x"),
        ("line", "name", "x"),
        ("load", "name", "x"),
        ("load", "sigma_mw", 3.0),
        ("gen", "ramp_down_mw_per_min", 1.0),
        ("line", "max_i_ka", 0.1),
        ("storage", "soc_percent", 10.0),
        ("storage", "discharge_efficiency", 0.5),
        ("poly_cost", "cp0_eur", 1.0),
    ],
)
@pytest.mark.slow
def test_a_changed_net_is_refused(tmp_path, element, column, value):
    net, rows = two_areas(), table({"load": [1, 1.2]})
    add_store(net, 1, 10, 100, 50)
    coupling.run_series(net, rows, horizon=2, checkpoint=tmp_path, **CENTRAL)
    net[element].loc[0, column] = value
    with pytest.raises(coupling.InputError, match="other inputs"):
        coupling.run_series(net, rows, horizon=2, checkpoint=tmp_path, **CENTRAL)
