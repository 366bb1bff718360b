"""Small nets with known answers, and seeded random ones."""

import copy
from functools import cache

import numpy as np
import pandapower as pp
import pandas as pd

KV = 100.0


@cache
def _empty():
    return pp.create_empty_network(sn_mva=100.0)


def buses(*areas):
    """A net with one bus for each area label."""
    net = copy.deepcopy(_empty())
    pp.create_buses(net, len(areas), KV)
    net.bus["area"] = list(areas)
    return net


def add_lines(net, start, end, x_ohm=10.0, limit_mw=np.nan):
    start = np.atleast_1d(start)
    amperes = np.broadcast_to(limit_mw, start.shape) / (np.sqrt(3) * KV)
    return pp.create_lines_from_parameters(
        net, start, np.atleast_1d(end), 1.0, 0.0, x_ohm, 0.0, amperes, max_loading_percent=100.0
    )


def add_gen(net, bus, c1, c2=0.0, c0=0.0, low=0.0, high=1000.0, **columns):
    index = pp.create_gen(
        net,
        bus,
        0.0,
        min_p_mw=low,
        max_p_mw=high,
        slack=net.gen.empty,
        controllable=True,
        **columns,
    )
    if c1 is not None:
        pp.create_poly_cost(net, index, "gen", c1, cp0_eur=c0, cp2_eur_per_mw2=c2)
    return index


def two_bus(limit_mw, reserve_a=0.0, reserve_b=0.0):
    """Costs 0.02 p^2 + 10 p and 0.02 p^2 + 20 p, loads 200 and 300 MW, reserves as at risk 0.05."""
    net = buses("A", "B")
    add_lines(net, 0, 1, limit_mw=limit_mw)
    add_gen(net, 0, 10.0, 0.02)
    add_gen(net, 1, 20.0, 0.02)
    pp.create_loads(net, [0, 1], [200.0, 300.0])
    net.load["sigma_mw"] = np.array([reserve_a, reserve_b]) / 1.6448536269514722
    return net


