"""Consensus ADMM on the ties: one solve a round, and messages between neighbours only.

ADMM is the alternating direction method of multipliers (Boyd and others, Foundations and Trends in
Machine Learning 3, 2011). With z the schedule, y the prices and rho the penalties, a round is

    each area:  minimise  cost(b) - sign y.b + rho / 2 * (b - z)^2  over its boundary b
    each tie:   z = (b_from + b_to) / 2,   y = y - rho * (b_from - b_to) / 2,

where the sign is 1 on a from-side and -1 on a to-side. `anderson.py` then accelerates (z, y).

Each tie's two areas hold its schedule, prices and penalties, and update them from their two
answers. All else needs only sums over the ties: the inner products of the acceleration, and the
norms that adapt the penalties and stop the run.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import ClassVar, cast

import numpy as np

from coupling.checks import check_count, check_number
from coupling.coordinator.anderson import Anderson
from coupling.coordinator.exchange import Exchange
from coupling.coordinator.run import Mechanism, Round, Run
from coupling.labelled import Array
from coupling.protocol.boundary import Boundary, Start
from coupling.protocol.rounds import Ask, Quote
from coupling.tolerances import NEGLIGIBLE, ROUNDING

# Pure numbers: the penalty is in price levels per mean area's size.
_PENALTY_RANGE = 1e-4, 1e5
# The rounds between changes of the penalties. They grow, so that the changes die out.
_FIRST_INTERVAL, _INTERVAL_GROWTH = 6.0, 1.2
_IMBALANCE = 2.0  # the ratio of the two residuals beyond which a penalty changes
_MOST_MISMATCH_COST = 3e-6  # at the end, as a share of the cost
_NEAR_MISMATCH = 100.0  # in tolerances: a smaller mismatch means that the end is near
_POLISH_SHARE, _POLISH_ROUNDS = 0.25, 15  # it may add that share of the rounds, and so many more


@dataclass(frozen=True)
class ADMM(Mechanism):
    """The mechanism in which each area gives one answer a round, and so discloses least.

    It is the alternating direction method of multipliers, with Anderson acceleration, and with
    penalties that adapt themselves tie by tie.

    Args:
        tolerance_mw: The run stops once the two sides of every tie agree within this.
        price_tolerance: Their marginal prices must agree too, within this share of a typical price.
        memory: How many past rounds the acceleration uses. 0 is plain ADMM.
    """

    tolerance_mw: float = 0.01
    price_tolerance: float = 1e-5
    memory: int = 30
    name: ClassVar[str] = "admm"
    default_rounds: ClassVar[int] = 5000

    def __post_init__(self) -> None:
        for name in ("tolerance_mw", "price_tolerance"):
            check_number(name, getattr(self, name), lambda v: 0 < v < math.inf, "above 0")
        check_count("memory", self.memory, least=0)

    def begin(self, boundary: Boundary, start: Start, exchange: Exchange) -> Run:
        return ADMMRun(self, boundary, start, exchange)


class ADMMRun(Run):
    first_penalty = 5.0

    def __init__(self, options: ADMM, boundary: Boundary, start: Start, exchange: Exchange) -> None:
        super().__init__(boundary, start, exchange)
        self._options = options
        self._schedule, self._price = start.schedule, start.price
        self._unit_penalty = self.price_level / self.size_mw * self.weight**2  # by entry
        self._penalty = self.first_penalty * self._unit_penalty
        self._anderson = Anderson(options.memory)
        self._interval = _FIRST_INTERVAL
        self._residuals: list[Array] = []  # (primal or dual, entry), by round of this interval
        self._stalled_direction: Array | None = None  # of a mismatch that prices haven't lessened

    def step(self) -> Round:
        schedule, price, penalty = self._schedule, self._price, self._penalty
        quotes, seems_infeasible = self._ask_for_quotes()
        sides = self.by_side([quote.boundary for quote in quotes])
        mean, half_mismatch = sides.mean(axis=0), (sides[0] - sides[1]) / 2
        price_fall = penalty * half_mismatch
        cost = sum(cast(float, quote.cost) for quote in quotes)
        result = Round(sides, price - price_fall, cost=cost)

        metric = np.stack([penalty**0.5, penalty**-0.5])  # in which plain steps never lengthen
        plain_point = np.stack([mean, result.price]) * metric
        next_point = self._anderson.next(np.stack([schedule, price]) * metric, plain_point)
        self._residuals.append(np.stack([half_mismatch, mean - schedule]) * metric[0])
        if len(self._residuals) >= self._interval and self._adapt_penalties(price_fall):
            next_point = plain_point
        self._schedule, self._price = next_point / metric

        return replace(
            result,
            converged=self._has_converged(result, dual_residual=penalty * (mean - schedule)),
            seems_infeasible=seems_infeasible,
            is_near=self.agrees(result, _NEAR_MISMATCH * self._options.tolerance_mw),
        )

    def _has_converged(self, result: Round, dual_residual: Array) -> bool:
        price_gap = np.abs(dual_residual / self.weight).max(initial=0)
        # The areas' costs miss the optimum by what the mismatch is worth, with its signs.
        cost_error = abs(result.price @ (result.sides[0] - result.sides[1]))
        return bool(
            self.agrees(result, self._options.tolerance_mw)
            and self.mismatch_cost(result) <= _MOST_MISMATCH_COST * self.cost_scale(result.cost)
            and cost_error <= NEGLIGIBLE * self.cost_scale(result.cost)
            and price_gap <= self._options.price_tolerance * self.price_level
        )

    def _ask_for_quotes(self) -> tuple[list[Quote], bool]:
        """The areas' quotes, and whether a test after a stall says that they can't agree."""
        asks = [Ask(terms) for terms in self.terms(self._price, self._schedule, self._penalty)]
        direction, self._stalled_direction = self._stalled_direction, None
        if direction is None:
            return self.quotes(asks), False
        queries = self.separation_queries(-direction, self._schedule)
        quotes = self.quotes([replace(ask, query=queries[area]) for area, ask in enumerate(asks)])
        bounds, bounds_hold = np.array([(quote.bound, quote.bound_holds) for quote in quotes]).T
        return quotes, self.are_separated(bounds, bounds_hold, direction)

    def _adapt_penalties(self, price_fall: Array) -> bool:
        """End an interval: note any stall, and balance the residuals. Say if a penalty changed."""
        squares, self._residuals = np.array(self._residuals) ** 2, []
        noise = 1e-24 * self.size_mw * self.price_level
        primal, dual = np.sqrt(squares.sum(axis=2) + noise).T  # by round
        if primal[-1] > max(0.7 * primal[0], 1e5 * noise**0.5):
            direction = self.without_shifts(price_fall)
            is_most_of_it = np.linalg.norm(direction) > np.linalg.norm(price_fall) / 2
            self._stalled_direction = direction if is_most_of_it else None
        factor = _balancing_factor(squares, float(np.median(primal / dual)), noise)
        penalty = np.clip(self._penalty * factor, *np.outer(_PENALTY_RANGE, self._unit_penalty))
        if (penalty == self._penalty).all():
            return False
        self._penalty, self._anderson = penalty, Anderson(self._options.memory)
        self._interval *= _INTERVAL_GROWTH
        return True


class PolishedADMM(ADMM):
    """For a schedule that later markets hold. An area may be unable to keep the mean of two sides
    that differ at all, as where a tie alone feeds a load. So it goes on until they differ by mere
    rounding, which takes few rounds more, or until that seems out of reach.
    """

    def begin(self, boundary: Boundary, start: Start, exchange: Exchange) -> Run:
        return _PolishedRun(self, boundary, start, exchange)


class _PolishedRun(ADMMRun):
    _last_round = math.inf  # of the polishing, once that has begun

    def step(self) -> Round:
        result, number = super().step(), self.exchange.round
        if not result.converged:
            return result
        self._last_round = min(self._last_round, number * (1 + _POLISH_SHARE) + _POLISH_ROUNDS)
        is_exact = result.mismatch_mw <= ROUNDING / 10 * self.size_mw
        return replace(result, converged=is_exact or number >= self._last_round)


def _balancing_factor(squares: Array, overall_ratio: float, noise: float) -> Array:
    """By entry: the factor on its penalty, which rises where the primal residual is the larger.

    `squares` is (round, primal or dual, entry), and `overall_ratio` is primal over dual.
    """
    floor = 1e-4 * np.median(squares.mean(axis=(1, 2)))
    primal, dual = np.sqrt(np.median(squares, axis=0) + floor + noise)
    entry_factor = np.clip(np.sqrt(primal / dual / overall_ratio), 1 / 3, 3)
    factor = np.clip(overall_ratio, 0.1, 10) * entry_factor
    factor[(factor > 1 / _IMBALANCE) & (factor < _IMBALANCE)] = 1.0
    return factor
