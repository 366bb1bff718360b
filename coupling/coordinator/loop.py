"""The one loop of rounds, which every mechanism runs in."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from coupling.coordinator.exchange import Exchange
from coupling.coordinator.outages import Screening
from coupling.coordinator.run import Mechanism, Round, Run
from coupling.protocol.boundary import Boundary, Start
from coupling.protocol.rounds import Close, Closing


@dataclass(frozen=True)
class Agreement:
    """How a market ended, as far as the coordinator knows. The areas have the rest."""

    final: Round
    rounds: list[Round]
    closings: list[Closing]
    least_cost_scale: float  # what the gap is a share of, if the cost is less
    screenings: int
    bytes: int


@dataclass(frozen=True)
class Plan:
    """How to run the rounds. `watch` is given each one, and `on_doubt` is called whenever the
    market seems infeasible. Either may end the run by raising.
    """

    mechanism: Mechanism
    max_rounds: int
    watch: Callable[[Round], None] = lambda _: None
    on_doubt: Callable[[], None] = lambda: None


def run_rounds(
    plan: Plan, boundary: Boundary, start: Start, exchange: Exchange, is_secured: bool
) -> Agreement:
    """Step the mechanism until it converges on a secure schedule, or its rounds are used up.

    Near its end each round's schedule is screened for outages. Whenever that finds new rows of
    security, the run begins again from where it is.
    """
    screening = Screening(boundary, exchange) if is_secured else None
    if screening:
        screening.screen_day_ahead()
        boundary, start = screening.add_rows(start)
    run, rounds = plan.mechanism.begin(boundary, start, exchange), list[Round]()
    while True:
        exchange.round += 1
        last = run.step()
        is_last_allowed = len(rounds) + 1 == plan.max_rounds
        final = run.end(last) if last.converged or is_last_allowed else None
        needs_screening = last.is_near or (final and final.is_agreed)
        is_insecure = bool(screening and needs_screening and screening.finds_rows(run.awards()))
        rounds.append(replace(last, converged=last.converged and not is_insecure))
        plan.watch(rounds[-1])
        if last.seems_infeasible:
            plan.on_doubt()
        if final and (is_last_allowed or not is_insecure):
            break
        if screening and is_insecure:
            boundary, start = screening.add_rows(_resumed(start, last))
            run = plan.mechanism.begin(boundary, start, exchange)
    if is_insecure:
        final = replace(final, converged=False, is_agreed=False)
    closings = _close(run, final)
    screenings = screening.count if screening else 0
    return Agreement(final, rounds, closings, run.least_cost_scale, screenings, exchange.bytes)


def _resumed(start: Start, last: Round) -> Start:
    bound = np.fmax(last.lower_bound, -np.inf)
    schedule = last.sides.mean(axis=0)
    return replace(start, schedule=schedule, price=last.price, is_flat=False, lower_bound=bound)


def _close(run: Run, final: Round) -> list[Closing]:
    sides, requests = run.boundary.by_tie(final.sides), []  # (end, flow or angle, tie)
    for area, (award, terms) in enumerate(zip(run.awards(), run.closing_terms(), strict=True)):
        ties, side = run.ties.of(area)
        requests.append(Close(award, terms, sides[:, 0, ties].mean(axis=0), sides[side, 1, ties]))
    return run.exchange.ask(requests)
