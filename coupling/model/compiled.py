"""A linopy model as the arrays that a solver takes, with a name for each family of rows or columns.

    minimise    cost @ x + curvature @ x^2 / 2
    subject to  lower <= x <= upper,  row_lower <= matrix @ x <= row_upper

Building a model is slow, so it is done once for a network. `Compiled.for_market` then sets the
bounds and linear costs of one market, and appends the rows and columns that differ between markets.
"""

from __future__ import annotations

import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import linopy
import numpy as np
from cachetools import LRUCache, cached
from scipy import sparse

from coupling.errors import InputError
from coupling.grid.arrays import COMPILED, having
from coupling.grid.data import Grid
from coupling.grid.split import side_by_side
from coupling.labelled import Array, closes_a_loop, fingerprint, incidence, positions
from coupling.model.call_rows import with_options
from coupling.model.caps import with_caps, with_overruns
from coupling.model.equations import ANGLE_SCALING
from coupling.model.formulations import area_market, central_market, new_model
from coupling.model.limits import unbounded_error
from coupling.model.named import Families, NamedProgram
from coupling.model.relaxation import imbalance_prices, reserve_relief
from coupling.model.room import with_room_energy
from coupling.solver.factors import ShiftFactors
from coupling.solver.program import Program, Unbounded

_CACHED_NETWORKS = 6  # their models outlast a call, for its analyses and a sweep's points


