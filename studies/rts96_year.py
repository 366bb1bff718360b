"""The RTS load profile on rts96-uneven: one week, or with --year all 8736 hours.

    python studies/rts96_year.py [--year] [--week N] [--workers N] [--out FOLDER]

The percentages are tables 2 to 4 of Grigg et al., "The IEEE Reliability Test System-1996", IEEE
Transactions on Power Systems 14(3), 1999. An interrupted run resumes where it stopped.
"""

import argparse
import shutil
from contextlib import ExitStack
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from distributed import Client, LocalCluster

import coupling

# fmt: off
WEEKLY = [
    86.2, 90, 87.8, 83.4, 88, 84.1, 83.2, 80.6, 74, 73.7, 71.5, 72.7, 70.4, 75, 72.1, 80,
    75.4, 83.7, 87, 88, 85.6, 81.1, 90, 88.7, 89.6, 86.1, 75.5, 81.6, 80.1, 88, 72.2, 77.6,
    80, 72.9, 72.6, 70.5, 78, 69.5, 72.4, 72.4, 74.3, 74.4, 80, 88.1, 88.5, 90.9, 94, 89,
    94.2, 97, 100, 95.2,
]
DAILY = [93, 100, 98, 96, 94, 77, 75]  # from Monday
HOURLY = {  # by season, and whether it is the weekend
    ("winter", False): [
        67, 63, 60, 59, 59, 60, 74, 86, 95, 96, 96, 95, 95, 95, 93, 94, 99, 100, 100, 96, 91, 83,
        73, 63,
    ],
    ("winter", True): [
        78, 72, 68, 66, 64, 65, 66, 70, 80, 88, 90, 91, 90, 88, 87, 87, 91, 100, 99, 97, 94, 92,
        87, 81,
    ],
    ("summer", False): [
        64, 60, 58, 56, 56, 58, 64, 76, 87, 95, 99, 100, 99, 100, 100, 97, 96, 96, 93, 92, 92, 93,
        87, 72,
    ],
    ("summer", True): [
        74, 70, 66, 65, 64, 62, 62, 66, 81, 86, 91, 93, 93, 92, 91, 91, 92, 94, 95, 95, 100, 93,
        88, 80,
    ],
    ("spring and fall", False): [
        63, 62, 60, 58, 59, 65, 72, 85, 95, 99, 100, 99, 93, 92, 90, 88, 90, 92, 96, 98, 96, 90,
        80, 70,
    ],
    ("spring and fall", True): [
        75, 73, 69, 66, 65, 65, 68, 74, 83, 89, 92, 94, 91, 90, 90, 86, 85, 88, 92, 100, 97, 95,
        90, 85,
    ],
}
# fmt: on
FIRST_MONDAY = pd.Timestamp("2024-01-01")


def season(week: int) -> str:
    if week <= 8 or week >= 44:
        return "winter"
    return "summer" if 18 <= week <= 30 else "spring and fall"


def load_profile() -> pd.DataFrame:
    """Every load as a share of its peak, for 52 weeks."""
    percent = [
        weekly * daily * np.array(HOURLY[season(week), day >= 5])
        for week, weekly in enumerate(WEEKLY, 1)
        for day, daily in enumerate(DAILY)
    ]
    load = np.concatenate(percent) / 100**3
    return pd.DataFrame({"load": load}, pd.date_range(FIRST_MONDAY, periods=len(load), freq="h"))


def draw(ds: xr.Dataset, path: Path) -> None:
    figure, ((hours, gains), (duration, congestion)) = plt.subplots(
        2, 2, figsize=(13, 7.5), layout="constrained"
    )
    load, solved = ds.demand_mw.sum("bus").to_series(), (ds.status == "ok").values
    load.index = 1 + (load.index - FIRST_MONDAY) / pd.Timedelta(weeks=1)
    hours.plot(load, color="#8b949e", lw=0.5 if len(load) > 500 else 1.2, label="load")
    hours.plot(load[~solved], ".", color="#c62828", label=f"not solved: {(~solved).sum()} hours")
    hours.set(xlabel="week of the year", ylabel="MW")
    hours.set_title("Load, and the hours that are infeasible", loc="left", fontweight="bold")
    hours.legend(loc="upper center", ncols=2, frameon=False)
    hours.margins(y=0.15)

    by_season = ds.gain.groupby("season").mean().transpose("season", "area").to_pandas()
    by_season.plot.bar(
        ax=gains, rot=0, xlabel="", ylabel="$/h", color=["#0072b2", "#e69f00", "#009e73"]
    )
    gains.set_title("Mean gain from trade", loc="left", fontweight="bold")
    gains.legend(title="area", frameon=False, loc="upper left", bbox_to_anchor=(1.01, 1))
    for ax in (hours, gains):
        ax.spines[["top", "right"]].set_visible(False)
    coupling.plot_price_duration(ds, duration)
    coupling.plot_congestion(ds, congestion)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--year", action="store_true", help="all 52 weeks")
    parser.add_argument(
        "--week",
        type=int,
        choices=range(1, 53),
        default=38,
        metavar="N",
        help="default: 38, the lightest",
    )
    parser.add_argument("--workers", type=int, metavar="N", help="local Dask processes")
    parser.add_argument("--out", type=Path, default=Path("output"))
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    stem = options.out / ("rts96_year" if options.year else f"rts96_week{options.week}")
    profile = (
        load_profile() if options.year else load_profile().iloc[168 * (options.week - 1) :][:168]
    )

    with ExitStack() as stack:
        client = None
        if options.workers:
            cluster = LocalCluster(
                n_workers=options.workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
            )
            client = stack.enter_context(Client(stack.enter_context(cluster)))
        net, checkpoint = coupling.load_network("rts96-uneven"), stem.with_suffix(".checkpoint")
        ds = coupling.run_series(
            net,
            profile,
            horizon=1,
            reserve="aggregate",
            client=client,
            checkpoint=checkpoint,
            progress=True,
        )
    weeks = (ds.time.to_index() - FIRST_MONDAY).days // 7 + 1
    described = {"units": "1", "long_name": "season of the RTS load profile"}
    ds = ds.assign_coords(season=("time", [season(week) for week in weeks], described))
    coupling.save_result(ds, stem.with_suffix(".nc"))
    shutil.rmtree(checkpoint)
    draw(ds, stem.with_suffix(".png"))
    print(ds.status.to_series().value_counts().to_string())
    print(ds.gain.groupby("season").sum().to_pandas().round().to_string())


if __name__ == "__main__":
    main()
