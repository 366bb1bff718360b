"""Small nets with committable units, and their best schedule, found by trying every one.

The reference shares no code with the package. Its grid is a chain of buses, one for each area.
"""

import itertools
from dataclasses import dataclass

import numpy as np
import pandapower as pp
import pandas as pd
from scipy.optimize import linprog

import coupling


def chain(units, loads=(0, 100), tie_mw=1000.0):
    """Bus k is area "ABC"[k]. A unit is a dict of `bus`, `price`, `idle`, `square` and columns."""
    net = pp.create_empty_network()
    pp.create_buses(net, len(loads), 220, area=list("ABC"[: len(loads)]))
    for bus in range(len(loads) - 1):
        max_i_ka = tie_mw / (220 * 3**0.5)
        pp.create_line_from_parameters(
            net, bus, bus + 1, 1, 0, 10, 0, max_i_ka, max_loading_percent=100
        )
    pp.create_loads(net, range(len(loads)), loads)
    for unit in units:
        columns = {"min_p_mw": 0.0, "committable": False} | unit
        price, idle, square = (columns.pop(name, 0.0) for name in ("price", "idle", "square"))
        index = pp.create_gen(net, p_mw=0, controllable=True, **columns)
        pp.create_poly_cost(net, index, "gen", price, cp0_eur=idle, cp2_eur_per_mw2=square)
    return net


def coal(**columns):
    return {"bus": 0, "price": 10, "min_p_mw": 60, "max_p_mw": 200, "committable": True} | columns


def gas(**columns):
    return {"bus": 1, "price": 50, "max_p_mw": 200} | columns


def demand(*mw, step="h"):
    """The load of area B."""
    times = pd.date_range("2026-01-05", periods=len(mw), freq=step)
    return pd.DataFrame({"load:1 MW": np.array(mw, float)}, times)


def reference_net():
    """RTS-96 with its minimum times and made-up costs of starts, and its winter weekday."""
    net = coupling.load_network("rts96-uneven")
    rules = pd.DataFrame(
        {
            "min_up_h": [4, 1, 8, 8, 8, 12, 24],
            "min_down_h": [2, 1, 4, 8, 8, 10, 48],
            "start_up_cost": [90, 50, 750, 1300, 1200, 1800, 5400],
        },
        [12, 20, 76, 100, 155, 197, 350],
    )
    size = (net.gen.max_p_mw / 1.2).round()
    net.gen[list(rules)] = rules.reindex(size).to_numpy()
    net.gen["committable"] = size.isin(rules.index)
    percent = "67 63 60 59 59 60 74 86 95 96 96 95 95 95 93 94 99 100 100 96 91 83 73 63"
    return net, pd.DataFrame({"load": np.array(percent.split(), float) / 100})


@dataclass
class Case:
    units: list
    load_mw: np.ndarray  # (period, bus)
    hours: np.ndarray
    tie_mw: float

    @property
    def net(self):
        return chain(self.units, self.load_mw[0], self.tie_mw)

    @property
    def profiles(self):
        times = pd.Timestamp("2026-01-05") + pd.to_timedelta(self.hours.cumsum() - self.hours, "h")
        columns = [f"load:{bus} MW" for bus in range(self.load_mw.shape[1])]
        return pd.DataFrame(self.load_mw, times, columns).assign(duration_h=self.hours)


def random_case(seed):
    random = np.random.default_rng(seed)
    buses, periods, count = [(2, 4, 3), (3, 3, 3), (2, 5, 2)][seed % 3]
    hours = random.choice([0.5, 1.0, 2.0], periods if seed % 4 == 0 else 1) * np.ones(periods)

    def maybe(value):
        return value if random.random() < 0.6 else np.nan

    units = []
    for k in range(count):
        size = random.uniform(80, 200)
        unit = {
            "bus": k % buses,
            "price": random.uniform(10, 40),
            "idle": random.uniform(0, 500),
            "min_p_mw": size * random.uniform(0.1, 0.6),
            "max_p_mw": size,
            "committable": True,
            "ramp_mw_per_min": maybe(size * random.uniform(0.2, 1) / 60),
            "min_up_h": maybe(random.uniform(0, 4)),
            "min_down_h": maybe(random.uniform(0, 4)),
            "start_up_cost": maybe(random.uniform(0, 2000)),
            "shut_down_cost": maybe(random.uniform(0, 300)),
            "on_before_h": maybe(random.choice([-5, -1, -0.5, 0.5, 1, 5])),
        }
        units.append(unit)
    backup_mw = random.choice([30, 80, 300])
    units += [
        gas(bus=bus, price=random.uniform(60, 90), max_p_mw=backup_mw) for bus in range(buses)
    ]
    load_mw = random.uniform(20, 320, (periods, 1)) * random.dirichlet(np.ones(buses) * 3, periods)
    return Case(units, load_mw, hours, random.choice([30.0, 80.0, 1000.0]))


def keeps_its_times(unit, on, hours):
    before = unit.get("on_before_h", np.nan)
    state, held_h = (on[0], np.inf) if np.isnan(before) else (before > 0, abs(before))
    for is_on, length in zip(on, hours, strict=True):
        if is_on != state:
            if held_h < unit.get("min_up_h" if state else "min_down_h", 0) - 1e-9:
                return False
            state, held_h = is_on, 0.0
        held_h += length
    return True