@dataclass(frozen=True)
class Compiled(NamedProgram):
    """A model may be shared. Change only the bounds of what `for_market` gives, or a `copy`."""

    def scaled(self, angle_unit: float) -> Compiled:
        """With the angles in MW, and no flow equation's coefficient above 1."""
        old, column_scale = self.program, np.ones(len(self.program.cost))
        column_scale[self.columns["angle"]] = angle_unit / ANGLE_SCALING
        matrix, row_scale = old.matrix.copy(), np.ones(len(old.row_lower))
        matrix.data /= column_scale[matrix.indices]
        if len(rows := self.rows["branch_flow"]):
            largest = abs(matrix[rows]).max(axis=1).toarray()
            row_scale[rows] = np.where(largest > 0, largest, 1.0)
        matrix.data /= np.repeat(row_scale, np.diff(matrix.indptr))
        column_bounds = old.lower * column_scale, old.upper * column_scale
        bounds = *column_bounds, old.row_lower / row_scale, old.row_upper / row_scale
        return replace(self, program=Program(matrix, old.cost, old.curvature, *bounds))

    def for_market(self, grid: Grid) -> Compiled:
        """The model with this grid's demand, reserve, limits, linear costs and added rows."""
        (lower, upper), width = self.program.all_bounds(), len(self.program.cost)
        flow, need = self.columns["flow"], grid.node_need_mw
        lower[self.units], upper[self.units] = grid.lower_p_mw, grid.upper_p_mw
        lower[flow], upper[flow] = grid.min_flow_mw, grid.max_flow_mw
        if len(balance := width + self.rows["nodal_balance"]):
            lower[balance], upper[balance] = need, np.where(grid.may_spill, np.inf, need)
        if len(chance := width + self.rows["chance_constraint"]):
            lower[chance] = need = grid.area_need_mw
            upper[chance] = np.where(grid.as_printed | np.isinf(need), np.inf, need)
        cost = self.program.cost.copy()
        cost[self.units], cost[flow] = grid.cost_c1, grid.flow_c1
        cost[self.columns["above_kink"]] = grid.kink_slope
        model = replace(self, program=replace(self.program, cost=cost).with_bounds(lower, upper))
        if len(grid.pairs) or grid.relayed:
            model = model._with_security(grid)
        if grid.is_cap.any():
            model = with_caps(model, grid)
        if grid.relaxation:
            model = model._relaxed(grid)
        model = with_options(model, grid) if grid.holds_options else model
        return with_room_energy(model._with_extensions(grid), grid) if grid.extensions else model

    def unbounded_error(self, grid: Grid, ray: Unbounded) -> InputError:
        moves = np.isin(np.append(self.units, self.columns["flow"]), ray.columns)
        return unbounded_error(
            grid, moves, np.isin(self.columns["added"], ray.columns).any().item()
        )

    def _with_security(self, grid: Grid) -> Compiled:
        """With the rows of `equations.security_limits`, which change too often to be built in.

        Each relayed flow is a further column. It equals the flow if the branch is in this area,
        and is free if it is in another.
        """
        periods, labels = grid.period_count, np.array(grid.relayed, object)
        model = self.with_free_columns("relayed", np.full(periods * len(labels), -np.inf), np.inf)
        flow = self.columns["flow"].reshape(periods, -1)
        relayed = model.columns["relayed"].reshape(periods, -1)
        branches = grid.plain_branch[: flow.shape[1]]
        source = positions(branches, labels)
        is_sent = source >= 0
        copies = model.selector_rows(relayed[:, is_sent]) - model.selector_rows(
            flow[:, source[is_sent]]
        )
        known_flows = np.append(branches, labels[~is_sent]), np.hstack([flow, relayed[:, ~is_sent]])
        after_outages = grid.pairs.matrix(*known_flows, len(model.program.cost))
        limit = grid.pair_limits_mw(grid.pairs).ravel()
        model = model.with_rows("relay", copies, 0.0, 0.0)
        return model.with_rows("security", after_outages, -limit, limit)

    def _relaxed(self, grid: Grid) -> Compiled:
        """With the columns "short" and "surplus" of `model/relaxation.py`, and no other cost."""
        old, height = self.program, len(self.program.row_lower)
        model = replace(self, program=replace(old, cost=0 * old.cost, curvature=0 * old.curvature))
        balance = incidence(self.rows["nodal_balance"], height)
        assert grid.relaxation
        if grid.relaxation.kind == "security":
            return model._with_overloads(grid)
        if grid.relaxation.kind == "cap":
            return with_overruns(model, grid)
        if grid.relaxation.kind == "balance":
            short, surplus = imbalance_prices(grid)
            model = model.with_columns("short", balance, 0.0, np.inf, short)
            return model.with_columns("surplus", -balance, 0.0, np.inf, surplus)
        if grid.holds_options:  # its calls may go unmet
            return model
        if grid.deliverable:
            relief = balance @ incidence(grid.area_index, len(grid.area), grid.reserve_share).T
        else:
            relief = incidence(self.rows["chance_constraint"], height)
        most_mw, curvature = reserve_relief(grid)
        model = model.with_columns("short", relief, 0.0, most_mw, 1.0)
        model.program.curvature[model.columns["short"]] = curvature
        return model

    def _with_overloads(self, grid: Grid) -> Compiled:
        """A branch's worst overload in a period widens all of its rows of security, both ways."""
        rows, old = self.rows["security"], self.program
        watched, branch = np.unique(grid.pairs.branch, return_inverse=True)
        column = (branch + len(watched) * np.arange(grid.period_count)[:, None]).ravel()
        overload = incidence(column, len(watched) * grid.period_count).T
        model = self.with_columns(
            "short", -incidence(rows, len(old.row_lower)) @ overload, 0, np.inf, 1
        )
        from_below = sparse.hstack([old.matrix[rows], overload])
        model = model.with_rows("security_min", from_below, old.row_lower[rows], np.inf)
        model.program.row_lower[rows] = -np.inf
        return model

    def _with_extensions(self, grid: Grid) -> Compiled:
        """The variables and rows of all extensions come last, as the families "added"."""

        def bounds(name: str) -> Array:
            return np.concatenate([getattr(extension, name) for extension in grid.extensions])

        model = self.with_free_columns("added", bounds("lower"), bounds("upper"))
        units_and_flows, added = np.append(self.units, self.columns["flow"]), model.columns["added"]
        blocks = []
        for extension in grid.extensions:
            variables, added = np.split(added, [len(extension.lower)])
            shared = units_and_flows[extension.places(grid.unit, grid.branch)]
            columns = np.append(shared, variables)
            blocks.append(extension.matrix @ model.selector_rows(columns))
            model.program.cost[columns] += extension.cost
            model.program.curvature[columns] += extension.curvature
        return model.with_rows(
            "added", sparse.vstack(blocks), bounds("row_lower"), bounds("row_upper")
        )

    def shift_factors(self, grid: Grid, with_surpluses: bool) -> ShiftFactors | None:
        """The factors by which injections and tie flows fix the inner flows and the angles.

        One angle in each piece stays free, and so does a flow round a loop of branches that have no
        reactance. Gives None if negative reactances cancel.
        """
        columns, rows = self.columns, self.rows
        order = np.lexsort([np.isnan(grid.reference_angle_rad), grid.pieces])
        is_dependent_node = np.ones(len(grid.node), dtype=bool)
        is_dependent_node[order[np.unique(grid.pieces[order], return_index=True)[1]]] = False
        lines = np.flatnonzero(
            (grid.susceptance != 0) & (np.minimum(grid.from_index, grid.to_index) >= 0)
        )
        rigid = lines[np.isinf(grid.susceptance[lines])]
        in_rigid_loop = rigid[closes_a_loop(grid.from_index[rigid], grid.to_index[rigid])]
        is_dependent_line = ~np.isin(lines, in_rigid_loop)
        is_ac_tie = (grid.susceptance[grid.is_tie] != 0)[: None if not grid.is_whole else 0]
        balance = rows["nodal_balance"][is_dependent_node]
        dependent = [
            columns["flow"][lines[is_dependent_line]],
            columns["angle"][is_dependent_node],
            columns["border_angle"][is_ac_tie],
            np.intersect1d(columns["relayed"], self.program.matrix[rows["relay"]].indices),
        ]
        defining = [
            rows["branch_flow"][is_dependent_line],
            balance,
            rows["border_mean"],
            rows["relay"],
        ]
        movable = balance[: None if with_surpluses else 0]
        try:
            return ShiftFactors(
                self.program.matrix, np.concatenate(dependent), np.concatenate(defining), movable
            )
        except RuntimeError:
            return None


