"""The groups of flags that several commands have."""

from __future__ import annotations

import argparse
from collections.abc import Iterable
from typing import Any

from coupling.files.reading import Reading
from coupling.keywords import described
from coupling.model.settings import Settings

#: The settings that are a number or a choice, and so have a flag of the same name.
MARKET_FLAGS = {
    name: rules for name, rules in described(Settings).items() if rules.valid or rules.choices
}
SECURITY_FLAGS = ("contingencies", "monitored", "emergency_rating")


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


def add_windows(group: argparse._ArgumentGroup, horizon: int | None) -> None:
    meaning = "of each intraday window; above 1, ramps and stores link the rows"
    default = f" (default: {horizon or 'a day'})"
    group.add_argument(
        "--horizon", type=int, default=horizon, metavar="ROWS", help=meaning + default
    )
    group.add_argument(
        "--advance",
        type=int,
        metavar="ROWS",
        help="from window to window; also --step, but not for paper (default: the horizon)",
    )
    group.add_argument(
        "--carry",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="output and charge from day to day; without, workers share the days (default: carry)",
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
        help="no_trade, ntc, flow_based, cts, coupled or central, such as ntc:share=0.3, "
        "ntc:A/B=300 or flow_based:min_ram=0.2,gsk=load; give it once for each (default: all)",
    )
    group.add_argument(
        "--redispatch",
        choices=("domestic", "joint"),
        default="domestic",
        help="domestic holds the exports that a market set (default: domestic)",
    )
    meaning = "on each MWh that a unit moves in redispatch (default: 0)"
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
        required=parser.prog.endswith("series"),
        metavar="FILE",
        help="CSV or xlsx: times, and factors or MW in columns such as load, load@A, sgen:3 MW",
    )
    group.add_argument(
        "--update", metavar="FILE", help="such a table with a later forecast, for intraday"
    )
    group.add_argument(
        "--column",
        type=_parse_column,
        action="append",
        metavar="HEADING=TARGET",
        help="what a column stands for, such as 'Actual Load=load@A MW'; give it once for each",
    )
    group.add_argument("--timezone", metavar="ZONE", help=meanings["timezone"].meaning)
    for name in ("dayfirst", "hour_ending"):
        flag = f"--{name.replace('_', '-')}"
        group.add_argument(flag, action=argparse.BooleanOptionalAction, help=meanings[name].meaning)
    group.add_argument("--allow-gaps", action="store_true", help=meanings["allow_gaps"].meaning)
    return group


def add_network(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "network",
        metavar="NETWORK",
        help="a name from `coupling networks`, or a .json, .xlsx, .m, .mat, .uct or CGMES file",
    )


def add_areas(group: argparse._ActionsContainer) -> None:
    group.add_argument(
        "--areas",
        help=(
            "a column of the bus table, a count, or a CSV or xlsx table of bus and area "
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
        help="show progress (default: on a terminal)",
    )
    _add_market(parser)
    add_security(parser, "none")
    add_mechanism(parser)


def _add_market(parser: argparse.ArgumentParser) -> None:
    market = parser.add_argument_group(
        "market", "X is one number, or one for each area: A=0.05,B=0.1"
    )
    add_areas(market)
    add_area_inputs(market)
    add_settings(market, [name for name in MARKET_FLAGS if name not in SECURITY_FLAGS])


def add_area_inputs(group: argparse._ArgumentGroup) -> None:
    group.add_argument("--encoding", help="of text files that are not Unicode, such as cp1252")
    group.add_argument(
        "--uncertainty",
        choices=("gaussian", "distribution-free"),
        help="how errors are distributed (default: gaussian)",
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
            help=rules.meaning.replace("`", "") + f" (default: {default})" * (default is not None),
            **({"metavar": "{joint,coupled,net,FILE.nc}"} if name == "day_ahead" else parsing),
        )


def add_mechanism(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("mechanism")
    group.add_argument(
        "--mechanism",
        choices=("offers", "admm", "paper", "central"),
        help="central is the benchmark alone (default: offers)",
    )
    add_rounds(group, "200 for offers, 5000 for admm, 3000 for paper")
    group.add_argument("--step", type=float, help="paper: rho_k = (k + 1)^-STEP (default: 0.6)")
    group.add_argument(
        "--beta", type=float, help="paper: the step of capacity prices (default: 0.1)"
    )
    group.add_argument(
        "--capacity-rule",
        choices=("adjustment", "flow"),
        help="paper: what the capacity price is charged on (default: adjustment)",
    )


def add_rounds(group: argparse._ArgumentGroup, default_rounds: str) -> None:
    group.add_argument("--max-rounds", type=int, metavar="N", help=f"(default: {default_rounds})")
    group.add_argument(
        "--start", choices=("day_ahead", "flat"), help="the first terms (default: day_ahead)"
    )
    group.add_argument(
        "--gap", type=float, help="offers: the relative gap to prove (default: 1e-6)"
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
    meaning = f"{rating.meaning.replace('`', '')} (default: 1)"
    group.add_argument("--emergency-rating", type=float, metavar="N", help=meaning)


def add_cluster(parser: argparse.ArgumentParser, tasks: str) -> None:
    dask = parser.add_argument_group("Dask")
    dask.add_argument(
        "--wait",
        type=float,
        metavar="SECONDS",
        help="while a cluster has no workers (default: 600)",
    )
    cluster_choice = dask.add_mutually_exclusive_group()
    cluster_choice.add_argument(
        "--workers",
        type=int,
        metavar="N",
        help=f"spread the {tasks} over N local processes, on loopback",
    )
    cluster_choice.add_argument(
        "--scheduler", metavar="ADDRESS", help=f"spread the {tasks} over a running Dask cluster"
    )
