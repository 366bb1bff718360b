"""The picture by which to choose `risk`: what a market costs against how often it loses load."""

from __future__ import annotations

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import FixedLocator

from coupling.errors import InputError
from coupling.report import style
from coupling.results.schema import require

_ENDS = ("", "_low", "_high")
_TICKS = np.outer(10.0 ** np.arange(-5, 3), [1, 2, 5]).ravel()  # in percent


def plot_reliability(tested: xr.Dataset, ax: Axes | None = None) -> Axes:
    """The expected cost against the chance of lost load, with their intervals, for each `risk`.

    `tested` is the `stress_test` of a `sweep` over `risk`, with its draws balanced. Each further
    dim, such as `reserve`, gives further lines.
    """
    require(tested, ("shortfall_probability",), "plot_reliability", single=False)
    if "expected_cost" not in tested or "risk" not in tested["expected_cost"].dims:
        raise InputError(
            "plot_reliability needs draws that were balanced, for several risks. Pass "
            "stress_test(net, sweep(net, risk=[0.05, 0.01]))."
        )
    ax, others = style.axes(ax), [dim for dim in tested["expected_cost"].dims if dim != "risk"]
    indices = list(np.ndindex(*(tested.sizes[dim] for dim in others)))
    handles, names = [], []
    for index, colour in zip(indices, style.colours(len(indices)), strict=True):
        line = tested.isel(dict(zip(others, index, strict=True))).sortby("risk")
        line = line.isel(risk=line["expected_cost"].notnull().values)
        chance, low, high = (100 * line[f"lost_load_probability{end}"].values for end in _ENDS)
        cost, least, most = (line[f"expected_cost{end}"].values for end in _ENDS)
        ax.hlines(cost, low, high, colour, lw=1, alpha=0.5)
        ax.vlines(chance, least, most, colour, lw=1, alpha=0.5)
        handles += ax.plot(chance, cost, "o-", color=colour, lw=1.4, markersize=4)
        names.append(", ".join(str(line[dim].item()) for dim in others))
        for risk, x, y in zip(line["risk"].values, chance, cost, strict=True):
            text = style.literal(f"{risk:g}" if isinstance(risk, float) else style.short(risk))
            ax.annotate(
                text, (x, y), (5, 5), textcoords="offset points", color=colour, size="small"
            )
    one_draw = 100 / tested.attrs["samples"]
    ax.set_xscale("symlog", linthresh=one_draw, linscale=0.4)
    ax.xaxis.set_major_locator(FixedLocator([0, *_TICKS[one_draw <= _TICKS]]))
    if not tested["lost_load_probability"].min() > 0:
        ax.set_xlim(left=-one_draw / 10)
    ax.xaxis.set_major_formatter("{x:g}")
    if others:
        style.legend(ax, handles, names)
    title = "Cost against reliability, by risk"
    return style.finish(ax, title, "chance of lost load, %", "expected cost, $/h")
