"""A separate solver for options: one linear program with all calls at once, by shift factors.

It reads the net's own tables, and shares no code with the package. An outage is a grid without that
line. The direction of a store or of a pair of lossy links is a binary variable.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandapower as pp
import pandas as pd
from grids import KV, add_lines, add_store, buses
from scipy import optimize, sparse, stats
from scipy.sparse.csgraph import connected_components

CHANCES = {"wind": 0.5, "outages": 0.35, "interfaces": 0.35, "links": 0.35, "islands": 0.2}
CHANCES |= {"unlimited": 0.3, "day": 0.2, "lossy": 0.12, "tight": 0.4}
_FAR_MW = 1e5


class Case(NamedTuple):
    net: pp.pandapowerNet
    settings: dict
    terms: dict  # of `Options`
    traits: set


def random_case(seed):
    """A small meshed grid with linear costs, and the settings of its market."""
    random = np.random.default_rng(seed)
    traits = {name for name, chance in CHANCES.items() if random.random() < chance}
    if "day" in traits:  # the package's search over that many directions needn't be exact
        traits.discard("lossy")
    count = random.integers(2, 4 if traits & {"day", "lossy"} else 5)
    net = buses(*np.repeat([f"Z{k}" for k in range(count)], random.integers(1, 4, count)))
    pp.create_loads(net, net.bus.index, random.uniform(20, 90, len(net.bus)))
    _add_branches(net, traits, random)
    _add_units(net, traits, random)
    settings = {
        "cv": random.uniform(0.03, 0.12) * (2.2 if "tight" in traits else 1),
        "activation_min": random.choice([5.0, 15.0]),
        "window_min": 600.0,  # so that it doesn't bind
        "value_of_lost_load": random.choice([None, None, 70.0]),
    }
    if "outages" in traits:
        settings |= {"contingencies": "all", "emergency_rating": random.choice([1.0, 1.3])}
    if "day" in traits:
        hours = random.choice([0.5, 1.0, 1.0, 3.0, 5.0], random.integers(3, 5))
        starts = pd.Timestamp("2026-01-05") + pd.to_timedelta(np.cumsum(hours) - hours, "h")
        columns = {"load": random.uniform(0.6, 1, len(hours)), "duration_h": hours}
        settings["profiles"] = pd.DataFrame(columns, starts)
        mw = random.uniform(0.05, 0.2) * net.load.p_mw.sum()
        mwh, efficiency = mw * random.uniform(1, 4), random.choice([1.0, 0.9])
        add_store(net, random.integers(len(net.bus)), mw, mwh, efficiency)
    terms = {
        "fee": random.choice([0.0, 0.0, 3.0]),
        "trade": bool(random.random() < 0.75),
        "correlation": random.choice([0.0, 0.0, 0.5, -0.2]),
    }
    return Case(net, settings, terms, traits)


def _add_branches(net, traits, random):
    size = len(net.bus)
    edges = [(random.integers(bus), bus) for bus in range(1, size)]
    edges += [tuple(random.choice(size, 2, replace=False)) for _ in range(1 + size // 3)]
    links = [random.choice(size, 2, replace=False) for _ in range(2 * ("links" in traits))]
    if "islands" in traits and size > 2:  # no line passes from below this bus to it or above
        first = random.integers(1, size)
        edges = [(a, b) for a, b in edges if (a < first) == (b < first)]
        edges += [(bus - 1, bus) for bus in range(1, size) if bus != first]
        links.append(random.permutation([random.integers(first), random.integers(first, size)]))
    limits = random.uniform(25, 120, len(edges))
    limits[(random.random(len(edges)) < 0.3) & ("unlimited" in traits)] = np.nan
    add_lines(net, *np.transpose(edges), random.uniform(2, 20, len(edges)), limits)
    for ends in links:
        most_mw, is_two_way = random.uniform(10, 60), random.random() < 0.7
        pp.create_dcline(
            net, *ends, 1, 0, 0, 1, 1, max_p_mw=most_mw, min_p_mw=-most_mw * is_two_way
        )
    if "lossy" in traits:
        ends, most_mw = random.choice(size, 2, replace=False), random.uniform(20, 80)
        for way in (ends, ends[::-1]):
            pp.create_dcline(net, *way, 1, 10, 0, 1, 1, max_p_mw=most_mw, min_p_mw=0.0)
    if "interfaces" in traits:
        labels = _branch_labels(net)
        members = [random.choice(labels, min(len(labels), k), replace=False) for k in (2, 4)]
        names = [" ".join(random.choice(["", "-"]) + label for label in own) for own in members]
        low, high = random.uniform(10, 60, (2, 2)) * [[-1], [1]]
        low[0] = random.choice([low[0], np.nan])
        net["interface"] = pd.DataFrame({"branches": names, "min_p_mw": low, "max_p_mw": high})


def _add_units(net, traits, random):
    at = np.append(net.bus.index, random.integers(len(net.bus), size=3))
    most = random.uniform(1.5, 3, len(at)) * net.load.p_mw.sum() / len(at)
    pp.create_gens(net, at, 0.0, min_p_mw=0.05 * most, max_p_mw=most, controllable=True)
    pp.create_poly_costs(net, net.gen.index, "gen", random.uniform(8, 50, len(at)))
    net.gen.loc[0, "slack"] = True
    net.gen["ramp_mw_per_min"] = most * random.uniform(0.004, 0.04, len(at))
    net.gen["reserve_cost"] = np.where(random.random(len(at)) < 0.2, random.uniform(0, 6), np.nan)
    net.gen["type"] = "thermal"
    if "unlimited" in traits:
        net.gen.loc[len(at) - 2, ["max_p_mw", "ramp_mw_per_min"]] = np.nan
    if "wind" in traits:
        net.gen.loc[len(at) - 1, ["type", "min_p_mw", "ramp_mw_per_min"]] = "wind", 0.0, np.nan
        net.poly_cost.loc[len(at) - 1, "cp1_eur_per_mw"] = 0.5


def _branch_labels(net):
    return [f"{table}:{index}" for table in ("line", "dcline") for index in net[table].index]


class _Program:
    def __init__(self):
        self._columns, self._rows = [], []

    def variables(self, low, high, cost=0.0, is_whole=False):
        first = len(self._columns)
        self._columns += zip(*np.broadcast_arrays(low, high, cost, is_whole), strict=True)
        return np.arange(first, len(self._columns))

    def rows(self, terms, low=-np.inf, high=np.inf):
        """Each term is some variables, and their factors by (row, variable) or one for each row."""
        blocks = [f if np.ndim(f) == 2 else f * np.eye(len(x)) for x, f in terms]
        factors, columns = np.hstack(blocks), np.concatenate([x for x, _ in terms])
        self._rows.append((factors, columns, *np.broadcast_arrays(low, high, factors.sum(1))[:2]))

    def solved(self):
        """None if it is infeasible."""
        low, high, cost, is_whole = np.transpose(self._columns)
        factors, columns, *bounds = zip(*self._rows, strict=True)
        places = sparse.eye_array(len(cost), format="csr")[np.concatenate(columns)]
        rows = sparse.block_diag(factors) @ places, *map(np.concatenate, bounds)
        found = optimize.milp(
            cost,
            integrality=is_whole,
            bounds=(low, high),
            constraints=rows,
            options={"mip_rel_gap": 1e-9},
        )
        assert found.status in (0, 2), found.message
        return found if found.status == 0 else None


def _shift_factors(lines, size):
    """(line, bus), and each bus's island."""
    ends = np.eye(size)[lines.from_bus.astype(int)] - np.eye(size)[lines.to_bus.astype(int)]
    weighted = ends / lines.x_ohm_per_km.values[:, None]
    factors = weighted @ np.linalg.pinv(ends.T @ weighted, rcond=1e-10)
    return factors, connected_components(ends.T @ ends != 0)[1]


