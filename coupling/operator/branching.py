"""An area's part in the search of `coordinator/branching.py`: its bids, and its splits.

Its *states* are whether each open unit is on, and which way each store or pair of links with losses
runs. Without the second, a bid could burn a surplus that no real schedule can.
"""

from __future__ import annotations

import time
from dataclasses import replace

import numpy as np
from scipy import sparse

from coupling.errors import SolverError
from coupling.grid.data import Grid
from coupling.labelled import Array, incidence
from coupling.model.commitment import choices
from coupling.model.compiled import Compiled
from coupling.model.links import links_of
from coupling.model.one_way import opposed_links
from coupling.model.outcome import bare_outcome
from coupling.model.stored import link_places
from coupling.operator.built_in import BuiltInMarket
from coupling.operator.committing import RelaxedModel
from coupling.operator.market import AreaMarket, objective_on
from coupling.protocol.terms import Terms
from coupling.protocol.turns import AskBid, Bid, Split
from coupling.solver.checked import Solver
from coupling.solver.integer import solve_mixed
from coupling.solver.mixed import Found, MixedProgram, Search
from coupling.solver.program import NoSolution
from coupling.tolerances import AGREEMENT, NEGLIGIBLE

_FEW_STATES = 200  # of units, over all periods
_MOST_POWER = 1e3  # in typical powers: of a store or a link that has no limit
_WAY_SHARE = 0.01  # so that all areas split by their units first


def has_few_states(grid: Grid) -> bool:
    rules = choices(grid)
    return bool((rules.must_run != rules.may_run).sum() <= _FEW_STATES)


class Brancher:
    """`market` is the relaxation, or a black box, which has no states."""

    def __init__(self, market: AreaMarket) -> None:
        self._market, self._seconds, self._has_states = market, 0.0, False
        self._schedules: list[Array] = []  # of its bids
        self._splits: dict[int, tuple[int, int]] = {}  # by number: a column, and its likelier value
        if isinstance(market, BuiltInMarket) and isinstance(market.model, RelaxedModel):
            self._open, self._boundary = market.model.market, market.model.boundary_columns
            self._model, self._ways = _with_ways(market.model.unrelaxed, market.grid)
            mixed = self._open.mixed(self._model)
            integers = np.append(mixed.integers, self._model.columns["way"])
            self._mixed, self._has_states = replace(mixed, integers=integers), len(integers) > 0
            self._solver = Solver(mixed.program.matrix, mixed.typical_mw, repeated=True, rough=True)

    def bid(self, request: AskBid) -> Bid | None:
        began, terms, reach = time.monotonic(), request.query.terms, request.query.reach
        low, high = np.clip([terms.target - reach, terms.target + reach], terms.lower, terms.upper)
        terms, (numbers, sides) = replace(terms, lower=low, upper=high), request.splits.T
        columns, likelier = np.array([self._splits[k] for k in numbers], int).reshape(-1, 2).T
        values, seconds = likelier ^ sides, request.time_limit_s - self._seconds
        if self._has_states:
            deadline = began + seconds if terms.cost_weight else np.inf
            search = Search(NEGLIGIBLE, deadline, cost_scale=request.allowed_gap / NEGLIGIBLE)
            best = self._best_whole(terms, columns, values, search)
        else:
            best = self._best_convex(terms)
        if best is None:
            return None
        in_part = [(self._schedules[k][columns].round() == values).all() for k in request.earlier]
        self._schedules.append(best[0])
        self._seconds += (time.monotonic() - began) * terms.cost_weight
        return Bid(*best[1:], np.array(in_part, bool), self._seconds > request.time_limit_s)

    def _best_convex(self, terms: Terms) -> tuple[Array, Array, float, float] | None:
        """Its schedule, with that one's boundary and cost, and a bound on the terms' objective."""
        if (response := self._market.solve(terms)) is None:
            return None
        x = response.schedule
        boundary, cost = self._market.boundary(x), self._market.cost(x)
        return x, boundary, cost, objective_on(terms, boundary, cost) - response.gap

    def _best_whole(
        self, terms: Terms, columns: Array, values: Array, search: Search
    ) -> tuple[Array, Array, float, float] | None:
        """Likewise, with these states fixed."""
        mixed, base, weight = self._mixed, self._mixed.program, terms.cost_weight
        cost, (lower, upper) = weight * base.cost, base.all_bounds()
        cost[self._boundary] -= terms.price
        lower[self._boundary], upper[self._boundary] = terms.lower, terms.upper
        lower[columns] = upper[columns] = values
        program = replace(base, cost=cost, curvature=weight * base.curvature)
        priced = replace(
            mixed, program=program.with_bounds(lower, upper), constant=weight * mixed.constant
        )
        try:
            found = self._if_whole(priced) or solve_mixed(priced, search)
        except NoSolution:
            return None
        return found.x, found.x[self._boundary], mixed.cost(found.x), found.lower_bound

    def _if_whole(self, priced: MixedProgram) -> Found | None:
        """The relaxation's optimum often has whole states, and takes far less time."""
        try:
            solution = self._solver.solve(priced.program)
        except SolverError:
            return None
        x, cost, ways = solution.x, priced.cost(solution.x), self._model.columns["way"]
        if self._mixing(x).any():
            return None
        one, other = (way @ x for way in self._ways)
        is_running = np.maximum(one, other) > AGREEMENT * priced.typical_mw
        x[ways] = np.where(is_running, one > other, x[ways].round())
        return Found(x, cost, cost - solution.gap, hit_time_limit=False)

    def _mixing(self, x: Array) -> Array:
        """By state: how far it is from whole. A way counts only if both ways run."""
        states = x[self._mixed.integers]
        share = np.abs(states - states.round())
        share[share < NEGLIGIBLE] = 0.0
        both_ways_mw = np.minimum(self._ways[0] @ x, self._ways[1] @ x)
        runs_both_ways = both_ways_mw > AGREEMENT * self._mixed.typical_mw
        share[len(self._model.columns["on"]) :] *= _WAY_SHARE * runs_both_ways
        return np.asarray(share)

    def split(self, request: Split) -> tuple[float, Array]:
        """The reply, and the commitment that is nearest to the blend."""
        if not self._has_states:
            return 0.0, self._market.grid.on
        bids = np.array([self._schedules[k] for k in request.bids])
        x = request.weights @ bids
        x[self._mixed.integers] = request.weights @ bids[:, self._mixed.integers].round()
        share = self._mixing(x)
        column = self._mixed.integers[most := share.argmax()]
        self._splits[request.number] = column, round(x[column])
        return float(share[most]), self._open.commitment(self._model, x)


