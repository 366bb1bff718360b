"""Writes three-countries.nc, a made-up day for the manual. It runs in PyPSA's environment."""

from pathlib import Path

import numpy as np
import pandas as pd
import pypsa

hours = np.arange(24)
n = pypsa.Network(name="three countries")
n.set_snapshots(pd.date_range("2030-03-04", periods=len(hours), freq="h"))


def by_hour(values: np.ndarray) -> pd.Series:
    return pd.Series(values, n.snapshots)


for bus, country, x, y, peak_mw in (
    ("Hamburg", "DE", 10.0, 53.6, 1500),
    ("Munich", "DE", 11.6, 48.1, 3000),
    ("Paris", "FR", 2.4, 48.9, 3000),
    ("Lyon", "FR", 4.8, 45.8, 1500),
    ("Bern", "CH", 7.4, 46.9, 1000),
):
    n.add("Bus", bus, v_nom=380, country=country, x=x, y=y)
    n.add("Load", bus, bus=bus, p_set=by_hour(peak_mw * (0.8 - 0.2 * np.cos(hours * np.pi / 13))))
for start, end, km, mw in (
    ("Hamburg", "Munich", 600, 2200),
    ("Paris", "Lyon", 400, 2200),
    ("Munich", "Bern", 350, 1500),
    ("Lyon", "Bern", 230, 1500),
    ("Paris", "Munich", 680, 1500),
):
    kind = "Al/St 240/40 4-bundle 380.0"
    n.add("Line", f"{start}-{end}", bus0=start, bus1=end, type=kind, length=km, s_nom=mw)
n.add("Link", "Hamburg-Paris", bus0="Hamburg", bus1="Paris", p_nom=700, p_min_pu=-1)

wind = by_hour(0.5 + 0.3 * np.cos(hours * np.pi / 9))
n.add("Generator", "Wind", bus="Hamburg", carrier="onwind", p_nom=3000, p_max_pu=wind)
for name, bus, mw, cost in (
    ("Coal", "Hamburg", 1500, 45),
    ("Gas south", "Munich", 2500, 80),
    ("Nuclear", "Lyon", 3600, 12),
    ("Gas north", "Paris", 1000, 65),
    ("Oil", "Paris", 1200, 140),
    ("Turbine", "Bern", 600, 110),
):
    n.add("Generator", name, bus=bus, p_nom=mw, marginal_cost=cost)
reservoir = {"p_min_pu": 0, "max_hours": 100, "inflow": 600, "cyclic_state_of_charge": True}
n.add("StorageUnit", "Reservoir", bus="Bern", p_nom=1600, **reservoir)

n.export_to_netcdf(Path(__file__).with_name("three-countries.nc"))
n.optimize()
print(f"{n.objective:,.0f}")
