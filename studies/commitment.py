"""The benchmark's part on committing units: the reference day, and a day of each season."""

import argparse
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
import xarray as xr
from days import DAY
from measuring import Row, timed

import coupling

#: By a unit's size in RTS-96: its hours up and down from there, and a made-up cost of a start.
_RULES = pd.DataFrame(
    {
        "min_up_h": [4, 1, 8, 8, 8, 12, 24],
        "min_down_h": [2, 1, 4, 8, 8, 10, 48],
        "start_up_cost": [90, 50, 750, 1300, 1200, 1800, 5400],
    },
    [12, 20, 76, 100, 155, 197, 350],
)
_BEST_BOUND = 1_652_801.11  # of the reference day, from a separate solver
_SEASONS = ("2020-01-15", "2020-04-15", "2020-07-15", "2020-10-15")
_PATIENCE_S = 300.0


def committable_rts() -> pp.pandapowerNet:
    """Its hydro and nuclear units are always on."""
    net = coupling.load_network("rts96-uneven")
    size = (net.gen.max_p_mw / 1.2).round()
    net.gen[list(_RULES)] = _RULES.reindex(size).to_numpy()
    net.gen["committable"] = size.isin(_RULES.index)
    return net


def _both_ways(net: pp.pandapowerNet, profiles: pd.DataFrame) -> list[tuple[float, xr.Dataset]]:
    """Each time is that of a whole `couple`, which clears the intraday market too."""

    def run(day_ahead: str) -> Any:
        return coupling.couple(net, profiles=profiles, cv=0.0, day_ahead=day_ahead)

    return [timed(lambda: run("joint"), 1), timed(lambda: run("coupled"), 1)]


def commitment(options: argparse.Namespace) -> Iterator[Row]:
    net = committable_rts()
    for way, (seconds, ds) in zip(("centrally", "by area"), _both_ways(net, DAY), strict=True):
        excess = float(ds.day_ahead_total_cost) / _BEST_BOUND - 1
        yield f"reference day, {way}: % above the best bound", 100 * excess, 0.5
        yield f"reference day, {way}: proved gap in %", 100 * float(ds.day_ahead_gap), 1.5
        yield f"reference day, {way}: seconds", seconds, np.nan
    yield "reference day, by area: rounds", int(ds.day_ahead_rounds), np.nan

    net.poly_cost["cp2_eur_per_mw2"] = 0.0  # HiGHS, which PyPSA calls, takes no squares here
    seconds, ds = timed(lambda: coupling.clear_centrally(net, profiles=DAY, cv=0.0), 1)
    peer = np.minimum(options.peer.seconds(net, ds, _PATIENCE_S), _PATIENCE_S)
    yield "with linear costs, centrally: seconds", seconds, np.nan
    yield "with linear costs: clear_centrally / PyPSA", seconds / peer, 1

    net, year = (
        coupling.load_network("rts-gmlc", committable=True),
        coupling.load_profiles("rts-gmlc"),
    )
    for day in _SEASONS:
        (central_seconds, central), (seconds, ds) = _both_ways(net, year.loc[day])
        excess = float(ds.day_ahead_total_cost / central.day_ahead_total_cost) - 1
        yield f"{day}, centrally: seconds", central_seconds, np.nan
        yield f"{day}, by area: % above central", 100 * excess, 0.5
        yield f"{day}, by area: proved gap in %", 100 * float(ds.day_ahead_gap), np.nan
        yield f"{day}, by area: rounds", int(ds.day_ahead_rounds), 60
        yield f"{day}, by area: time / central", seconds / central_seconds, 3
