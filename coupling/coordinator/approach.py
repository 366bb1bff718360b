"""A few rounds of ADMM, which bring the sides near each other, and give a bound on the way.

They serve where an exact agreement isn't worth its rounds: before the areas commit their units. The
bound is Lagrange's, as in `offers.py`, and holds however far the rounds have come.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from coupling.coordinator.admm import ADMM, ADMMRun
from coupling.coordinator.exchange import Exchange
from coupling.coordinator.run import Round, Run
from coupling.labelled import Array
from coupling.protocol.boundary import Boundary, Start
from coupling.protocol.rounds import Ask, Quote

_CHECK_EVERY = 5  # rounds, for the bound and for outages
#: From this round on, it ends once the mismatch, the prices' error and the gap are within this
#: share of the mean area's demand, of the price level and of the cost.
_USUAL_ROUNDS, _NEAR_ENOUGH = 25, 0.04


@dataclass(frozen=True)
class Approach(ADMM):
    default_rounds: ClassVar[int] = 100

    def begin(self, boundary: Boundary, start: Start, exchange: Exchange) -> Run:
        return _ApproachRun(self, boundary, start, exchange)


class _ApproachRun(ADMMRun):
    first_penalty = 7.0  # as it ends before the penalties have adapted

    def __init__(self, options: ADMM, boundary: Boundary, start: Start, exchange: Exchange) -> None:
        super().__init__(options, boundary, start, exchange)
        self._bound, self._has_converged_before = start.lower_bound, False

    @property
    def _is_due(self) -> bool:
        """Whether this round asks for a bound. An early one is too weak to be worth its solves."""
        is_late = self.exchange.round >= _USUAL_ROUNDS
        return self._has_converged_before or (is_late and self.exchange.round % _CHECK_EVERY == 0)

    def step(self) -> Round:
        """It ends only on a round that has given a bound."""
        is_due, result = self._is_due, super().step()
        self._has_converged_before = result.converged
        converged = is_due and result.converged
        is_near = self.exchange.round % _CHECK_EVERY == 0
        return replace(result, lower_bound=self._bound, is_near=is_near, converged=converged)

    def _has_converged(self, result: Round, dual_residual: Array) -> bool:
        price_error = np.linalg.norm(dual_residual / self.weight) / np.sqrt(len(self.weight) or 1)
        return super()._has_converged(result, dual_residual) or bool(
            self.exchange.round >= _USUAL_ROUNDS
            and result.mismatch_mw <= _NEAR_ENOUGH * self.size_mw
            and price_error <= _NEAR_ENOUGH * self.price_level
            and abs(result.cost - self._bound) <= _NEAR_ENOUGH * self.cost_scale(result.cost)
        )

    def _ask_for_quotes(self) -> tuple[list[Quote], bool]:
        asks = [Ask(terms) for terms in self.terms(self._price, self._schedule, self._penalty)]
        if not self._is_due:
            return self.quotes(asks), False
        quotes, bound = quotes_with_bound(self, asks, self._price, self._schedule)
        self._bound = max(self._bound, bound)
        return quotes, False


def quotes_with_bound(
    run: Run, asks: list[Ask], price: Array, centre: Array
) -> tuple[list[Quote], float]:
    """The areas' quotes, and the bound at these prices. That is -inf unless every part holds."""
    queries = run.bound_queries(price, centre)
    quotes = run.quotes([replace(ask, query=queries[area]) for area, ask in enumerate(asks)])
    holds = all(quote.bound_holds for quote in quotes)
    return quotes, sum(quote.bound or 0.0 for quote in quotes) if holds else -np.inf
