"""The groups of flags that several commands have."""

from __future__ import annotations

import argparse
from collections.abc import Iterable
from typing import Any

from coupling.files.reading import Reading
from coupling.keywords import described
from coupling.model.settings import Settings
from coupling.protocol.commitment import Commitment

#: The settings that are a number or a choice, and so have a flag of the same name.
MARKET_FLAGS = {
    name: rules for name, rules in described(Settings).items() if rules.valid or rules.choices
}
SECURITY_FLAGS = ("contingencies", "monitored", "emergency_rating")
COMMITMENT_FLAGS = {
    "gap": "--commitment-gap",
    "time_limit_s": "--time-limit",
    "look_ahead_h": "--look-ahead",
    "seed": "--commitment-seed",
}
OPTIONS_FLAGS = {"fee": "--fee", "trade": "--own-reserve", "correlation": "--area-correlation"}


def _parse_per_area(text: str) -> float | dict[str, float]:
    try:
        if "=" not in text:
            return float(text)
        pairs = [pair.rsplit("=", 1) for pair in text.split(",")]
        values = {area.strip(): float(value) for area, value in pairs}
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is neither a number nor like A=0.05,B=0.1"
        ) from None
    if len(values) < len(pairs):
        raise argparse.ArgumentTypeError(f"{text!r} names an area twice")
    return values


def add_windows(group: argparse._ArgumentGroup, default: str) -> None:
    meaning = "the rows in each rolling window; above 1, ramps and stores link them"
    group.add_argument(
        "--horizon", type=int, metavar="ROWS", help=f"{meaning} (default: {default})"
    )
    group.add_argument(
        "--advance",
        type=int,
        metavar="ROWS",
        help="the rows from one rolling window to the next; --step means this too, except under "
        "--mechanism paper (default: the horizon)",
    )
    group.add_argument(
        "--carry",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="carry output and charge over from day to day; without that, workers can share the "
        "days (default: carry)",
    )
    group.add_argument(
        "--checkpoint",
        metavar="FOLDER",
        help=(
            "where to save as it goes, and resume from (default: FILE.checkpoint, deleted when "
            "done)"
        ),
    )


