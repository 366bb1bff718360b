"""Time PyPSA's DC OPF on each case whose path it reads. It prints the seconds and the cost.

PyPSA needs pandas 3 and pandapower needs pandas 2, so this runs in an environment of its own.
"""

import json
import logging
import multiprocessing
import signal
import sys
import time
import warnings
from typing import Any

import numpy as np
import pypsa
import xarray as xr

logging.disable(logging.WARNING)
warnings.simplefilter("ignore")


def network(case: dict[str, np.ndarray]) -> pypsa.Network:
    def names(kind: str, count: int) -> list[str]:
        return [f"{kind}{k}" for k in range(count)]

    n, bus = pypsa.Network(), case["bus"].astype(str)
    n.add("Bus", bus)
    n.add("Load", names("load", len(bus)), bus=bus, p_set=case["demand_mw"])
    n.add(
        "Generator",
        names("gen", len(case["c1"])),
        bus=case["unit_bus"].astype(str),
        p_nom=1.0,
        p_min_pu=case["min_p_mw"],
        p_max_pu=case["max_p_mw"],
        marginal_cost=case["c1"],
        marginal_cost_quadratic=case["c2"],
    )
    limit = np.minimum(case["limit_mw"], 1e6)
    n.add(
        "Transformer",
        names("branch", len(limit)),
        bus0=case["branch_from_bus"].astype(str),
        bus1=case["branch_to_bus"].astype(str),
        x=np.where(np.isinf(case["susceptance"]), 1e-6, limit / case["susceptance"]),
        s_nom=limit,
        phase_shift=case["shift_degree"],
    )
    return n


def solved(case: dict[str, np.ndarray]) -> dict[str, Any]:
    """A solve that takes longer than the case's `patience` ends the process."""
    grid = network(case)
    signal.setitimer(signal.ITIMER_REAL, float(case["patience"]))
    began = time.perf_counter()
    _, condition = grid.optimize(solver_name="highs", log_to_console=False, output_flag=False)
    seconds = time.perf_counter() - began
    signal.setitimer(signal.ITIMER_REAL, 0)
    cost = grid.objective + case["c0"].sum() if condition == "optimal" else None
    return {"seconds": seconds, "condition": condition, "cost": cost}


def report(path: str) -> None:
    """A small case is solved four times, the first to warm up."""
    saved = dict(np.load(path))
    answers = [solved(saved) for _ in range(4 if len(saved["bus"]) < 1000 else 1)]
    median = np.median([answer["seconds"] for answer in answers[-3:]])
    print(json.dumps(answers[-1] | {"seconds": median}), flush=True)


if __name__ == "__main__":
    xr.DataArray([0.0]).sum()  # it imports more on first use
    for line in sys.stdin:
        child = multiprocessing.get_context("fork").Process(target=report, args=(line.strip(),))
        child.start()
        child.join()
        if child.exitcode:
            condition = "time_limit" if child.exitcode == -signal.SIGALRM else "error"
            print(json.dumps({"condition": condition}), flush=True)
