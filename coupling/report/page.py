"""One self-contained HTML page, from a result alone."""

from __future__ import annotations

import base64
import io
from collections.abc import Callable
from functools import partial
from importlib import resources
from typing import Any

import jinja2
import matplotlib as mpl
import xarray as xr
from matplotlib.figure import Figure

from coupling.progress import shows_progress
from coupling.report.comparison_plots import plot_comparison, plot_domain
from coupling.report.grid_plot import plot_grid
from coupling.report.plots import plot_gains, plot_prices, plot_rounds
from coupling.report.series_plots import plot_congestion, plot_price_duration
from coupling.report.summary import headline, sections
from coupling.report.time_plots import chart_height, plot_over_time
from coupling.results.commitment import commits_units
from coupling.results.outputs import sealed_at_end
from coupling.results.picking import one_market
from coupling.results.schema import TIES_PART, require

Plot = Callable[..., Any]
#: By a section's title: each picture's alternative text, its plot, and its height in inches.
PlotsBySection = dict[str, list[tuple[str, Plot, float]]]
PAGE = sealed_at_end("report page", (".html", ".htm"), "\n<!-- sha256 %s -->\n")


@shows_progress("making the page")
def report_page(ds: xr.Dataset) -> str:
    """The page of one market, a series or a comparison. Every text from the data is escaped."""
    is_comparison, is_of_ties = "design_kind" in ds.coords, ds.attrs.get("part") == TIES_PART
    if not (is_comparison or is_of_ties):
        require(ds, needed := ("cost", "price", "tie_flow_mw"), "The report", single=False)
        ds = ds if ds["cost"].dims == ("time",) else one_market(ds, needed, "The report")
    pictures = {
        title: [(alt, _picture(ds, plot, height)) for alt, plot, height in plots]
        for title, plots in (_comparison_plots if is_comparison else _market_plots)(ds).items()
    }
    template = (resources.files("coupling.report") / "page.html").read_text("utf-8")
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    return environment.from_string(template).render(
        headline=headline(ds),
        sections=sections(ds),
        pictures=pictures,
        settings={
            name: value for name, value in ds.attrs.items() if value not in ("{}", "default")
        },
    )


def _comparison_plots(ds: xr.Dataset) -> PlotsBySection:
    height = 1.3 + 0.32 * ds.sizes["design"]
    plots: PlotsBySection = {}
    plots["Designs"] = [("Cost by design", plot_comparison, height)]
    if "realised_cost" in ds:
        plot = partial(plot_comparison, show="realised_cost")
        plots["What happened"] = [("Realised cost by design", plot, height)]
    if "domain" in ds.dims:
        plots["Domain"] = [("A flow-based domain", plot_domain, 5.0)]
    return plots


def _market_plots(ds: xr.Dataset) -> PlotsBySection:
    plots: PlotsBySection = {}
    if "gain" in ds and ds.sizes["area"] > 1:
        plots["Gains"] = [("Gain from trade by area", plot_gains, 3.0)]
    if ds.sizes.get("round", 0) > 1 and ds.sizes["tie"] and ds["rounds"].ndim == 0:
        costs = ("Cost over the rounds", partial(plot_rounds, show="cost"), 2.8)
        plots["Convergence"] = [costs] if "round_cost" in ds else []
        plots["Convergence"].append(("Mismatch over the rounds", plot_rounds, 2.8))
    if "bus" not in ds.dims:  # the coordinator's
        return plots
    if "time" in ds.dims:
        if ds.sizes.get("storage"):
            plots["Storage"] = [("Stored energy", partial(plot_over_time, show="energy_mwh"), 3.2)]
        if commits_units(ds):
            chart = partial(plot_over_time, show="on")
            plots["Commitment"] = [("Which units run when", chart, chart_height(ds))]
        plots["Prices"] = [
            ("Prices by area over time", plot_over_time, 3.2),
            ("Price duration by area", plot_price_duration, 3.2),
        ]
        plots["Dispatch"] = [("Dispatch by area", partial(plot_over_time, show="dispatch"), 3.4)]
        plots["Ties"] = [
            ("Tie flows over time", partial(plot_over_time, show="tie_flow_mw"), 3.4),
            ("Hours of congestion by tie", plot_congestion, 3.0),
        ] * bool(ds.sizes["tie"])
        return plots
    plots["Ties"] = [("The grid by area, with tie flows", plot_grid, 5.6)]
    plots["Prices"] = [("Prices by bus", plot_prices, 3.6)]
    return plots


def _picture(ds: xr.Dataset, plot: Plot, height: float) -> str:
    """An SVG as a data address. Its text stays text, so the browser's fonts show any script."""
    figure, svg = Figure(figsize=(8.6, height), layout="constrained"), io.BytesIO()
    with mpl.rc_context({"svg.fonttype": "none", "svg.hashsalt": "coupling"}):
        plot(ds, figure.subplots())
        figure.savefig(svg, format="svg", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()
