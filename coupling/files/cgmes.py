"""A CGMES grid model through pandapower's converter, with the limits and plants that it drops."""

from __future__ import annotations

import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from coupling.errors import InputError, listed
from coupling.files.exchange_formats import plants_for_a_market, rate_impedances, with_areas
from coupling.files.tables import MAX_UNPACKED_BYTES, checked_file

#: By profile, and then by class: the objects, with a column for each attribute.
Profiles = dict[str, dict[str, pd.DataFrame]]

_WINDINGS = {"trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}
_AC_BRANCHES = ("line", "impedance", "switch", *_WINDINGS)
_INJECTIONS = ("ext_grid", "gen", "sgen", "load", "motor", "shunt", "ward", "xward")
_BRANCH_CLASSES = (
    *("ACLineSegment", "SeriesCompensator", "EquivalentBranch", "PowerTransformer"),
    *("Breaker", "Disconnector", "LoadBreakSwitch", "Switch", "DCLineSegment"),
)
#: The attributes that are read here, beside those that the converter reads.
_TEXTS = (
    *("name", "inService", "OperationalLimitSet", "OperationalLimitType", "limitType", "kind"),
    *("isInfiniteDuration", "direction", "Terminal", "Equipment", "ConductingEquipment"),
    *("DCConductingEquipment", "GeneratingUnit", "BaseVoltage", "PowerTransformer"),
)
_NUMBERS = (
    *("value", "normalValue", "acceptableDuration", "sequenceNumber", "nominalVoltage", "x", "p"),
    *("ratedS", "baseS", "maxP", "maxIdc", "ratedIdc", "ratedUdc"),
)


def read_cgmes(path: Path, encoding: str | None) -> pandapowerNet:
    """From an archive or a folder of a model's profiles, or from one XML file."""
    from pandapower.converter.cim.cim2pp.from_cim import from_cim_dict  # slow to import
    from pandapower.converter.cim.cim_classes import CimParser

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
    version = "3.0" if b"CIM100" in heads else "2.4.15"
    parser = CimParser(cgmes_version=version).parse_files(list(map(str, files)), encoding)
    model = _Model(parser.get_cim_dict())
    _add_inverters(parser.get_cim_dict())
    _fill_gaps(parser.prepare_cim_net().set_cim_data_types().get_cim_dict())
    net = from_cim_dict(
        parser, cim_version=version, ignore_errors=False, create_tap_controller=False
    )
    _set_voltages(net, model, path)
    _check_whole(net, model, path)
    _set_states(net, model)
    _set_ac_branches(net, model)
    _set_dc_links(net, model)
    _set_plants(net, model)
    region = net.bus["GeographicalRegion_name"]
    is_border = region.astype(str).str.startswith("fictGR_")  # PowSyBl's name for such a node's
    ends = net.switch.reindex(columns=["terminal_bus", "terminal_element"])
    kv = net.switch["bus"].map(net.bus["vn_kv"])
    return with_areas(net, region.mask(is_border), model.tightest_mw(ends, kv) / np.sqrt(3) / kv)


class _Model:
    """All objects by their ids, each with its attributes from every profile."""

    def __init__(self, profiles: Profiles) -> None:
        frames = [  # the first value counts: the state's, and then the equipment's own class
            frame.filter(["rdfId", *_TEXTS, *_NUMBERS]).assign(of=None if key == "ssh" else name)
            for key in ("ssh", "eq", "eq_bd", "tp")
            for name, frame in profiles.get(key, {}).items()
        ]
        objects = pd.concat(frame.astype(object) for frame in frames).groupby("rdfId").first()
        objects = objects.reindex(columns=["of", *_TEXTS, *_NUMBERS]).astype(object)
        self.objects = objects.astype(dict.fromkeys(_NUMBERS, float))
        self._amperes = self._permanent_limits("CurrentLimit")
        self._mw = self._permanent_limits("ActivePowerLimit", "ApparentPowerLimit")

    def of(self, *classes: str) -> pd.DataFrame:
        return self.objects[self.objects["of"].isin(classes)]

    def get(self, ids: pd.Series, *attributes: str) -> pd.Series:
        """An attribute of each of these objects; or an attribute of what that one refers to."""
        for attribute in attributes:
            ids = self.objects[attribute].reindex(ids.astype(object)).set_axis(ids.index)
        return ids

    def _permanent_limits(self, *classes: str) -> pd.Series:
        """By terminal: its lowest permanent limit, or else its lowest of any kind."""
        limits = self.of(*classes)
        types, sets = limits["OperationalLimitType"], limits["OperationalLimitSet"]
        kind = self.get(types, "limitType").combine_first(self.get(types, "kind"))
        is_lasting = self.get(types, "isInfiniteDuration") == "true"
        is_lasting |= self.get(types, "acceptableDuration").isna()
        terminals = self.of("Terminal").sort_values("sequenceNumber")["ConductingEquipment"]
        first_terminal = pd.Series(terminals.index, terminals)[~terminals.duplicated().to_numpy()]
        of_equipment = self.get(sets, "Equipment").map(first_terminal).astype(object)
        found = pd.DataFrame(
            {
                "terminal": self.get(sets, "Terminal").combine_first(of_equipment),
                "is_other": (kind != "patl") & ~(kind.isna() & is_lasting),
                "value": limits["value"].fillna(limits["normalValue"]),
            }
        )
        found = found[(found["value"] > 0) & (self.get(types, "direction") != "low")]
        return found.sort_values(["is_other", "value"]).groupby("terminal")["value"].first()

    def limit_mw(self, terminals: pd.Series, kv: pd.Series) -> pd.Series:
        """NaN where a terminal has none."""
        by_current = np.sqrt(3) * kv * terminals.map(self._amperes) / 1000
        return np.fmin(by_current.astype(float), terminals.map(self._mw).astype(float))

    def tightest_mw(self, terminals: pd.DataFrame, kv: pd.Series) -> pd.Series:
        return _lowest(*(self.limit_mw(end, kv) for _, end in terminals.items()))


def _lowest(*values: pd.Series) -> pd.Series:
    return pd.concat(values, axis=1).min(axis=1).astype(float)


def _add_inverters(profiles: Profiles) -> None:
    """The converter leaves out what stands behind an inverter, so that becomes a fixed source."""
    for classes in (profiles["eq"], profiles["ssh"]):
        if len(inverters := classes.get("PowerElectronicsConnection", pd.DataFrame())):
            sources = inverters.rename(columns={"p": "activePower", "q": "reactivePower"})
            parts = [part for part in (classes["EnergySource"], sources) if len(part)]
            classes["EnergySource"] = pd.concat(parts, ignore_index=True)


def _fill_gaps(profiles: Profiles) -> None:
    """What a file may leave out, and the converter needs. `_set_states` reads `inService`."""
    lines, windings = profiles["eq"]["ACLineSegment"], profiles["eq"]["PowerTransformerEnd"]
    for frame in profiles["ssh"].values():
        if "inService" in frame:
            frame["inService"] = True
    lines["inService"], lines["length"] = True, lines["length"].where(lines["length"] > 0, 1.0)
    windings["ratedS"] = windings["ratedS"].where(windings["ratedS"] > 0, 100.0)


def _set_voltages(net: pandapowerNet, model: _Model, path: Path) -> None:
    """In version 3.0, a border node has its voltage from the topology, or from its line."""
    by_line = model.get(net.line["origin_id"], "BaseVoltage", "nominalVoltage")
    by_bus = pd.concat([by_line.set_axis(net.line[end]) for end in ("from_bus", "to_bus")])
    by_node = model.get(net.bus["cim_topnode"], "BaseVoltage", "nominalVoltage")
    kv = net.bus["vn_kv"].astype(float).fillna(by_node).fillna(by_bus.groupby(level=0).max())
    is_unused = kv.isna() & (net.bus["origin_profile"] == "eq_bd")
    if (kv.isna() & ~is_unused).any() or not by_bus.index.isin(net.bus.index).all():
        raise InputError(
            f"{path} lacks nodes or base voltages. Put the model's boundary files in with it."
        )
    net.bus["vn_kv"], net.bus["in_service"] = kv, ~is_unused


def _check_whole(net: pandapowerNet, model: _Model, path: Path) -> None:
    """The converter skips a branch that it can't place, and at times all others of its class."""
    links = net.dcline.reindex(columns=["terminal_from", "terminal_to"])
    found = [net[table]["origin_id"] for table in (*_AC_BRANCHES, "dcline")]
    found += [model.get(end, "ConductingEquipment") for _, end in links.items()]
    converters = model.of("CsConverter", "VsConverter")
    wanted = model.of(*_BRANCH_CLASSES).index.union(converters.index[converters["p"].abs() > 0])
    if len(lost := model.objects.loc[wanted.difference(np.concatenate(found))]):
        names = listed(lost["of"] + " " + lost["name"].combine_first(lost.index.to_series()), 5)
        raise InputError(
            f"{path}: {names} can't be placed in the grid. Give each branch all its terminals, and "
            "each DC converter a DCLineSegment to another."
        )


def _set_states(net: pandapowerNet, model: _Model) -> None:
    for table in (*_AC_BRANCHES, *_INJECTIONS, "dcline"):
        frame, column = net[table], "closed" if table == "switch" else "in_service"
        paths = [(frame["origin_id"],), (frame["origin_id"], "GeneratingUnit")]
        if table == "dcline":
            paths += [(frame[f"terminal_{end}"], "ConductingEquipment") for end in ("from", "to")]
        for steps in paths:
            frame[column] = frame[column].astype(bool) & (model.get(*steps, "inService") != "false")


def _set_ac_branches(net: pandapowerNet, model: _Model) -> None:
    """The tightest of their ends' limits holds. A transformer with none keeps its `ratedS`."""
    limits = {}
    for table in ("line", "impedance"):
        kv = net[table]["from_bus"].map(net.bus["vn_kv"])
        limits[table] = model.tightest_mw(net[table][["terminal_from", "terminal_to"]], kv), kv
    net.line["max_i_ka"] = limits["line"][0] / np.sqrt(3) / limits["line"][1]
    net.line["x_ohm_per_km"] = model.get(net.line["origin_id"], "x") / net.line["length_km"]  # sign
    rate_impedances(net, limits["impedance"][0])
    ends = model.of("PowerTransformerEnd").set_index("Terminal")["ratedS"]
    for table, sides in _WINDINGS.items():
        frame = net[table]
        terminals = [frame[f"terminal_{side}"] for side in sides]
        rated = [terminal.map(ends[ends > 0]).astype(float) for terminal in terminals]
        given = list(map(model.limit_mw, terminals, (frame[f"vn_{side}_kv"] for side in sides)))
        if table == "trafo":
            limit_mw = _lowest(*given).fillna(_lowest(*rated))
            frame["df"] = (limit_mw / frame["sn_mva"]).fillna(1.0)
            frame["max_loading_percent"] = np.where(limit_mw.isna(), 0.0, 100.0)
            continue
        for side, limit_mw, rated_mw in zip(sides, given, rated, strict=True):
            share = limit_mw.fillna(rated_mw) / frame[f"sn_{side}_mva"]
            frame[f"df_{side}"] = share.fillna(np.inf)
        frame["max_loading_percent"] = 100.0


def _set_dc_links(net: pandapowerNet, model: _Model) -> None:
    """Each runs both ways. With no limit in the files, it may carry what it carries there."""
    links, limits, sizes = net.dcline, [], []
    for end in ("from", "to"):
        terminal = links[f"terminal_{end}"]
        own = {name: model.get(terminal, "ConductingEquipment", name) for name in _NUMBERS}
        amperes = own["maxIdc"].where(own["maxIdc"] > 0, own["ratedIdc"])
        at_terminal = model.limit_mw(terminal, links[f"{end}_bus"].map(net.bus["vn_kv"]))
        poles = terminal.map(terminal.value_counts())  # the lines that share its converter
        limits += [
            mw / poles for mw in (at_terminal, own["maxP"], amperes * own["ratedUdc"] / 1000)
        ]
        sizes.append(own["baseS"] / poles)
    line = model.of("DCTerminal")["DCConductingEquipment"]
    dc_kv = line.map(own["ratedUdc"].set_axis(links["origin_id"]))
    of_line = model.limit_mw(line.index.to_series(), dc_kv / np.sqrt(3)).groupby(line).min()
    limits.append(links["origin_id"].map(of_line))
    most, size = (_lowest(*(mw.where(mw > 0) for mw in each)) for each in (limits, sizes))
    links["max_p_mw"] = most.fillna(size).fillna(links["p_mw"].astype(float).abs())
    links["min_p_mw"] = -links["max_p_mw"]


def _set_plants(net: pandapowerNet, model: _Model) -> None:
    """Machines of one generating unit share its limits, by their ratings."""
    ids = pd.concat({table: net[table]["origin_id"] for table in ("gen", "sgen")})
    size, unit = model.get(ids, "ratedS").fillna(1.0), model.get(ids, "GeneratingUnit")
    shares = (size / size.groupby(unit).transform("sum")).fillna(1.0).to_numpy()
    for table, share in zip(("gen", "sgen"), np.split(shares, [len(net.gen)]), strict=True):
        plants = net[table]
        plants[["min_p_mw", "max_p_mw"]] = plants[["min_p_mw", "max_p_mw"]].mul(share, axis=0)
        plants["type"] = plants["type"].combine_first(plants["origin_class"])
        net[table] = plants_for_a_market(plants)
    power = model.get(net.motor["origin_id"], "p")  # the converter turns its sign round
    net.motor["pn_mech_mw"], net.motor["loading_percent"] = power.abs(), 100 * np.sign(power)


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
