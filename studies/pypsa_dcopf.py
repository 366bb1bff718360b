"""Time PyPSA's DC OPF on each case whose path it reads. It prints the seconds and the cost.

PyPSA needs pandas 3 and pandapower needs pandas 2, so this runs in an environment of its own.
"""

import json
import logging
import sys
import time
import warnings

import numpy as np
import pypsa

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


def solved(case: dict[str, np.ndarray]) -> dict[str, object]:
    grid, began = network(case), time.perf_counter()
    options = {"log_to_console": False, "output_flag": False, "time_limit": float(case["patience"])}
    _, condition = grid.optimize(solver_name="highs", **options)
    cost = grid.objective + case["c0"].sum() if condition == "optimal" else None
    return {"seconds": time.perf_counter() - began, "condition": condition, "cost": cost}


if __name__ == "__main__":
    for line in sys.stdin:
        saved = dict(np.load(line.strip()))
        answers = [solved(saved) for _ in range(4 if len(saved["bus"]) < 1000 else 1)]
        print(
            json.dumps(answers[-1] | {"seconds": np.median([a["seconds"] for a in answers[-3:]])}),
            flush=True,
        )  # type: ignore[arg-type]