def _calls(sigma, correlation):
    """(call, area), as z S c / sqrt(c' S c)."""
    same = np.eye(len(sigma))
    covariance = np.where(same, 1.0, correlation) * np.outer(sigma, sigma)
    groups = [*same, np.ones(len(sigma))]
    upward = [stats.norm.ppf(0.95) * covariance @ c / np.sqrt(c @ covariance @ c) for c in groups]
    return np.array(upward + [-error for error in upward])


class _Network:
    """Its rows are sums of what the buses inject and of the DC links' flows, within limits."""

    def __init__(self, net, settings):
        size, links, lines = len(net.bus), net.dcline, net.line
        self._range = links.get("min_p_mw", np.zeros(0)), links.get("max_p_mw", np.zeros(0))
        self._lossy = np.flatnonzero(links.loss_percent)
        start, end = (np.eye(size)[:, links[name].astype(int)] for name in ("from_bus", "to_bus"))
        self.delivered = end * (1 - links.loss_percent.values / 100) - start  # (bus, link)
        self.in_area = np.array([net.bus.area == name for name in net.bus.area.unique()], float)
        is_tie = (self.in_area @ (end - start)).any(axis=0)
        self.inner_gain = self.in_area @ self.delivered * ~is_tie
        factors, island = _shift_factors(lines, size)
        limit = np.nan_to_num(lines.max_i_ka.values * np.sqrt(3) * KV, nan=np.inf)
        balances = 1.0 * (island == np.unique(island)[:, None])
        sums = [(balances, 0.0, 0.0, 0.0), (factors, 0.0, -limit, limit)]
        for lost in lines.index if settings.get("contingencies") else []:
            after, islands = _shift_factors(lines.drop(lost), size)
            emergency = np.delete(limit, lost) * settings["emergency_rating"]
            sums += [(after, 0.0, -emergency, emergency)] * int(islands.max() == island.max())
        for row in net.get("interface", pd.DataFrame()).itertuples():
            words = row.branches.split()
            signs = [(label in words) - (f"-{label}" in words) for label in _branch_labels(net)]
            on_lines, on_links = np.hsplit(np.array([signs]), [len(lines)])
            sums.append(
                (on_lines @ factors, on_links, np.fmax(row.min_p_mw, -np.inf), row.max_p_mw)
            )
        self._sums = sums

    def carry(self, program, injections, demand):
        """`injections` are pairs of variables and their factors by bus. Gives the links' flows."""
        flow = program.variables(*self._range)
        if len(self._lossy):
            is_back = program.variables([0], 1, is_whole=True)
            most = self._range[1].values[self._lossy]
            closing = (most * [1, -1])[:, None]
            program.rows([(flow[self._lossy], 1), (is_back, closing)], high=most * [1, 0])
        for factors, on_links, low, high in self._sums:
            terms = [(x, factors @ by_bus) for x, by_bus in injections]
            terms.append((flow, factors @ self.delivered + on_links))
            program.rows(terms, low + factors @ demand, high + factors @ demand)
        return flow


