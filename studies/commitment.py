"""The benchmark's part on committing units: the reference day, and a day of each season."""

import argparse
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
import xarray as xr
from days import DAY
from measuring import PEERS_PATIENCE, Row, as_new, guarded, patience_for, timed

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
#: That solver's bound and its best schedule for that day with options, at `activation_min=10`.
_BOUND_WITH_OPTIONS, _BEST_WITH_OPTIONS = 1_799_460.0, 1_805_000.0
#: Each is a whole `couple` with this `day_ahead`, so it clears the intraday market too.
_WAYS = {"centrally": "joint", "by area": "coupled"}
_MOST_SLOWDOWN = 3


def committable_rts() -> pp.pandapowerNet:
    """Its hydro and nuclear units are always on."""
    net = coupling.load_network("rts96-uneven")
    size = (net.gen.max_p_mw / 1.2).round()
    net.gen[list(_RULES)] = _RULES.reindex(size).to_numpy()
    net.gen["committable"] = size.isin(_RULES.index)
    return net


def _run(
    net: pp.pandapowerNet, day: pd.DataFrame, way: str, patience: float = np.inf, **settings: Any
) -> tuple[float, xr.Dataset]:
    clear = partial(coupling.couple, profiles=day, day_ahead=_WAYS[way], **settings)
    return timed(lambda: clear(as_new(net)), 1, patience)


def _with_options(
    subject: str, run: Any, plain_seconds: float, patience_factor: float, most_excess: float | None
) -> Iterator[Row]:
    """`most_excess`, in %, is for the day whose cost is known."""
    seconds, ds = run(patience_for(_MOST_SLOWDOWN * plain_seconds) * patience_factor)
    cost = float(ds.day_ahead_total_cost)
    yield f"{subject}: time / with no reserve", seconds / plain_seconds, _MOST_SLOWDOWN
    yield f"{subject}: seconds", seconds, np.nan
    yield f"{subject}: day-ahead rounds", int(ds.get("day_ahead_rounds", 0)), np.nan
    yield f"{subject}: proved gap in %", 100 * float(ds.day_ahead_gap), np.nan
    yield f"{subject}: day-ahead cost in 1,000 $", cost / 1e3, np.nan
    if most_excess is not None:
        yield f"{subject}: share below the best bound", 1 - cost / _BOUND_WITH_OPTIONS, 2e-6
        yield (
            f"{subject}: % above the best known",
            100 * (cost / _BEST_WITH_OPTIONS - 1),
            most_excess,
        )


def _reference_day(options: argparse.Namespace) -> Iterator[Row]:
    net = committable_rts()
    for way, most_excess in zip(_WAYS, (100 * coupling.Commitment().gap, 0.5), strict=True):
        (seconds, ds), plain = _run(net, DAY, way, cv=0.0), f"reference day: no reserve, {way}"
        excess = float(ds.day_ahead_total_cost) / _BEST_BOUND - 1
        yield f"{plain}, % above the best bound", 100 * excess, 0.5
        yield f"{plain}, proved gap in %", 100 * float(ds.day_ahead_gap), 1.5
        yield f"{plain}, seconds", seconds, np.nan
        if way == "by area":
            yield f"{plain}, rounds", int(ds.day_ahead_rounds), np.nan
        run, subject = partial(_run, net, DAY, way, activation_min=10), f"reference day, {way}"
        rows = _with_options(subject, run, seconds, options.patience, most_excess)
        yield from guarded(subject, rows)


def _linear_day(options: argparse.Namespace) -> Iterator[Row]:
    net = committable_rts()
    net.poly_cost["cp2_eur_per_mw2"] = 0.0  # HiGHS, which PyPSA calls, takes no squares here
    seconds, ds = timed(lambda: coupling.clear_centrally(net, profiles=DAY, cv=0.0), 1)
    peer = options.peer.solve(net, ds, PEERS_PATIENCE * seconds)
    yield "linear costs: no reserve, seconds centrally", seconds, np.nan
    yield peer.ratio("linear costs: no reserve, clear_centrally", seconds, 1)


def _season(date: str, options: argparse.Namespace) -> Iterator[Row]:
    net = coupling.load_network("rts-gmlc", committable=True)
    day = coupling.load_profiles("rts-gmlc").loc[date]
    plain = {way: _run(net, day, way, cv=0.0) for way in _WAYS}
    (central_seconds, central), (seconds, ds) = plain.values()
    excess = float(ds.day_ahead_total_cost / central.day_ahead_total_cost) - 1
    yield f"{date}: no reserve, seconds centrally", central_seconds, np.nan
    yield f"{date}: no reserve, by area, % above central", 100 * excess, 0.5
    yield f"{date}: no reserve, by area, proved gap in %", 100 * float(ds.day_ahead_gap), np.nan
    yield f"{date}: no reserve, by area, rounds", int(ds.day_ahead_rounds), 60
    yield f"{date}: no reserve, by area, time / central", seconds / central_seconds, 3
    for way, (seconds, _) in plain.items():
        run, subject = partial(_run, net, day, way), f"{date}, {way}"
        yield from guarded(subject, _with_options(subject, run, seconds, options.patience, None))


def commitment(options: argparse.Namespace) -> Iterator[Row]:
    """--cases picks among "reference day", "linear costs" and the dates, by how they begin."""
    cases = {"reference day": _reference_day(options), "linear costs": _linear_day(options)}
    cases |= {date: _season(date, options) for date in _SEASONS}
    for name, rows in cases.items():
        if name.startswith(tuple(options.cases or [""])):
            yield from guarded(name, rows)
