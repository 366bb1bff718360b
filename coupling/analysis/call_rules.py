"""A result's options against their rules, from its own numbers and a DC power flow."""

from __future__ import annotations

from types import SimpleNamespace

import numpy as np

from coupling.analysis.kkt import largest
from coupling.grid.data import Grid
from coupling.labelled import Array
from coupling.model.calls import long_calls, room_for, shock_of_calls, spare_energy_mwh
from coupling.model.delivery import flows_driven_by
from coupling.model.one_way import opposed_links
from coupling.model.outcome import Outcome
from coupling.model.security import overload_mw
from coupling.model.stored import energy_by_unit
from coupling.solver.one_way import counterflow_mw


def call_violation_mw(grid: Grid, outcome: Outcome, reported: SimpleNamespace) -> float:
    """The most by which the room, an option or the answer to a call breaks any rule."""
    cover, shock, opposed = outcome.cover, shock_of_calls(grid), opposed_links(grid)
    assert cover
    spare_mwh = spare_energy_mwh(grid, energy_by_unit(grid, outcome), cover.room_mw)
    to_limits_mw = np.stack([grid.max_p_mw - outcome.p_mw, outcome.p_mw - grid.min_p_mw])
    flow_mw, on_ties = outcome.flow_mw + cover.flow_mw, cover.flow_mw[:, grid.is_tie]
    may_be_unmet = ~np.isnan(grid.value_of_lost_load)[grid.area_index]
    return largest(
        _beyond(
            cover.room_mw,
            room_for(grid, cover.p_mw),
            np.minimum(to_limits_mw, grid.activation_mw).clip(0),
        ),
        np.fmin(spare_mwh, 0) / (long_calls(grid)[1] @ grid.duration_h)[:, None],
        _beyond(outcome.p_mw + cover.p_mw, *shock.output_limits(grid)),
        _beyond(flow_mw, *grid.flow_limits_in_calls),
        *(overload_mw(grid, in_call) for in_call in flow_mw),
        *(counterflow_mw(opposed, in_call) for in_call in flow_mw),
        _beyond(flow_mw @ grid.interface_matrix.T, *grid.interface_limits_mw),
        _beyond(on_ties, -reported.option_down_mw, reported.option_up_mw),
        _beyond(cover.unmet_mw, -np.inf, shock.sheddable_mw(grid)),
        cover.unmet_mw * ~may_be_unmet,
        reported.call_error_mw - grid.calls.error_mw.reshape(len(flow_mw), -1),
        *(
            _power_flow_errors(grid, in_call, demand_mw)
            for in_call, demand_mw in zip(
                outcome.in_calls(), shock.demand_mw - cover.unmet_mw, strict=True
            )
        ),
    )


def _beyond(values: Array, lower: Array | float, upper: Array) -> Array:
    return np.maximum(lower - values, values - upper).clip(0)


def _power_flow_errors(grid: Grid, change: Outcome, demand_mw: Array) -> Array:
    """Of one call: by node, by branch whose flow follows its angles, and by area without trade."""
    is_ac = grid.susceptance != 0
    ac_flow_mw = change.flow_mw * is_ac
    driven_mw = flows_driven_by(grid, -grid.injection(0 * change.p_mw, ac_flow_mw))
    return np.concatenate(
        [
            grid.injection(change.p_mw, change.flow_mw) - demand_mw,
            (driven_mw - ac_flow_mw)[np.isfinite(grid.susceptance)],
            grid.exports_mw(change.flow_mw) * (not grid.options.trade),
        ]
    )
