"""What an area says of its intraday result, so that the coordinator can work out the payments."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from coupling.grid.data import Grid
from coupling.grid.labels import named_abroad
from coupling.labelled import Array, positions
from coupling.model.boundary import reference_shift
from coupling.model.duals import extension_charges
from coupling.operator.result import AreaResult
from coupling.protocol.periods import without_period
from coupling.protocol.settlement import Changes, PricedRows, TieEnds
from coupling.tolerances import SOLVER_ACCURACY


def tie_ends(area: Grid, result: AreaResult, change_mw: Array) -> TieEnds:
    """`change_mw` is what trade adds to the flow on each branch."""
    outcome, is_tie, own_end = result.outcome, area.is_tie, area.tie_nodes.max(axis=0)
    marginal_cost = area.marginal_costs(outcome.p_mw, outcome.flow_mw)[len(area.unit) :]
    angles = area.day_ahead_angle_rad, outcome.angle_rad
    return TieEnds(
        price=outcome.price[own_end],
        flow_dual=outcome.flow_dual[is_tie],
        charge=extension_charges(area, outcome)[1].sum(axis=0)[is_tie],
        marginal_cost=marginal_cost[is_tie],
        shift_rad=np.array([reference_shift(area, angle)[own_end] for angle in angles]),
        rows=_priced_rows(area, result, change_mw.reshape(area.period_count, -1)),
    )


def changes(area: Grid, flows: Array, change_mw: Array) -> Changes:
    by_period = change_mw.reshape(area.period_count, -1)
    branches = named_abroad(area, area.plain_branch[: by_period.shape[1]])
    return Changes(by_period[:, positions(branches, flows)])


def _priced_rows(area: Grid, result: AreaResult, change_mw: Array) -> PricedRows:
    """A row that lies wholly inside the area is left out, as the area gets its takings back."""
    outcome, foreign = result.outcome, result.foreign_flows(area)[0]
    factors, names = _rows_of_one_period(area, result, foreign)
    duals = outcome.interface_dual, outcome.pair_dual
    dual = np.hstack([values.reshape(area.period_count, -1) for values in duals])
    dual *= np.abs(dual) > SOLVER_ACCURACY * area.typical_price(outcome.price)

    branch_count = change_mw.shape[1]
    labels = np.append(area.plain_branch[:branch_count], np.array(foreign, object))
    is_public = np.append(area.is_tie[:branch_count], np.ones(len(foreign), bool))
    is_told = (names != "") | (dual.any(axis=0) & (abs(factors) @ is_public > 0))
    factors = factors[np.flatnonzero(is_told)].toarray()
    is_used, inner = is_public & factors.any(axis=0), np.flatnonzero(~is_public)
    return PricedRows(
        names=names[is_told],
        dual=dual[:, is_told],
        flows=labels[is_used],
        factors=factors[:, is_used],
        has_inner=factors[:, inner].any(axis=1),
        # A black box has no rows, and NaN for its inner flows.
        inner_change_mw=np.nan_to_num(change_mw[:, inner]) @ factors[:, inner].T,
    )


def _rows_of_one_period(
    area: Grid, result: AreaResult, foreign: list[str]
) -> tuple[sparse.csr_array, Array]:
    """(interface and then pair, own and then foreign branch): the factors. Also the rows' names."""
    pairs, count = result.outcome.pairs, area.period_count
    branch_count, interfaces = (
        len(area.branch) // count,
        area.interface[: len(area.interface) // count],
    )
    of_interfaces = area.interface_matrix[: len(interfaces), :branch_count]
    of_interfaces.resize(len(interfaces), branch_count + len(foreign))
    columns = np.append(np.arange(branch_count), len(area.branch) + np.arange(len(foreign)))
    of_pairs = area.pair_matrix(pairs, foreign)[: len(pairs)][:, columns]
    shared = set(area.subtotal_interface)
    names = [without_period(label) if label in shared else "" for label in interfaces]
    factors = sparse.vstack([of_interfaces, of_pairs], format="csr")
    return factors, np.array(names + [""] * len(pairs), object)
