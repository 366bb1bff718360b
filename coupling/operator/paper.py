"""An area's problem (1)-(8) as the paper prints it, for Algorithm 1 and for the audit.

It differs from `AreaModel` in three ways:

    the cost has       toll * abs(flow - toll_free_mw),  as  flow - rise + fall = toll_free_mw;
    on each AC tie,    2 * border angle - angle_scale * own angle = angle_scale * far_angle_rad;
    and each island's reference angle is fixed, as in (8).

The first is the term of the capacity price mu in (1). The second is the tie's flow equation (6), at
the angle that the neighbour has reported.
"""

from __future__ import annotations

import numpy as np

from coupling.grid.data import Grid
from coupling.model.compiled import Compiled
from coupling.operator.area_model import AreaModel
from coupling.protocol.terms import Terms
from coupling.solver.program import Program


class PaperModel(AreaModel):
    floats = False

    def _compiled_for(self, grid: Grid) -> Compiled:
        model, no_flow = self._built.for_market(grid), np.zeros(grid.is_tie.sum())
        model = model.with_free_columns("rise", no_flow, np.inf)
        model = model.with_free_columns("fall", no_flow, np.inf)
        columns, pick, is_ac = model.columns, model.selector_rows, self.groups >= 0
        toll_free = (
            pick(columns["flow"][grid.is_tie]) - pick(columns["rise"]) + pick(columns["fall"])
        )
        inner_angle = pick(columns["angle"][grid.tie_nodes.max(axis=0)[is_ac]]) / grid.angle_unit
        far_angle = 2 * pick(columns["border_angle"][is_ac]) - grid.angle_scale * inner_angle
        # A day-ahead market by rounds may have left the reference at any angle.
        is_set = np.isfinite(grid.reference_angle_rad + grid.day_ahead_angle_rad)
        reference, angle = columns["angle"][is_set], grid.day_ahead_angle_rad[is_set]
        model.program.lower[reference] = model.program.upper[reference] = angle * grid.angle_unit
        model = model.with_rows("toll_free", toll_free, 0, 0)
        return model.with_rows("far_angle", far_angle, -np.inf, np.inf)

    def program_on(self, terms: Terms) -> Program:
        program = super().program_on(terms)
        columns, rows = self.compiled.columns, self.compiled.rows
        program.cost[columns["rise"]] = program.cost[columns["fall"]] = terms.toll
        for bound in (program.row_lower, program.row_upper):
            bound[rows["toll_free"]] = terms.toll_free_mw
            if terms.far_angle_rad is not None:
                far_angle = terms.far_angle_rad[self.groups >= 0]
                bound[rows["far_angle"]] = far_angle * self.grid.angle_scale
        return program
