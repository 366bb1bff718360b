"""The `coupling` command: its flags and exit codes. `commands` does the work."""

from __future__ import annotations

import argparse
from importlib.metadata import version

from coupling.cli.flag_groups import (
    add_areas,
    add_cluster,
    add_common,
    add_designs,
    add_encoding,
    add_network,
    add_profiles,
    add_security,
    add_windows,
)
from coupling.cli.operator_flags import add_operator_commands

FAILED, BAD_INPUT, INFEASIBLE, NOT_CONVERGED, INTERRUPTED = 1, 2, 3, 4, 130

_FIRST_RUN = "rts96-uneven -o run.nc"
_EXIT_CODES = """exit codes:
  0  done                    3  the market is infeasible
  1  a solver or another     4  not converged; the file is still written
     process failed          130  interrupted
  2  bad input"""


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="coupling",
        description="Let neighbouring electricity markets trade, without a central operator.\n"
        "`coupling COMMAND --help` explains each command.",
        epilog=f"example:\n  coupling run {_FIRST_RUN}\n\n{_EXIT_CODES}",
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
            epilog=f"example:\n  {f'coupling {name} {example}'.strip()}\n\n{_EXIT_CODES}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )

    check = command(
        "check",
        "show what is understood of a network and its profiles, without solving",
        "rts96-uneven",
    )
    add_network(check)
    add_areas(check)
    add_encoding(check)
    add_profiles(check, "each row is a period")

    run = command(
        "run",
        "clear a network's day-ahead and intraday markets, and show who gains by trade",
        "rts96-uneven --risk A=0.01 -o run.nc",
    )
    add_common(run)
    add_profiles(run, "all rows are one market")
    analysis = run.add_argument_group("analysis")
    analysis.add_argument(
        "--samples",
        type=int,
        metavar="N",
        help="how many forecast errors are drawn to test the reserve; 0 for no test "
        "(default: up to 2000, and fewer on a large grid or with options)",
    )
    analysis.add_argument(
        "--seed", type=int, default=0, metavar="N", help="the seed of those draws (default: 0)"
    )
    analysis.add_argument(
        "--outage-rate",
        type=float,
        default=0.0,
        metavar="N",
        help="the chance that a running unit trips in a draw, which is then balanced (default: 0)",
    )
    analysis.add_argument(
        "--message-log",
        metavar="FILE",
        help="save all that each area received and disclosed, as JSON lines",
    )
    add_cluster(run, "areas")

    series = command(
        "series",
        "clear a table of profiles: row by row, or in rolling windows with --horizon",
        "rts96-uneven --profiles load.csv --workers 2 -o year.nc",
    )
    add_common(series)
    profiles = add_profiles(series, "by default each row is a market")
    add_windows(profiles, default="a day, or 1 if nothing joins the rows")
    add_cluster(series, "hours")

    compare = command(
        "compare",
        "set this market against no trade, and against the market designs in use today",
        "rts96-uneven -o designs.nc",
    )
    add_common(compare)
    add_designs(compare)
    profiles = add_profiles(compare, "by default each day is a market")
    add_windows(profiles, default="a day")
    add_cluster(compare, "days")

    report = command(
        "report", "write one self-contained HTML page from a result file", "run.nc -o report.html"
    )
    report.add_argument(
        "result",
        metavar="FILE.nc",
        help="written by run, series, compare, join, coordinate or merge",
    )
    report.add_argument("-o", "--output", metavar="FILE", help="the page (default: FILE.html)")
    report.add_argument(
        "--timezone", metavar="ZONE", help="the zone of the page's times (default: the run's)"
    )

    export = command(
        "export", "write a result's tables as a workbook or as CSV files", "run.nc -o results.xlsx"
    )
    export.add_argument("result", metavar="FILE.nc", help="a result file of any command")
    export.add_argument(
        "-o", "--output", metavar="PATH", help="an .xlsx file or a folder (default: FILE.xlsx)"
    )

    screen = command(
        "screen",
        "check whether a single outage would overload a branch in a result",
        "rts96-uneven run.nc --emergency-rating 1.2",
    )
    add_network(screen, "the network that was cleared")
    screen.add_argument("result", metavar="FILE.nc", help="its result, from run, series or merge")
    screen.add_argument("-o", "--output", metavar="FILE", help="the NetCDF file to write")
    add_encoding(screen)
    add_security(screen, "all")

    add_operator_commands(command)
    command("networks", "list the networks that can be run by name", "")
    return parser