def cost_of(case, on):
    """The least cost with these states, by (unit, period); inf if there is no schedule."""
    hours, (periods, buses) = case.hours, case.load_mw.shape
    column = np.arange(len(case.units) * periods).reshape(-1, periods)
    bounds, rows, limits, fixed_cost = [], [], [], 0.0

    def at_most(limit, *terms):
        rows.append(np.zeros(column.size))
        limits.append(limit)
        for factor, columns in terms:
            rows[-1][columns] += factor

    for unit, runs, p in zip(case.units, on, column, strict=True):
        least, before = unit.get("min_p_mw", 0.0), unit.get("on_before_h", np.nan)
        was_on = [runs[0] if np.isnan(before) else before > 0, *runs]
        ramp = np.nan_to_num(unit.get("ramp_mw_per_min", np.nan), nan=1e6) * 60 * hours
        for t in range(periods):
            bounds.append((least * runs[t], unit["max_p_mw"] * runs[t]))
            fixed_cost += unit.get("idle", 0) * runs[t] * hours[t]
            if runs[t] and not was_on[t]:
                fixed_cost += np.nan_to_num(unit.get("start_up_cost", 0))
                at_most(max(least, ramp[t]), (1, p[t]))
            elif was_on[t] and not runs[t]:
                fixed_cost += np.nan_to_num(unit.get("shut_down_cost", 0))
                if t:
                    at_most(max(least, ramp[t]), (1, p[t - 1]))
            elif t:
                at_most(ramp[t], (1, p[t]), (-1, p[t - 1]))
                at_most(ramp[t], (-1, p[t]), (1, p[t - 1]))
    bus = np.array([unit["bus"] for unit in case.units])
    for t, last in itertools.product(range(periods), range(buses)):
        load_mw, room = case.load_mw[t, : last + 1].sum(), case.tie_mw * (last < buses - 1)
        at_most(load_mw + room, (1, column[bus <= last, t]))
        at_most(room - load_mw, (-1, column[bus <= last, t]))
    price = np.outer([unit["price"] for unit in case.units], hours).ravel()
    solution = linprog(price, np.array(rows), limits, bounds=bounds)
    return solution.fun + fixed_cost if solution.status == 0 else np.inf


def least_cost(case):
    periods, by_unit = len(case.hours), []
    for unit in case.units:
        states = itertools.product((False, True), repeat=periods)
        allowed = [on for on in states if keeps_its_times(unit, on, case.hours)]
        by_unit.append(allowed if unit.get("committable") else [(True,) * periods])
    limits = np.array([[unit.get("min_p_mw", 0), unit["max_p_mw"]] for unit in case.units]).T
    load_mw, best = case.load_mw.sum(axis=1), np.inf
    for on in itertools.product(*by_unit):
        least_mw, most_mw = limits @ np.array(on)
        if ((least_mw <= load_mw) & (load_mw <= most_mw)).all():
            best = min(best, cost_of(case, on))
    return best


def wider_case(seed):
    """A net and its profiles: more periods and units, stores in any area, and prices from -20."""
    random = np.random.default_rng([seed, 1])
    buses, periods, count = random.integers(2, 4), random.integers(3, 9), random.integers(2, 6)

    def maybe(value):
        return value if random.random() < 0.6 else np.nan

    units = []
    for size in random.uniform(80, 250, count):
        unit = {
            "bus": random.integers(buses),
            "price": random.uniform(10, 45),
            "idle": random.choice([0, random.uniform(0, 500)]),
            "min_p_mw": size * random.uniform(0.2, 0.8),
            "max_p_mw": size,
            "committable": True,
            "ramp_mw_per_min": maybe(size * random.uniform(0.2, 1) / 60),
            "min_up_h": maybe(random.uniform(0, 4)),
            "min_down_h": maybe(random.uniform(0, 4)),
            "start_up_cost": maybe(random.uniform(0, 2000)),
            "on_before_h": maybe(random.choice([-5, -1, 5, 5])),
        }
        units.append(unit)
    backup_mw = random.choice([30, 80, 300, 300])
    for bus in range(buses):
        units.append(gas(bus=bus, price=random.uniform(60, 100), max_p_mw=backup_mw))
        if random.random() < 0.4:
            price, most_mw = random.choice([0, 0, -20]), random.uniform(10, 70)
            units.append(gas(bus=bus, price=price, max_p_mw=most_mw))
    load_mw = random.uniform(40, 400, (periods, 1)) * random.dirichlet(np.ones(buses) * 3, periods)
    case = Case(units, load_mw, np.ones(periods), random.choice([50.0, 120.0, 1000.0]))
    net = case.net
    if buses == 3 and random.random() < 0.5:
        limit_ka = net.line.max_i_ka[0]
        pp.create_line_from_parameters(net, 0, 2, 1, 0, 15, 0, limit_ka, max_loading_percent=100)
    for bus in np.flatnonzero(random.random(buses) < 0.5):
        mw, efficiency = random.uniform(15, 60), random.choice([1, 0.9])
        columns = {"min_p_mw": -mw, "max_p_mw": mw, "soc_percent": random.choice([0, 50])}
        columns |= {"charge_efficiency": efficiency, "discharge_efficiency": efficiency}
        pp.create_storage(net, bus, 0, mw * random.uniform(1, 4), controllable=True, **columns)
    return net, case.profiles
