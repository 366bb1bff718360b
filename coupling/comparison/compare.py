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
from coupling.comparison.comparison import Comparison
from coupling.comparison.design import Design
from coupling.comparison.figures import concatenated, findings_of, with_totals
from coupling.comparison.nodal import Central, NoTrade
from coupling.comparison.programs import ProgramCache
from coupling.comparison.rules import Rules, designs_by_label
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
from coupling.results.periods import with_time_labels
from coupling.results.real_time import unpriced_imbalance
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
    is what a schedule seems to cost, and `cost` is what it costs once the grid is respected. A
    design that finds no schedule has that as its `status`, with a `reason`.

    Args:
        designs: Any of "no_trade", "ntc", "flow_based", "cts", "coupled" and "central" (by default
            all), or an `NTC`, `FlowBased` or `CTS` with options. A mapping gives your own labels.
        redispatch: "domestic" holds the exports that a market set, and "joint" leaves them free.
        markup: What each MW that a unit moves in redispatch costs more, per hour.
        actual: A table like `profiles` of what really happened, on which each design is judged too.
            With the setting `balancing` that is done in real time, and without it by redispatch.
        horizon: The rows of an intraday market. By default a day's; 1 is separate hours.
        step: As in `run_series`, like `carry`, `client`, `wait_s`, `checkpoint` and `progress`.
        settings: Those of `couple`, with `profiles` and `update`.
    """
    forecasts = Forecasts(
        actual=actual,
        **{name: settings.pop(name) for name in described(Forecasts) if name in settings},
    )
    market_settings, method = split_keywords(settings)
    requested = designs_by_label(designs)
    market_settings = market_settings.for_net(net)
    if market_settings.balancing:
        market_settings = market_settings.for_actual(actual)
    if method.markets:
        raise InputError("The other designs can't look into a black box. Drop markets=.")
    rules = Rules(_with_references(requested), redispatch, markup, bool(market_settings.balancing))
    is_timed = forecasts.has_periods
    if (horizon is None and step is not None) or (horizon is not None and not is_timed):
        raise InputError("step needs a horizon, and a horizon needs profiles. Give both, or none.")
    rolling = Rolling(2 if horizon is None else horizon, step, carry)
    is_linked = is_timed and rolling.horizon > 1
    grid = checked_grid(net, market_settings, method, is_linked)
    if not grid.is_tie.any():
        raise InputError("The net has no ties, so no design can trade. Split it, as by areas=3.")
    if is_timed:
        grid, rows = with_forecasts(grid, forecasts, market_settings, method, is_linked)
        check_size(grid, min(rolling.horizon, len(rows.periods)), method)
    comparison = Comparison(grid, market_settings, method, rules, uses_helpers=client is None)
    for design in requested.values():
        design.market(grid, ProgramCache())  # one that doesn't suit the net fails at once

    if not is_timed:
        clear = partial(replace(comparison, benchmark_must_clear=True).clear_hours, NO_PROFILES)
        upgrade = partial(upgraded_market, comparison)
        batches = [Batch(clear, 1, upgrade, partial(constraints_digest, [grid], market_settings))]
        inputs = market_digests(grid, market_settings, method)
    else:
        batches = _batches(comparison, rows, rolling, horizon is None)
        inputs = series_digests(grid, market_settings, method, rows, rolling) | {
            "horizon": digest(horizon)
        }
    inputs["designs"] = digest(rules.digest_parts(), list(requested))
    cluster = None if client is None else Cluster(client, wait_s)
    results = run_batches(
        batches, lambda: inputs, cluster, checkpoint, progress, is_linked and carry
    )
    ds = with_time_labels(concatenated(results), rows.periods) if is_timed else results[0]
    options = {"redispatch": redispatch, "markup": float(markup)}
    if horizon is not None:
        options |= {"horizon": horizon, "step": rolling.stride, "carry": int(carry)}
    ds = with_totals(ds.drop_attrs(deep=False)).assign_attrs(
        attributes(grid, market_settings, method) | options
    )
    return _finished(
        _requested_designs(ds, requested, rules), grid, findings_of(results, requested)
    )


def _with_references(requested: dict[str, Design]) -> dict[str, Design]:
    """No trade and the benchmark measure the gain, so they always run, once, and stand last."""
    others = {
        label: design for label, design in requested.items() if design not in _REFERENCES.values()
    }
    if taken := others.keys() & _REFERENCES.keys():
        raise InputError(f"The label {taken.pop()!r} is taken. Choose another.")
    return others | _REFERENCES


def _requested_designs(ds: xr.Dataset, requested: dict[str, Design], rules: Rules) -> xr.Dataset:
    """Only the requested designs, in the user's order and with the user's labels."""
    run_labels = [
        label if label in rules.designs else f"_{design.name}"
        for label, design in requested.items()
    ]
    labels = np.array(list(requested), object)
    kinds = np.array([design.name for design in requested.values()], object)
    ds = ds.sel(design=run_labels).assign_coords(design=variable("design", labels))
    return ds.assign_coords(design_kind=variable("design_kind", kinds))


def _batches(comparison: Comparison, rows: Profiles, rolling: Rolling, by_day: bool) -> list[Batch]:
    if rolling.horizon == 1:
        parts = [rows.part(start, BATCH_ROWS) for start in range(0, len(rows.periods), BATCH_ROWS)]
        return [
            Batch(
                partial(comparison.clear_hours, part),
                len(part.periods),
                partial(upgraded_hours, comparison, part),
                partial(hours_digest, comparison.net, comparison.settings, part),
            )
            for part in parts
        ]
    days = whole_days(rows, rolling.carry) if by_day else stretches(rows, rolling)
    comparison = replace(comparison, benchmark_must_clear=by_day and len(days) == 1)
    return [
        Batch(
            partial(comparison.clear_windows, day),
            day.size,
            partial(upgraded_windows, comparison, day),
            partial(windows_digest, comparison.net, comparison.settings, day),
        )
        for day in days
    ]


def _finished(ds: xr.Dataset, grid: Grid, findings: list[str]) -> xr.Dataset:
    """Add the labels of the elements and the variable `warnings`, and issue those warnings."""
    fixed = fixed_values(grid, [None] * len(grid.area))
    names = (name for name in COORDINATES if SCHEMA[name].dims in ("area", "unit", "tie"))
    labels = to_dataset({name: fixed[name] for name in (*names, "area_risk")}, {})
    ds = ds.assign_coords(labels.coords).assign(labels.data_vars)
    for dim in sorted({"domain", "element", "direction"} & set(ds.dims)):
        ds = ds.assign_coords({dim: variable(dim, ds[dim].values.astype(object))})
    for finding in findings:
        warn(finding, ResultWarning)
    warnings = [*grid.notes, *findings, *_warn_of_statuses(ds), *_warn_of_lost_load(ds, grid)]
    return storable(
        ds.assign(warnings=variable("warnings", "\n".join(warnings))).assign_attrs(labels.attrs)
    )


def _warn_of_statuses(ds: xr.Dataset) -> list[str]:
    """Warn of each design that is not ok, and return the messages."""
    messages = []
    for label, status, reason in zip(
        ds["design"].values, ds["status"].values, ds["reason"].values, strict=True
    ):
        if (is_not_ok := np.ravel(status != "ok")).any():
            when = f" in {is_not_ok.sum()} of {len(is_not_ok)} periods" * ("time" in ds.dims)
            messages.append(f"The design {label} is not ok{when}. {np.ravel(reason)[is_not_ok][0]}")
            is_unconverged = np.ravel(status)[is_not_ok][0] == "not_converged"
            warn(messages[-1], NotConvergedWarning if is_unconverged else CouplingWarning)
    return messages


def _warn_of_lost_load(ds: xr.Dataset, grid: Grid) -> list[str]:
    """Warn if load goes unserved in an area that has no price for it, and return the message."""
    if message := unpriced_imbalance(ds, grid):
        warn(message)
    return [message] * bool(message)
