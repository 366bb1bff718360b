"""A market whose commitment is still open: any model of it, with the rows of `switching.py`."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from coupling.grid.data import Grid
from coupling.labelled import LARGEST, Array, incidence, positions
from coupling.model.call_limits import node_factors
from coupling.model.call_rows import call_rows_of, unmet_columns
from coupling.model.calls import Cases
from coupling.model.commitment import SAME_H, choices, committed, uncommitted
from coupling.model.compiled import Compiled
from coupling.model.links import RAMPS, links_of
from coupling.model.named import Families
from coupling.model.room import ROOM
from coupling.model.switching import STATES, running_limits, switching_program
from coupling.solver.mixed import MixedProgram
from coupling.tolerances import NOTICEABLE

_ACROSS_PERIODS = (
    "switch",
    "min_up",
    "min_down",
    "ramp_up",
    "ramp_down",
    "top_at_start",
    "top_at_stop",
)
#: With none, an area counts on a part of a neighbour's unit too readily, and with all, too seldom.
_SHARE_OF_A_START = 0.25


class OpenMarket:
    """In `grid` each unit runs wherever it may, and the open ones have no constant cost.

    `added_to` turns a model of that grid into one in which they can start and stop.
    """

    def __init__(self, market: Grid) -> None:
        market, self._all = uncommitted(market), choices(market)
        self.rules = rules = self._all.of(self._all.is_open)
        running = committed(market, self._all.on_grid(market, self._all.may_run))
        running.cost_c0[rules.units] = 0.0
        self.grid, self._limits = (
            _without_ramps(running, rules.units),
            running_limits(running, rules),
        )
        self._block = switching_program(market, rules, self._limits) if rules.units.size else None

    def added_to(self, model: Compiled) -> Compiled:
        if (block := self._block) is None:
            return model
        outputs, program = model.units[self.rules.units].ravel(), block.program
        for name in STATES:
            columns = block.columns[name]
            model = model.with_free_columns(name, program.lower[columns], program.upper[columns])
            model.program.cost[model.columns[name]] = program.cost[columns]
        model.program.lower[outputs] = 0.0
        columns = np.concatenate([outputs, *(model.columns[name] for name in STATES)])
        selector = model.selector_rows(columns)
        for name, rows in block.rows.items():
            rows = rows[np.diff(program.matrix.indptr)[rows] > 0]  # those that aren't masked
            limits = program.row_lower[rows], program.row_upper[rows]
            model = model.with_rows(name, program.matrix[rows] @ selector, *limits)
        return self._with_running_room(self._with_running_kinks(model))

    def _with_running_room(self, model: Compiled) -> Compiled:
        """A unit holds room only while it runs, and keeps its limits at a start and at a stop."""
        if not len(model.columns["room_up"]):
            return model
        grid, rules, units = self.grid, self.rules, self.rules.units

        def scaled(columns: Array, factor: Array | float = 1.0) -> sparse.csr_array:
            factors = np.broadcast_to(factor, columns.shape).ravel()
            return sparse.diags_array(factors) @ model.selector_rows(columns)

        on, start, stop = (model.columns[name].reshape(units.shape) for name in STATES)
        up, down = (model.columns[name][units] for name in ROOM)
        least, most = grid.min_p_mw[units], grid.max_p_mw[units]
        rise, fall = grid.activation_mw[:, units].clip(0, most)
        at_the_top = scaled(model.units[units]) + scaled(up) - scaled(on, most)
        before_a_stop = (most - rules.stop_mw).clip(0) * (np.arange(len(on)) + 1 < len(on))[:, None]
        rows = {
            "running_top": at_the_top,
            "running_bottom": scaled(down) - scaled(model.units[units]) + scaled(on, least),
            "running_rise": scaled(up) - scaled(on, rise),
            "running_fall": scaled(down) - scaled(on, fall),
            "top_at_start": at_the_top + scaled(start, (most - rules.start_mw).clip(0)),
            "top_at_stop": at_the_top + scaled(np.roll(stop, -1, axis=0), before_a_stop),
        }
        model.program.row_lower[model.rows["room_limit_down"][units]] = -np.inf
        for name, factors in rows.items():
            model = model.with_rows(name, factors, -np.inf, 0.0)
        return model

    def with_capacity(self, model: Compiled, variant: Grid) -> Compiled:
        """With rows that a whole grid's model implies, but in `on` alone, which speed up a search.

        Where a call has a row for the whole grid's balance, the units that are on must be able to
        serve its demand, less what goes unserved or unmet.
        """
        if not (self._block and variant.is_whole and len(model.rows["call"])):
            return model
        kept, units = call_rows_of(variant), self.rules.units
        is_total = (node_factors(variant, kept.limits.summed(kept.rows.weights)) == 1).all(axis=1)
        cases = Cases(variant, kept.rows.call[is_total], kept.rows.period[is_total])
        most_mw = cases.limits_mw[1, :, : cases.units.shape[1]].clip(None, LARGEST)
        is_open = np.isin(np.arange(cases.units.shape[1]), units[0])
        need_mw = (variant.demand_mw[cases.nodes] + cases.demand_mw).sum(axis=1)
        need_mw -= most_mw[:, ~is_open].sum(axis=1)
        columns = [
            model.columns[name].reshape(len(units), -1)[cases.period] for name in ("on", "unserved")
        ]
        columns += [short[is_total] for _, short in unmet_columns(model, variant, kept)[:1]]
        terms = np.hstack(columns)
        factors = np.ones(terms.shape)
        factors[:, : units.shape[1]] = most_mw[:, is_open].clip(0)
        rows = incidence(np.indices(terms.shape)[0].ravel(), len(terms), factors.ravel())
        return model.with_rows("capacity", rows @ model.selector_rows(terms), need_mw, np.inf)

    def _with_running_kinks(self, model: Compiled) -> Compiled:
        grid = self.grid
        state = positions(self.rules.units.ravel(), grid.kink_owner_index)
        kinks = np.flatnonzero(state >= 0)
        if not len(kinks):
            return model
        rows, on = model.rows["cost_kink"][kinks], model.columns["on"][state[kinks]]
        scaled = sparse.diags_array(grid.kink_mw[kinks]) @ model.selector_rows(on)
        model = model.with_rows("running_kink", model.program.matrix[rows] + scaled, 0.0, np.inf)
        model.program.row_lower[rows] = -np.inf
        return model

    def relaxed(self, model: Compiled) -> Compiled:
        """The relaxation of a model that `added_to` has made. Its tangents go period by period."""
        outputs = model.units[self.rules.units]
        squares = outputs[:, (model.program.curvature[outputs] > 0).any(axis=0)].ravel()
        program, (height, width) = self.mixed(model).relaxation(squares), model.program.matrix.shape
        columns = Families(model.columns, square=np.arange(width, len(program.cost)))
        rows = Families(model.rows, tangent=np.arange(height, len(program.row_lower)))
        return Compiled(program, columns, rows)

    def period_by_period(self, model: Compiled, x: Array, row_dual: Array) -> Compiled:
        """The relaxation around a solution, with the duals of the rows that join periods as costs.

        Starts and stops are left out. A unit's `on` then costs its period's share of them.
        """
        matrix, p = model.program.matrix, model.units[self.rules.units]
        switches = np.append(model.columns["start"], model.columns["stop"])
        limits = np.append(model.rows["most_output"], model.rows["most_output_2"])
        is_cut = matrix[limits][:, switches] @ x[switches] > NOTICEABLE * self.grid.typical_mw
        priced = np.concatenate([limits[is_cut], *(model.rows[name] for name in _ACROSS_PERIODS)])
        cost = model.program.cost - row_dual[priced] @ matrix[priced]
        high = sparse.diags_array(self._limits.high.ravel())
        excess = model.selector_rows(p) - high @ model.selector_rows(model.columns["on"])
        model = replace(model, program=replace(model.program, cost=cost))
        model = model.with_rows("running_high", excess, -np.inf, 0.0)
        model = self._with_cost_of_change(model, x[model.columns["on"]])
        return model.without("start", "stop", "most_output", "most_output_2", *_ACROSS_PERIODS)

    def _with_cost_of_change(self, model: Compiled, on: Array) -> Compiled:
        """The duals price only a small change of `on`. A larger one takes a further start."""
        grid, units = self.grid, self.rules.units
        share = (grid.duration_h[:, None] / np.maximum(grid.min_up_h[units], SAME_H)).clip(None, 1)
        cost = _SHARE_OF_A_START * share * (grid.start_up_cost + grid.shut_down_cost)[units]
        model = model.with_free_columns("change", np.zeros(len(on)), 1.0)
        model.program.cost[model.columns["change"]] = cost.ravel()
        state, change = (model.selector_rows(model.columns[name]) for name in ("on", "change"))
        model = model.with_rows("change_up", state - change, -np.inf, on)
        return model.with_rows("change_down", state + change, on, np.inf)

    def mixed(self, model: Compiled) -> MixedProgram:
        """The program of a model that `added_to` has made."""
        switch = np.full(len(model.program.cost), -1)
        switch[model.units[self.rules.units].ravel()] = model.columns["on"]
        ranges = np.array([model.program.lower, model.program.upper])
        ranges[0, model.units[self.rules.units]] = self._limits.low
        constant = self.grid.cost_c0.sum() + self.grid.flow_c0.sum()
        on, covers = model.columns["on"], model.rows["capacity"]
        return MixedProgram(
            model.program, on, switch, ranges, constant, self.grid.typical_mw, covers
        )

    def states(self, on: Array) -> Array:
        """A commitment as values of the columns "on"."""
        return on[self.rules.units].ravel()

    def partly_on(self, model: Compiled, x: Array) -> Array:
        """By unit: how far it is on in a solution of the relaxation."""
        on = self.grid.on.copy()
        on[self.rules.units.ravel()] = x[model.columns["on"]]
        return on

    def commitment(self, model: Compiled, x: Array) -> Array:
        runs = self._all.may_run.copy()
        runs[:, self._all.is_open] = x[model.columns["on"]].reshape(self.rules.units.shape) > 0.5
        return self._all.on_grid(self.grid, runs)


def _without_ramps(grid: Grid, units: Array) -> Grid:
    """Free the link rows that hold these units to their ramps even while they are off."""
    links = links_of(grid)
    labels, extensions = links.ramped_labels[np.isin(links.ramped[0], units[0])], []
    for extension in grid.extensions:
        row_upper = extension.row_upper.copy()
        for rows in (extension.rows[name] for name in RAMPS if extension.is_link):
            row_upper[rows.values[:, np.isin(rows["element"], labels)]] = np.inf
        extensions.append(replace(extension, row_upper=row_upper))
    return replace(grid, extensions=tuple(extensions))
