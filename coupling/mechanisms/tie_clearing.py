"""Clearing the ties on offers alone. It is deterministic, so any area can repeat and check it.

Each area takes a blend of its offers, with shares that add up to 1, and may shift its groups of
angles. With y the current prices, and m the from-sides' boundary less the to-sides', it solves

    minimise    the blends' cost  -  y.m  +  stiffness / 2 * |m|^2.

The dual of m is the change of prices. Beyond a cap on that change, the last term grows linearly.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from coupling.areas.messages import angle_shifts
from coupling.errors import SolverError
from coupling.labelled import Array
from coupling.solver.backends import with_clarabel, with_piqp
from coupling.solver.blocks import BlockProgram, solve_blocks
from coupling.solver.checked import Solver
from coupling.solver.program import NoSolution, Unbounded

_KEPT = 3  # old offers that are cleared again, for each entry of an area's boundary


@dataclass(frozen=True)
class Blend:
    """A convex combination of each area's offers."""

    weights: list[Array]
    boundaries: list[Array]  # with each group's angles shifted to fit the neighbours'
    cost: float


@dataclass(frozen=True)
class Origin:
    """The schedule and prices from which a clearing counts, and its units of power and price."""

    schedule: Array
    price: Array
    mw: float
    price_level: float


class OfferBook:
    """One area's offers so far. Its angles are kept relative to the mean of each group's."""

    def __init__(self, entries: Array, side: Array, groups: Array) -> None:
        self.entries, self.sign, self.shifts = entries, 1.0 - 2 * side, angle_shifts(groups)
        self.boundary, self.cost = np.zeros((0, len(entries))), np.zeros(0)
        self.weights = np.zeros(0)  # of the last blend
        self._fresh = 0

    def centred(self, boundary: Array) -> Array:
        return boundary - boundary @ self.shifts.T @ self.shifts

    def add(self, boundary: Array, cost: Array) -> None:
        self._fresh = len(cost)
        self.boundary = np.vstack([self.boundary, self.centred(boundary)])
        self.cost = np.append(self.cost, cost)
        self.weights = np.append(self.weights, np.zeros(self._fresh))

    def regret(self, price: Array) -> Array:
        """How much worse each offer is for the area, at these prices, than its best one."""
        net = self.cost - self.boundary @ (self.sign * price[self.entries])
        return net - net.min()

    def shortlist(self, price: Array) -> Array:
        """The offers worth clearing: the new ones, those most in use, and the best of the rest."""
        chosen = np.arange(len(self.cost)) >= len(self.cost) - self._fresh
        used = np.argsort(-self.weights)[: 2 * len(self.entries)]
        chosen[used[self.weights[used] > 1e-7]] = True
        chosen[np.argsort(self.regret(price))[: _KEPT * len(self.entries) + 1]] = True
        return np.flatnonzero(chosen)

    def candidates(self, values: Array, offers: Array) -> Array:
        """The values of some offers, and then of the last blend, which so is never lost."""
        last = self.weights @ values if self.weights.any() else values[offers[0]]
        return np.concatenate([values[offers], [last]])

    def weights_from(self, shares: Array, offers: Array) -> Array:
        """Shares of the candidates as weights of all offers."""
        shares = shares.clip(0) / shares.clip(0).sum()
        weights = shares[-1] * self.weights
        weights[offers] += shares[:-1]
        weights[offers[0]] += shares[-1] * (not self.weights.any())
        return weights


