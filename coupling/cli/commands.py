"""What each subcommand of `coupling` does. Each returns its exit code."""

from __future__ import annotations

import logging
import shutil
import signal
import sys
import textwrap
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import xarray as xr

from coupling.analysis.reliability import MOST_SAMPLES
from coupling.analysis.screening import screen as screened
from coupling.analysis.study import study
from coupling.batch.checkpoint import discard
from coupling.batch.points import split_keywords
from coupling.batch.series import run_series
from coupling.checks import check_count
from coupling.cli.flags import FAILED, INFEASIBLE, MARKET, NOT_CONVERGED, SECURITY
from coupling.coordinator.choice import CENTRAL, MECHANISMS
from coupling.errors import InputError, WorkerError
from coupling.files.areas import read_area_table
from coupling.files.nets import BUNDLED, load_network, pandapower_cases
from coupling.files.reading import Forecasts, check_zone
from coupling.keywords import described
from coupling.market.clearing import MESSAGE_LOG, Coupling
from coupling.model.uncertainty import DistributionFree
from coupling.report.export import export as exported
from coupling.report.security_summary import security_sections
from coupling.report.summary import headline, sections
from coupling.report.wording import Section
from coupling.results.netcdf import RESULT, load_result, save_result
from coupling.results.outputs import Kind, replacing, writable
from coupling.transport.cluster import WAIT_S

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_OPTIONS = ("gap", "step", "beta", "capacity_rule")


def run(given: Namespace) -> int:
    _check_outputs([(given.output, RESULT), (given.message_log, MESSAGE_LOG)], _input_files(given))
    check_count("--samples", given.samples or 0, least=0, most=MOST_SAMPLES)
    check_count("--seed", given.seed, least=0)
    net, market, method = _inputs(given)
    if method["mechanism"] == CENTRAL and (given.message_log or given.workers or given.scheduler):
        raise InputError("The central benchmark has no messages or workers. Drop those flags.")
    with _cluster(given) as client:
        options = Coupling(
            **market,
            **method,
            **_reading(given),
            **_running(given, client),
            message_log=given.message_log,
        )
        ds = study(net, options, given.samples, given.seed, lambda ds: _deliver(ds, given.output))
    _deliver(ds, given.output)
    return 0 if ds["converged"] else NOT_CONVERGED


def series(given: Namespace) -> int:
    return _in_batches(given, run_series, [])


def compare(given: Namespace) -> int:
    from coupling.cli.designs import typed_design  # so that the other commands start sooner
    from coupling.comparison.compare import compare as compared

    designs = given.design and [typed_design(own) for own in given.design]
    chosen = _chosen(given, "redispatch", "markup", "actual")
    return _in_batches(given, partial(compared, designs=designs, **chosen), [given.actual])


def _in_batches(given: Namespace, clear: Callable[..., xr.Dataset], inputs: list[Any]) -> int:
    """A run that has an output keeps a checkpoint beside it until it is done."""
    _check_outputs([(given.output, RESULT)], _input_files(given) + inputs)
    if given.step is not None and given.mechanism != "paper" and given.advance is None:
        given.advance, given.step = int(given.step) if given.step % 1 == 0 else given.step, None
    windows = {"horizon": given.horizon, "step": given.advance, "carry": given.carry}
    net, market, method = _inputs(given)
    checkpoint = given.checkpoint or (given.output and f"{given.output}.checkpoint")
    with _cluster(given) as client:
        running: dict[str, Any] = _running(given, client) | {"checkpoint": checkpoint}
        ds = clear(net, **_reading(given), **windows, **running, **market, **method)
    if given.output:
        save_result(ds, given.output)
    if given.output and not given.checkpoint:
        discard(Path(checkpoint))
    _print_summary(ds, given.output)
    statuses = set(ds["status"].values.ravel())
    if statuses == {"infeasible"}:
        return INFEASIBLE
    return FAILED if "failed" in statuses else NOT_CONVERGED if "not_converged" in statuses else 0


def screen(given: Namespace) -> int:
    _check_outputs([(given.output, RESULT)], [given.network, given.result])
    logging.getLogger("pandapower").setLevel(logging.ERROR)
    net = load_network(given.network, encoding=given.encoding)
    ds = screened(net, load_result(given.result), **_chosen(given, *SECURITY))
    if given.output:
        save_result(ds, given.output)
    _print_sections(security_sections(ds), given.output)
    return 0


def report(given: Namespace) -> int:
    from coupling.report.page import PAGE, report_page  # matplotlib is slow to import

    output = given.output or Path(given.result).with_suffix(".html")
    _check_outputs([(output, PAGE)], [given.result])
    ds = load_result(given.result)
    if given.timezone is not None:
        check_zone(given.timezone)
        if ds.attrs.get("timezone") != "UTC":
            raise InputError(f"The times of {given.result} have no zone. Drop --timezone.")
        ds = ds.assign_attrs(local_timezone=given.timezone)
    page = report_page(ds)
    with replacing(output, PAGE) as draft:
        draft.write_text(page, encoding="utf-8")
    print(f"Wrote {output}")
    return 0


def export(given: Namespace) -> int:
    output = given.output or Path(given.result).with_suffix(".xlsx")
    tables = exported(load_result(given.result), output)
    print(f"Wrote {output}: {', '.join(tables)}")
    return 0


