"""The offers mechanism: few rounds, and a proof of optimality.

Each round, every area makes offers (a boundary and its cost) around the current terms, and gives
its share of a lower bound. The ties are cleared on the offers alone. An area's schedule is the same
blend of its own private schedules, so it is feasible, and costs no more than the blend of offers.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from coupling.checks import check_number
from coupling.coordinator.exchange import Exchange
from coupling.coordinator.joint_clearing import Blends, JointClearing
from coupling.coordinator.path import STIFFEST, Path
from coupling.coordinator.run import Mechanism, Round, Run
from coupling.coordinator.tie_clearing import OfferBook, Origin, TieClearing
from coupling.errors import SolverError
from coupling.labelled import Array, typical
from coupling.protocol.boundary import Boundary, Start
from coupling.protocol.rounds import Award, BoundQuery, Probe
from coupling.protocol.terms import Terms
from coupling.tolerances import SOLVER_ACCURACY

_HOLDING = 1e4  # the penalty, in penalties, that keeps an area at its day-ahead boundary
_NEAR = 300.0  # in gaps: how little must still change for a bound to be worth asking for
_BOUND_EVERY = 5  # rounds, in any case
_SETTLED = 1e-4  # of the price level


@dataclass(frozen=True)
class Offers(Mechanism):
    """Each area makes offers near the current terms, and the ties are cleared on those offers.

    gap: the run stops once its cost is proved to be within this share of the optimum,
    tolerance_mw: and the two sides of every tie agree within this.
    """

    gap: float = 1e-6
    tolerance_mw: float = 0.01
    name: ClassVar[str] = "offers"
    default_rounds: ClassVar[int] = 200

    def __post_init__(self) -> None:
        for name in ("gap", "tolerance_mw"):
            check_number(name, getattr(self, name), lambda v: 0 < v < math.inf, "above 0")

    def begin(self, boundary: Boundary, start: Start, exchange: Exchange) -> Run:
        return _OffersRun(self, boundary, start, exchange)


class _OffersRun(Run):
    """Its books, schedule and prices are in weighted entries, in which all distances are alike.

    Each period has its own books, and its own path with its own length of steps.
    """

    def __init__(
        self, options: Offers, boundary: Boundary, start: Start, exchange: Exchange
    ) -> None:
        super().__init__(boundary, start, exchange)
        self._options, hours = options, boundary.duration_h
        periods = [
            TieClearing([OfferBook(*holding) for holding in self.period_holdings], self.shifts)
            for _ in hours
        ]
        self._clearing = JointClearing(periods, self.size_mw)
        schedule = start.schedule * self.weight
        price = self.without_shifts(start.price / self.weight)
        self._paths = [
            Path(schedule[entries], price[entries], self.size_mw, self.price_level * length)
            for entries, length in zip(boundary.by_period, hours / np.median(hours), strict=True)
        ]
        self._bound, self._first_round = start.lower_bound, exchange.round + 1
        self._proved, self._is_near, self._cost = False, True, np.nan

    def _by_entry(self, name: str) -> Array:
        """An attribute of the periods' paths, along the whole boundary."""
        size = self.boundary.by_period.shape[1]
        return self.joined([np.broadcast_to(getattr(path, name), size) for path in self._paths])

    def step(self) -> Round:
        seems_infeasible = self._gather_offers()
        self._last = blends = self._clear([path.stiffness for path in self._paths])
        self._clearing.adopt(blends)
        sides, price = self._sides(blends), self.without_shifts(self.joined(blends.prices))
        for path, entries in zip(self._paths, self.boundary.by_period, strict=True):
            path.advance(sides[:, entries], price[entries])
        result = self._round(blends)
        self._check_bound(result)
        repriced = np.array([np.abs(path.repriced).max(initial=0) for path in self._paths])
        change_of_cost = abs(result.cost - self._cost) + self.worth(result)
        unrest = min(repriced.sum() * self.size_mw, 30 * change_of_cost)
        self._is_near = not unrest > _NEAR * self._options.gap * self.cost_scale(result.cost)
        # A small gap still leaves room in prices and dispatch, so a run whose prices have just
        # moved takes one more round. No more than one: prices that aren't unique never settle.
        was_proved, self._proved, self._cost = self._proved, self._is_proved(blends), result.cost
        is_settled = bool(repriced.max() <= _SETTLED * self.price_level or was_proved)
        return replace(
            result,
            converged=self._proved and is_settled,
            seems_infeasible=seems_infeasible,
            is_near=self._is_near,
        )

    def _gather_offers(self) -> bool:
        """One exchange. Beside its probes, each area answers some queries exactly.

        Returns whether one of those has found the areas apart.
        """
        number, weight, paths = self.exchange.round, self.weight, self._paths
        queries: dict[str, list[BoundQuery]] = {}
        if number == self._first_round and not self.start.is_flat:  # so that the offers overlap
            held = self._terms(self.start.day_ahead * weight, _HOLDING)
            queries["held"] = [
                BoundQuery(terms, np.full(len(terms.price), np.inf)) for terms in held
            ]
        if self._is_near or number % _BOUND_EVERY == 0:
            queries["bound"] = self.bounding(self._by_entry("price") * weight, self.start.schedule)
        if any(path.is_stalled() for path in paths):
            direction = self.joined([path.repriced * path.is_stalled() for path in paths])
            queries["apart"] = self.separating(direction * weight, self.start.schedule)
        ahead = self.joined([path.ahead() for path in paths])
        bounds = self._ask(self._terms(ahead), self._by_entry("radius"), queries)
        if "apart" not in queries:
            return False
        mismatch = self.joined([path.mismatches[-1] for path in paths]) / weight
        return self.are_apart(*bounds["apart"], mismatch)

    def _terms(self, target: Array, penalties: float = 1.0) -> list[Terms]:
        weight, price, penalty = self.weight, self._by_entry("price"), self._by_entry("penalty")
        return self.terms(price * weight, target / weight, penalties * penalty * weight**2)

    def _ask(
        self, terms: list[Terms], radius: Array, queries: dict[str, list[BoundQuery]]
    ) -> dict[str, tuple[Array, Array]]:
        """Add the areas' offers to the books. Gives each query's bounds, and which hold."""
        probes = []
        drifts = [self.joined([path.drifts(sign) for path in self._paths]) for sign in (1, -1)]
        for area, (entries, side, _) in enumerate(self.holdings):
            weight, asked = self.weight[entries], tuple(query[area] for query in queries.values())
            moves = np.where(side, drifts[1][:, entries], drifts[0][:, entries]) / weight
            probes.append(
                Probe(terms[area], radius[entries] / weight, self.exchange.round, moves, asked)
            )
        replies = self.exchange.ask(probes)
        for area, offers in enumerate(replies):
            self._clearing.add(area, offers, self.weight[self.boundary.by_period[0]])
            if not len(self._clearing.periods[0].books[area].cost):
                raise self.refusal(area)
        values, hold = np.transpose(
            [(reply.bounds, reply.bounds_hold) for reply in replies], (1, 2, 0)
        )
        bounds = dict(zip(queries, zip(values, hold, strict=True), strict=True))
        if "bound" in bounds and bounds["bound"][1].all():
            self._bound = max(self._bound, bounds["bound"][0].sum())
        return bounds

    def _clear(self, stiffnesses: list[float]) -> Blends:
        """A price moves by at most its own size plus the price level.

        Without that cap, prices overshoot a hundredfold while the offers don't yet overlap.
        """
        mw = max(path.radius for path in self._paths)
        origins = [
            Origin(p.schedule, p.price, mw, p.level, stiffness * p.penalty, abs(p.price) + p.level)
            for p, stiffness in zip(self._paths, stiffnesses, strict=True)
        ]
        blends = self._clearing.clear(origins)
        assert blends, "with a cap, any mismatch is allowed"
        return blends

    def _sides(self, blends: Blends) -> Array:
        sides = np.zeros((len(blends.periods), 2, self.boundary.by_period.shape[1]))
        for of_period, blend in zip(sides, blends.periods, strict=True):
            for (entry, side, _), boundary in zip(
                self.period_holdings, blend.boundaries, strict=True
            ):
                of_period[side, entry] = boundary
        return self.joined(sides)

    def _round(self, blends: Blends) -> Round:
        sides, price = self._sides(blends) / self.weight, self._by_entry("price") * self.weight
        return Round(sides, price, cost=blends.cost, lower_bound=self._bound)

    def _fits(self, blends: Blends) -> bool:
        """Whether the sides agree, and each area's blends keep to its links."""
        is_within = blends.violation_mw <= SOLVER_ACCURACY * self.size_mw
        return is_within and self.agrees(self._round(blends), self._options.tolerance_mw)

    def _is_proved(self, blends: Blends) -> bool:
        """A mismatch could make the cost look better than it is, so its worth counts as gap.

        Constant terms or the value of demand can swell the cost, and must not loosen the result.
        """
        result = self._round(blends)
        gap = abs(result.cost - self._bound) + self.worth(result)
        mw = self.size_mw * len(self.holdings) * len(self._paths)
        turnover = 2 * max(self.price_level, typical(result.price, 0.0)) * mw
        scale = min(self.cost_scale(result.cost), max(turnover, 1e-3 * abs(result.cost)))
        return self._fits(blends) and gap <= self._options.gap * scale

    def _check_bound(self, result: Round) -> None:
        """No schedule on which the areas agree can cost less than a true bound."""
        excess = self._bound - result.cost - 10 * self.worth(result)
        allowed = max(self._options.gap, 1e-6) * self.cost_scale(result.cost)
        if excess > allowed and self.agrees(result, self._options.tolerance_mw):
            raise SolverError(
                f"In round {self.exchange.round} the areas' bound lies {excess:.4g} above the cost "
                "of their own schedule, so some answer was not optimal. Check that any market of "
                "your own is convex, and is solved accurately."
            )

    def end(self, last: Round) -> Round:
        final = last
        better = self._polished(last) if last.converged else self._best_agreed()
        if better:
            self._last = better
            final = replace(self._round(better), converged=last.converged)
        if is_agreed := last.converged or better is not None:
            self._check_bound(final)
        bound = self._bound - is_agreed * self.worth(final)
        return replace(final, lower_bound=bound, is_agreed=is_agreed)

    def awards(self) -> list[Award]:
        return [
            Award(self._clearing.weights(area, self._last.periods), link_values)
            for area, link_values in enumerate(self._last.values)
        ]

    def closing_terms(self) -> list[Terms]:
        return self._terms(self._by_entry("schedule"))

    def _polished(self, last: Round) -> Blends | None:
        """The same offers cleared once more, stiffly, so that no mismatch is left to speak of."""
        if last.mismatch_mw <= 1e-10 * self.size_mw:
            return None
        with suppress(SolverError):
            blends = self._clear([STIFFEST] * len(self._paths))
            if self._round(blends).mismatch_mw < last.mismatch_mw and self._is_proved(blends):
                return blends
        return None

    def _best_agreed(self) -> Blends | None:
        """The cheapest schedule in the offers, after one closing exchange.

        In it each area offers its day-ahead boundary if it can keep that, and its day-ahead flows
        at whichever angles it can carry them.
        """
        day_ahead = self.start.day_ahead.clip(self.boundary.lower, self.boundary.upper)
        held, turning = [], []
        for terms, holding in zip(self._terms(day_ahead * self.weight), self.holdings, strict=True):
            target, zero = terms.target, 0 * terms.target
            loose = np.where(holding.groups >= 0, np.inf, 0.0)
            turning.append(replace(terms, price=zero, lower=target - loose, upper=target + loose))
            fixed = replace(turning[-1], penalty=zero, lower=target, upper=target)
            held.append(BoundQuery(fixed, 1 + zero))
        bound = self.bounding(self._by_entry("price") * self.weight, self.start.schedule)
        far = np.full(len(day_ahead), 10 * self.size_mw)
        self._ask(turning, far, {"held": held, "bound": bound})
        origins = [Origin(p.schedule, p.price, self.size_mw, p.level) for p in self._paths]
        blends = self._clearing.clear(origins)
        return blends if blends and self._fits(blends) else None
