"""The two ways to clear a net: by a mechanism between its areas, and by one operator."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import xarray as xr
from tqdm.auto import tqdm

from coupling.areas.cluster import WAIT_S, Cluster
from coupling.errors import InputError, NotConvergedWarning, warn
from coupling.grid.data import Grid
from coupling.keywords import about, takes
from coupling.market.session import Session, checked_grid
from coupling.mechanisms.choice import CENTRAL, Method
from coupling.mechanisms.loop import Round
from coupling.model.settings import Settings
from coupling.results.attributes import attributes
from coupling.results.dataset import result_values
from coupling.results.joining import Cleared
from coupling.results.outputs import Kind, holds, replacing
from coupling.results.schema import to_dataset

if TYPE_CHECKING:
    from pandapower import pandapowerNet

Progress = bool | Callable[[int, float], None]
MESSAGE_LOG = Kind("message log", (".jsonl", ".json", ".txt"), holds(b'"received": {"kind": '))


@dataclass(frozen=True, kw_only=True)
class Coupling(Method, Settings):
    """All keywords of `couple`."""

    progress: Progress = field(
        default=False,
        metadata=about(
            "True for a progress line, or a function of the round and its mismatch in MW."
        ),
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
        Settings.__post_init__(self)
        Method.__post_init__(self)


@takes(Coupling)
def couple(net: pandapowerNet, options: Coupling) -> xr.Dataset:
    """Clear the day-ahead market, then couple the areas' intraday markets. The net is not changed.

    "Per area" takes one value, or `{area: value}`; an area that is left out gets the default.

    Raises:
        InputError: The net or a setting can't be used. All faults of the net are listed.
        InfeasibleError: The forecast or the reserve can't be met.
    """
    if options.options is None:
        raise InputError("'central' is no mechanism of couple. Call clear_centrally instead.")
    with cleared_market(net, options) as (_, _, ds):
        return ds


@takes(Settings)
def clear_centrally(net: pandapowerNet, settings: Settings) -> xr.Dataset:
    """The paper's benchmark: the same market, cleared by one operator who knows every area.

    The errors and the dataset are those of `couple`.
    """
    with cleared_market(net, Coupling(**vars(settings), mechanism=CENTRAL)) as (_, _, ds):
        return ds


@contextmanager
def cleared_market(
    net: pandapowerNet, options: Coupling, for_audit: bool = False
) -> Iterator[tuple[Session, Grid, xr.Dataset]]:
    """Clear a net, and warn of what deserves it. The session stays open for any analysis."""
    grid, display = checked_grid(net, options, options), _Display(options.progress)
    cluster = None if options.client is None else Cluster(options.client, options.wait_s)
    with Session(grid, options, cluster, pulse=display.pulse, for_audit=for_audit) as session:
        with closing(display), _logging(options.message_log) as log:
            grid = session.day_ahead(grid, options)
            cleared = session.intraday(grid, display.watch, log)
        values = result_values(grid, cleared, session.factories)
        for finding in values["warnings"].splitlines()[len(grid.notes) :]:
            warn(finding)
        if not cleared.converged:
            warn(message := stopped_early(cleared, options), NotConvergedWarning)
            values["warnings"] = f"{message}\n{values['warnings']}".strip()
        yield session, grid, to_dataset(values, attributes(grid, options, options))


def stopped_early(cleared: Cleared, method: Method) -> str:
    """What an unconverged result is, and is not."""
    opening = (
        f"The {method.attributes()['mechanism']} mechanism did not converge in "
        f"{len(cleared.rounds)} rounds."
    )
    if cleared.feasible:
        above = cleared.outcome.cost.sum() - cleared.lower_bound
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
        state = (
            "There is no feasible schedule yet on which all areas agree: the result is the last "
            f"round's, with a mismatch of {cleared.mismatch_mw:.3g} MW."
        )
    return f"{opening} {state} Raise max_rounds to go on."


class _Display:
    """Tells a function of each round, or keeps a line going, also within a long round."""

    def __init__(self, progress: Progress) -> None:
        self._tell, self._round = progress if callable(progress) else None, 0
        line = "round {n}{postfix} [{elapsed}]"
        shown = not self._tell and bool(progress)
        self._bar = tqdm(bar_format=line, initial=1, leave=False, miniters=0) if shown else None

    def watch(self, result: Round) -> None:
        self._round += 1
        if self._tell:
            self._tell(self._round, result.mismatch_mw)
        elif self._bar is not None and not result.converged:
            self._bar.set_postfix_str(f"mismatch {result.mismatch_mw:.3g} MW", refresh=False)
            self._bar.update()

    def pulse(self) -> None:
        if self._bar is not None:
            self._bar.update(0)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


@contextmanager
def _logging(path: str | os.PathLike[str] | None) -> Iterator[Callable[[Any], None] | None]:
    if path is None:
        yield None
        return
    with replacing(path, MESSAGE_LOG) as draft, draft.open("w", encoding="utf-8") as file:
        yield lambda entry: print(json.dumps(entry, ensure_ascii=False), file=file)
