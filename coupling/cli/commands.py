"""What each subcommand of `coupling` does. Each returns its exit code."""

from __future__ import annotations

import logging
import signal
import textwrap
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import xarray as xr

from coupling.analysis.reliability import MOST_SAMPLES
from coupling.analysis.screening import screen as screened
from coupling.analysis.study import Draws, study
from coupling.batch.checkpoint import discard
from coupling.batch.points import split_keywords
from coupling.batch.series import run_series
from coupling.checks import check_count, check_number
from coupling.cli.common import (
    areas_named,
    commitment_keyword,
    flags_set,
    method_keywords,
    network_of,
    print_sections,
    print_summary,
    profile_keywords,
    reserve_keyword,
    say,
    uncertainty_keyword,
)
from coupling.cli.flag_groups import MARKET_FLAGS, SECURITY_FLAGS
from coupling.cli.flags import FAILED, INFEASIBLE, NOT_CONVERGED
from coupling.coordinator.choice import CENTRAL
from coupling.errors import InputError, WorkerError
from coupling.files.nets import BUNDLED, pandapower_cases
from coupling.files.pypsa.formats import is_pypsa_source
from coupling.files.reading import check_zone
from coupling.market.clearing import MESSAGE_LOG, Coupling
from coupling.report.check import check as checked
from coupling.report.export import export as exported
from coupling.report.security_summary import security_sections
from coupling.results.netcdf import RESULT, load_result, save_result
from coupling.results.outputs import check_outputs, replacing
from coupling.transport.cluster import WAIT_S
from coupling.transport.helpers import parents_imports_only

if TYPE_CHECKING:
    from pandapower import pandapowerNet


def run(arguments: Namespace) -> int:
    check_outputs(
        [(arguments.output, RESULT), (arguments.message_log, MESSAGE_LOG)], _input_files(arguments)
    )
    check_count("--samples", arguments.samples or 0, least=0, most=MOST_SAMPLES)
    check_count("--seed", arguments.seed, least=0)
    check_number("--outage-rate", arguments.outage_rate, lambda v: 0 <= v <= 1, "from 0 to 1")
    net, market, method = _read_inputs(arguments)
    if method["mechanism"] == CENTRAL and (
        arguments.message_log or arguments.workers or arguments.scheduler
    ):
        raise InputError("The central benchmark has no messages or workers. Drop those flags.")
    with _cluster(arguments) as client:
        options = Coupling(
            **market,
            **method,
            **profile_keywords(arguments),
            **_execution_keywords(arguments, client),
            message_log=arguments.message_log,
        )
        ds = study(
            net,
            options,
            Draws(arguments.samples, arguments.seed, arguments.outage_rate),
            lambda ds: _save_and_print(ds, arguments.output),
        )
    _save_and_print(ds, arguments.output)
    return 0 if ds["converged"] else NOT_CONVERGED


def series(arguments: Namespace) -> int:
    if arguments.profiles is None and not is_pypsa_source(arguments.network):
        raise InputError("series needs --profiles, unless the network is a PyPSA file. Add it.")
    return _run_with_checkpoint(arguments, run_series)


def compare(arguments: Namespace) -> int:
    from coupling.cli.designs import typed_design  # so that the other commands start sooner
    from coupling.comparison.compare import compare as compared

    designs = arguments.design and [typed_design(text) for text in arguments.design]
    options = flags_set(arguments, "redispatch", "markup", "own_day_ahead", "control")
    return _run_with_checkpoint(arguments, partial(compared, designs=designs, **options))


def _run_with_checkpoint(arguments: Namespace, clear: Callable[..., xr.Dataset]) -> int:
    """A run that has an output keeps a checkpoint beside it, until no solver has failed in it."""
    check_outputs([(arguments.output, RESULT)], [*_input_files(arguments), arguments.checkpoint])
    if arguments.step is not None and arguments.mechanism != "paper" and arguments.advance is None:
        # Except for the paper's mechanism, --step is another name for --advance.
        arguments.advance = int(arguments.step) if arguments.step % 1 == 0 else arguments.step
        arguments.step = None
    windows = {"horizon": arguments.horizon, "step": arguments.advance, "carry": arguments.carry}
    net, market, method = _read_inputs(arguments)
    checkpoint = arguments.checkpoint or (arguments.output and f"{arguments.output}.checkpoint")
    with _cluster(arguments) as client:
        execution: dict[str, Any] = _execution_keywords(arguments, client) | {
            "checkpoint": checkpoint
        }
        ds = clear(net, **profile_keywords(arguments), **windows, **execution, **market, **method)
    if arguments.output:
        save_result(ds, arguments.output)
    if arguments.output and not arguments.checkpoint and _exit_code(ds) != FAILED:
        discard(Path(checkpoint))
    print_summary(ds, arguments.output)
    return _exit_code(ds)


def _exit_code(ds: xr.Dataset) -> int:
    """Of many markets. Infeasible ones count only if all are."""
    statuses = set(ds["status"].values.ravel())
    if statuses == {"infeasible"}:
        return INFEASIBLE
    if "failed" in statuses:
        return FAILED
    return NOT_CONVERGED if "not_converged" in statuses else 0


