"""One market's coordinator: it runs the rounds, directs stores and links, and finds shortages."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from coupling.coordinator.exchange import Exchange
from coupling.coordinator.loop import Agreement, CutShort, Plan, run_rounds
from coupling.coordinator.run import Mechanism, NoAgreement, Run
from coupling.coordinator.trials import Trials
from coupling.errors import InfeasibleError, SolverError
from coupling.labelled import Array
from coupling.protocol.boundary import Boundary, Start
from coupling.protocol.messages import Silence
from coupling.protocol.options import Options
from coupling.protocol.rounds import Adopt, Ask, Vary
from coupling.protocol.shortage import (
    AskCircumstances,
    Circumstances,
    Relaxation,
    Shortage,
    explanation,
)
from coupling.solver.one_way import (
    Conflict,
    Trial,
    Way,
    counterflow_in_calls,
    joined,
    opposed_pairs,
    search,
    worst_counterflow,
)
from coupling.tolerances import NEGLIGIBLE, costs_no_more

_TIES = -1  # in place of an area, for links that are ties
#: In price levels. An area that can't do without trade would quote any price.
_HIGHEST_OPENING_PRICE = 4.0
#: On trade in the opening quotes, in price levels for each mean area's demand.
_OPENING_PENALTY = 30.0


class _Variant(NamedTuple):
    """Each entry of `closed` is an area and its number for a way, or `_TIES` and a tie.

    After the ties of the schedule come those of each call.
    """

    relaxation: Relaxation | None = None
    closed: Way = ()
    rewards_energy: bool = False


def _closed_by(area: int, closed: Way) -> Array:
    return np.array([number for owner, number in closed if owner == area], int)


class Doubt(NoAgreement):
    """As far as the areas have looked, they can't agree. That is no proof."""


def give_up() -> None:
    raise Doubt("The areas' tie schedules stay apart.")


