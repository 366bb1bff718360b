"""What the pictures share."""

from __future__ import annotations

from typing import Any

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter

from coupling.report.wording import tie_ends

INK, MUTED, ALERT = "#22272e", "#8b949e", "#c62828"
_PALETTE = (
    *("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#7b5cb8"),
    *("#8c6d31", "#b5cc18", "#17405c", "#f7c6a3", "#7fe0d0", "#8e1b63"),
)
MOST_IN_LEGEND = len(_PALETTE)
_LONGEST_NAME = 20
#: By its label: the least that an axis spans, so that it never magnifies the solvers' noise.
_LEAST_SPAN = {"$/MWh": 0.01, "$/h": 0.01, "MW": 1e-3, "MWh": 1e-3}
Legend = tuple[list[Any], list[str]]  # matplotlib's handles, and their labels


def colours(count: int) -> list[Any]:
    """They repeat beyond twelve. None of them is the red that marks congestion."""
    return [_PALETTE[k % len(_PALETTE)] for k in range(count)]


def area_colours(ds: xr.Dataset) -> dict[Any, Any]:
    """Where colours must repeat, an area's is the least used that no neighbour has."""
    areas = ds["area"].values.tolist()
    if len(areas) <= len(_PALETTE) or "tie_from_area" not in ds.coords:
        return dict(zip(areas, colours(len(areas)), strict=True))
    ties = list(zip(ds["tie_from_area"].values, ds["tie_to_area"].values, strict=True))
    by_area: dict[Any, str] = {}
    for area in areas:
        of_neighbours = {by_area.get(end) for ends in ties if area in ends for end in ends}
        used = list(by_area.values())
        by_area[area] = min(
            _PALETTE, key=lambda colour: (colour in of_neighbours, used.count(colour))
        )
    return by_area


def short(name: Any, max_length: int = _LONGEST_NAME) -> str:
    """A name that leaves room for the chart. Its end is kept, as names often differ only there."""
    text = " ".join(str(name).split())
    return text if len(text) <= max_length else f"{text[: max_length - 7]}\u2026{text[-6:]}"


def literal(label: Any) -> str:
    """A user's text, which matplotlib must not take for mathematics."""
    return str(label).replace("$", r"\$")


def tie_names(ds: xr.Dataset, backwards: bool = False) -> list[str]:
    """Each tie by its areas and buses, and by its label too where two would read alike."""
    ends = ("from", "to")[:: -1 if backwards else 1]
    areas = ([short(area, 12) for area in ds[f"tie_{end}_area"].values] for end in ends)
    buses = ([short(bus, 12) for bus in tie_ends(ds, end)] for end in ends)
    routes = ["\u2013".join(filter(None, pair)) for pair in zip(*buses, strict=True)]
    names = [
        f"{from_area} \u2192 {to_area}" + f" ({route})" * bool(route)
        for from_area, to_area, route in zip(*areas, routes, strict=True)
    ]
    return [
        f"{name} {tie}" if names.count(name) > 1 else name
        for name, tie in zip(names, ds["tie"].values, strict=True)
    ]


def axes(ax: Axes | None, size: tuple[float, float] = (7.5, 4.0)) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt  # only now, as it picks a backend

        ax = plt.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_axisbelow(True)
    return ax


def finish(ax: Axes, title: str, x_label: str, y_label: str) -> Axes:
    ax.set_title(literal(title), loc="left", fontweight="bold", color=INK)
    ax.set(xlabel=literal(x_label), ylabel=literal(y_label))
    ax.grid(axis="y", color="#e6e8eb")
    low, high = ax.get_ylim()
    if ax.get_yscale() == "linear" and (lack := _LEAST_SPAN.get(y_label, 0) - abs(high - low)) > 0:
        ax.set_ylim(low - lack / 2, high + lack / 2)
    if ax.get_yscale() == "linear" and max(map(abs, ax.get_ylim())) >= 2000:
        ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.10g}"))
    return ax


def legend(ax: Axes, handles: list[Any], labels: list[str]) -> None:
    """Beside the axes, unless there are too many entries to be of use."""
    if 0 < len(handles) <= MOST_IN_LEGEND + 2:
        box = ax.legend(
            handles,
            ["-"] * len(labels),
            loc="upper left",
            bbox_to_anchor=(1.01, 1),
            frameon=False,
            fontsize="small",
        )
        for text, label in zip(box.get_texts(), labels, strict=True):
            max_length = 46 if "\u2192" in label else 26
            # Set only now, as matplotlib would drop a label that starts with an underscore.
            text.set_text(literal(short(label, max_length)))


def note(ax: Axes, text: str) -> None:
    ax.text(0.5, 0.5, text, transform=ax.transAxes, ha="center", color=MUTED)
