"""PyPSA's side of the benchmark on its own files. It runs in PyPSA's environment.

    python pypsa_networks.py random FOLDER COUNT    writes seeded networks, and prints their costs
    python pypsa_networks.py solve FILE FIRST ROWS  prints the cost and seconds of those snapshots

Each answer is a line of JSON, whose cost is null if the network is infeasible.
"""

import json
import logging
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pypsa

TIME_LIMIT_S = 15  # HiGHS can cycle on quadratic costs

logging.disable(logging.CRITICAL)
warnings.simplefilter("ignore")


class RandomNetwork:
    """Two or three countries with each attribute that coupling reads, each in some of the seeds."""

    def __init__(self, seed: int) -> None:
        self.random, self.n = np.random.default_rng(seed), pypsa.Network()
        self.commits = self.chance(0.3)  # HiGHS can't do that with quadratic costs
        self.is_quadratic = not self.commits and self.chance(0.3)
        self.add_snapshots()
        self.add_buses()
        self.add_lines()
        self.add_transformers()
        self.add_links()
        self.add_loads()
        self.add_generators()
        self.add_storage_units()
        self.add_stores()
        self.add_first_outputs()
        self.add_caps()

    def chance(self, probability: float) -> bool:
        return bool(self.random.random() < probability)

    def number(self, low: float, high: float) -> float:
        return float(self.random.uniform(low, high))

    def series(self, low: float, high: float) -> Any:
        """One number, or one for each snapshot."""
        values = pd.Series(self.random.uniform(low, high, len(self.n.snapshots)), self.n.snapshots)
        return values if self.chance(0.5) else self.number(low, high)

    def some(self, probability: float = 0.4, **attributes: Any) -> dict[str, Any]:
        return {name: value for name, value in attributes.items() if self.chance(probability)}

    def bus(self) -> str:
        return str(self.random.choice(self.buses))

    def pair(self) -> dict[str, str]:
        ends = self.random.choice(self.buses, 2, replace=False)
        return {"bus0": str(ends[0]), "bus1": str(ends[1])}

    def add_snapshots(self) -> None:
        count = int(self.random.integers(2, 13))
        hours = np.full(count, self.random.choice([1.0, 1.0, 0.25, 3.0]))
        if not self.commits and self.chance(0.3):
            hours = self.random.choice([0.5, 1.0, 2.0, 7.3], count)
        starts = pd.Timestamp("2030-03-01") + pd.to_timedelta(np.cumsum(hours) - hours, "h")
        self.n.set_snapshots(starts if self.chance(0.8) else range(count))
        self.n.snapshot_weightings = pd.Series(hours, self.n.snapshots)
        if self.chance(0.15):
            self.n.snapshot_weightings["objective"] *= 4

    def add_buses(self) -> None:
        self.buses = [f"bus {k}" for k in range(self.random.integers(4, 10))]
        countries = self.random.integers(2, 4)
        for k, bus in enumerate(self.buses):
            place = {"x": self.number(0, 20), "y": self.number(40, 55)}
            country = ["DE", "FR", "PL"][k * countries // len(self.buses)]
            self.n.add("Bus", bus, v_nom=self.random.choice([220, 380]), country=country, **place)

    def add_lines(self) -> None:
        n = self.n
        n.add("LineType", "own", r_per_length=0.02, x_per_length=0.3)
        types = [name for name in n.line_types.index if "HVDC" not in name]
        ring = [{"bus0": a, "bus1": b} for a, b in zip(self.buses, self.buses[1:], strict=False)]
        for k, ends in enumerate([*ring, self.pair(), self.pair()]):
            typed = {"type": self.random.choice(types), "length": self.number(20, 200)}
            typed |= self.some(num_parallel=self.number(0.5, 3))
            impedance = typed if self.chance(0.5) else {"x": self.number(5, 40)}
            limits = self.some(s_max_pu=self.series(0.5, 1), v_ang_max=self.number(1, 8))
            is_active = not (k >= len(ring) and self.chance(0.2))
            size = self.number(60, 300)
            n.add("Line", str(k), s_nom=size, active=is_active, **ends, **impedance, **limits)
        if self.chance(0.3):  # a meshed DC grid, which shares out its flows by resistance
            n.add("Bus", ["dc 0", "dc 1", "dc 2"], carrier="DC", v_nom=320)
            for k in range(3):
                ends = {"bus0": f"dc {k}", "bus1": f"dc {(k + 1) % 3}"}
                n.add("Line", f"dc {k}", r=self.number(1, 5), s_nom=self.number(20, 60), **ends)
                n.add("Link", f"dc {k}", bus0=self.bus(), bus1=f"dc {k}", p_nom=80, p_min_pu=-1)

    def add_transformers(self) -> None:
        if self.chance(0.5):
            more = self.some(tap_ratio=self.number(0.9, 1.1), phase_shift=self.number(-2, 2))
            more |= self.some(s_max_pu=self.series(0.5, 1), v_ang_max=self.number(3, 8), b=-0.001)
            size = {"s_nom": self.number(100, 400), "x": self.number(0.05, 0.15), "r": 0.002}
            self.n.add("Transformer", "plain", **self.pair(), **size, **more)
        if self.chance(0.3):
            more = self.some(num_parallel=2, tap_position=int(self.random.integers(-9, 10)))
            kind = self.random.choice(["160 MVA 380/110 kV", "100 MVA 220/110 kV"])
            self.n.add("Transformer", "typed", type=kind, **self.pair(), **more)

    def add_links(self) -> None:
        for k in range(self.random.integers(0, 3)):
            more = self.some(p_min_pu=self.series(-1, 0), p_max_pu=self.series(0.3, 1))
            more |= self.some(efficiency=self.number(0.8, 1.05), marginal_cost=self.series(0, 4))
            more |= self.some(0.1, p_set=0.0) | self.quadratic()
            self.n.add("Link", f"link {k}", p_nom=self.number(30, 150), **self.pair(), **more)

    def add_loads(self) -> None:
        for bus in self.buses:
            more = self.some(0.1, sign=-0.5, active=False)
            self.n.add("Load", bus, bus=bus, p_set=self.series(20, 150), **more)

    def quadratic(self) -> dict[str, Any]:
        return self.some(0.6 * self.is_quadratic, marginal_cost_quadratic=self.number(0.01, 0.1))

    def add_generators(self) -> None:
        n = self.n
        for bus in self.buses:  # PyPSA-Eur once counted the load that is shed in kW
            scale = self.random.choice([1.0, 1e-3])
            if self.is_quadratic:  # HiGHS then adds a small square to each cost, which kW magnify
                scale = 1.0
            dear = {"marginal_cost": 500 * scale, "p_nom": 300 / scale, "sign": scale}
            n.add("Generator", f"{bus} shed", bus=bus, **dear)
        for k in range(self.random.integers(2, 5)):
            sun = {"p_max_pu": self.series(0, 1), "marginal_cost": self.series(-5, 2)}
            sun["p_max_pu"] *= (np.arange(len(n.snapshots)) % 3 > 0) * pd.Series(1.0, n.snapshots)
            n.add("Generator", f"sun {k}", bus=self.bus(), p_nom=200, carrier="solar", **sun)
        for k in range(self.random.integers(3, 7)):
            more = self.some(p_max_pu=self.series(0.7, 1)) | self.some(0.1, active=False)
            if self.commits and self.chance(0.7):
                more |= self.commitment()
            else:
                more |= self.some(p_min_pu=self.series(0, 0.1)) | self.quadratic()
                more |= self.some(ramp_limit_up=self.series(0.1, 0.5))
                more |= self.some(ramp_limit_down=self.series(0.2, 0.5))
            plant = {"p_nom": self.number(80, 300), "marginal_cost": self.series(10, 90)}
            n.add("Generator", f"plant {k}", bus=self.bus(), **plant, **more)
        if self.chance(0.3):
            fixed = {"p_nom": 30, "p_set": self.series(0, 30), "marginal_cost": 7}
            n.add("Generator", "fixed", bus=self.bus(), **fixed)
        if self.chance(0.3):
            bid = {"p_nom": 40, "sign": -1, "marginal_cost": self.series(-60, -20)}
            n.add("Generator", "bid", bus=self.bus(), **bid, **self.some(ramp_limit_up=0.3))

    def commitment(self) -> dict[str, Any]:
        least, ramp = self.number(0.2, 0.4), self.number(0.2, 0.4)
        times = ("min_up_time", "min_down_time", "up_time_before")
        rules = self.some(0.6, **{name: int(self.random.integers(0, 5)) for name in times})
        rules |= self.some(0.2, down_time_before=int(self.random.integers(1, 3)))
        rules |= self.some(start_up_cost=self.number(0, 2000), shut_down_cost=self.number(0, 500))
        rules |= self.some(stand_by_cost=self.number(0, 300))
        if self.chance(0.5):
            rules |= dict.fromkeys(("ramp_limit_up", "ramp_limit_down"), ramp)
            for name in ("ramp_limit_start_up", "ramp_limit_shut_down"):
                rules[name] = least + self.number(0, ramp)
        return {"committable": True, "p_min_pu": least} | rules

    def add_storage_units(self) -> None:
        for k in range(self.random.integers(0, 4)):
            shares = {
                name: self.number(0.7, 1) for name in ("efficiency_store", "efficiency_dispatch")
            }
            more = self.some(0.7, **shares) | self.some(
                p_min_pu=self.series(-1, 0),
                p_max_pu=self.series(0.4, 1),
                inflow=self.series(0, 60),
                spill_cost=self.number(0, 5),
                marginal_cost=self.series(0, 10),
                standing_loss=self.number(0, 0.05),
                state_of_charge_initial=self.number(0, 60),
                cyclic_state_of_charge=True,
            )
            more |= self.some(0.15, state_of_charge_set=self.at_the_end(self.number(0, 10)))
            size = {"p_nom": self.number(30, 100), "max_hours": self.number(1, 6)}
            self.n.add("StorageUnit", f"unit {k}", bus=self.bus(), **size, **more)

    def at_the_end(self, value: float) -> pd.Series:
        values = pd.Series(np.nan, self.n.snapshots)
        values.iloc[-1] = value
        return values

    def add_stores(self) -> None:
        """A Store stands at a bus of its own, behind a link, or right on the grid."""
        n = self.n
        for k in range(self.random.integers(0, 3)):
            more = self.quadratic() | self.some(
                e_min_pu=self.series(0, 0.1),
                e_max_pu=self.series(0.7, 1),
                e_initial=self.number(0, 80),
                e_cyclic=True,
                standing_loss=self.number(0, 0.05),
                marginal_cost=self.series(0, 5),
            )
            more |= self.some(0.15, e_set=self.at_the_end(40.0))
            bus = self.bus()
            if self.chance(0.5):
                n.add("Bus", tank := f"tank {k}", carrier="H2")
                n.add("Link", f"fill {k}", bus0=bus, bus1=tank, p_nom=90, efficiency=0.8)
                n.add("Link", f"burn {k}", bus0=tank, bus1=self.bus(), p_nom=60, efficiency=0.6)
                bus = tank
            n.add("Store", f"store {k}", bus=bus, e_nom=self.number(80, 300), **more)

    def add_first_outputs(self) -> None:
        plants = self.n.generators
        for name in plants.index[plants.index.str.startswith("plant")]:
            if self.chance(0.5):
                plants.loc[name, "p_init"] = self.number(0.4, 0.7) * plants.at[name, "p_nom"]

    def add_caps(self) -> None:
        """Each allows a part of what the plants could give."""
        n, plants = self.n, self.n.generators
        n.add("Carrier", ["coal", "gas"], co2_emissions=[0.34, 0.2])
        names = plants.index[plants.index.str.startswith("plant") & plants.active]
        plants.loc[names, "carrier"] = self.random.choice(["coal", "gas"], len(names))
        plants.loc[names, "efficiency"] = self.random.uniform(0.3, 0.6, len(names))
        mwh = plants.loc[names, "p_nom"] * n.snapshot_weightings["generators"].sum()
        if self.chance(0.4):
            n.add("GlobalConstraint", "CO2", sense="<=", constant=self.number(0.1, 0.3) * mwh.sum())
        if self.chance(0.2):
            of_gas = {"type": "operational_limit", "carrier_attribute": "gas"}
            most = self.number(0.2, 0.5) * mwh[plants.loc[names, "carrier"] == "gas"].sum()
            n.add("GlobalConstraint", "gas", sense="<=", constant=most, **of_gas)
        if self.chance(0.2):
            plants.loc[names[0], "e_sum_max"] = self.number(0.2, 0.5) * mwh.iloc[0]

    def expanded(self) -> pypsa.Network:
        """The network, in some seeds with capacities that PyPSA has optimised."""
        n = self.n
        if not (self.commits or self.is_quadratic) and self.chance(0.3):
            for name in ("generators", "lines", "links", "storage_units", "stores"):
                frame, size = (
                    getattr(n, name),
                    {"lines": "s", "stores": "e"}.get(name, "p") + "_nom",
                )
                if len(frame):
                    last = frame.index[-1]
                    frame.loc[last, [f"{size}_extendable", "capital_cost"]] = True, 20.0
                    frame.loc[last, [f"{size}_min", f"{size}_max"]] = frame.at[last, size], 500.0
            if solved(n)["cost"] is None:
                return RandomNetwork(int(self.random.integers(2**31))).expanded()
        return n


def solved(n: pypsa.Network, snapshots: Any = None) -> dict[str, Any]:
    began = time.perf_counter()
    quiet = {"log_to_console": False, "output_flag": False}
    _, condition = n.optimize(
        snapshots, solver_name="highs", mip_rel_gap=0.0, time_limit=TIME_LIMIT_S, **quiet
    )
    cost = float(n.objective) if condition == "optimal" else None
    seconds, stores = time.perf_counter() - began, n.storage_units_t
    if cost is not None and (stores.p_store.clip(upper=stores.p_dispatch) > 1e-6).any(axis=None):
        condition = "runs a store both ways"  # which we don't, so its cost is only a bound
    return {"cost": cost, "condition": condition, "seconds": seconds}


def as_saved(path: Path) -> pypsa.Network:
    n = pypsa.Network(path)
    n.optimize.fix_optimal_capacities()
    return n


def main(task: str, path: str, *numbers: str) -> None:
    if task == "random":
        for seed in range(int(numbers[0])):
            RandomNetwork(seed).expanded().export_to_netcdf(file := Path(path) / f"{seed}.nc")
            print(json.dumps({"file": str(file)} | solved(as_saved(file))), flush=True)
        return
    first, rows = map(int, numbers)
    for count in (1, rows):  # the first warms up
        answer = solved(n := as_saved(Path(path)), n.snapshots[first:][:count])
    print(json.dumps(answer))


if __name__ == "__main__":
    main(*sys.argv[1:])
