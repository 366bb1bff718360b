"""The study's figure: what each design costs beyond its question's reference."""

from pathlib import Path

import matplotlib.pyplot as plt
import xarray as xr
from gmlc_differences import TITLES, cost_at, differences, judged
from gmlc_plan import REFERENCES
from matplotlib.axes import Axes

_FINDING, _NO_FINDING = "#0072b2", "#b8bec6"


def draw(ds: xr.Dataset, path: Path) -> None:
    """A row for each question. Its left panel leaves out the price of lost load."""
    in_full = ds.attrs["value_of_lost_load"]
    columns = {0.0: "fuel and starts", in_full: rf"with lost load at {in_full:,.0f} \$/MWh"}
    figure = plt.figure(figsize=(9, 6), layout="constrained")
    rows = figure.subfigures(len(TITLES), squeeze=False).ravel()
    for row, (question, title) in zip(rows, TITLES.items(), strict=True):
        reference = REFERENCES[question].lower()
        heading = rf"{title}: cost above {reference}, in 1,000 \$ a day"
        row.suptitle(heading, x=0.01, ha="left", fontweight="bold")
        by_design = differences(ds, question)
        for ax, (price, name) in zip(row.subplots(1, 2, sharey=True), columns.items(), strict=True):
            _draw_bars(ax, {k: cost_at(price, more, ds) / 1000 for k, more in by_design.items()})
            ax.set_title(name, loc="left", fontsize="medium")
    note = "Lines are 95 % intervals. A grey bar is no finding. Each panel has its own scale."
    figure.supxlabel(note, fontsize="small")
    figure.savefig(path, dpi=110)
    plt.close(figure)


def _draw_bars(ax: Axes, by_design: dict[str, xr.DataArray]) -> None:
    rows = [-row for row in range(len(by_design))]
    found = [judged(difference) for difference in by_design.values()]
    colours = [_FINDING if estimate.is_finding else _NO_FINDING for estimate in found]
    means, halves, _ = zip(*found, strict=True)
    ax.barh(rows, means, 0.6, xerr=halves, color=colours, error_kw={"lw": 1})
    ax.axvline(0, color="black", lw=0.8)
    ax.set_yticks(rows, list(by_design))
    ax.tick_params(left=False)
    ax.spines[["top", "right", "left"]].set_visible(False)
    for row, estimate in zip(rows, found, strict=True):
        ax.text(1.02, row, f"{estimate:.0f}", va="center", transform=ax.get_yaxis_transform())
