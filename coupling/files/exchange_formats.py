"""UCTE and CGMES grid models, through pandapower's converters."""

from __future__ import annotations

import re
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from coupling.errors import InputError
from coupling.files.tables import MAX_UNPACKED_BYTES, checked_file, decoded

_ENDS = {"line": ["from_bus", "to_bus"], "impedance": ["from_bus", "to_bus"]}
_ENDS |= {"trafo": ["hv_bus", "lv_bus"]}
#: Where a UCTE node's line has the limits of its generation, which counts as negative.
_LIMIT_FIELDS = slice(65, 72), slice(73, 80)


def read_ucte(path: Path, encoding: str | None) -> pandapowerNet:
    from pandapower.converter.ucte.from_ucte import from_ucte  # slow to import

    text = decoded(path.read_bytes(), encoding or "latin-1")
    with tempfile.TemporaryDirectory() as folder:  # the converter takes one encoding and file name
        copy = Path(folder) / "20000101_0030_FO6_XX0.uct"
        copy.write_text(text, encoding="ascii", errors="replace")
        net = from_ucte(str(copy))
    node_block = re.findall(r"(?ms)^##N(.*?)(?=^##[^Z]|\Z)", text)[0]
    nodes = {line[:8]: line for line in node_block.split("\n")}
    for table in ("gen", "sgen"):  # the converter leaves their limits out
        lines = [nodes.get(f"{code:8}", "") for code in net[table]["name"].astype(str)]
        limits = -np.array(
            [[line[field].strip() or "nan" for field in _LIMIT_FIELDS] for line in lines], float
        ).reshape(-1, 2)
        has_limits = ~np.isnan(limits).any(axis=1)
        low, high = np.where(has_limits, np.sort(limits).T, net[table]["p_mw"]) + 0.0
        net[table] = net[table].assign(min_p_mw=low, max_p_mw=high, controllable=has_limits)
    return _for_a_market(net, net.bus["ucte_country"].replace("XX", None))


def _for_a_market(net: pandapowerNet, country: pd.Series) -> pandapowerNet:
    """Ratings are limits, and countries are areas. A border node joins its first neighbour."""
    for table in ("line", "trafo", "trafo3w"):
        if "max_loading_percent" not in net[table]:
            net[table]["max_loading_percent"] = 100.0
    area = country.fillna("").to_dict()
    couplers = net.switch.loc[net.switch["et"] == "b", ["bus", "element"]].values
    branches = [net[table][columns].values for table, columns in _ENDS.items()]
    for ends in np.vstack([couplers, *branches]).tolist():
        for near, far in (ends, ends[::-1]):
            area[near] = area[near] or area[far]
    net.bus["area"] = pd.Series(area).replace("", None)
    return net


def read_cgmes(path: Path, encoding: str | None) -> pandapowerNet:
    """From an archive or a folder of a model's profiles, or from one XML file."""
    from pandapower.converter.cim.cim2pp.from_cim import from_cim  # slow to import

    files = [path]
    if path.is_dir():
        files = [file for file in sorted(path.iterdir()) if file.suffix.lower() in (".xml", ".zip")]
    if sum(checked_file(file).stat().st_size for file in files) > MAX_UNPACKED_BYTES:
        raise InputError(
            f"{path} is too large: the limit is {MAX_UNPACKED_BYTES >> 20} MiB in all. Load it "
            "yourself and pass the object."
        )
    heads = b"".join(map(_heads, files))
    if b"iec.ch/TC57" not in heads:
        raise InputError(f"{path} holds no CGMES model. Give its EQ, SSH and TP profiles.")
    net = from_cim(
        [str(file) for file in files],
        encoding=encoding,
        cgmes_version="3.0" if b"CIM100" in heads else "2.4.15",
        ignore_errors=False,
        create_tap_controller=False,
    )
    if net.bus["vn_kv"].isna().any():
        raise InputError(f"{path} lacks base voltages. Put the model's boundary files in with it.")
    return _for_a_market(net, net.bus["GeographicalRegion_name"])


def _heads(path: Path) -> bytes:
    """The first bytes of a file, or of each file in an archive. They name the CIM version."""
    if not zipfile.is_zipfile(path):
        with path.open("rb") as file:
            return file.read(4096)
    with zipfile.ZipFile(path) as archive:
        return b"".join(_head(archive, name) for name in archive.namelist())


def _head(archive: zipfile.ZipFile, name: str) -> bytes:
    with archive.open(name) as file:
        if not name.lower().endswith(".zip"):
            return file.read(4096)
        with zipfile.ZipFile(file) as inner:
            return b"".join(inner.open(member).read(4096) for member in inner.namelist())
