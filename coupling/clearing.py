"""The two ways to clear a net: by a mechanism between its areas, and by one operator."""

from __future__ import annotations

import json
import math
import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from typing import Any

import xarray as xr
from tqdm.auto import tqdm

from coupling.errors import CouplingWarning, InputError, NotConvergedWarning
from coupling.mechanisms.choice import Method
from coupling.mechanisms.joining import Cleared
from coupling.mechanisms.loop import Mechanism, Round
from coupling.model.protocol import MarketFactory
from coupling.model.uncertainty import Uncertainty
from coupling.results.dataset import attributes, result_values
from coupling.results.netcdf import replacing
from coupling.results.schema import to_dataset
from coupling.session import Session, checked_grid
from coupling.settings import Areas, PerArea, Settings

Progress = bool | Callable[[int, float], None]


def couple(
    net: Any,
    *,
    areas: Areas = None,
    cv: PerArea = 0.06,
    correlation: PerArea = 1.0,
    risk: PerArea = 0.05,
    window_min: float = 60.0,
    day_ahead: str = "joint",
    reserve: str = "aggregate",
    uncertainty: Uncertainty | Mapping[Any, Uncertainty] | None = None,
    value_of_lost_load: PerArea | None = None,
    mechanism: str | Mechanism = "offers",
    max_rounds: int | None = None,
    start: str = "day_ahead",
    markets: Mapping[Any, MarketFactory] | None = None,
    progress: Progress = False,
    client: Any = None,
    message_log: str | os.PathLike[str] | None = None,
) -> xr.Dataset:
    """Clear the day-ahead market, then couple the areas' intraday markets. The net is not changed.

    "Per area" takes one value, or `{area: value}`; an area that is left out gets the default.

    Args:
        net: A pandapower net.
        areas: A column of `net.bus`, a mapping from bus to area, or a number of areas to split the
            grid into. By default the column `area`, or else `zone`.
        cv: Per area. Each fixed load and sgen has sigma = cv * abs(p), unless its `sigma_mw` says
            otherwise.
        correlation: Per area. Between any two of those errors in one area.
        risk: Per area. The chance that demand exceeds supply: the paper's t_a.
        window_min: A unit moves at most `ramp_mw_per_min` times this from its day-ahead output.
        day_ahead: "joint" is a DC OPF of the whole grid; "net" takes the net's own `p_mw`.
        reserve: "aggregate" covers each area's total, as in the paper; "deliverable" also carries
            the reserve to the buses that would need it. "as_printed" keeps the paper's
            inequalities, under which an area may dump any amount of power.
        uncertainty: Per area. A `Gaussian` (the default), `Empirical` or `DistributionFree`.
        value_of_lost_load: Per area. The price per MWh at which each bus's load may go unserved, in
            both markets. By default it must be served.
        mechanism: "offers", "admm" or "paper", or an `Offers`, `ADMM` or `Paper` with options.
        max_rounds: By default 200 for offers, 5000 for admm and 3000 for paper. A run that reaches
            it returns with `converged` false, and warns.
        start: "day_ahead", or "flat" for zero flows, angles and prices.
        markets: `{area: factory}`, to put your own `Market` in an area's place.
        progress: True for a progress line, or a function of the round and its mismatch in MW.
        client: A `dask.distributed.Client`, to run each area on a worker.
        message_log: A file for all that each area received and disclosed, as JSON lines.

    Raises:
        InputError: The net or a setting can't be used. All faults of the net are listed.
        InfeasibleError: The forecast or the reserve can't be met.
    """
    settings = Settings(
        areas,
        cv,
        correlation,
        risk,
        window_min,
        day_ahead,
        reserve,
        uncertainty,
        value_of_lost_load,
    )
    method = Method(mechanism, max_rounds, start, markets)
    if method.options is None:
        raise InputError("'central' is no mechanism of couple. Call clear_centrally instead.")
    grid = checked_grid(net, settings, method)
    with (
        closing(_Display(progress)) as display,
        Session(grid, method, client, pulse=display.pulse) as session,
        _logging(message_log) as log,
    ):
        grid = session.day_ahead(grid, settings)
        cleared = session.intraday(grid, display.watch, log)
    if not cleared.converged:
        warnings.warn(stopped_early(cleared, method), NotConvergedWarning, stacklevel=2)
    return _dataset(
        result_values(grid, cleared, session.factories), attributes(grid, settings, method)
    )


def clear_centrally(
    net: Any,
    *,
    areas: Areas = None,
    cv: PerArea = 0.06,
    correlation: PerArea = 1.0,
    risk: PerArea = 0.05,
    window_min: float = 60.0,
    day_ahead: str = "joint",
    reserve: str = "aggregate",
    uncertainty: Uncertainty | Mapping[Any, Uncertainty] | None = None,
    value_of_lost_load: PerArea | None = None,
) -> xr.Dataset:
    """The paper's benchmark: the same market, cleared by one operator who knows every area.

    The keywords, the errors and the dataset are those of `couple`.
    """
    settings = Settings(
        areas,
        cv,
        correlation,
        risk,
        window_min,
        day_ahead,
        reserve,
        uncertainty,
        value_of_lost_load,
    )
    method = Method("central")
    grid = checked_grid(net, settings, method)
    with Session(grid, method) as session:
        grid = session.day_ahead(grid, settings)
        cleared = session.intraday(grid)
    return _dataset(
        result_values(grid, cleared, session.factories), attributes(grid, settings, method)
    )


def _dataset(values: dict[str, Any], attrs: dict[str, Any]) -> xr.Dataset:
    for finding in values["warnings"].splitlines():
        warnings.warn(finding, CouplingWarning, stacklevel=3)
    return to_dataset(values, attrs)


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
    with replacing(path) as draft, draft.open("w", encoding="utf-8") as file:
        yield lambda entry: print(json.dumps(entry, ensure_ascii=False), file=file)
