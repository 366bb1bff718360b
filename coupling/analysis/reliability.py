"""Whether a schedule's reserve holds when demand departs from the forecast."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special
from tqdm.auto import tqdm

from coupling.checks import check_count, check_number
from coupling.errors import Faults
from coupling.grid.data import Grid
from coupling.labelled import Array, incidence
from coupling.model.redispatch import Redispatch
from coupling.model.reserve import by_node
from coupling.model.uncertainty import Errors, checked_frame
from coupling.results.restore import (
    Restored,
    refuse_black_boxes,
    restore,
    restored_periods,
    warn_if_unsettled,
)
from coupling.results.schema import RELIABILITY, storable, to_dataset
from coupling.solver.threads import single_threaded_algebra

if TYPE_CHECKING:
    from pandapower import pandapowerNet

MOST_SAMPLES = 10_000_000
_SAMPLES_PER_BATCH = 1000


def stress_test(
    net: pandapowerNet,
    ds: xr.Dataset,
    *,
    samples: int | pd.DataFrame = 10_000,
    seed: int = 0,
    confidence: float = 0.95,
    progress: bool = False,
) -> xr.Dataset:
    """How often, and by how much, each area can't serve its demand from its schedule.

    `samples` is a number of draws from each area's model of errors, or your own forecast errors in
    MW, labelled as for `Empirical`. Along `scope`, "total" compares an area's demand with its
    supply less exports. "network" also respects every branch limit: units may fall from their
    schedule but not rise above it, and each area's net export is held.

    The result has `shortfall_probability` with the two ends of its Clopper-Pearson interval, and
    `expected_unserved_mw`. `progress` shows the time left. Of a result along `time`, each period
    is tested by itself, on the same draws.

    `seed` fixes the draws, and `confidence` is that of the intervals.
    """
    check_number("confidence", confidence, lambda v: 0 < v < 1, "between 0 and 1")
    check_count("seed", seed, least=0)
    count = len(samples) if isinstance(samples, pd.DataFrame) else samples
    check_count("samples, a number or a DataFrame's rows,", count, most=MOST_SAMPLES)
    if isinstance(ds, xr.Dataset) and "cost" in ds and ds["cost"].dims == ("time",):
        results = restored_periods(net, ds, "stress_test")
    else:
        results = iter([restore(net, ds, "stress_test")])
    parts = []
    for k, result in enumerate(results):
        refuse_black_boxes(result, "stress_test")
        if not result.ds["feasible"] and not k:
            warn_if_unsettled(result.ds, "the areas' schedules don't quite fit together")
        parts.append(stressed(result, samples, seed, confidence, progress))
    if "time" not in ds.dims:
        return parts[0]
    joined = xr.concat(parts, "time", list(RELIABILITY), "minimal", "override", join="exact")
    return storable(
        joined.assign_coords(time=ds["time"].variable).assign(duration_h=ds["duration_h"].variable)
    )


@single_threaded_algebra()
def stressed(
    result: Restored,
    samples: int | pd.DataFrame,
    seed: int,
    confidence: float = 0.95,
    progress: bool = False,
) -> xr.Dataset:
    """The stress test of one period."""
    grid, ds, outcome = result
    redispatch = Redispatch(grid, outcome)
    in_area = incidence(grid.area_index, len(grid.area)).T
    reserve = grid.spare_mw(outcome.p_mw, outcome.flow_mw)
    noise = 1e-6 * grid.typical_mw + (float(ds["mismatch_mw"]) if ds["feasible"] else 0.0)
    shortfalls, unserved = np.zeros((2, 2, len(grid.area)))  # each by (scope, area)
    count = 0
    for errors in _with_progress(_sampled_errors(grid, ds, samples, seed), samples, progress):
        total = np.maximum(errors @ in_area - reserve, 0)
        network = np.maximum(redispatch.unserved_mw(grid.demand_mw + errors), total)
        shortfall_mw = np.stack([total, network])  # (scope, sample, area)
        shortfalls += (shortfall_mw > noise).sum(axis=1)
        unserved += (shortfall_mw * (shortfall_mw > noise)).sum(axis=1)
        count += len(errors)
    low, high = _clopper_pearson(shortfalls, count, confidence)
    values = {
        "area": ds["area"].values,
        "scope": np.array(["total", "network"]),
        "shortfall_probability": shortfalls / count,
        "shortfall_probability_low": low,
        "shortfall_probability_high": high,
        "expected_unserved_mw": unserved / count,
        "area_risk": ds["area_risk"].values,
    }
    return to_dataset(values, ds.attrs | {"samples": count, "seed": seed, "confidence": confidence})


def _clopper_pearson(events: Array, trials: int, confidence: float) -> tuple[Array, Array]:
    """The two ends of the exact confidence interval of a binomial probability."""
    tail = (1 - confidence) / 2
    low = special.betaincinv(events.clip(1), trials - events + 1, tail)
    high = special.betaincinv(events + 1, (trials - events).clip(1), 1 - tail)
    return np.where(events > 0, low, 0.0), np.where(events < trials, high, 1.0)


def _with_progress(batches: Iterator[Array], samples: Any, progress: bool) -> Iterator[Array]:
    total = len(samples) if isinstance(samples, pd.DataFrame) else samples
    with tqdm(total=total, unit="sample", disable=not progress, delay=1, leave=False) as bar:
        for batch in batches:
            yield batch
            bar.update(len(batch))


def _sampled_errors(grid: Grid, ds: xr.Dataset, samples: Any, seed: int) -> Iterator[Array]:
    """Batches (sample, node) of errors of net demand. The areas' draws are independent."""
    if isinstance(samples, pd.DataFrame):
        table = by_node(grid, checked_frame(samples, "samples"), faults := Faults())
        faults.raise_if_any()
        yield from np.split(table[0], range(_SAMPLES_PER_BATCH, len(samples), _SAMPLES_PER_BATCH))
        return
    random, models = np.random.default_rng(seed), []
    for k, kind in enumerate(ds["area_uncertainty"].values):
        in_area = grid.area_index == k
        is_complete = ~np.isnan(grid.error_mw[:, in_area]).any(axis=1)
        rows = grid.error_mw[is_complete][:, in_area]
        model = Errors(rows, grid.independent_error_mw[in_area], kind == "empirical")
        models.append((in_area, model))
    for start in range(0, samples, _SAMPLES_PER_BATCH):
        batch = np.zeros((min(_SAMPLES_PER_BATCH, samples - start), len(grid.node)))
        for in_area, model in models:
            batch[:, in_area] = model.draw(len(batch), random)
        yield batch
