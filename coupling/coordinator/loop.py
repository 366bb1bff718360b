"""The one loop of rounds, which every mechanism runs in."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from coupling.coordinator.exchange import Exchange
from coupling.coordinator.outages import Screening
from coupling.coordinator.run import Mechanism, Round, Run
from coupling.coordinator.trials import Trials
from coupling.protocol.boundary import Boundary, Start
from coupling.protocol.calls import Called
from coupling.protocol.commitment import NO_PROOF, Proof
from coupling.protocol.messages import Silence
from coupling.protocol.rounds import Close, Closing

#: Has the areas choose their commitments anew, before a run begins.
Choose = Callable[[Boundary, Start, Exchange], None]


@dataclass(frozen=True)
class Agreement:
    """How a market ended, as far as the coordinator knows. The areas have the rest."""

    final: Round
    rounds: list[Round]
    closings: dict[int, Closing]  # by the position of each area that has not fallen silent
    boundary: Boundary  # with any flows that are relayed
    least_cost_scale: float  # what the gap is a share of, if the cost is less
    screenings: int
    bytes: tuple[int, ...]  # by area
    proof: Proof = NO_PROOF  # of any fast starts
    called: Called | None = None  # with options

    @property
    def cost(self) -> float:
        """Of all areas and periods. Without some area's closing, it is that of the last terms."""
        is_complete = len(self.closings) == len(self.bytes)
        closed_cost = sum(closing.cost for closing in self.closings.values())
        return closed_cost if is_complete else self.final.cost

    def as_start(self, boundary: Boundary) -> Start:
        """The start of a later market on this boundary, which has only its plain entries."""
        entries = slice(len(boundary.labels))
        schedule, price = self.final.sides.mean(axis=0)[entries], self.final.price[entries]
        end_price = np.stack([boundary.by_tie(price)[0]] * 2)
        return Start(schedule, schedule, price, end_price)


class CutShort(Silence):
    """An area fell silent in a run. The others hold this agreement, which is the best so far."""

    def __init__(self, silence: Silence, agreement: Agreement) -> None:
        super().__init__(str(silence), silence.replies)
        self.agreement = agreement


@dataclass(frozen=True)
class Plan:
    """How to run the rounds. `watch` is given each one, and `on_doubt` is called whenever the
    market seems infeasible. Either may end the run by raising.
    """

    mechanism: Mechanism
    max_rounds: int
    watch: Callable[[Round], None] = lambda _: None
    on_doubt: Callable[[], None] = lambda: None
    may_be_cut_short: bool = False  # so that it ends on its best schedule if an area falls silent
    choose: Choose | None = None


def run_rounds(
    plan: Plan,
    boundary: Boundary,
    start: Start,
    exchange: Exchange,
    is_secured: bool,
    trials: Trials | None = None,
) -> Agreement:
    """Step the mechanism until it converges on a sound schedule, or its rounds are used up.

    Near its end each round's schedule is screened for outages. With options, the last one is tried
    on the calls. Whenever either finds new rows, the run begins again from where it is.
    """
    screening = Screening(boundary, exchange) if is_secured else None
    if trials:
        boundary, start = trials.add_rows(boundary, start)
        start = replace(start, change_mw=np.inf) if trials.has_rows else start
    if screening:
        screening.screen_day_ahead()
        boundary, start = screening.add_rows(boundary, start)
    run, rounds = _begun(plan, boundary, start, exchange), list[Round]()

    while True:
        exchange.round += 1
        try:
            last = run.step()
            is_last_allowed = len(rounds) + 1 >= plan.max_rounds
            final = run.end(last) if last.converged or is_last_allowed else None
        except Silence:
            # Without all areas, a schedule can't be screened or tried.
            may_stand = plan.may_be_cut_short and not (screening or (trials and trials.has_calls))
            if not (may_stand and (final := run.agreed_so_far())):
                raise
            return _close(plan, run, final, rounds, screenings=0)
        needs_screening = last.is_near or (final and final.is_agreed)
        is_insecure = bool(screening and needs_screening and screening.finds_rows(run.awards()))
        fails_calls = False
        if trials and not is_insecure and final and final.is_agreed:
            fails_calls = trials.finds_failures(boundary, final, run.awards(), screening)
        rounds.append(replace(last, converged=last.converged and not (is_insecure or fails_calls)))
        plan.watch(rounds[-1])
        if last.seems_infeasible:
            plan.on_doubt()
        if final and (len(rounds) >= plan.max_rounds or not (is_insecure or fails_calls)):
            break
        if is_insecure or fails_calls:
            start = _resumed(start, last)
            if screening and is_insecure:
                boundary, start = screening.add_rows(boundary, start)
            elif trials:
                trials.take_terms(boundary, last)
                start = replace(start, change_mw=trials.revise())
                boundary, start = trials.add_rows(boundary, start)
            run = _begun(plan, boundary, start, exchange)
        else:
            run = run.next_run()
    if is_insecure or fails_calls:
        final = replace(final, converged=False, is_agreed=False)
    agreement = _close(plan, run, final, rounds, screening.count if screening else 0)
    if not trials:
        return agreement
    trials.take_terms(boundary, final)
    return replace(agreement, called=trials.called())


def _begun(plan: Plan, boundary: Boundary, start: Start, exchange: Exchange) -> Run:
    if plan.choose:
        plan.choose(boundary, start, exchange)
        start = replace(start, lower_bound=-np.inf)  # which was for another commitment
    return plan.mechanism.begin(boundary, start, exchange)


def _resumed(start: Start, last: Round) -> Start:
    bound = np.fmax(last.lower_bound, -np.inf)
    schedule = last.sides.mean(axis=0)
    return Start(start.day_ahead, schedule, last.price, start.end_price, lower_bound=bound)


def _close(plan: Plan, run: Run, final: Round, rounds: list[Round], screenings: int) -> Agreement:
    """Give each area its award. Raises `CutShort` if only some take it."""
    sides, requests = run.boundary.by_tie(final.sides), []  # (end, flow or angle, tie)
    for area, (award, terms) in enumerate(zip(run.awards(), run.closing_terms(), strict=True)):
        ties, side = run.ties.of(area)
        requests.append(Close(award, terms, sides[:, 0, ties].mean(axis=0), sides[side, 1, ties]))
    sent_bytes = tuple(run.exchange.bytes)
    unclosed = Agreement(
        final, rounds, {}, run.boundary, run.least_cost_scale, screenings, sent_bytes
    )
    try:
        return replace(unclosed, closings=dict(enumerate(run.exchange.ask(requests))))
    except Silence as silence:
        if not (plan.may_be_cut_short and final.is_agreed):
            raise
        stopped = replace(final, converged=False)
        agreement = replace(unclosed, final=stopped, closings=dict(silence.replies))
        raise CutShort(silence, agreement) from None