class Coordinator:
    """It holds the boundary and the areas' replies, and nothing else."""

    def __init__(
        self,
        boundary: Boundary,
        exchange: Exchange,
        is_secured: bool,
        options: Options | None,
        trials: Trials,
    ) -> None:
        self._boundary, self._exchange, self._is_secured = boundary, exchange, is_secured
        self._options, self._trials = options, trials
        ties, self._has_run = boundary.ties, False
        self._opposed_ties = opposed_pairs(
            ties.end_points, ties.min_flow_mw, ties.max_flow_mw, ties.is_lossy
        )

    def clear(self, plan: Plan, start: Start, relaxation: Relaxation | None = None) -> Agreement:
        """The cheapest agreement in which nothing runs both ways. The areas then hold it."""
        best, closed = self._one_way(plan, start, _Variant(relaxation))
        could_store_more = any(closing.could_store_more for closing in best.closings.values())
        if could_store_more and best.final.converged and best.final.capacity_price is None:
            best = self._with_fuller_stores(plan, start, best, closed)
        return replace(best, bytes=tuple(self._exchange.bytes))

    def _one_way(self, plan: Plan, start: Start, variant: _Variant) -> tuple[Agreement, Way]:
        def trial(closed: Way) -> Trial[Agreement]:
            return self._trial(plan, start, variant._replace(closed=variant.closed + closed))

        directions = search(trial, 2 * NEGLIGIBLE)  # each market is itself within a gap
        best, closed = directions.best, variant.closed + directions.closed
        if self._last_closed != closed:
            best = trial(directions.closed).result
        converged = all(result.final.converged for result in directions.results)
        final = replace(best.final, lower_bound=directions.lower_bound, converged=converged)
        return replace(best, final=final), closed

    def _with_fuller_stores(
        self, plan: Plan, start: Start, first: Agreement, closed: Way
    ) -> Agreement:
        """Clear again with a reward for the last charges: see `model/keeping.py`."""
        plan = Plan(plan.mechanism, plan.max_rounds, on_doubt=give_up)
        start = replace(first.as_start(self._boundary), day_ahead=start.day_ahead)
        try:
            second = self._one_way(plan, start, _Variant(closed=closed, rewards_energy=True))[0]
        except (InfeasibleError, SolverError):
            second = first
        is_better = (
            second.final.converged
            and any(closing.has_stored_more for closing in second.closings.values())
            and costs_no_more(second.cost, first.cost, first.least_cost_scale)
        )
        self._exchange.ask_all(Adopt(is_better))
        if not is_better:
            return first
        price, plain = second.final.price.copy(), slice(len(self._boundary.labels))
        price[plain] = first.final.price[plain]
        final = replace(second.final, price=price, lower_bound=first.final.lower_bound)
        if second.called and first.called:
            called = replace(second.called, angle_price=first.called.angle_price)
            second = replace(second, called=called)
        return replace(second, final=replace(final, cost=second.cost), rounds=first.rounds)

    def _trial(self, plan: Plan, start: Start, variant: _Variant) -> Trial[Agreement]:
        boundary, relaxation = self._vary(start, variant), variant.relaxation
        if variant.closed:  # one of several directions needs no proof that it fails
            plan = replace(plan, on_doubt=give_up, may_be_cut_short=False, choose=None)
        is_secured = self._is_secured and (relaxation is None or relaxation.keeps_outages)
        trials = None
        if self._options and not (relaxation and relaxation.kind == "balance"):
            trials, closed = self._trials, _closed_by(_TIES, variant.closed)
            call, tie = np.divmod(closed, max(len(boundary.ties.labels), 1))
            secures_calls = is_secured and not (relaxation and relaxation.kind == "security")
            in_calls = np.stack([call - 1, tie])[:, call > 0]
            trials.begin(self._exchange, self._options, secures_calls, bool(relaxation), in_calls)
        try:
            agreement = run_rounds(plan, boundary, start, self._exchange, is_secured, trials)
        except CutShort as early:
            if self._conflict(early.agreement):  # no real link or store can keep such a schedule
                raise Silence(str(early), early.replies) from None
            raise
        cost = np.inf if variant.closed and not agreement.final.is_agreed else agreement.cost
        return Trial(agreement, cost, agreement.final.lower_bound, self._conflict(agreement))

    def _vary(self, start: Start, variant: _Variant) -> Boundary:
        """Have the areas take up a variant of the market, and give its boundary."""
        relaxation, closed, rewards_energy = variant
        if self._has_run or relaxation:
            areas = range(len(self._exchange.areas))
            self._exchange.ask(
                [Vary(_closed_by(area, closed), relaxation, rewards_energy) for area in areas]
            )
        boundary, self._has_run, self._last_closed = self._boundary, True, closed
        self._exchange.round = 0
        if relaxation and relaxation.holds_ties:
            flows = np.arange(len(boundary.ties.labels))
            boundary = boundary.holding(flows, start.day_ahead[flows])
        ties = _closed_by(_TIES, closed)
        return boundary.holding(ties[ties < len(boundary.ties.labels)], 0.0) if closed else boundary

    def _conflict(self, agreement: Agreement) -> Conflict | None:
        """What runs both ways, among the ties and in the areas."""
        flow_mw = self._boundary.by_tie(agreement.final.sides.mean(axis=0))[0]
        conflicts = {_TIES: worst_counterflow(self._opposed_ties, flow_mw)}
        if agreement.called and not conflicts[_TIES]:
            in_calls = flow_mw + agreement.called.flow_mw
            conflicts[_TIES] = counterflow_in_calls(self._opposed_ties, in_calls, len(flow_mw))
        for area, closing in agreement.closings.items():
            if told := closing.counterflow:
                busier, other, *guess = ((number,) for number in told.ways.tolist())
                conflicts[area] = Conflict(
                    told.mw, (busier, other), sum(guess, ()), told.least_rise
                )
        return joined(conflict.of(area) for area, conflict in conflicts.items() if conflict)

    def flat_start(self) -> Start:
        return Start.flat(self._boundary)

    def opening_start(self) -> Start:
        """The start of a day-ahead market: no trade, at the median of the areas' prices.

        It takes one round, in which each area quotes its prices under a stiff penalty on trade.
        """
        boundary, self._has_run = self._boundary, True
        run = Run(boundary, flat := Start.flat(boundary), self._exchange)
        penalty = _OPENING_PENALTY * run.price_level / run.size_mw * ~boundary.is_angle
        penalty += run.price_level / run.size_mw * run.weight**2 * boundary.is_angle
        asks = [
            Ask(terms, with_prices=True) for terms in run.terms(flat.price, flat.schedule, penalty)
        ]
        end_price = np.zeros(boundary.ties.ends.shape)
        for area, quote in enumerate(run.quotes(asks)):
            ties, side = boundary.ties.of(area)
            end_price[side, ties] = quote.end_price
        by_period = np.split(end_price, len(boundary.duration_h), axis=1)
        medians = [np.median(prices) if prices.size else 0.0 for prices in by_period]
        highest = _HIGHEST_OPENING_PRICE * run.price_level
        period_price = np.clip(medians, -highest, highest)
        price, tie_price = flat.price.copy(), np.repeat(period_price, by_period[0].shape[1])
        price[: len(tie_price)] = tie_price
        return replace(flat, price=price, end_price=np.stack([tie_price] * 2))

    def shortage(
        self, mechanism: Mechanism, start: Start, relaxation: Relaxation
    ) -> Shortage | None:
        """What has to give way, or None if the market is infeasible even so."""
        plan = Plan(mechanism, mechanism.default_rounds, on_doubt=give_up)
        unpriced = replace(start, price=0 * start.price, end_price=0 * start.end_price)
        try:
            agreement = self.clear(plan, unpriced, relaxation)
        except InfeasibleError:
            return None
        if not agreement.final.is_agreed:
            raise SolverError(
                "The areas did not agree, and could not find out who is short either. Try another "
                "mechanism, or clear_centrally."
            )
        closings = agreement.closings.values()
        return Shortage.of_all([closing.shortage or Shortage() for closing in closings])

    def explanation(self, mechanism: Mechanism, start: Start) -> InfeasibleError | None:
        """Why the market is infeasible, or None if it isn't."""
        market = Circumstances.of_all(self._exchange.ask_all(AskCircumstances()))
        return explanation(lambda relaxation: self.shortage(mechanism, start, relaxation), market)
