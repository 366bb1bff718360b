"""What every mechanism has in common: its scales, its terms, and its tests of agreement."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import linalg

from coupling.coordinator.exchange import Exchange
from coupling.errors import InfeasibleError
from coupling.labelled import Array, typical, weighted_median
from coupling.protocol.boundary import Boundary, Start
from coupling.protocol.rounds import Ask, Award, BoundQuery, Open, Quote, angle_shifts
from coupling.protocol.terms import Terms

_SIZE_FOR_TOLERANCE_MW = 3000.0  # smaller areas get a tolerance in proportion
_ON_ANY_TERMS = "whatever flows on its ties"
_ANGLE_REACH = 10.0  # times the reach of flows
_FLAT = 3e-8  # of the prices: a slope that is within the solvers' tolerance of none
_STIFFEST = 4.0  # ties, in the areas' susceptances, whose angles still count in full


@dataclass(frozen=True)
class Round:
    """The terms after one round. What a mechanism doesn't have is NaN."""

    sides: Array  # (end, entry): each side's boundary
    price: Array  # by entry
    end_price: Array | None = None
    capacity_price: Array | None = None
    cost: float = np.nan
    lower_bound: float = np.nan
    converged: bool = False
    is_agreed: bool = False  # whether the areas' schedules fit together; known at a run's end
    seems_infeasible: bool = False  # as far as the areas have looked, which is no proof
    is_near: bool = False  # to the end, so that its schedule is worth screening

    @property
    def mismatch_mw(self) -> float:
        return float(np.abs(self.sides[0] - self.sides[1]).max(initial=0.0))


class Refused(InfeasibleError):
    """A mechanism's own finding that the areas can't agree, before the shortfall is known."""


class Holding(NamedTuple):
    """An area's entries of the boundary, its side of each, and their groups of angles."""

    entries: Array
    side: Array  # 0 at the from-end, and 1 at the to-end
    groups: Array


