"""Consensus ADMM on the ties: one solve a round, and messages between neighbours only.

Each tie's two areas hold its schedule, prices and penalties, and update them from their two
answers. All else needs only sums over the ties: the inner products of the acceleration, and the
norms that adapt the penalties and stop the run.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from coupling.checks import check_count, check_number
from coupling.coordinator.anderson import Anderson
from coupling.coordinator.exchange import Exchange
from coupling.coordinator.run import Mechanism, Round, Run
from coupling.labelled import Array
from coupling.protocol.boundary import Boundary, Start
from coupling.protocol.rounds import Ask

# Pure numbers: the penalty is in price levels per mean area's size.
_FIRST_PENALTY, _PENALTY_RANGE = 5.0, (1e-4, 1e5)
_FIRST_PERIOD, _PERIOD_GROWTH = 6.0, 1.2  # rounds between changes, ever more, so that they die out
_IMBALANCE = 2.0  # between the two residuals, beyond which the penalty changes
_NEAR = 100.0  # in tolerances
_WORTH = 3e-6  # the most that the last mismatch may be worth, as a share of the cost


@dataclass(frozen=True)
class ADMM(Mechanism):
    """Consensus ADMM with Anderson acceleration and penalties that adapt themselves, tie by tie.

    tolerance_mw: the run stops once the two sides of every tie agree within this,
    price_tolerance: and their marginal prices within this share of the price level.
    memory: how many past rounds the acceleration uses; 0 is plain ADMM.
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
        return _ADMMRun(self, boundary, start, exchange)


class _ADMMRun(Run):
    def __init__(self, options: ADMM, boundary: Boundary, start: Start, exchange: Exchange) -> None:
        super().__init__(boundary, start, exchange)
        self._options = options
        self._schedule, self._price = start.schedule, start.price
        self._unit = self.price_level / self.size_mw * self.weight**2
        self._penalty = _FIRST_PENALTY * self._unit
        self._anderson = Anderson(options.memory)
        self._period = _FIRST_PERIOD
        self._residuals: list[Array] = []  # primal and dual, of each round in this period
        self._stuck: Array | None = None  # a change of prices that hasn't lessened the mismatch

    def step(self) -> Round:
        schedule, price, penalty = self._schedule, self._price, self._penalty
        quotes, apart = self._ask()
        sides = self.by_side([quote.boundary for quote in quotes])
        agreed, half = sides.mean(axis=0), (sides[0] - sides[1]) / 2
        result = Round(sides, price - penalty * half, cost=sum(quote.cost for quote in quotes))

        metric = np.stack([penalty**0.5, penalty**-0.5])  # in which plain steps never lengthen
        image = np.stack([agreed, result.price]) * metric
        point = self._anderson.next(np.stack([schedule, price]) * metric, image)
        self._residuals.append(np.stack([half, agreed - schedule]) * metric[0])
        if len(self._residuals) >= self._period and self._adapt(penalty * half):
            point = image
        self._schedule, self._price = point / metric

        price_gap = np.abs(penalty * (agreed - schedule) / self.weight).max(initial=0)
        converged = (
            self.agrees(result, self._options.tolerance_mw)
            and self.worth(result) <= _WORTH * self.cost_scale(result.cost)
            and price_gap <= self._options.price_tolerance * self.price_level
        )
        is_near = self.agrees(result, _NEAR * self._options.tolerance_mw)
        return replace(result, converged=bool(converged), seems_infeasible=apart, is_near=is_near)

    def _ask(self) -> tuple[list[Any], bool]:
        """The areas' quotes, and whether a test has found them apart."""
        asks = [Ask(terms) for terms in self.terms(self._price, self._schedule, self._penalty)]
        stuck, self._stuck = self._stuck, None
        if stuck is not None:
            tests = self.separating(-stuck, self._schedule)
            asks = [replace(ask, query=test) for ask, test in zip(asks, tests, strict=True)]
        quotes = self.quotes(asks)
        if stuck is None:
            return quotes, False
        values, hold = np.transpose([(quote.bound, quote.bound_holds) for quote in quotes])
        return quotes, self.are_apart(values, hold, stuck)

    def _adapt(self, direction: Array) -> bool:
        """Balance the two residuals, overall and on each tie. Say whether a penalty changed."""
        squares, self._residuals = np.array(self._residuals) ** 2, []
        noise = 1e-24 * self.size_mw * self.price_level
        primal, dual = np.sqrt(squares.sum(axis=2) + noise).T
        if primal[-1] > max(0.7 * primal[0], 1e5 * noise**0.5):
            unshifted = self.without_shifts(direction)
            self._stuck = unshifted if _norm(unshifted) > _norm(direction) / 2 else None
        overall = float(np.median(primal / dual))
        each = np.sqrt(
            np.median(squares, axis=0) + 1e-4 * np.median(squares.mean(axis=(1, 2))) + noise
        )
        own = np.clip(np.sqrt(each[0] / each[1] / overall), 1 / 3, 3)
        factor = np.clip(overall, 0.1, 10) * own
        factor[(factor > 1 / _IMBALANCE) & (factor < _IMBALANCE)] = 1.0
        penalty = np.clip(self._penalty * factor, *np.outer(_PENALTY_RANGE, self._unit))
        if (penalty == self._penalty).all():
            return False
        self._penalty, self._anderson = penalty, Anderson(self._options.memory)
        self._period *= _PERIOD_GROWTH
        return True


def _norm(values: Array) -> float:
    return float(np.linalg.norm(values))
