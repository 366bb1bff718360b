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

from coupling.grid.data import Grid
from coupling.grid.split import side_by_side
from coupling.labelled import Array, closes_a_loop, fingerprint, incidence, positions
from coupling.model.equations import ANGLE_SCALING
from coupling.model.markets import area_market, central_market, new_model
from coupling.solver.factors import ShiftFactors
from coupling.solver.program import Program

_KEPT = 6  # networks whose models outlast a call, for its analyses and for the points of a sweep
_BUILT_IN = (
    *("node", "node_area", "reference_angle_rad", "unit", "unit_node", "cost_c1", "cost_c2"),
    *("branch", "from_node", "to_node", "susceptance", "shift_rad", "from_share", "to_share"),
    *("flow_c1", "flow_c2", "kink_owner", "kink_mw", "kink_slope", "area"),
    *("interface", "interface_min_mw", "interface_max_mw", "member_interface", "member_branch"),
    *("member_sign", "subtotal", "subtotal_sign"),
)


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
    """Others may hold it too. Change only the bounds of what `posed` gives, or a `part`."""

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

    def posed(self, grid: Grid) -> Compiled:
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
        posed = posed._secured(grid) if len(grid.pairs) or grid.relayed else posed
        return posed._extended(grid) if grid.extensions else posed

    def _secured(self, grid: Grid) -> Compiled:
        """With the rows of `equations.security_limits`, which change too often to be built in.

        Each flow that an area relays is a further column: a copy of its own, or else free.
        """
        old, count, labels = self.program, grid.period_count, np.array(grid.relayed, object)
        (height, width), flow = old.matrix.shape, self.columns["flow"].reshape(count, -1)
        branches = grid.plain_branch[: flow.shape[1]]
        relayed, own = (
            width + np.arange(count * len(labels)).reshape(count, -1),
            positions(branches, labels),
        )
        size, sent = width + relayed.size, own >= 0
        copies = incidence(relayed[:, sent].ravel(), size) - incidence(
            flow[:, own[sent]].ravel(), size
        )
        flows = np.append(branches, labels[~sent]), np.hstack([flow, relayed[:, ~sent]])
        widened = sparse.hstack([old.matrix, sparse.csr_array((height, relayed.size))])
        limit = np.append(np.zeros(copies.shape[1]), np.tile(grid.pairs.limit_mw, count))
        none = np.zeros(relayed.size)
        program = Program(
            sparse.vstack([widened, copies.T, grid.pairs.matrix(*flows, size)], format="csr"),
            cost=np.append(old.cost, none),
            curvature=np.append(old.curvature, none),
            lower=np.append(old.lower, none - np.inf),
            upper=np.append(old.upper, none + np.inf),
            row_lower=np.append(old.row_lower, -limit),
            row_upper=np.append(old.row_upper, limit),
        )
        relay, security = np.split(height + np.arange(len(limit)), [copies.shape[1]])
        rows = Families(self.rows, relay=relay, security=security)
        return Compiled(program, Families(self.columns, relayed=relayed.ravel()), rows)

    def _extended(self, grid: Grid) -> Compiled:
        """The added variables and rows of all extensions come last, as the families "added"."""
        old, added = self.program, grid.extensions
        height, width = old.matrix.shape
        sizes = np.cumsum([width, *(len(each.lower) for each in added)])
        shared = np.append(self.units, self.columns["flow"])
        blocks = [sparse.hstack([old.matrix, sparse.csr_array((height, sizes[-1] - width))])]
        cost, curvature = (
            np.append(own, np.zeros(sizes[-1] - width)) for own in (old.cost, old.curvature)
        )
        for each, first, last in zip(added, sizes[:-1], sizes[1:], strict=True):
            columns = np.append(shared[each.places(grid.unit, grid.branch)], np.arange(first, last))
            blocks.append(each.matrix @ incidence(columns, sizes[-1]).T)
            cost[columns] += each.cost
            curvature[columns] += each.curvature
        bounds = (
            np.concatenate([getattr(each, name) for each in (old, *added)])
            for name in ("lower", "upper", "row_lower", "row_upper")
        )
        program = Program(sparse.vstack(blocks, format="csr"), cost, curvature, *bounds)
        columns_now = Families(self.columns, added=np.arange(width, sizes[-1]))
        return Compiled(
            program,
            columns_now,
            Families(self.rows, added=np.arange(height, len(program.row_lower))),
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
        lines = np.flatnonzero((grid.susceptance != 0) & (np.minimum(grid.start, grid.end) >= 0))
        rigid = lines[np.isinf(grid.susceptance[lines])]
        fixed = ~np.isin(lines, rigid[closes_a_loop(grid.start[rigid], grid.end[rigid])])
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


def _fingerprint(grids: Grid | list[Grid], with_tolls: bool = False) -> tuple[object, ...]:
    """Of all that enters a model, and that `Compiled.posed` doesn't set again."""
    grids = [grids] if isinstance(grids, Grid) else grids
    digest = fingerprint(getattr(grid, name) for grid in grids for name in _BUILT_IN)
    return digest, grids[0].deliverable, grids[0].angle_scale, with_tolls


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
def compiled_areas(areas: list[Grid], with_tolls: bool) -> list[Compiled]:
    """Each area's model, just as it would be if it were built alone.

    linopy takes as long for a small model as for a large one. So the areas are built side by side
    in one model, where no row joins them, and are then taken apart.
    """
    with new_model() as model:
        area_market(model, side_by_side(areas), with_tolls)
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
