"""Pictures of a comparison. Each takes matplotlib axes, or makes them, and returns them."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.patches import Polygon

from coupling.checks import check_choice
from coupling.errors import InputError, listed, shown
from coupling.labelled import Array, area_key
from coupling.progress import shows_progress
from coupling.report import style
from coupling.report.measures import compared, local_times, unless_noise
from coupling.results.picking import at_time
from coupling.results.schema import require

_KINDS = ("coupled", "ntc", "flow_based", "cts", "no_trade", "central")
_COLOURS = dict(zip(_KINDS, [*style.colours(4), style.MUTED, style.INK], strict=True))


def plot_comparison(ds: xr.Dataset, ax: Axes | None = None, *, show: str = "cost") -> Axes:
    """Each design's `"cost"` or `"realised_cost"` above the benchmark's, or else above the least.

    Beside the cost, a ring marks what its schedule seemed to cost before redispatch.

    `show` picks one of those two costs.
    """
    check_choice("show", show, ("cost", "realised_cost"))
    require(ds, ("design_kind", "market_cost", show), "plot_comparison", single=False)
    kinds, cost = ds["design_kind"].values, compared(ds, ds[show]).values
    has_benchmark = "central" in kinds
    reference_cost = cost[kinds == "central"][0] if has_benchmark else np.fmin.reduce(cost)
    ax, rows = style.axes(ax, (7.5, 1.6 + 0.35 * len(cost))), -np.arange(len(cost))
    before = compared(ds, ds["market_cost"]).values if show == "cost" else cost
    excess, market_cost = unless_noise(
        np.array([cost, before]) - reference_cost, abs(reference_cost)
    )
    ax.barh(rows, np.nan_to_num(excess), 0.6, color=[_COLOURS[kind] for kind in kinds])
    for row, bar_end, ring in zip(rows, excess, market_cost, strict=True):
        text = "no result" if np.isnan(bar_end) else f"{bar_end:z,.0f}"
        right_edge = np.fmax.reduce([bar_end, ring, 0])
        ax.annotate(text, (right_edge, row), (7, 0), textcoords="offset points", va="center")
    if show == "cost":
        rings = ax.plot(market_cost, rows, "o", mfc="white", mec=style.INK, ms=5)
        style.legend(ax, rings, ["before redispatch"])
    ax.axvline(0, color=style.INK, lw=0.8)
    ax.set_yticks(rows, [style.literal(style.short(design, 34)) for design in ds["design"].values])
    ax.use_sticky_edges = False
    low, high = ax.get_xlim()
    ax.set_xlim(low, high + 0.16 * (high - low))
    ax.xaxis.set_major_formatter(lambda value, _: f"{value:,.10g}")
    ax.locator_params(axis="x", nbins=5)
    title = "Cost after redispatch" if show == "cost" else "Cost on what happened"
    money = "$" if "time" in ds.dims else "$/h"
    reference_name = "the benchmark" if has_benchmark else "the least"
    style.finish(ax, title, f"{money} above {reference_name}", "")
    ax.grid(visible=False, axis="y")
    return ax


@shows_progress("drawing the domain")
def plot_domain(
    ds: xr.Dataset,
    ax: Axes | None = None,
    *,
    areas: tuple[Any, Any, Any] | None = None,
    design: str | None = None,
    time: Any = None,
) -> Axes:
    """The exports that a flow-based market allows, which are its domain, over two areas' exports.

    Each design's exports are marked. The third of `areas` takes the balance. Other areas and DC
    ties stay as that market set them. By default `design` is the first flow-based one, and `time`
    is the period in which its limits are worth most.
    """
    require(ds, ("design_kind",), "plot_domain", single=False)
    ds, design = _one_domain(ds, design, time)
    plotted, market = _area_positions(ds, areas), ds.sel(domain=design, design=design)
    centre = market["export_mw"].values[plotted[:2]]
    margins = _margins(market, plotted, centre)
    exports = np.vstack([ds["export_mw"].values, market["day_ahead_export_mw"].values])
    exports = exports[:, plotted[:2]]
    scale_mw = np.nansum(np.abs(ds["area_demand_mw"].values)) or 1.0

    ax, corners = style.axes(ax, (7.5, 5.0)), _domain_corners(margins, centre, scale_mw)
    is_line = len(plotted) == 2
    if is_line:  # the domain is a stretch of the line on which the two exports cancel
        corners = np.outer(corners[:, 0], [1, -1])
    ax.add_patch(Polygon(corners, fc="#e3f3ec", ec=_COLOURS["flow_based"], lw=1.5))
    edges, edge_labels = _draw_binding_margins(ax, margins, corners, scale_mw, is_line)
    markers, marker_labels = _mark_exports(ax, ds, exports)
    style.legend(ax, edges + markers, edge_labels + marker_labels)

    visible = np.vstack([corners.clip(centre - 2 * scale_mw, centre + 2 * scale_mw), exports])
    low, high = np.nanmin(visible, axis=0), np.nanmax(visible, axis=0)
    padding = 0.05 * (high - low) + 1e-4 * scale_mw
    low, high = low - padding, high + padding
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    x_area, y_area, *balancing = (style.short(area) for area in ds["area"].values[plotted])
    title = f"Domain of {style.short(design, 34)}"
    if balancing:
        title += f", with area {balancing[0]} as the balance"
    when = f"    (at {local_times(ds.expand_dims('time'))[0]})" if "time" in ds.coords else ""
    return style.finish(
        ax, title, f"export of area {x_area}, MW{when}", f"export of area {y_area}, MW"
    )


class _Margins(NamedTuple):
    """A domain over two exports x: normal @ x <= limit, with a row for each element and way."""

    normal: Array  # (row, 2)
    limit: Array  # (row,), in MW
    price: Array  # (row,)
    element: Array  # (row,)


def _margins(market: xr.Dataset, plotted: list[int], centre: Array) -> _Margins:
    """The last plotted area takes the balance. `centre` is the first two's exports as cleared."""
    factors, flow = market["zonal_ptdf"].values[:, plotted], market["market_flow_mw"].values
    normal = np.vstack([sign * (factors[:, :2] - factors[:, -1:]) for sign in (1, -1)])
    ram, price = (
        market[name].transpose("direction", "element").values.ravel()
        for name in ("ram_mw", "shadow_price")
    )
    limit = ram - np.append(flow, -flow) + normal @ centre
    return _Margins(normal, limit, price, np.tile(market["element"].values, 2))


