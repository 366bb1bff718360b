"""What every mechanism has in common: its scales, its terms, and its tests of agreement."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import linalg

from coupling.coordinator.exchange import Exchange
from coupling.errors import InfeasibleError
from coupling.labelled import Array, typical, weighted_median
from coupling.protocol.boundary import Boundary, Start
from coupling.protocol.rounds import Ask, Award, BoundQuery, Open, Opening, Quote, angle_shifts
from coupling.protocol.terms import Terms
from coupling.tolerances import SOLVER_ACCURACY

_SIZE_FOR_TOLERANCE_MW = 3000.0  # smaller areas get a tolerance in proportion
_ON_ANY_TERMS = "whatever flows on its ties"
_ANGLE_REACH = 10.0  # how many times wider a box is in its angles than in its flows
_FLAT_SLOPE = 3e-8  # of the prices: a slope that is within the solvers' tolerance of none
_STIFFEST_TIE = 4.0  # in the areas' susceptances: the angles of stiffer ties count for less


@dataclass(frozen=True)
class Round:
    """The terms after one round. What a mechanism doesn't have is NaN."""

    sides: Array  # (side, entry): each side's boundary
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


class NoAgreement(InfeasibleError):
    """A mechanism's own finding that the areas can't agree, before the shortfall is known."""


class AreaEntries(NamedTuple):
    """An area's entries of the boundary, its side of each, and their groups of angles."""

    entries: Array
    side: Array  # 0 at the from-end, and 1 at the to-end
    groups: Array


