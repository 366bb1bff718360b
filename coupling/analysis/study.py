"""One market with every analysis of it, from one reading of the net and one set of models."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr

from coupling.analysis.audit import audited
from coupling.analysis.reliability import StressTest, stress_test
from coupling.analysis.settlement import Settler
from coupling.market.clearing import Coupling, cleared_market
from coupling.market.session import from_optimum
from coupling.progress import counting, report, set_aside
from coupling.results.dataset import result_values
from coupling.results.linked import along_periods, split_by_period
from coupling.results.restore import restore_on_grid
from coupling.results.schema import BENCHMARK, storable, to_dataset, variable

if TYPE_CHECKING:
    from pandapower import pandapowerNet


class Draws(NamedTuple):
    """Of the stress test."""

    samples: int | None
    seed: int
    outage_rate: float = 0.0


def study(
    net: pandapowerNet,
    options: Coupling,
    draws: Draws,
    keep: Callable[[xr.Dataset], None],
) -> xr.Dataset:
    """The result with the central benchmark, the settlement, the audit and the stress test.

    Each sample is a redispatch of the whole grid, so by default a large one gets fewer. After
    Ctrl-C, `keep` gets the market with the analyses that are done.
    """
    with cleared_market(net, options) as (session, grid, ds, presented_ds):
        parts = [presented_ds]
        try:
            report("the central benchmark")
            result, optimum = restore_on_grid(grid, ds, presented_ds), session.optimum(grid)
            central = result_values(grid, from_optimum(grid, optimum), session.factories)
            values = {name: central[name.removeprefix("central_")] for name in BENCHMARK}
            result_arrays = {str(name): array.values for name, array in ds.variables.items()}
            report("the market without trade")
            values |= Settler(session).settle(grid, result_arrays, result.outcome)
            parts.append(along_periods(grid, to_dataset(values, ds.attrs)))
            if grid.is_linked:
                costs = split_by_period(grid.periods, central, ())[0]["cost"]
                parts[-1]["central_cost"] = variable("central_cost", costs, ("time",))
            report("the audit")
            is_same = np.array_equal(result.outcome.on, optimum.outcome.on, equal_nan=True)
            same_units = optimum if is_same else session.benchmark.as_committed(result.grid)
            parts.append(along_periods(grid, audited(result, session.split, same_units)))
            samples = _usual_samples(len(grid.bus)) if draws.samples is None else draws.samples
            if samples and ds["feasible"]:
                report("the stress test")
                test: dict[str, Any] = draws._asdict() | {"samples": samples}
                if grid.is_linked:
                    parts.append(stress_test(net, presented_ds, **test))
                else:
                    with counting(samples, "sample"):
                        parts.append(StressTest(**test).of(result))
        except KeyboardInterrupt:
            with set_aside():
                keep(_merged(parts))
            raise
    return _merged(parts)


def _usual_samples(buses: int) -> int:
    """`buses` counts those of all periods."""
    return min(2000, max(50, 10 * (60_000 // buses)))


def _merged(parts: list[xr.Dataset]) -> xr.Dataset:
    return storable(xr.merge(parts, compat="override", join="exact", combine_attrs="no_conflicts"))
