"""Algorithm 1 of the paper, as printed. `docs/paper.md` has its equations.

In round k, each area solves its problem (1)-(8) at its neighbours' last prices and angles. Then

    flow, angle, price  +=  rho_k * (the area's answer - the last value)      (9)-(11)
    mu  =  max(0, mu + beta * (the tie's use - its limit))                    (12)

where mu is the price of a tie's capacity, of which each side pays half.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from coupling.checks import check_choice, check_number
from coupling.coordinator.exchange import Exchange
from coupling.coordinator.run import Mechanism, NoAgreement, Round, Run
from coupling.errors import InputError
from coupling.labelled import Array
from coupling.protocol.boundary import Boundary, Start, Ties
from coupling.protocol.rounds import Ask, Open
from coupling.protocol.terms import Terms
from coupling.solver.program import Unbounded

_CALM_ROUNDS = 5  # the stop rule must hold this many times in a row, so a swing can't meet it


@dataclass(frozen=True)
class Paper(Mechanism):
    """The paper's own mechanism, Algorithm 1. It may stop short of the optimum.

    Args:
        step: Round k takes the step (k + 1)^-step, for a number above 0.5 and up to 1. Or give a
            function from k to that step.
        beta: The step of the ties' capacity prices, between 0 and 1.
        capacity_rule: "adjustment" charges that price on a tie's intraday change, as printed.
            "flow" charges it on the whole flow.
        tolerance_mw: The run stops once the ties' two sides agree, their limits hold, and every
            area repeats its flows, all within this.
        price_tolerance: Every area must repeat its prices too, within this many $/MWh.
    """

    step: float | Callable[[int], float] = 0.6
    beta: float = 0.1
    capacity_rule: str = "adjustment"
    tolerance_mw: float = 0.01
    price_tolerance: float = 0.01
    name: ClassVar[str] = "paper"
    default_rounds: ClassVar[int] = 3000

    def __post_init__(self) -> None:
        if not callable(self.step):
            check_number("step", self.step, lambda v: 0.5 < v <= 1, "above 0.5 and at most 1")
        check_number("beta", self.beta, lambda v: 0 < v < 1, "between 0 and 1")
        check_choice("capacity_rule", self.capacity_rule, ("adjustment", "flow"))
        for name in ("tolerance_mw", "price_tolerance"):
            check_number(name, getattr(self, name), lambda v: 0 < v < math.inf, "above 0")

    def begin(self, boundary: Boundary, start: Start, exchange: Exchange) -> Run:
        return _PaperRun(self, boundary, start, exchange)


def trade_terms(
    ties: Ties,
    area: int,
    end_price: Array,
    end_angle_rad: Array,
    capacity_price: Array,
    toll_free_mw: Array,
) -> Terms:
    """An area's problem (1)-(8), given its neighbours' prices and angles, and mu / 2.

    An AC tie's limit is left to its price. A DC link's is a setting of the device, and is kept.
    """
    tie, side = ties.of(area)
    is_ac, zero = ties.susceptance[tie] != 0, np.zeros(len(tie))
    flow_price = (1 - 2 * side) * end_price[1 - side, tie] * ties.shares[1 - side, tie]
    lower = np.where(is_ac, -np.inf, [ties.min_flow_mw[tie], zero])
    upper = np.where(is_ac, np.inf, [ties.max_flow_mw[tie], zero])
    return Terms(
        price=np.append(flow_price, zero),
        target=np.append(zero, zero),
        penalty=np.append(zero, zero),
        lower=lower.ravel(),
        upper=upper.ravel(),
        toll=capacity_price[tie],
        toll_free_mw=toll_free_mw[tie],
        far_angle_rad=end_angle_rad[1 - side, tie],
    )


class _PaperRun(Run):
    """The state is by (end, tie): each side's flow, and the angle and price at its end."""

    opening_request = Open(as_in_the_paper=True)

    def __init__(
        self, options: Paper, boundary: Boundary, start: Start, exchange: Exchange
    ) -> None:
        super().__init__(boundary, start, exchange)
        self._options, ties = options, boundary.ties
        schedule = boundary.by_tie(start.schedule)  # (flow or angle, tie)
        self._flow = np.stack([schedule[0]] * 2)
        self._angle = ties.end_angles_rad(schedule) * (not start.is_flat)
        self._price = start.end_price.copy()
        self._mu = np.zeros(len(ties.labels))
        self._middle_mw, self._half_range_mw = ties.range_mw(self.reach_mw)
        as_printed = options.capacity_rule == "adjustment"
        day_ahead_mw = boundary.by_tie(start.day_ahead)[0]
        self._toll_free_mw = day_ahead_mw if as_printed else self._middle_mw
        self._calm_rounds = 0

    def step(self) -> Round:
        ties, options, rho = self.ties, self._options, self._rho(self.exchange.round)
        flow, angle, price = self._ask_areas(rho)
        flow_gap, angle_gap, price_gap = flow - self._flow, angle - self._angle, price - self._price

        self._flow = self._flow + rho * flow_gap  # (9)
        self._angle = self._angle + rho * angle_gap  # (10)
        self._price = self._price + rho * price_gap  # (11)
        mu = np.maximum(self._mu + options.beta * self._excess_mw(), 0.0)  # (12)
        mu_gap_mw, self._mu = (mu - self._mu) / options.beta, mu

        gaps_mw = (flow_gap, angle_gap * ties.mw_per_rad(), mu_gap_mw, np.diff(self._flow, axis=0))
        is_calm = all((np.abs(gap) <= options.tolerance_mw).all() for gap in gaps_mw)
        is_calm &= bool((np.abs(price_gap) <= options.price_tolerance).all())
        self._calm_rounds = self._calm_rounds + 1 if is_calm else 0
        return Round(
            sides=np.stack([ties.boundary(flow, self._angle).ravel() for flow in self._flow]),
            price=np.full(self._flow.size, np.nan),
            end_price=self._price,
            capacity_price=mu / 2,
            converged=self._calm_rounds >= _CALM_ROUNDS or not len(mu),
        )

    def _ask_areas(self, rho: float) -> tuple[Array, Array, Array]:
        """Each area solves (1)-(8). Gives the flows, angles and prices of their answers."""
        state = (self._price, self._angle, self._mu / 2, self._toll_free_mw)
        asks = [
            Ask(trade_terms(self.ties, area, *state), step=rho, with_prices=True)
            for area in range(len(self.area_entries))
        ]
        try:
            quotes = self.quotes(asks, "given its neighbours' angles")
        except Unbounded:
            raise NoAgreement(
                f"In round {self.exchange.round} an area wants unlimited trade at its neighbours' "
                "prices, as (1)-(8) sets no limit on a tie."
            ) from None
        sides = self.boundary.by_tie(self.by_side([quote.boundary for quote in quotes]))
        angle = np.stack([self.ties.end_angles_rad(sides[end])[end] for end in (0, 1)])
        end_price = self.by_side([np.tile(np.asarray(quote.end_price), 2) for quote in quotes])
        return sides[:, 0], angle, self.boundary.by_tie(end_price)[:, 0]

    def _rho(self, k: int) -> float:
        step = self._options.step
        rho = step(k) if callable(step) else (k + 1) ** -step
        if not 0 < rho <= 1:
            raise InputError(f"step({k}) is {rho!r}. Give a step above 0 and at most 1.")
        return float(rho)

    def _excess_mw(self) -> Array:
        """The bracket of (12), with flows counted from the middle of their range.

        A DC link is held within its limits, so it earns no charge.
        """
        used = np.abs(self._flow - self._toll_free_mw).mean(axis=0)
        used += np.abs(self._toll_free_mw - self._middle_mw)
        return np.where(self.ties.susceptance != 0, used - self._half_range_mw, -np.inf)
