"""`compare`: from its keywords to batches, and from those to one dataset."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from coupling.batch.digests import (
    constraints_digest,
    digest,
    hours_digest,
    market_digests,
    series_digests,
    windows_digest,
)
from coupling.batch.points import split_keywords
from coupling.batch.runner import run_batches
from coupling.batch.saved import Batch
from coupling.batch.series import BATCH_ROWS
from coupling.batch.stretches import Rolling, stretches, whole_days
from coupling.comparison.contest import Contest
from coupling.comparison.design import Design
from coupling.comparison.entrant import LAST_RESORT
from coupling.comparison.figures import concatenated, findings_of, with_totals
from coupling.comparison.nodal import Central, NoTrade
from coupling.comparison.programs import Programs
from coupling.comparison.rules import Rules, labelled
from coupling.comparison.upgrade import upgraded_hours, upgraded_market, upgraded_windows
from coupling.errors import CouplingWarning, InputError, NotConvergedWarning, ResultWarning, warn
from coupling.files.reading import Forecasts
from coupling.grid.data import Grid
from coupling.grid.profiles import NO_PROFILES, Profiles
from coupling.keywords import described
from coupling.market.horizons import check_size, with_forecasts
from coupling.market.preparing import checked_grid
from coupling.results.attributes import attributes
from coupling.results.linked import fixed_values
from coupling.results.periods import timed
from coupling.results.schema import COORDINATES, SCHEMA, storable, to_dataset, variable
from coupling.transport.cluster import WAIT_S, Cluster

if TYPE_CHECKING:
    from pandapower import pandapowerNet

    from coupling.files.reading import Source

_REFERENCES = {"_no_trade": NoTrade(), "_central": Central()}


def compare(
    net: pandapowerNet,
    designs: Sequence[str | Design] | Mapping[str, str | Design] | None = None,
    redispatch: str = "domestic",
    markup: float = 0,
    *,
    actual: Source | None = None,
    horizon: int | None = None,
    step: int | None = None,
    carry: bool = True,
    client: Any = None,
    wait_s: float = WAIT_S,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = False,
    **settings: Any,
) -> xr.Dataset:
    """Clear the intraday market under several designs, giving a dataset along `design`.

    All start from the same day-ahead schedule, with the same units, reserve and grid. `market_cost`
    is what a design's market believes, and `cost` is what it costs once the grid is respected. A
    design that finds no schedule has that as its `status`, with a `reason`.

    Args:
        designs: Any of "no_trade", "ntc", "flow_based", "cts", "coupled" and "central" (by default
            all), or an `NTC`, `FlowBased` or `CTS` with options. A mapping gives your own labels.
        redispatch: "domestic" holds the exports that a market set, and "joint" leaves them free.
        markup: What each MW that a unit moves in redispatch costs more, per hour.
        actual: A table like `profiles` of what really happened, on which each design is judged too.
        horizon: The rows of an intraday market. By default a day's; 1 is separate hours.
        step: As in `run_series`, like `carry`, `client`, `wait_s`, `checkpoint` and `progress`.
        settings: Those of `couple`, with `profiles` and `update`.
    """
    forecasts = Forecasts(**{k: settings.pop(k) for k in described(Forecasts) if k in settings})
    (market, method), asked = split_keywords(settings), labelled(designs)
    market = market.for_net(net)
    if method.markets:
        raise InputError("The other designs can't look into a black box. Drop markets=.")
    rules, is_timed = _rules(asked, redispatch, markup), forecasts.has_periods or actual is not None
    if (horizon is None and step is not None) or (horizon is not None and not is_timed):
        raise InputError("step needs a horizon, and a horizon needs profiles. Give both, or none.")
    rolling = Rolling(2 if horizon is None else horizon, step, carry)
    grid = checked_grid(net, market, method, is_linked := is_timed and rolling.horizon > 1)
    if not grid.is_tie.any():
        raise InputError("The net has no ties, so no design can trade. Split it, as by areas=3.")
    if is_timed:
        grid, rows = with_forecasts(grid, forecasts, market, method, is_linked, actual)
        check_size(grid, min(rolling.horizon, len(rows.periods)), method)
    contest = Contest(grid, market, method, rules, threads=client is None)
    for design in asked.values():
        design.market(grid, Programs())  # to fail at once

    if not is_timed:
        clear, upgrade = (
            partial(replace(contest, is_strict=True).hours, NO_PROFILES),
            partial(upgraded_market, contest),
        )
        batches = [Batch(clear, 1, upgrade, partial(constraints_digest, [grid], market))]
        inputs = market_digests(grid, market, method)
    else:
        batches = _batches(contest, rows, rolling, horizon is None)
        inputs = series_digests(grid, market, method, rows, rolling) | {"horizon": digest(horizon)}
    inputs["designs"] = digest(rules.described(), list(asked))
    cluster = None if client is None else Cluster(client, wait_s)
    found = run_batches(batches, lambda: inputs, cluster, checkpoint, progress, is_linked and carry)
    ds = timed(concatenated(found), rows.periods) if is_timed else found[0]
    chosen = {"redispatch": redispatch, "markup": float(markup)}
    if horizon is not None:
        chosen |= {"horizon": horizon, "step": rolling.stride, "carry": int(carry)}
    ds = with_totals(ds.drop_attrs(deep=False)).assign_attrs(
        attributes(grid, market, method) | chosen
    )
    return _finished(_as_asked(ds, asked, rules), grid, findings_of(found, asked))


def _rules(asked: dict[str, Design], redispatch: str, markup: float) -> Rules:
    """No trade and the benchmark measure the gain, so they always run, once, and stand last."""
    others = {k: own for k, own in asked.items() if own not in _REFERENCES.values()}
    if taken := others.keys() & _REFERENCES.keys():
        raise InputError(f"The label {taken.pop()!r} is taken. Choose another.")
    return Rules(others | _REFERENCES, redispatch, markup)


def _as_asked(ds: xr.Dataset, asked: dict[str, Design], rules: Rules) -> xr.Dataset:
    ran = [label if label in rules.designs else f"_{own.name}" for label, own in asked.items()]
    ds = ds.sel(design=ran).assign_coords(design=variable("design", np.array(list(asked), object)))
    return ds.assign_coords(
        design_kind=variable("design_kind", np.array([own.name for own in asked.values()], object))
    )


def _batches(contest: Contest, rows: Profiles, rolling: Rolling, by_day: bool) -> list[Batch]:
    if rolling.horizon == 1:
        parts = [rows.part(start, BATCH_ROWS) for start in range(0, len(rows.periods), BATCH_ROWS)]
        return [
            Batch(
                partial(contest.hours, part),
                len(part.periods),
                partial(upgraded_hours, contest, part),
                partial(hours_digest, contest.net, contest.settings, part),
            )
            for part in parts
        ]
    days = whole_days(rows, rolling.carry) if by_day else stretches(rows, rolling)
    contest = replace(contest, is_strict=by_day and len(days) == 1)
    return [
        Batch(
            partial(contest.windows, day),
            day.size,
            partial(upgraded_windows, contest, day),
            partial(windows_digest, contest.net, contest.settings, day),
        )
        for day in days
    ]


def _finished(ds: xr.Dataset, grid: Grid, findings: list[str]) -> xr.Dataset:
    """With the labels of its elements and its warnings, which are given too."""
    fixed = fixed_values(grid, [None] * len(grid.area))
    names = (name for name in COORDINATES if SCHEMA[name].dims in ("area", "unit", "tie"))
    labels = to_dataset({name: fixed[name] for name in (*names, "area_risk")}, {})
    ds, said = ds.assign_coords(labels.coords).assign(labels.data_vars), [*grid.notes, *findings]
    for finding in findings:
        warn(finding, ResultWarning)
    for dim in {"domain", "element", "direction"} & set(ds.dims):
        ds = ds.assign_coords({dim: variable(dim, ds[dim].values.astype(object))})
    for label, status, reason in zip(
        ds["design"].values, ds["status"].values, ds["reason"].values, strict=True
    ):
        if (is_odd := np.ravel(status != "ok")).any():
            kind = np.ravel(status)[is_odd][0]
            when = f" in {is_odd.sum()} of {len(is_odd)} periods" * ("time" in ds.dims)
            said.append(f"The design {label} is not ok{when}. {np.ravel(reason)[is_odd][0]}")
            warn(said[-1], NotConvergedWarning if kind == "not_converged" else CouplingWarning)
    unpriced = np.isnan(grid.value_of_lost_load)
    if "unserved_mwh" in ds and (ds["unserved_mwh"].values[:, unpriced] > 0).any():
        said.append(
            f"Load really goes unserved, and counts at {LAST_RESORT:,.0f} per MWh. Give your own "
            "value_of_lost_load."
        )
        warn(said[-1])
    return storable(
        ds.assign(warnings=variable("warnings", "\n".join(said))).assign_attrs(labels.attrs)
    )
