"""A linopy model as the solvers get it: built once, and then posed for one market after another."""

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
from coupling.model.equations import ANGLE_SCALING
from coupling.model.formulations import area_market, central_market, new_model
from coupling.model.limits import unbounded_error
from coupling.model.relaxation import imbalance_prices, reserve_relief
from coupling.solver.factors import ShiftFactors
from coupling.solver.program import Program, Unbounded

Numbers = Array | float

_KEPT = 6  # networks whose models outlast a call, for its analyses and for the points of a sweep


class Families(dict[str, Array]):
    """The positions of each family's columns or rows. One that a model lacks has none."""

    def __missing__(self, name: str) -> Array:
        return np.zeros(0, dtype=int)

    def packed(self) -> tuple[Families, Array]:
        """The families one after another, and the old position of each new one."""
        ends = np.cumsum([0, *map(len, self.values())])
        ranges = Families(zip(self, map(np.arange, ends[:-1], ends[1:]), strict=True))
        return ranges, np.concatenate([self[""], *self.values()])


@dataclass(frozen=True)
class Compiled:
    """Others may hold it too. Change only the bounds of what `for_market` gives, or a `copy`."""

    program: Program
    columns: Families
    rows: Families

    @property
    def units(self) -> Array:
        """The columns of a grid's units, with those that stand for unserved load."""
        return np.append(self.columns["p"], self.columns["unserved"])

    def part(self, columns: Families, rows: Families) -> Compiled:
        (new_columns, x), (new_rows, y), old = columns.packed(), rows.packed(), self.program
        of_columns = (each[x] for each in (old.cost, old.curvature, old.lower, old.upper))
        program = Program(
            old.matrix[y][:, x].sorted_indices(), *of_columns, old.row_lower[y], old.row_upper[y]
        )  # type: ignore[call-arg]
        return Compiled(program, new_columns, new_rows)

    def copy(self) -> Compiled:
        """One whose costs and bounds may be changed."""
        return self.part(self.columns, self.rows)

    def without(self, *names: str) -> Compiled:
        columns, rows = (
            Families({name: own for name, own in families.items() if name not in names})
            for families in (self.columns, self.rows)
        )
        return self.part(columns, rows)

    def scaled(self, angle_unit: float) -> Compiled:
        """With the angles in MW, and no flow equation's coefficient above 1."""
        old, unit = self.program, np.ones(len(self.program.cost))
        unit[self.columns["angle"]] = angle_unit / ANGLE_SCALING
        matrix, size = old.matrix.copy(), np.ones(len(old.row_lower))
        matrix.data /= unit[matrix.indices]
        if len(rows := self.rows["branch_flow"]):
            largest = abs(matrix[rows]).max(axis=1).toarray()
            size[rows] = np.where(largest > 0, largest, 1.0)
        matrix.data /= np.repeat(size, np.diff(matrix.indptr))
        bounds = old.lower * unit, old.upper * unit, old.row_lower / size, old.row_upper / size
        return replace(self, program=Program(matrix, old.cost, old.curvature, *bounds))

    def for_market(self, grid: Grid) -> Compiled:
        """For other demand, reserve and limits on the same network, and with its extensions."""
        (lower, upper), width = self.program.all_bounds(), len(self.program.cost)
        flow, need = self.columns["flow"], grid.node_need_mw
        lower[self.units], upper[self.units] = grid.lower_p_mw, grid.upper_p_mw
        lower[flow], upper[flow] = grid.min_flow_mw, grid.max_flow_mw
        if len(balance := width + self.rows["nodal_balance"]):
            lower[balance], upper[balance] = need, np.where(grid.may_spill, np.inf, need)
        if len(chance := width + self.rows["chance_constraint"]):
            lower[chance] = need = grid.area_need_mw
            upper[chance] = np.where(grid.as_printed | np.isinf(need), np.inf, need)
        posed = replace(self, program=self.program.within(lower, upper))
        if len(grid.pairs) or grid.relayed:
            posed = posed._secured(grid)
        if grid.relaxation:
            posed = posed._relaxed(grid)
        return posed._extended(grid) if grid.extensions else posed

    def with_columns(
        self,
        name: str,
        factors: sparse.sparray,
        lower: Numbers,
        upper: Numbers,
        cost: Numbers = 0.0,
    ) -> Compiled:
        """With one more family of columns. `factors` is (row, new column)."""
        old, zero = self.program, np.zeros(factors.shape[1])
        program = replace(
            old,
            matrix=sparse.hstack([old.matrix, factors], format="csr"),
            cost=np.append(old.cost, zero + cost),
            curvature=np.append(old.curvature, zero),
            lower=np.append(old.lower, zero + lower),
            upper=np.append(old.upper, zero + upper),
        )
        added = {name: len(old.cost) + np.arange(len(zero))}
        return Compiled(program, Families(self.columns | added), self.rows)

    def with_free_columns(self, name: str, lower: Array, upper: Numbers) -> Compiled:
        """With columns that no row holds yet."""
        nowhere = sparse.csr_array((len(self.program.row_lower), len(lower)))
        return self.with_columns(name, nowhere, lower, upper)

    def with_rows(
        self, name: str, factors: sparse.sparray, lower: Numbers, upper: Numbers
    ) -> Compiled:
        """With one more family of rows. `factors` is (new row, column)."""
        old, zero = self.program, np.zeros(factors.shape[0])
        program = replace(
            old,
            matrix=sparse.vstack([old.matrix, factors], format="csr"),
            row_lower=np.append(old.row_lower, zero + lower),
            row_upper=np.append(old.row_upper, zero + upper),
        )
        added = {name: len(old.row_lower) + np.arange(len(zero))}
        return Compiled(program, self.columns, Families(self.rows | added))

    def unbounded_error(self, grid: Grid, ray: Unbounded) -> InputError:
        moves = np.isin(np.append(self.units, self.columns["flow"]), ray.columns)
        return unbounded_error(
            grid, moves, np.isin(self.columns["added"], ray.columns).any().item()
        )

    def picking(self, columns: Array) -> sparse.csr_array:
        """Rows that each hold one of these columns."""
        return incidence(columns.ravel(), len(self.program.cost)).T.tocsr()

    def _secured(self, grid: Grid) -> Compiled:
        """With the rows of `equations.security_limits`, which change too often to be built in.

        Each flow that an area relays is a further column: a copy of its own, or else free.
        """
        periods, labels = grid.period_count, np.array(grid.relayed, object)
        wider = self.with_free_columns("relayed", np.full(periods * len(labels), -np.inf), np.inf)
        flow = self.columns["flow"].reshape(periods, -1)
        relayed = wider.columns["relayed"].reshape(periods, -1)
        branches = grid.plain_branch[: flow.shape[1]]
        source = positions(branches, labels)
        is_sent = source >= 0
        copies = wider.picking(relayed[:, is_sent]) - wider.picking(flow[:, source[is_sent]])
        known = np.append(branches, labels[~is_sent]), np.hstack([flow, relayed[:, ~is_sent]])
        after_outages = grid.pairs.matrix(*known, len(wider.program.cost))
        limit = np.tile(grid.pairs.limit_mw, periods)
        wider = wider.with_rows("relay", copies, 0.0, 0.0)
        return wider.with_rows("security", after_outages, -limit, limit)

    def _relaxed(self, grid: Grid) -> Compiled:
        """With the columns "short" and "surplus" of `model/relaxation.py`, and no other cost."""
        old, height = self.program, len(self.program.row_lower)
        free = replace(self, program=replace(old, cost=0 * old.cost, curvature=0 * old.curvature))
        balance = incidence(self.rows["nodal_balance"], height)
        assert grid.relaxation
        if grid.relaxation.kind == "security":
            return free._with_overloads(grid)
        if grid.relaxation.kind == "balance":
            short, surplus = imbalance_prices(grid)
            free = free.with_columns("short", balance, 0.0, np.inf, short)
            return free.with_columns("surplus", -balance, 0.0, np.inf, surplus)
        if grid.deliverable:
            relief = balance @ incidence(grid.area_index, len(grid.area), grid.reserve_share).T
        else:
            relief = incidence(self.rows["chance_constraint"], height)
        most_mw, curvature = reserve_relief(grid)
        free = free.with_columns("short", relief, 0.0, most_mw, 1.0)
        free.program.curvature[free.columns["short"]] = curvature
        return free

    def _with_overloads(self, grid: Grid) -> Compiled:
        """A branch's worst overload in a period widens all of its rows of security, both ways."""
        rows, old = self.rows["security"], self.program
        watched, branch = np.unique(grid.pairs.branch, return_inverse=True)
        column = (branch + len(watched) * np.arange(grid.period_count)[:, None]).ravel()
        give = incidence(column, len(watched) * grid.period_count).T
        wider = self.with_columns(
            "short", -incidence(rows, len(old.row_lower)) @ give, 0, np.inf, 1
        )
        from_below = sparse.hstack([old.matrix[rows], give])
        wider = wider.with_rows("security_min", from_below, old.row_lower[rows], np.inf)
        wider.program.row_lower[rows] = -np.inf
        return wider

    def _extended(self, grid: Grid) -> Compiled:
        """The variables and rows of all extensions come last, as the families "added"."""

        def bounds(name: str) -> Array:
            return np.concatenate([getattr(extension, name) for extension in grid.extensions])

        wider = self.with_free_columns("added", bounds("lower"), bounds("upper"))
        shared, added = np.append(self.units, self.columns["flow"]), wider.columns["added"]
        blocks = []
        for extension in grid.extensions:
            variables, added = np.split(added, [len(extension.lower)])
            columns = np.append(shared[extension.places(grid.unit, grid.branch)], variables)
            blocks.append(extension.matrix @ wider.picking(columns))
            wider.program.cost[columns] += extension.cost
            wider.program.curvature[columns] += extension.curvature
        return wider.with_rows(
            "added", sparse.vstack(blocks), bounds("row_lower"), bounds("row_upper")
        )

    def shift_factors(self, grid: Grid, with_surpluses: bool) -> ShiftFactors | None:
        """Injections and tie flows fix every angle but one in each piece, and every inner flow.

        The exception is a flow round a loop of branches that have no reactance. If negative
        reactances cancel, there are no shift factors.
        """
        columns, rows = self.columns, self.rows
        order = np.lexsort([np.isnan(grid.reference_angle_rad), grid.pieces])
        follows = np.ones(len(grid.node), dtype=bool)
        follows[order[np.unique(grid.pieces[order], return_index=True)[1]]] = False
        lines = np.flatnonzero(
            (grid.susceptance != 0) & (np.minimum(grid.from_index, grid.to_index) >= 0)
        )
        rigid = lines[np.isinf(grid.susceptance[lines])]
        fixed = ~np.isin(lines, rigid[closes_a_loop(grid.from_index[rigid], grid.to_index[rigid])])
        border = columns["border_angle"]
        border = border[grid.susceptance[grid.is_tie] != 0] if len(border) else border
        balance = rows["nodal_balance"][follows]
        copies = np.intersect1d(columns["relayed"], self.program.matrix[rows["relay"]].indices)
        dependent = np.concatenate(
            [columns["flow"][lines[fixed]], columns["angle"][follows], border, copies]
        )
        defining = np.concatenate(
            [rows["branch_flow"][fixed], balance, rows["border_mean"], rows["relay"]]
        )
        try:
            return ShiftFactors(
                self.program.matrix, dependent, defining, balance[: None if with_surpluses else 0]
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
    read = program_of(matrices := model.matrices)
    program = replace(
        read,
        matrix=sparse.vstack([read.matrix, sparse.csr_array((1, len(read.cost)))], format="csr"),
        row_lower=np.append(read.row_lower, -np.inf),
        row_upper=np.append(read.row_upper, np.inf),
    )
    columns = Families(
        {
            name: places(matrices.vlabels, own.labels.values).ravel()
            for name, own in model.variables.items()
        }
    )
    rows = Families(
        {
            name: places(matrices.clabels, own.labels.values).ravel()
            for name, own in model.constraints.items()
        }
    )
    return Compiled(program, columns, rows).part(columns, rows)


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


@cached(LRUCache(_KEPT), _fingerprint, threading.Lock())
def compiled_grid(grid: Grid) -> Compiled:
    with new_model() as model:
        central_market(model, grid)
        return compiled(model).scaled(grid.angle_unit)


@cached(LRUCache(8 * _KEPT), lambda build, grid: (build, _fingerprint(grid)), threading.Lock())
def compiled_by(build: Callable[[linopy.Model, Grid], None], grid: Grid) -> Compiled:
    """Any other model of a whole grid."""
    with new_model() as model:
        build(model, grid)
        return compiled(model).scaled(grid.angle_unit)


@cached(LRUCache(_KEPT), _fingerprint, threading.Lock())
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
                owners[name] = np.repeat(np.arange(len(areas)), [len(own.area) for own in areas])
            else:
                owners[name] = np.array([label.rpartition(" ")[2] for label in labels], dtype=int)

    def own(families: Families, area: int) -> Families:
        return Families({name: every[owners[name] == area] for name, every in families.items()})

    return [
        whole.part(own(whole.columns, k), own(whole.rows, k)).scaled(area.angle_unit)
        for k, area in enumerate(areas)
    ]
