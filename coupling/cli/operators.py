"""What the subcommands for operators on their own machines do. Each returns its exit code."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path

import xarray as xr

from coupling.cli.common import (
    areas_named,
    commitment_keyword,
    flags_set,
    method_keywords,
    network_of,
    print_summary,
    profile_keywords,
    reserve_keyword,
    say,
    uncertainty_keyword,
)
from coupling.cli.flags import FAILED, NOT_CONVERGED
from coupling.cli.operator_flags import COMMON_SETTINGS, OWN_SETTINGS
from coupling.errors import InputError, listed
from coupling.files.areas import file_name
from coupling.files.nets import as_json
from coupling.grid.split_net import split as split_net
from coupling.market.clearing import MESSAGE_LOG
from coupling.remote import coordinating, inviting, joining
from coupling.remote.options import Joining
from coupling.results import merging
from coupling.results.netcdf import RESULT, save_result
from coupling.results.outputs import check_outputs, replacing

_BORDER = rb"\"border\""  # the column of border buses, in pandapower's JSON


def split(arguments: Namespace) -> int:
    net, folder = network_of(arguments), Path(arguments.output).expanduser()
    areas = arguments.areas and areas_named(arguments.areas, net, arguments.encoding)
    texts = {
        folder / file_name(area, ".json"): as_json(own_net).encode()
        for area, own_net in split_net(net, areas=areas).items()
    }
    if differing := [path for path in texts if path.exists() and path.read_bytes() != texts[path]]:
        raise InputError(
            f"{differing[0]} exists with other contents, and stays as it is. Delete it, or choose "
            "another folder."
        )
    others = (path for path in sorted(folder.glob("*.json")) if path not in texts)
    if stale := [path for path in others if path.is_file() and _BORDER in path.read_bytes()]:
        raise InputError(
            f"{folder} holds the net of an area that this split doesn't have: {listed(stale)}. It "
            "stays as it is. Delete it, or choose another folder."
        )
    folder.mkdir(parents=True, exist_ok=True)
    for path, text in texts.items():
        with replacing(path) as draft:
            draft.write_bytes(text)
    say(f"Wrote {listed(texts, 100)}")
    return 0


def invite(arguments: Namespace) -> int:
    options = flags_set(arguments, "url", "certificate", "key", "revoke")
    paths = inviting.invite(arguments.areas, arguments.output, **options)
    if arguments.revoke:
        say(f"Revoked the invitation of area {listed(arguments.areas, 100)}.")
        return 0
    say(f"Wrote {listed(paths.values(), 100)}")
    say("Each holds a secret: hand it to that area's operator alone. Then start the market:")
    say(f"  coupling coordinate {arguments.output} -o ties.nc")
    return 0


def coordinate(arguments: Namespace) -> int:
    names = (
        *COMMON_SETTINGS,
        "contingencies",
        "listen",
        "deadline_s",
        "wait_s",
        "output",
        "progress",
    )
    method = method_keywords(arguments)
    if arguments.mechanism is None and arguments.gap is None:  # a gap asks for offers
        method["mechanism"] = None
    ds = coordinating.coordinate(
        arguments.folder,
        **flags_set(arguments, *names) | reserve_keyword(arguments),
        **method,
        **commitment_keyword(arguments),
    )
    return _printed(ds, arguments.output)


def join(arguments: Namespace) -> int:
    inputs = [
        arguments.invitation,
        arguments.network,
        arguments.profiles,
        arguments.update,
        arguments.actual,
    ]
    check_outputs([(arguments.output, RESULT), (arguments.message_log, MESSAGE_LOG)], inputs)
    keywords = (
        flags_set(arguments, *OWN_SETTINGS, "contingencies", "monitored", "disclose", "wait_s")
        | flags_set(arguments, "journal", "output", "message_log", "progress")
        | uncertainty_keyword(arguments)
        | profile_keywords(arguments)
    )
    account = joining.files_of(arguments.invitation, Joining(**keywords))[1]
    ds = joining.join(arguments.invitation, network_of(arguments), **keywords)
    code = _printed(ds, arguments.output)
    say(f"Wrote {account}, which lists all that was disclosed")
    return code


def merge(arguments: Namespace) -> int:
    check_outputs([(arguments.output, RESULT)], arguments.results)
    ds = merging.merge(arguments.results)
    if arguments.output:
        save_result(ds, arguments.output)
    print_summary(ds, arguments.output)
    return 0


def _printed(ds: xr.Dataset, output: str | None) -> int:
    print_summary(ds, output)
    if not ds["converged"]:
        return NOT_CONVERGED
    return 0 if "payment" in ds else FAILED
