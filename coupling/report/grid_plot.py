"""The grid by area, with the flows on its ties."""

from __future__ import annotations

from collections import Counter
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
from coupling.progress import shows_progress
from coupling.report import style
from coupling.report.measures import CONGESTED_PRICE
from coupling.results.picking import one_market

_MOST_FOR_STRESS_LAYOUT = 700  # buses
_MOST_LABELS = 12
_SAME_PLACE = 0.005  # of the map's size
_STUB, _FAN_RAD = 0.4, 0.6  # a tie that leaves an area: its share of that size, and its turn
_CENTRED = {"ha": "center", "va": "center"}


@shows_progress("drawing the grid")
def plot_grid(ds: xr.Dataset, ax: Axes | None = None) -> Axes:
    """Buses by area, ties as arrows as wide as their flows, and in red each limit that binds.

    Buses stand at their geodata, or if any lacks it, where a graph layout puts them. Ties
    between the same two places share an arrow.
    """
    needed = "tie_flow_mw", "capacity_price", "min_flow_dual", "max_flow_dual"
    ds = one_market(ds, needed, "plot_grid")
    ax, colours = style.axes(ax, (8.0, 5.5)), style.area_colours(ds)
    is_live = ds["bus_node"].values != ""
    start, end = (
        positions(ds["bus"].values, ds[f"branch_{side}_bus"].values) for side in ("from", "to")
    )
    tie, is_known = positions(ds["branch"].values, ds["tie"].values), (start >= 0) & (end >= 0)
    xy = _coordinates(ds, is_live, start[is_known], end[is_known])
    tie_start, tie_end = _tie_ends(ax, ds, xy, is_live, np.stack([start[tie], end[tie]]))
    inner = np.setdiff1d(np.arange(len(start)), tie)
    binds = (ds["min_flow_dual"] + ds["max_flow_dual"]).values[inner] > CONGESTED_PRICE
    segments = np.stack([xy[start[inner]], xy[end[inner]]], axis=1)
    ax.add_collection(LineCollection(list(segments[~binds]), colors="#c9ced6", lw=0.8, zorder=1))
    ax.add_collection(LineCollection(list(segments[binds]), colors=style.ALERT, lw=1.6, zorder=2))

    dot_size = float(np.clip(3000 / is_live.sum(), 4, 40))
    middles = []
    for area, colour in colours.items():
        in_area = is_live & (ds["bus_area"].values == area)
        ax.scatter(xy[in_area, 0], xy[in_area, 1], s=dot_size, color=colour, lw=0, zorder=3)
        distance = np.linalg.norm(xy[in_area] - np.median(xy[in_area], axis=0), axis=1)
        middles.append(xy[in_area][distance.argmin()])
    _draw_ties(ax, ds, tie_start, tie_end)
    _label_areas(ax, colours, np.array(middles), tie_start, tie_end)
    handles = [Line2D([], [], color=colour, lw=2) for colour in (style.INK, style.ALERT)]
    look = {"frameon": False, "fontsize": "small", "borderaxespad": 0, "bbox_to_anchor": (1, 0)}
    ax.legend(handles, ["flow on a tie", "congested"], loc="upper right", ncols=2, **look)
    ax.set_title("The grid and its tie flows", loc="left", fontweight="bold", color=style.INK)
    ax.set_aspect("equal", adjustable="datalim")
    ax.set_axis_off()
    return ax