def program_of(matrices: Any) -> Program:
    """linopy's `Model.matrices`, of a model whose cost has no product of two variables."""
    width, hessian = len(matrices.vlabels), matrices.Q
    return Program(
        matrix=sparse.csr_array((0, width) if matrices.A is None else matrices.A),
        cost=matrices.c,
        curvature=np.zeros(width) if hessian is None else hessian.diagonal(),
        lower=matrices.lb,
        upper=matrices.ub,
        row_lower=np.where(matrices.sense == "<", -np.inf, matrices.b),
        row_upper=np.where(matrices.sense == ">", np.inf, matrices.b),
    )


def compiled(model: linopy.Model) -> Compiled:
    """linopy leaves out a row with no terms, such as an idle node's balance. Here it is kept."""
    program = program_of(matrices := model.matrices)
    # A row that was left out has the place -1, and so becomes a copy of this empty last row.
    program = replace(
        program,
        matrix=sparse.vstack(
            [program.matrix, sparse.csr_array((1, len(program.cost)))], format="csr"
        ),
        row_lower=np.append(program.row_lower, -np.inf),
        row_upper=np.append(program.row_upper, np.inf),
    )
    columns = _families(model.variables, matrices.vlabels)
    rows = _families(model.constraints, matrices.clabels)
    return Compiled(program, columns, rows).part(columns, rows)


def _families(by_name: linopy.Variables | linopy.Constraints, active: Array) -> Families:
    return Families(
        {name: places(active, family.labels.values).ravel() for name, family in by_name.items()}
    )


def places(active: Array, labels: Array) -> Array:
    """Where each of linopy's labels stands among the active ones, or -1."""
    place = np.full(2 + max(active.max(initial=0), labels.max(initial=0)), -1)
    place[active.astype(int)] = np.arange(len(active))
    return place[labels]


def _fingerprint(grids: Grid | list[Grid]) -> tuple[object, ...]:
    """Of all that enters a model, and that `Compiled.for_market` doesn't set again."""
    grids = [grids] if isinstance(grids, Grid) else grids
    digest = fingerprint(getattr(grid, name) for grid in grids for name in having(COMPILED))
    return digest, grids[0].deliverable, grids[0].angle_scale


@cached(LRUCache(_CACHED_NETWORKS), _fingerprint, threading.Lock())
def compiled_grid(grid: Grid) -> Compiled:
    with new_model() as model:
        central_market(model, grid)
        return compiled(model).scaled(grid.angle_unit)


@cached(
    LRUCache(8 * _CACHED_NETWORKS),
    lambda build, grid: (build, _fingerprint(grid)),
    threading.Lock(),
)
def compiled_by(build: Callable[[linopy.Model, Grid], None], grid: Grid) -> Compiled:
    """The model that `build` makes of a whole grid, cached like the central one."""
    with new_model() as model:
        build(model, grid)
        return compiled(model).scaled(grid.angle_unit)


@cached(LRUCache(_CACHED_NETWORKS), _fingerprint, threading.Lock())
def compiled_areas(areas: list[Grid]) -> list[Compiled]:
    """Each area's model, just as it would be if it were built alone.

    linopy takes as long for a small model as for a large one. So the areas are built side by side
    in one model, where no row joins them, and are then taken apart.
    """
    with new_model() as model:
        area_market(model, side_by_side(areas))
        whole, owners = compiled(model), {}
        families: dict[str, Any] = dict(model.variables.items()) | dict(model.constraints.items())
        for name, family in families.items():
            *_, labels = family.indexes.values()
            if labels.name == "area":
                owners[name] = np.repeat(np.arange(len(areas)), [len(grid.area) for grid in areas])
            else:
                owners[name] = np.array([label.rpartition(" ")[2] for label in labels], dtype=int)

    def of_area(families: Families, area: int) -> Families:
        return Families({name: members[owners[name] == area] for name, members in families.items()})

    return [
        whole.part(of_area(whole.columns, k), of_area(whole.rows, k)).scaled(area.angle_unit)
        for k, area in enumerate(areas)
    ]