class Run:
    """One run of a mechanism. It knows the boundary, and what the areas tell it.

    `weight` says, by entry, how much a MW of it counts in a distance. It is 1, except for angles
    where the ties are far stiffer than the areas, which would make those numbers dwarf the flows.
    """

    opening_request = Open()

    def __init__(self, boundary: Boundary, start: Start, exchange: Exchange) -> None:
        self.boundary, self.ties, self.start, self.exchange = (
            boundary,
            boundary.ties,
            start,
            exchange,
        )
        openings = exchange.ask_all(self.opening_request)
        self.holdings = [Holding(*boundary.of(k), o.groups) for k, o in enumerate(openings)]
        sizes, levels, susceptances = np.transpose(
            [(o.size_mw, o.price_level, o.susceptance) for o in openings]
        )
        self.size_mw = float(sizes.mean()) or 1.0
        # If only free units run, the prices at the start may be mere rounding errors.
        idle = min(filter(None, (o.idle_price_level for o in openings)), default=0.0)
        quoted = weighted_median(levels, sizes * (levels > 0)) or idle or 1.0
        self.price_level = max(quoted, typical(start.end_price, 0.0))
        self.least_cost_scale = 1e-4 * self.price_level * self.size_mw * len(boundary.by_period)
        self.reach_mw = 2 * self.size_mw * len(sizes)
        inner = typical(susceptances, np.inf) * _STIFFEST / self.ties.angle_scale
        self.weight = np.where(boundary.is_angle, min(inner, 1.0), 1.0)

    def step(self) -> Round:
        raise NotImplementedError

    def end(self, last: Round) -> Round:
        """The terms on which the run ends, which may be better than the last round's."""
        return replace(last, is_agreed=last.converged)

    def awards(self) -> list[Award]:
        """What gives each area its schedule of the last round, or of the end."""
        return [Award()] * len(self.holdings)

    def closing_terms(self) -> Sequence[Terms | None]:
        """On which each area finds its final prices, if not on the last round's."""
        return [None] * len(self.holdings)

    def terms(self, price: Array, target: Array, penalty: Array | float) -> list[Terms]:
        """Each area's terms, within the ties' limits. `price` is what the from-side is paid."""
        return [
            Terms(
                price=price[entries] * (1 - 2 * side),
                target=target[entries],
                penalty=np.broadcast_to(penalty, price.shape)[entries],
                lower=self.boundary.lower[entries],
                upper=self.boundary.upper[entries],
                toll=np.zeros(self.boundary.is_angle[entries].sum()),
                toll_free_mw=np.zeros(self.boundary.is_angle[entries].sum()),
            )
            for entries, side, _ in self.holdings
        ]

    def bounding(self, price: Array, centre: Array, cost_weight: float = 1.0) -> list[BoundQuery]:
        """Ask each area for its least cost less revenue, at these prices.

        The prices don't pay for shifting all of a group's angles, so one of them may be pinned.
        """
        reach = self.reach_mw * np.where(self.boundary.is_angle, _ANGLE_REACH, 1.0) / self.weight
        largest_price = np.abs(price / self.weight).max(initial=0)
        flat_slope = _FLAT * max(cost_weight * self.price_level, largest_price)
        by_area, queries = self.terms(self.without_shifts(price), centre, 0.0), []
        for terms, holding in zip(by_area, self.holdings, strict=True):
            groups, first = np.unique(holding.groups, return_index=True)
            is_pinned = np.isin(np.arange(len(holding.entries)), first[groups >= 0])
            lower, upper = np.where(is_pinned, terms.target, [terms.lower, terms.upper])
            posed = replace(terms, lower=lower, upper=upper, cost_weight=cost_weight)
            queries.append(BoundQuery(posed, reach[holding.entries], flat_slope))
        return queries

    def separating(self, direction: Array, centre: Array) -> list[BoundQuery]:
        """Ask each area how far it can go in a direction, whatever the cost."""
        return self.bounding(direction / np.linalg.norm(direction), centre, cost_weight=0.0)

    def are_apart(self, values: Array, hold: Array, mismatch: Array) -> bool:
        """Whether the areas' values on `separating` leave no schedule that suits them all.

        On an agreed boundary the payments cancel, so the least values can't add up to more than 0.
        If no box binds that is a proof, and the run ends.
        """
        apart = bool(values.sum() > 1e-7 * self.size_mw)
        if apart and hold.all():
            raise Refused(
                f"The market is infeasible: in round {self.exchange.round} the areas proved that "
                f"their tie schedules must differ by at least {values.sum():.4g} MW, most of all "
                f"on {self.boundary.labels[np.abs(mismatch * self.weight).argmax()]}."
            )
        return apart

    @cached_property
    def period_holdings(self) -> list[Holding]:
        """By area: its holding among the entries of one period."""
        first, holdings = self.boundary.by_period[0], []
        for entries, side, groups in self.holdings:
            kept = np.isin(entries, first)
            holdings.append(
                Holding(np.searchsorted(first, entries[kept]), side[kept], groups[kept])
            )
        return holdings

    @cached_property
    def shifts(self) -> Array:
        """(a period's entry, shift): a basis of the mismatches that shifting angles removes."""
        shifts, first = [], self.boundary.by_period[0]
        for entries, side, groups in self.period_holdings:
            of_area = angle_shifts(groups)
            shifts.append(np.zeros((len(of_area), len(first))))
            shifts[-1][:, entries] = of_area * (1 - 2 * side)
        every = np.vstack(shifts).T
        basis = linalg.orth(every, rcond=1e-9) if every.size else every
        return basis * self.boundary.is_angle[first, None]

    def without_shifts(self, values: Array) -> Array:
        by_period = values[self.boundary.by_period]
        return self.joined([row - self.shifts @ (row @ self.shifts) for row in by_period])

    def joined(self, by_period: Any) -> Array:
        """(..., entry): values by (period, ..., a period's entry) along the whole boundary."""
        values = np.moveaxis(by_period, 0, -2)
        whole = np.zeros((*values.shape[:-2], len(self.weight)))
        whole[..., self.boundary.by_period] = values
        return whole

    def agrees(self, result: Round, tolerance_mw: float) -> bool:
        """Whether the sides agree, also on a small grid, and on the flow that an angle drives."""
        gap = np.abs(result.sides[0] - result.sides[1])
        gap[self.boundary.is_angle] *= np.maximum(
            np.abs(self.ties.mw_per_rad()) / self.ties.angle_scale * self.weight.min(initial=1), 1.0
        )
        return bool((gap <= tolerance_mw * min(1.0, self.size_mw / _SIZE_FOR_TOLERANCE_MW)).all())

    def worth(self, result: Round) -> float:
        """What the mismatch would cost at the round's prices."""
        return float(np.abs(result.price * (result.sides[0] - result.sides[1])).sum())

    def cost_scale(self, cost: float) -> float:
        """What a gap is a share of: the cost, unless that happens to be near zero."""
        return max(abs(cost), self.least_cost_scale)

    def quotes(self, asks: list[Ask], condition: str = _ON_ANY_TERMS) -> list[Quote]:
        replies = self.exchange.ask(asks)
        if None in replies:
            raise self.refusal(replies.index(None), condition)
        return [quote for quote in replies if quote]

    def refusal(self, area: int, condition: str = _ON_ANY_TERMS) -> Refused:
        return Refused(
            f"Area {self.ties.areas[area]} has no feasible schedule in round "
            f"{self.exchange.round}, {condition}."
        )

    def by_side(self, by_area: list[Array]) -> Array:
        """The areas' values by their own entries, as one array (end, entry)."""
        joined = np.zeros(self.boundary.ends.shape)
        for holding, values in zip(self.holdings, by_area, strict=True):
            joined[holding.side, holding.entries] = values
        return joined


class Mechanism:
    """The options of a mechanism."""

    name: ClassVar[str]
    default_rounds: ClassVar[int]

    def begin(self, boundary: Boundary, start: Start, exchange: Exchange) -> Run:
        raise NotImplementedError