class TieClearing:
    """`shifts` is a basis of the mismatches that the areas remove by shifting their angles."""

    def __init__(self, books: list[OfferBook], shifts: Array) -> None:
        self._books, self._shifts, self._size = books, shifts, len(shifts)
        own = [(book, shift) for book in books for shift in book.shifts]
        effect = np.zeros((self._size, len(own)))
        for column, (book, shift) in enumerate(own):
            effect[book.entries, column] = book.sign * shift
        self._remedy = np.linalg.pinv(effect, rcond=1e-9)  # from a mismatch to the areas' shifts

    def clear(self, origin: Origin, stiffness: float, cap: Array) -> tuple[Blend, Array]:
        """The best blend, and the new prices, each of which moves by at most its `cap`."""
        chosen = [book.shortlist(origin.price) for book in self._books]
        exact, norms = self._program(chosen, origin)
        zero, cap = np.zeros(self._size), cap / origin.price_level
        stiff = zero + stiffness * origin.mw / origin.price_level
        program = replace(
            exact,
            single_rows=np.tile(np.arange(self._size), 3),
            single_values=np.repeat([1.0, 1.0, -1.0], self._size),
            cost=np.concatenate([exact.cost, zero, cap, cap]),
            curvature=np.concatenate([exact.curvature, stiff, zero, zero]),
            bounded=np.append(exact.bounded, np.arange(3 * self._size) >= self._size),
        )
        x, dual = _solve(program)
        price = origin.price + dual[: self._size] * origin.price_level
        return self._blend(chosen, x[: len(norms)] / norms, origin.schedule), price

    def agree(self, origin: Origin) -> Blend | None:
        """The cheapest blend of all offers so far that has no mismatch, if there is one."""
        chosen = [np.arange(len(book.cost)) for book in self._books]
        exact, norms = self._program(chosen, origin)
        if point := solve_blocks(exact):
            x, _ = point
        else:
            program = exact.as_program()
            try:
                x = Solver(program.matrix, 1.0).solve(program).x
            except (NoSolution, Unbounded, SolverError):
                return None
        return self._blend(chosen, x[: len(norms)] / norms, origin.schedule)

    def adopt(self, blend: Blend) -> None:
        for book, weights in zip(self._books, blend.weights, strict=True):
            book.weights = weights

    def _program(self, chosen: list[Array], origin: Origin) -> tuple[BlockProgram, Array]:
        """Columns: each area's shares, then the shifts. Rows: no mismatch; shares add up to 1.

        A far offer's column is scaled down to the size of the near ones, by the returned norms.
        """
        blocks, costs, norms = [], [], []
        for area, (book, offers) in enumerate(zip(self._books, chosen, strict=True)):
            here = book.centred(origin.schedule[book.entries])
            away = (book.candidates(book.boundary, offers) - here) / origin.mw
            regret = book.candidates(book.regret(origin.price), offers)
            regret /= origin.mw * origin.price_level
            norm = np.maximum(1, np.maximum(np.abs(away).max(axis=1, initial=0), regret))
            values = np.column_stack([away * book.sign, np.ones(len(away))]) / norm[:, None]
            blocks.append((np.append(book.entries, self._size + area), values))
            costs.append(regret / norm)
            norms.append(norm)
        turned, shifts = np.flatnonzero(self._shifts.any(axis=1)), self._shifts
        cost = np.concatenate([*costs, np.zeros(shifts.shape[1])])
        program = BlockProgram(
            [*blocks, (turned, shifts[turned].T)],
            single_rows=np.zeros(0, dtype=int),
            single_values=np.zeros(0),
            right=np.append(np.zeros(self._size), np.ones(len(chosen))),
            cost=cost,
            curvature=0 * cost,
            bounded=np.arange(len(cost)) < len(cost) - shifts.shape[1],
        )
        return program, np.concatenate(norms)

    def _blend(self, chosen: list[Array], shares: Array, schedule: Array) -> Blend:
        """Computed from the shares alone, so an inexact clearing shows as cost or mismatch."""
        weights, boundaries, mismatch = [], [], np.zeros(self._size)
        parts = np.split(shares, np.cumsum([len(offers) + 1 for offers in chosen])[:-1])
        for book, offers, part in zip(self._books, chosen, parts, strict=True):
            weights.append(book.weights_from(part, offers))
            own = schedule[book.entries]
            boundaries.append(weights[-1] @ book.boundary + own - book.centred(own))
            mismatch[book.entries] += book.sign * boundaries[-1]
        counts = np.cumsum([len(book.shifts) for book in self._books])[:-1]
        for book, boundary, shift in zip(
            self._books, boundaries, np.split(self._remedy @ mismatch, counts), strict=True
        ):
            boundary -= shift @ book.shifts
        cost = sum(own @ book.cost for own, book in zip(weights, self._books, strict=True))
        return Blend(weights, boundaries, float(cost))


def _solve(program: BlockProgram) -> tuple[Array, Array]:
    if point := solve_blocks(program):
        return point
    general = program.as_program()
    for backend in (with_piqp, with_clarabel):
        with suppress(NoSolution, Unbounded):  # it always has a solution, so these are failures too
            if (point := backend(general)) and np.isfinite(np.append(*point)).all():
                return point
    raise SolverError("No solver could clear the ties. Try mechanism='admm'.")
