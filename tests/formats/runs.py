"""The runs whose checkpoints release 5d4d354 wrote into `checkpoint-1-linked`.

Some are also in `checkpoint-2`, in that format.
Never write those folders again: they stand for the checkpoints that users already have.
"""

from days import add_store, cap_on_a, table, two_areas

import coupling

WINDOWS = {"horizon": 2, "step": 1, "cv": 0, "mechanism": "central"}


def sound(**options):
    """Two days, all right."""
    net = two_areas(ramp=0.05)
    add_store(net, 1, 10, 100, 50, charge_efficiency=0.9)
    rows = table({"load": [0.5, 1, 0.6, 0.9]}, "12h")
    return coupling.run_series(net, rows, **WINDOWS, **options)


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
