"""The areas' own results, merged into one outcome for the whole grid."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from coupling.coordinator.loop import Agreement
from coupling.coordinator.run import Round
from coupling.grid.data import Grid
from coupling.grid.pairs import NO_PAIRS, Pairs
from coupling.labelled import Array, positions
from coupling.model.boundary import ties_of
from coupling.model.duals import limit_duals
from coupling.model.outcome import Outcome
from coupling.model.stored import without_idle_cycling
from coupling.operator.operator import AreaResult
from coupling.protocol.boundary import Ties

_DIM_OF = {
    "p_mw": "unit",
    "unit_dual": "unit",
    "flow_mw": "branch",
    "angle_rad": "node",
    "price": "node",
    "reliability_price": "area",
    "interface_dual": "interface",
    "cost": "area",
}


@dataclass(frozen=True)
class Result:
    """A market's outcome, with how it was reached. The defaults are the central benchmark's."""

    outcome: Outcome
    boundary: Array
    angle_price: Array | None = None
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


def joined(
    grid: Grid, rows: list[dict[str, Array]], agreement: Agreement, areas: list[AreaResult]
) -> Result:
    """`rows` are each area's in the whole grid, by dim."""
    final, ties, tie = agreement.final, ties_of(grid), np.flatnonzero(grid.is_tie)
    whole = _merged(grid, rows, [area.outcome for area in areas])
    boundary = final.sides.mean(axis=0)[: 2 * len(tie)].reshape(2, -1)
    angle_price = final.price[len(tie) : 2 * len(tie)]
    shift = reference_shift(grid, whole.angle_rad)
    whole.angle_rad[:] += shift
    boundary[1] += shift[grid.tie_nodes[0]] * ties.angle_scale * (ties.susceptance != 0)

    derived = _dual_from_prices(grid, ties, tie, whole, angle_price)
    if final.capacity_price is not None:
        is_upper = ties.max_flow_mw - boundary[0] < boundary[0] - ties.min_flow_mw
        tolled = np.where(is_upper, -final.capacity_price, final.capacity_price)
        whole.flow_dual[tie] = np.where(ties.susceptance == 0, derived, tolled)
    else:  # a black box keeps its duals to itself
        whole.flow_dual[tie] = np.where(
            np.isnan(whole.flow_dual[tie]), derived, whole.flow_dual[tie]
        )
    without_idle_cycling(grid, whole)

    rounds, histories = agreement.rounds, [area.history for area in areas]
    own_costs = np.sum([history.costs for history in histories], axis=0)
    return Result(
        outcome=whole,
        boundary=boundary,
        angle_price=None if final.capacity_price is not None else angle_price,
        converged=final.converged,
        feasible=final.is_agreed,
        mismatch_mw=final.mismatch_mw,
        lower_bound=final.lower_bound,
        least_cost_scale=agreement.least_cost_scale,
        rounds=rounds,
        round_cost=own_costs if len(own_costs) else np.array([result.cost for result in rounds]),
        round_reliability_price=np.transpose(
            [h.reliability_prices[: len(rounds)] for h in histories]
        ),
        solves=sum(history.solves for history in histories),
        bytes=agreement.bytes,
        screenings=agreement.screenings,
    )


def _merged(grid: Grid, rows: list[dict[str, Array]], parts: list[Outcome]) -> Outcome:
    """Both areas of a tie keep its limits, so their duals add up."""
    whole, flow_dual = Outcome.unknown(grid), np.zeros(len(grid.branch))
    for of_area, part in zip(rows, parts, strict=True):
        for name, dim in _DIM_OF.items():
            getattr(whole, name)[of_area[dim]] = getattr(part, name)
        flow_dual[of_area["branch"]] += part.flow_dual
    whole.added[:] = np.concatenate([part.added for part in parts])
    whole.added_dual[:] = np.concatenate([part.added_dual for part in parts])
    return _with_pairs(replace(whole, flow_dual=flow_dual), parts, grid.period_count)


def reference_shift(grid: Grid, angle_rad: Array) -> Array:
    """By node: what puts each island's reference at its own angle."""
    references = np.flatnonzero(~np.isnan(grid.reference_angle_rad))
    shift = np.zeros(len(references))
    shift[grid.island[references]] = np.nan_to_num(
        (grid.reference_angle_rad - angle_rad)[references]
    )
    return shift[grid.island]


def _with_pairs(whole: Outcome, parts: list[Outcome], periods: int) -> Outcome:
    """Both areas of a tie may have kept the same row. Its dual is then the sum of theirs."""
    pairs = NO_PAIRS | Pairs.joined([part.pairs for part in parts])
    dual = np.zeros((periods, len(pairs)))
    for part in parts:
        dual[:, positions(pairs.labels, part.pairs.labels)] += part.pair_dual.reshape(periods, -1)
    return replace(whole, pairs=pairs, pair_dual=dual.ravel())


def _dual_from_prices(n: Grid, ties: Ties, tie: Array, whole: Outcome, angle_price: Array) -> Array:
    """The part of a full tie's price spread that neither loop flow nor its own cost explains."""
    flow = whole.flow_mw[tie]
    spread = (
        ties.shares[0] * whole.price[n.from_index[tie]]
        - ties.shares[1] * whole.price[n.to_index[tie]]
    )
    ac = ties.susceptance != 0
    loop = np.divide(angle_price * ties.angle_scale, ties.susceptance, 0 * flow, where=ac)
    dual = spread + loop + n.marginal_costs(whole.p_mw, whole.flow_mw)[len(n.unit) + tie]
    dual -= limit_duals(n, replace(whole, flow_dual=np.zeros(len(n.branch))))[tie]
    room = np.where(dual < 0, ties.max_flow_mw - flow, flow - ties.min_flow_mw)
    return np.where(room <= 1e-3 * n.typical_mw, dual, 0.0)
