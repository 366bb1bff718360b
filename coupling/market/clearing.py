"""The two ways to clear a net: by a mechanism between its areas, and by one operator."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import xarray as xr

from coupling.coordinator.choice import CENTRAL, Method
from coupling.errors import InputError, NotConvergedWarning, ResultWarning, warn
from coupling.files.reading import Forecasts
from coupling.grid.data import Grid
from coupling.grid.profiles import Profiles
from coupling.keywords import about, takes
from coupling.market.horizons import Horizons, check_size, naming_periods, with_forecasts
from coupling.market.hosting import Hosting, rounds_shown
from coupling.market.preparing import checked_grid, for_method
from coupling.market.real_time import Figures, Scheduled
from coupling.market.separate import couple_separately
from coupling.market.session import Session
from coupling.model.horizon import State
from coupling.model.settings import Settings, are_separate
from coupling.progress import MEANING, report, showing
from coupling.results.attributes import attributes
from coupling.results.dataset import result_values
from coupling.results.joining import Result
from coupling.results.linked import presented
from coupling.results.outputs import replacing, sealed_at_end
from coupling.results.real_time import unknown_figures, with_realised
from coupling.transport.cluster import WAIT_S, Cluster

if TYPE_CHECKING:
    from pandapower import pandapowerNet

MESSAGE_LOG = sealed_at_end(
    "message log", (".jsonl", ".json", ".txt"), ', "sha256": "%s"}\n', ending=b"}\n"
)


@dataclass(frozen=True, kw_only=True)
class Clearing(Forecasts, Settings):
    """All keywords of `clear_centrally`."""

    progress: bool | None = field(default=None, metadata=about(MEANING))

    def __post_init__(self) -> None:
        Settings.__post_init__(self)
        Forecasts.__post_init__(self)


@dataclass(frozen=True, kw_only=True)
class Coupling(Method, Clearing):
    """All keywords of `couple`."""

    progress: bool | Callable[[int, float], None] | None = field(  # type: ignore[assignment]
        default=None,
        metadata=about(f"{MEANING} Or a function of each round's number and its mismatch in MW."),
    )
    client: Any = field(
        default=None, metadata=about("A `dask.distributed.Client`, to run each area on a worker.")
    )
    wait_s: float = field(
        default=WAIT_S, metadata=about("How long to wait while that cluster has no workers.")
    )
    message_log: str | os.PathLike[str] | None = field(
        default=None,
        metadata=about("A file for all that each area received and disclosed, as JSON lines."),
    )

    def __post_init__(self) -> None:
        Clearing.__post_init__(self)
        Method.__post_init__(self)


@takes(Coupling)
def couple(net: pandapowerNet | Mapping[Any, pandapowerNet], options: Coupling) -> xr.Dataset:
    """Clear the day-ahead market, then couple the areas' intraday markets. The net is not changed.

    `net` may also be `{area: net}`, with each operator's own net, as `split` gives them. Each
    table, such as `profiles`, may then be `{area: table}` too.

    "Per area" takes one value, or `{area: value}`; an area that is left out gets the default.

    Raises:
        InputError: The net or a setting can't be used. All faults of the net are listed.
        InfeasibleError: The forecast or the reserve can't be met.
    """
    if options.options is None:
        raise InputError("'central' is no mechanism of couple. Call clear_centrally instead.")
    options = for_method(options, options).for_actual(options.actual)
    if are_separate(net) and (options := options.for_net(net)).is_coupled:
        with hosted(options) as hosting:
            grid, result, realised = couple_separately(net, options, options, options, hosting)
        return datasets(grid, result, options, realised)[1]
    with cleared_market(net, options) as market:
        return market.ds


@takes(Clearing)
def clear_centrally(net: pandapowerNet, settings: Clearing) -> xr.Dataset:
    """The paper's benchmark: the same market, cleared by one operator who knows every area.

    The errors and the dataset are those of `couple`.
    """
    joint = settings.for_net(None)  # one operator clears the day-ahead market too
    with cleared_market(net, Coupling(**vars(joint), mechanism=CENTRAL)) as market:
        return market.ds


class ClearedMarket(NamedTuple):
    """`flat` is the result along the grid's own labels, and `ds` as users get it."""

    session: Session
    grid: Grid
    flat: xr.Dataset
    ds: xr.Dataset