def add_designs(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("designs")
    group.add_argument(
        "--design",
        action="append",
        metavar="NAME[:OPTIONS]",
        help="no_trade, ntc (net transfer capacities), flow_based, cts (coordinated transaction "
        "scheduling), coupled (this market) or central; with options as in ntc:share=0.3, "
        "ntc:A/B=300 or flow_based:min_ram=0.2,gsk=load; or with settings of its own, as in "
        "coupled:reserve=own-options,balancing=domestic,risk=0.01; give it once for each "
        "(default: all)",
    )
    meaning = "let ntc, flow_based and cts clear the day-ahead market in their own way too"
    group.add_argument("--own-day-ahead", action="store_true", help=meaning)
    meaning = "also run each design with no change of the forecast"
    group.add_argument("--control", action="store_true", help=meaning)
    group.add_argument(
        "--redispatch",
        choices=("domestic", "joint"),
        default="domestic",
        help="how a schedule is made to fit the grid: domestic keeps each area's exports, and "
        "joint may change them (default: domestic)",
    )
    meaning = "the extra cost of each MWh that a unit moves in redispatch (default: 0)"
    group.add_argument("--markup", type=float, default=0.0, metavar="PRICE", help=meaning)


def _parse_column(text: str) -> tuple[str, str]:
    heading, is_pair, target = text.rpartition("=")
    if not is_pair:
        raise argparse.ArgumentTypeError(f"{text!r} is not like 'Actual Load=load@A MW'")
    return heading.strip(), target.strip()


def add_profiles(parser: argparse.ArgumentParser, description: str) -> argparse._ArgumentGroup:
    group, meanings = parser.add_argument_group("profiles", description), described(Reading)
    group.add_argument(
        "--profiles",
        metavar="FILE",
        help="a CSV or xlsx table of times, with factors or MW in columns such as 'load', 'load@A' "
        "or 'sgen:3 MW', or a PyPSA file (default: a PyPSA network's own)",
    )
    group.add_argument(
        "--from",
        dest="first_time",
        metavar="TIME",
        help="of a PyPSA file: the first snapshot to use, such as 2013-07-01 (default: its first)",
    )
    group.add_argument(
        "--hours",
        type=float,
        metavar="N",
        help="of a PyPSA file: how many hours to use from there (default: all)",
    )
    group.add_argument(
        "--update",
        metavar="FILE",
        help="such a table with a later forecast, which only the intraday market knows",
    )
    group.add_argument(
        "--actual", metavar="FILE", help="such a table of what really happened, for real time"
    )
    group.add_argument(
        "--column",
        type=_parse_column,
        action="append",
        metavar="HEADING=TARGET",
        help="what a column stands for, such as 'Actual Load=load@A MW'; give it once for each",
    )
    group.add_argument("--timezone", metavar="ZONE", help=as_help(meanings["timezone"].meaning))
    for name in ("dayfirst", "hour_ending"):
        flag = f"--{name.replace('_', '-')}"
        group.add_argument(
            flag, action=argparse.BooleanOptionalAction, help=as_help(meanings[name].meaning)
        )
    group.add_argument(
        "--allow-gaps", action="store_true", help=as_help(meanings["allow_gaps"].meaning)
    )
    return group


def add_network(parser: argparse.ArgumentParser, meaning: str = "") -> None:
    kinds = (
        "a name from `coupling networks`, or a .json, .xlsx, .m, .mat, .uct, CGMES or PyPSA file"
    )
    parser.add_argument("network", metavar="NETWORK", help=meaning or kinds)
    meaning = "for rts-gmlc: load its thermal units so that the market starts and stops them"
    parser.add_argument("--committable", action="store_true", help=meaning)


def add_areas(group: argparse._ActionsContainer) -> None:
    group.add_argument(
        "--areas",
        help=(
            "which area each bus is in: a column of the bus table, a number of areas to split "
            "into, or a CSV or xlsx table of bus and area "
            "(default: the column area, else zone)"
        ),
    )


def add_common(parser: argparse.ArgumentParser) -> None:
    """The flags of every command that clears a market."""
    add_network(parser)
    parser.add_argument(
        "-o",
        "--output",
        metavar="FILE",
        required=parser.prog.endswith("series"),
        help="the NetCDF file to write",
    )
    parser.add_argument(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="show progress (default: on a terminal, after two seconds)",
    )
    _add_market(parser)
    add_options(parser)
    add_security(parser, "none")
    add_commitment(parser)
    add_mechanism(parser)


def _add_market(parser: argparse.ArgumentParser) -> None:
    market = parser.add_argument_group(
        "market", "X is one number, or one for each area: A=0.05,B=0.1"
    )
    add_areas(market)
    add_area_inputs(market)
    add_settings(market, [name for name in MARKET_FLAGS if name not in SECURITY_FLAGS])


def as_help(meaning: str) -> str:
    """A keyword's meaning, in the style of the other flags."""
    return (meaning[0].lower() + meaning[1:]).removesuffix(".").replace("`", "").replace("%", "%%")


def add_encoding(group: argparse._ActionsContainer) -> None:
    meaning = "the code page of text files that are not Unicode, such as cp1252"
    group.add_argument("--encoding", metavar="NAME", help=meaning)


def add_area_inputs(group: argparse._ArgumentGroup) -> None:
    add_encoding(group)
    group.add_argument(
        "--uncertainty",
        choices=("gaussian", "distribution-free"),
        help="how forecast errors are distributed; distribution-free assumes only their size, and "
        "so holds more reserve (default: gaussian)",
    )


def add_settings(
    group: argparse._ArgumentGroup, names: Iterable[str], by_area: bool = True
) -> None:
    for name in names:
        rules, default = MARKET_FLAGS[name], getattr(Settings, name)
        parsing: dict[str, Any] = (
            {"type": _parse_per_area, "metavar": "X"}
            if rules.per_area and by_area
            else {"type": float, "metavar": "N"}
        )
        parsing = {"choices": rules.choices} if rules.choices else parsing
        group.add_argument(
            f"--{name.replace('_', '-')}",
            help=as_help(rules.meaning) + f" (default: {default})" * (default is not None),
            **({"metavar": "{joint,coupled,net,FILE.nc}"} if name == "day_ahead" else parsing),
        )


def add_mechanism(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("mechanism")
    group.add_argument(
        "--mechanism",
        choices=("offers", "admm", "paper", "central"),
        help="how the areas come to agree: offers takes few rounds, admm discloses least, paper is "
        "the published algorithm, and central has one operator clear all (default: offers)",
    )
    add_rounds(group, "200 for offers, 5000 for admm, 3000 for paper")
    group.add_argument(
        "--step", type=float, help="for paper: round k takes the step (k + 1)^-STEP (default: 0.6)"
    )
    group.add_argument(
        "--beta", type=float, help="for paper: the step of the capacity prices (default: 0.1)"
    )
    group.add_argument(
        "--capacity-rule",
        choices=("adjustment", "flow"),
        help="for paper: whether a tie's capacity price is charged on the intraday adjustment or "
        "on the whole flow (default: adjustment)",
    )


def add_rounds(group: argparse._ArgumentGroup, default_rounds: str) -> None:
    group.add_argument(
        "--max-rounds", type=int, metavar="N", help=f"when to stop (default: {default_rounds})"
    )
    group.add_argument(
        "--start",
        choices=("day_ahead", "flat"),
        help="where the intraday rounds begin: at the day-ahead flows and prices, or at zero "
        "(default: day_ahead)",
    )
    group.add_argument(
        "--gap",
        type=float,
        metavar="N",
        help="for offers: stop once the cost is proved within this share of the least "
        "(default: 1e-6)",
    )


def parse_branches(text: str) -> str | list[str]:
    return text if "," not in text else [name.strip() for name in text.split(",") if name.strip()]


def add_security(parser: argparse.ArgumentParser, default_outages: str) -> None:
    description = "BRANCHES is all, or labels or names: line:3,trafo:0"
    group, rating = (
        parser.add_argument_group("N-1 security", description),
        MARKET_FLAGS["emergency_rating"],
    )
    for flag, meaning in (
        ("--contingencies", f"the single outages to withstand (default: {default_outages})"),
        ("--monitored", "whose limits hold after an outage (default: all)"),
    ):
        group.add_argument(flag, type=parse_branches, metavar="BRANCHES", help=meaning)
    meaning = f"{as_help(rating.meaning)} (default: 1)"
    group.add_argument("--emergency-rating", type=float, metavar="N", help=meaning)


def add_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("options", "these are for --reserve options, the default")
    for name, meaning in (
        ("fee", "what a MW of room costs for an hour, up or down"),
        ("correlation", "the correlation between the forecast errors of any two areas"),
    ):
        flag, text = OPTIONS_FLAGS[name], f"{meaning} (default: 0)"
        group.add_argument(flag, dest=f"options_{name}", type=float, metavar="N", help=text)
    group.add_argument(
        OPTIONS_FLAGS["trade"],
        dest="options_trade",
        action="store_const",
        const=False,
        help="each area holds its own reserve, and trades only energy",
    )


def add_commitment(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("commitment", "these are for a net with committable units")
    meaning = "whether the market starts and stops them; if not, all are on (default: it does)"
    group.add_argument("--commitment", action=argparse.BooleanOptionalAction, help=meaning)
    for name, metavar, meaning in (
        ("gap", "N", "stop once the cost is proved within this share of the least"),
        ("time_limit_s", "SECONDS", "when to stop with the best schedule so far"),
        (
            "look_ahead_h",
            "HOURS",
            "in a series, how far a day-ahead market looks into the next day",
        ),
        ("seed", "N", "of the search's random choices"),
    ):
        group.add_argument(
            COMMITMENT_FLAGS[name],
            dest=f"commitment_{name}",
            type=type(getattr(Commitment, name)),
            metavar=metavar,
            help=f"{meaning} (default: {getattr(Commitment, name):g})",
        )


def add_cluster(parser: argparse.ArgumentParser, tasks: str) -> None:
    dask = parser.add_argument_group("Dask")
    dask.add_argument(
        "--wait",
        type=float,
        metavar="SECONDS",
        help="how long to wait while a cluster has no workers (default: 600)",
    )
    cluster_choice = dask.add_mutually_exclusive_group()
    cluster_choice.add_argument(
        "--workers",
        type=int,
        metavar="N",
        help=f"spread the {tasks} over N processes on this machine",
    )
    cluster_choice.add_argument(
        "--scheduler", metavar="ADDRESS", help=f"spread the {tasks} over a running Dask cluster"
    )
