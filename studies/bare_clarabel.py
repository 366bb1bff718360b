"""The benchmark's harder peer: Clarabel called directly on the day-ahead and intraday programs.

They are written here from a net's tables and a result's inputs, in per unit, for nets that are
read from MATPOWER cases with polynomial costs. Only Clarabel's own set-up and solve are timed.
"""

import time
from dataclasses import dataclass

import clarabel
import numpy as np
import pandapower as pp
import pandas as pd
import xarray as xr
from scipy import sparse

BASE = 100.0  # MW, and $/MWh


@dataclass(frozen=True)
class Solved:
    seconds: float
    cost: float  # NaN unless it was solved
    is_infeasible: bool


def unit_costs(net: pp.pandapowerNet) -> pd.DataFrame:
    return net.poly_cost.set_index("element").loc[net.gen.index[net.gen.in_service]]


def solve(net: pp.pandapowerNet, ds: xr.Dataset, with_reserve: bool) -> Solved:
    """The columns are the units, the flows and the angles. There are no ramp limits."""
    ds = ds.isel(bus=ds.bus_node.values != "")
    bus, costs = ds.bus.to_index(), unit_costs(net)
    units, branches = ds.sizes["unit"], ds.sizes["branch"]

    def at(labels: xr.DataArray, among: pd.Index = bus) -> sparse.csr_array:
        place = among.get_indexer(labels.values), np.arange(len(labels))
        return sparse.csr_array((np.ones(len(labels)), place), (len(among), len(labels)))

    leaving, in_area = (
        at(ds.branch_from_bus) - at(ds.branch_to_bus),
        at(ds.bus_area, ds.area.to_index()),
    )
    no_angles = sparse.csr_array((len(bus), len(bus)))
    injection = sparse.hstack([at(ds.unit_bus), -leaving, no_angles], format="csr")
    reactance = sparse.diags_array(BASE / ds.susceptance.values)
    physics = sparse.hstack([sparse.csr_array((branches, units)), -reactance, leaving.T])
    each, demand = sparse.eye_array(injection.shape[1], format="csr"), ds.demand_mw.values / BASE
    equations = [(physics, np.radians(ds.shift_degree.values)), (each[[units + branches]], [0.0])]
    lower = np.concatenate([ds.min_p_mw, ds.min_flow_mw]) / BASE
    upper = np.concatenate([ds.max_p_mw, ds.max_flow_mw]) / BASE
    fixed, ranged = np.flatnonzero(lower == upper), lower < upper
    equations.append((each[fixed], lower[fixed]))
    above, below = (np.flatnonzero(ranged & np.isfinite(bound)) for bound in (lower, upper))
    limits = [(-each[above], -lower[above]), (each[below], upper[below])]

    reserve = ds.required_reserve_mw.values / BASE * with_reserve
    spills = (reserve > 0) @ in_area > 0
    equations.append((injection[~spills], demand[~spills]))
    limits.append((-injection[spills], -demand[spills]))
    totals = in_area[reserve > 0] @ injection
    totals.eliminate_zeros()
    equations.append((totals, (in_area @ demand + reserve)[reserve > 0]))

    rest = np.zeros(branches + len(bus))
    hessian = sparse.diags_array(np.append(2 * costs.cp2_eur_per_mw2, rest), format="csc")
    matrix = sparse.vstack([rows for rows, _ in equations + limits], format="csc")
    right = np.concatenate([side for _, side in equations + limits])
    equal = sum(len(side) for _, side in equations)
    cones = [clarabel.ZeroConeT(equal), clarabel.NonnegativeConeT(len(right) - equal)]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    linear, began = np.append(costs.cp1_eur_per_mw / BASE, rest), time.perf_counter()
    found = clarabel.DefaultSolver(hessian, linear, matrix, right, cones, settings).solve()
    seconds, status = time.perf_counter() - began, str(found.status)
    cost = found.obj_val * BASE**2 + costs.cp0_eur.sum() if status.endswith("Solved") else np.nan
    return Solved(seconds, cost, status == "PrimalInfeasible")