class Run:
    """One run of a mechanism. It knows the boundary, and the areas' replies.

    `weight` says, by entry, how much a MW of it counts in a distance. It is 1, except for angles
    where the ties are far stiffer than the areas, which would make those numbers dwarf the flows.
    """

    opening_request = Open()

    def __init__(self, boundary: Boundary, start: Start, exchange: Exchange) -> None:
        self.boundary, self.ties = boundary, boundary.ties
        self.start, self.exchange = start, exchange
        openings = exchange.ask_all(self.opening_request)
        self.area_entries = [
            AreaEntries(*boundary.of(area), opening.groups) for area, opening in enumerate(openings)
        ]
        self._tie_counts = [len(self.ties.of(area)[0]) for area in range(len(openings))]
        sizes = np.array([opening.size_mw for opening in openings])
        self.size_mw = float(sizes.mean()) or 1.0  # of the mean area
        self.price_level = max(_price_level(openings, sizes), typical(start.end_price, 0.0))
        self.least_cost_scale = 1e-4 * self.price_level * self.size_mw * len(boundary.by_period)
        self.reach_mw = 2 * self.size_mw * len(sizes)  # of a box, each way from its centre
        susceptance = typical(np.array([opening.susceptance for opening in openings]), np.inf)
        angle_weight = min(susceptance * _STIFFEST_TIE / self.ties.angle_scale, 1.0)
        self.weight = np.where(boundary.is_angle, angle_weight, 1.0)

    def step(self) -> Round:
        raise NotImplementedError

    def next_run(self) -> Run:
        """The run that takes the next round."""
        return self

    def end(self, last: Round) -> Round:
        """The terms on which the run ends, which may be better than the last round's."""
        return replace(last, is_agreed=last.converged)

    def agreed_so_far(self) -> Round | None:
        """End on a schedule that suits all areas, if one is known without asking them again."""
        return None

    def awards(self) -> list[Award]:
        """What gives each area its schedule of the last round, or of the end."""
        return [Award()] * len(self.area_entries)

    def closing_terms(self) -> Sequence[Terms | None]:
        """The terms on which each area finds its final prices. None means the last round's."""
        return [None] * len(self.area_entries)

    def terms(self, price: Array, target: Array, penalty: Array | float) -> list[Terms]:
        """Each area's terms, within the ties' limits. `price` is what the from-side is paid."""
        return [
            Terms(
                price=price[entries] * (1 - 2 * side),
                target=target[entries],
                penalty=np.broadcast_to(penalty, price.shape)[entries],
                lower=self.boundary.lower[entries],
                upper=self.boundary.upper[entries],
                toll=np.zeros(ties),
                toll_free_mw=np.zeros(ties),
            )
            for (entries, side, _), ties in zip(self.area_entries, self._tie_counts, strict=True)
        ]

    def bound_queries(
        self, price: Array, centre: Array, cost_weight: float = 1.0
    ) -> list[BoundQuery]:
        """Queries for each area's least cost less revenue, at these prices.

        The prices don't pay for shifting all of a group's angles, so one of them may be pinned.
        """
        reach = self.reach_mw * np.where(self.boundary.is_angle, _ANGLE_REACH, 1.0) / self.weight
        largest_price = np.abs(price / self.weight).max(initial=0)
        flat_slope = _FLAT_SLOPE * max(cost_weight * self.price_level, largest_price)
        price = self.without_shifts(price)
        price = np.where(self.boundary.is_one_sided, price.clip(0), price)
        by_area, queries = self.terms(price, centre, 0.0), []
        for terms, area in zip(by_area, self.area_entries, strict=True):
            groups, first_entry = np.unique(area.groups, return_index=True)
            is_pinned = np.isin(np.arange(len(area.entries)), first_entry[groups >= 0])
            lower, upper = np.where(is_pinned, terms.target, [terms.lower, terms.upper])
            pinned_terms = replace(terms, lower=lower, upper=upper, cost_weight=cost_weight)
            queries.append(BoundQuery(pinned_terms, reach[area.entries], flat_slope))
        return queries

    def separation_queries(self, direction: Array, centre: Array) -> list[BoundQuery]:
        """Queries for how far each area can go in a direction, whatever the cost."""
        return self.bound_queries(direction / np.linalg.norm(direction), centre, cost_weight=0.0)

    def are_separated(self, bounds: Array, bounds_hold: Array, mismatch: Array) -> bool:
        """Whether the replies to `separation_queries` leave no schedule that suits them all.

        On an agreed boundary the payments cancel, so the areas' bounds can't add up to more than 0.
        If no box binds that is a proof, and the run ends.
        """
        is_separated = bool(bounds.sum() > SOLVER_ACCURACY * self.size_mw)
        if is_separated and bounds_hold.all():
            raise NoAgreement(
                f"The market is infeasible: in round {self.exchange.round} the areas proved that "
                f"their tie schedules must differ by at least {bounds.sum():.4g} MW, most of all "
                f"on {self.boundary.labels[np.abs(mismatch * self.weight).argmax()]}."
            )
        return is_separated

    @cached_property
    def period_entries(self) -> list[AreaEntries]:
        """By area: its entries in one period, numbered among that period's."""
        first_period, by_area = self.boundary.by_period[0], []
        for entries, side, groups in self.area_entries:
            in_first = np.isin(entries, first_period)
            places = np.searchsorted(first_period, entries[in_first])
            by_area.append(AreaEntries(places, side[in_first], groups[in_first]))
        return by_area

    @cached_property
    def shifts(self) -> Array:
        """(a period's entry, shift): a basis of the mismatches that shifting angles removes."""
        shifts, first_period = [], self.boundary.by_period[0]
        for entries, side, groups in self.period_entries:
            of_area = angle_shifts(groups)
            shifts.append(np.zeros((len(of_area), len(first_period))))
            shifts[-1][:, entries] = of_area * (1 - 2 * side)
        all_shifts = np.vstack(shifts).T
        basis = linalg.orth(all_shifts, rcond=1e-9) if all_shifts.size else all_shifts
        return basis * all_shifts.any(axis=1, keepdims=True)

    def without_shifts(self, values: Array) -> Array:
        """Values by entry, less their part along the `shifts`."""
        by_period = values[self.boundary.by_period]
        return self.join_periods([row - self.shifts @ (row @ self.shifts) for row in by_period])

    def join_periods(self, by_period: Array | list[Array]) -> Array:
        """Turn (period, ..., a period's entry) into (..., entry of the whole boundary)."""
        values = np.moveaxis(np.asarray(by_period), 0, -2)
        whole = np.zeros((*values.shape[:-2], len(self.weight)))
        whole[..., self.boundary.by_period] = values
        return whole

    def agrees(self, result: Round, tolerance_mw: float) -> bool:
        """Whether the two sides of every entry agree."""
        return bool((self.disagreement_by_period(result) <= tolerance_mw).all())

    def disagreement_by_period(self, result: Round) -> Array:
        """The largest mismatch, as it is held against a tolerance in MW.

        An angle's counts by the flow that it would drive, if that is more. A small grid's counts
        for more.
        """
        driven = np.maximum(self.boundary.flow_per_angle * self.weight.min(initial=1), 1.0)
        mismatch = np.abs(result.sides[0] - result.sides[1]) * driven
        largest: Array = mismatch[self.boundary.by_period].max(axis=1, initial=0)
        return largest / min(1.0, self.size_mw / _SIZE_FOR_TOLERANCE_MW)

    def mismatch_cost(self, result: Round) -> float:
        """What the mismatch would cost at the round's prices."""
        return float(np.abs(result.price * (result.sides[0] - result.sides[1])).sum())

    def cost_scale(self, cost: float) -> float:
        """What a gap is a share of: the cost, unless that happens to be near zero."""
        return max(abs(cost), self.least_cost_scale)

    def quotes(self, asks: list[Ask], condition: str = _ON_ANY_TERMS) -> list[Quote]:
        """One exchange. If an area has no feasible schedule, `condition` ends the error."""
        replies = self.exchange.ask(asks)
        if None in replies:
            raise self.refusal(replies.index(None), condition)
        return [quote for quote in replies if quote]

    def refusal(self, area: int, condition: str = _ON_ANY_TERMS) -> NoAgreement:
        return NoAgreement(
            f"Area {self.ties.areas[area]} has no feasible schedule in round "
            f"{self.exchange.round}, {condition}."
        )

    def by_side(self, by_area: list[Array]) -> Array:
        """(side, entry): the areas' values, each of which lies along that area's entries."""
        sides = np.zeros(self.boundary.ends.shape)
        for area, values in zip(self.area_entries, by_area, strict=True):
            sides[area.side, area.entries] = values
        return sides


def _price_level(openings: list[Opening], sizes: Array) -> float:
    """The areas' median price level, by size.

    If only free units run, prices may be mere rounding errors, and the idle units set the level.
    """
    levels = np.array([opening.price_level for opening in openings])
    idle_level = min(filter(None, (opening.idle_price_level for opening in openings)), default=0.0)
    return weighted_median(levels, sizes * (levels > 0)) or idle_level or 1.0


class Mechanism:
    """The options of a mechanism."""

    name: ClassVar[str]
    default_rounds: ClassVar[int]

    tolerance_mw: float

    def begin(self, boundary: Boundary, start: Start, exchange: Exchange) -> Run:
        raise NotImplementedError
