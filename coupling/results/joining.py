"""The areas' own results, merged into one outcome for the whole grid."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from coupling.coordinator.loop import Agreement
from coupling.coordinator.run import Round
from coupling.grid.data import Grid
from coupling.grid.pairs import NO_PAIRS, Pairs
from coupling.labelled import Array, or_else, positions
from coupling.model.boundary import reference_shift, ties_of
from coupling.model.cover import COVER_DIMS, Cover
from coupling.model.duals import limit_duals
from coupling.model.outcome import Outcome
from coupling.operator.result import AreaResult
from coupling.protocol.boundary import Ties
from coupling.protocol.calls import Called
from coupling.protocol.commitment import NO_PROOF, Proof
from coupling.protocol.prices import implied_flow_dual

_DIM_BY_FIELD = {
    "p_mw": "unit",
    "unit_dual": "unit",
    "on": "unit",
    "flow_mw": "branch",
    "angle_rad": "node",
    "price": "node",
    "reliability_price": "area",
    "cost": "area",
}


@dataclass(frozen=True)
class Result:
    """A market's outcome, with how it was reached. The defaults are the central benchmark's."""

    outcome: Outcome
    boundary: Array  # (2, tie): each tie's flow, and its border angle scaled to MW
    angle_price: Array | None = None  # (tie,); if None, it follows from the outcome's duals
    converged: bool = True
    feasible: bool = True
    mismatch_mw: float = 0.0
    lower_bound: float = np.nan
    least_cost_scale: float = 0.0  # what the gap is a share of, if the cost is less
    rounds: list[Round] = field(default_factory=list)
    round_cost: Array = field(default_factory=lambda: np.zeros(0))
    round_reliability_price: Array | None = None
    solves: int = 0
    bytes: int = 0
    screenings: int = 0
    unsecured_cost: Array | float = np.nan  # by area, had there been no contingencies
    proof: Proof = NO_PROOF  # of any fast starts
    call_angle_price: Array | None = None  # (call, tie), like `angle_price`


def merge_area_results(
    grid: Grid, rows: list[dict[str, Array]], agreement: Agreement, areas: list[AreaResult]
) -> Result:
    """The whole grid's result, from the areas' results and the coordinator's agreement.

    `rows[k][dim]` says where the units, nodes and so on of area k stand in the whole grid.
    """
    final, ties = agreement.final, ties_of(grid)
    tie_count = len(ties.labels)
    whole = _merged(grid, rows, [area.outcome for area in areas])
    called = agreement.called
    whole = replace(whole, cover=_merged_cover(grid, rows, areas, called) if called else None)
    boundary = final.sides.mean(axis=0)[: 2 * tie_count].reshape(2, -1)  # (flow or angle, tie)
    angle_price = final.price[tie_count : 2 * tie_count]
    shift = reference_shift(grid, whole.angle_rad)
    whole.angle_rad[:] += shift
    boundary[1] += shift[grid.tie_nodes[0]] * ties.angle_scale * (ties.susceptance != 0)

    implied_dual = _tie_duals_from_prices(grid, ties, whole, angle_price)
    if final.capacity_price is not None:
        is_upper = ties.max_flow_mw - boundary[0] < boundary[0] - ties.min_flow_mw
        signed_price = np.where(is_upper, -final.capacity_price, final.capacity_price)
        whole.flow_dual[grid.is_tie] = np.where(ties.susceptance == 0, implied_dual, signed_price)
    else:  # a black box keeps its duals to itself
        known_dual = whole.flow_dual[grid.is_tie]
        whole.flow_dual[grid.is_tie] = or_else(known_dual, implied_dual)

    rounds, histories = agreement.rounds, [area.history for area in areas]
    round_cost = np.sum([history.costs for history in histories], axis=0)
    if not len(round_cost):
        round_cost = np.array([round_.cost for round_ in rounds])
    return Result(
        outcome=whole,
        boundary=boundary,
        angle_price=None if final.capacity_price is not None else angle_price,
        call_angle_price=called.angle_price if called else None,
        converged=final.converged,
        feasible=final.is_agreed,
        mismatch_mw=final.mismatch_mw,
        lower_bound=final.lower_bound,
        least_cost_scale=agreement.least_cost_scale,
        rounds=rounds,
        round_cost=round_cost,
        round_reliability_price=np.transpose(
            [history.reliability_prices[: len(rounds)] for history in histories]
        ),
        solves=sum(history.solves for history in histories),
        bytes=sum(agreement.bytes),
        screenings=agreement.screenings,
        proof=agreement.proof,
    )


def _merged(grid: Grid, rows: list[dict[str, Array]], parts: list[Outcome]) -> Outcome:
    """The areas' outcomes as one. Both areas of a tie keep its limits, so their duals add up."""
    whole, flow_dual = Outcome.unknown(grid), np.zeros(len(grid.branch))
    for area_rows, part in zip(rows, parts, strict=True):
        for name, dim in _DIM_BY_FIELD.items():
            getattr(whole, name)[area_rows[dim]] = getattr(part, name)
        flow_dual[area_rows["branch"]] += part.flow_dual
        is_kept = _keeps(grid, area_rows)
        whole.interface_dual[area_rows["interface"][is_kept]] = part.interface_dual[is_kept]
    whole.added[:] = np.concatenate([part.added for part in parts])
    whole.added_dual[:] = np.concatenate([part.added_dual for part in parts])
    return _with_pairs(replace(whole, flow_dual=flow_dual), parts, grid.period_count)


def _keeps(grid: Grid, area_rows: dict[str, Array]) -> Array:
    """By an area's interface: whether it keeps the limit. Others' duals only come near its own."""
    return np.isin(grid.interface_keeper[area_rows["interface"]], grid.area[area_rows["area"]])


def _merged_cover(
    grid: Grid, rows: list[dict[str, Array]], areas: list[AreaResult], called: Called
) -> Cover:
    whole = Cover.filled(grid, 0.0)
    for area_rows, area in zip(rows, areas, strict=True):
        for name, dim in COVER_DIMS.items():
            values, part = getattr(whole, name), getattr(area.outcome.cover, name)
            if name in ("flow_dual", "outage_dual"):
                part = part + values[..., area_rows[dim]]
            elif dim == "interface":
                part = np.where(_keeps(grid, area_rows), part, values[..., area_rows[dim]])
            values[..., area_rows[dim]] = part
    whole.border_angle[:, grid.is_tie] = called.border_angle
    return whole


def _with_pairs(whole: Outcome, parts: list[Outcome], period_count: int) -> Outcome:
    """Add the areas' rows of security. Where two areas kept the same row, their duals add up."""
    pairs = NO_PAIRS | Pairs.joined([part.pairs for part in parts])
    dual = np.zeros((period_count, len(pairs)))
    for part in parts:
        dual[:, positions(pairs.labels, part.pairs.labels)] += part.pair_dual.reshape(
            period_count, -1
        )
    return replace(whole, pairs=pairs, pair_dual=dual.ravel())


def _tie_duals_from_prices(grid: Grid, ties: Ties, whole: Outcome, angle_price: Array) -> Array:
    others = limit_duals(grid, replace(whole, flow_dual=np.zeros(len(grid.branch))))
    explained = others - grid.marginal_costs(whole.p_mw, whole.flow_mw)[len(grid.unit) :]
    return implied_flow_dual(
        ties,
        whole.price[grid.tie_nodes],
        angle_price,
        explained[grid.is_tie],
        whole.flow_mw[grid.is_tie],
        near_mw=1e-3 * grid.typical_mw,
    )
