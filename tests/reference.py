"""The markets written again from a net's tables, and solved by GLPK in rational arithmetic.

It shares no code with the package, nor any solver. It reads only what `hard_net` builds. A square
is replaced by tangents, more of them until the cost is known to 1e-10.
"""

from collections import defaultdict

import networkx as nx
import numpy as np
import swiglpk as glpk
from grids import KV
from scipy import stats


class Program:
    def __init__(self):
        glpk.glp_term_out(glpk.GLP_OFF)
        self.lp, self.squares, self.tangents = glpk.glp_create_prob(), [], 0

    def variable(self, low=-np.inf, high=np.inf, cost=0.0, square=0.0):
        column = glpk.glp_add_cols(self.lp, 1)
        glpk.glp_set_col_bnds(self.lp, column, *_bounds(low, high))
        glpk.glp_set_obj_coef(self.lp, column, float(cost))
        if square:
            self.squares.append((column, self.variable(0.0, cost=square), square))
        return column

    def row(self, terms, low, high):
        merged = defaultdict(float)
        for column, value in terms:
            merged[column] += value
        columns, values = glpk.intArray(len(merged) + 1), glpk.doubleArray(len(merged) + 1)
        for k, (column, value) in enumerate(merged.items(), 1):
            columns[k], values[k] = column, float(value)
        row = glpk.glp_add_rows(self.lp, 1)
        glpk.glp_set_mat_row(self.lp, row, len(merged), columns, values)
        glpk.glp_set_row_bnds(self.lp, row, *_bounds(low, high))

    def optimum(self):
        """The least cost, or None if the program is infeasible."""
        options = glpk.glp_smcp()
        glpk.glp_init_smcp(options)
        options.it_lim = 20_000
        for _ in range(100):
            glpk.glp_simplex(self.lp, options)  # only to give the exact method a good start
            if glpk.glp_exact(self.lp, None):
                glpk.glp_std_basis(self.lp)
                assert glpk.glp_exact(self.lp, None) == 0
            if glpk.glp_get_status(self.lp) == glpk.GLP_NOFEAS:
                return None
            assert glpk.glp_get_status(self.lp) == glpk.GLP_OPT
            cost, missing = glpk.glp_get_obj_val(self.lp), 0.0
            for column, above, square in self.squares:
                x, estimate = (glpk.glp_get_col_prim(self.lp, each) for each in (column, above))
                if (short := square * (x * x - estimate)) > 1e-12 * abs(cost):
                    missing += short
                    self.row([(above, 1.0), (column, -2 * x)], -x * x, np.inf)
            if missing <= 2e-9 * abs(cost):
                return cost + missing / 2
        raise AssertionError("the tangents didn't close in")


def _bounds(low, high):
    kinds = {(0, 0): glpk.GLP_FR, (1, 0): glpk.GLP_LO, (0, 1): glpk.GLP_UP, (1, 1): glpk.GLP_DB}
    kind = glpk.GLP_FX if low == high else kinds[int(np.isfinite(low)), int(np.isfinite(high))]
    return kind, float(low), float(high)


def _or(value, default):
    return default if np.isnan(value) else value


def least_cost(
    net,
    cv=0.0,
    reserve="aggregate",
    value_of_lost_load=None,
    day_ahead_p=None,
    emergency_rating=None,
):
    """The DC OPF; or, given the day-ahead output by unit, the intraday market."""
    _, flows = _add_period(lp := Program(), net, cv, reserve, value_of_lost_load, day_ahead_p)
    for lost in net.line.index if emergency_rating else ():
        _add_outage(lp, net, flows, lost, emergency_rating)
    return lp.optimum()


def _add_outage(lp, net, flows, lost, emergency_rating):
    """A second copy of the lines, without one, which takes the same power from each bus."""
    rest = net.line.drop(lost)
    graph = nx.Graph(zip(rest.from_bus, rest.to_bus, strict=True))
    if len(graph) < len(net.bus) or not nx.is_connected(graph):
        return
    angle, taken = [lp.variable() for _ in net.bus.index], defaultdict(list)
    for line in net.line.itertuples():
        change = [(flows[f"line:{line.Index}"], -1)]
        if line.Index != lost:
            limit = emergency_rating * _or(line.max_i_ka * np.sqrt(3) * KV, np.inf)
            change.append((flow := lp.variable(-limit, limit), 1))
            across = [(angle[line.from_bus], 1), (angle[line.to_bus], -1)]
            lp.row([*across, (flow, -line.x_ohm_per_km)], 0, 0)
        taken[line.from_bus] += change
        taken[line.to_bus] += [(column, -sign) for column, sign in change]
    for terms in taken.values():
        lp.row(terms, 0, 0)


