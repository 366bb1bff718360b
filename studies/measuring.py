"""What the benchmark's parts share: timing, a new process, and PyPSA as a peer."""

import itertools
import json
import multiprocessing
import resource
import statistics
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp
import xarray as xr
from bare_clarabel import unit_costs

import coupling

#: What is measured, its value, and the most that it may be (NaN if there is no target).
Row = tuple[str, float, float]

_nudges = itertools.count(1)


def timed(call: Callable[[], Any], repeats: int = 5) -> tuple[float, Any]:
    """The median seconds of a call, and its result."""
    seconds = []
    for _ in range(repeats):
        began, result = time.perf_counter(), call()
        seconds.append(time.perf_counter() - began)
    return statistics.median(seconds), result


def as_new(net: pp.pandapowerNet) -> pp.pandapowerNet:
    """The net with one cost moved in its last digits, so that no model is kept from before."""
    first = net.poly_cost.index[net.poly_cost.element.map(net.gen.in_service)][0]
    net.poly_cost.loc[first, "cp1_eur_per_mw"] += 1e-11 * next(_nudges)
    return net


def peak_gb() -> float:
    """Of this process, and on Linux also of its helpers."""
    if Path("/proc/self/status").exists():  # there, ru_maxrss would include the parent's peak
        processes = ["self", *(str(child.pid) for child in multiprocessing.active_children())]
        statuses = (Path("/proc", process, "status").read_text() for process in processes)
        return sum(int(text.split("VmHWM:")[1].split()[0]) for text in statuses) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def _warm_up() -> None:
    warnings.simplefilter("ignore", coupling.CouplingWarning)
    coupling.couple(coupling.load_network("case300"), areas=12)  # which starts the helpers too
    time.sleep(3)


def new_process() -> ProcessPoolExecutor:
    """One whose imports are done, and whose peak memory is its own."""
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _warm_up)


class PyPSA:
    """Its central DC OPF, in a process of its own interpreter."""

    def __init__(self, python: str | None) -> None:
        self._python = python
        self._process: subprocess.Popen[str] | None = None

    def seconds(self, net: pp.pandapowerNet, ds: xr.Dataset, patience: float) -> float:
        """NaN if it fails, or isn't there; inf if it takes over `patience` seconds."""
        if self._python is None:
            return np.nan
        if self._process is None:
            command = [self._python, str(Path(__file__).with_name("pypsa_dcopf.py"))]
            self._process = subprocess.Popen(command, stdin=-1, stdout=-1, text=True)
        assert self._process.stdin
        assert self._process.stdout
        costs = unit_costs(net)
        arrays = {str(name): v.values for name, v in ds.variables.items() if v.dtype.kind in "bif"}
        arrays["commitment_gap"] = ds.attrs.get("commitment_gap", 0.0)
        arrays |= {"c0": costs.cp0_eur, "c1": costs.cp1_eur_per_mw, "c2": costs.cp2_eur_per_mw2}
        arrays["is_store"] = np.char.startswith(ds["unit"].values.astype(str), "storage:")
        if "secure" in ds:
            arrays["outages"] = np.flatnonzero(ds["branch_outage"].values != "")
        with tempfile.TemporaryDirectory() as folder:
            np.savez(Path(folder) / "case.npz", **arrays, patience=patience)  # type: ignore[arg-type]
            print(Path(folder) / "case.npz", file=self._process.stdin, flush=True)
            answer = json.loads(next(line for line in self._process.stdout if line.startswith("{")))
        if answer["condition"] == "time_limit":
            return np.inf
        if answer["condition"] != "optimal":
            return np.nan
        ours = float(ds.day_ahead_cost.sum())
        print(f"  PyPSA's cost against ours: {answer['cost'] / ours - 1:.1e}")
        return answer["seconds"]
