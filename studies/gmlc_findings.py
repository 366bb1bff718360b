"""The study's tables and figure, made from its NetCDF file alone.

python studies/gmlc_findings.py output/rts_gmlc.nc
"""

import sys
from collections.abc import Iterator
from pathlib import Path

import pandas as pd
import xarray as xr
from gmlc_differences import TITLES, cost_at, differences, judged
from gmlc_figure import draw
from gmlc_plan import BY_ROUNDS, REFERENCES
from gmlc_statistics import estimate

import coupling

_OTHER_PRICES = (0.0, 1_000.0, 30_000.0)  # of lost load
_THOUSAND = 1000.0  # money is shown in thousands
Table = Iterator[list[str]]  # its headings, and then its rows


def _cell(difference: xr.DataArray) -> str:
    """Its mean over the judged days, written as "mean ± interval". A finding is bold."""
    found = judged(difference)
    return f"**{found:.1f}**" if found.is_finding else f"{found:.1f}"


def _check_cell(cost_by_day: pd.Series) -> str:
    """Its mean with its interval, in thousands. A check has no noise, so it is never bold."""
    return f"{estimate(cost_by_day / _THOUSAND):.1f}"


def _results(ds: xr.Dataset, question: str) -> Table:
    yield ["Design", "Setting", "Realised cost", "Its noise", "Lost load", "Curtailed", "Starts"]
    for design, more in differences(ds, question).items():
        cost = more["realised_cost"] / _THOUSAND
        amounts = (_cell(more[name]) for name in ("lost_load_mwh", "curtailed_mwh", "starts"))
        noise = f"{judged(cost).noise:,.1f}" if "other seed" in ds["case"] else ""
        yield [design, more["setting"].item(), _cell(cost), noise, *amounts]


def _stages(ds: xr.Dataset, question: str) -> Table:
    yield ["Design", "In the control", "On the last forecast"]
    for design, more in differences(ds, question).items():
        yield [design, *(_cell(more[name] / _THOUSAND) for name in ("control_cost", "cost"))]


def _gains(ds: xr.Dataset, question: str) -> Table:
    areas = ds["area"].values
    yield ["In place of", *(f"Area {area}" for area in areas)]
    for design, more in differences(ds, question).items():
        yield [design, *(_cell(more["area_net_cost"].sel(area=a) / _THOUSAND) for a in areas)]


def _by_price(ds: xr.Dataset, question: str) -> Table:
    prices = sorted([*_OTHER_PRICES, ds.attrs["value_of_lost_load"]])
    yield ["Design", *(f"{price:,.0f} $/MWh" for price in prices)]
    for design, more in differences(ds, question).items():
        yield [design, *(_cell(cost_at(price, more, ds) / _THOUSAND) for price in prices)]


def _by_ties(ds: xr.Dataset, question: str) -> Table:
    """Over the days that every capacity has."""
    if others := [case for case in ds["case"].values.tolist() if case.startswith("ties")]:
        is_sampled = ds["realised_cost"].sel(case=others).notnull().any(["case", "design"])
        cases = {case.capitalize(): case for case in others} | {"Ties x 1": "judged"}
        headings = sorted(cases, key=lambda heading: float(heading.split()[-1]))
        yield ["Design", *headings]
        for design, more in differences(ds.sel(day=is_sampled), question).items():
            costs = (more["realised_cost"].sel(case=cases[heading]) for heading in headings)
            yield [design, *(_check_cell(cost.to_series()) for cost in costs)]


def _by_other_seed(ds: xr.Dataset, question: str) -> Table:
    """Whether the differences come out again."""
    if "other seed" in ds["case"]:
        yield ["Design", "Fuel and starts", "Realised cost"]
        for design, more in differences(ds.sel(case="other seed"), question).items():
            costs = (cost_at(0.0, more, ds), more["realised_cost"])
            yield [design, *(_check_cell(cost.to_series()) for cost in costs)]


