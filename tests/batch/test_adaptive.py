"""Clusters on loopback that grow and shrink."""

import time

import pandas as pd
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from grids import two_bus

import coupling


@pytest.fixture
def client():
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
    with (
        LocalCluster(n_workers=0, threads_per_worker=1, processes=False, **loopback) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_a_cluster_that_scales_from_zero(client):
    net, hours = two_bus(200, 0, 150), pd.DataFrame({"load": [0.8, 0.9]})
    with pytest.raises(coupling.WorkerError, match=r"no workers for 0\.1 s"):
        coupling.couple(net, client=client, wait_s=0.1)
    client.cluster.adapt(minimum=0, maximum=2, interval="50ms", wait_count=2)
    xr.testing.assert_identical(coupling.couple(net, client=client), coupling.couple(net))
    deadline = time.monotonic() + 60
    while client.nthreads():  # nothing of the run holds a worker any longer
        assert time.monotonic() < deadline
        time.sleep(0.05)
    there = coupling.run_series(net, hours, client=client)
    xr.testing.assert_identical(there, coupling.run_series(net, hours))


def test_a_cluster_that_adapts_mid_run(client):
    def adapt(number, _):
        if number == 1:
            client.cluster.adapt(minimum=1, maximum=3, interval="50ms", wait_count=1)
            deadline = time.monotonic() + 60
            while len(client.nthreads()) > 2 and time.monotonic() < deadline:
                time.sleep(0.05)
            time.sleep(0.5)
            left.append(len(client.nthreads()))

    client.cluster.scale(3)
    client.wait_for_workers(3, timeout=60)
    net, left = two_bus(200, 0, 150), []
    ds = coupling.couple(net, client=client, progress=adapt)
    xr.testing.assert_identical(ds, coupling.couple(net))
    assert left == [2]
