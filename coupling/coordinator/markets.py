"""The markets that a coordinator leads, one after another: day-ahead, intraday, and its variants.

Each area makes a market from its own data when it is told to take it, and keeps its own result.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np

from coupling.coordinator.admm import ADMM, PolishedADMM
from coupling.coordinator.approach import Approach
from coupling.coordinator.choice import Method
from coupling.coordinator.coordinator import Coordinator, Doubt, give_up
from coupling.coordinator.exchange import Channel, Exchange
from coupling.coordinator.loop import Agreement, Choose, Plan
from coupling.coordinator.paper import Paper
from coupling.coordinator.run import Mechanism, NoAgreement, Round
from coupling.coordinator.trials import Trials
from coupling.coordinator.turns import Steps, Turns
from coupling.errors import InfeasibleError, InputError, SolverError, warn
from coupling.labelled import Array
from coupling.protocol.boundary import Boundary, Start
from coupling.protocol.commitment import NO_PROOF, Commitment, Proof
from coupling.protocol.markets import MarketName, Take
from coupling.protocol.options import Options
from coupling.protocol.periods import without_period
from coupling.protocol.shortage import Relaxation, Shortage, on_held_ties
from coupling.protocol.turns import Relax
from coupling.solver.program import Unbounded

#: Gives why a market is infeasible, or None if it isn't.
Explain = Callable[[], InfeasibleError | None]
#: Finds who is short where units may be partly on. Its prices are never shown, and settle slowly.
_SHORTAGE_SEARCH = ADMM(price_tolerance=1e-3)
_APPROACH = Plan(Approach(), Approach.default_rounds)
_UNBOUNDED = (
    "An area's cost falls without limit. Give its units min_p_mw and max_p_mw, and any variables "
    "or market of your own their bounds."
)


@dataclass(frozen=True)
class DayAhead:
    agreement: Agreement
    unsecured: Agreement  # the same, unless there are contingencies
    rounds: int = 0  # of both, and of any search for a commitment
    proof: Proof = NO_PROOF


def _no_explanation() -> None:
    return None


class Markets:
    """`watch` is given each round of the intraday market, and `report` each step of committing."""

    def __init__(
        self,
        channel: Channel,
        boundary: Boundary,
        method: Method,
        *,
        is_secured: bool,
        has_black_boxes: bool,
        options: Options | None = None,
        watch: Callable[[Round], None] = lambda _: None,
        report: Callable[[str], None] = lambda _: None,
    ) -> None:
        self.channel, self.boundary, self._method, self._watch = channel, boundary, method, watch
        self.is_secured, self.has_black_boxes = is_secured, has_black_boxes
        self.options, self._report, self._rounds = options, report, 0
        self._trials = Trials(boundary)
        self._commits = False  # only then does the day-ahead market hold options too
        self._holds_intraday = True  # as the areas do as soon as they have a day-ahead schedule

    def _coordinator(
        self,
        market: MarketName,
        boundary: Boundary | None = None,
        short_mw: dict[Any, float] | None = None,
        purpose: str = "",
    ) -> Coordinator:
        """Have the areas take a market. Each hears only of its own `short_mw`."""
        exchange = Exchange(self.channel, purpose or market)
        options = self.options if self._commits or "day-ahead" not in market else None
        if options and market in ("own reserve", "without trade"):
            options = replace(options, trade=False)
        if market != "intraday" or not self._holds_intraday:
            by_area = (_part_of(area, short_mw or {}) for area in exchange.areas)
            exchange.ask([Take(market, let_off_mw, bool(options)) for let_off_mw in by_area])
        self._holds_intraday &= market != "intraday"
        keeps_outages = market not in ("unsecured day-ahead", "without contingencies")
        is_secured = self.is_secured and keeps_outages
        return Coordinator(boundary or self.boundary, exchange, is_secured, options, self._trials)

    def day_ahead(self, commitment: Commitment | None = None) -> DayAhead:
        """`commitment` is given if some area has units to commit."""
        self._commits = commitment is not None

        def clear(
            start: Start | None, explains: bool, choose: Choose | None = None
        ) -> tuple[Agreement, DayAhead]:
            cleared = self._day_ahead(replace(self._side_plan, choose=choose), start, explains)
            return cleared.agreement, cleared

        if commitment is None:
            cleared, proof = clear(None, True)[1], NO_PROOF
        else:
            steps = Steps(
                lambda start: self._day_ahead(_APPROACH, start, explains=False).agreement,
                clear,
                partial(self._explain_relaxation, self._first_day_ahead, Start.flat(self.boundary)),
                self._report,
            )
            self._coordinator(self._first_day_ahead)
            turns = Turns(steps, Exchange(self.channel, "commitment"), self.boundary, commitment)
            cleared, proof = turns.commit(None, has_a_plan=False)
            self._rounds += turns.rounds
            if self.is_secured and cleared.unsecured.final.converged:  # other units may do then
                start = cleared.unsecured.as_start(self.boundary)
                other = self._improved(
                    "unsecured day-ahead", self._side_plan, start, None, commitment
                )
                cleared = replace(cleared, unsecured=other)
        for final in (cleared.unsecured.final, cleared.agreement.final):
            if not final.converged:
                raise SolverError(
                    f"The day-ahead market did not converge in {self._side_plan.max_rounds} "
                    f"rounds: the areas differ by {final.mismatch_mw:.3g} MW. Raise max_rounds, or "
                    "try another mechanism."
                )
        self._trials = Trials(self.boundary)  # as the areas now load their intraday markets
        return replace(cleared, rounds=self._rounds, proof=proof)

    @property
    def _first_day_ahead(self) -> MarketName:
        """A secure market is first cleared without outages, to find those that may bind."""
        return "unsecured day-ahead" if self.is_secured else "day-ahead"

    def _day_ahead(self, plan: Plan, start: Start | None, explains: bool) -> DayAhead:
        self._rounds += start is None  # the opening quotes are a round too

        def count(_: Round) -> None:
            self._rounds += 1

        def run(market: MarketName, start: Start | None) -> Agreement:
            coordinator, counted = self._coordinator(market), replace(plan, watch=count)
            if market == "day-ahead" and type(plan.mechanism) is ADMM:
                counted = replace(counted, mechanism=PolishedADMM(**vars(plan.mechanism)))
            if explains:
                return self._clear_or_explain(coordinator, counted, start, None)
            return _attempt(coordinator, counted, start)

        first = run(self._first_day_ahead, start)
        if not self.is_secured:
            return DayAhead(first, first)
        return DayAhead(run("day-ahead", first.as_start(self.boundary)), first)

    def _explain_relaxation(self, market: MarketName, start: Start) -> InfeasibleError | None:
        """It is proved infeasible already, so a search that fails only leaves the cause open."""
        try:
            return self._coordinator(market).explanation(_SHORTAGE_SEARCH, start)
        except SolverError:
            return None

    @property
    def _side_plan(self) -> Plan:
        mechanism = self._method.side_mechanism
        return Plan(mechanism, max(mechanism.default_rounds, self._method.max_rounds or 0))

    def first_terms(self, day_ahead: Start) -> Start:
        """Where the intraday market starts, by the setting `start`."""
        is_flat = self._method.start == "flat"
        return Start.flat(self.boundary, day_ahead.day_ahead) if is_flat else day_ahead

    def intraday(
        self, start: Start, explain: Explain | None = None, commitment: Commitment | None = None
    ) -> Agreement:
        """Unless `explain` is given, the areas find out by rounds why a market is infeasible.

        `commitment` is given if some area has fast units that it could start.
        """
        assert self._method.options
        plan = Plan(self._method.options, self._method.rounds, self._watch, may_be_cut_short=True)
        if self.has_black_boxes:  # their limits can't be relaxed
            explain = _no_explanation
        if commitment is None:
            return self._clear_or_explain(self._coordinator("intraday"), plan, start, explain)
        return self._improved("intraday", plan, start, explain, commitment)

    def _improved(
        self,
        market: MarketName,
        plan: Plan,
        start: Start,
        explain: Explain | None,
        commitment: Commitment,
    ) -> Agreement:
        """Clear a market on the areas' commitments, or on better ones if the turns find any."""

        def run(plan: Plan, later: Start | None, explains: bool = False) -> Agreement:
            begin = replace(later or start, day_ahead=start.day_ahead)
            if explains:
                return self._clear_or_explain(self._coordinator(market), plan, begin, explain)
            return _attempt(self._coordinator(market), plan, begin)

        def clear(
            later: Start | None, explains: bool, choose: Choose | None
        ) -> tuple[Agreement, Agreement]:
            return (run(replace(plan, choose=choose), later, explains),) * 2

        steps = Steps(
            partial(run, _APPROACH),
            clear,
            explain or partial(self._explain_relaxation, market, start),
            self._report,
        )
        purpose = "fast starts" if market == "intraday" else market
        turns = Turns(steps, Exchange(self.channel, purpose), self.boundary, commitment)
        agreement, proof = turns.commit(start, has_a_plan=True)
        return replace(agreement, proof=proof)

    def real_time(self, start: Start) -> Agreement:
        """One step, which the areas hold in the place of an intraday market."""
        coordinator, plan = self._coordinator("intraday", purpose="real time"), self._side_plan
        if isinstance(self._method.options, ADMM):  # no later market builds on its schedule
            plan = replace(plan, mechanism=self._method.options)
        agreement = self._clear_or_explain(coordinator, plan, start, _no_explanation)
        if not agreement.final.converged:
            raise SolverError(
                f"Real time did not converge in {plan.max_rounds} rounds: the areas differ by "
                f"{agreement.final.mismatch_mw:.3g} MW. Raise max_rounds, or try another mechanism."
            )
        return agreement

    def without_contingencies(
        self, start: Start, commitment: Commitment | None
    ) -> Agreement | None:
        """The intraday market, had neither market been held to them.

        `commitment` is given if some area has committable units.
        """
        market: MarketName = "without contingencies"
        if commitment:
            self._coordinator(market)
        if not (commitment and any(Exchange(self.channel, market).ask_all(Relax(False)))):
            return self._optimum(market, self.boundary, start)
        explain = _no_explanation if self.has_black_boxes else None
        try:
            agreement = self._improved(market, self._side_plan, start, explain, commitment)
        except InfeasibleError:
            return None
        return _if_converged(agreement, market)

    def with_own_reserve(self, start: Start) -> Agreement | None:
        """The intraday market, with the same units on, had the areas traded no options."""
        return self._optimum("own reserve", self.boundary, start)

    def without_trade(
        self, start: Start, border_angle: Array | None
    ) -> tuple[Agreement, dict[Any, float]] | None:
        """The intraday market with the ties held, as `on_held_ties` gives it."""
        flows = np.arange(len(self.boundary.ties.labels))
        held = self.boundary.holding(flows, start.day_ahead[flows])

        def cheapest(short_mw: dict[Any, float], holds_angles: bool) -> Agreement | None:
            boundary = held
            if holds_angles and border_angle is not None:
                boundary = held.holding(np.flatnonzero(held.is_angle), border_angle)
            return self._optimum("without trade", boundary, start, short_mw)

        def relax(relaxation: Relaxation) -> Shortage | None:
            coordinator = self._coordinator("without trade", held, purpose="relaxed")
            mechanism = _on_held_flows(self._method.side_mechanism, 10)
            return coordinator.shortage(mechanism, start, relaxation)

        return on_held_ties(cheapest, relax, tries_angles=border_angle is not None)

    def _optimum(
        self,
        market: MarketName,
        boundary: Boundary,
        start: Start,
        short_mw: dict[Any, float] | None = None,
    ) -> Agreement | None:
        """Clear a market that only an analysis needs. None if it is infeasible."""
        plan = replace(self._side_plan, on_doubt=give_up)
        if boundary is not self.boundary:
            plan = replace(plan, mechanism=_on_held_flows(plan.mechanism, 30))
        try:
            agreement = self._coordinator(market, boundary, short_mw).clear(plan, start)
        except InfeasibleError:
            return None
        return _if_converged(agreement, market)

    def _clear_or_explain(
        self, coordinator: Coordinator, plan: Plan, start: Start | None, explain: Explain | None
    ) -> Agreement:
        """Clear a market, or raise the error that says who is short."""
        side_mechanism = self._method.side_mechanism
        relaxed_start = start or coordinator.flat_start()
        infeasibility = cache(
            explain or (lambda: coordinator.explanation(side_mechanism, relaxed_start))
        )

        def raise_if_infeasible() -> None:
            if error := infeasibility():
                raise error

        try:
            start = start or coordinator.opening_start()
            try:  # the areas can't be asked who is short in the middle of a run
                agreement = coordinator.clear(
                    replace(plan, on_doubt=raise_if_infeasible if explain else give_up), start
                )
            except Doubt:
                raise_if_infeasible()
                agreement = coordinator.clear(plan, start)
        except NoAgreement as refusal:
            raise self._refusal(refusal, infeasibility(), plan) from None
        except Unbounded:
            raise InputError(_UNBOUNDED) from None
        if not agreement.final.is_agreed:  # the paper's rule has no test, and others may stop first
            raise_if_infeasible()
        return agreement

    def _refusal(
        self, refusal: NoAgreement, error: InfeasibleError | None, plan: Plan
    ) -> Exception:
        """A mechanism has found that the areas can't agree, and `error` says who is short."""
        if error:
            error.args = (f"{error} {refusal}",) if not error.overload_mw else error.args
            return error
        if self.has_black_boxes:
            return InfeasibleError(f"{refusal} Relax the areas' own constraints.")
        if isinstance(plan.mechanism, Paper):
            return InfeasibleError(
                f"{refusal} The market itself is feasible: use mechanism='offers'."
            )
        return SolverError(
            f"{refusal} Yet the market is feasible, if only just. Try another mechanism or start."
        )


def _on_held_flows(mechanism: Mechanism, factor: float) -> Mechanism:
    """ADMM can't agree as closely on given flows as did the market that they come from."""
    if not isinstance(mechanism, ADMM):
        return mechanism
    return replace(mechanism, tolerance_mw=factor * mechanism.tolerance_mw)


def _attempt(coordinator: Coordinator, plan: Plan, start: Start | None) -> Agreement:
    """Clear a market, but give up as soon as it seems infeasible."""
    try:
        return coordinator.clear(
            replace(plan, on_doubt=give_up), start or coordinator.opening_start()
        )
    except Unbounded:
        raise InputError(_UNBOUNDED) from None


def _if_converged(agreement: Agreement, market: MarketName) -> Agreement | None:
    if not agreement.final.converged:
        warn(f"The market {market} did not converge, so what depends on it is NaN.")
        return None
    return agreement


def _part_of(area: Any, mw: dict[Any, float]) -> dict[Any, float]:
    """The entries of one area, whose labels may end in a period."""
    return {label: value for label, value in mw.items() if without_period(label) == str(area)}
