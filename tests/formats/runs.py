"""The runs whose checkpoints are kept here.

Release 5d4d354 wrote `checkpoint-1-linked`, 74c8ac2 `checkpoint-2`, and release 0.2 `checkpoint-3`.
Never write those folders again: they stand for the checkpoints that users already have.
"""

from functools import partial

import pandapower as pp
from days import add_store, cap_on_a, table, two_areas
from rooms import pool
from small_nets import buses, gen, hours, line, pair, store

import coupling

WINDOWS = {"horizon": 2, "step": 1, "cv": 0, "mechanism": "central"}


def with_earlier_reserve(name):
    """The run of this name, with the reserve that was the default when it was made."""
    return partial(globals()[name], reserve="aggregate")


def cycled(loads=(0.5, 1, 0.6, 0.9), **options):
    """Two days. In the first, the ramp made a price negative, and the store ran both ways."""
    net = two_areas(ramp=0.05)
    add_store(net, 1, 10, 100, 50, charge_efficiency=0.9)
    return coupling.run_series(net, table({"load": loads}, "12h"), **WINDOWS, **options)


def sound(**options):
    """Two days, all right."""
    return cycled((0.7, 0.9, 0.8, 1), **options)


def constrained(**options):
    """One day, all right."""
    rows = table({"load": [0.5, 1]})
    return coupling.run_series(two_areas(), rows, constraints=cap_on_a(150), **WINDOWS, **options)


def gains(**options):
    """Its first day was right. In the second, the gain left out what a store had bought."""
    net = two_areas(loads=(0, 100))
    add_store(net, 1, 50, 600, 0, charge_efficiency=0.99)
    rows = table({"gen:0 MW": [0, 0, 0, 0], "load:1 MW": [20, 20, 0, 100]}, "12h")
    update = table({"gen:0 MW": [0, 0, 1000, 0]}, "12h")
    return coupling.run_series(net, rows, update=update, **WINDOWS | {"carry": False}, **options)


def misread(**options):
    """One row of the update, in the second batch, was read as 25 MW in place of 100."""
    rows = table({"load@A MWh": [25] * 26}, "15min")
    return coupling.run_series(
        two_areas(), rows, update=rows.iloc[[25]], cv=0, mechanism="central", **options
    )


def compared(**options):
    """Two days, all right."""
    rows = table({"load": [0.5, 1, 0.6, 0.9]}, "12h")
    return coupling.compare(two_areas(ramp=0.05), ["ntc", "cts"], profiles=rows, **options)


def unlinked(**options):
    """It had no horizon, so its rows stood alone in spite of the ramp."""
    rows = table({"load": [0.5, 1]})
    return coupling.run_series(two_areas(ramp=0.05), rows, cv=0, mechanism="central", **options)


def overdrawn(**options):
    """Its rows stood alone, and a store of 10 MWh gave 50 MW in each."""
    net = pair(10)
    store(net, 1, 10, 100)
    return coupling.run_series(net, hours(100, 100), cv=0, mechanism="central", **options)


def unrated(percent=float("nan"), **options):
    """Its line had no `max_loading_percent`, and so no limit."""
    net = pair(10, 50, lines=())
    line(net, 0, 1, mw=50, percent=percent)
    return coupling.run_series(net, hours(100), cv=0, mechanism="central", **options)


def burnt(**options):
    """Its first day was right. In the second, a store charged and discharged at once."""
    net = pair(10)
    store(net, 1, 100, 100, charge_efficiency=0.8, discharge_efficiency=0.8)
    rows = table({"load": [1] * 4, "gen:0 cost": [10, 10, -50, -50]}, "12h")
    return coupling.run_series(net, rows, **WINDOWS | {"step": 2}, **options)


def spilt(**options):
    """In its first day a reservoir spilt what the second needed."""
    net = pair()
    gen(net, 1, 90), store(net, 0, 2000, 25, mw=100, max_p_mw=0, inflow_mw=50.0, last_charge="free")
    rows = hours(*[10] * 24, *[100] * 24, **{"storage:0 inflow MW": [50] * 24 + [0] * 24})
    return coupling.run_series(net, rows, horizon=24, cv=0, mechanism="central", **options)


def interrupted(**options):
    """Its first day was right. Ctrl-C came in the second day's commitment, which then failed."""
    net = pair()
    gen(net, 0, 10, least=60, committable=True, start_up_cost=100.0), gen(net, 1, 50)
    rows = table({"load:0 MW": [100, 120, 100, 40]}, "12h")
    return coupling.run_series(net, rows, carry=False, **WINDOWS | {"step": 2}, **options)


def _with_options(net, rows, **options):
    return coupling.run_series(net, rows, reserve="options", mechanism="central", **options)


def dear_room():
    """The net of `options-1`, whose results 74c8ac2 wrote. B buys all its room over the tie."""
    return pool(60, b={"reserve_cost": 50})


def _two_lines():
    net = pair(10, lines=(100, 100))
    gen(net, 1, 50, reserve_cost=5)
    return net


def called(**options):
    """An hour with options, all right. Its store stood alone."""
    net = _two_lines()
    store(net, 1, 1000, 50)
    return _with_options(net, hours(100), horizon=1, **options)


def called_twice(**options):
    """Two days with options, all right."""
    rows = table({"load": [1, 1.8, 1.9, 1]}, "12h")
    return _with_options(_two_lines(), rows, horizon=2, carry=False, **options)


def called_in_outage(**options):
    """A call overloaded one line once the other had failed."""
    return _with_options(_two_lines(), hours(100), contingencies="all", **options)


def called_on_store(**options):
    """The same 10 MWh backed the room of four hours in a row."""
    net = pair()
    gen(net, 0, 10, most=100), gen(net, 1, 50, reserve_cost=5), store(net, 1, 10, 100)
    return _with_options(net, hours(*[100] * 4), horizon=4, **options)


def called_on_links(**options):
    """The downward call was answered by burning power on two opposed links."""
    net = buses("A", "B")
    for start, end in ((0, 1), (1, 0)):
        pp.create_dcline(net, start, end, 1, 10, 0, 1, 1, max_p_mw=200)
    pp.create_load(net, 0, 100), gen(net, 0, 10, reserve_cost=5), gen(net, 1, 50)
    return _with_options(net, hours(100), **options)


def called_by_variant(**options):
    """As `called_in_outage`, but only one design of the comparison had options."""
    designs = [coupling.Variant("central", reserve="options")]
    common = {"reserve": "aggregate", "contingencies": "all"}
    return coupling.compare(_two_lines(), designs, **common, **options)
