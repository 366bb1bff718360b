"""Two areas whose options can be worked out by hand."""

import numpy as np
from commitments import chain
from days import add_store

Z = 1.6448536269514722  # the normal quantile at the default risk


def needing(net, *mw):
    """Each load's error has this quantile."""
    net.load["sigma_mw"] = np.array(mw) / Z
    return net


def pool(tie_mw=1000.0, a=None, b=None):
    """A and B have 200 MW at 10 and 50 $/MWh, loads of 100 MW, and needs of 30 and 40 MW.

    Together they need 50 MW. `a` and `b` have further columns for the units.
    """
    units = [
        {"bus": 0, "price": 10, "max_p_mw": 200} | (a or {}),
        {"bus": 1, "price": 50, "max_p_mw": 200} | (b or {}),
    ]
    return needing(chain(units, (100, 100), tie_mw), 30, 40)


def congested():
    """B's unit can move 15 MW in a call, so B needs 25 MW of the tie's 60."""
    return pool(60, b={"ramp_mw_per_min": 1.0})


def two_ties(**b):
    """`congested`, with a second such tie. After an outage, 60 MW can cross."""
    net = pool(60, b={"ramp_mw_per_min": 1.0} | b)
    net.line.loc[1] = net.line.loc[0]
    return net


def with_a_store(mwh):
    """B needs 40 MW, and the one unit moves 30 MW in a call. The store is half full."""
    net = needing(pool(a={"max_p_mw": 300, "ramp_mw_per_min": 2.0}, b={"max_p_mw": 0}), 0, 40)
    add_store(net, 1, 50, mwh, 50)
    return net


#: Settings of one hour of rts96-uneven, the fee, and the cost without and with trade in options.
RTS_COSTS = [
    ({"activation_min": 15}, 0, 160_566.62, 160_375.53),
    ({"activation_min": 10}, 0, 162_373.97, 160_375.53),
    ({"activation_min": 5}, 0, 168_429.16, 162_070.43),
    ({"activation_min": 15}, 5, 168_864.08, 165_192.15),
    ({"activation_min": 10, "risk": 0.001}, 0, None, 164_277.06),
]
#: The same with all outages, at an emergency rating of 1.1, and the cost with trade.
RTS_SECURED_COSTS = [
    ({"activation_min": 5}, 164_004.57),
    ({"activation_min": 10, "risk": 0.005}, 163_917.08),
]
