"""The areas' closing reports, joined into one outcome for the whole grid."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from coupling.grid.data import Grid
from coupling.grid.pairs import NO_PAIRS, Pairs
from coupling.labelled import Array, positions
from coupling.mechanisms.loop import Record, Round
from coupling.model.boundary import Boundary, Ties
from coupling.model.duals import limit_duals
from coupling.model.outcome import Outcome

_DIM_OF = {
    "p_mw": "unit",
    "unit_dual": "unit",
    "flow_mw": "branch",
    "flow_dual": "branch",
    "angle_rad": "node",
    "price": "node",
    "reliability_price": "area",
    "interface_dual": "interface",
    "cost": "area",
}


@dataclass(frozen=True)
class Cleared:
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


def joined(n: Grid, shared: Boundary, rows: list[dict[str, Array]], record: Record) -> Cleared:
    final, tie, ties = record.ending.final, np.flatnonzero(n.is_tie), shared.ties
    sides, angle_price = shared.by_tie(final.sides), shared.by_tie(final.price)[1]
    whole, boundary = Outcome.unknown(n), sides.mean(axis=0)
    tie_dual = np.zeros(len(tie))
    for area, (own, report) in enumerate(zip(rows, record.reports, strict=True)):
        for name, values in report.outcome.parts().items():
            if name in _DIM_OF:
                getattr(whole, name)[own[_DIM_OF[name]]] = values
        own_ties, side = ties.of(area)
        tie_dual[own_ties] += whole.flow_dual[tie[own_ties]]
        angles = report.boundary[len(own_ties) : 2 * len(own_ties)]
        behind = (sides[side, 1, own_ties] - angles) / ties.angle_scale
        for group in np.unique(report.groups[report.groups >= 0]):
            nodes = own["node"][report.pieces == group]
            whole.angle_rad[nodes] += behind[report.groups == group].mean()
    whole.flow_mw[tie] = boundary[0]
    whole.added[:] = np.concatenate([report.outcome.added for report in record.reports])
    whole.added_dual[:] = np.concatenate([report.outcome.added_dual for report in record.reports])
    whole = _with_pairs(whole, [report.outcome for report in record.reports], n.period_count)

    references = np.flatnonzero(~np.isnan(n.reference_angle_rad))
    shift = np.zeros(len(references))
    shift[n.island[references]] = np.nan_to_num(
        (n.reference_angle_rad - whole.angle_rad)[references]
    )
    whole.angle_rad[:] += shift[n.island]
    ends = n.tie_nodes
    boundary[1] += shift[n.island[ends[0]]] * ties.angle_scale * (ties.susceptance != 0)

    derived = _dual_from_prices(n, ties, tie, whole, angle_price)
    if final.capacity_price is not None:
        is_upper = ties.max_flow_mw - boundary[0] < boundary[0] - ties.min_flow_mw
        tolled = np.where(is_upper, -final.capacity_price, final.capacity_price)
        whole.flow_dual[tie] = np.where(ties.susceptance == 0, derived, tolled)
    else:  # a black box keeps its duals to itself
        whole.flow_dual[tie] = np.where(np.isnan(tie_dual), derived, tie_dual)

    costs = [report.costs for report in record.reports]
    return Cleared(
        outcome=whole,
        boundary=boundary,
        angle_price=None if final.capacity_price is not None else angle_price,
        converged=final.converged,
        feasible=record.ending.agreed,
        mismatch_mw=final.mismatch_mw,
        lower_bound=final.lower_bound,
        least_cost_scale=record.least_cost_scale,
        rounds=record.rounds,
        round_cost=np.sum(costs, axis=0)
        if len(costs[0])
        else np.array([r.cost for r in record.rounds]),
        round_reliability_price=np.transpose(
            [report.reliability_prices[: len(record.rounds)] for report in record.reports]
        ),
        solves=sum(report.solves for report in record.reports),
        bytes=record.bytes,
        screenings=record.screenings,
    )


def _with_pairs(whole: Outcome, parts: list[Outcome], periods: int) -> Outcome:
    """Both areas of a tie may have kept the same row. Its dual is then the sum of theirs."""
    pairs = NO_PAIRS | Pairs.joined([own.pairs for own in parts])
    dual = np.zeros((periods, len(pairs)))
    for own in parts:
        dual[:, positions(pairs.labels, own.pairs.labels)] += own.pair_dual.reshape(periods, -1)
    return replace(whole, pairs=pairs, pair_dual=dual.ravel())


def _dual_from_prices(n: Grid, ties: Ties, tie: Array, whole: Outcome, angle_price: Array) -> Array:
    """The part of a full tie's price spread that neither loop flow nor its own cost explains."""
    flow = whole.flow_mw[tie]
    spread = ties.shares[0] * whole.price[n.start[tie]] - ties.shares[1] * whole.price[n.end[tie]]
    ac = ties.susceptance != 0
    loop = np.divide(angle_price * ties.angle_scale, ties.susceptance, 0 * flow, where=ac)
    dual = spread + loop + n.marginal_costs(whole.p_mw, whole.flow_mw)[len(n.unit) + tie]
    dual -= limit_duals(n, replace(whole, flow_dual=np.zeros(len(n.branch))))[tie]
    room = np.where(dual < 0, ties.max_flow_mw - flow, flow - ties.min_flow_mw)
    return np.where(room <= 1e-3 * n.typical_mw, dual, 0.0)