def _long_calls(hours):
    """The starts and ends of any four hours in a row, by half hours, and of each period."""
    edges = np.append(0, np.cumsum(hours))
    calls = [(max(end - 4, 0), end) for end in np.arange(0.5, edges[-1] + 0.1, 0.5)]
    return edges, calls + list(pairwise(edges))


def _run_store(program, store, hours, p, up, down, last_mwh):
    """The variables are by period. Gives the one of its last charge."""
    efficiency, first = store.discharge_efficiency, store.soc_percent / 100 * store.max_e_mwh
    given, taken = (program.variables(0 * hours, store.max_p_mw) for _ in range(2))
    gives = program.variables(0 * hours, 1, is_whole=efficiency < 1)
    program.rows([(given, 1), (gives, -store.max_p_mw)], high=0)
    program.rows([(taken, 1), (gives, store.max_p_mw)], high=store.max_p_mw)
    program.rows([(p, 1), (given, -1), (taken, 1)], 0, 0)
    last = program.variables([first if last_mwh is None else last_mwh], store.max_e_mwh)
    edges, calls = _long_calls(hours)

    def within(start, end):
        return (np.minimum(edges[1:], end) - np.maximum(edges[:-1], start)).clip(0)[None]

    def charged(until):
        return [(taken, within(0, until) * efficiency), (given, -within(0, until) / efficiency)]

    program.rows([*charged(edges[-1]), (last, -1)], -first, -first)
    for start, end in calls:
        called = within(start, end) / efficiency
        program.rows([*charged(end), (up, -called)], low=-first)
        program.rows([*charged(end), (down, called)], high=store.max_e_mwh - first)
    return last


