"""An area's market behind one face, be it the built-in model or a user's black box.

A schedule here is a private vector that can be averaged with others. So is a set of duals.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from coupling.errors import InputError, SolverError
from coupling.grid.data import Grid
from coupling.grid.split import as_dataset
from coupling.labelled import Array
from coupling.model.area import AreaModel, angle_groups
from coupling.model.compiled import Compiled
from coupling.model.outcome import Outcome, outcome, prices
from coupling.model.protocol import Answer, MarketFactory, Terms
from coupling.solver.program import Solution

_BY_ENTRY = ("price", "target", "penalty", "lower", "upper")  # a black box gets these as (2, tie)


@dataclass(frozen=True)
class Solved:
    schedule: Array
    duals: Array
    slack: float = 0.0  # by how much at most the optimum is better


class BuiltInMarket:
    """The chance-constrained model."""

    def __init__(self, grid: Grid, with_tolls: bool, built: Compiled | None = None) -> None:
        self.model = AreaModel(grid, with_tolls, built)
        self.groups = self.model.groups

    @property
    def grid(self) -> Grid:
        return self.model.grid

    def update(self, grid: Grid) -> None:
        self.model.update(grid)

    def solve(self, terms: Terms) -> Solved | None:
        return _solved(self.model.solve(terms))

    def probe(
        self, terms: Terms, moves: Array, tick: Callable[[], None]
    ) -> tuple[Solved | None, Array]:
        """The answer to the terms, and the schedules of that and of each move of their target."""
        middle, schedules = self.model.probe(terms, moves, tick)
        return _solved(middle), schedules

    def packed(self, schedules: Array) -> sparse.csr_array:
        return self.model.packed(schedules)

    def unpacked(self, packed: Array) -> Array:
        return self.model.unpacked(packed)

    def boundary(self, schedules: Array) -> Array:
        return np.take(schedules, self.model.boundary, axis=-1)

    def cost(self, schedules: Array) -> Array:
        return self.model.cost(schedules)

    def prices(self, duals: Array) -> tuple[Array, float]:
        price, reliability = prices(self.model.compiled, self.grid, duals)
        return price, float(reliability[0])

    def outcome(self, schedule: Array, duals: Array) -> Outcome:
        rows = len(self.model.program.row_lower)
        found = Solution(schedule, duals[:rows], duals[rows:])
        return outcome(self.model.compiled, self.grid, found)


def _solved(found: Solution | None) -> Solved | None:
    if found is None:
        return None
    return Solved(found.x, np.append(found.row_dual, found.column_dual), found.gap)


class BlackBoxMarket:
    """A user's own model. Its schedule is (boundary, cost, p_mw), and its duals are its prices."""

    def __init__(self, grid: Grid, factory: MarketFactory) -> None:
        self._factory = factory
        self.groups = angle_groups(grid).clip(None, 0)  # its pieces are its own affair
        self._size = 2 * len(self.groups)
        self.update(grid)

    def update(self, grid: Grid) -> None:
        self.grid, self._market = grid, self._factory(as_dataset(grid))
        if not callable(getattr(self._market, "answer", None)):
            raise self._error("has no method answer(terms). Add one")

    def _error(self, problem: str) -> InputError:
        return InputError(f"The market of area {self.grid.area[0]} {problem}.")

    def _checked(self, name: str, value: Any, shape: tuple[int, ...], needed: bool) -> Array:
        if value is None and not needed:
            return np.full(shape, np.nan).ravel()
        values = np.asarray(value, dtype=float)
        if values.shape != shape or not np.isfinite(values).all():
            raise self._error(f"answered {name}={value!r}. Give finite numbers of shape {shape}")
        return values.ravel()

    def solve(self, terms: Terms) -> Solved | None:
        by_tie = {name: getattr(terms, name).reshape(2, self._size // 2) for name in _BY_ENTRY}
        answer, n = self._market.answer(replace(terms, **by_tie)), self.grid
        if answer is None:
            return None
        if not isinstance(answer, Answer):
            raise self._error(f"returned a {type(answer).__name__}. Return a coupling.Answer")
        w = self._checked("boundary", answer.boundary, by_tie["price"].shape, True)
        beyond = np.maximum(terms.lower - w, w - terms.upper)
        if (beyond > 1e-4 * (n.typical_mw + np.abs(w))).any():
            raise self._error("answered outside terms.lower and terms.upper. Impose those bounds")
        cost = self._checked("cost", answer.cost, (), True)
        p = self._checked("p_mw", answer.p_mw, n.unit.shape, False)
        price = self._checked("price", answer.price, n.node.shape, True)
        reliability = self._checked("reliability_price", answer.reliability_price, (), False)
        return Solved(np.concatenate([w, cost, p]), np.concatenate([price, reliability]))

    def probe(
        self, terms: Terms, moves: Array, tick: Callable[[], None]
    ) -> tuple[Solved | None, Array]:
        answers = [self.solve(terms)]
        for move in moves:
            tick()
            with suppress(SolverError):
                answers.append(self.solve(replace(terms, target=terms.target + move)))
        schedules = [found.schedule for found in answers if found]
        return answers[0], np.reshape(schedules, (-1, self._size + 1 + len(self.grid.unit)))

    def packed(self, schedules: Array) -> sparse.csr_array:
        return sparse.csr_array(schedules)

    def unpacked(self, packed: Array) -> Array:
        return packed

    def boundary(self, schedules: Array) -> Array:
        return schedules[..., : self._size]

    def cost(self, schedules: Array) -> Array:
        return schedules[..., self._size]

    def prices(self, duals: Array) -> tuple[Array, float]:
        return duals[:-1], float(duals[-1])

    def outcome(self, schedule: Array, duals: Array) -> Outcome:
        known = replace(
            Outcome.unknown(self.grid),
            p_mw=schedule[self._size + 1 :],
            price=duals[:-1],
            reliability_price=duals[-1:],
            cost=schedule[self._size : self._size + 1],
        )
        known.flow_mw[self.grid.is_tie] = schedule[: self._size // 2]
        return known


AreaMarket = BuiltInMarket | BlackBoxMarket


def area_market(
    grid: Grid, factory: MarketFactory | None, with_tolls: bool, built: Compiled | None = None
) -> AreaMarket:
    """`built` is the area's model, if it has been compiled already."""
    return BlackBoxMarket(grid, factory) if factory else BuiltInMarket(grid, with_tolls, built)


def value(terms: Terms, boundary: Array, cost: float) -> float:
    """The objective of `Terms` at an answer."""
    penalty = np.sum(terms.penalty * (boundary - terms.target) ** 2) / 2
    tolls = terms.toll @ np.abs(boundary[: len(terms.toll)] - terms.toll_free_mw)
    return float(terms.cost_weight * cost - np.sum(terms.price * boundary) + penalty + tolls)
