"""Nets by name and from files. Nothing here unpickles or runs a file."""

from __future__ import annotations

import difflib
import inspect
import io
import os
import re
import zipfile
from collections.abc import Callable
from importlib import resources
from pathlib import Path
from typing import Any

import pandapower as pp
import pandapower.networks
from pandapower import pandapowerNet

from coupling.errors import CouplingError, InputError
from coupling.files.cgmes import read_cgmes
from coupling.files.matpower import read_matpower
from coupling.files.netcdf import SUFFIXES
from coupling.files.pypsa.formats import is_pypsa_source
from coupling.files.pypsa.network import read_pypsa_net
from coupling.files.rts_gmlc import NAME, is_rts_gmlc, read_rts_gmlc
from coupling.files.tables import check_decoded, check_encoding, checked_file, decoded
from coupling.files.ucte import read_ucte
from coupling.files.workbook import read_workbook
from coupling.progress import shows_progress

BUNDLED = {
    "rts96": "IEEE RTS-96 as in the paper: 73 buses, three like areas, 5 ties",
    "rts96-uneven": "rts96 with the loads of A, B and C scaled by 1, 1.1 and 0.85",
}


@shows_progress("reading the network")
def load_network(
    source: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    committed: bool = False,
    committable: bool = False,
) -> pandapowerNet:
    """A pandapower net, from a `source` that is a name or a file.

    A name is a bundled one (`"rts96"`, `"rts96-uneven"`) or a case of `pandapower.networks`, such
    as `"case118"`. A file is pandapower JSON or Excel (`.json`, `.xlsx`), a MATPOWER case (`.m`,
    `.mat`), a UCTE model (`.uct`) or a CGMES one (`.zip`, `.xml` or a folder), of at most 256 MiB.
    `encoding` is that of a text file that is not Unicode.

    A PyPSA network (`.nc`, `.xlsx` or a folder of CSV files) comes as it is in its first snapshot,
    with its countries as areas. `load_profiles` gives the rest.

    `"rts-gmlc"` needs the extra of that name, or give the folder of your own copy. Its thermal
    units run from zero on the convex hull of their costs, unless they are all `committed`, or are
    `committable`, so that the market starts and stops them.
    """
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"load_network takes a name or a path, not {type(source).__name__}.")
    if source not in BUNDLED and is_rts_gmlc(source):
        if committed and committable:
            raise InputError("Units are either all committed, or committable. Drop one of the two.")
        return read_rts_gmlc(source, committed, committable)
    if committed or committable:
        name = "committed" if committed else "committable"
        raise InputError(f"Only rts-gmlc can be loaded as {name}. Drop {name}=.")
    if source in BUNDLED:
        text = (resources.files("coupling.networks") / f"{source}.json").read_text("utf-8")
        return pp.from_json_string(text)  # unconverted, so that an older pandapower takes it
    cases = pandapower_cases()
    if source in cases:
        net = cases[str(source)]()
        net.name = net.name or source
        return net
    path, readers = Path(source), _readers()
    suffix = ".zip" if path.is_dir() else path.suffix.lower()
    suffix = ".nc" if is_pypsa_source(path) else suffix
    if suffix in (".raw", ".rawx", ".sav"):
        raise InputError(
            f"{path} is a PSS/E case, which is not read here. Convert its RAW file in MATPOWER "
            "with psse2mpc('case.raw', 'case.m'), and load that."
        )
    if suffix in (".p", ".pkl", ".pickle"):
        raise InputError(
            f"{path} is a pickle, which can run code, so it is never opened. If you trust it, "
            "load it yourself and save it with pandapower.to_json."
        )
    if suffix not in readers:
        near_misses = difflib.get_close_matches(str(source), [*BUNDLED, NAME, *cases], n=1)
        hint = (
            f"Did you mean {near_misses[0]!r}?"
            if near_misses
            else "`coupling networks` lists the names."
        )
        raise InputError(
            f"{str(source)!r} is neither a known network nor a {', '.join(readers)} file. {hint}"
        )
    path = path if path.is_dir() or suffix == ".nc" else checked_file(path)
    check_encoding(encoding)
    try:
        net = readers[suffix](path, encoding)
    except CouplingError:
        raise
    except Exception as error:  # a damaged file can fail anywhere in its reader
        raise InputError(
            f"{path} can't be read as a network ({type(error).__name__}: {str(error)[:200]}). "
            "Save it again with the program that made it."
        ) from error
    if not isinstance(net, pandapowerNet) or net.bus.empty:
        raise InputError(f"{path} holds no pandapower net. Save one with pandapower.to_json.")
    net.name = net.name or path.stem
    return net


def pandapower_cases() -> dict[str, Callable[[], Any]]:
    """The functions of `pandapower.networks` that build a net without arguments."""

    def builds_net(function: Any) -> bool:
        if not (inspect.isfunction(function) and "pandapower.networks" in function.__module__):
            return False
        parameters = inspect.signature(function).parameters.values()
        return all(
            parameter.default is not parameter.empty or parameter.kind is parameter.VAR_KEYWORD
            for parameter in parameters
        )

    members = vars(pandapower.networks).items()
    return {
        name: member for name, member in members if not name.startswith("_") and builds_net(member)
    }


def _readers() -> dict[str, Callable[[Path, str | None], Any]]:
    return {
        **{".json": _read_json, ".xlsx": _read_excel, ".m": read_matpower, ".mat": read_matpower},
        **{".uct": read_ucte, ".ucte": read_ucte, ".zip": read_cgmes, ".xml": read_cgmes},
        **dict.fromkeys(SUFFIXES, read_pypsa_net),
    }


def _check_classes(path: Path, text: str) -> None:
    """pandapower imports the modules that a file names, so only those of a net may be named."""
    text = re.sub(r"\\+u00([0-7][0-9a-fA-F])", lambda match: chr(int(match[1], 16)), text)
    text = re.sub(r"\\+[nrt]|\\|\s", "", text.replace("&quot;", '"'))
    allowed = ("pandapower", "pandas", "numpy", "builtins", "networkx", "shapely", "geopandas")
    for module in re.findall(r'"_module":"([^"]*)"', text):
        if module.partition(".")[0] not in allowed:
            raise InputError(
                f"{path} asks to import {module!r}, which could run code. If you trust the file, "
                "load it with pandapower and pass the net."
            )
    if names := re.findall(r'"_class":"(function|method|eval|exec|read_pickle|from_pickle)"', text):
        raise InputError(
            f"{path} holds code ({names[0]}) as well as data. If you trust the file, load it with "
            "pandapower and pass the net."
        )


def _read_json(path: Path, encoding: str | None) -> Any:
    text = decoded(path.read_bytes(), encoding or "ascii")
    if undecoded := re.search("[\udc80-\udcff]", text):
        check_decoded(
            path, 1 + text.count("\n", 0, undecoded.start()), text[undecoded.start() :][:20]
        )
    _check_classes(path, text)
    return pp.from_json(io.StringIO(text), ignore_version_conflicts=True)


def _read_excel(path: Path, _: str | None) -> Any:
    with zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            _check_classes(path, archive.read(name).decode("utf-8", errors="replace"))
    return read_workbook(path)


def as_json(net: pandapowerNet) -> str:
    """The text of pandapower's own JSON file."""
    return pp.to_json(net)