def _tie_ends(ax: Axes, ds: xr.Dataset, xy: Array, is_live: Array, buses: Array) -> Array:
    """(end, tie, 2), given the positions of the buses by (end, tie).

    One area's result has no bus at a tie's far end. That end is put outside the area, and marked
    with the neighbour's name.
    """
    live_xy = xy[is_live]
    ends, size = xy[buses], np.ptp(live_xy, axis=0).max() or 1.0
    stubs_at = Counter[int]()
    for end, tie in np.argwhere(buses < 0):
        near, bus = ends[1 - end, tie], buses[1 - end, tie]
        outward = np.arctan2(*(near - live_xy.mean(axis=0))[::-1]) + _FAN_RAD * stubs_at[bus]
        ends[end, tie] = near + _STUB * size * np.array([np.cos(outward), np.sin(outward)])
        stubs_at[bus] += 1
        name = style.literal(style.short(ds[f"tie_{('from', 'to')[end]}_area"].values[tie]))
        beyond = near + 1.08 * (ends[end, tie] - near)
        look: dict[str, Any] = {"color": style.MUTED, "weight": "bold", "zorder": 6, **_CENTRED}
        ax.text(beyond[0], beyond[1], name, **look)
        ax.update_datalim([beyond])
    return ends


def _label_areas(
    ax: Axes, colours: dict[Any, Any], middles: Array, start: Array, end: Array
) -> None:
    """Put each label near its area's middle, where it covers no label and the fewest arrows.

    `middles` is (area, 2). `start` and `end` are the ends of the ties, (tie, 2).
    """
    font_size = 11 if len(colours) <= style.MOST_IN_LEGEND else 8
    # The length of one typographic point, in the data's units.
    point = (np.divide(ax.dataLim.size, ax.bbox.size).max() or 1.0) * ax.figure.dpi / 72
    offsets = np.mgrid[-8:9, -8:9].reshape(2, -1).T  # (candidate, 2), sorted below by distance
    offsets = offsets[np.argsort(np.hypot(*offsets.T), kind="stable")] * font_size * point
    flow_labels = [text for text in ax.texts if isinstance(text, Annotation) and text.get_text()]
    # Each label so far, as its centre and half its width and height.
    taken = [(np.array(label.xy), point * np.array([26, 13])) for label in flow_labels]
    arrow_points = np.linspace(start, end, 100).reshape(-1, 2)[:: 1 + len(start) // 40]
    for (area, colour), middle in zip(colours.items(), middles, strict=True):
        name, candidates = style.short(area), middle + offsets
        half_size = point * font_size * np.array([0.36 * len(name) + 0.45, 0.95])
        is_free = np.ones(len(candidates), bool)
        for centre, other_half_size in taken:
            is_free &= (np.abs(candidates - centre) > half_size + other_half_size).any(axis=1)
        distance = np.abs(candidates[:, None] - arrow_points)  # (candidate, arrow point, 2)
        covered = (distance < half_size + 6 * point).all(axis=2).sum(axis=1)
        place = candidates[np.lexsort([covered, ~is_free])[0]]
        taken.append((place, half_size))
        ax.update_datalim([place - half_size, place + half_size])
        box = {"boxstyle": "round,pad=0.25", "fc": "white", "ec": colour, "lw": 1.8, "alpha": 0.92}
        ax.plot(*np.transpose([middle, place]), color=colour, lw=1, zorder=5)
        look: dict[str, Any] = {"weight": "bold", "bbox": box, "zorder": 6, **_CENTRED}
        ax.text(place[0], place[1], style.literal(name), size=font_size, color=style.INK, **look)


def _corridors(start: Array, end: Array, nearness: float) -> tuple[Array, Array]:
    """By tie: the first tie between the same two places, and 1 if it runs that one's way, or -1."""

    def are_near(first: Array, second: Array) -> Array:
        return np.linalg.norm(first[:, None] - second, axis=2) <= nearness

    is_along = are_near(start, start) & are_near(end, end)
    is_against = are_near(start, end) & are_near(end, start)
    first = (is_along | is_against).argmax(axis=1)
    return first, np.where(is_along[np.arange(len(first)), first], 1, -1)


def _draw_ties(ax: Axes, ds: xr.Dataset, start: Array, end: Array) -> None:
    """Ties that would hide each other share an arrow, with their net flow and highest price."""
    if not len(start):
        return
    first, sign = _corridors(start, end, _SAME_PLACE * max(ax.dataLim.size))
    drawn, arrow_of, count = np.unique(first, return_inverse=True, return_counts=True)
    start, end, price = start[drawn], end[drawn], np.zeros(len(drawn))
    flow = np.bincount(arrow_of, sign * ds["tie_flow_mw"].values)
    np.fmax.at(price, arrow_of, ds["capacity_price"].values)
    congested, widest = price > CONGESTED_PRICE, 4.0 if len(flow) <= _MOST_LABELS else 2.2
    opacity = 1.0 if len(flow) <= 3 * _MOST_LABELS else 0.45  # many ties would hide the areas
    for k in np.argsort(congested):
        tail, head = (start[k], end[k]) if flow[k] >= 0 else (end[k], start[k])
        colour, mw = style.ALERT if congested[k] else style.INK, abs(flow[k])
        width = 0.6 + widest * mw / max(np.abs(flow).max(), 1e-9)
        arrow = {
            "arrowstyle": "-|>",
            "color": colour,
            "alpha": 1.0 if congested[k] else opacity,
            "lw": width,
            "shrinkA": 2,
            "shrinkB": 2,
            "mutation_scale": 6 + 2 * width,
        }
        ax.annotate("", tuple(head), tuple(tail), arrowprops=arrow, zorder=4)
        if len(flow) <= _MOST_LABELS:
            text = f"{mw:,.0f} MW" if mw >= 10 else f"{round(mw, 6):.3g} MW"
            if count[k] > 1:
                text += f" on {count[k]} ties"
            if congested[k]:
                text += f"\n{price[k]:,.1f} \\$/MWh"
            _label_arrow(ax, text, tail, head, colour)


def _label_arrow(ax: Axes, text: str, tail: Array, head: Array, colour: str) -> None:
    """The label stands on the arrow's middle, or beside it if the arrow is short."""
    x, y = (tail + head) / 2
    is_long = np.linalg.norm(head - tail) > 0.15 * max(ax.dataLim.size)
    offset, alignment = ((0, 0), _CENTRED) if is_long else ((6, 6), {"ha": "left", "va": "bottom"})
    box = {"boxstyle": "round,pad=0.2", "fc": "white", "ec": colour, "lw": 0.5}
    look: dict[str, Any] = {"fontsize": 8, "color": colour, "bbox": box, "zorder": 5, **alignment}
    ax.annotate(text, (x, y), offset, textcoords="offset points", **look)


def _coordinates(ds: xr.Dataset, is_live: Array, start: Array, end: Array) -> Array:
    """(bus, 2): the geodata, or else a layout of each island, with the islands side by side."""
    xy = np.column_stack([ds["bus_x"].values, ds["bus_y"].values])
    if np.isfinite(xy[is_live]).all() and np.ptp(xy[is_live], axis=0).any():
        return xy
    first_fused_bus = positions([f"bus:{bus}" for bus in ds["bus"].values], ds["bus_node"].values)
    start, end = np.append(start, np.flatnonzero(is_live)), np.append(end, first_fused_bus[is_live])
    area = ds["bus_area"].values
    length = np.where(area[start] == area[end], 1.0, 3.0)  # long ties set the areas apart
    pairs, first = np.unique(np.sort([start, end], axis=0), axis=1, return_index=True)
    graph = sparse.csr_array((length[first], tuple(pairs)), shape=(len(xy),) * 2)
    island, left_edge = components(len(xy), start, end), 0.0
    for number in np.unique(island[is_live]):
        buses = np.flatnonzero(island == number)
        layout = _layout(graph[buses][:, buses]) * np.sqrt(len(buses))
        xy[buses] = layout - [layout[:, 0].min() - left_edge, 0]
        left_edge = xy[buses, 0].max() + 2
    return xy


def _layout(graph: sparse.csr_array) -> Array:
    """(bus, 2): positions in [-1, 1] whose distances are like the graph's path lengths.

    Multidimensional scaling on the distances to at most 100 pivot buses gives a first layout. The
    Kamada-Kawai method refines it if the graph is small.
    """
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
