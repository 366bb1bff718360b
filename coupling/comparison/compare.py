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
    settings_digest,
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
from coupling.comparison.groups import groups_of
from coupling.comparison.programs import ProgramCache
from coupling.comparison.rules import Rules, variants_by_label
from coupling.comparison.upgrade import (
    all_were_right,
    upgraded_hours,
    upgraded_market,
    upgraded_windows,
)
from coupling.comparison.variant import DESIGN_TYPES, Variant, changes_of, design_of
from coupling.errors import CouplingWarning, InputError, NotConvergedWarning, ResultWarning, warn
from coupling.files.reading import Forecasts
from coupling.grid.data import Grid
from coupling.grid.profiles import NO_PROFILES, Profiles
from coupling.keywords import described
from coupling.market.horizons import check_size, with_forecasts
from coupling.market.preparing import checked_grid
from coupling.progress import shows_progress
from coupling.results.attributes import attributes
from coupling.results.linked import fixed_values
from coupling.results.periods import with_time_labels
from coupling.results.real_time import unpriced_imbalance
from coupling.results.schema import COORDINATES, SCHEMA, storable, to_dataset, variable
from coupling.transport.cluster import WAIT_S, Cluster

if TYPE_CHECKING:
    from pandapower import pandapowerNet

    from coupling.files.reading import Source

AnyDesign = str | Design | Variant
_REFERENCES = {"_no_trade": Variant("no_trade"), "_central": Variant("central")}


@shows_progress("reading")
def compare(
    net: pandapowerNet,
    designs: Sequence[AnyDesign] | Mapping[str, AnyDesign] | None = None,
    redispatch: str = "domestic",
    markup: float = 0,
    *,
    actual: Source | None = None,
    own_day_ahead: bool = False,
    control: bool = False,
    horizon: int | None = None,
    step: int | None = None,
    carry: bool = True,
    client: Any = None,
    wait_s: float = WAIT_S,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    **settings: Any,
) -> xr.Dataset:
    """Clear the intraday market under several designs, giving a dataset along `design`.

    By default all start from the same day-ahead schedule, with the same reserve. `market_cost`
    is what a schedule seems to cost, and `cost` is what it costs once the grid is respected. A
    design that finds no schedule has that as its `status`, with a `reason`.

    Args:
        designs: Any of "no_trade", "ntc", "flow_based", "cts", "coupled" and "central" (by default
            all), or an `NTC`, `FlowBased` or `CTS` with options. A `Variant` gives one its own
            reserve or balancing. A mapping gives your own labels.
        redispatch: "domestic" holds the exports that a market set, and moves them only as far as
            it must (`countertrade_mw`). "joint" leaves them free.
        markup: What each MW that a unit moves in redispatch costs more, per hour.
        actual: A table like `profiles` of what really happened, on which each design is judged too.
            That is done in real time if the settings or any `Variant` give a `balancing`, and else
            by redispatch.
        own_day_ahead: Whether "ntc", "flow_based" and "cts" clear the day-ahead market in their
            own way too, followed by redispatch.
        control: Whether each design is also run with no change of the forecast. That gives
            `control_cost`: a difference that shows there is not due to intraday trade.
        horizon: The rows of an intraday market. By default a day's; 1 is separate hours.
        step: As in `run_series`, like `carry`, `client`, `wait_s` and `checkpoint`.
        settings: Those of `couple`, with `profiles` and `update`, but no `markets` or
            `message_log`.
    """
    forecasts = Forecasts(
        actual=actual,
        **{name: settings.pop(name) for name in described(Forecasts) if name in settings},
    )
    market_settings, method = split_keywords(settings)
    requested = variants_by_label(list(DESIGN_TYPES) if designs is None else designs)
    market_settings = market_settings.for_net(net)
    if any(variant.balancing for variant in requested.values()):  # so all need real time
        market_settings = replace(market_settings, balancing=market_settings.balancing or "coupled")
    if has_real_time := bool(market_settings.balancing):
        market_settings = market_settings.for_actual(actual)
    if method.markets:
        raise InputError("The other designs can't look into a black box. Drop markets=.")
    variants = _with_references(requested)
    rules = Rules(variants, redispatch, markup, has_real_time, own_day_ahead, control)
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
    groups = groups_of(rules, grid, market_settings, method)
    comparison = Comparison(grid, market_settings, method, rules, groups, client is None)
    for design in rules.designs.values():
        design.market(grid, ProgramCache())  # one that doesn't suit the net fails at once

    if not is_timed:
        clear = partial(replace(comparison, benchmark_must_clear=True).clear_hours, NO_PROFILES)
        upgrade = partial(upgraded_market, comparison)
        of_constraints = partial(constraints_digest, [grid], market_settings)
        is_sound = partial(all_were_right, comparison, NO_PROFILES)
        batches = [Batch(clear, 1, upgrade, of_constraints, is_sound)]
        inputs = market_digests(grid, market_settings, method)
    else:
        batches = _batches(comparison, rows, rolling, horizon is None)
        inputs = series_digests(grid, market_settings, method, rows, rolling) | {
            "horizon": digest(horizon)
        }
    inputs["designs"] = digest(rules.digest_parts(), list(requested), *_own_settings(comparison))
    cluster = None if client is None else Cluster(client, wait_s)
    results = run_batches(batches, lambda: inputs, cluster, checkpoint, is_linked and carry)
    ds = with_time_labels(concatenated(results), rows.periods) if is_timed else results[0]
    options = {"redispatch": redispatch, "markup": float(markup)}
    options |= {"own_day_ahead": 1} if own_day_ahead else {}
    if horizon is not None:
        options |= {"horizon": horizon, "step": rolling.stride, "carry": int(carry)}
    ds = with_totals(ds.drop_attrs(deep=False)).assign_attrs(
        attributes(grid, market_settings, method) | options
    )
    ds = _requested_designs(_with_settings(ds, comparison), requested, rules)
    return _finished(ds, grid, findings_of(results, requested))


