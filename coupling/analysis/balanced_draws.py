"""The stress test that meets each draw as real time would, by one operator's solve of it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from coupling.analysis.draws import clopper_pearson
from coupling.benchmark.central import CentralModel
from coupling.checks import check_number
from coupling.errors import InputError, listed
from coupling.grid.data import Grid
from coupling.labelled import Array, positions, total_by
from coupling.model.calls import Shock
from coupling.model.commitment import uncommitted
from coupling.model.compiled import compiled_grid
from coupling.model.one_way import opposed_links
from coupling.model.real_time import Actual, Balancer, Plan, Position, Step
from coupling.progress import count_off
from coupling.results.restore import Restored
from coupling.results.stores import LOSSES, stored_mw
from coupling.solver.shifted import ShiftedProgram
from coupling.tolerances import AGREEMENT

OutageRate = float | Mapping[str, float]

_DRAWS_AT_ONCE = 125
_DRAWN = ("demand_mw", "load_mw", "curtailable_mw", "min_p_mw", "max_p_mw", "cost_c0")


def outage_chances(grid: Grid, rate: OutageRate) -> Array:
    """By the net's own unit. One number is for all that can produce, apart from wind and sun."""
    units = grid.select(unit=~grid.is_lost_load)
    by_label = dict(rate.items()) if hasattr(rate, "items") else {"": rate}
    for value in by_label.values():
        check_number("outage_rate", value, lambda v: 0 <= v <= 1, "a chance from 0 to 1")
    if not hasattr(rate, "items"):
        return np.where((units.max_p_mw > 0) & ~(units.follows_weather > 0), rate, 0.0)
    if unknown := [label for label in by_label if label not in units.unit.tolist()]:
        raise InputError(f"outage_rate names {listed(unknown)}. Use labels of ds.unit.")
    return np.append(list(by_label.values()), 0.0)[positions(list(by_label), units.unit)]


