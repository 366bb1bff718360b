"""The offers mechanism: few rounds, and a proof of optimality.

Each round, every area makes offers (a boundary and its cost) around the current terms, and gives
its share of a lower bound. The ties are cleared on the offers alone. An area's schedule is the same
blend of its own private schedules, so it is feasible, and costs no more than the blend of offers.

The bound is Lagrange's. At any prices y, with a sign of 1 on a from-side and -1 on a to-side,

    the optimum  >=  the sum over areas of the least of  cost(b) - sign y.b,

where b ranges over the area's feasible boundaries. `tie_clearing.py` has the clearing's program.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from coupling.checks import check_number
from coupling.coordinator.exchange import Exchange
from coupling.coordinator.joint_clearing import Blends, JointClearing
from coupling.coordinator.newton import NewtonRun, suits_newton
from coupling.coordinator.path import STIFFEST, Path
from coupling.coordinator.run import Mechanism, Round, Run
from coupling.coordinator.tie_clearing import BasePoint, OfferBook, TieClearing
from coupling.errors import SolverError
from coupling.labelled import Array, typical
from coupling.protocol.boundary import Boundary, Start
from coupling.protocol.rounds import Award, BoundQuery, Probe
from coupling.protocol.terms import Terms
from coupling.tolerances import NOTICEABLE, ROUNDING, SOLVER_ACCURACY

_HOLDING_PENALTY = 1e4  # in usual penalties: it keeps an area at its day-ahead boundary
_NEAR_CHANGE = 300.0  # in allowed gaps: once a round changes less, each round asks for a bound
_BOUND_EVERY = 5  # rounds, in any case
_SETTLED_PRICE_CHANGE = 1e-4  # as a share of the price level
_MOSTLY_SETTLED = 0.75  # the share of the periods from which the settled ones rest

#: Queries by purpose, and then by area. "held" asks for an offer at the day-ahead boundary, "bound"
#: for a share of the bound, and "separation" for a test of whether the areas can agree at all.
Queries = dict[str, list[BoundQuery]]


@dataclass(frozen=True)
class Offers(Mechanism):
    """The default mechanism. It takes few rounds, and proves its result optimal.

    Each area offers many schedules for its ties, each at its cost. The cheapest that fit are taken.

    Args:
        gap: The run stops once its cost is proved to be within this share of the optimum.
        tolerance_mw: The two sides of every tie must agree too, within this.
    """

    gap: float = 1e-6
    tolerance_mw: float = 0.01
    name: ClassVar[str] = "offers"
    default_rounds: ClassVar[int] = 200

    def __post_init__(self) -> None:
        for name in ("gap", "tolerance_mw"):
            check_number(name, getattr(self, name), lambda v: 0 < v < math.inf, "above 0")

    def begin(self, boundary: Boundary, start: Start, exchange: Exchange) -> Run:
        begin_offers = partial(_OffersRun, self, boundary, start, exchange)
        if suits_newton(boundary):
            return NewtonRun(boundary, start, exchange, self.gap, self.tolerance_mw, begin_offers)
        return begin_offers()


class _OffersRun(Run):
    """The books and paths hold boundaries times `weight`, and prices divided by it.

    Each period has its own books and its own path, and so its own length of steps.
    """

    def __init__(
        self, options: Offers, boundary: Boundary, start: Start, exchange: Exchange
    ) -> None:
        super().__init__(boundary, start, exchange)
        self._options, hours = options, boundary.duration_h
        periods = [
            TieClearing([OfferBook(*area) for area in self.period_entries], self.shifts)
            for _ in hours
        ]
        self._clearing = JointClearing(periods, self.size_mw)
        schedule = start.schedule * self.weight
        price = self.without_shifts(start.price / self.weight)
        price_levels = self.price_level * (hours / np.median(hours))
        change_mw = start.change_mw + 0 * hours
        self._paths = [
            Path(schedule[entries], price[entries], self.size_mw, level, len(hours) > 1, mw)
            for entries, level, mw in zip(boundary.by_period, price_levels, change_mw, strict=True)
        ]
        self._bound, self._first_round = start.lower_bound, exchange.round + 1
        self._was_proved, self._is_near, self._last_cost = False, True, np.nan

    def _by_entry(self, name: str) -> Array:
        """An attribute of the periods' paths, along the whole boundary."""
        size = self.boundary.by_period.shape[1]
        return self.join_periods(
            [np.broadcast_to(getattr(path, name), size) for path in self._paths]
        )

    def step(self) -> Round:
        seems_infeasible = self._gather_offers()
        is_first = self.exchange.round == self._first_round
        stiffnesses = [path.stiffness for path in self._paths]
        self._blends = blends = (self._first_clearing if is_first else self._clear)(stiffnesses)
        self._advance(blends)
        result = self._round(blends)
        self._check_bound(result)
        self._is_near = self._has_changed_little(result)
        seems_infeasible |= self._lacks_a_bound()
        # A small gap still leaves room in prices and dispatch, so a run whose prices have just
        # moved takes one more round. No more than one: prices that aren't unique never settle.
        is_proved = self._is_proved(blends)
        converged = is_proved and bool(self._are_settled().all() or self._was_proved)
        self._was_proved, self._last_cost = is_proved, result.cost
        return replace(
            result, converged=converged, seems_infeasible=seems_infeasible, is_near=self._is_near
        )

    def _first_clearing(self, stiffnesses: list[float]) -> Blends:
        """Where little change is expected, its steps are too short to fill a store. So one with
        long steps comes first. Where none is, any change of prices that are proved is mere noise.
        """
        change_mw = self.start.change_mw
        if np.isfinite(change_mw).any() and self._clearing.is_out_of_reach(self._unit_mw):
            rough = self._clear(stiffnesses, looks_further=False, unit_mw=self.size_mw)
            self._clearing.adopt(rough)
        blends = self._clear(stiffnesses)
        if np.any(change_mw) or not self._is_proved(blends):
            return blends
        return replace(blends, prices=[path.price for path in self._paths])

    def _advance(self, blends: Blends) -> None:
        """Make the blends and their prices the point from which the next round starts."""
        self._clearing.adopt(blends)
        sides, price = self._sides(blends), self.without_shifts(self.join_periods(blends.prices))
        for path, entries in zip(self._paths, self.boundary.by_period, strict=True):
            path.advance(sides[:, entries], price[entries])

    def _price_changes(self) -> Array:
        """By period: the largest in the last round."""
        return np.array([np.abs(path.price_change).max(initial=0) for path in self._paths])

    def _are_settled(self) -> Array:
        """By period: whether its prices have hardly moved."""
        return self._price_changes() <= _SETTLED_PRICE_CHANGE * self.price_level

    def _has_changed_little(self, result: Round) -> bool:
        """Whether the prices or the cost have nearly settled."""
        cost_change = abs(result.cost - self._last_cost) + self.mismatch_cost(result)
        change = min(self._price_changes().sum() * self.size_mw, 30 * cost_change)
        return not change > _NEAR_CHANGE * self._options.gap * self.cost_scale(result.cost)

    def _lacks_a_bound(self) -> bool:
        """Offers are less exact than bounds. So an area that only just fails to keep held flows and
        angles still makes offers, but never has a bound.
        """
        is_held = self.boundary.by_tie(self.boundary.lower == self.boundary.upper).all()
        is_overdue = self.exchange.round - self._first_round >= _BOUND_EVERY
        return bool(is_held and is_overdue and self._bound == -np.inf)

    def _gather_offers(self) -> bool:
        """One exchange. Says whether a test after a stall has found that the areas can't agree."""
        queries, paths = self._queries(), self._paths
        target = self.join_periods([path.predicted_schedule() for path in paths])
        replies = self._ask_for_offers(self._terms(target), self._radius(), queries)
        if "separation" not in queries:
            return False
        mismatch = self.join_periods([path.mismatches[-1] for path in paths]) / self.weight
        return self.are_separated(*replies["separation"], mismatch)

    def _radius(self) -> Array:
        """By entry. While only a few periods still move, it is 0 in all the others.

        An area then makes no offers around its target there. While many move, they unsettle the
        others through their links, so all are probed. So they are too once all have settled.
        In the first round it is 0 where no change is expected.
        """
        are_settled = self._are_settled()
        is_probed = ~are_settled | (not _MOSTLY_SETTLED <= are_settled.mean() < 1)
        if self.exchange.round == self._first_round:
            is_probed &= self.start.change_mw > 0
        radii = np.array([path.radius for path in self._paths])  # (period, entry)
        return self.join_periods(radii * is_probed[:, None])

    def _queries(self) -> Queries:
        """What the areas must answer exactly in this round, beside making offers."""
        queries: Queries = {}
        if self.exchange.round == self._first_round and not self.start.is_flat:
            # Offers at the day-ahead boundary make sure that the areas' offers overlap.
            held = self._terms(self.start.day_ahead * self.weight, _HOLDING_PENALTY)
            queries["held"] = [
                BoundQuery(terms, np.full(len(terms.price), np.inf)) for terms in held
            ]
        if self._is_near or self.exchange.round % _BOUND_EVERY == 0:
            queries["bound"] = self._queries_for_bound()
        if any(path.is_stalled() for path in self._paths):
            direction = self.join_periods(
                [path.price_change * path.is_stalled() for path in self._paths]
            )
            queries["separation"] = self.separation_queries(
                direction * self.weight, self.start.schedule
            )
        return queries

    def _queries_for_bound(self) -> list[BoundQuery]:
        return self.bound_queries(self._by_entry("price") * self.weight, self.start.schedule)

    def _terms(self, target: Array, penalty_factor: float = 1.0) -> list[Terms]:
        weight, price, penalty = self.weight, self._by_entry("price"), self._by_entry("penalty")
        return self.terms(price * weight, target / weight, penalty_factor * penalty * weight**2)

    def _ask_for_offers(
        self, terms: list[Terms], radius: Array, queries: Queries
    ) -> dict[str, tuple[Array, Array]]:
        """Add the areas' offers to the books. Gives by query the areas' bounds, and which hold."""
        replies = self.exchange.ask(self._probes(terms, radius, queries))
        for area, offers in enumerate(replies):
            self._clearing.add(area, offers, self.weight[self.boundary.by_period[0]])
            if not len(self._clearing.periods[0].books[area].cost):
                raise self.refusal(area)
        bounds, bounds_hold = np.transpose(  # each (query, area)
            [(reply.bounds, reply.bounds_hold) for reply in replies], (1, 2, 0)
        )
        by_query = dict(zip(queries, zip(bounds, bounds_hold, strict=True), strict=True))
        if "bound" in by_query:
            shares, shares_hold = by_query["bound"]
            if shares_hold.all():
                self._bound = max(self._bound, shares.sum())
        return by_query

    def _probes(self, terms: list[Terms], radius: Array, queries: Queries) -> list[Probe]:
        from_drifts, to_drifts = (
            self.join_periods([path.drifts(sign) for path in self._paths]) for sign in (1, -1)
        )
        probes = []
        for area, (entries, side, _) in enumerate(self.area_entries):
            weight, seed = self.weight[entries], self.exchange.round
            drifts = np.where(side, to_drifts[:, entries], from_drifts[:, entries]) / weight
            of_area = tuple(by_area[area] for by_area in queries.values())
            probes.append(
                Probe(terms[area], self._radius_of(area, radius) / weight, seed, drifts, of_area)
            )
        return probes

    def _radius_of(self, area: int, radius: Array) -> Array:
        """By the area's entry: the largest radius of any of its entries in that period."""
        by_period = self.boundary.by_period[:, self.period_entries[area].entries]
        largest = np.zeros(len(radius))
        largest[by_period] = radius[by_period].max(axis=1, keepdims=True, initial=0)
        return largest[self.area_entries[area].entries]

    @property
    def _unit_mw(self) -> float:
        return max(path.largest_radius for path in self._paths)

    def _clear(
        self, stiffnesses: list[float], looks_further: bool = True, unit_mw: float = 0.0
    ) -> Blends:
        """Clear the ties. A price moves by at most its own size plus the price level.

        Without that cap, prices overshoot a hundredfold while the offers don't yet overlap.
        """
        bases = [
            BasePoint(
                path.schedule,
                path.price,
                unit_mw or self._unit_mw,
                unit_price=path.price_level,
                stiffness=stiffness * path.penalty,
                price_cap=abs(path.price) + path.price_level,
            )
            for path, stiffness in zip(self._paths, stiffnesses, strict=True)
        ]
        blends = self._clearing.clear(bases, looks_further)
        assert blends, "with a cap, any mismatch is allowed"
        return blends

    def _sides(self, blends: Blends) -> Array:
        """(side, entry): the blends' weighted boundaries."""
        sides = np.zeros((len(blends.periods), 2, self.boundary.by_period.shape[1]))
        for period, blend in enumerate(blends.periods):
            for area, boundary in zip(self.period_entries, blend.boundaries, strict=True):
                sides[period, area.side, area.entries] = boundary
        return self.join_periods(sides)

    def _round(self, blends: Blends) -> Round:
        sides, price = self._sides(blends) / self.weight, self._by_entry("price") * self.weight
        return Round(sides, price, cost=blends.cost, lower_bound=self._bound)

    def _fits(self, blends: Blends) -> bool:
        """Whether the sides agree, and each area's blends keep its link rows."""
        keeps_links = blends.violation_mw <= SOLVER_ACCURACY * self.size_mw
        return keeps_links and self.agrees(self._round(blends), self._options.tolerance_mw)

    def _is_proved(self, blends: Blends) -> bool:
        """Whether the blends fit, and cost no more than the bound plus the allowed gap.

        A mismatch could make the cost look better than it is, so its cost counts as gap.
        Constant terms or the value of demand can swell the cost, so the turnover caps its scale.
        Where the cost is near zero, a mismatch that is only the solvers' noise could exceed the gap
        for ever, and so could their noise in the bound. So those are let pass.
        """
        result = self._round(blends)
        is_noise = result.mismatch_mw <= SOLVER_ACCURACY * self.size_mw
        is_noise &= result.cost - self._bound <= NOTICEABLE * self.least_cost_scale
        if is_noise and abs(result.cost) < self.least_cost_scale:
            return self._fits(blends)
        gap = abs(result.cost - self._bound) + self.mismatch_cost(result)
        total_mw = self.size_mw * len(self.area_entries) * len(self._paths)
        turnover = 2 * max(self.price_level, typical(result.price, 0.0)) * total_mw
        scale = min(self.cost_scale(result.cost), max(turnover, 1e-3 * abs(result.cost)))
        return self._fits(blends) and gap <= self._options.gap * scale

    def _check_bound(self, result: Round) -> None:
        """No schedule on which the areas agree can cost less than a true bound."""
        excess = self._bound - result.cost - 10 * self.mismatch_cost(result)
        allowed = max(self._options.gap, 1e-6) * self.cost_scale(result.cost)
        if excess > allowed and self._fits(self._blends):
            raise SolverError(
                f"In round {self.exchange.round} the areas' bound lies {excess:.4g} above the cost "
                "of their own schedule, so some answer was not optimal. Check that any market of "
                "your own is convex, and is solved accurately."
            )

    def end(self, last: Round) -> Round:
        final = last
        if not last.converged:
            self._ask_for_day_ahead_offers()
        better = self._without_mismatch(last) if last.converged else self._best_agreed()
        if better:
            self._blends = better
            final = replace(self._round(better), converged=last.converged)
        return self._with_bound(final, is_agreed=last.converged or better is not None)

    def agreed_so_far(self) -> Round | None:
        has_offers = all(len(book.cost) for book in self._clearing.periods[0].books)
        if not has_offers or (blends := self._best_agreed()) is None:
            return None
        self._blends = blends
        return self._with_bound(self._round(blends), is_agreed=True)

    def _with_bound(self, final: Round, is_agreed: bool) -> Round:
        if is_agreed:
            self._check_bound(final)
        bound = self._bound - is_agreed * self.mismatch_cost(final)
        return replace(final, lower_bound=bound, is_agreed=is_agreed)

    def awards(self) -> list[Award]:
        return [
            Award(self._clearing.weights(area, self._blends.periods), link_values)
            for area, link_values in enumerate(self._blends.link_values)
        ]

    def closing_terms(self) -> list[Terms]:
        return self._terms(self._by_entry("schedule"))

    def _without_mismatch(self, last: Round) -> Blends | None:
        """The same offers cleared once more, stiffly, so that no mismatch is left to speak of."""
        if last.mismatch_mw <= ROUNDING * self.size_mw:
            return None
        with suppress(SolverError):
            blends = self._clear([STIFFEST] * len(self._paths), looks_further=False)
            if self._round(blends).mismatch_mw < last.mismatch_mw and self._is_proved(blends):
                return blends
        return None

    def _best_agreed(self) -> Blends | None:
        """The cheapest schedule in the offers that leaves no mismatch."""
        bases = [
            BasePoint(path.schedule, path.price, self.size_mw, path.price_level)
            for path in self._paths
        ]
        blends = self._clearing.clear(bases)
        return blends if blends and self._fits(blends) else None

    def _ask_for_day_ahead_offers(self) -> None:
        """Each area offers its day-ahead flows, at the day-ahead angles and at any others."""
        day_ahead = self.start.day_ahead.clip(self.boundary.lower, self.boundary.upper)
        with_free_angles, held = [], []
        for terms, area in zip(
            self._terms(day_ahead * self.weight), self.area_entries, strict=True
        ):
            target, zero = terms.target, 0 * terms.target
            room = np.where(area.groups >= 0, np.inf, 0.0)
            with_free_angles.append(
                replace(terms, price=zero, lower=target - room, upper=target + room)
            )
            fixed = replace(terms, price=zero, penalty=zero, lower=target, upper=target)
            held.append(BoundQuery(fixed, reach=1 + zero))
        radius = np.full(len(day_ahead), 10 * self.size_mw)
        queries = {"held": held, "bound": self._queries_for_bound()}
        self._ask_for_offers(with_free_angles, radius, queries)
