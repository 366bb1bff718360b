"""The `coupling` command: its flags and exit codes. `commands` does the work."""

from __future__ import annotations

import argparse
from importlib.metadata import version
from typing import Any

from coupling.files.reading import Reading
from coupling.keywords import described
from coupling.model.settings import Settings

#: The settings that are a number or a choice, and so have a flag of the same name.
MARKET_FLAGS = {
    name: rules for name, rules in described(Settings).items() if rules.valid or rules.choices
}
SECURITY_FLAGS = ("contingencies", "monitored", "emergency_rating")
FAILED, BAD_INPUT, INFEASIBLE, NOT_CONVERGED, INTERRUPTED = 1, 2, 3, 4, 130

_EXIT_CODES = """exit codes:
  0  done                    3  the market is infeasible
  1  a solver or worker      4  not converged; the file is still written
     failed                  130  interrupted
  2  bad input"""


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


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="coupling",
        description="Flexibility trading between electricity markets, without a central operator.",
        epilog=f"example:\n  coupling run rts96-uneven -o run.nc\n\n{_EXIT_CODES}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=version("pandapower-coupling"))
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str, example: str) -> argparse.ArgumentParser:
        return commands.add_parser(
            name,
            help=purpose,
            description=f"{purpose[0].upper()}{purpose[1:]}.",
            epilog=f"example:\n  coupling {name} {example}\n\n{_EXIT_CODES}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )

    run = command(
        "run",
        "couple the areas of a network, and compare with the central benchmark",
        "rts96-uneven --risk A=0.01 -o run.nc",
    )
    _add_common(run)
    _add_profiles(run, "all rows are one market")
    analysis = run.add_argument_group("analysis")
    analysis.add_argument(
        "--samples",
        type=int,
        metavar="N",
        help="demands drawn for the stress test; 0 for none (default: 2000 up to 300 buses)",
    )
    analysis.add_argument("--seed", type=int, default=0, help="of those draws (default: 0)")
    analysis.add_argument(
        "--message-log",
        metavar="FILE",
        help="save all that each area received and disclosed, as JSON lines",
    )
    _add_cluster(run, "areas")

    series = command(
        "series",
        "clear a table of profiles: row by row, or in rolling windows with --horizon",
        "rts96-uneven --profiles load.csv --workers 2 -o year.nc",
    )
    _add_common(series)
    _add_windows(_add_profiles(series, "by default each row is a market"), horizon=1)
    _add_cluster(series, "hours")

    compare = command(
        "compare",
        "set ours against no trade, NTC, flow-based coupling and CTS",
        "rts96-uneven -o designs.nc",
    )
    _add_common(compare)
    _add_designs(compare)
    profiles = _add_profiles(compare, "by default each day is a market")
    profiles.add_argument("--actual", metavar="FILE", help="such a table of what really happened")
    _add_windows(profiles, horizon=None)
    _add_cluster(compare, "days")

    report = command(
        "report", "write one self-contained HTML page from a result file", "run.nc -o report.html"
    )
    report.add_argument("result", metavar="FILE.nc", help="written by run, series or compare")
    report.add_argument("-o", "--output", metavar="FILE", help="the page (default: FILE.html)")
    report.add_argument(
        "--timezone", metavar="ZONE", help="of the page's times (default: that of the run)"
    )

    export = command(
        "export", "write a result's tables as a workbook or as CSV files", "run.nc -o results.xlsx"
    )
    export.add_argument("result", metavar="FILE.nc", help="any result of coupling")
    export.add_argument(
        "-o", "--output", metavar="PATH", help="an .xlsx file or a folder (default: FILE.xlsx)"
    )

    screen = command(
        "screen",
        "check a result against single outages",
        "rts96-uneven run.nc --emergency-rating 1.2",
    )
    screen.add_argument("network", metavar="NETWORK", help="the one that was cleared")
    screen.add_argument("result", metavar="FILE.nc", help="of `coupling run` or `coupling series`")
    screen.add_argument("-o", "--output", metavar="FILE", help="the NetCDF file to write")
    screen.add_argument("--encoding", help="of a network file that is not Unicode, such as cp1252")
    _add_security(screen, "all")

    command("networks", "list the networks that can be run by name", "")
    return parser


def _add_windows(group: argparse._ArgumentGroup, horizon: int | None) -> None:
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


def _add_designs(parser: argparse.ArgumentParser) -> None:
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


def _add_profiles(parser: argparse.ArgumentParser, description: str) -> argparse._ArgumentGroup:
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


def _add_common(parser: argparse.ArgumentParser) -> None:
    """The flags of every command that clears a market."""
    parser.add_argument(
        "network",
        metavar="NETWORK",
        help="a name from `coupling networks`, or a .json, .xlsx, .m, .mat, .uct or CGMES file",
    )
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
    _add_security(parser, "none")
    _add_mechanism(parser)


def _add_market(parser: argparse.ArgumentParser) -> None:
    market = parser.add_argument_group(
        "market", "X is one number, or one for each area: A=0.05,B=0.1"
    )
    market.add_argument(
        "--areas",
        help=(
            "a column of the bus table, a count, or a CSV or xlsx table of bus and area "
            "(default: the column area, else zone)"
        ),
    )
    market.add_argument("--encoding", help="of text files that are not Unicode, such as cp1252")
    market.add_argument(
        "--uncertainty",
        choices=("gaussian", "distribution-free"),
        help="how errors are distributed (default: gaussian)",
    )
    for name, rules in MARKET_FLAGS.items():
        if name in SECURITY_FLAGS:
            continue
        default = getattr(Settings, name)
        parsing: dict[str, Any] = (
            {"type": _parse_per_area, "metavar": "X"}
            if rules.per_area
            else {"type": float, "metavar": "N"}
        )
        parsing = {"choices": rules.choices} if rules.choices else parsing
        market.add_argument(
            f"--{name.replace('_', '-')}",
            help=rules.meaning.replace("`", "") + f" (default: {default})" * (default is not None),
            **({"metavar": "{joint,coupled,net,FILE.nc}"} if name == "day_ahead" else parsing),
        )


def _add_mechanism(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("mechanism")
    group.add_argument(
        "--mechanism",
        choices=("offers", "admm", "paper", "central"),
        help="central is the benchmark alone (default: offers)",
    )
    group.add_argument(
        "--max-rounds",
        type=int,
        metavar="N",
        help="(default: 200 for offers, 5000 for admm, 3000 for paper)",
    )
    group.add_argument(
        "--start", choices=("day_ahead", "flat"), help="the first terms (default: day_ahead)"
    )
    group.add_argument(
        "--gap", type=float, help="offers: the relative gap to prove (default: 1e-6)"
    )
    group.add_argument("--step", type=float, help="paper: rho_k = (k + 1)^-STEP (default: 0.6)")
    group.add_argument(
        "--beta", type=float, help="paper: the step of capacity prices (default: 0.1)"
    )
    group.add_argument(
        "--capacity-rule",
        choices=("adjustment", "flow"),
        help="paper: what the capacity price is charged on (default: adjustment)",
    )


def _parse_branches(text: str) -> str | list[str]:
    return text if "," not in text else [name.strip() for name in text.split(",") if name.strip()]


def _add_security(parser: argparse.ArgumentParser, default_outages: str) -> None:
    description = "BRANCHES is all, or labels or names: line:3,trafo:0"
    group, rating = (
        parser.add_argument_group("N-1 security", description),
        MARKET_FLAGS["emergency_rating"],
    )
    for flag, meaning in (
        ("--contingencies", f"the single outages to withstand (default: {default_outages})"),
        ("--monitored", "whose limits hold after an outage (default: all)"),
    ):
        group.add_argument(flag, type=_parse_branches, metavar="BRANCHES", help=meaning)
    meaning = f"{rating.meaning.replace('`', '')} (default: 1)"
    group.add_argument("--emergency-rating", type=float, metavar="N", help=meaning)


def _add_cluster(parser: argparse.ArgumentParser, tasks: str) -> None:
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
