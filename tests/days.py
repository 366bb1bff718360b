"""Two areas of one bus each, and tables of periods for them."""

import pandapower as pp
import pandas as pd


def two_areas(units=((0, 10, 1000), (1, 50, 1000)), loads=(100, 100), ramp=None):
    """Bus 0 is area A, and bus 1 area B. A unit is (bus, $/MWh, MW); `ramp` is the first one's."""
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 220, area=["A", "B"])
    pp.create_line_from_parameters(net, 0, 1, 1, 0, 10, 0, 100, max_loading_percent=100)
    pp.create_loads(net, [0, 1], loads)
    for bus, price, mw in units:
        pp.create_poly_cost(
            net,
            pp.create_gen(net, bus, 0, min_p_mw=0, max_p_mw=mw, controllable=True),
            "gen",
            price,
        )
    if ramp:
        net.gen.loc[0, "ramp_mw_per_min"] = ramp
    return net


def add_store(net, bus, mw, mwh, soc_percent, **columns):
    pp.create_storage(
        net,
        bus,
        0,
        mwh,
        soc_percent=soc_percent,
        min_p_mw=-mw,
        max_p_mw=mw,
        controllable=True,
        **columns,
    )


def table(columns, step="h"):
    rows = pd.DataFrame(columns, dtype=float)
    return rows.set_index(pd.date_range("2026-01-05", periods=len(rows), freq=step))


def cap_on_a(mw):
    def cap(model, data):
        model.add_constraints(
            model.variables["p"].sel(unit=data.unit).sum("unit") <= mw, name="cap"
        )

    return {"A": cap}
