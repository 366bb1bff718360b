"""A UCTE grid model through pandapower's converter, with the limits and plants that it drops."""

from __future__ import annotations

import tempfile
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower import pandapowerNet

from coupling.errors import InputError
from coupling.files.exchange_formats import plants_for_a_market, rate_impedances, with_areas
from coupling.files.tables import decoded

_PLANT_TYPES = {"H": "Hydro", "N": "Nuclear", "L": "Lignite", "C": "Hard coal", "G": "Gas"}
_PLANT_TYPES |= {"O": "Oil", "W": "WP"}


def read_ucte(path: Path, encoding: str | None) -> pandapowerNet:
    from pandapower.converter.ucte.from_ucte import from_ucte_dict  # slow to import
    from pandapower.converter.ucte.ucte_parser import UCTEParser

    lines = decoded(path.read_bytes(), encoding or "latin-1").splitlines()
    if "##N" not in map(str.strip, lines):
        raise InputError(f"{path} holds no UCTE model: it has no block of nodes, ##N.")
    with tempfile.TemporaryDirectory() as folder:  # the parser takes one encoding
        copy = Path(folder) / "model.uct"
        copy.write_text("\n".join(filter(str.strip, lines)), encoding="ascii", errors="replace")
        (parser := UCTEParser(str(copy))).parse_file()
    data = parser.get_data()
    powers = ["p_load", "q_load", "p_gen", "q_gen"]
    data["N"][powers] = data["N"][powers].fillna(0.0)  # else one blank drops the pair
    branches = _numbered_branches(data["L"], data["T"])
    net = from_ucte_dict(parser, clip_small_x_values=False)

    rows = {}
    for table in ("line", "impedance", "trafo", "switch"):
        rows[table] = branches.loc[net[table]["name"].astype(int)].set_axis(net[table].index)
        net[table]["name"] = rows[table]["name"]
    net.line["max_i_ka"] = rows["line"]["ka"]
    line_mw = np.sqrt(3) * rows["impedance"]["ka"] * net.impedance["from_bus"].map(net.bus["vn_kv"])
    rate_impedances(net, rows["impedance"]["trafo_mw"].fillna(line_mw))
    net.trafo["df"] = (rows["trafo"]["trafo_mw"] / net.trafo["sn_mva"]).fillna(1.0)
    net.trafo["max_loading_percent"] = np.where(rows["trafo"]["trafo_mw"].isna(), 0.0, 100.0)
    _add_plants(net, data["N"])
    country = net.bus["ucte_country"]
    return with_areas(net, country.mask(country == "XX"), rows["switch"]["ka"])


def _numbered_branches(lines: pd.DataFrame, trafos: pd.DataFrame) -> pd.DataFrame:
    """Each one's name and limit. The two tables get its row here as their name.

    The converter deals them out to four tables, and keeps only the name.
    """
    is_coupler = lines["status"].isin([2, 7]) | (lines[["r", "x"]] == 0).all(axis=1)
    lines.loc[is_coupler, "status"] = np.where(lines["status"][is_coupler] < 7, 2, 7)
    lines.loc[is_coupler, ["r", "x", "b"]] = 0.0
    rated_mw = trafos["s"].where(trafos["s"] > 0)
    limit_mw = np.sqrt(3) * trafos["voltage1"] * trafos["i"].where(trafos["i"] > 0) / 1000
    both = pd.concat([lines[["name", 0, "i"]], trafos[["name", 0, "i"]]], ignore_index=True)
    ends = [f"{row[:8].strip()}_{row[9:17].strip()}_{row[18]}" for row in both[0]]
    lines["name"], trafos["name"] = np.split(both.index.astype(str), [len(lines)])
    trafos["s"] = trafos["s"].fillna(0.0)  # for which the converter picks a base
    columns = {
        "name": both["name"].mask(both["name"] == "", pd.Series(ends)),
        "ka": both["i"].where(both["i"] > 0).astype(float) / 1000,
        "trafo_mw": limit_mw.fillna(rated_mw).set_axis(both.index[len(lines) :]),
    }
    return pd.DataFrame(columns)


def _add_plants(net: pandapowerNet, nodes: pd.DataFrame) -> None:
    """Generation counts as negative in the file. Two limits of 0 are none."""
    limits = -np.column_stack([nodes["min_p_gen"].fillna(0.0), nodes["max_p_gen"]])
    has_limits = ~np.isnan(limits[:, 1]) & limits.any(axis=1)
    low, high = np.where(has_limits, np.sort(limits).T, np.nan)
    is_idle = has_limits & ~net.bus.index.isin([*net.gen["bus"], *net.sgen["bus"]])
    if (is_idle := is_idle & (nodes["ucte_country"] != "XX").to_numpy()).any():
        pp.create_sgens(net, net.bus.index[is_idle], 0.0, name=nodes["node"][is_idle].to_numpy())
    kinds = np.array([_PLANT_TYPES.get(letter, "Plant") for letter in nodes["type"]], object)
    for table in ("gen", "sgen"):
        node = net[table]["bus"].to_numpy(int)
        plants = net[table].assign(min_p_mw=low[node], max_p_mw=high[node], type=kinds[node])
        net[table] = plants_for_a_market(plants)