def _by_rounds(ds: xr.Dataset) -> Table:
    """What the rounds add to the central solve's realised cost."""
    if "rounds" in ds["case"]:
        yield ["Design", "Days", "Mean extra cost", "Median day", "Lowest", "Highest"]
        costs = ds["realised_cost"].sel(case="rounds")
        for design in REFERENCES.values():
            central = costs.sel(design=design).to_series()
            more = (costs.sel(design=design + BY_ROUNDS).to_series() - central).dropna()
            percent = (100 * more / central).agg(["median", "min", "max"])
            mean = _check_cell(more)
            yield [design, str(len(more)), mean, *(f"{share:+z.2f} %" for share in percent)]


def _reference(ds: xr.Dataset, question: str) -> str:
    """The reference's own figures, from which the tables' differences count."""
    days = ds.drop_vars("tuning_cost", errors="ignore").sel(case="judged")
    mean = days.sel(design=REFERENCES[question]).mean("day", skipna=False)
    name = " at ".join(filter(None, [f'"{REFERENCES[question]}"', mean["setting"].item()]))
    hours_short = mean["hours_short"].to_series().items()
    short = ", ".join(f"{100 * hours / 24:.1f} % in area {area}" for area, hours in hours_short)
    hours_not_ok = days["hours_not_ok"].sel(design=ds["question"] == question).sum()
    return (
        f"The reference is {name}. Its mean day costs {mean['realised_cost']:,.0f} $, of which "
        f"{cost_at(0.0, mean, ds):,.0f} $ are fuel and starts. It has "
        f"{mean['lost_load_mwh']:,.1f} MWh of lost load, "
        f"{mean['curtailed_mwh']:,.0f} MWh curtailed and {mean['starts']:.1f} starts. "
        f"Hours in which the error exceeds the required reserve: {short}. "
        f"Hours that failed or did not converge, in all designs: {hours_not_ok:.0f}."
    )


def _markdown(caption: str, table: Table) -> Iterator[str]:
    """Nothing, if the table is empty."""
    if rows := list(table):
        rows.insert(1, ["---"] * len(rows[0]))
        yield caption
        yield "\n".join(f"| {' | '.join(row)} |" for row in rows)


def report(ds: xr.Dataset) -> Iterator[str]:
    """In Markdown, paragraph by paragraph."""
    days = ds.sizes["day"]
    yield (
        f"Each figure is a design's daily mean over {days} days, minus that of the reference, "
        "with its 95 % interval. They are in 1,000 $, MWh or starts, and a positive cost means "
        "that the design is dearer. Bold exceeds both the interval's half-width and that figure's "
        "own noise. The checks by ties, seed and rounds have no noise measured, and are never bold."
    )
    for question, title in TITLES.items():
        yield f"## {title}"
        yield from _markdown(_reference(ds, question), _results(ds, question))
        if question == "energy":
            caption = "The extra cost after intraday trade and redispatch, before real time:"
            yield from _markdown(caption, _stages(ds, question))
        for caption, table in (
            (f"What each area saves under {REFERENCES[question]}:", _gains),
            ("The extra cost by the price of lost load. At 0, it is fuel and starts:", _by_price),
            ("The extra realised cost by the ties' capacity, on each week's first day:", _by_ties),
            ("The extra cost with the other seed:", _by_other_seed),
        ):
            yield from _markdown(caption, table(ds, question))
    caption = (
        "## Rounds in place of the central solve\n\n"
        "The realised cost by rounds, less that of the central solve, on each week's first day. "
        "The percentages are of a single day's cost."
    )
    yield from _markdown(caption, _by_rounds(ds))


def present(path: Path) -> None:
    """Print the tables, and put the figure beside the file."""
    ds = coupling.load_result(path)
    print("\n\n".join(report(ds)))
    draw(ds, path.with_suffix(".png"))


if __name__ == "__main__":
    present(Path(sys.argv[1]))
