"""What an area says of its intraday result, so that the coordinator can work out the payments."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from coupling.grid.data import Grid
from coupling.grid.labels import named_abroad
from coupling.labelled import Array, is_of, or_else, positions
from coupling.model.boundary import reference_shift
from coupling.model.duals import extension_charges
from coupling.model.outcome import Outcome
from coupling.operator.result import AreaResult
from coupling.protocol.boundary import CAP
from coupling.protocol.periods import without_period
from coupling.protocol.settlement import Changes, PricedRows, TieEnds
from coupling.tolerances import SOLVER_ACCURACY


class Step(NamedTuple):
    """From the market that a settlement counts from, to the one that it settles."""

    before: Outcome
    after: Outcome

    @property
    def saving(self) -> float:
        return float(self.before.cost.sum() - self.after.cost.sum())

    @property
    def change_mw(self) -> Array:
        """(state, branch): what the step adds to each flow, and to what each call changes of it."""
        change_mw = (self.after.flow_mw - self.before.flow_mw)[None]
        if not self.after.cover:
            return change_mw
        before = self.before.cover  # with no schedule, it is NaN along the area's own calls
        is_known = before and not np.isnan(before.flow_mw).all()
        before_mw = np.nan_to_num(before.flow_mw) if before and is_known else 0.0
        return np.vstack([change_mw, self.after.cover.flow_mw - before_mw])


def tie_ends(area: Grid, result: AreaResult, step: Step) -> TieEnds:
    outcome, is_tie, own_end = result.outcome, area.is_tie, area.tie_nodes.max(axis=0)
    marginal_cost = area.marginal_costs(outcome.p_mw, outcome.flow_mw)[len(area.unit) :]
    angles, states = (area.day_ahead_angle_rad, outcome.angle_rad), [outcome, *outcome.in_calls()]
    return TieEnds(
        price=np.array([state.price[own_end] for state in states]),
        flow_dual=np.array([state.flow_dual[is_tie] for state in states]),
        outage_dual=np.array([np.zeros(len(is_tie)) + state.outage_dual for state in states])[
            :, is_tie
        ],
        charge=extension_charges(area, outcome)[1].sum(axis=0)[is_tie],
        marginal_cost=marginal_cost[is_tie],
        shift_rad=np.array([reference_shift(area, angle)[own_end] for angle in angles]),
        rows=_priced_rows(area, result, step),
    )


def changes(area: Grid, flows: Array, step: Step) -> Changes:
    by_period = step.change_mw[0].reshape(area.period_count, -1)
    branches = named_abroad(area, area.plain_branch[: by_period.shape[1]])
    return Changes(by_period[:, positions(branches, flows)])


def _priced_rows(area: Grid, result: AreaResult, step: Step) -> PricedRows:
    """A row that lies wholly inside the area is left out, as the area gets its takings back."""
    outcome, foreign = result.outcome, result.foreign_flows(area)[0]
    factors, names = _rows_of_one_period(area, result, foreign)
    duals = [(outcome.interface_dual_with_calls, outcome.pair_dual)]
    duals += [(in_call.interface_dual, 0 * outcome.pair_dual) for in_call in outcome.in_calls()]
    dual = np.array(  # (state, period, row)
        [np.hstack([values.reshape(area.period_count, -1) for values in both]) for both in duals]
    )
    dual *= np.abs(dual) > SOLVER_ACCURACY * area.typical_price(outcome.price)
    if outcome.cover:  # all that a call's outages put on the flows of a period counts as one row
        weights = outcome.cover.outage_dual.reshape(len(dual) - 1, area.period_count, -1)
        call, period = np.nonzero(weights.any(axis=-1))
        of_calls, row = np.zeros((*dual.shape[:2], len(call))), np.arange(len(call))
        of_calls[0, period, row] = of_calls[1 + call, period, row] = 1.0
        dual = np.concatenate([dual, of_calls], axis=-1)
        weights = np.pad(weights[call, period], [(0, 0), (0, len(foreign))])
        factors = sparse.vstack([factors, sparse.csr_array(weights)], format="csr")
        names = np.append(
            names, [f"call {c} in period {t}" for c, t in zip(call, period, strict=True)]
        )
    change_mw = step.change_mw.reshape(len(dual), area.period_count, -1)
    branch_count = change_mw.shape[-1]
    labels = np.append(area.plain_branch[:branch_count], np.array(foreign, object))
    is_public = np.append(area.is_tie[:branch_count], np.ones(len(foreign), bool))
    is_told = (names != "") | (dual.any(axis=(0, 1)) & (abs(factors) @ is_public > 0))
    factors = factors[np.flatnonzero(is_told)].toarray()
    is_used, inner = is_public & factors.any(axis=0), np.flatnonzero(~is_public)
    # A black box has no rows, and NaN for its inner flows.
    inner_change_mw = np.nan_to_num(change_mw[..., inner]) @ factors[:, inner].T
    output_change_mw = step.after.p_mw - or_else(step.before.p_mw, area.day_ahead_p_mw)
    of_units = (area.cap_matrix @ output_change_mw).reshape(area.period_count, -1)
    inner_change_mw[0] += np.pad(of_units, [(0, 0), (0, len(names) - of_units.shape[1])])[
        :, is_told
    ]
    return PricedRows(
        names=names[is_told],
        dual=dual[..., is_told],
        flows=labels[is_used],
        factors=factors[:, is_used],
        has_inner=factors[:, inner].any(axis=1) | is_of(names[is_told], CAP),
        inner_change_mw=inner_change_mw,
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
