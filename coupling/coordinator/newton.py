"""An interior-point method between the areas, which takes the place of offers on a long boundary.

Offers have to cover every direction of the boundary, so they get slow once calls share many rows.
Here each area instead keeps one schedule, strictly within its limits (`solver/barrier.py`). In each
round it says how its next step depends on the prices, and the coordinator solves

    the sum over areas of  sign * (boundary + drift + slopes @ sign * change of prices)  =  0,

once for a predictor and once for a corrector. The number of rounds hardly depends on the boundary.
The proof at the end is the same bound as that of `offers.py`.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import linalg

from coupling.coordinator.exchange import Exchange
from coupling.coordinator.run import Round, Run
from coupling.labelled import Array
from coupling.protocol.boundary import Boundary, Start
from coupling.protocol.newton import Direct, Linearise, Linearised
from coupling.tolerances import SOLVER_ACCURACY

_MANY_ROWS, _MOST_ENTRIES = 32, 3000  # of calls in a period, and of the whole boundary
_STEP_SHARE = 0.99  # of the way to the nearest bound
_DAMPING = 1e-14  # of the prices, as a share of the steepest slope, whose rounding it outweighs
_PATIENCE = 10  # rounds in which the areas' gaps must halve


def suits_newton(boundary: Boundary) -> bool:
    return boundary.called.shape[1] > _MANY_ROWS and len(boundary.labels) <= _MOST_ENTRIES


class NewtonRun(Run):
    """If it stalls, as in an infeasible market, the run that `begin_offers` begins takes over."""

    def __init__(
        self,
        boundary: Boundary,
        start: Start,
        exchange: Exchange,
        gap: float,
        tolerance_mw: float,
        begin_offers: Callable[[], Run],
    ) -> None:
        super().__init__(boundary, start, exchange)
        self._gap, self._tolerance_mw, self._begin_offers = gap, tolerance_mw, begin_offers
        self._price, self._lengths = np.zeros(len(start.price)), np.zeros(2)
        self._is_open = boundary.lower < boundary.upper
        self._last = Round(np.stack([start.schedule] * 2), start.price)
        self._gaps: list[float] = []
        self._wants_bound = self._has_fitted = self._is_lost = False

    def step(self) -> Round:
        centre = self._last.sides.mean(axis=0)
        terms, queries = (
            self.terms(self._price, centre, 0.0),
            self.bound_queries(self._price, centre),
        )
        replies = self.exchange.ask(
            [
                Linearise(of_area, self._lengths, query if self._wants_bound else None)
                for of_area, query in zip(terms, queries, strict=True)
            ]
        )
        areas = [reply for reply in replies if reply]
        self._gaps.append(sum(area.gap for area in areas))
        has_stalled = len(self._gaps) > _PATIENCE and self._gaps[-1] > self._gaps[-_PATIENCE] / 2
        self._is_lost = has_stalled or len(areas) < len(replies)
        if self._is_lost:
            return replace(self._last, seems_infeasible=not self._has_fitted)
        cost, bound = np.sum([(area.cost, area.bound) for area in areas], axis=0)
        sides = self.by_side([area.boundary for area in areas])
        self._last = result = Round(sides, self._price, cost=cost, lower_bound=bound)
        allowed = self._gap * self.cost_scale(cost) - self.mismatch_cost(result)
        fits = max(area.infeasibility for area in areas) <= SOLVER_ACCURACY
        fits &= self.agrees(result, self._tolerance_mw)
        if fits and abs(cost - bound) <= allowed:
            return replace(result, converged=True, is_near=True)
        self._has_fitted |= fits
        self._wants_bound = fits and self._gaps[-1] <= allowed
        self._find_step(areas, sides[0] - sides[1])
        return result

    def next_run(self) -> Run:
        return self._begin_offers() if self._is_lost else self

    def _find_step(self, areas: list[Linearised], mismatch: Array) -> None:
        slopes = np.zeros((len(mismatch), len(mismatch)))
        for (entries, side, _), area in zip(self.area_entries, areas, strict=True):
            slopes[np.ix_(entries, entries)] += area.slopes * np.outer(1 - 2 * side, 1 - 2 * side)
        slopes += np.eye(len(slopes)) * _DAMPING * slopes.max()
        factors = linalg.lu_factor(slopes[np.ix_(self._is_open, self._is_open)])
        drifts, target, change = [area.drift for area in areas], 0.0, np.zeros(len(mismatch))
        for is_predictor in (True, False):
            left = mismatch - np.diff(self.by_side(drifts), axis=0)[0]
            change[self._is_open] = -linalg.lu_solve(factors, left[self._is_open])
            replies = self.exchange.ask(
                [Direct(change[at] * (1 - 2 * side), target) for at, side, _ in self.area_entries]
            )
            lengths = np.min([reply.lengths for reply in replies], axis=0)
            if is_predictor:
                mean_gap = float(np.mean([area.mean_gap for area in areas]))
                target = mean_gap * (1 - lengths.mean()) ** 3
                drifts = [np.array([1 - target, target]) @ reply.drifts for reply in replies]
        self._lengths = _STEP_SHARE * lengths
        self._price = self._price + self._lengths[1] * change
