"""What each subcommand of `coupling` does. Each returns its exit code."""

from __future__ import annotations

import logging
import shutil
import sys
import textwrap
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from typing import Any

import xarray as xr

import coupling
from coupling.batch.checkpoint import discard
from coupling.batch.points import split_keywords
from coupling.cli import FAILED, INFEASIBLE, NOT_CONVERGED, ignore_interrupts
from coupling.errors import CouplingWarning, InputError, WorkerError
from coupling.grid.areas import read_area_table
from coupling.grid.files import BUNDLED, pandapower_cases
from coupling.mechanisms.choice import CENTRAL, MECHANISMS
from coupling.results.netcdf import replacing, writable
from coupling.results.report import report_page
from coupling.results.schema import BENCHMARK, storable, variable
from coupling.results.summary import headline, sections
from coupling.settings import check_count

_MARKET = ("cv", "correlation", "risk", "window_min", "day_ahead", "reserve", "value_of_lost_load")
_OPTIONS = ("gap", "step", "beta", "capacity_rule")


def run(given: Namespace) -> int:
    _check_outputs([given.output, given.message_log], [given.network, given.areas])
    check_count("--samples", given.samples or 0, least=0)
    check_count("--seed", given.seed, least=0)
    net, market, method = _inputs(given)
    if method["mechanism"] == CENTRAL:
        if given.message_log or given.workers or given.scheduler:
            raise InputError("The central benchmark has no messages or workers. Drop those flags.")
        ds = central = coupling.clear_centrally(net, **market)
    else:
        with _cluster(given) as client:
            extras = {
                "client": client,
                "progress": _progress(given),
                "message_log": given.message_log,
            }
            ds = coupling.couple(net, **market, **method, **extras)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CouplingWarning)  # they would only repeat the first
        if method["mechanism"] != CENTRAL:
            central = coupling.clear_centrally(net, **market)
        parts = [ds, coupling.settle(net, ds), coupling.audit(net, ds)]
        samples = _samples(ds.sizes["bus"]) if given.samples is None else given.samples
        if samples and ds["feasible"]:
            parts.append(coupling.stress_test(net, ds, samples=samples, seed=given.seed))
    ds = xr.merge(parts, compat="override", join="exact", combine_attrs="no_conflicts")
    ds = ds.assign(
        {name: variable(name, central[name.removeprefix("central_")].values) for name in BENCHMARK}
    )
    _deliver(storable(ds), given.output)
    return 0 if ds["converged"] else NOT_CONVERGED


def series(given: Namespace) -> int:
    _check_outputs([given.output], [given.network, given.areas, given.profiles])
    net, market, method = _inputs(given)
    checkpoint = Path(given.checkpoint or f"{given.output}.checkpoint")
    reading = {
        name: getattr(given, name) for name in ("timezone", "dayfirst", "allow_gaps", "encoding")
    }
    with _cluster(given) as client:
        running = {"client": client, "checkpoint": checkpoint, "progress": _progress(given)}
        ds = coupling.run_series(net, given.profiles, **reading, **running, **market, **method)
    coupling.save_result(ds, given.output)
    if not given.checkpoint:
        discard(checkpoint)
    _print_summary(ds, given.output)
    statuses = set(ds["status"].values)
    if statuses == {"infeasible"}:
        return INFEASIBLE
    return FAILED if "failed" in statuses else NOT_CONVERGED if "not_converged" in statuses else 0


def report(given: Namespace) -> int:
    output = given.output or Path(given.result).with_suffix(".html")
    _check_outputs([output], [given.result])
    page = report_page(coupling.load_result(given.result))
    with replacing(output) as draft:
        draft.write_text(page, encoding="utf-8")
    print(f"Wrote {output}")
    return 0


def networks(_: Namespace) -> int:
    print("Bundled:")
    for name, description in BUNDLED.items():
        print(f"  {name:14}{description}")
    print("\nFrom pandapower.networks (most have one area: add --areas 3, say):")
    print(
        textwrap.fill(
            ", ".join(sorted(pandapower_cases())), 98, initial_indent="  ", subsequent_indent="  "
        )
    )
    return 0


def _check_outputs(outputs: list[Any], inputs: list[Any]) -> None:
    """Before any work is done: each output can be written, and would destroy no input."""
    taken = {
        Path(path).expanduser().resolve()
        for path in inputs
        if path and Path(path).expanduser().is_file()
    }
    for output in outputs:
        if output is None:
            continue
        if writable(output) in taken:
            raise InputError(
                f"{output} is already an input or output of this command. Choose another name."
            )
        taken.add(writable(output))


def _inputs(given: Namespace) -> tuple[Any, dict[str, Any], dict[str, Any]]:
    """The net, the market's keywords and the mechanism's."""

    def chosen(names: tuple[str, ...]) -> dict[str, Any]:
        return {name: getattr(given, name) for name in names if getattr(given, name) is not None}

    logging.getLogger("pandapower").setLevel(logging.ERROR)
    market, name, options = chosen(_MARKET), given.mechanism or "offers", chosen(_OPTIONS)
    if given.uncertainty == "distribution-free":
        market["uncertainty"] = coupling.DistributionFree()
    known = [field.name for field in fields(MECHANISMS[name])] if name in MECHANISMS else []  # type: ignore[arg-type]
    if foreign := [option for option in options if option not in known]:
        flag = foreign[0].replace("_", "-")
        raise InputError(
            f"--{flag} is no option of --mechanism {name}. See `--help` for whose it is."
        )
    method = {
        "mechanism": MECHANISMS[name](**options) if options else name,
        **chosen(("max_rounds", "start")),
    }
    split_keywords(market | method)  # a wrong setting is told before a large file is read
    net = coupling.load_network(given.network)
    if given.areas is not None:
        market["areas"] = _areas(given.areas, net, given.encoding)
    return net, market, method


def _areas(text: str, net: Any, encoding: str | None) -> Any:
    if text in net.bus:
        return text
    if text.removeprefix("-").isdecimal():
        return int(text)
    is_file = Path(text).suffix or Path(text).is_file()
    return read_area_table(text, encoding) if is_file else text


def _samples(buses: int) -> int:
    """Each sample is a redispatch of the whole grid, so a large one gets fewer."""
    return min(2000, max(50, 10 * (60_000 // buses)))


def _progress(given: Namespace) -> bool:
    return sys.stderr.isatty() if given.progress is None else given.progress


@contextmanager
def _cluster(given: Namespace) -> Iterator[Any]:
    if given.workers is None and given.scheduler is None:
        yield None
        return
    from distributed import Client, LocalCluster  # slow to import

    if given.scheduler is not None:
        try:
            client = Client(given.scheduler, timeout=10, set_as_default=False)
        except (OSError, ValueError) as error:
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


def _deliver(ds: xr.Dataset, output: str | None) -> None:
    if output is not None:
        coupling.save_result(ds, output)
    _print_summary(ds, output)


def _print_summary(ds: xr.Dataset, output: str | None) -> None:
    width = min(shutil.get_terminal_size((100, 24)).columns, 100)
    print(headline(ds))
    for section in sections(ds):
        print(f"\n{section.title.upper()}\n{textwrap.fill(' '.join(section.sentences), width)}")
        if section.table and section.table.rows:
            print(textwrap.indent(section.table.as_text(), "  "))
    print(f"\nWrote {output}" if output else "\nNothing was saved: add -o FILE.nc to keep it.")
