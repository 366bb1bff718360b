"""What coupling is worth against today's markets, on RTS-GMLC's wind and sun.

    pip install ".[rts-gmlc]"
    python studies/rts_gmlc.py [--seasons | --year] [--variants NAME ...] [--workers N]

By default it runs one week. An interrupted run resumes. The data are by DOE, NREL and the Alliance.
"""

import argparse
from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from distributed import Client
from gmlc_days import DAY, Days
from scipy import stats

import coupling
from coupling import CTS, NTC, FlowBased

#: Each rival at its usual setting, and then at others, of which the best is picked in hindsight.
DESIGNS: list[Any] = [
    "no_trade",
    *(NTC(share) for share in (0.7, 0.85, 0.3)),
    *(FlowBased(), FlowBased(min_ram=0.2), FlowBased(frm=0, min_ram=0.2)),
    *(CTS(), CTS(turns=10), CTS(fee=5)),
    "coupled",
    "central",
]
VARIANTS: dict[str, dict[str, Any]] = {
    "none": {"reserve": "none"},
    "gaussian": {"reserve": "gaussian"},
    "empirical": {"reserve": "empirical"},
    "secure": {"reserve": "none", "contingencies": "all"},
    "joint": {"reserve": "gaussian", "redispatch": "joint", "markup": 5},
}
SEASONS = ("2020-01-15", "2020-04-15", "2020-07-15", "2020-10-15")
BLOCK_DAYS, HISTORY_DAYS = 14, 7  # between renewals of the reserve; and before the year's first


def blocks(options: argparse.Namespace, data: Days) -> list[pd.DatetimeIndex]:
    """Runs of days, each of which gets its reserve from the errors before it."""
    if options.seasons:
        return [pd.date_range(first, periods=7) for first in SEASONS]
    every = data.forecast.index.normalize().unique()
    days = every[HISTORY_DAYS:] if options.year else every[every >= options.start][: options.days]
    return [days[k : k + BLOCK_DAYS] for k in range(0, len(days), BLOCK_DAYS)]


def by_day(ds: xr.Dataset) -> xr.Dataset:
    """Its periods are hours. A day in which some design has no result is NaN."""
    own = ds[["cost", "realised_cost", "redispatch_mw"]].rename(redispatch_mw="redispatch_mwh")
    own["unserved_mwh"] = ds["realised_unserved_mw"].sum("area", skipna=False)
    own["curtailed_mwh"] = ds["curtailed_mw"].sum("area", skipna=False)
    own["hours_short"] = ds["reserve_shortfall_mw"] > 0
    own["hours_not_ok"], own["reserve_mwh"] = ds["status"] != "ok", ds["required_reserve_mw"]
    days = own.where(ds["is_compared"]).resample(time="D").sum(skipna=False, keep_attrs=False)
    return days.rename(time="day")