class BalancedDraws:
    """The draws of one period, as they come in."""

    def __init__(
        self, result: Restored, balancing: str, outage_rate: OutageRate, seed: int
    ) -> None:
        grid, ds, outcome = result
        self._forecast = uncommitted(grid).select(unit=~grid.is_lost_load)
        self._balancer, self._expected = Balancer(grid, balancing), Actual.of(uncommitted(grid))
        self._chances = outage_chances(grid, outage_rate)
        self._random = np.random.default_rng([seed, 1])  # so that outages leave the errors alone
        self._plan, self._step = Plan.of(grid, outcome), Step(float(ds.get("duration_h", 1.0)))
        unknown = np.full(len(self._plan.p_mw), np.nan)
        if "energy_mwh" in ds:
            self._plan = _with_charges(self._plan, self._forecast, ds, self._step.hours)
        self._before = Position(unknown, unknown, self._plan.energy_mwh[0])
        self._market = self._balancer.market(self._plan, self._expected, self._before, self._step)
        self._model = model = compiled_grid(self._market).for_market(self._market)
        self._program = ShiftedProgram(
            model.program,
            model.shift_factors(self._market, with_surpluses=True),
            varying=np.append(model.units, len(model.program.cost) + model.rows["nodal_balance"]),
            last_resorts=model.units[self._balancer.stand_ins("shed", "lacking", "surplus")],
            typical_mw=grid.typical_mw,
        )
        self._has_lossy_pairs = bool(opposed_links(self._market))
        self._noise_mw = AGREEMENT * grid.typical_mw + 2 * float(ds["mismatch_mw"])
        self._rows: list[Array] = []  # each (cost, lost load or surplus; draw; area)

    def add(self, error_mw: Array) -> None:
        """Balance these errors of net demand, by (draw, node)."""
        stays = self._random.random((len(error_mw), len(self._chances))) >= self._chances
        by_area = total_by(self._forecast.area_index, error_mw, len(self._forecast.area))
        order = KDTree(by_area, leafsize=1).indices  # so that each solve starts from a like one
        balancer, size = self._balancer, 1 if self._has_lossy_pairs else _DRAWS_AT_ONCE
        for draws in np.split(order, range(size, len(order), size)):
            actual = self._actual(error_mw[draws], stays[draws])
            p_mw, flow_mw = self._dispatch(actual)
            lost_mw = balancer.by_area(p_mw, "shed", "lacking"), balancer.by_area(p_mw, "surplus")
            cost = balancer.area_costs(self._plan, actual, p_mw, flow_mw)
            self._rows.append(np.array([cost, *(mw * (mw > self._noise_mw) for mw in lost_mw)]))
            count_off(len(draws))

    def _actual(self, error_mw: Array, stays: Array) -> Actual:
        """By draw. Each unit has its part of its bus's error, and trips unless it `stays`."""
        grid, expected = self._forecast, self._expected
        of_node = grid.reserve_share[grid.unit_node_index]
        part = np.divide(grid.unit_reserve_share, of_node, out=0 * of_node, where=of_node != 0)
        shock = Shock.of_nodes(grid, error_mw, error_mw[:, grid.unit_node_index] * part)
        least_mw, most_mw = np.where(stays, shock.output_limits(grid), 0.0)
        has_only_weather = (expected.load_mw == 0) & (expected.curtailable_mw > 0)
        return expected._replace(
            demand_mw=expected.demand_mw + shock.demand_mw,
            load_mw=(expected.load_mw + shock.demand_mw * (expected.load_mw > 0)).clip(0),
            curtailable_mw=(expected.curtailable_mw - shock.demand_mw * has_only_weather).clip(0),
            min_p_mw=least_mw,
            max_p_mw=most_mw,
            cost_c0=expected.cost_c0 * stays,
        )

    def _dispatch(self, actual: Actual) -> tuple[Array, Array]:
        """By draw: the output of the market's units, and the flows. Only the bounds change."""
        balancer, model, rest = self._balancer, self._model, (self._before, self._step)
        if self._has_lossy_pairs:  # each draw needs its own choice of their directions
            draw = actual._replace(**{name: getattr(actual, name)[0] for name in _DRAWN})
            outcome = (
                CentralModel(self._market).optimum(balancer.market(self._plan, draw, *rest)).outcome
            )
            return outcome.p_mw[None], outcome.flow_mw[None]
        limits = balancer.limits(self._plan, actual, *rest)
        x = self._program.solve(*(np.hstack([limit, actual.demand_mw]) for limit in limits))
        return x.take(model.units, axis=1), x.take(model.columns["flow"], axis=1)

    def values(self, confidence: float) -> dict[str, Any]:
        cost, lost_mw, surplus_mw = np.concatenate(self._rows, axis=1)  # each (draw, area)
        count, total = len(cost), cost.sum(axis=1)
        spread = total.std(ddof=1) if count > 1 else np.inf
        margin = special.stdtrit(max(count - 1, 1), (1 + confidence) / 2) * spread / np.sqrt(count)
        events = {
            "shortfall_probability": (lost_mw > 0).sum(axis=0)[None],
            "lost_load_probability": np.array(lost_mw.any(axis=1).sum()),
        }
        values: dict[str, Any] = {
            "scope": np.array(["network"]),
            "expected_unserved_mw": lost_mw.mean(axis=0)[None],
            "expected_surplus_mw": surplus_mw.mean(axis=0),
            "expected_area_cost": cost.mean(axis=0),
            "expected_cost": total.mean(),
            "expected_cost_low": total.mean() - margin,
            "expected_cost_high": total.mean() + margin,
        }
        for name, hits in events.items():
            low, high = clopper_pearson(hits, count, confidence)
            values |= {name: hits / count, f"{name}_low": low, f"{name}_high": high}
        return values


def _with_charges(plan: Plan, grid: Grid, ds: Any, hours: float) -> Plan:
    """A period that has been picked from linked ones knows only the charges at its end."""
    energy_mwh, stores = np.full((2, len(plan.p_mw)), np.nan), grid.is_store
    energy_mwh[:, stores] = ds["energy_mwh"].values - [[hours], [0.0]] * stored_mw(ds).values
    losses_mw = np.zeros(energy_mwh.shape)
    for row, name in zip(losses_mw, LOSSES, strict=True):
        row[stores] = ds.get(name, 0.0)
    return replace(plan, energy_mwh=energy_mwh, losses_mw=losses_mw)
