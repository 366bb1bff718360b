"""A folder laid out as RTS-GMLC's, with four buses and some days of our own making."""

import numpy as np
import pandas as pd

_TABLES = {
    "bus": """Bus ID,Bus Name,BaseKV,Bus Type,MW Load,MVAR Load,Area,Zone,lat,lng
101,Ash,230,Ref,60,0,1,11,33,-113
102,Birch,138,PQ,40,0,1,12,34,-113
201,Cedar,230,PV,200,0,2,21,33,-115
202,Dogwood,230,PQ,0,0,2,22,34,-115""",
    "branch": """UID,From Bus,To Bus,R,X,B,Cont Rating,LTE Rating,STE Rating,Tr Ratio
A1,102,101,0,0.08,0,200,250,300,1.02
AB1,101,201,0,0.1,0,100,120,130,0
AB2,101,202,0,0.1,0,100,120,130,0
B1,201,202,0,0.05,0,150,180,200,0""",
    "dc_branch": "UID,From Bus,To Bus,MW Load\nDC1,101,202,20",
    "gen": """GEN UID,Bus ID,Unit Type,MW Inj,V Setpoint p.u.,PMax MW,PMin MW,Ramp Rate MW/Min,\
Fuel Price $/MMBTU,Output_pct_0,Output_pct_1,Output_pct_2,HR_avg_0,HR_incr_1,HR_incr_2,VOM,\
Pump Load MW,Storage Roundtrip Efficiency
101_CT_1,101,CT,0,1,100,40,3,5,0.4,1,NA,12000,8000,NA,0,0,0
201_CC_1,201,CC,0,1,400,100,4,2,0.25,0.5,1,10000,6000,12000,0,0,0
102_WIND_1,102,WIND,0,1,180,0,180,0,0,0,0,0,0,0,0,0,0
202_PV_1,202,PV,0,1,40,0,40,0,0,0,0,0,0,0,0,0,0
201_HYDRO_1,201,HYDRO,10,1,10,0,10,0,1,0,0,3412,0,0,0,0,0
202_CSP_1,202,CSP,0,1,50,5,5,0,0.1,1,NA,1,1,NA,1,0,0
201_STORAGE_1,201,STORAGE,0,1,10,0,10,0,0,0,0,0,0,0,0,10,81""",
    "storage": """GEN UID,Max Volume GWh,Initial Volume GWh,position
201_STORAGE_1,0.03,0.015,head
201_STORAGE_1,0.5,0.5,tail""",
}
_FILES = {"Load": ["1", "2"], "Wind": ["102_WIND_1"], "PV": ["202_PV_1"], "Hydro": ["201_HYDRO_1"]}


def write_folder(folder, calm_from=None, days=5):
    """Real time has two periods an hour. From `calm_from` on it has no wind."""
    (folder / "SourceData").mkdir(parents=True)
    pointers, hour = ["Simulation,Object,Scaling Factor,Data File"], np.arange(24 * days)
    series = {"1": 80 + 10 * np.sin(hour / 4), "2": 170 + 30 * np.sin(hour / 4), "201_HYDRO_1": 8}
    series |= {"102_WIND_1": 100 + 50 * np.cos(hour / 9), "202_PV_1": 30 * (hour % 24 // 8 == 1)}
    forecast = pd.DataFrame(series, pd.date_range("2020-01-01", periods=len(hour), freq="h"))
    real = forecast.reindex(
        pd.date_range("2020-01-01", periods=48 * days, freq="30min"), method="ffill"
    )
    real["102_WIND_1"] += 25 * np.sin(np.arange(len(real)) / 7)
    if calm_from:
        real.loc[calm_from:, "102_WIND_1"] = 0.0
    for market, table in (("DAY_AHEAD", forecast), ("REAL_TIME", real)):
        times = table.index
        table = table.assign(Year=times.year, Month=times.month, Day=times.day)
        table["Period"] = 1 + table.groupby("Day").cumcount()
        for name, columns in _FILES.items():
            (own := folder / "timeseries_data_files" / name).mkdir(parents=True, exist_ok=True)
            kept = table[["Year", "Month", "Day", "Period", *columns]]
            kept.to_csv(own / f"{market}_{name}.csv", index=False)
            path = f"../timeseries_data_files/{name.upper()}/{market}_{name.lower()}.csv"
            pointers += [f"{market},{column},99,{path}" for column in columns]
    for name, text in (_TABLES | {"timeseries_pointers": "\n".join(pointers)}).items():
        (folder / "SourceData" / f"{name}.csv").write_text(text)
    return folder