def interval(values: xr.DataArray) -> tuple[float, float]:
    """The mean over days, and half its 95 % interval. Days in one week count as related."""
    own = values.dropna("day").to_series()
    weeks = (own - own.mean()).groupby((own.index - own.index[0]) // (7 * DAY))
    sums = weeks.sum() if weeks.ngroups >= 20 else own - own.mean()  # too few weeks tell nothing
    error = np.sqrt((sums**2).sum() * len(sums) / max(len(sums) - 1, 1)) / len(own)
    return own.mean(), stats.t.ppf(0.975, max(len(sums) - 1, 1)) * error


def rows(ds: xr.Dataset) -> Iterator[list[str]]:
    """Differences are against our own design, on the same days."""
    yield ["Design", "On the forecast", "Share", "Realised", "Unserved", "Curtailed", "Redispatch"]
    mean, more = ds.mean("day"), ds - ds.sel(design="coupled")
    ends = mean["cost"].sel(design=["no_trade", "central"]).values
    for design in ds["design"].values:
        own, costs = mean.sel(design=design), more.sel(design=design)
        told = ["{:z,.0f} ± {:,.0f}".format(*interval(costs[k])) for k in ("cost", "realised_cost")]
        saved, attainable = ends[0] - own["cost"].item(), ends[0] - ends[1]
        share = f"{100 * saved / attainable:z.0f} %" if attainable > 1e-6 * ends[1] else ""
        energy = (f"{own[f'{k}_mwh'].item():,.1f}" for k in ("unserved", "curtailed", "redispatch"))
        yield [design, told[0], share, told[1], *energy]


def tell(daily: xr.Dataset) -> None:
    for variant in daily["variant"].values:
        ds = daily.sel(variant=variant).dropna("day")
        ours = ds.sel(design="coupled")
        print(f"\n{variant}: {ds.sizes['day']} of {daily.sizes['day']} days, in $ and MWh a day")
        print("".join(f"| {' | '.join(row)} |\n" for row in rows(ds)))
        cost, realised = (ours[name].mean() for name in ("cost", "realised_cost"))
        print(f"Ours costs {cost:,.0f} on the forecast, and {realised:,.0f} realised.")
        print("Reserve by area, MW:", (ours["reserve_mwh"].mean("day") / 24).values.round())
        print("It falls short in %:", (ours["hours_short"].mean("day") / 0.24).values.round(1))
        print("Hours that did not converge:", int(ours["hours_not_ok"].sum()))
        if "none" in daily["variant"] and variant not in ("none", "joint"):  # the same redispatch
            plain = daily["realised_cost"].sel(variant="none", design="coupled")
            extra = interval(ours["realised_cost"] - plain)
            print("Realised, above ours with no reserve: {:z,.0f} ± {:,.0f}".format(*extra))


def draw(daily: xr.Dataset, path: Path) -> None:
    designs, count = daily["design"].values, daily.sizes["variant"]
    figure, axes = plt.subplots(
        count, 2, figsize=(10, 3.2 * count), sharey=True, squeeze=False, layout="constrained"
    )
    for pair, variant in zip(axes, daily["variant"].values, strict=True):
        more = (daily - daily.sel(design="coupled")).sel(variant=variant) / 1000
        for ax, name, title in zip(
            pair, ("cost", "realised_cost"), ("On the forecast", "Realised"), strict=True
        ):
            mean, half = np.transpose([interval(more[name].sel(design=own)) for own in designs])
            ax.barh(designs[::-1], mean[::-1], 0.6, xerr=half[::-1], color="#0072b2")
            ax.axvline(0, color="black", lw=0.8)
            ax.set(title=f"{title}: {variant}", xlabel=r"1000 \$ a day above ours")
            ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    span = parser.add_mutually_exclusive_group()
    span.add_argument("--seasons", action="store_true", help="one week of each season")
    span.add_argument("--year", action="store_true", help="all but the first week")
    parser.add_argument("--start", default=SEASONS[1], help="of the one week")
    parser.add_argument("--days", type=int, default=7)
    parser.add_argument("--variants", nargs="+", choices=VARIANTS, default=["none", "gaussian"])
    parser.add_argument("--horizon", type=int, default=4, help="hours in an intraday window")
    parser.add_argument("--step", type=int, help="hours that a window fixes (default: all)")
    parser.add_argument("--data", default="rts-gmlc", help="your own copy of the folder")
    parser.add_argument("--workers", type=int)
    parser.add_argument("--out", type=Path, default=Path("output"))
    options = parser.parse_args()
    data = Days(options.data, options.horizon, options.step or options.horizon)
    (kept := options.out / "rts_gmlc.checkpoints").mkdir(parents=True, exist_ok=True)

    loopback = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        Client(n_workers=options.workers, **loopback)
        if options.workers
        else nullcontext() as client
    ):

        def run(variant: str, days: pd.DatetimeIndex) -> xr.Dataset:
            print(
                name := f"{variant} {days[0]:%m-%d} {len(days)}d {data.horizon}h {data.step}h",
                flush=True,
            )
            more: dict[str, Any] = VARIANTS[variant] | {"client": client, "checkpoint": kept / name}
            return by_day(data.compare(days[0], len(days), designs=DESIGNS, **more))

        found = [
            xr.concat([run(own, days) for days in blocks(options, data)], "day")
            for own in options.variants
        ]
    daily = xr.concat(found, pd.Index(options.variants, name="variant"))
    name = "year" if options.year else "seasons" if options.seasons else "week"
    coupling.save_result(daily.assign_attrs(schema_version=1), options.out / f"rts_gmlc_{name}.nc")
    tell(daily)
    draw(daily, options.out / f"rts_gmlc_{name}.png")


if __name__ == "__main__":
    main()
