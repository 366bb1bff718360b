"""Pictures of a comparison. Each takes matplotlib axes, or makes them, and returns them."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.patches import Polygon

from coupling.checks import check_choice
from coupling.errors import InputError, listed, shown
from coupling.labelled import Array, area_key
from coupling.report import style
from coupling.report.measures import compared, local_times
from coupling.results.picking import at_time
from coupling.results.schema import require

_KINDS = ("coupled", "ntc", "flow_based", "cts", "no_trade", "central")
_COLOURS = dict(zip(_KINDS, [*style.colours(4), style.MUTED, style.INK], strict=True))


def plot_comparison(ds: xr.Dataset, ax: Axes | None = None, *, show: str = "cost") -> Axes:
    """Each design's `"cost"` or `"realised_cost"` above the benchmark's, or else above the least.

    Beside the cost, a ring marks what the design's market believed.
    """
    check_choice("show", show, ("cost", "realised_cost"))
    require(ds, ("design_kind", "market_cost", show), "plot_comparison", single=False)
    kinds, cost = ds["design_kind"].values, compared(ds, ds[show]).values
    has_benchmark = "central" in kinds
    base = cost[kinds == "central"][0] if has_benchmark else np.fmin.reduce(cost)
    ax, rows = style.axes(ax, (7.5, 1.6 + 0.35 * len(cost))), -np.arange(len(cost))
    ax.barh(rows, np.nan_to_num(cost - base), 0.6, color=[_COLOURS[kind] for kind in kinds])
    believed = compared(ds, ds["market_cost"]).values - base if show == "cost" else cost - base
    for row, own, other in zip(rows, cost - base, believed, strict=True):
        text, at = "no result" if np.isnan(own) else f"{own:z,.0f}", np.fmax.reduce([own, other, 0])
        ax.annotate(text, (at, row), (7, 0), textcoords="offset points", va="center")
    if show == "cost":
        rings = ax.plot(believed, rows, "o", mfc="white", mec=style.INK, ms=5)
        style.legend(ax, rings, ["what its market believed"])
    ax.axvline(0, color=style.INK, lw=0.8)
    ax.set_yticks(rows, [style.literal(style.short(own, 34)) for own in ds["design"].values])
    ax.use_sticky_edges = False
    low, high = ax.get_xlim()
    ax.set_xlim(low, high + 0.16 * (high - low))
    ax.xaxis.set_major_formatter(lambda value, _: f"{value:,.10g}")
    ax.locator_params(axis="x", nbins=5)
    title = "Cost after redispatch" if show == "cost" else "Cost on what happened"
    money, above = (
        "$" if "time" in ds.dims else "$/h",
        "the benchmark" if has_benchmark else "the least",
    )
    style.finish(ax, title, f"{money} above {above}", "")
    ax.grid(visible=False, axis="y")
    return ax


def plot_domain(
    ds: xr.Dataset,
    ax: Axes | None = None,
    *,
    areas: tuple[Any, Any, Any] | None = None,
    design: str | None = None,
    time: Any = None,
) -> Axes:
    """A flow-based domain over two areas' exports, with each design's exports marked.

    The third of `areas` takes the balance. Other areas and DC ties stay as that market set them.
    By default it is the first flow-based design, in the period with the highest shadow prices.
    """
    require(ds, ("design_kind",), "plot_domain", single=False)
    ds, design = _one_domain(ds, design, time)
    chosen, own = _chosen(ds, areas), ds.sel(domain=design, design=design)
    factors = own["zonal_ptdf"].values[:, chosen]
    normal = np.vstack([way * (factors[:, :2] - factors[:, -1:]) for way in (1, -1)])
    centre, used = own["export_mw"].values[chosen[:2]], own["market_flow_mw"].values
    ram, price = (
        own[k].transpose("direction", "element").values.ravel() for k in ("ram_mw", "shadow_price")
    )
    limit, names = ram - np.append(used, -used) + normal @ centre, np.tile(ds["element"].values, 2)
    points = np.vstack([ds["export_mw"].values, ds["day_ahead_export_mw"].values])[:, chosen[:2]]

    ax, reach = style.axes(ax, (7.5, 5.0)), np.nansum(np.abs(ds["area_demand_mw"].values)) or 1.0
    corners = centre + 100 * reach * np.array([[-1.0, -1], [1, -1], [1, 1], [-1, 1]])
    for row in np.flatnonzero(np.isfinite(limit) & (np.abs(normal).max(axis=1) > 1e-9)):
        corners = _clipped(corners, normal[row], limit[row] + 1e-8 * reach)
    if len(chosen) == 2:  # the domain is a stretch of the line on which the two exports cancel
        corners = np.outer(corners[:, 0], [1, -1])
    ax.add_patch(Polygon(corners, fc="#e3f3ec", ec=_COLOURS["flow_based"], lw=1.5))
    handles, labels = list[Any](), list[str]()
    for row in np.argsort(-np.nan_to_num(price))[: min((price > 0).sum(), 3)]:
        edge = corners[np.abs(corners @ normal[row] - limit[row]) < 1e-6 * reach]
        dashes = ("-", "--", ":")[len(handles)]
        handles += ax.plot(
            *edge.T, dashes, color=style.ALERT, lw=2.5, marker="|" * (len(chosen) == 2)
        )
        labels.append(f"{names[row]} binds")
    kinds = [*ds["design_kind"].values, "no_trade"]
    for k, (point, label) in enumerate(
        zip(points, [*ds["design"].values, "day-ahead"], strict=True)
    ):
        if kinds[k] != "no_trade" or k == len(kinds) - 1:
            marker = "+" if kinds[k] == "central" else "osD^v<>"[kinds[:k].count(kinds[k]) % 7]
            handles += ax.plot(*point, marker, color=_COLOURS[kinds[k]], ms=7, ls="")
            labels.append(label)
    style.legend(ax, handles, labels)
    seen = np.vstack([corners.clip(centre - 2 * reach, centre + 2 * reach), points])
    low, high = np.nanmin(seen, axis=0), np.nanmax(seen, axis=0)
    margin = 0.05 * (high - low) + 1e-4 * reach
    ax.set(
        xlim=(low[0] - margin[0], high[0] + margin[0]),
        ylim=(low[1] - margin[1], high[1] + margin[1]),
    )
    x, y, *rest = (style.short(area) for area in ds["area"].values[chosen])
    title = f"Domain of {style.short(design, 34)}" + "".join(
        f", with area {own} as the balance" for own in rest
    )
    when = f"    (at {local_times(ds.expand_dims('time'))[0]})" if "time" in ds.coords else ""
    return style.finish(ax, title, f"export of area {x}, MW{when}", f"export of area {y}, MW")


def _one_domain(ds: xr.Dataset, design: str | None, time: Any) -> tuple[xr.Dataset, str]:
    known = list(ds["domain"].values) if "domain" in ds.dims else []
    if not known:
        raise InputError('plot_domain needs a flow-based design that cleared. Add "flow_based".')
    if (design := known[0] if design is None else design) not in known:
        raise InputError(f"{shown(design)} has no domain. Use one of {listed(known)}.")
    if "time" in (ds := at_time(ds, time)).dims:
        ds = ds.isel(time=_dearest_period(ds, design))
    if ds["export_mw"].sel(design=design).isnull().any():
        raise InputError(f"{design} did not clear then. Pick a time at which its status is ok.")
    return ds, design


def _dearest_period(ds: xr.Dataset, design: str) -> int:
    worth = ds["shadow_price"].sel(domain=design).sum(["element", "direction"])
    return int(
        worth.where(ds["export_mw"].sel(design=design).notnull().all("area"), -1).values.argmax()
    )


def _chosen(ds: xr.Dataset, areas: Any) -> list[int]:
    """By default the three areas that trade most, or both of two."""
    keys = [area_key(area) for area in ds["area"].values]
    if areas is None:
        traded = abs(ds["export_mw"] - ds["day_ahead_export_mw"]).sum("design").values
        return sorted(np.argsort(-traded, kind="stable")[:3].tolist())
    given = [area_key(area) for area in areas]
    if len(set(given) & set(keys)) != len(given) or len(given) != min(3, len(keys)):
        raise InputError(
            f"areas must be {min(3, len(keys))} of {listed(keys)}; got {shown(areas)}."
        )
    return [keys.index(own) for own in given]


def _clipped(corners: Array, normal: Array, limit: float) -> Array:
    """The part of a convex polygon in which normal @ x <= limit."""
    excess, kept = corners @ normal - limit, []
    if (excess <= 0).all():
        return corners
    for k, after in enumerate(np.roll(np.arange(len(corners)), -1)):
        if excess[k] <= 0:
            kept.append(corners[k])
        if excess[k] * excess[after] < 0:
            share = excess[k] / (excess[k] - excess[after])
            kept.append(corners[k] + share * (corners[after] - corners[k]))
    return np.reshape(kept, (-1, 2))
