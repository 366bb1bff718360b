"""A separate solver for options: one linear program with all calls at once, by shift factors.

It reads the net's own tables, and shares no code with the package.
"""

import numpy as np
import pandapower as pp
from grids import KV, add_lines, buses
from scipy import optimize, stats


def random_case(seed):
    """A small meshed grid with linear costs and perhaps wind, and the settings of its market."""
    random = np.random.default_rng(seed)
    area = np.repeat(np.arange(count := random.integers(2, 5)), random.integers(1, 4, count))
    net, size = buses(*(f"Z{k}" for k in area)), len(area)
    edges = [(random.integers(bus), bus) for bus in range(1, size)]
    edges += [tuple(random.choice(size, 2, replace=False)) for _ in range(1 + size // 3)]
    reactances, limits = random.uniform(2, 20, len(edges)), random.uniform(40, 160, len(edges))
    add_lines(net, *np.transpose(edges), reactances, limits)
    pp.create_loads(net, range(size), random.uniform(20, 90, size))
    at = np.append(np.arange(size), random.integers(size, size=3))
    most = random.uniform(1.2, 3, len(at)) * net.load.p_mw.sum() / len(at)
    pp.create_gens(net, at, 0.0, min_p_mw=0.05 * most, max_p_mw=most, controllable=True)
    pp.create_poly_costs(net, net.gen.index, "gen", random.uniform(8, 50, len(at)))
    net.gen.loc[0, "slack"] = True
    net.gen["ramp_mw_per_min"] = most * random.uniform(0.004, 0.03, len(at))
    net.gen["reserve_cost"] = np.where(random.random(len(at)) < 0.2, random.uniform(0, 6), np.nan)
    net.gen["type"] = "thermal"
    if random.random() < 0.5:
        wind = net.gen.index[-1]
        net.gen.loc[wind, ["type", "min_p_mw", "ramp_mw_per_min"]] = "wind", 0.0, np.nan
        net.poly_cost.loc[wind, "cp1_eur_per_mw"] = 0.5
    settings = {
        "cv": random.uniform(0.03, 0.15),
        "activation_min": random.choice([5.0, 15.0]),
        "window_min": 600.0,
        "value_of_lost_load": random.choice([None, None, 70.0]),
    }
    terms = {
        "fee": random.choice([0.0, 0.0, 3.0]),
        "trade": bool(random.random() < 0.7),
        "correlation": random.choice([0.0, 0.0, 0.5, -0.2]),
    }
    return net, settings, terms


def _shift_factors(net):
    ends = np.zeros((len(net.line), len(net.bus)))
    ends[net.line.index, net.line.from_bus], ends[net.line.index, net.line.to_bus] = 1, -1
    weighted = ends / net.line.x_ohm_per_km.values[:, None]
    return weighted @ np.linalg.pinv(ends.T @ weighted)


def _calls(sigma, correlation):
    """(call, area), as z S c / sqrt(c' S c)."""
    same = np.eye(len(sigma))
    covariance = np.where(same, 1.0, correlation) * np.outer(sigma, sigma)
    groups = [*same, np.ones(len(sigma))]
    upward = [stats.norm.ppf(0.95) * covariance @ c / np.sqrt(c @ covariance @ c) for c in groups]
    return np.array(upward + [-error for error in upward])


def least_cost(net, settings, terms):
    """The cost with any penalty, or None if there is no schedule. The ramp window doesn't bind."""
    gen, load = net.gen, net.load.p_mw.values
    in_area = np.array([net.bus.area == name for name in net.bus.area.unique()], float)
    at_bus = np.eye(len(load))[:, gen.bus]
    wind_mw = np.where(gen.type == "wind", gen.max_p_mw, 0.0)
    size_mw = in_area @ (load + at_bus @ wind_mw)
    calls = _calls(settings["cv"] * size_mw, terms["correlation"])
    factors, limit = _shift_factors(net), net.line.max_i_ka.values * np.sqrt(3) * KV
    reach = np.nan_to_num(gen.ramp_mw_per_min.values * settings["activation_min"], nan=1e6)
    price, fee = settings["value_of_lost_load"], gen.reserve_cost.fillna(terms["fee"]).values
    cost, bounds, equal, below = [], [], [], []

    def variables(low, high, costs):
        low, high, costs = np.broadcast_arrays(low, high, costs)
        bounds.extend(zip(low, high, strict=True))
        cost.extend(costs)
        return np.arange(len(cost) - len(low), len(cost))

    def through_the_grid(injections, demand):
        """`injections` are pairs of variables and their factors by bus."""
        equal.append(([(x, by_bus.sum(axis=0)[None]) for x, by_bus in injections], [demand.sum()]))
        for sign in (1, -1):
            flows = [(x, sign * factors @ by_bus) for x, by_bus in injections]
            below.append((flows, limit + sign * factors @ demand))

    units, by_bus, may_lack = np.eye(len(gen)), np.eye(len(load)), price is not None
    p = variables(gen.min_p_mw, gen.max_p_mw, net.poly_cost.cp1_eur_per_mw)
    shed = variables(0, load * may_lack, price or 0)
    up, down = variables(0, reach, fee), variables(0, reach, fee)
    through_the_grid([(p, at_bus), (shed, by_bus)], load)
    for error in calls:
        share = (error / size_mw) @ in_area  # by bus
        rise, lost = share * load, (share @ at_bus) * wind_mw
        q = variables(gen.min_p_mw, gen.max_p_mw - lost, 0)
        short = variables(0, (load + rise.clip(0) + at_bus @ lost.clip(0)) * may_lack, price or 0)
        spill = variables(0 * load, 1e6 * may_lack, price or 0)
        through_the_grid(
            [(q, at_bus), (shed, by_bus), (short, by_bus), (spill, -by_bus)], load + rise
        )
        below.append(([(q, units), (p, -units), (up, -units)], (-lost).clip(0)))
        below.append(([(q, -units), (p, units), (down, -units)], lost.clip(0)))
        if not terms["trade"]:
            moves = [
                (q, in_area @ at_bus),
                (p, -in_area @ at_bus),
                (short, in_area),
                (spill, -in_area),
            ]
            equal.append((moves, in_area @ rise))

    def stacked(rows):
        blocks = [np.zeros((len(right), len(cost))) for _, right in rows]
        for block, (parts, _) in zip(blocks, rows, strict=True):
            for columns, values in parts:
                block[:, columns] += values
        return np.vstack(blocks), np.concatenate([right for _, right in rows])

    found = optimize.linprog(cost, *stacked(below), *stacked(equal), bounds)
    assert found.status in (0, 2), found.message
    return found.fun if found.status == 0 else None