def random_net(seed, linear_share=None, decades=1.0):
    """A meshed grid of 2 to 5 areas.

    It may have areas of one bus, with no unit or in pieces; parallel, unlimited, DC and
    phase-shifting ties; and linear, quadratic and piecewise costs. Reactances span `decades`.
    """
    random = np.random.default_rng(seed)
    sizes = random.choice([1, 2, 4, 6, 9], random.integers(2, 6))
    area = np.repeat(np.arange(len(sizes)), sizes)
    count = len(area)
    net = buses(*(f"Z{k}" for k in area))
    edges = [(random.integers(bus), bus) for bus in range(1, count) if random.random() < 0.15]
    joined = {end for _, end in edges}
    for bus in sorted(set(range(1, count)) - joined):
        near = np.flatnonzero(area[:bus] == area[bus])
        edges.append((random.choice(near) if len(near) else random.integers(bus), bus))
    edges += [tuple(random.choice(count, 2, replace=False)) for _ in range(1 + count // 3)]
    edges.append(edges[random.integers(len(edges))])
    limits = np.where(random.random(len(edges)) < 0.2, np.nan, random.uniform(60, 260, len(edges)))
    add_lines(net, *np.transpose(edges), 20 * 10 ** -random.uniform(0, decades, len(edges)), limits)
    if random.random() < 0.3:
        ends = random.choice(count, 2, replace=False)
        pp.create_dcline(net, *ends, random.choice([-1, 1]), 2.0, 0.5, 1.0, 1.0, max_p_mw=60.0)
    if random.random() < 0.3:
        ends = random.choice(count, 2, replace=False)
        pp.create_transformer_from_parameters(
            net,
            *ends,
            200.0,
            KV,
            KV,
            0.0,
            25.0,
            0.0,
            0.0,
            random.uniform(-3, 3),
            max_loading_percent=100.0,
        )

    load = random.uniform(10, 90, count) * (random.random(count) < 0.8)
    load[0] += 20
    pp.create_loads(net, range(count), load)
    powered = (random.random(len(sizes)) < 0.85) | (np.arange(len(sizes)) == sizes.argmax())
    at = random.choice(np.flatnonzero(powered[area]), 2 + count)
    most = random.uniform(1, 3, len(at)) * load.sum() / len(at)
    pp.create_gens(net, at, 0.0, min_p_mw=0.05 * most, max_p_mw=most, controllable=True)
    net.gen.loc[0, "slack"] = True
    net.gen["ramp_mw_per_min"] = most * random.uniform(0.05, 0.6, len(at)) / 60
    share = random.choice([0.0, 0.5, 1.0]) if linear_share is None else linear_share
    slope, linear = random.uniform(8, 50, len(at)), random.random(len(at)) < share
    square = random.uniform(0.01, 0.1, len(at)) * ~linear
    kinked = linear & (random.random(len(at)) < 0.2)
    kinked[0] = False
    plain = np.flatnonzero(~kinked)
    pp.create_poly_costs(
        net, plain, "gen", slope[plain], cp2_eur_per_mw2=square[plain], check=False
    )
    for k in np.flatnonzero(kinked):
        points = [[0, most[k] / 2, slope[k]], [most[k] / 2, most[k], slope[k] + 7]]
        pp.create_pwl_cost(net, k, "gen", points, check=False)
    return net


def rescaled(net, money=1.0, power=1.0):
    """The same market with prices times `money` and every power times `power`."""
    net = copy.deepcopy(net)
    net.load["p_mw"] *= power
    net.gen[["min_p_mw", "max_p_mw", "ramp_mw_per_min"]] *= power
    net.line["max_i_ka"] *= power
    net.trafo["max_loading_percent"] *= power
    net.poly_cost["cp0_eur"] *= money * power
    net.poly_cost["cp1_eur_per_mw"] *= money
    net.poly_cost["cp2_eur_per_mw2"] *= money / power
    return net


def hard_net(seed):
    """A meshed grid of 2 to 4 areas with awkward numbers, the market's settings, and its traits."""
    random = np.random.default_rng([1, seed])
    chances = {"negative": 0.4, "bids": 0.35, "penalty": 0.4, "spread": 0.35, "lost load": 0.2}
    chances |= {"couplers": 0.2, "angles": 0.2, "interface": 0.25, "link": 0.2, "ramps": 0.4}
    traits = {name for name, chance in chances.items() if random.random() < chance}
    money = random.choice([1.0, 1.0, 1e-3, 150.0])
    sizes = random.choice([1, 2, 4, 6], random.integers(2, 5))
    area = np.repeat(np.arange(len(sizes)), sizes)
    count = len(area)
    net = buses(*(f"Z{k}" for k in area))

    edges = []
    for bus in range(1, count):
        near = np.flatnonzero(area[:bus] == area[bus])
        edges.append((random.choice(near) if len(near) else random.integers(bus), bus))
    edges += [tuple(random.choice(count, 2, replace=False)) for _ in range(1 + count // 3)]
    lines = len(edges)
    limits = np.where(random.random(lines) < 0.25, np.nan, random.uniform(50, 220, lines))
    ohm = 20 * 10 ** -random.uniform(0, random.choice([1, 3]), lines)
    ohm *= random.random(lines) > 0.25 * ("couplers" in traits)
    add_lines(net, *np.transpose(edges), ohm, limits)
    opening = np.degrees(ohm * random.uniform(30, 150, (2, lines)) / KV**2) * [[-1], [1]]
    opening[:, (random.random(lines) > 0.4 * ("angles" in traits)) | (ohm == 0)] = np.nan
    net.line[["min_angle_degree", "max_angle_degree"]] = opening.T
    if "interface" in traits:
        members = [random.choice(lines, min(lines, size), replace=False) for size in (2, 4)]
        names = [" ".join(f"{random.choice(['', '-'])}line:{k}" for k in own) for own in members]
        low, high = random.uniform(10, 80, (2, 2)) * [[-1], [1]]
        net["interface"] = pd.DataFrame({"branches": names, "min_p_mw": low, "max_p_mw": high})
    if "link" in traits:
        ends = random.choice(count, 2, replace=False)
        pp.create_dcline(net, *ends, 1.0, 3.0, 0.0, 1.0, 1.0, max_p_mw=60.0)

    load = random.uniform(10, 90, count)
    if "spread" in traits:
        load = 100 * 10 ** -random.uniform(0, 8, count)
        load[random.choice(count, 2, replace=False)] = 100, 1e-6
    is_bid = (random.random(count) < random.choice([0.5, 0.9])) & ("bids" in traits)
    pp.create_loads(net, range(count), load, min_p_mw=0.0, max_p_mw=load, controllable=is_bid)
    if is_bid.any():
        worth = random.choice([25.0, 60.0, 3000.0], is_bid.sum())
        pp.create_poly_costs(net, np.flatnonzero(is_bid), "load", -money * worth, check=False)

    units = 2 + count
    most = random.uniform(0.8, 2.4, units) * load.sum() / units
    slope = random.uniform(-40 if "negative" in traits else 8, 50, units) * money
    square = random.uniform(0.01, 0.1, units) * money
    square *= random.random(units) < random.choice([0.0, 0.5, 1.0])
    rate = most * random.uniform(0.02, 0.6, units) / 60 if "ramps" in traits else most * np.nan
    if "penalty" in traits:  # idle, unless the rest fall short
        most *= random.choice([1.0, 0.65])
        most[-2:], square[-2:], rate[-2:] = 3000.0, 0.0, np.nan
        slope[-2:] = 10.0 ** random.choice([4, 7, 9], 2)
    at = random.integers(count, size=units)
    pp.create_gens(net, at, 0.0, min_p_mw=0.0, max_p_mw=most, controllable=True)
    net.gen.loc[0, "slack"], net.gen["ramp_mw_per_min"] = True, rate
    pp.create_poly_costs(net, range(units), "gen", slope, cp2_eur_per_mw2=square, check=False)
    settings = {
        "cv": float(random.choice([0.0, 0.03, 0.08])),
        "reserve": str(random.choice(["aggregate", "aggregate", "deliverable", "as_printed"])),
    }
    if "lost load" in traits:
        settings["value_of_lost_load"] = float(random.choice([3000 * money, 1e6, 1e9]))
    return net, settings, traits


def add_store(net, bus, mw, mwh, efficiency=1.0, soc_percent=50.0):
    return pp.create_storage(
        net, bus, 0.0, mwh, soc_percent=soc_percent, min_p_mw=-mw, max_p_mw=mw, controllable=True,
        charge_efficiency=efficiency, discharge_efficiency=efficiency,
    )  # fmt: skip


def hard_day(seed):
    """A `hard_net` with ramps and small stores, periods of mixed lengths, and its settings."""
    (net, settings, _), random = hard_net(seed), np.random.default_rng([2, seed])
    net.load["controllable"] = False
    net.poly_cost = net.poly_cost[net.poly_cost.et == "gen"].copy()
    net.poly_cost["cp2_eur_per_mw2"] *= seed % 3 == 0
    rate = net.gen.max_p_mw * random.uniform(0.1, 0.7, len(net.gen)) / 60
    net.gen["ramp_mw_per_min"] = rate.where(random.random(len(rate)) < 0.7)
    for bus in random.choice(len(net.bus), random.integers(1, 4)):
        mw = random.uniform(0.03, 0.2) * net.load.p_mw.sum()
        size, efficiency = mw * random.uniform(0.3, 2), random.choice([1.0, 0.9, 0.7])
        add_store(net, bus, mw, size, efficiency, random.choice([0.0, 50.0, 100.0]))
    hours = random.choice([1.0, 1.0, 0.5, 0.25], random.integers(3, 7))
    starts = pd.Timestamp("2026-01-05") + pd.to_timedelta(np.cumsum(hours) - hours, "h")
    day = pd.DataFrame({"load": random.uniform(0.55, 1, len(hours)), "duration_h": hours}, starts)
    return net, day, settings


def tied_net(seed):
    """A small grid of round numbers, on which prices are zero or negative and costs are equal.

    It may shed load, have areas with no unit, and over a day have stores and committable units in
    different areas. Gives the net, the market's settings, and its traits.
    """
    random = np.random.default_rng([4, seed])
    chances = {"negative": 0.25, "lost load": 0.5, "link": 0.2, "day": 0.35, "ramps": 0.3}
    traits = {name for name, chance in chances.items() if random.random() < chance}
    sizes = random.choice([1, 1, 2, 3], random.integers(2, 5))
    area = np.repeat(np.arange(len(sizes)), sizes)
    net, count = buses(*(f"Z{k}" for k in area)), len(area)
    edges = [(random.integers(bus), bus) for bus in range(1, count)]
    edges += [tuple(random.choice(count, 2, replace=False)) for _ in range(random.integers(3))]
    ohm, limits = random.choice([5.0, 10.0], len(edges)), random.choice([50, 100, 1000], len(edges))
    add_lines(net, *np.transpose(edges), ohm, limits)
    if "link" in traits:
        ends, loss_percent = random.choice(count, 2, replace=False), random.choice([0.0, 2.0])
        pp.create_dcline(net, *ends, 1.0, loss_percent, 0.0, 1.0, 1.0, max_p_mw=50.0)
    load = random.choice([0.0, 20.0, 50.0, 100.0], count)
    load[-1] = 50.0
    pp.create_loads(net, range(count), load)

    costs = [[0.0], [0.0, 0.0, 10.0], [0.0, 10.0, 10.0, 50.0], [10.0, 50.0]][random.integers(4)]
    for bus in random.integers(count, size=count + 1):
        cost = random.choice([*costs, *[-20.0] * ("negative" in traits)])
        kind = "wind" if cost <= 0 and random.random() < 0.5 else None
        square, most = random.choice([0.0, 0.0, 0.0, 0.02]), random.choice([50.0, 100.0, 200.0])
        add_gen(net, bus, cost, square, high=most, type=kind)
    if "ramps" in traits:
        net.gen["ramp_mw_per_min"] = random.choice([np.nan, 0.5, 1.0], len(net.gen))
    settings = {
        "cv": float(random.choice([0.0, 0.06, 0.06])),
        "reserve": str(random.choice(["aggregate", "deliverable", "options"])),
        "value_of_lost_load": 1000.0 if "lost load" in traits else None,
    }
    if "day" in traits:
        times = pd.date_range("2026-01-05", periods=3, freq="h")
        settings["profiles"] = pd.DataFrame({"load": random.choice([0.5, 1.0, 1.2], 3)}, times)
        unit = random.integers(len(net.gen))
        if random.random() < 0.6:
            elsewhere = np.flatnonzero(area != area[net.gen.bus[unit]])
            add_store(net, random.choice(elsewhere), 20.0, 40.0, random.choice([1.0, 0.9]))
            traits.add("store")
        if random.random() < 0.5:
            net.gen["committable"] = net.gen.index == unit
            net.gen.loc[unit, ["min_p_mw", "start_up_cost", "min_up_h"]] = 20.0, 100.0, 2.0
            traits.add("commitment")
    return net, settings, traits
