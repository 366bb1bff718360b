"""Whether a schedule's reserve holds when demand departs from the forecast."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from coupling.analysis.balanced_draws import BalancedDraws, OutageRate, outage_chances
from coupling.analysis.draws import clopper_pearson, drawn_errors
from coupling.checks import check_choice, check_count, check_number
from coupling.errors import InputError
from coupling.labelled import Array, incidence
from coupling.model.redispatch import Redispatch
from coupling.model.settings import BALANCING
from coupling.progress import count_off, counting, shows_progress
from coupling.results.attributes import described_value
from coupling.results.restore import (
    Restored,
    refuse_black_boxes,
    restore,
    restored_periods,
    warn_if_unsettled,
)
from coupling.results.schema import (
    BALANCED_DRAWS,
    RELIABILITY,
    require,
    setting,
    storable,
    to_dataset,
    variable,
)
from coupling.solver.threads import single_threaded_algebra

if TYPE_CHECKING:
    from pandapower import pandapowerNet

MOST_SAMPLES = 10_000_000


@shows_progress("the stress test")
def stress_test(
    net: pandapowerNet,
    ds: xr.Dataset,
    *,
    samples: int | pd.DataFrame = 10_000,
    seed: int = 0,
    confidence: float = 0.95,
    progress: bool | None = None,
    balancing: str | None = None,
    outage_rate: OutageRate = 0.0,
) -> xr.Dataset:
    """How often, and by how much, each area can't serve its demand from its schedule.

    `samples` is a number of draws from each area's model of errors, or your own forecast errors in
    MW, labelled as for `Empirical`. The result has `shortfall_probability` with the two ends of its
    Clopper-Pearson interval, and `expected_unserved_mw`.

    Reserve that is scheduled as energy is tested as it stands. Along `scope`, "total" compares an
    area's demand with its supply less exports. "network" also respects every branch limit: units
    may fall from their schedule but not rise above it, and each area's net export is held.

    If the result has options or had `actual`, or with `balancing` or an `outage_rate`, each draw is
    balanced as in real time instead. There is then only the scope "network", and the result gains
    `lost_load_probability` and `expected_cost`, with their intervals.

    Of a series or a sweep, each market is tested by itself, on the same draws.

    Args:
        seed: It fixes the draws.
        confidence: That of the intervals.
        balancing: "coupled" or "domestic". By default the result's own, and else "coupled", unless
            its options were not traded.
        outage_rate: The chance that a unit trips in a draw: one for all but wind and sun, or a
            mapping such as `{"gen:3": 0.02}`.
    """
    check_number("confidence", confidence, lambda v: 0 < v < 1, "between 0 and 1")
    check_count("seed", seed, least=0)
    count = len(samples) if isinstance(samples, pd.DataFrame) else samples
    check_count("samples, a number or a DataFrame's rows,", count, most=MOST_SAMPLES)
    if balancing is not None:
        check_choice("balancing", balancing, BALANCING)
    require(ds, ("cost",), "stress_test", single=False)
    is_balanced = ds["cost"].size > 1 and "reserve_up_mw" in ds  # so that all points are alike
    test = StressTest(samples, seed, confidence, balancing, outage_rate, is_balanced)
    with counting(count * int(ds["cost"].count()), "sample"):
        if ds["cost"].dims == ("time",):
            return _over_time(net, ds, test)
        if ds["cost"].size > 1 and "status" in ds and "time" not in ds["cost"].dims:
            return _over_points(net, ds, test)
        return test.of(restore(net, ds, "stress_test"), warns=True)


def _over_time(net: pandapowerNet, ds: xr.Dataset, test: StressTest) -> xr.Dataset:
    results = enumerate(restored_periods(net, ds, "stress_test"))
    joined = _joined([test.of(result, warns=not k) for k, result in results], "time")
    return storable(
        joined.assign_coords(time=ds["time"].variable).assign(duration_h=ds["duration_h"].variable)
    )


def _over_points(net: pandapowerNet, ds: xr.Dataset, test: StressTest) -> xr.Dataset:
    """A point that has no schedule gets NaN."""
    dims, parts = ds["cost"].dims, dict[tuple[int, ...], xr.Dataset]()
    for index in map(tuple, np.argwhere(ds["cost"].notnull().values).tolist()):
        point = restore(net, ds.isel(dict(zip(dims, index, strict=True))), "stress_test")
        parts[index] = test.of(point, warns=True)
    if not parts:
        raise InputError("stress_test needs a market that was cleared, and this sweep has none.")
    first = next(iter(parts.values()))
    if any(not part["area"].equals(first["area"]) for part in parts.values()):
        raise InputError("The points of this sweep have different areas. Pick those of one kind.")
    tested = first.drop_vars(list(first.data_vars)).assign_coords(
        {dim: ds[dim].variable for dim in dims}
    )
    for name, example in first.data_vars.items():
        values = np.full((*ds["cost"].shape, *example.shape), np.nan)
        for index, part in parts.items():
            values[index] = part[name].values
        tested[name] = variable(str(name), values, tuple(map(str, dims)))
    if len({part.attrs.get("draws_balanced") for part in parts.values()}) > 1:
        tested.attrs["draws_balanced"] = "as each point trades its options"
    return storable(tested)


def _joined(parts: list[xr.Dataset], dim: str) -> xr.Dataset:
    names = [name for name in (*RELIABILITY, *BALANCED_DRAWS) if name in parts[0]]
    return xr.concat(parts, dim, names, "minimal", "override", join="exact")


@dataclass(frozen=True)
class StressTest:
    """The arguments of `stress_test`."""

    samples: int | pd.DataFrame
    seed: int
    confidence: float = 0.95
    balancing: str | None = None
    outage_rate: OutageRate = 0.0
    always_balances: bool = False

    @single_threaded_algebra()
    def of(self, result: Restored, warns: bool = False) -> xr.Dataset:
        """The test of one period."""
        grid, ds, _ = result
        refuse_black_boxes(result, "stress_test")
        if warns and not ds["feasible"]:
            warn_if_unsettled(ds, "the areas' schedules don't quite fit together")
        count = len(self.samples) if isinstance(self.samples, pd.DataFrame) else self.samples
        attrs: dict[str, Any] = {"samples": count, "seed": self.seed, "confidence": self.confidence}
        batches = drawn_errors(grid, ds["area_uncertainty"].values, self.samples, self.seed)
        if balancing := self._balancing_of(result):
            draws = BalancedDraws(result, balancing, self.outage_rate, self.seed)
            for errors in batches:
                draws.add(errors)
            values = draws.values(self.confidence)
            attrs |= {
                "draws_balanced": balancing,
                "outage_rate": described_value(self.outage_rate),
            }
        else:
            values = _as_scheduled(result, batches, self.confidence)
        values |= {"area": ds["area"].values, "area_risk": ds["area_risk"].values}
        return to_dataset(values, ds.attrs | attrs)

    def _balancing_of(self, result: Restored) -> str | None:
        grid, own = result.grid, setting(result.ds, "balancing")
        has_outages = outage_chances(grid, self.outage_rate).any()
        if self.balancing or own in BALANCING:
            return self.balancing or own
        if not (grid.holds_options or has_outages or self.always_balances):
            return None
        return "coupled" if grid.options.trade else "domestic"


def _as_scheduled(result: Restored, batches: Iterator[Array], confidence: float) -> dict[str, Any]:
    grid, ds, outcome = result
    redispatch = Redispatch(grid, outcome)
    in_area = incidence(grid.area_index, len(grid.area)).T
    reserve = grid.spare_mw(outcome.p_mw * ~grid.is_lost_load, outcome.flow_mw)
    noise = 1e-6 * grid.typical_mw + (float(ds["mismatch_mw"]) if ds["feasible"] else 0.0)
    shortfalls, unserved = np.zeros((2, 2, len(grid.area)))  # each by (scope, area)
    count = 0
    for errors in batches:
        total = np.maximum(errors @ in_area - reserve, 0)
        network = np.maximum(redispatch.unserved_mw(grid.demand_mw + errors), total)
        shortfall_mw = np.stack([total, network])  # (scope, sample, area)
        shortfalls += (shortfall_mw > noise).sum(axis=1)
        unserved += (shortfall_mw * (shortfall_mw > noise)).sum(axis=1)
        count += len(errors)
        count_off(len(errors))
    low, high = clopper_pearson(shortfalls, count, confidence)
    return {
        "scope": np.array(["total", "network"]),
        "shortfall_probability": shortfalls / count,
        "shortfall_probability_low": low,
        "shortfall_probability_high": high,
        "expected_unserved_mw": unserved / count,
    }
