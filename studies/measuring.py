"""What the benchmark's parts share: timing, a new process, PyPSA as a peer, and the record."""

import itertools
import json
import multiprocessing
import resource
import signal
import statistics
import subprocess
import tempfile
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandapower as pp
import pandas as pd
import xarray as xr
from bare_clarabel import unit_costs
from filelock import FileLock

import coupling

#: What is measured, as "subject: figure", its value, and the most that it may be (or else NaN).
Row = tuple[str, float, float]

#: PyPSA is stopped after so many times our time, which shows whether we take under half of its.
PEERS_PATIENCE = 2.1
_ENOUGH_S, _LEAST_PATIENCE_S, _INSIST_EVERY_S = 1.0, 30.0, 5.0
_COLUMNS = ["part", "measure", "value", "target"]
_nudges = itertools.count(1)


class CutOff(BaseException):
    """Its argument is the seconds that a call has outlasted. Like Ctrl-C, it passes any handler."""


@contextmanager
def _cut_off_after(seconds: float) -> Iterator[None]:
    """The alarm repeats, as a solver's callback may swallow it."""

    def stop(*_: object) -> None:
        raise CutOff(seconds)

    signal.signal(signal.SIGALRM, stop)
    signal.setitimer(signal.ITIMER_REAL, seconds if np.isfinite(seconds) else 0, _INSIST_EVERY_S)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


def timed(call: Callable[[], Any], repeats: int = 5, patience: float = np.inf) -> tuple[float, Any]:
    """The median seconds of a call, and its result. The repeats end once a second has passed."""
    seconds: list[float] = []
    while len(seconds) < repeats and sum(seconds) < _ENOUGH_S:
        with _cut_off_after(patience):
            began, result = time.perf_counter(), call()
            seconds.append(time.perf_counter() - began)
        if seconds[-1] > patience:
            raise CutOff(patience)
    return statistics.median(seconds), result


def patience_for(most_seconds: float) -> float:
    """How long to wait for a call with this limit: enough to measure a near miss."""
    return max(2 * most_seconds, _LEAST_PATIENCE_S)


def guarded(subject: str, rows: Iterator[Row]) -> Iterator[Row]:
    """A failure or a cut-off counts as a missed target, and the benchmark goes on."""
    try:
        yield from rows
    except CutOff as stop:
        yield f"{subject}: not done after so many seconds", stop.args[0], 0
    except Exception as error:
        traceback.print_exc()
        yield f"{subject}: failed with {type(error).__name__}", 1, 0


def as_new(net: pp.pandapowerNet) -> pp.pandapowerNet:
    """The net with a polynomial cost moved in its last digits, so that no model is kept."""
    costs = net.poly_cost
    is_used = (costs.et == "gen") & costs.element.isin(net.gen.index[net.gen.in_service])
    costs.loc[costs.index[is_used][:1], "cp1_eur_per_mw"] += 1e-11 * next(_nudges)
    return net


def _own_processes() -> list[Path]:
    children = (str(child.pid) for child in multiprocessing.active_children())
    return [Path("/proc", process) for process in ("self", *children)]


def peak_gb() -> float:
    """Of this process, and on Linux also of its helpers."""
    if Path("/proc/self/status").exists():  # there, ru_maxrss would include the parent's peak
        statuses = ((process / "status").read_text() for process in _own_processes())
        return sum(int(text.split("VmHWM:")[1].split()[0]) for text in statuses) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def forget_peak() -> None:
    """Where Linux allows it, the peak starts again from the memory that is now in use."""
    for process in _own_processes():
        with suppress(OSError):
            (process / "clear_refs").write_text("5")


def warm_up() -> None:
    """Do the imports of a first call, and start the helpers."""
    warnings.simplefilter("ignore", coupling.CouplingWarning)
    coupling.couple(coupling.load_network("case300"), areas=12, reserve="aggregate")
    time.sleep(2)


def new_process() -> ProcessPoolExecutor:
    """One that is warm, and whose peak memory is its own."""
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), warm_up)


class PeersTime(NamedTuple):
    seconds: float  # NaN if PyPSA fails, or isn't there
    is_cut_off: bool = False

    def ratio(self, label: str, ours: float, most: float = np.nan) -> Row:
        return f"{label} / PyPSA{', at most' * self.is_cut_off}", ours / self.seconds, most


class PyPSA:
    """Its central DC OPF, which holds no reserve, in a process of its own interpreter."""

    def __init__(self, python: str | None) -> None:
        self._python = python
        self._process: subprocess.Popen[str] | None = None

    def solve(self, net: pp.pandapowerNet, ds: xr.Dataset, patience: float) -> PeersTime:
        """It is stopped after `patience` seconds."""
        if self._python is None:
            return PeersTime(np.nan)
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
            return PeersTime(patience, is_cut_off=True)
        if answer["condition"] != "optimal":
            return PeersTime(np.nan)
        ours = float(ds.day_ahead_cost.sum())
        print(f"  PyPSA's cost against our day-ahead one: {answer['cost'] / ours - 1:.1e}")
        return PeersTime(answer["seconds"])


def recorded(folder: Path) -> pd.DataFrame:
    """The rows of all runs with this folder for their output."""
    path = folder / "benchmark.csv"
    return pd.read_csv(path) if path.exists() else pd.DataFrame(columns=_COLUMNS)


def record(folder: Path, part: str, rows: list[Row]) -> None:
    """They replace the part's earlier rows on the same subjects, and all others stay."""
    subjects = {measure.split(":")[0] for measure, *_ in rows}
    with FileLock(folder / "benchmark.lock"):
        kept = [
            row
            for row in recorded(folder).to_numpy().tolist()
            if row[0] != part or row[1].split(":")[0] not in subjects
        ]
        table = pd.DataFrame([*kept, *([part, *row] for row in rows)], columns=_COLUMNS)
        table.to_csv(draft := folder / "benchmark.csv.new", index=False)
        draft.replace(folder / "benchmark.csv")
