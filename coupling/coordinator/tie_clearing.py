"""The tie clearing of one period: it blends each area's offers so that the boundaries fit.

An offer k of area a is a boundary b[a, k] and its cost c[a, k]. With y the current prices:

    minimise    sum of w[a, k] c[a, k]  -  y.m  +  stiffness / 2 * |m|^2
    subject to  m = sum of sign[a] w[a, k] b[a, k]  +  S s
                sum over k of w[a, k] = 1 for each area,  w >= 0.

w are the weights of the blends. The sign is 1 on a from-side and -1 on a to-side, so m is the
mismatch. S s is what the areas change by shifting whole groups of angles, which costs nothing.

The duals of the first constraint give the change of prices. Beyond a cap on that change, the last
term of the objective grows only linearly. An exact clearing has m = 0 instead.

This is the master program of a Dantzig-Wolfe decomposition, stabilised by an augmented Lagrangian.
It is deterministic and uses only the offers, so any area can repeat and check it. This module
builds one period's program, and `joint_clearing.py` solves all periods together.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from coupling.labelled import Array
from coupling.protocol.rounds import angle_shifts
from coupling.solver.block_matrices import Block, BlockProgram

_PROMISING_PER_ENTRY = 2  # offers that go on a shortlist, for each entry of an area's boundary
_TINY = 1e-9  # so that, of offers with no regret, the furthest comes first


@dataclass(frozen=True)
class Blend:
    """A weighted mean of each area's offers for one period."""

    weights: list[Array]  # by area, and then by offer in its book
    boundaries: list[Array]  # by area, with each group's angles shifted to fit the neighbours'
    cost: float


@dataclass(frozen=True)
class BasePoint:
    """The schedule and prices from which a period's clearing counts, and its program's units.

    Prices move by `stiffness` times the mismatch, and at most by `price_cap`. With no cap, the
    clearing is exact: it allows no mismatch. The arrays are by entry.
    """

    schedule: Array
    price: Array
    unit_mw: float
    unit_price: float
    stiffness: float = 0.0
    price_cap: Array | None = None

    @property
    def unit_cost(self) -> float:
        return self.unit_mw * self.unit_price


class OfferBook:
    """One area's offers for one period. Its angles are kept relative to each group's mean.

    A clearing sees only the *candidates*: a shortlist of the offers, and then the last blend, so
    that it can always do as well as the last clearing did.
    """

    def __init__(self, entries: Array, side: Array, groups: Array) -> None:
        self.entries = entries  # the area's, among those of a period
        self.sign = 1.0 - 2 * side  # by entry: 1 on a from-side, and -1 on a to-side
        self.shifts = angle_shifts(groups)  # (group, entry)
        self.boundary = np.zeros((0, len(entries)))  # (offer, entry)
        self.cost = np.zeros(0)  # by offer
        self.numbers = np.zeros(0, dtype=int)  # by offer: its index among those of all periods
        self.weights = np.zeros(0)  # by offer, in the last blend
        self._new_count = 0  # of the offers that were added last

    def centred(self, boundary: Array) -> Array:
        """The boundary with the mean of each group's angles taken out."""
        return boundary - boundary @ self.shifts.T @ self.shifts

    def add(self, boundary: Array, cost: Array, numbers: Array) -> None:
        self._new_count = len(cost)
        self.boundary = np.vstack([self.boundary, self.centred(boundary)])
        self.cost, self.numbers = np.append(self.cost, cost), np.append(self.numbers, numbers)
        self.weights = np.append(self.weights, np.zeros(self._new_count))

    def regret(self, price: Array, link_revenue: Array) -> Array:
        """By offer: how much worse it is for the area than its best one, at these prices.

        `link_revenue` is by offer of any period: what it earns at the duals of the link rows.
        """
        tie_revenue = self.boundary @ (self.sign * price[self.entries])
        net_cost = self.cost - tie_revenue - link_revenue[self.numbers]
        return net_cost - net_cost.min()

    def shortlist(self, regret: Array) -> Array:
        """The offers worth clearing: the new ones, those most in use, and the most promising."""
        is_listed = np.arange(len(self.cost)) >= len(self.cost) - self._new_count
        most_used = np.argsort(-self.weights)[: 2 * len(self.entries)]
        is_listed[most_used[self.weights[most_used] > 1e-7]] = True
        return self.extended(np.flatnonzero(is_listed), regret, _PROMISING_PER_ENTRY)

    def extended(self, shortlist: Array, regret: Array, per_entry: float) -> Array:
        """With the best offer, and those that the least change of prices would make the best.

        That change is about an offer's regret, divided by its distance from the last blend.
        """
        beyond_listed = regret - regret[shortlist].min(initial=regret.max())
        distance = np.linalg.norm(self.boundary - self.weights @ self.boundary, axis=1)
        price_change = (beyond_listed + _TINY) / (distance + _TINY)
        price_change[shortlist] = np.inf
        promising = np.argsort(price_change)[: int(per_entry * len(self.entries)) + 5]
        return np.union1d(shortlist, [*promising, regret.argmin()])

    def by_candidate(self, by_offer: Array, shortlist: Array) -> Array:
        """Turn (offer, ...) into (candidate, ...). With no blend yet, an offer stands in."""
        last_blend = self.weights @ by_offer if self.weights.any() else by_offer[shortlist[0]]
        return np.concatenate([by_offer[shortlist], [last_blend]])

    def offer_weights(self, candidate_weights: Array, shortlist: Array) -> Array:
        """Turn weights by candidate into weights by offer, which add up to 1."""
        candidate_weights = candidate_weights.clip(0) / candidate_weights.clip(0).sum()
        weights = candidate_weights[-1] * self.weights
        weights[shortlist] += candidate_weights[:-1]
        if not self.weights.any():
            weights[shortlist[0]] += candidate_weights[-1]
        return weights