def least_day_cost(net, day, cv=0.0, reserve="aggregate", value_of_lost_load=None, schedule=None):
    """Likewise for linked periods. `day` has `load` and `duration_h`; `schedule` is a result."""
    lp, before, held = Program(), {}, {}
    for k, (load, hours) in enumerate(zip(day["load"], day["duration_h"], strict=True)):
        stored = []
        for store in net.storage.itertuples():
            taken, given = lp.variable(0.0, store.max_p_mw), lp.variable(0.0, -store.min_p_mw)
            least = first = store.max_e_mwh * (store.soc_percent / 100)
            if schedule is not None:
                least = schedule.day_ahead_energy_mwh.values[-1, store.Index] * (1 - 1e-10)
            energy = lp.variable(least if k == len(day) - 1 else store.min_e_mwh, store.max_e_mwh)
            flows = [(taken, -hours * store.charge_efficiency), (energy, 1)]
            flows += [(given, hours / store.discharge_efficiency)]
            flows += [(held[store.Index], -1)] if k else []
            lp.row(flows, *[first * (k == 0)] * 2)
            held[store.Index] = energy
            stored += [(store.bus, given, 1), (store.bus, taken, -1)]
        planned = None if schedule is None else schedule.day_ahead_p_mw[k].to_series()
        settings = cv, reserve, value_of_lost_load
        power, _ = _add_period(lp, net, *settings, planned, load, hours, stored)
        for gen, rate in net.gen.ramp_mw_per_min.dropna().items() if k else ():
            most = 60 * hours * rate
            lp.row([(power["gen", gen], 1), (before["gen", gen], -1)], -most, most)
        before = power
    return lp.optimum()


def _add_period(lp, net, cv, reserve, value_of_lost_load, day_ahead_p, load=1, hours=1, stored=()):
    supply, powers = defaultdict(list), {}
    for bus, column, sign in stored:
        supply[bus].append((column, sign))
    for cost in net.poly_cost.itertuples():
        unit, sign = net[cost.et].loc[cost.element], 1 if cost.et == "gen" else -1
        low, high = unit.min_p_mw, unit.max_p_mw
        if day_ahead_p is not None and not np.isnan(rate := unit.get("ramp_mw_per_min", np.nan)):
            before = day_ahead_p[f"{cost.et}:{cost.element}"]
            low, high = max(low, before - 60 * rate), min(high, before + 60 * rate)
        power = lp.variable(low, high, hours * cost.cp1_eur_per_mw, hours * cost.cp2_eur_per_mw2)
        supply[unit.bus].append((power, sign))
        powers[cost.et, cost.element] = power
    fixed = net.load[~net.load.controllable.astype(bool)]
    demand = load * fixed.groupby("bus").p_mw.sum().reindex(net.bus.index, fill_value=0.0)
    for bus, mw in demand.items() if value_of_lost_load else ():
        supply[bus].append((lp.variable(0.0, mw, hours * value_of_lost_load), 1))

    angle, flows = [lp.variable() for _ in net.bus.index], {}
    for line in net.line.itertuples():
        limit = _or(line.max_i_ka * np.sqrt(3) * KV, np.inf)
        flow = flows[f"line:{line.Index}"] = lp.variable(-limit, limit)
        across = [(angle[line.from_bus], 1), (angle[line.to_bus], -1)]  # in rad times KV^2
        lp.row([*across, (flow, -line.x_ohm_per_km)], 0, 0)
        if not np.isnan(line.max_angle_degree):
            lp.row(across, *np.radians([line.min_angle_degree, line.max_angle_degree]) * KV**2)
        supply[line.from_bus].append((flow, -1))
        supply[line.to_bus].append((flow, 1))
    for link in net.dcline.itertuples():
        flow = lp.variable(0.0, link.max_p_mw)
        supply[link.from_bus].append((flow, -1))
        supply[link.to_bus].append((flow, 1 - link.loss_percent / 100))
    for limit in net.interface.itertuples() if "interface" in net else ():
        names = limit.branches.split()
        terms = [(flows[name.lstrip("-")], -1 if name[0] == "-" else 1) for name in names]
        lp.row(terms, limit.min_p_mw, limit.max_p_mw)

    for _, buses in net.bus.groupby("area").groups.items():
        needed, drawn = stats.norm.ppf(0.95) * cv * demand[buses], []
        for bus in buses:
            low, high = (needed[bus],) * 2 if reserve == "deliverable" else (0.0, np.inf)
            drawn.append((lp.variable(low, high), 1))
            lp.row([*supply[bus], (drawn[-1][0], -1)], demand[bus], demand[bus])
        if reserve != "deliverable":
            lp.row(drawn, needed.sum(), np.inf if reserve == "as_printed" else needed.sum())
    return powers, flows