@contextmanager
def intraday_market(
    net: pandapowerNet, options: Clearing, method: Method, hosting: Hosting
) -> Iterator[tuple[Horizons, Grid, Profiles]]:
    """Clear the day-ahead market. Gives what clears the next, the intraday grid and its rows."""
    grid = checked_grid(net, options, method, options.has_periods)
    grid, rows = with_forecasts(grid, options, options, method, options.has_periods)
    check_size(grid, len(rows.periods), method)
    rows.check_steps()
    with Horizons(grid, options, method, hosting) as horizons:
        before = State.of(grid)
        report("day-ahead market")
        market = horizons.intraday(rows, horizons.day_ahead(rows, before), before)
        for note in market.notes[len(grid.notes) :]:
            warn(note)
        with naming_periods(market.periods, market.operators):
            yield horizons, market, rows


@contextmanager
def hosted(options: Coupling) -> Iterator[Hosting]:
    """Where a run's operators are, and who follows them."""
    cluster = None if options.client is None else Cluster(options.client, options.wait_s)
    callback, progress = (
        (options.progress, False) if callable(options.progress) else (None, options.progress)
    )
    with showing(progress, "reading"), logging_to(options.message_log) as log:
        yield Hosting(cluster, True, rounds_shown(callback), log)


@contextmanager
def cleared_market(net: pandapowerNet, options: Coupling) -> Iterator[ClearedMarket]:
    """Clear a net, and warn of what deserves it. The session stays open for any analysis."""
    options = for_method(options, options).for_net(net).for_actual(options.actual)
    with (
        hosted(options) as hosting,
        intraday_market(net, options, options, hosting) as (horizons, grid, rows),
    ):
        session, realised = horizons.session(grid), list[Figures]()
        report("round 1" if options.options else "intraday market")
        result = session.intraday(grid)
        if rows.actual and result.feasible:
            report("balancing in real time")
            realised = horizons.real_time(Scheduled(grid, result.outcome, rows)).figures()
        yield ClearedMarket(session, grid, *datasets(grid, result, options, realised))


def datasets(
    grid: Grid, result: Result, options: Coupling, realised: list[Figures]
) -> tuple[xr.Dataset, xr.Dataset]:
    """A result along the grid's own labels, and as users get it. It warns of what it holds."""
    values = result_values(grid, result, options.factories(grid.operators))
    for finding in values["warnings"].splitlines()[len(grid.notes) :]:
        warn(finding, ResultWarning)
    if not result.converged:
        warn(message := stopped_early(grid, result, options), NotConvergedWarning)
        values["warnings"] = f"{message}\n{values['warnings']}".strip()
    flat, ds = presented(grid, values, attributes(grid, options, options), options)
    if options.balancing:
        net = grid.first_period
        assert net
        ds = with_realised(ds, net, realised or [unknown_figures(net)] * grid.period_count)
    return flat, ds


def stopped_early(grid: Grid, result: Result, method: Method) -> str:
    """What an unconverged result is, and is not."""
    opening = (
        f"The {method.attributes()['mechanism']} mechanism did not converge in "
        f"{len(result.rounds)} rounds."
    )
    if result.feasible:
        above = (result.outcome.cost.sum() - result.lower_bound) / grid.duration_h.sum()
        proof = (
            f"at most {above:,.2f} per hour above the optimum"
            if math.isfinite(above)
            else "with no bound yet on the optimum"
        )
        state = (
            f"The result is the best feasible schedule so far on which all areas agree, {proof}; "
            "its prices are provisional."
        )
    else:
        kind = "secure" if grid.is_secured else "feasible"
        state = (
            f"There is no {kind} schedule yet on which all areas agree: the result is the last "
            f"round's, with a mismatch of {result.mismatch_mw:.3g} MW."
        )
    return f"{opening} {state} Raise max_rounds to go on."


@contextmanager
def logging_to(path: str | os.PathLike[str] | None) -> Iterator[Callable[[Any], None] | None]:
    """A function that writes an entry of a message log, or None if there is no path."""
    if path is None:
        yield None
        return
    with (
        replacing(path, MESSAGE_LOG) as draft,
        draft.open("w", encoding="utf-8", newline="\n") as file,
    ):
        yield lambda entry: print(json.dumps(entry, ensure_ascii=False), file=file)
