"""Commitment by area: each area decides its own units, and no unit's state crosses a border.

1. The areas couple their *relaxations*, in which a unit may be partly on (`approach.py`). At any
   prices, the sum of what each could achieve alone bounds the cost of every commitment.
2. They commit in turn (`passes.py`). Each solves its own mixed-integer program against the others'
   *sketches*: offers that show what those could do on the ties, and at what cost.
3. With all commitments fixed, the market is cleared as any other.

If the fixed commitments can't meet, or cost far more than expected, each area gets a further turn
from where that market has ended. If they still can't meet, the next candidate is tried.

The turns can miss the best commitment, and even every feasible one. So a search follows
(`branching.py`) if they have found none, or if a small market's proved gap is still wide.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np

from coupling.coordinator.approach import quotes_with_bound
from coupling.coordinator.branching import Branching
from coupling.coordinator.exchange import Exchange
from coupling.coordinator.loop import Agreement, Choose
from coupling.coordinator.outlook import sketch_terms
from coupling.coordinator.passes import Candidate, Passes
from coupling.coordinator.run import Run
from coupling.errors import InfeasibleError, SolverError
from coupling.labelled import Array
from coupling.protocol.boundary import Boundary, Start
from coupling.protocol.commitment import Commitment, Proof
from coupling.protocol.rounds import Ask
from coupling.protocol.turns import AskFew, Keep, Recall, Relax
from coupling.tolerances import AGREEMENT, NOTICEABLE

Cleared = TypeVar("Cleared")

_BEST, _REPAIRED, _FIRST_CANDIDATE = range(3)  # the numbers under which the areas keep commitments
_FAR_MORE = 10.0  # in allowed gaps
_MOST_REPAIRS = 2  # of one candidate
#: A search aims at so many allowed gaps, but not at more than what keeps it within 1 % of the best.
_SEARCHED_GAPS, _WIDE_GAP = 5.0, 0.0099
_FEW_ENTRIES = 200  # of the boundary: with more, a search would take too many rounds


@dataclass(frozen=True)
class Steps(Generic[Cleared]):
    """How one market runs its rounds, on whichever commitments the areas have.

    `approach` runs a few, and `clear` as many as it takes. That also gives what the market's caller
    wants. It raises an `InfeasibleError` as soon as the areas seem unable to agree, or if its flag
    is true, once it has found out who is short. `explain` gives that error for the relaxation.
    """

    approach: Callable[[Start | None], Agreement]
    clear: Callable[[Start | None, bool, Choose | None], tuple[Agreement, Cleared]]
    explain: Callable[[], InfeasibleError | None]
    report: Callable[[str], None]


@dataclass(frozen=True)
class _Best(Generic[Cleared]):
    start: Start | None
    agreement: Agreement
    cleared: Cleared


class Turns(Generic[Cleared]):
    """`boundary` is the market's own, without any flows that are relayed.

    `rounds` counts those that it takes beside the rounds of its `steps`.
    """

    def __init__(
        self, steps: Steps[Cleared], exchange: Exchange, boundary: Boundary, options: Commitment
    ) -> None:
        self._steps, self._exchange, self._options = steps, exchange, options
        self._boundary, self._bound, self._hit_time_limit = boundary, -np.inf, False
        self._best: _Best[Cleared] | None = None
        self._is_best_last = False  # whether the areas' last results are those of the best
        self.rounds = 0

    def commit(self, start: Start | None, has_a_plan: bool) -> tuple[Cleared, Proof]:
        """With `has_a_plan`, the commitments that the areas have stand if they are good enough."""
        if has_a_plan and self._try(start) and self._is_proved:
            return self._finish()
        choosers = np.flatnonzero(self._exchange.ask_all(Relax(True)))
        passes = self._passes(self._relaxation(start))
        candidates = passes.candidates(choosers, _FIRST_CANDIDATE)
        self._count(passes)
        for candidate in candidates:
            self._clear_and_repair(candidate, choosers, passes.hoped_cost)
            if self._best:
                break
        if not self._best:
            self._insist(candidates[0])
        elif self._proof().gap > self._searched_gap and not self._hit_time_limit and self._is_small:
            self._search(candidates[0].start.as_start(self._boundary))
        return self._finish()

    def _relaxation(self, start: Start | None) -> Agreement:
        self._steps.report("coupling the relaxation")
        self._is_best_last = False
        try:
            agreement = self._steps.approach(start)
        except InfeasibleError as refusal:
            raise self._steps.explain() or refusal from None
        self._bound = max(self._bound, agreement.final.lower_bound)
        return agreement

    def _passes(self, ended: Agreement) -> Passes:
        return Passes(ended, self._exchange, self._options, self._steps.report)

    def _count(self, work: Passes | Branching) -> None:
        self.rounds += work.rounds
        self._hit_time_limit |= work.hit_time_limit

    def _clear_and_repair(self, candidate: Candidate, choosers: Array, hoped_cost: float) -> None:
        self._exchange.ask_all(Recall(candidate.number))
        allowed, last_cost = _FAR_MORE * max(self._options.gap, AGREEMENT), np.inf
        for repairs_left in range(_MOST_REPAIRS, -1, -1):
            agreement = self._try(start := candidate.start.as_start(self._boundary))
            if not repairs_left:
                return
            if agreement:
                cost, allowance = agreement.cost, allowed * abs(agreement.cost)
                if self._is_proved or min(cost - hoped_cost, last_cost - cost) <= allowance:
                    return
                last_cost = cost
            try:
                passes = self._passes(agreement or self._steps.approach(start))
            except InfeasibleError:  # an area has no schedule at all
                return
            candidate, self._is_best_last = passes.once(choosers, _REPAIRED), False
            self._count(passes)

    def _try(self, start: Start | None, choose: Choose | None = None) -> Agreement | None:
        """Clear the market on the areas' commitments, and have them keep those if they are best."""
        self._steps.report("coupling the commitments")
        self._is_best_last = False
        try:
            agreement, cleared = self._steps.clear(start, False, choose)
        except (InfeasibleError, SolverError):  # prices that run away can defeat a solver
            return None
        if not agreement.final.is_agreed:
            return None
        if not self._best or agreement.cost < self._best.agreement.cost:
            self._best, self._is_best_last = _Best(start, agreement, cleared), True
            self._exchange.ask_all(Keep(_BEST))
            if not self._is_proved:
                self._bound = max(self._bound, self._bound_at(agreement))
        return agreement

    def _bound_at(self, agreement: Agreement) -> float:
        """What the relaxation proves at the prices of a fixed commitment."""
        self._exchange.ask_all(Relax(True))
        start, self.rounds = agreement.as_start(agreement.boundary), self.rounds + 1
        run = Run(agreement.boundary, start, self._exchange)
        asks = [Ask(terms) for terms in sketch_terms(run, start.price, start.schedule)]
        bound = quotes_with_bound(run, asks, start.price, start.schedule)[1]
        self._exchange.ask_all(Relax(False))
        return bound

    @property
    def _is_proved(self) -> bool:
        return self._proof().gap <= max(self._options.gap, AGREEMENT)

    def _proof(self) -> Proof:
        assert self._best
        return Proof.of(self._best.agreement.cost, self._bound, self._hit_time_limit)

    def _finish(self) -> tuple[Cleared, Proof]:
        assert self._best
        if not self._is_best_last:
            self._exchange.ask_all(Recall(_BEST))
            self._best = _Best(self._best.start, *self._steps.clear(self._best.start, True, None))
        return self._best.cleared, self._proof()

    def _insist(self, candidate: Candidate) -> None:
        """No candidate has cleared. The rounds may have given up too soon, or the turns missed."""
        start = candidate.start.as_start(self._boundary)
        try:
            self._clear_patiently(candidate.number, start)
        except (InfeasibleError, SolverError):
            if not self._is_small and self._is_relaxation_infeasible():
                raise
            if (found := self._search(start)) is None:
                raise
            if not self._best:
                self._clear_patiently(found, start)

    def _clear_patiently(self, number: int, start: Start) -> None:
        self._exchange.ask_all(Recall(number))
        self._best = _Best(start, *self._steps.clear(start, True, None))
        self._is_best_last = True
        self._exchange.ask_all(Keep(_BEST))

    def _is_relaxation_infeasible(self) -> bool:
        self._exchange.ask_all(Relax(True))
        error = self._steps.explain()
        self._exchange.ask_all(Relax(False))
        return error is not None

    @cached_property
    def _is_small(self) -> bool:
        return len(self._boundary.labels) <= _FEW_ENTRIES and all(self._exchange.ask_all(AskFew()))

    @property
    def _searched_gap(self) -> float:
        gap = self._options.gap
        return max(min(_SEARCHED_GAPS * gap, _WIDE_GAP), gap, NOTICEABLE)

    def _search(self, start: Start) -> int | None:
        """Gives the number of a better commitment, if there is one. A large market takes any."""
        search = Branching(
            self._best.agreement.cost if self._best else np.inf,
            self._searched_gap if self._is_small else np.inf,
            self._options.time_limit_s,
            _FIRST_CANDIDATE,
            self._steps.report,
        )
        self._try(start, search.choose)
        self._count(search)
        self._bound = max(self._bound, search.bound)
        return search.found
