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

from coupling.areas.offering import Linking, Moves
from coupling.errors import InputError, SolverError
from coupling.grid.data import Grid
from coupling.grid.split import as_dataset
from coupling.labelled import Array
from coupling.model.area import AreaModel, angle_groups
from coupling.model.compiled import Compiled
from coupling.model.outcome import Outcome, outcome, prices
from coupling.model.protocol import Answer, Market, MarketFactory, Terms
from coupling.solver.program import Solution

BY_ENTRY = ("price", "target", "penalty", "lower", "upper")  # a black box gets these as (2, tie)


@dataclass(frozen=True)
class Solved:
    schedule: Array
    duals: Array
    slack: float = 0.0  # by how much at most the optimum is better


class _OnePeriod:
    """A market's schedule is that of its periods and of its own variables. Here it is one."""

    linking: Linking | None = None

    @property
    def periods(self) -> list[Any]:
        return [self]

    def sliced(self, schedule: Array) -> list[Array]:
        return [schedule]

    def joined(self, schedules: list[Array], own: Array | None) -> Array:
        return schedules[0]


class BuiltInMarket(_OnePeriod):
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
        self, terms: Terms, moves: Moves, tick: Callable[[], None]
    ) -> tuple[Solved | None, list[Array]]:
        """The answer to the terms; and by period, its schedule and that of each move."""
        middle, schedules = self.model.probe(terms, moves(0), tick)
        return _solved(middle), [schedules]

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


class BlackBoxMarket(_OnePeriod):
    """A user's own model. Its schedule is (boundary, cost, p_mw), and its duals are its prices."""

    def __init__(self, grid: Grid, factory: MarketFactory) -> None:
        self._factory = factory
        self.groups = angle_groups(grid).clip(None, 0)  # its pieces are its own affair
        self._size = 2 * len(self.groups)
        self.update(grid)

    def update(self, grid: Grid) -> None:
        self.grid, self._market = grid, self._made(grid)
        if not callable(getattr(self._market, "answer", None)):
            raise self._error("has no method answer(terms). Add one")

    def _made(self, grid: Grid) -> Market:
        if getattr(self._factory, "linked", False):
            raise InputError(
                f"The market of area {grid.operators[0]} is for linked periods. Pass profiles=, or "
                "a horizon above 1."
            )
        return self._factory(as_dataset(grid))

    def _error(self, problem: str) -> InputError:
        return InputError(f"The market of area {self.grid.operators[0]} {problem}.")

    def _checked(self, name: str, value: Any, shape: tuple[int, ...], needed: bool) -> Array:
        if value is None and not needed:
            return np.full(shape, np.nan).ravel()
        values = np.asarray(value, dtype=float)
        if values.shape != shape or not np.isfinite(values).all():
            raise self._error(f"answered {name}={value!r}. Give finite numbers of shape {shape}")
        return values.ravel()

    def _answer(self, terms: Terms) -> Answer | None:
        """With its boundary checked. The terms are as the user's market gets them."""
        if (answer := self._market.answer(terms)) is None:
            return None
        if not isinstance(answer, Answer):
            raise self._error(f"returned a {type(answer).__name__}. Return a coupling.Answer")
        w = self._checked("boundary", answer.boundary, terms.price.shape, True)
        beyond = np.maximum(terms.lower.ravel() - w, w - terms.upper.ravel())
        if (beyond > 1e-4 * (self.grid.typical_mw + np.abs(w))).any():
            raise self._error("answered outside terms.lower and terms.upper. Impose those bounds")
        return answer

    def solve(self, terms: Terms) -> Solved | None:
        by_tie = {name: getattr(terms, name).reshape(2, self._size // 2) for name in BY_ENTRY}
        if (answer := self._answer(replace(terms, **by_tie))) is None:
            return None
        w, n = np.ravel(answer.boundary), self.grid
        cost = self._checked("cost", answer.cost, (), True)
        p = self._checked("p_mw", answer.p_mw, n.unit.shape, False)
        price = self._checked("price", answer.price, n.node.shape, True)
        reliability = self._checked("reliability_price", answer.reliability_price, (), False)
        return Solved(np.concatenate([w, cost, p]), np.concatenate([price, reliability]))

    def probe(
        self, terms: Terms, moves: Moves, tick: Callable[[], None]
    ) -> tuple[Solved | None, list[Array]]:
        middle, schedules = self._probed(terms, moves(0), tick)
        return middle, [np.array(schedules)] if schedules else []

    def _probed(
        self, terms: Terms, moves: Array, tick: Callable[[], None]
    ) -> tuple[Solved | None, list[Array]]:
        answers = [self.solve(terms)]
        for move in moves:
            tick()
            with suppress(SolverError):
                answers.append(self.solve(replace(terms, target=terms.target + move)))
        return answers[0], [found.schedule for found in answers if found]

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


def value(terms: Terms, boundary: Array, cost: float) -> float:
    """The objective of `Terms` at an answer."""
    penalty = np.sum(terms.penalty * (boundary - terms.target) ** 2) / 2
    tolls = terms.toll @ np.abs(boundary[: len(terms.toll)] - terms.toll_free_mw)
    return float(terms.cost_weight * cost - np.sum(terms.price * boundary) + penalty + tolls)
