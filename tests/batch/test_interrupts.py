"""Ctrl-C stops a series, and the same command then gives what an unbroken run does."""

import signal
import subprocess
import sys
import time

import numpy as np
import pandapower as pp
import pytest
import xarray as xr
from small_nets import gen, hours, pair, store

import coupling
from coupling.cli import main


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="it sends a signal")
def test_a_series_of_commitments_resumes_after_ctrl_c(tmp_path):
    net, random = pair(), np.random.default_rng(0)
    for k in range(3):
        rules = {"min_up_h": 3, "min_down_h": 3, "start_up_cost": random.uniform(200, 900)}
        gen(net, k % 2, random.uniform(10, 40), 60, 35, committable=True, **rules)
    gen(net, 1, 90), store(net, 1, 100, 50, mw=20, charge_efficiency=0.9)
    pp.to_json(net, str(tmp_path / "net.json"))
    hours(*random.uniform(60, 200, 4 * 24)).to_csv(tmp_path / "rows.csv")
    words = ["series", tmp_path / "net.json", "--profiles", tmp_path / "rows.csv", "--cv", 0]
    words = [*map(str, words), "--mechanism", "central", "-o"]
    first = tmp_path / "broken.nc.checkpoint/batch-000000.nc"

    command = [sys.executable, "-m", "coupling", *words, tmp_path / "broken.nc"]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as run:
        while run.poll() is None and not first.exists():
            time.sleep(0.02)
        time.sleep(0.2)
        run.send_signal(signal.SIGINT)
    assert run.returncode == 130 and not (tmp_path / "broken.nc").exists()

    assert [main([*words, str(tmp_path / name)]) for name in ("broken.nc", "whole.nc")] == [0, 0]
    resumed, whole = (coupling.load_result(tmp_path / name) for name in ("broken.nc", "whole.nc"))
    xr.testing.assert_equal(resumed, whole)
    assert (resumed.status == "ok").all()
