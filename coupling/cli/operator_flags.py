"""The flags of the commands for operators on their own machines. `operators` does the work."""

from __future__ import annotations

import argparse
from collections.abc import Callable

from coupling.cli.flag_groups import (
    add_area_inputs,
    add_areas,
    add_commitment,
    add_encoding,
    add_network,
    add_options,
    add_profiles,
    add_rounds,
    add_settings,
    parse_branches,
)

OPERATOR_COMMANDS = ("split", "invite", "coordinate", "join", "merge")
#: The settings with a flag of the same name that all areas share, and those of each area.
COMMON_SETTINGS = ("reserve", "window_min", "activation_min", "balancing", "emergency_rating")
OWN_SETTINGS = ("cv", "correlation", "risk", "value_of_lost_load")

#: Adds a command, given its name, its purpose and an example.
Command = Callable[[str, str, str], argparse.ArgumentParser]


def add_operator_commands(command: Command) -> None:
    split = command(
        "split", "write each area's own net, to try operators apart", "rts96-uneven -o nets"
    )
    add_network(split)
    split.add_argument(
        "-o",
        "--output",
        metavar="FOLDER",
        required=True,
        help="where to write an AREA.json for each",
    )
    add_areas(split)
    add_encoding(split)

    _add_invite(command)
    _add_coordinate(command)
    _add_join(command)

    merge = command(
        "merge", "merge the results that all operators share", "A.nc B.nc C.nc -o all.nc"
    )
    merge.add_argument(
        "results",
        nargs="+",
        metavar="FILE.nc",
        help="each area's, and if you like the coordinator's",
    )
    merge.add_argument("-o", "--output", metavar="FILE", help="the NetCDF file to write")


def _add_invite(command: Command) -> None:
    invite = command(
        "invite",
        "write the invitations with which operators join a market",
        "A B C --url https://127.0.0.1:8700 -o market",
    )
    invite.add_argument("areas", nargs="+", metavar="AREA", help="the areas' names")
    invite.add_argument(
        "-o", "--output", metavar="FOLDER", required=True, help="the market's folder"
    )
    invite.add_argument(
        "--url", help="where operators reach the coordinator (default: https://127.0.0.1:8700)"
    )
    invite.add_argument(
        "--certificate",
        metavar="FILE",
        help="a TLS certificate of your own, as PEM (default: make one)",
    )
    invite.add_argument("--key", metavar="FILE", help="that certificate's key, as PEM")
    invite.add_argument(
        "--revoke", action="store_true", help="void these areas' invitations instead"
    )


def _add_output_and_progress(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", metavar="FILE", help="the NetCDF file to write")
    parser.add_argument(
        "--progress",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="show each round, and whom it waits for (default: show)",
    )


def _add_coordinate(command: Command) -> None:
    parser = command(
        "coordinate",
        "serve a market to the invited operators, until it has cleared",
        "market -o ties.nc",
    )
    parser.add_argument("folder", metavar="FOLDER", help="the one that `coupling invite` wrote")
    _add_output_and_progress(parser)
    market = parser.add_argument_group("settings that all areas share")
    market.add_argument(
        "--contingencies",
        metavar="all",
        help="withstand single outages; each operator may narrow its own (default: none)",
    )
    add_settings(market, COMMON_SETTINGS)
    add_options(parser)
    add_commitment(parser)
    mechanism = parser.add_argument_group("mechanism")
    mechanism.add_argument(
        "--mechanism",
        choices=("offers", "admm"),
        help="offers takes few rounds, and admm discloses least (default: offers if every "
        "operator discloses enough for it, and else admm)",
    )
    add_rounds(mechanism, "200 for offers, 5000 for admm")
    server = parser.add_argument_group("server")
    server.add_argument(
        "--listen",
        metavar="HOST[:PORT]",
        help="where to take calls, such as 0.0.0.0 (default: from this machine only)",
    )
    meaning = "how long to wait for each reply, before the market ends without it (default: 600)"
    server.add_argument(
        "--deadline", dest="deadline_s", type=float, metavar="SECONDS", help=meaning
    )
    meaning = "how long to wait for the operators to join (default: the deadline)"
    server.add_argument("--wait", dest="wait_s", type=float, metavar="SECONDS", help=meaning)


def _add_join(command: Command) -> None:
    parser = command(
        "join",
        "take part in a market as one area's operator, with its own net",
        "market/A.invite nets/A.json --cv 0.06 -o A.nc",
    )
    parser.add_argument(
        "invitation", metavar="INVITATION", help="the area's file from `coupling invite`"
    )
    add_network(parser)
    _add_output_and_progress(parser)
    own = parser.add_argument_group("the area's own settings")
    add_area_inputs(own)
    add_settings(own, OWN_SETTINGS, by_area=False)
    for flag, meaning in (
        ("--contingencies", "its inner branches that may fail, such as line:3,trafo:0"),
        ("--monitored", "its inner branches whose limits then hold"),
    ):
        meaning += " (default: all, if the market has contingencies)"
        own.add_argument(flag, type=parse_branches, metavar="BRANCHES", help=meaning)
    add_profiles(parser, "all rows are one market, and all areas need the same times")
    privacy = parser.add_argument_group("disclosure")
    privacy.add_argument(
        "--disclose",
        metavar="LEVEL[,...]",
        help="the most that may leave: boundaries, offers or link-rows; add outages for N-1 "
        "security, and commitment for committing units (default: boundaries)",
    )
    meaning = "save all that it received and disclosed, in full, as JSON lines"
    privacy.add_argument("--message-log", metavar="FILE", help=meaning)
    resuming = parser.add_argument_group("resuming")
    resuming.add_argument(
        "--journal",
        metavar="FILE",
        help="the record from which it resumes (default: INVITATION.journal)",
    )
    meaning = "how long to keep calling a coordinator that doesn't answer (default: 600)"
    resuming.add_argument("--wait", dest="wait_s", type=float, metavar="SECONDS", help=meaning)
