"""Clearing the ties on offers alone. It is deterministic, so any area can repeat and check it.

Each area takes a blend of its offers, with shares that add up to 1, and may shift its groups of
angles. With y the current prices, and m the from-sides' boundary less the to-sides', it solves

    minimise    the blends' cost  -  y.m  +  stiffness / 2 * |m|^2.

The dual of m is the change of prices. Beyond a cap on that change, the last term grows linearly.
This module has one period's part of that program, and `joint_clearing.py` solves all together.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from coupling.labelled import Array
from coupling.protocol.rounds import angle_shifts
from coupling.solver.blocks import BlockProgram

_KEPT = 3  # old offers that are cleared again, for each entry of an area's boundary


@dataclass(frozen=True)
class Blend:
    """A convex combination of each area's offers."""

    weights: list[Array]
    boundaries: list[Array]  # with each group's angles shifted to fit the neighbours'
    cost: float


@dataclass(frozen=True)
class Origin:
    """The schedule and prices from which a clearing counts, and its units of power and price.

    Prices move by `stiffness` times the mismatch, up to `cap`. With no cap there is no mismatch.
    """

    schedule: Array
    price: Array
    mw: float
    price_level: float
    stiffness: float = 0.0
    cap: Array | None = None


class OfferBook:
    """One area's offers for one period. Its angles are kept relative to each group's mean."""

    def __init__(self, entries: Array, side: Array, groups: Array) -> None:
        self.entries, self.sign, self.shifts = entries, 1.0 - 2 * side, angle_shifts(groups)
        self.boundary, self.cost = np.zeros((0, len(entries))), np.zeros(0)
        self.numbers = np.zeros(0, dtype=int)  # among all of the area's offers
        self.weights = np.zeros(0)  # of the last blend
        self._fresh = 0

    def centred(self, boundary: Array) -> Array:
        return boundary - boundary @ self.shifts.T @ self.shifts

    def add(self, boundary: Array, cost: Array, numbers: Array) -> None:
        self._fresh = len(cost)
        self.boundary = np.vstack([self.boundary, self.centred(boundary)])
        self.cost, self.numbers = np.append(self.cost, cost), np.append(self.numbers, numbers)
        self.weights = np.append(self.weights, np.zeros(self._fresh))

    def regret(self, price: Array, earned: Array) -> Array:
        """How much worse each offer is for the area than its best, at these prices.

        `earned` is what each of the area's offers is worth to its links.
        """
        net = self.cost - self.boundary @ (self.sign * price[self.entries]) - earned[self.numbers]
        return net - net.min()

    def shortlist(self, regret: Array) -> Array:
        """The offers worth clearing: the new ones, those most in use, and the best of the rest."""
        chosen = np.arange(len(self.cost)) >= len(self.cost) - self._fresh
        used = np.argsort(-self.weights)[: 2 * len(self.entries)]
        chosen[used[self.weights[used] > 1e-7]] = True
        chosen[np.argsort(regret)[: _KEPT * len(self.entries) + 1]] = True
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
        self.books, self._shifts, self._size = books, shifts, len(shifts)
        own = [(book, shift) for book in books for shift in book.shifts]
        effect = np.zeros((self._size, len(own)))
        for column, (book, shift) in enumerate(own):
            effect[book.entries, column] = book.sign * shift
        self._remedy = np.linalg.pinv(effect, rcond=1e-9)  # from a mismatch to the areas' shifts

    def program(
        self, chosen: list[Array], regrets: list[Array], origin: Origin
    ) -> tuple[BlockProgram, list[Array]]:
        """Columns: each area's shares, the shifts, the mismatch. Rows: that; shares add up to 1.

        A far offer's column is scaled down to the size of the near ones, by the returned norms.
        """
        blocks, costs, norms = [], [], []
        for area, (book, offers) in enumerate(zip(self.books, chosen, strict=True)):
            here = book.centred(origin.schedule[book.entries])
            away = (book.candidates(book.boundary, offers) - here) / origin.mw
            regret = book.candidates(regrets[area], offers) / (origin.mw * origin.price_level)
            norm = np.maximum(1, np.maximum(np.abs(away).max(axis=1, initial=0), regret))
            values = np.column_stack([away * book.sign, np.ones(len(away))]) / norm[:, None]
            blocks.append((np.append(book.entries, self._size + area), values))
            costs.append(regret / norm)
            norms.append(norm)
        turned, shifts = np.flatnonzero(self._shifts.any(axis=1)), self._shifts
        cost = np.concatenate([*costs, np.zeros(shifts.shape[1])])
        right = np.append(np.zeros(self._size), np.ones(len(chosen)))
        exact = BlockProgram(
            [*blocks, (turned, shifts[turned].T)],
            rest=sparse.coo_array((len(right), 0)),
            right=right,
            cost=cost,
            curvature=0 * cost,
            bounded=np.arange(len(cost)) < len(cost) - shifts.shape[1],
        )
        return (
            exact if origin.cap is None else self._with_mismatch(exact, origin, origin.cap)
        ), norms

    def _with_mismatch(self, exact: BlockProgram, origin: Origin, cap: Array) -> BlockProgram:
        zero, cap = np.zeros(self._size), cap / origin.price_level
        stiff = zero + origin.stiffness * origin.mw / origin.price_level
        rows, signs = np.tile(np.arange(self._size), 3), np.repeat([1.0, 1.0, -1.0], self._size)
        return replace(
            exact,
            rest=sparse.coo_array(
                (signs, (rows, np.arange(len(rows)))), (len(exact.right), len(rows))
            ),
            cost=np.concatenate([exact.cost, zero, cap, cap]),
            curvature=np.concatenate([exact.curvature, stiff, zero, zero]),
            bounded=np.append(exact.bounded, np.arange(3 * self._size) >= self._size),
        )

    def blend(self, chosen: list[Array], shares: list[Array], schedule: Array) -> Blend:
        """Computed from the shares alone, so an inexact clearing shows as cost or mismatch."""
        weights, boundaries, mismatch = [], [], np.zeros(self._size)
        for book, offers, part in zip(self.books, chosen, shares, strict=True):
            weights.append(book.weights_from(part, offers))
            own = schedule[book.entries]
            boundaries.append(weights[-1] @ book.boundary + own - book.centred(own))
            mismatch[book.entries] += book.sign * boundaries[-1]
        counts = np.cumsum([len(book.shifts) for book in self.books])[:-1]
        for book, boundary, shift in zip(
            self.books, boundaries, np.split(self._remedy @ mismatch, counts), strict=True
        ):
            boundary -= shift @ book.shifts
        cost = sum(own @ book.cost for own, book in zip(weights, self.books, strict=True))
        return Blend(weights, boundaries, float(cost))