def _domain_corners(margins: _Margins, centre: Array, scale_mw: float) -> Array:
    """(corner, 2): a very large square, cut by each margin in turn."""
    corners = centre + 100 * scale_mw * np.array([[-1.0, -1], [1, -1], [1, 1], [-1, 1]])
    cuts = np.isfinite(margins.limit) & (np.abs(margins.normal).max(axis=1) > 1e-9)
    for row in np.flatnonzero(cuts):
        corners = _clipped(corners, margins.normal[row], margins.limit[row] + 1e-8 * scale_mw)
    return corners


def _draw_binding_margins(
    ax: Axes, margins: _Margins, corners: Array, scale_mw: float, is_line: bool
) -> style.Legend:
    """Draw the domain's edges along the three margins with the highest prices."""
    handles, labels = list[Any](), list[str]()
    dearest = np.argsort(-np.nan_to_num(margins.price))[: (margins.price > 0).sum()]
    for row, dashes in zip(dearest, ("-", "--", ":"), strict=False):
        distance = np.abs(corners @ margins.normal[row] - margins.limit[row])
        edge = corners[distance < 1e-6 * scale_mw]
        handles += ax.plot(*edge.T, dashes, color=style.ALERT, lw=2.5, marker="|" * is_line)
        labels.append(f"{margins.element[row]} binds")
    return handles, labels


def _mark_exports(ax: Axes, ds: xr.Dataset, exports: Array) -> style.Legend:
    """`exports` is (design + 1, 2). Its last row is day-ahead, which also stands for no trade."""
    handles, labels = list[Any](), list[str]()
    kinds, names = [*ds["design_kind"].values, "no_trade"], [*ds["design"].values, "day-ahead"]
    for k, (point, kind, name) in enumerate(zip(exports, kinds, names, strict=True)):
        if kind != "no_trade" or k == len(kinds) - 1:
            marker = "+" if kind == "central" else "osD^v<>"[kinds[:k].count(kind) % 7]
            handles += ax.plot(*point, marker, color=_COLOURS[kind], ms=7, ls="")
            labels.append(name)
    return handles, labels


def _one_domain(ds: xr.Dataset, design: str | None, time: Any) -> tuple[xr.Dataset, str]:
    designs = list(ds["domain"].values) if "domain" in ds.dims else []
    if not designs:
        raise InputError('plot_domain needs a flow-based design that cleared. Add "flow_based".')
    if (design := designs[0] if design is None else design) not in designs:
        raise InputError(f"{shown(design)} has no domain. Use one of {listed(designs)}.")
    if "time" in (ds := at_time(ds, time)).dims:
        ds = ds.isel(time=_dearest_period(ds, design))
    if ds["export_mw"].sel(design=design).isnull().any():
        raise InputError(f"{design} did not clear then. Pick a time at which its status is ok.")
    return ds, design


def _dearest_period(ds: xr.Dataset, design: str) -> int:
    total_price = ds["shadow_price"].sel(domain=design).sum(["element", "direction"])
    return int(
        total_price.where(
            ds["export_mw"].sel(design=design).notnull().all("area"), -1
        ).values.argmax()
    )


def _area_positions(ds: xr.Dataset, areas: Any) -> list[int]:
    """By default the three areas that trade most, or both of two."""
    keys = [area_key(area) for area in ds["area"].values]
    if areas is None:
        traded = abs(ds["export_mw"] - ds["day_ahead_export_mw"]).sum("design").values
        return sorted(np.argsort(-traded, kind="stable")[:3].tolist())
    wanted = [area_key(area) for area in areas]
    if len(set(wanted) & set(keys)) != len(wanted) or len(wanted) != min(3, len(keys)):
        raise InputError(
            f"areas must be {min(3, len(keys))} of {listed(keys)}; got {shown(areas)}."
        )
    return [keys.index(key) for key in wanted]


def _clipped(corners: Array, normal: Array, limit: float) -> Array:
    """The part of a convex polygon in which normal @ x <= limit."""
    excess, kept = corners @ normal - limit, []
    if (excess <= 0).all():
        return corners
    for k, next_corner in enumerate(np.roll(np.arange(len(corners)), -1)):
        if excess[k] <= 0:
            kept.append(corners[k])
        if excess[k] * excess[next_corner] < 0:
            share = excess[k] / (excess[k] - excess[next_corner])
            kept.append(corners[k] + share * (corners[next_corner] - corners[k]))
    return np.reshape(kept, (-1, 2))
