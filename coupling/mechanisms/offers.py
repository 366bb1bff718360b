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
from coupling.mechanisms.joint_clearing import Blends, JointClearing
from coupling.mechanisms.loop import Ending, Mechanism, Round, Run, Start
from coupling.mechanisms.path import STIFFEST, Path
from coupling.mechanisms.tie_clearing import OfferBook, Origin, TieClearing
from coupling.model.boundary import Boundary
from coupling.model.protocol import Terms

_HOLDING = 1e4  # the penalty, in penalties, that keeps an area at its day-ahead boundary
_NEAR = 300.0  # in gaps: how little must still change for a bound to be worth asking for
_BOUND_EVERY = 5  # rounds, in any case
_LINK_TOLERANCE = 1e-7  # of the mean area's size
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
    """Its books, schedule and prices are in weighted entries, in which all distances are alike.

    Each period has its own books, and its own path with its own length of steps.
    """

    def __init__(self, options: Offers, shared: Boundary, start: Start, exchange: Exchange) -> None:
        super().__init__(shared, start, exchange)
        self._options, by_period, hours = options, shared.by_period, shared.duration_h
        periods = [
            TieClearing([OfferBook(*own) for own in self.in_a_period], self.shifts) for _ in hours
        ]
        self._clearing = JointClearing(periods, self.size_mw)
        schedule, price = (
            start.boundary * self.weight,
            self.without_shifts(start.price / self.weight),
        )
        self._paths = [
            Path(schedule[own], price[own], self.size_mw, self.price_level * length)
            for own, length in zip(by_period, hours / np.median(hours), strict=True)
        ]
        self._bound, self._first_round = start.lower_bound, exchange.round + 1
        self._proved, self._is_near, self._cost = False, True, np.nan

    def _each(self, name: str) -> Array:
        """An attribute of the periods' paths, along the whole boundary."""
        size = self.shared.by_period.shape[1]
        return self.joined([np.broadcast_to(getattr(path, name), size) for path in self._paths])

    def step(self) -> Round:
        apart = self._gather_offers()
        self._last = blends = self._clear([path.stiffness for path in self._paths])
        self._clearing.adopt(blends)
        sides, price = self._sides(blends), self.without_shifts(self.joined(blends.prices))
        for path, own in zip(self._paths, self.shared.by_period, strict=True):
            path.advance(sides[:, own], price[own])
        result = self._round(blends)
        self._check_bound(result)
        repriced = np.array([np.abs(path.repriced).max(initial=0) for path in self._paths])
        unrest = min(
            repriced.sum() * self.size_mw, 30 * (abs(result.cost - self._cost) + self.worth(result))
        )
        self._is_near = not unrest > _NEAR * self._options.gap * self.cost_scale(result.cost)
        # A small gap still leaves room in prices and dispatch, so a run whose prices have just
        # moved takes one more round. No more than one: prices that aren't unique never settle.
        was_proved, self._proved, self._cost = self._proved, self._is_proved(blends), result.cost
        is_settled = bool(repriced.max() <= _SETTLED * self.price_level or was_proved)
        converged, is_near = self._proved and is_settled, self._is_near
        return replace(result, converged=converged, seems_infeasible=apart, is_near=is_near)

    def _gather_offers(self) -> bool:
        """One exchange. Beside its probes, each area answers some terms exactly.

        Returns whether a test has found the areas apart.
        """
        number, weight, paths = self.exchange.round, self.weight, self._paths
        exact: dict[str, list[Exact]] = {}
        if number == self._first_round and not self.start.is_flat:  # so that the offers overlap
            held = self._terms(self.start.day_ahead * weight, _HOLDING)
            exact["held"] = [Exact(each, np.full(len(each.price), np.inf)) for each in held]
        if self._is_near or number % _BOUND_EVERY == 0:
            exact["bound"] = self.bounding(self._each("price") * weight, self.start.boundary)
        if any(stalled := [path.is_stalled() for path in paths]):
            direction = self.joined(
                [own.repriced * k for own, k in zip(paths, stalled, strict=True)]
            )
            exact["apart"] = self.separating(direction * weight, self.start.boundary)
        ahead = self.joined([path.ahead() for path in paths])
        answers = self._ask(self._terms(ahead), self._each("radius"), exact)
        if "apart" not in exact:
            return False
        return self.are_apart(
            *answers["apart"], self.joined([own.mismatches[-1] for own in paths]) / weight
        )

    def _terms(self, target: Array, penalties: float = 1.0) -> list[Terms]:
        weight, price, penalty = self.weight, self._each("price"), self._each("penalty")
        return self.terms(price * weight, target / weight, penalties * penalty * weight**2)

    def _ask(
        self, terms: list[Terms], radius: Array, exact: dict[str, list[Exact]]
    ) -> dict[str, tuple[Array, Array]]:
        """Add the areas' offers to the books. Give the values of `exact`, and whether they hold."""
        probes = []
        drifts = [self.joined([own.drifts(sign) for own in self._paths]) for sign in (1, -1)]
        for area, (own, (entry, side)) in enumerate(zip(terms, self.own, strict=True)):
            weight, asked = self.weight[entry], tuple(each[area] for each in exact.values())
            moves = np.where(side, drifts[1][:, entry], drifts[0][:, entry]) / weight
            probes.append(Probe(own, radius[entry] / weight, self.exchange.round, moves, asked))
        replies = self.exchange.ask(probes)
        for area, bids in enumerate(replies):
            self._clearing.add(area, bids, self.weight[self.shared.by_period[0]])
            if not len(self._clearing.periods[0].books[area].cost):
                raise self.refusal(area)
        values, hold = np.transpose([(bids.values, bids.hold) for bids in replies], (1, 2, 0))
        answers = dict(zip(exact, zip(values, hold, strict=True), strict=True))
        if "bound" in answers and answers["bound"][1].all():
            self._bound = max(self._bound, answers["bound"][0].sum())
        return answers

    def _clear(self, stiffnesses: list[float]) -> Blends:
        """A price moves by at most its own size plus the price level.

        Without that cap, prices overshoot a hundredfold while the offers don't yet overlap.
        """
        mw = max(path.radius for path in self._paths)
        origins = [
            Origin(p.schedule, p.price, mw, p.level, own * p.penalty, abs(p.price) + p.level)
            for p, own in zip(self._paths, stiffnesses, strict=True)
        ]
        blends = self._clearing.clear(origins)
        assert blends, "with a cap, any mismatch is allowed"
        return blends

    def _sides(self, blends: Blends) -> Array:
        sides = np.zeros((len(blends.periods), 2, self.shared.by_period.shape[1]))
        for own, blend in zip(sides, blends.periods, strict=True):
            for (entry, side, _), boundary in zip(self.in_a_period, blend.boundaries, strict=True):
                own[side, entry] = boundary
        return self.joined(sides)

    def _round(self, blends: Blends) -> Round:
        sides, price = self._sides(blends) / self.weight, self._each("price") * self.weight
        return Round(sides, price, cost=blends.cost, lower_bound=self._bound)

    def _fits(self, blends: Blends) -> bool:
        """Whether the sides agree, and each area's blends keep to its links."""
        is_within = blends.violation_mw <= _LINK_TOLERANCE * self.size_mw
        return is_within and self.agrees(self._round(blends), self._options.tolerance_mw)

    def _is_proved(self, blends: Blends) -> bool:
        """A mismatch could make the cost look better than it is, so its worth counts as gap.

        Constant terms or the value of demand can swell the cost, and must not loosen the result.
        """
        result = self._round(blends)
        gap = abs(result.cost - self._bound) + self.worth(result)
        mw = self.size_mw * len(self.own) * len(self._paths)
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

    def end(self, last: Round) -> Ending:
        final = last
        better = self._polished(last) if last.converged else self._best_agreed()
        if better:
            self._last = better
            final = replace(self._round(better), converged=last.converged)
        if agreed := last.converged or better is not None:
            self._check_bound(final)
        final = replace(final, lower_bound=self._bound - agreed * self.worth(final))
        return Ending(final, self.closes(), agreed)

    def closes(self) -> list[Close]:
        return [
            Close(self._clearing.weights(area, self._last.periods), terms, self._last.values[area])
            for area, terms in enumerate(self._terms(self._each("schedule")))
        ]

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
        day_ahead = self.start.day_ahead.clip(self.shared.lower, self.shared.upper)
        held, turning = [], []
        for terms, opening in zip(self._terms(day_ahead * self.weight), self.openings, strict=True):
            w, loose = terms.target, np.where(opening.groups >= 0, np.inf, 0.0)
            turning.append(replace(terms, price=0 * w, lower=w - loose, upper=w + loose))
            held.append(Exact(replace(turning[-1], penalty=0 * w, lower=w, upper=w), 1 + 0 * w))
        bound = self.bounding(self._each("price") * self.weight, self.start.boundary)
        self._ask(
            turning, np.full(len(day_ahead), 10 * self.size_mw), {"held": held, "bound": bound}
        )
        origins = [Origin(own.schedule, own.price, self.size_mw, own.level) for own in self._paths]
        blends = self._clearing.clear(origins)
        return blends if blends and self._fits(blends) else None
