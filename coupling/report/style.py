"""What the pictures share."""

from __future__ import annotations

from typing import Any

import matplotlib as mpl
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter

INK, MUTED, ALERT = "#22272e", "#8b949e", "#c62828"
_PALETTE = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#7b5cb8", "#8c6d31", "#9bb01d")
MOST_IN_LEGEND = 12


def colours(count: int) -> list[Any]:
    """Distinct colours, none of them the red that marks congestion and loss."""
    if count <= len(_PALETTE):
        return list(_PALETTE[:count])
    return [mpl.colormaps["turbo"](0.05 + 0.7 * (k * 0.618034 % 1)) for k in range(count)]


def area_colours(ds: xr.Dataset) -> dict[Any, Any]:
    return dict(zip(ds["area"].values.tolist(), colours(ds.sizes["area"]), strict=True))


def literal(label: Any) -> str:
    """A user's text, which matplotlib must not take for mathematics."""
    return str(label).replace("$", r"\$")


def tie_names(ds: xr.Dataset) -> list[str]:
    """Each tie by its areas and buses, and by its label too where two would read alike."""
    parts = (ds[f"tie_{name}"].values for name in ("from_area", "to_area", "from_bus", "to_bus"))
    names = [f"{a} \u2192 {b} ({i}\u2013{j})" for a, b, i, j in zip(*parts, strict=True)]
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


def finish(ax: Axes, title: str, x: str, y: str) -> Axes:
    ax.set_title(literal(title), loc="left", fontweight="bold", color=INK)
    ax.set(xlabel=literal(x), ylabel=literal(y))
    ax.grid(axis="y", color="#e6e8eb")
    if ax.get_yscale() == "linear" and max(map(abs, ax.get_ylim())) >= 2000:
        ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.10g}"))
    return ax


def legend(ax: Axes, handles: list[Any], labels: list[str]) -> None:
    """Beside the axes, unless there are too many entries to be of use."""
    if 0 < len(handles) <= MOST_IN_LEGEND + 2:
        shown = ax.legend(
            handles,
            ["-"] * len(labels),
            loc="upper left",
            bbox_to_anchor=(1.01, 1),
            frameon=False,
            fontsize="small",
        )
        for text, label in zip(shown.get_texts(), labels, strict=True):
            text.set_text(
                literal(label)
            )  # set afterwards, as a label that starts with _ is dropped


def note(ax: Axes, text: str) -> None:
    ax.text(0.5, 0.5, text, transform=ax.transAxes, ha="center", color=MUTED)
