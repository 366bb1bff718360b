"""The grid by area, with the flows on its ties."""

from __future__ import annotations

from typing import Any

import networkx as nx
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.text import Annotation
from scipy import sparse
from scipy.sparse.csgraph import shortest_path

from coupling.labelled import Array, components, positions
from coupling.report import style
from coupling.report.measures import CONGESTED_PRICE
from coupling.results.picking import one_market

_MOST_FOR_STRESS_LAYOUT = 700  # buses
_MOST_LABELS = 12


def plot_grid(ds: xr.Dataset, ax: Axes | None = None) -> Axes:
    """Buses by area, ties as arrows as wide as their flows, and in red each limit that binds.

    Buses stand at their geodata, or if any lacks it, where a graph layout puts them.
    """
    needed = "tie_flow_mw", "capacity_price", "min_flow_dual", "max_flow_dual"
    ds = one_market(ds, needed, "plot_grid")
    ax, colours = style.axes(ax, (8.0, 5.5)), style.area_colours(ds)
    live = ds["bus_node"].values != ""
    start, end = (
        positions(ds["bus"].values, ds[f"branch_{side}_bus"].values) for side in ("from", "to")
    )
    xy = _coordinates(ds, live, start, end)
    tie = positions(ds["branch"].values, ds["tie"].values)
    inner = np.setdiff1d(np.arange(len(start)), tie)
    binds = (ds["min_flow_dual"] + ds["max_flow_dual"]).values[inner] > CONGESTED_PRICE
    segments = np.stack([xy[start[inner]], xy[end[inner]]], axis=1)
    ax.add_collection(LineCollection(list(segments[~binds]), colors="#c9ced6", lw=0.8, zorder=1))
    ax.add_collection(LineCollection(list(segments[binds]), colors=style.ALERT, lw=1.6, zorder=2))

    size = float(np.clip(3000 / live.sum(), 4, 40))
    middles = []
    for area, colour in colours.items():
        own = live & (ds["bus_area"].values == area)
        ax.scatter(xy[own, 0], xy[own, 1], s=size, color=colour, lw=0, zorder=3)
        away = np.linalg.norm(xy[own] - np.median(xy[own], axis=0), axis=1)
        middles.append(xy[own][away.argmin()])
    _draw_ties(ax, ds, xy[start[tie]], xy[end[tie]])
    _label_areas(ax, colours, np.array(middles), xy[start[tie]], xy[end[tie]])
    handles = [Line2D([], [], color=colour, lw=2) for colour in (style.INK, style.ALERT)]
    look = {"frameon": False, "fontsize": "small", "borderaxespad": 0, "bbox_to_anchor": (1, 1)}
    ax.legend(handles, ["flow on a tie", "congested"], loc="lower right", ncols=2, **look)
    ax.set_title("The grid and its tie flows", loc="left", fontweight="bold", color=style.INK)
    ax.set_aspect("equal", adjustable="datalim")
    ax.set_axis_off()
    return ax