def check(arguments: Namespace) -> int:
    net = network_of(arguments)
    areas = arguments.areas and areas_named(arguments.areas, net, arguments.encoding)
    say(checked(net, areas=areas, **profile_keywords(arguments)))
    return 0


def screen(arguments: Namespace) -> int:
    check_outputs([(arguments.output, RESULT)], [arguments.network, arguments.result])
    net = network_of(arguments)
    ds = screened(net, load_result(arguments.result), **flags_set(arguments, *SECURITY_FLAGS))
    if arguments.output:
        save_result(ds, arguments.output)
    print_sections(security_sections(ds), arguments.output)
    return 0


def report(arguments: Namespace) -> int:
    from coupling.report.page import PAGE, report_page  # matplotlib is slow to import

    output = arguments.output or Path(arguments.result).with_suffix(".html")
    check_outputs([(output, PAGE)], [arguments.result])
    ds = load_result(arguments.result)
    if arguments.timezone is not None:
        check_zone(arguments.timezone)
        if ds.attrs.get("timezone") != "UTC":
            raise InputError(f"The times of {arguments.result} have no zone. Drop --timezone.")
        ds = ds.assign_attrs(local_timezone=arguments.timezone)
    page = report_page(ds)
    with replacing(output, PAGE) as draft:
        draft.write_text(page, encoding="utf-8")
    say(f"Wrote {output}")
    return 0


def export(arguments: Namespace) -> int:
    output = arguments.output or Path(arguments.result).with_suffix(".xlsx")
    tables = exported(load_result(arguments.result), output)
    say(f"Wrote {output}: {', '.join(tables)}")
    return 0


def networks(_: Namespace) -> int:
    say("Bundled:")
    for name, description in BUNDLED.items():
        say(f"  {name:14}{description}")
    say("\nWith the extra of its name:")
    say(f"  {'rts-gmlc':14}73 buses, three areas, wind, sun and a battery")
    say("\nFrom pandapower.networks (most have one area: add --areas 3, say):")
    say(
        textwrap.fill(
            ", ".join(sorted(pandapower_cases())), 98, initial_indent="  ", subsequent_indent="  "
        )
    )
    return 0


def _input_files(arguments: Namespace) -> list[Any]:
    names = "network", "areas", "profiles", "update", "actual", "day_ahead"
    given = (getattr(arguments, name) for name in names)
    return [path for path in given if path and Path(path).expanduser().is_file()]


def _read_inputs(arguments: Namespace) -> tuple[pandapowerNet, dict[str, Any], dict[str, Any]]:
    """The net, the market's keywords and the mechanism's."""
    market = flags_set(arguments, *MARKET_FLAGS, *SECURITY_FLAGS) | uncertainty_keyword(arguments)
    market |= commitment_keyword(arguments) | reserve_keyword(arguments)
    if (
        arguments.day_ahead not in (None, "joint", "coupled", "net")
        and Path(arguments.day_ahead).suffix
    ):
        market["day_ahead"] = load_result(arguments.day_ahead)
    method = method_keywords(arguments)
    split_keywords(market | method)  # a wrong setting is reported before a large file is read
    net = network_of(arguments)
    if arguments.areas is not None:
        market["areas"] = areas_named(arguments.areas, net, arguments.encoding)
    return net, market, method


def _execution_keywords(arguments: Namespace, client: Any) -> dict[str, Any]:
    wait_s = WAIT_S if arguments.wait is None else arguments.wait
    return {"client": client, "progress": arguments.progress, "wait_s": wait_s}


@contextmanager
def _cluster(arguments: Namespace) -> Iterator[Any]:
    """The Dask client that the flags ask for, or None."""
    if arguments.workers is None and arguments.scheduler is None:
        yield None
        return
    from distributed import Client, LocalCluster  # slow to import

    if arguments.scheduler is not None:
        try:
            client = Client(arguments.scheduler, timeout=10, set_as_default=False)
        except Exception as error:  # Dask raises all kinds, by the address's scheme
            if arguments.scheduler.startswith(("tls:", "wss:")):
                raise WorkerError(
                    f"No secure connection to {arguments.scheduler} could be made. Check the "
                    "address, and set distributed.comm.tls in Dask's configuration: ca-file, and "
                    "the client's cert and key."
                ) from error
            raise WorkerError(
                f"No Dask scheduler answers at {arguments.scheduler}. Check the address."
            ) from error
        with client:
            yield client
        return
    check_count("--workers", arguments.workers)
    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
    }
    with (
        parents_imports_only(),  # throughout, as Dask replaces a worker that is lost
        LocalCluster(
            n_workers=arguments.workers,
            threads_per_worker=1,
            silence_logs=logging.CRITICAL,
            **loopback,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        client.run(ignore_interrupts)
        yield client


def ignore_interrupts() -> None:
    """For local workers: Ctrl-C reaches them too, but it is the command that shuts them down."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _save_and_print(ds: xr.Dataset, output: str | None) -> None:
    if output is not None:
        save_result(ds, output)
    print_summary(ds, output)
