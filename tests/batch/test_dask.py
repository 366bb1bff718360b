"""A real scheduler and worker processes, started here on loopback."""

import os
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pandapower as pp
import pandas as pd
import psutil
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from grids import two_bus

import coupling
from coupling.cli import main
from coupling.transport import cluster

HOURS = pd.DataFrame(
    {"load": 0.7 + np.arange(72) % 11 / 25}, pd.date_range("2026-01-01", periods=72, freq="h")
)


@pytest.fixture(scope="module")
def _cluster():
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=3, threads_per_worker=1, **loopback) as local,
        Client(local, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def client(_cluster):
    _cluster.wait_for_workers(3, timeout=60)
    return _cluster


@pytest.fixture(scope="module")
def series():
    return coupling.run_series(two_bus(200, 0, 150), HOURS)


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@pytest.mark.slow
def test_each_area_runs_on_a_worker_of_its_own(client, uneven, coupled):
    def hosted():
        from coupling.transport.workers import _HOSTED

        return [{node[:5] for node in operator._grid.node} for operator in _HOSTED.values()]

    seen = []
    ds = coupling.couple(uneven, client=client, progress=lambda *_: seen.append(client.run(hosted)))
    xr.testing.assert_identical(ds, coupled)
    assert sorted(seen[-1].values(), key=str) == [[{"bus:1"}], [{"bus:2"}], [{"bus:3"}]]
    wait_until(lambda: not any(client.run(hosted).values()))


@pytest.mark.parametrize("mechanism", ["admm", coupling.Paper(tolerance_mw=5, price_tolerance=1)])
@pytest.mark.slow
def test_the_other_mechanisms_and_their_errors(client, mechanism):
    net = two_bus(400, 0, 150)
    xr.testing.assert_identical(
        coupling.couple(net, mechanism=mechanism, client=client, reserve="aggregate"),
        coupling.couple(net, mechanism=mechanism, reserve="aggregate"),
    )
    with pytest.raises(coupling.InfeasibleError, match="area B by"):
        coupling.couple(
            two_bus(100, 0, 850),
            mechanism=mechanism,
            client=client,
            max_rounds=10,
            reserve="aggregate",
        )


@pytest.mark.slow
def test_a_sweep_on_a_cluster(client):
    settings = {"risk": [0.01, 0.1], "reserve": ["aggregate", "deliverable"]}
    net = two_bus(200, 0, 150)
    xr.testing.assert_identical(
        coupling.sweep(net, client=client, **settings), coupling.sweep(net, **settings)
    )


@pytest.mark.slow
def test_a_killed_worker_ends_the_run_and_names_its_area(client, uneven):
    pids = client.run(os.getpid)

    def kill_b(number, _):
        if number == 2:
            os.kill(pids[sorted(pids)[1]], signal.SIGKILL)

    with pytest.raises(coupling.WorkerError, match=r"worker of area B \(\S+\) was lost"):
        coupling.couple(uneven, client=client, progress=kill_b, reserve="aggregate")


@pytest.mark.slow
def test_a_series_outlives_a_killed_worker(tmp_path, client, series):
    def kill_a_busy_worker():
        wait_until(lambda: any(client.processing().values()))
        os.kill(pids[next(w for w, tasks in client.processing().items() if tasks)], signal.SIGKILL)

    pids, killer = client.run(os.getpid), threading.Thread(target=kill_a_busy_worker)
    killer.start()
    ds = coupling.run_series(two_bus(200, 0, 150), HOURS, client=client)
    killer.join()
    xr.testing.assert_identical(ds, series)
    client.wait_for_workers(3, timeout=60)
    assert set(client.run(os.getpid).values()) != set(pids.values())


@pytest.fixture
def command(tmp_path):
    pp.to_json(two_bus(200, 0, 150), str(tmp_path / "net.json"))
    HOURS.to_csv(tmp_path / "hours.csv")
    return [
        "series",
        f"{tmp_path}/net.json",
        "--profiles",
        f"{tmp_path}/hours.csv",
        "-o",
        f"{tmp_path}/out.nc",
    ]


@pytest.mark.slow
def test_the_command_joins_a_running_cluster(tmp_path, client, command, series):
    assert main([*command, "--scheduler", client.scheduler.address]) == 0
    np.testing.assert_allclose(
        coupling.load_result(tmp_path / "out.nc").cost, series.cost, rtol=2e-6
    )


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGINT])
@pytest.mark.slow
def test_a_killed_series_resumes(tmp_path, command, series, how):
    folder, command = (
        tmp_path / "out.nc.checkpoint",
        [sys.executable, "-m", "coupling", *command, "--workers", "1"],
    )
    piped = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(
        command,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        **piped,
    ) as first:
        try:
            wait_until((folder / "batch-000000.nc").exists)
            family = [
                psutil.Process(first.pid),
                *psutil.Process(first.pid).children(recursive=True),
            ]
            listening = {
                c.laddr.ip for p in family for c in p.net_connections() if c.status == "LISTEN"
            }
        finally:
            os.killpg(first.pid, how)
        try:
            said = first.communicate(timeout=60)[1]
        finally:
            first.kill()
    assert listening == {"127.0.0.1"}
    assert not (tmp_path / "out.nc").exists()
    if how == signal.SIGINT:
        assert (first.returncode, "Traceback" in said, "resume" in said) == (130, False, True), said
    saved = 24 * len(list(folder.glob("batch-*.nc")))
    second = subprocess.run([*command[:-2], "--progress"], check=True, **piped)
    first_to_clear = next(line for line in second.stderr.splitlines() if "clearing" in line)
    assert f" {saved}/72 " in first_to_clear
    assert not folder.exists()
    np.testing.assert_allclose(
        coupling.load_result(tmp_path / "out.nc").cost, series.cost, rtol=2e-6
    )


def test_a_worker_with_another_release_is_refused(client, monkeypatch):
    here = os.getpid()
    monkeypatch.setattr(cluster, "_build_reader", lambda: lambda: "ab"[os.getpid() == here])
    with pytest.raises(coupling.WorkerError, match=r"worker \S+ has another release"):
        coupling.couple(two_bus(400), client=client)
    monkeypatch.setattr(
        cluster,
        "_build_reader",
        lambda: lambda: "a" * (threading.current_thread() is threading.main_thread()),
    )
    with pytest.raises(coupling.WorkerError, match="scheduler has no release"):
        coupling.sweep(two_bus(400), cv=[0.1], client=client)


@pytest.mark.slow
def test_constraints_on_a_cluster(client):
    def cap(model, data):
        model.add_constraints(model.variables["p"].sel(unit=data.unit).sum() <= 300, name="cap")

    net, given = two_bus(400, 0, 150), {"constraints": {"A": cap}, "reserve": "aggregate"}
    for run in (coupling.couple, lambda net, **more: coupling.run_series(net, HOURS[:2], **more)):
        there = run(net, client=client, **given)
        xr.testing.assert_allclose(there, run(net, **given))
        assert (there.cap_dual > 1).all()
