"""What several subcommands do: turn flags into keywords, check the outputs, and print a result."""

from __future__ import annotations

import logging
from argparse import Namespace
from dataclasses import fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import xarray as xr

from coupling.cli.flag_groups import COMMITMENT_FLAGS, OPTIONS_FLAGS
from coupling.cli.hours import picked_hours
from coupling.coordinator.choice import MECHANISMS
from coupling.errors import InputError
from coupling.files.areas import read_area_table
from coupling.files.nets import load_network
from coupling.files.pypsa.formats import is_pypsa_source
from coupling.files.pypsa.network import read_pypsa_profiles
from coupling.files.reading import Forecasts
from coupling.keywords import described
from coupling.model.uncertainty import DistributionFree
from coupling.progress import set_aside
from coupling.protocol.commitment import Commitment
from coupling.protocol.options import OPTIONS, Options
from coupling.report.summary import headline, sections
from coupling.report.wording import Section, as_text, filled

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_MECHANISM_FLAGS = ("gap", "step", "beta", "capacity_rule")


def network_of(arguments: Namespace) -> pandapowerNet:
    logging.getLogger("pandapower").setLevel(logging.ERROR)
    return load_network(
        arguments.network, encoding=arguments.encoding, committable=arguments.committable
    )


def uncertainty_keyword(arguments: Namespace) -> dict[str, Any]:
    return (
        {"uncertainty": DistributionFree()} if arguments.uncertainty == "distribution-free" else {}
    )


def commitment_keyword(arguments: Namespace) -> dict[str, Any]:
    given = {name: getattr(arguments, f"commitment_{name}") for name in COMMITMENT_FLAGS}
    options = {name: value for name, value in given.items() if value is not None}
    if arguments.commitment is False and options:
        flag = COMMITMENT_FLAGS[next(iter(options))]
        raise InputError(f"{flag} has no use with --no-commitment. Drop one of the two.")
    return {"commitment": arguments.commitment is not False and Commitment(**options)}


def reserve_keyword(arguments: Namespace) -> dict[str, Any]:
    """Nothing, unless some flag gives terms for the options."""
    given = {name: getattr(arguments, f"options_{name}") for name in OPTIONS_FLAGS}
    if not (terms := {name: value for name, value in given.items() if value is not None}):
        return {}
    if arguments.reserve not in (None, OPTIONS):
        flag = OPTIONS_FLAGS[next(iter(terms))]
        raise InputError(
            f"{flag} has no use with --reserve {arguments.reserve}. Drop one of the two."
        )
    return {"reserve": Options(**terms)}


def method_keywords(arguments: Namespace) -> dict[str, Any]:
    name = arguments.mechanism or "offers"
    options = flags_set(arguments, *(flag for flag in _MECHANISM_FLAGS if flag in arguments))
    option_names = [field.name for field in fields(MECHANISMS[name])] if name in MECHANISMS else []  # type: ignore[arg-type]
    if misplaced := [option for option in options if option not in option_names]:
        flag = misplaced[0].replace("_", "-")
        raise InputError(
            f"--{flag} is no option of --mechanism {name}. See `--help` for whose it is."
        )
    return {
        "mechanism": MECHANISMS[name](**options) if options else name,
        **flags_set(arguments, "max_rounds", "start"),
    }


def flags_set(arguments: Namespace, *names: str) -> dict[str, Any]:
    return {
        name: getattr(arguments, name) for name in names if getattr(arguments, name) is not None
    }


def areas_named(text: str, net: pandapowerNet, encoding: str | None) -> Any:
    """What --areas names: a column of the bus table, a count, or a file."""
    if text in net.bus:
        return text
    if text.removeprefix("-").isdecimal():
        return int(text)
    is_file = Path(text).suffix or Path(text).is_file()
    return read_area_table(text, encoding) if is_file else text


def profile_keywords(arguments: Namespace) -> dict[str, Any]:
    columns: dict[str, list[str]] = {}
    for heading, target in arguments.column or ():
        columns.setdefault(heading, []).append(target)
    keywords = {
        name: getattr(arguments, name) for name in described(Forecasts) if name != "columns"
    }
    return keywords | {"columns": columns or None, "profiles": _profiles(arguments)}


def _profiles(arguments: Namespace) -> Any:
    """The file of --profiles, or else the snapshots of a PyPSA file that the flags pick."""
    source = arguments.profiles or arguments.network
    if is_pypsa_source(source):
        profiles = read_pypsa_profiles(source, arguments.encoding)
        return picked_hours(profiles, arguments.first_time, arguments.hours)
    if arguments.first_time is not None or arguments.hours is not None:
        raise InputError("--from and --hours pick snapshots of a PyPSA file. Drop them.")
    return arguments.profiles


def say(text: object) -> None:
    """Print it clear of the progress line."""
    with set_aside():
        print(text)


def print_summary(ds: xr.Dataset, output: str | None) -> None:
    """The outcome's first sentence leads, as it holds the answer."""
    parts = sections(ds)
    for position, section in enumerate(parts):
        if section.title in ("Outcome", "Designs"):
            answer, *details = section.sentences
            say(filled(answer))
            parts[position] = replace(section, sentences=details)
    say(headline(ds))
    print_sections(parts, output)


def print_sections(parts: list[Section], output: str | None) -> None:
    for section in parts:
        if not section.is_detail:
            say(f"\n{as_text(section)}")
    say(f"\nWrote {output}" if output else "\nNothing was saved: add -o FILE.nc to keep it.")
