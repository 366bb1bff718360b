"""Small networks, written as PyPSA writes them."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr


def network(hours=2, version="1.4.0", weights=None, **lists):
    """Each list is {member: {attribute: a value, or a list by snapshot}}.

    Unless they are given, DE has power at 10 $/MWh and FR at 50, with a line of 60 MW between.
    """
    usual = {
        "buses": {
            "de": {"country": "DE", "x": 10.0, "y": 51.0, "v_nom": 380.0},
            "fr": {"country": "FR", "x": 2.0, "y": 47.0, "v_nom": 380.0},
        },
        "lines": {"border": {"bus0": "de", "bus1": "fr", "x": 10.0, "s_nom": 60.0}},
        "loads": {"Paris": {"bus": "fr", "p_set": 100.0}},
        "generators": {
            "coal": {"bus": "de", "p_nom": 500.0, "marginal_cost": 10.0},
            "gas": {"bus": "fr", "p_nom": 500.0, "marginal_cost": 50.0},
        },
    }
    lengths = np.ones(hours) if weights is None else np.array(weights, float)
    times = pd.Timestamp("2030-01-01") + pd.to_timedelta(np.cumsum(lengths) - lengths, "h")
    ds = xr.Dataset(attrs={"network_name": "pair", "network_pypsa_version": version})
    if version < "0.18":
        ds = ds.assign_coords(snapshots=times).assign(snapshots_weightings=("snapshots", lengths))
    else:
        ds = ds.assign_coords(snapshots=np.arange(len(times)))
        ds["snapshots_snapshot"] = "snapshots", times
        for kind in ("objective", "stores", "generators"):
            ds[f"snapshots_{kind}"] = "snapshots", lengths
    for name in usual | lists:
        members = {**usual.get(name, {})}
        for member, attributes in lists.get(name, {}).items():
            members[member] = members.get(member, {}) | attributes
        _add(ds, name, members)
    return ds


def save_as_tables(ds, path):
    """As a folder of CSV files, or as a workbook."""
    tables = {}
    for name, variable in ds.data_vars.items():
        dim = variable.dims[-1]
        if variable.ndim == 2:
            title = name.replace("_t_", "-", 1)
            tables[title] = variable.to_pandas().rename_axis(index=None, columns=None)
        else:
            title = dim.removesuffix("_i")
            table = tables.setdefault(title, pd.DataFrame(index=ds[dim].values))
            table[name.removeprefix(f"{title}_")] = variable.values
    if path.endswith(".xlsx"):
        with pd.ExcelWriter(path) as book:
            for title, table in tables.items():
                table.to_excel(book, sheet_name=title.replace("state_of_charge", "soc"))
        return
    Path(path).mkdir()
    for title, table in tables.items():
        table.to_csv(f"{path}/{title}.csv")


def _add(ds, name, members):
    ds[f"{name}_i"] = list(members)
    for attribute in {attribute for given in members.values() for attribute in given}:
        values = {member: given.get(attribute) for member, given in members.items()}
        if series := {member: v for member, v in values.items() if isinstance(v, list)}:
            ds[dim := f"{name}_t_{attribute}_i"] = list(series)
            ds[dim[:-2]] = ("snapshots", dim), np.array(list(series.values()), float).T
        if static := [v for v in values.values() if not isinstance(v, list | None)]:
            blank = {str: "", bool: attribute == "active"}.get(type(static[0]), np.nan)
            column = [blank if isinstance(v, list | None) else v for v in values.values()]
            ds[f"{name}_{attribute}"] = f"{name}_i", column
