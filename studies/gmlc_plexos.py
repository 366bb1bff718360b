"""An outside check of the commitment: NREL's day-ahead run of RTS-GMLC with PLEXOS.

    python studies/gmlc_plexos.py

It is of 5 to 18 July 2020, without the battery and the solar thermal plant, and charges a cold
start at each start and at each stop. Its figures are from the solution files in RTS-GMLC's own
repository, under RTS_Data/FormattedData/PLEXOS.
"""

import numpy as np
import pandas as pd

import coupling

FIRST, DAYS = pd.Timestamp("2020-07-05"), 14
PLEXOS = {
    "cost, $": 27_012_409,
    "of which fuel, $": 26_493_299,
    "coal, MWh": 570_252,
    "combined cycles, MWh": 442_882,
}
_SMALLEST_COAL_MW = 50.0  # the steam units below it burn oil


def ours() -> dict[str, float]:
    net = coupling.load_network("rts-gmlc", committable=True)
    net.storage["in_service"] = False
    net.gen["shut_down_cost"], net.gen["start_notice_min"] = net.gen["start_up_cost"], np.nan
    hours = pd.date_range(FIRST, periods=24 * (DAYS + 1), freq="h")  # the last day is looked into
    profiles = coupling.load_profiles("rts-gmlc").loc[hours]
    search = coupling.Commitment(gap=0.01)
    ds = coupling.run_series(
        net,
        profiles,
        horizon=24,
        cv=0,
        reserve="aggregate",
        mechanism="central",
        commitment=search,
        progress=True,
    )
    ds = ds.isel(time=slice(24 * DAYS)).sel(unit=[f"gen:{index}" for index in net.gen.index])
    switches = np.abs(np.diff(1 * ds["day_ahead_on"].transpose("time", "unit"), axis=0)).sum(axis=0)
    cost, mwh = float(ds["day_ahead_cost"].sum()), ds["day_ahead_p_mw"].sum("time").values
    is_coal = (net.gen["type"] == "STEAM") & (net.gen["max_p_mw"] > _SMALLEST_COAL_MW)
    fuel = cost - switches @ net.gen["start_up_cost"]
    figures = cost, fuel, mwh[is_coal].sum(), mwh[net.gen["type"] == "CC"].sum()
    return dict(zip(PLEXOS, figures, strict=True))


if __name__ == "__main__":
    for name, value in ours().items():
        print(
            f"{name:22}{value:14,.0f}{PLEXOS[name]:14,}{100 * (value / PLEXOS[name] - 1):+8.2f} %"
        )