def networks(_: Namespace) -> int:
    print("Bundled:")
    for name, description in BUNDLED.items():
        print(f"  {name:14}{description}")
    print("\nWith the extra of its name:")
    print(f"  {'rts-gmlc':14}73 buses, three areas, wind, sun and a battery")
    print("\nFrom pandapower.networks (most have one area: add --areas 3, say):")
    print(
        textwrap.fill(
            ", ".join(sorted(pandapower_cases())), 98, initial_indent="  ", subsequent_indent="  "
        )
    )
    return 0


def _input_files(given: Namespace) -> list[Any]:
    return [given.network, given.areas, given.profiles, given.update, given.day_ahead]


def _check_outputs(outputs: list[tuple[Any, Kind]], inputs: list[Any]) -> None:
    """Before any work is done: each output can be written, and would destroy no input."""
    taken = {
        Path(path).expanduser().resolve()
        for path in inputs
        if path and Path(path).expanduser().is_file()
    }
    for output, kind in outputs:
        if output is None:
            continue
        if writable(output) in taken:
            raise InputError(
                f"{output} is already an input or output of this command. Choose another name."
            )
        taken.add(writable(output, kind))


def _chosen(given: Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(given, name) for name in names if getattr(given, name) is not None}


def _inputs(given: Namespace) -> tuple[Any, dict[str, Any], dict[str, Any]]:
    """The net, the market's keywords and the mechanism's."""
    logging.getLogger("pandapower").setLevel(logging.ERROR)
    market, options = _chosen(given, *MARKET, *SECURITY), _chosen(given, *_OPTIONS)
    name = given.mechanism or "offers"
    if given.day_ahead not in (None, "joint", "coupled", "net") and Path(given.day_ahead).suffix:
        market["day_ahead"] = load_result(given.day_ahead)
    if given.uncertainty == "distribution-free":
        market["uncertainty"] = DistributionFree()
    known = [field.name for field in fields(MECHANISMS[name])] if name in MECHANISMS else []  # type: ignore[arg-type]
    if foreign := [option for option in options if option not in known]:
        flag = foreign[0].replace("_", "-")
        raise InputError(
            f"--{flag} is no option of --mechanism {name}. See `--help` for whose it is."
        )
    method = {
        "mechanism": MECHANISMS[name](**options) if options else name,
        **_chosen(given, "max_rounds", "start"),
    }
    split_keywords(market | method)  # a wrong setting is told before a large file is read
    net = load_network(given.network, encoding=given.encoding)
    if given.areas is not None:
        market["areas"] = _areas(given.areas, net, given.encoding)
    return net, market, method


def _areas(text: str, net: pandapowerNet, encoding: str | None) -> Any:
    if text in net.bus:
        return text
    if text.removeprefix("-").isdecimal():
        return int(text)
    is_file = Path(text).suffix or Path(text).is_file()
    return read_area_table(text, encoding) if is_file else text


def _reading(given: Namespace) -> dict[str, Any]:
    columns: dict[str, list[str]] = {}
    for heading, target in given.column or ():
        columns.setdefault(heading, []).append(target)
    chosen = {name: getattr(given, name) for name in described(Forecasts) if name != "columns"}
    return chosen | {"columns": columns or None}


def _running(given: Namespace, client: Any) -> dict[str, Any]:
    progress = sys.stderr.isatty() if given.progress is None else given.progress
    wait_s = WAIT_S if given.wait is None else given.wait
    return {"client": client, "progress": progress, "wait_s": wait_s}


@contextmanager
def _cluster(given: Namespace) -> Iterator[Any]:
    if given.workers is None and given.scheduler is None:
        yield None
        return
    from distributed import Client, LocalCluster  # slow to import

    if given.scheduler is not None:
        try:
            client = Client(given.scheduler, timeout=10, set_as_default=False)
        except Exception as error:  # Dask raises all kinds, by the address's scheme
            if given.scheduler.startswith(("tls:", "wss:")):
                raise WorkerError(
                    f"No secure connection to {given.scheduler} could be made. Check the address, "
                    "and set distributed.comm.tls in Dask's configuration: ca-file, and the "
                    "client's cert and key."
                ) from error
            raise WorkerError(
                f"No Dask scheduler answers at {given.scheduler}. Check the address."
            ) from error
        with client:
            yield client
        return
    check_count("--workers", given.workers)
    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
    }
    with (
        LocalCluster(
            n_workers=given.workers, threads_per_worker=1, silence_logs=logging.CRITICAL, **loopback
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        client.run(ignore_interrupts)
        yield client


def ignore_interrupts() -> None:
    """For local workers: Ctrl-C reaches them too, but it is the command that shuts them down."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _deliver(ds: xr.Dataset, output: str | None) -> None:
    if output is not None:
        save_result(ds, output)
    _print_summary(ds, output)


def _print_summary(ds: xr.Dataset, output: str | None) -> None:
    print(headline(ds))
    _print_sections(sections(ds), output)


def _print_sections(parts: list[Section], output: str | None) -> None:
    width = min(shutil.get_terminal_size((100, 24)).columns, 100)
    for section in parts:
        if section.is_detail:
            continue
        paragraphs = section.sentences if section.is_alert else [" ".join(section.sentences)]
        print(
            f"\n{section.title.upper()}", *(textwrap.fill(p, width) for p in paragraphs), sep="\n"
        )
        if section.table and section.table.rows:
            print(textwrap.indent(section.table.as_text(), "  "))
    print(f"\nWrote {output}" if output else "\nNothing was saved: add -o FILE.nc to keep it.")