def _label_areas(
    ax: Axes, colours: dict[Any, Any], middles: Array, start: Array, end: Array
) -> None:
    """Each label stands near its area's middle, where it covers no label and the fewest arrows."""
    size = 11 if len(colours) <= style.MOST_IN_LEGEND else 8
    point = (
        (np.divide(ax.dataLim.size, ax.bbox.size).max() or 1.0) * ax.figure.dpi / 72
    )  # in the data's units
    steps = np.mgrid[-8:9, -8:9].reshape(2, -1).T
    steps = steps[np.argsort(np.hypot(*steps.T), kind="stable")] * size * point
    flows = [text.xy for text in ax.texts if isinstance(text, Annotation) and text.get_text()]
    taken = [(np.array(at), point * np.array([26, 13])) for at in flows]  # middles and half sizes
    on_arrows = np.linspace(start, end, 100).reshape(-1, 2)[:: 1 + len(start) // 40]
    for (area, colour), middle in zip(colours.items(), middles, strict=True):
        name = style.short(area)
        half = point * size * np.array([0.36 * len(name) + 0.45, 0.95])
        is_free = np.ones(len(steps), bool)
        for other, other_half in taken:
            is_free &= (np.abs(middle + steps - other) > half + other_half).any(axis=1)
        apart = np.abs((middle + steps)[:, None] - on_arrows)
        covered = (apart < half + 6 * point).all(axis=2).sum(axis=1)
        taken.append((place := middle + steps[np.lexsort([covered, ~is_free])[0]], half))
        box = {"boxstyle": "round,pad=0.25", "fc": "white", "ec": colour, "lw": 1.8, "alpha": 0.92}
        ax.plot(*np.transpose([middle, place]), color=colour, lw=1, zorder=5)
        look: dict[str, Any] = {
            "ha": "center",
            "va": "center",
            "weight": "bold",
            "bbox": box,
            "zorder": 6,
        }
        ax.text(place[0], place[1], style.literal(name), size=size, color=style.INK, **look)


def _draw_ties(ax: Axes, ds: xr.Dataset, start: Array, end: Array) -> None:
    flow, price = ds["tie_flow_mw"].values, ds["capacity_price"].values
    congested, widest = price > CONGESTED_PRICE, 4.0 if len(flow) <= _MOST_LABELS else 2.2
    faint = 1.0 if len(flow) <= 3 * _MOST_LABELS else 0.45  # many ties would hide the areas
    for k in np.argsort(congested):
        tail, head = (start[k], end[k]) if flow[k] >= 0 else (end[k], start[k])
        colour = style.ALERT if congested[k] else style.INK
        width = 0.6 + widest * abs(flow[k]) / max(np.abs(flow).max(), 1e-9)
        arrow = {
            "arrowstyle": "-|>",
            "color": colour,
            "alpha": 1.0 if congested[k] else faint,
            "lw": width,
            "shrinkA": 2,
            "shrinkB": 2,
            "mutation_scale": 6 + 2 * width,
        }
        ax.annotate("", tuple(head), tuple(tail), arrowprops=arrow, zorder=4)
        if len(flow) <= _MOST_LABELS:
            text = (
                f"{abs(flow[k]):,.0f} MW"
                if abs(flow[k]) >= 10
                else f"{round(abs(flow[k]), 6):.3g} MW"
            )
            text += f"\n{price[k]:,.1f} \\$/MWh" * bool(congested[k])
            box = {"boxstyle": "round,pad=0.2", "fc": "white", "ec": colour, "lw": 0.5}
            x, y = (tail + head) / 2
            long_enough = np.linalg.norm(head - tail) > 0.15 * max(ax.dataLim.size)
            place = (
                {"ha": "center", "va": "center"} if long_enough else {"ha": "left", "va": "bottom"}
            )
            offset = (0, 0) if long_enough else (6, 6)
            look: dict[str, Any] = {
                "fontsize": 8,
                "color": colour,
                "bbox": box,
                "zorder": 5,
                **place,
            }
            ax.annotate(text, (x, y), offset, textcoords="offset points", **look)


def _coordinates(ds: xr.Dataset, live: Array, start: Array, end: Array) -> Array:
    xy = np.column_stack([ds["bus_x"].values, ds["bus_y"].values])
    if np.isfinite(xy[live]).all() and np.ptp(xy[live], axis=0).any():
        return xy
    fused = positions([f"bus:{bus}" for bus in ds["bus"].values], ds["bus_node"].values)
    start, end = np.append(start, np.flatnonzero(live)), np.append(end, fused[live])
    area = ds["bus_area"].values
    length = np.where(area[start] == area[end], 1.0, 3.0)  # long ties set the areas apart
    pairs, first = np.unique(np.sort([start, end], axis=0), axis=1, return_index=True)
    graph = sparse.csr_array((length[first], tuple(pairs)), shape=(len(xy),) * 2)
    island, left = components(len(xy), start, end), 0.0
    for each in np.unique(island[live]):
        own = np.flatnonzero(island == each)
        placed = _layout(graph[own][:, own]) * np.sqrt(len(own))
        xy[own] = placed - [placed[:, 0].min() - left, 0]
        left = xy[own, 0].max() + 2
    return xy


def _layout(graph: sparse.csr_array) -> Array:
    """Positions in [-1, 1] that keep path lengths: by pivots, refined if the graph is small."""
    size = graph.shape[0]
    if size < 3:
        return np.column_stack([np.arange(size), np.zeros(size)])
    squares = (
        shortest_path(graph, directed=False, indices=np.arange(0, size, size // 100 + 1)).T ** 2
    )
    squares -= squares.mean(axis=0)
    directions, lengths, _ = np.linalg.svd(
        squares - squares.mean(axis=1, keepdims=True), full_matrices=False
    )
    xy = directions[:, :2] * np.sqrt(lengths[:2])
    xy = xy / np.abs(xy).max() + np.random.default_rng(0).normal(0, 0.005, xy.shape)
    if size <= _MOST_FOR_STRESS_LAYOUT:
        refined = nx.kamada_kawai_layout(nx.from_scipy_sparse_array(graph), pos=dict(enumerate(xy)))
        xy = np.array([refined[k] for k in range(size)])
    return xy