def _market(case, last_mwh=None, has_calls=True, counts_unmet=False):
    """The program's optimum and the store's last charge, or None. The store is the last unit."""
    (net, settings, terms, _), program = case, _Program()
    gen, store, network = net.gen, net.storage, _Network(net, settings)
    day = settings.get("profiles", pd.DataFrame({"load": [1.0], "duration_h": 1.0}))
    units = pd.concat([gen, store.assign(type="store")] if len(store) else [gen])
    by_bus, in_area = np.eye(len(net.bus)), network.in_area
    at_bus, least, most = (
        by_bus[:, units.bus],
        units.min_p_mw.values,
        units.max_p_mw.fillna(_FAR_MW),
    )
    wind_mw, ramp = np.where(units.type == "wind", most, 0), units.ramp_mw_per_min.fillna(_FAR_MW)
    cost = np.append(net.poly_cost.cp1_eur_per_mw, np.zeros(len(store)))
    fee, price = units.reserve_cost.fillna(terms["fee"]).values, settings["value_of_lost_load"] or 0
    by_period = []
    for factor, hours in zip(day.load, day.duration_h, strict=True):
        load, paid_h = factor * net.load.p_mw.values, hours * (not counts_unmet)
        p = program.variables(least, most, cost * paid_h)
        shed = program.variables(0, load * bool(price), price * paid_h)
        up, down = (
            program.variables(0, ramp * settings["activation_min"], fee * paid_h) for _ in range(2)
        )
        flow = network.carry(program, [(p, at_bus), (shed, by_bus)], load)
        if by_period:
            program.rows([(p, 1), (by_period[-1][0], -1)], -60 * hours * ramp, 60 * hours * ramp)
        by_period.append((p, up, down))
        size_mw = in_area @ (load + at_bus @ wind_mw)
        unmet_price = 1.0 if counts_unmet else price * hours
        for error in _calls(settings["cv"] * size_mw, terms["correlation"]) if has_calls else []:
            share = (error / size_mw) @ in_area  # by bus
            rise, lost = share * load, (share @ at_bus) * wind_mw
            q, may_lack = program.variables(least, most - lost), load + rise.clip(0)
            may_lack += at_bus @ lost.clip(0)
            short = program.variables(0, may_lack * bool(unmet_price), unmet_price)
            spill = program.variables(0 * load, _FAR_MW * bool(unmet_price), unmet_price)
            injections = [(q, at_bus), (short, by_bus), (spill, -by_bus)]
            called = network.carry(program, [*injections, (shed, by_bus)], load + rise)
            program.rows([(q, 1), (p, -1), (up, -1)], high=(-lost).clip(0))
            program.rows([(q, -1), (p, 1), (down, -1)], high=lost.clip(0))
            if not terms["trade"]:
                moves = [(x, in_area @ factors) for x, factors in [*injections, (p, -at_bus)]]
                moves += [(called, network.inner_gain), (flow, -network.inner_gain)]
                program.rows(moves, in_area @ rise, in_area @ rise)
    last = None
    for row in store.itertuples():
        of_store = np.array(by_period)[..., -1].T
        last = _run_store(program, row, day.duration_h.values, *of_store, last_mwh)
    found = program.solved()
    return found and (found.fun, last and found.x[last].item())


def least_cost(case):
    """The cost with any penalty, or None if there is no schedule; and the least MW of unmet calls.

    Those MW are None if there is no schedule even without calls.
    """
    if not (day_ahead := _market(case, has_calls=False)):
        return None, None
    if found := _market(case, day_ahead[1]):
        return found[0], 0.0
    return None, _market(case, day_ahead[1], counts_unmet=True)[0]
