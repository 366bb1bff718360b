"""A user's own market for linked periods: one zone, whose units have ramps and which has stores.

It is written in cvxpy. Each row that joins periods is a sum over them, which `links` gives period
by period, and `link_limits` bounds.
"""

import cvxpy as cp
import numpy as np
import pandas as pd
import xarray as xr

import coupling


class LinkedZone:
    linked = True

    def __init__(self, area: xr.Dataset) -> None:
        self.area = a = {name: values.values for name, values in area.variables.items()}
        self.angle_scale, self.count = area.attrs["angle_scale"], area.sizes["time"]
        self.stores = np.flatnonzero([unit.startswith("storage:") for unit in a["unit"]])
        self.ramped = np.flatnonzero(np.isfinite(a["ramp_up_mw_per_min"]))

        # Each row is sum over t of factor[t] * p[t, unit] <= limit. These stores have no losses.
        hours, rows = a["duration_h"], []
        for t, now in enumerate(np.eye(self.count)):
            for k in self.ramped if t else ():
                rise = now - np.roll(now, -1)
                rows.append((k, rise, 60 * hours[t] * a["ramp_up_mw_per_min"][k]))
                rows.append((k, -rise, 60 * hours[t] * a["ramp_down_mw_per_min"][k]))
            for k in self.stores:
                given = hours * (np.arange(self.count) <= t)
                rows.append((k, given, a["initial_e_mwh"][k] - a["min_e_mwh"][t, k]))
                rows.append((k, -given, a["max_e_mwh"][k] - a["initial_e_mwh"][k]))
        self.units, self.factors, self.link_limits = map(np.array, zip(*rows, strict=True))

    def answer(self, terms: coupling.Terms) -> coupling.Answer | None:
        a, hours = self.area, self.area["duration_h"]
        p, angle = cp.Variable(a["max_p_mw"].shape), cp.Variable(self.count)
        w = [cp.Variable(terms.price[:, 0].shape) for _ in ("flow", "angle")]
        cost = a["cost_c0"].sum(axis=1) + p @ a["cost_c1"] + cp.square(p) @ a["cost_c2"]
        need = a["demand_mw"].sum(axis=1) + a["required_reserve_mw"][:, 0]
        balance = cp.sum(p, axis=1) - w[0] @ a["tie_export"] == need
        links = cp.multiply(self.factors.T, p[:, self.units])
        rules = [balance, p >= a["min_p_mw"], p <= a["max_p_mw"]]
        rules.append(cp.sum(links, axis=0) <= self.link_limits)

        for k in np.flatnonzero(a["tie_susceptance"]):
            across = w[0][:, k] / a["tie_susceptance"][k] + a["tie_shift_rad"][k]
            half = np.sign(a["tie_export"][k]) * across / 2 * self.angle_scale
            rules.append(angle == w[1][:, k] + half)
            if terms.far_angle_rad is not None:
                rules.append(w[1][:, k] - half == terms.far_angle_rad[:, k] * self.angle_scale)
        hourly = terms.cost_weight * cost
        hourly += cp.sum(cp.multiply(terms.toll, cp.abs(w[0] - terms.toll_free_mw)), axis=1)
        for row, own in enumerate(w):
            paid, away = cp.multiply(terms.price[:, row], own), own - terms.target[:, row]
            hourly += cp.sum(cp.multiply(terms.penalty[:, row], cp.square(away)) / 2 - paid, axis=1)
            for way, bound in ((1, terms.lower[:, row]), (-1, terms.upper[:, row])):
                if (given := np.isfinite(bound)).any():
                    rules.append(way * own[given] >= way * bound[given])

        problem = cp.Problem(cp.Minimize(hours @ hourly), rules)
        problem.solve(cp.CLARABEL)
        if problem.status == cp.INFEASIBLE:
            return None
        if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            raise coupling.SolverError(f"The zone's market ended as {problem.status}.")
        energy = a["initial_e_mwh"] - np.cumsum(hours[:, None] * p.value, axis=0)
        return coupling.Answer(
            boundary=np.stack([own.value for own in w], axis=1),
            cost=cost.value,
            price=np.outer(-balance.dual_value / hours, np.ones(len(a["node"]))),
            p_mw=p.value,
            links=links.value,
            energy_mwh=np.nan_to_num(energy),
        )


if __name__ == "__main__":
    net = coupling.load_network("rts96-uneven")
    morning = pd.DataFrame({"load": [0.6, 0.74, 0.86]})
    ds = coupling.couple(net, profiles=morning, cv=0.04, markets={"B": LinkedZone})
    print(f"{int(ds.rounds)} rounds, {float(ds.total_cost):,.2f} $, gap {float(ds.gap):.1e}")