def _own_settings(comparison: Comparison) -> list[Any]:
    """For a checkpoint: the settings of each group, if any design has its own."""
    if not any(map(changes_of, comparison.rules.variants.values())):
        return []
    return [
        [
            group.labels,
            settings_digest(group.net, group.settings, comparison.method),
            [group.settings.balancing, float(group.settings.activation_min)],
        ]
        for group in comparison.groups
    ]


def _with_settings(ds: xr.Dataset, comparison: Comparison) -> xr.Dataset:
    """With `area_risk`. If designs may have their own settings, it lies along `design`."""
    if comparison.rules.has_common_start:
        return ds.assign(area_risk=variable("area_risk", comparison.net.risk))
    group_of = {label: group for group in comparison.groups for label in group.labels}
    groups = [group_of[label] for label in ds["design"].values]
    risk = np.array([group.net.risk for group in groups])
    markets = np.array([group.day_ahead_market for group in groups])
    return ds.assign(
        area_risk=variable("area_risk", risk, ("design",)),
        day_ahead_market=variable("day_ahead_market", markets, ("design",)),
    )


def _with_references(requested: dict[str, Variant]) -> dict[str, Variant]:
    """No trade and the benchmark measure the gain, so they always run, once, and stand last."""
    others = {
        label: variant
        for label, variant in requested.items()
        if changes_of(variant) or f"_{design_of(variant).name}" not in _REFERENCES
    }
    if taken := others.keys() & _REFERENCES.keys():
        raise InputError(f"The label {taken.pop()!r} is taken. Choose another.")
    return others | _REFERENCES


def _requested_designs(ds: xr.Dataset, requested: dict[str, Variant], rules: Rules) -> xr.Dataset:
    """Only the requested designs, in the user's order and with the user's labels."""
    labels = np.array(list(requested), object)
    kinds = np.array([design_of(variant).name for variant in requested.values()], object)
    run_labels = [
        label if label in rules.variants else f"_{kind}"
        for label, kind in zip(labels, kinds, strict=True)
    ]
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
                partial(all_were_right, comparison, part),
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
            partial(all_were_right, comparison, day),
        )
        for day in days
    ]


def _finished(ds: xr.Dataset, grid: Grid, findings: list[str]) -> xr.Dataset:
    """Add the labels of the elements and the variable `warnings`, and issue those warnings."""
    fixed = fixed_values(grid, [None] * len(grid.area))
    names = (name for name in COORDINATES if SCHEMA[name].dims in ("area", "unit", "tie"))
    labels = to_dataset({name: fixed[name] for name in names}, {})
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
