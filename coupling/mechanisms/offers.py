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

from coupling.areas.messages import Close, Exact, Probe
from coupling.checks import check_number
from coupling.errors import SolverError
from coupling.labelled import Array, typical
from coupling.mechanisms.exchange import Exchange
from coupling.mechanisms.loop import Ending, Mechanism, Round, Run, Start
from coupling.mechanisms.path import STIFFEST, Path
from coupling.mechanisms.tie_clearing import Blend, OfferBook, Origin, TieClearing
from coupling.model.boundary import Boundary
from coupling.model.protocol import Terms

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

    def begin(self, shared: Boundary, start: Start, exchange: Exchange) -> Run:
        return _OffersRun(self, shared, start, exchange)


class _OffersRun(Run):
    """Its books, schedule and prices are in weighted entries, in which all distances are alike."""

    def __init__(self, options: Offers, shared: Boundary, start: Start, exchange: Exchange) -> None:
        super().__init__(shared, start, exchange)
        self._options = options
        pairs = zip(self.own, self.openings, strict=True)
        self._books = [OfferBook(*own, opening.groups) for own, opening in pairs]
        self._clearing = TieClearing(self._books, self.shifts)
        price = self.without_shifts(start.price / self.weight)
        self._path = Path(start.boundary * self.weight, price, self.size_mw, self.price_level)
        self._bound, self._proved, self._is_near, self._cost = -np.inf, False, True, np.nan

    def step(self) -> Round:
        apart, path = self._gather_offers(), self._path
        blend, price = self._clear(path.stiffness)
        self._clearing.adopt(blend)
        path.advance(self.by_side(blend.boundaries), self.without_shifts(price))
        result = self._round(blend)
        self._check_bound(result)

        repriced = np.abs(path.repriced).max(initial=0)
        unrest = min(
            repriced * self.size_mw, 30 * (abs(result.cost - self._cost) + self.worth(result))
        )
        self._is_near = not unrest > _NEAR * self._options.gap * self.cost_scale(result.cost)
        # A small gap still leaves room in prices and dispatch, so a run whose prices have just
        # moved takes one more round. No more than one: prices that aren't unique never settle.
        was_proved, self._proved, self._cost = self._proved, self._is_proved(result), result.cost
        converged = self._proved and bool(repriced <= _SETTLED * self.price_level or was_proved)
        return replace(result, converged=converged, seems_infeasible=apart)

    def _gather_offers(self) -> bool:
        """One exchange. Beside its probes, each area answers some terms exactly.

        Returns whether a test has found the areas apart.
        """
        number, weight, path = self.exchange.round, self.weight, self._path
        exact: dict[str, list[Exact]] = {}
        if number == 1 and not self.start.is_flat:  # so that the offers overlap from the start
            held = self._terms(self.start.day_ahead * weight, _HOLDING)
            exact["held"] = [Exact(each, np.full(len(each.price), np.inf)) for each in held]
        if self._is_near or number % _BOUND_EVERY == 0:
            exact["bound"] = self.bounding(path.price * weight, self.start.boundary)
        if path.is_stalled():
            exact["apart"] = self.separating(path.repriced * weight, self.start.boundary)
        answers = self._ask(self._terms(path.ahead()), path.radius, exact)
        return "apart" in exact and self.are_apart(*answers["apart"], path.mismatches[-1] / weight)

    def _terms(self, target: Array, penalties: float = 1.0) -> list[Terms]:
        weight, path = self.weight, self._path
        return self.terms(
            path.price * weight, target / weight, penalties * path.penalty * weight**2
        )

    def _ask(
        self, terms: list[Terms], radius: float, exact: dict[str, list[Exact]]
    ) -> dict[str, tuple[Array, Array]]:
        """Add the areas' offers to the books. Give the values of `exact`, and whether they hold."""
        probes = []
        for area, (own, (entry, side)) in enumerate(zip(terms, self.own, strict=True)):
            weight, asked = self.weight[entry], tuple(each[area] for each in exact.values())
            drifts = self._path.drifts(entry, 1 - 2 * side) / weight
            probes.append(Probe(own, radius / weight, self.exchange.round, drifts, asked))
        replies = self.exchange.ask(probes)
        for area, (book, bids) in enumerate(zip(self._books, replies, strict=True)):
            book.add(bids.boundary * self.weight[book.entries], bids.cost)
            if not len(book.cost):
                raise self.refusal(area)
        values, hold = np.transpose([(bids.values, bids.hold) for bids in replies], (1, 2, 0))
        answers = dict(zip(exact, zip(values, hold, strict=True), strict=True))
        if "bound" in answers and answers["bound"][1].all():
            self._bound = max(self._bound, answers["bound"][0].sum())
        return answers

    def _clear(self, stiffness: float) -> tuple[Blend, Array]:
        """A price moves by at most its own size plus the price level.

        Without that cap, prices overshoot a hundredfold while the offers don't yet overlap.
        """
        path = self._path
        origin = Origin(path.schedule, path.price, path.radius, path.level)
        return self._clearing.clear(origin, stiffness * path.penalty, abs(path.price) + path.level)

    def _round(self, blend: Blend) -> Round:
        sides, price = self.by_side(blend.boundaries) / self.weight, self._path.price * self.weight
        return Round(sides, price, cost=blend.cost, lower_bound=self._bound)

    def _is_proved(self, result: Round) -> bool:
        """A mismatch could make the cost look better than it is, so its worth counts as gap.

        Constant terms or the value of demand can swell the cost, and must not loosen the result.
        """
        gap = abs(result.cost - self._bound) + self.worth(result)
        turnover = (
            2 * max(self.price_level, typical(result.price, 0.0)) * self.size_mw * len(self.own)
        )
        scale = min(self.cost_scale(result.cost), max(turnover, 1e-3 * abs(result.cost)))
        return self.agrees(result, self._options.tolerance_mw) and gap <= self._options.gap * scale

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

    def end(self, last: Round) -> Ending:
        final = last
        better = self._polished(last) if last.converged else self._best_agreed()
        if better:
            self._clearing.adopt(better)
            final = replace(self._round(better), converged=last.converged)
        if agreed := last.converged or better is not None:
            self._check_bound(final)
        final = replace(final, lower_bound=self._bound - agreed * self.worth(final))
        pairs = zip(self._books, self._terms(self._path.schedule), strict=True)
        return Ending(final, [Close(book.weights, terms) for book, terms in pairs], agreed)

    def _polished(self, last: Round) -> Blend | None:
        """The same offers cleared once more, stiffly, so that no mismatch is left to speak of."""
        if last.mismatch_mw <= 1e-10 * self.size_mw:
            return None
        with suppress(SolverError):
            blend, _ = self._clear(STIFFEST)
            result = self._round(blend)
            if result.mismatch_mw < last.mismatch_mw and self._is_proved(result):
                return blend
        return None

    def _best_agreed(self) -> Blend | None:
        """The cheapest schedule in the offers, after one closing exchange.

        In it each area offers its day-ahead boundary if it can keep that, and its day-ahead flows
        at whichever angles it can carry them.
        """
        path, day_ahead = (
            self._path,
            self.start.day_ahead.clip(self.shared.lower, self.shared.upper),
        )
        held, turning = [], []
        for terms, opening in zip(self._terms(day_ahead * self.weight), self.openings, strict=True):
            w, loose = terms.target, np.where(opening.groups >= 0, np.inf, 0.0)
            turning.append(replace(terms, price=0 * w, lower=w - loose, upper=w + loose))
            held.append(Exact(replace(turning[-1], penalty=0 * w, lower=w, upper=w), 1 + 0 * w))
        bound = self.bounding(path.price * self.weight, self.start.boundary)
        self._ask(turning, 10 * self.size_mw, {"held": held, "bound": bound})
        blend = self._clearing.agree(Origin(path.schedule, path.price, self.size_mw, path.level))
        fits = blend and self.agrees(self._round(blend), self._options.tolerance_mw)
        return blend if fits else None
