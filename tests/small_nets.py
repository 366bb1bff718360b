"""Nets of a few buses, whose right values can be worked out by hand."""

import numpy as np
import pandapower as pp
import pandas as pd


def buses(*areas):
    net = pp.create_empty_network()
    pp.create_buses(net, len(areas), 380, area=list(areas))
    return net


def line(net, start, end, mw=1000, percent=100):
    limit_ka = mw / (3**0.5 * 380)
    pp.create_line_from_parameters(
        net, start, end, 100, 0, 0.3, 0, limit_ka, max_loading_percent=percent
    )


def gen(net, bus, price, most=500, least=0, **columns):
    unit = pp.create_gen(net, bus, 0, min_p_mw=least, max_p_mw=most, controllable=True)
    if price is not None:
        pp.create_poly_cost(net, unit, "gen", price)
    for name, value in columns.items():
        if name not in net.gen:
            net.gen[name] = False if name == "committable" else np.nan
        net.gen.loc[unit, name] = value
    if "committable" in net.gen:
        net.gen["committable"] = net.gen["committable"].eq(True)


def store(net, bus, mwh, percent, mw=50, **columns):
    columns = {"min_p_mw": -mw, "max_p_mw": mw} | columns
    pp.create_storage(net, bus, 0, mwh, soc_percent=percent, controllable=True, **columns)


def pair(*prices, lines=(1000,), load=100):
    """Bus 0 is area A. Bus 1 is area B, and has the load. The prices are of a unit at each."""
    net = buses("A", "B")
    for mw in lines:
        line(net, 0, 1, mw)
    pp.create_load(net, 1, load)
    for bus, price in enumerate(prices):
        gen(net, bus, price)
    return net


def hours(*load_mw, **others):
    rows = pd.DataFrame({"load:0 MW": load_mw, **others}, dtype=float)
    return rows.set_index(pd.date_range("2031-02-03", periods=len(rows), freq="h"))
