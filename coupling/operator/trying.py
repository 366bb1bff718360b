"""An area's part in trying a schedule on its calls. `coordinator/trials.py` has the steps."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from coupling.grid.data import Grid
from coupling.grid.periods import split_periods
from coupling.labelled import Array, incidence
from coupling.model.call_rows import call_block, with_level_price
from coupling.model.compiled import Compiled
from coupling.model.cover import Cover
from coupling.model.covering import Standing, lenient
from coupling.model.sizing import put_sized, sizing_models
from coupling.operator.call_market import CallMarket, PartModel
from coupling.protocol.trials import Needed, SearchCalls, Tried, TryCalls
from coupling.solver.parametric import ParametricLP
from coupling.tolerances import NEGLIGIBLE

_UNMET_WEIGHT = 1e3  # of a MW of a call that is left unmet, against one that the boundary is off


def needed(area: Grid) -> Needed:
    return Needed(area.need_mw[..., 0], bool((area.room_fee == 0)[~area.is_lost_load].any()))


class Trial:
    """One schedule's answers to the calls that have no slot. `model` is the area's market's."""

    def __init__(self, grid: Grid, model: Compiled, standing: Standing) -> None:
        self._grid, self._standing = lenient(grid), standing
        self._block = call_block(model, self._grid)
        self._unmet = np.append(self._block.columns["short"], self._block.columns["surplus"])
        self._model = PartModel(split_periods(grid)[0], self._block)
        self._answers: list[tuple[Array, Array, Array]] = []  # calls, periods and solutions

    def alone(self, request: TryCalls) -> Tried:
        """Each case is answered as near to the given boundary as it can be."""
        block, boundary, cases = self._block, self._model.boundary_columns, len(request.call)
        nearest = block.with_rows("held", block.selector_rows(boundary), 0.0, 0.0)
        into_rows = incidence(nearest.rows["held"], len(nearest.program.row_lower))
        nearest = nearest.with_columns("off", sparse.hstack([into_rows, -into_rows]), 0, np.inf, 1)
        nearest.program.cost[self._unmet] = _UNMET_WEIGHT
        width, off = len(block.program.cost), nearest.columns["off"]
        bounds = self._standing.bounds(self._grid, block, request.call, request.period)
        bounds = np.concatenate([bounds, [request.boundary] * 2], axis=-1)
        varying = np.delete(np.arange(bounds.shape[-1] + len(off)), off)
        x = np.zeros((cases, len(nearest.program.cost)))
        has_error = self._grid.calls.is_real[request.call, request.period]
        if (is_moved := has_error | request.boundary.any(axis=1)).any():
            solver = ParametricLP(with_level_price(nearest), varying, self._grid.typical_mw)
            x[is_moved] = solver.solve(*bounds[:, is_moved])
        tolerance_mw = 10 * NEGLIGIBLE * self._grid.typical_mw
        can_answer = x[:, self._unmet].sum(axis=1) <= tolerance_mw
        self._answers.append((request.call, request.period, x[:, :width]))
        return Tried(can_answer & (x[:, off].sum(axis=1) <= tolerance_mw), can_answer)

    def search(self, request: SearchCalls) -> CallMarket:
        """No more of a call may go unmet than rounding has left so in `alone`."""
        self._searched = request
        lower, upper = self._standing.bounds(self._grid, self._block, request.call, request.period)
        call, period, x = self._answers[0]
        case = np.zeros(self._grid.calls.is_real.shape, int)
        case[call, period] = np.arange(len(call))
        upper[:, self._unmet] = x[np.ix_(case[request.call, request.period], self._unmet)].clip(0)
        programs = list(map(with_level_price(self._block).with_bounds, lower, upper))
        return CallMarket(self._grid, [self._model] * len(programs), programs)

    def keep(self, answers: Array, is_agreed: Array) -> None:
        """`answers` are those of the search, by (case, column)."""
        searched = self._searched
        self._answers.append(
            (searched.call[is_agreed], searched.period[is_agreed], answers[is_agreed])
        )

    def put_into(self, cover: Cover) -> None:
        for call, period, x in self._answers:
            x[:, self._unmet] = 0.0
            cover.put_answers(self._grid, self._block, call, period, x)


class Sizing:
    """The least room for a market that has closed: see `model/sizing.py`."""

    def __init__(self, grid: Grid, model: Compiled, standing: Standing, cover: Cover) -> None:
        self._grid, self._physics, self._standing, self._cover = grid, model, standing, cover

    def market(self) -> CallMarket:
        parts = sizing_models(self._grid, self._physics, self._standing, self._cover)
        self._models = [PartModel(*part) for part in parts]
        return CallMarket(self._grid, self._models, [model.program for model in self._models])

    def keep(self, answers: Array, is_agreed: Array) -> None:
        """`answers` are by (period, column)."""
        for period in np.flatnonzero(is_agreed).tolist():
            model = self._models[period].compiled
            put_sized(self._cover, self._grid, period, model, answers[period])