def _with_ways(model: Compiled, grid: Grid) -> tuple[Compiled, list[sparse.csr_array]]:
    """With the columns "way", which close one way at 0 and the other at 1.

    Also gives each way's power, as rows on the new model.
    """
    places = link_places(grid, bare_outcome(model, grid, np.zeros(len(model.program.cost))))
    has_losses = links_of(grid).efficiencies.prod(axis=0) < 1
    stores = (model.columns["added"][places[way][:, has_losses]] for way in ("charge", "discharge"))
    pairs = list(zip(*(columns.reshape(-1, 1) for columns in stores), strict=True))
    pairs += [tuple(model.columns["flow"][way] for way in pair) for pair in opposed_links(grid)]
    model, ways = model.with_free_columns("way", np.zeros(len(pairs)), 1.0), []
    lower, upper = model.program.lower, model.program.upper
    for side in (0, 1):
        columns = np.concatenate([np.zeros(0, int), *(pair[side] for pair in pairs)])
        owner = np.repeat(np.arange(len(pairs)), [len(pair[side]) for pair in pairs])
        of_pairs = incidence(owner, len(pairs), np.where(upper[columns] > 0, 1.0, -1.0))
        most_mw = abs(of_pairs) @ np.maximum(upper, -lower)[columns].clip(
            0, _MOST_POWER * grid.typical_mw
        )
        ways.append(of_pairs @ model.selector_rows(columns))
        state = sparse.diags_array((2 * side - 1) * most_mw) @ model.selector_rows(
            model.columns["way"]
        )
        model = model.with_rows(f"way {side}", ways[side] + state, -np.inf, side * most_mw)
    return model, ways
