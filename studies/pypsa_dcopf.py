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
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pypsa
import xarray as xr

_LIMITS = ("min_p_mw", "max_p_mw")

logging.disable(logging.WARNING)
warnings.simplefilter("ignore")


def _ramps(case: dict[str, np.ndarray], size: np.ndarray, is_gen: np.ndarray) -> dict[str, Any]:
    """Between hours they are those of the default window."""
    shares = {
        f"ramp_limit_{way}": (case[f"ramp_{way}_mw"] / size)[is_gen] for way in ("up", "down")
    }
    limits = {name: np.where(np.isinf(own), np.nan, own) for name, own in shares.items()}
    return limits if "time" in case else {}


def _commitment(
    case: dict[str, np.ndarray], size: np.ndarray, is_gen: np.ndarray
) -> dict[str, Any]:
    """PyPSA has no free first state, so each unit comes in the one that our result begins with."""
    if "committable" not in case:
        return {}
    ramp_mw = np.minimum(np.maximum(case["ramp_up_mw"], case["min_p_mw"][0]), size)
    columns = {
        "committable": case["committable"],
        "min_up_time": np.ceil(case["min_up_h"]).astype(int),
        "min_down_time": np.ceil(case["min_down_h"]).astype(int),
        "start_up_cost": case["start_up_cost"],
        "stand_by_cost": case["c0"] * case["committable"],
        "up_time_before": 1000 * case["on"][0],
        "down_time_before": 1000 * ~case["on"][0],
        "ramp_limit_start_up": ramp_mw / size,
        "ramp_limit_shut_down": ramp_mw / size,
    }
    return {name: values[is_gen] for name, values in columns.items()}


def network(case: dict[str, np.ndarray]) -> pypsa.Network:
    def names(kind: str, count: int) -> list[str]:
        return [f"{kind}{k}" for k in range(count)]

    n, bus = pypsa.Network(), case["bus"].astype(str)
    loads, demand = names("load", len(bus)), case["demand_mw"]
    if demand.ndim > 1:
        n.set_snapshots(range(len(demand)))
        demand = pd.DataFrame(demand, n.snapshots, loads)
    n.add("Bus", bus)
    n.add("Load", loads, bus=bus, p_set=demand)
    is_gen, least, most = ~case["is_store"], *(np.atleast_2d(case[k])[0] for k in _LIMITS)
    size = np.maximum(abs(least), abs(most)).clip(1.0)
    n.add(
        "Generator",
        names("gen", is_gen.sum()),
        bus=case["unit_bus"][is_gen].astype(str),
        p_nom=size[is_gen],
        p_min_pu=(least / size)[is_gen],
        p_max_pu=(most / size)[is_gen],
        marginal_cost=case["c1"],
        marginal_cost_quadratic=case["c2"],
        **_ramps(case, size, is_gen),
        **_commitment(case, size, is_gen),
    )
    if np.isfinite(worth := case["area_value_of_lost_load"].max()):
        own = demand > 0
        shed = names("unserved", own.sum())
        n.add("Generator", shed, bus=bus[own], p_nom=demand[own], marginal_cost=worth)
    if not is_gen.all():
        at_the_end = pd.DataFrame(np.nan, n.snapshots, names("store", (~is_gen).sum()))
        at_the_end.iloc[-1] = case["initial_energy_mwh"]
        n.add(
            "StorageUnit",
            at_the_end.columns,
            bus=case["unit_bus"][~is_gen].astype(str),
            p_nom=size[~is_gen],
            max_hours=case["max_energy_mwh"] / size[~is_gen],
            efficiency_store=case["charge_efficiency"],
            efficiency_dispatch=case["discharge_efficiency"],
            state_of_charge_initial=case["initial_energy_mwh"],
            state_of_charge_set=at_the_end,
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
    optimize = grid.optimize
    if "outages" in case:
        lost = pd.MultiIndex.from_product(
            [["Transformer"], grid.transformers.index[case["outages"]]]
        )
        optimize = partial(optimize.optimize_security_constrained, branch_outages=lost)
    always_on = case["c0"]
    if "committable" in case:
        optimize = partial(optimize, mip_rel_gap=float(case["commitment_gap"]))
        always_on = always_on[~case["committable"]]
    signal.setitimer(signal.ITIMER_REAL, float(case["patience"]))
    began = time.perf_counter()
    _, condition = optimize(solver_name="highs", log_to_console=False, output_flag=False)
    seconds = time.perf_counter() - began
    signal.setitimer(signal.ITIMER_REAL, 0)
    cost = (
        grid.objective + always_on.sum() * len(grid.snapshots) if condition == "optimal" else None
    )
    return {"seconds": seconds, "condition": condition, "cost": cost}


def report(path: str) -> None:
    """A small case is solved twice, the first time to warm up."""
    saved = dict(np.load(path))
    if saved["demand_mw"].size < 1000 and "outages" not in saved:
        solved(saved)
    print(json.dumps(solved(saved)), flush=True)


if __name__ == "__main__":
    xr.DataArray([0.0]).sum()  # it imports more on first use
    for line in sys.stdin:
        child = multiprocessing.get_context("fork").Process(target=report, args=(line.strip(),))
        child.start()
        child.join()
        if child.exitcode:
            condition = "time_limit" if child.exitcode == -signal.SIGALRM else "error"
            print(json.dumps({"condition": condition}), flush=True)