class TieClearing:
    """One period's books, by area. Shortlists, regrets and weights are lists by area as well.

    `shifts` is S, by (entry, shift): a basis of the mismatches that shifting angles removes.
    """

    def __init__(self, books: list[OfferBook], shifts: Array) -> None:
        self.books, self._shifts, self._entry_count = books, shifts, len(shifts)
        groups = [(book, shift) for book in books for shift in book.shifts]
        mismatch_by_group = np.zeros((self._entry_count, len(groups)))
        for group, (book, shift) in enumerate(groups):
            mismatch_by_group[book.entries, group] = book.sign * shift
        #: (group, entry): the shifts of the areas' groups that best account for a mismatch.
        self._shift_by_mismatch = np.linalg.pinv(mismatch_by_group, rcond=1e-9)

    def program(
        self, shortlists: list[Array], regrets: list[Array], base: BasePoint
    ) -> tuple[BlockProgram, list[Array]]:
        """The program, and by area the scales by which its candidates' columns were divided.

        The columns are each area's candidates, the shifts, and any mismatch. There is a row for
        each entry, and then one for each area, in which its weights add up to 1. Regrets serve as
        the costs, as they already include the term in y.
        """
        by_area = [
            self._candidate_columns(area, shortlist, regret, base)
            for area, (shortlist, regret) in enumerate(zip(shortlists, regrets, strict=True))
        ]
        blocks, costs, scales = zip(*by_area, strict=True)
        angles, shift_count = np.flatnonzero(self._shifts.any(axis=1)), self._shifts.shape[1]
        cost = np.concatenate([*costs, np.zeros(shift_count)])
        right_side = np.append(np.zeros(self._entry_count), np.ones(len(self.books)))
        program = BlockProgram(
            blocks=[*blocks, (angles, self._shifts[angles].T)],
            sparse_columns=sparse.coo_array((len(right_side), 0)),
            right_side=right_side,
            cost=cost,
            curvature=np.zeros(len(cost)),
            is_bounded=np.arange(len(cost)) < len(cost) - shift_count,
        )
        if base.price_cap is not None:
            program = self._with_mismatch(program, base, base.price_cap)
        return program, list(scales)

    def _candidate_columns(
        self, area: int, shortlist: Array, regret: Array, base: BasePoint
    ) -> tuple[Block, Array, Array]:
        """An area's block, costs and scales. A far or dear candidate is scaled down to size 1."""
        book = self.books[area]
        base_boundary = book.centred(base.schedule[book.entries])
        offset = (book.by_candidate(book.boundary, shortlist) - base_boundary) / base.unit_mw
        cost = book.by_candidate(regret, shortlist) / base.unit_cost
        scale = np.maximum(1, np.maximum(np.abs(offset).max(axis=1, initial=0), cost))
        rows = np.append(book.entries, self._entry_count + area)
        values = np.column_stack([offset * book.sign, np.ones(len(offset))]) / scale[:, None]
        return (rows, values), cost / scale, scale

    def _with_mismatch(self, exact: BlockProgram, base: BasePoint, cap: Array) -> BlockProgram:
        """Add three columns per entry: a quadratic one, and one each way that costs the cap."""
        count = self._entry_count
        zero, cap = np.zeros(count), cap / base.unit_price
        stiffness = np.full(count, base.stiffness * base.unit_mw / base.unit_price)
        rows, columns = np.tile(np.arange(count), 3), np.arange(3 * count)
        signs, shape = np.repeat([1.0, 1.0, -1.0], count), (len(exact.right_side), 3 * count)
        return replace(
            exact,
            sparse_columns=sparse.coo_array((signs, (rows, columns)), shape),
            cost=np.concatenate([exact.cost, zero, cap, cap]),
            curvature=np.concatenate([exact.curvature, stiffness, zero, zero]),
            is_bounded=np.append(exact.is_bounded, columns >= count),
        )

    def blend(
        self, shortlists: list[Array], candidate_weights: list[Array], schedule: Array
    ) -> Blend:
        """Computed from the weights alone, so a solver's error shows as cost or mismatch."""
        weights, boundaries = [], []
        for area, book in enumerate(self.books):
            weights.append(book.offer_weights(candidate_weights[area], shortlists[area]))
            scheduled = schedule[book.entries]  # which gives each group of angles its mean
            boundaries.append(weights[area] @ book.boundary + scheduled - book.centred(scheduled))
        cost = sum(weights[area] @ book.cost for area, book in enumerate(self.books))
        return Blend(weights, self._shifted_to_fit(boundaries), float(cost))

    def _shifted_to_fit(self, boundaries: list[Array]) -> list[Array]:
        """The areas' boundaries, with their angles shifted so as to leave the least mismatch."""
        mismatch = np.zeros(self._entry_count)
        for book, boundary in zip(self.books, boundaries, strict=True):
            mismatch[book.entries] += book.sign * boundary
        ends = np.cumsum([len(book.shifts) for book in self.books])[:-1]
        shifts = np.split(self._shift_by_mismatch @ mismatch, ends)
        return [
            boundary - shift @ book.shifts
            for book, boundary, shift in zip(self.books, boundaries, shifts, strict=True)
        ]
