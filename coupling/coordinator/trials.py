"""Finding the calls that bind, between areas that keep their grids to themselves.

The *boundary* is the ties' flows and angles, on which the areas must agree. A call that is in their
models has a *slot*: a further copy of the boundary, for what it changes. That slows the rounds,
and most calls don't bind. So a call gets a slot only once a schedule has failed it. A *case* is one
call in one period.

1. Each area tries each case alone, with its boundary held. That is at first no change at all, and
   later the change that was last agreed. If all can keep that, the case is answered. If some area
   has no answer even with a free boundary, the case fails at once, and step 2 waits.
2. For the other cases they search for a boundary that suits all. That is a run of the mechanism
   with no costs, in which the schedule stands. A case fails if its mismatch doesn't halve within
   the mechanism's `patience`.
3. The worst failures get slots, and the market's own run begins again from where it is. The other
   cases are tried again on its next schedule.

Giving a slot to a call that didn't need one costs time, but changes no result.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from coupling.coordinator.exchange import Exchange
from coupling.coordinator.run import Mechanism, NoAgreement, Round
from coupling.errors import SolverError
from coupling.labelled import Array
from coupling.protocol.boundary import Boundary, Start
from coupling.protocol.calls import EMPTY, Called, Calls
from coupling.protocol.options import Options
from coupling.protocol.rounds import Award
from coupling.protocol.trials import AskNeeded, KeepAnswers, SearchCalls, SetCalls, TryCalls

_ADDED_AT_ONCE = 2  # calls, in each period


class Trials:
    """The calls of one market. `known` are those of an earlier run, which keep their slots."""

    def __init__(
        self, boundary: Boundary, exchange: Exchange, options: Options, known: Called | None
    ) -> None:
        self._plain, self._exchange = boundary, exchange
        needs = exchange.ask_all(AskNeeded())
        need_mw = np.stack([needed.mw for needed in needs], axis=-1)
        self._calls = calls = Calls.for_needs(exchange.areas, need_mw, options.correlation)
        self._has_free_room = any(needed.has_free_room for needed in needs)
        self._change = np.zeros((*calls.is_real.shape, boundary.plain.shape[1]))
        self._price = np.zeros(self._change.shape)
        self._failure_mw = np.zeros(calls.is_real.shape)  # by (call, period), in the last trial
        if known:
            self._calls = replace(calls, slots=known.calls.slots)
            self._change, self._price = known.change.copy(), known.price.copy()
        elif options.trade and not self._has_free_room:
            total_mw = calls.error_mw.sum(axis=-1)  # no room is held but for a call with a slot
            is_largest = (total_mw == total_mw.max(axis=0)) | (total_mw == total_mw.min(axis=0))
            self._calls = calls.keeping(is_largest & calls.is_real)

    def add_slots(self, boundary: Boundary, start: Start) -> tuple[Boundary, Start]:
        """Have the areas keep the worst calls that have failed. Gives the longer boundary."""
        self._calls = calls = self._calls.keeping_worst(self._failure_mw, _ADDED_AT_ONCE)
        self._exchange.ask([SetCalls(calls.of_area(k)) for k in range(len(self._exchange.areas))])
        is_filled, periods = calls.slots != EMPTY, np.arange(len(calls.slots))[:, None]
        change, price = (
            values[calls.slots, periods] * is_filled[..., None]
            for values in (self._change, self._price)
        )
        return boundary.with_slots(is_filled), replace(
            start,
            day_ahead=boundary.with_called(start.day_ahead, change),
            schedule=boundary.with_called(start.schedule, change),
            price=boundary.with_called(start.price, price),
            lower_bound=-np.inf,  # an earlier one would hold, but prove nothing of the new prices
        )

    def called(self, boundary: Boundary, last: Round) -> Called:
        """Take the terms of the calls that have slots from the market's last round."""
        period, slot = np.nonzero(self._calls.slots != EMPTY)
        call, entries = self._calls.slots[period, slot], boundary.called[period, slot]
        self._change[call, period] = last.sides.mean(axis=0)[entries]
        self._price[call, period] = last.price[entries]
        has_spare_room = self._has_free_room and bool(self._calls.is_real.any())
        return Called(self._calls, self._change, self._price, has_spare_room)

    def finds_failures(
        self, awards: list[Award], mechanism: Mechanism, count_round: Callable[[], None]
    ) -> bool:
        """Whether the schedules of these awards fail any call."""
        self._failure_mw[:] = 0.0
        call, period = np.nonzero(self._calls.is_real & ~self._calls.is_kept)
        if not len(call):
            return False
        can_keep, can_answer = self._try_alone(awards, call, period)
        count_round()
        if not can_answer.all():
            self._fail(call[~can_answer], period[~can_answer])
        elif not can_keep.all():
            self._search(call[~can_keep], period[~can_keep], mechanism, count_round)
        return bool(self._failure_mw.any())

    def _fail(self, call: Array, period: Array) -> None:
        """With no mismatch to go by, the larger call counts as the worse."""
        self._failure_mw[call, period] = np.abs(self._calls.error_mw[call, period]).sum(axis=-1)

    def _try_alone(self, awards: list[Award], call: Array, period: Array) -> Array:
        """(2, case): whether all areas can answer it on its last boundary, and on a free one."""
        self._exchange.round += 1
        change, holders = self._change[call, period], self._plain.ends[:, self._plain.plain[0]]
        replies = self._exchange.ask(
            [
                TryCalls(award, call, period, change[:, (holders == area).any(axis=0)])
                for area, award in enumerate(awards)
            ]
        )
        return np.all([[tried.can_keep, tried.can_answer] for tried in replies], axis=0)

    def _search(
        self, call: Array, period: Array, mechanism: Mechanism, count_round: Callable[[], None]
    ) -> None:
        self._exchange.ask_all(SearchCalls(call, period))
        boundary = self._plain.of_calls_alone(len(call), 1)
        schedule = np.zeros(len(boundary.labels))
        schedule[boundary.by_period] = self._change[call, period]
        run = mechanism.begin(
            boundary, replace(Start.flat(boundary), schedule=schedule), self._exchange
        )
        run.seeks_proofs = False
        mismatches: list[Array] = []  # by round, and then by case
        while True:
            self._exchange.round += 1
            count_round()
            try:
                last = run.step()
            except (NoAgreement, SolverError):  # so little is feasible that the solvers lose it
                self._fail(call, period)
                self._exchange.ask_all(
                    KeepAnswers(Award(), np.zeros(len(call), bool), 1 + len(mismatches))
                )
                return
            mismatches.append(run.disagreement_by_period(last))
            is_agreed = mismatches[-1] <= mechanism.tolerance_mw
            has_failed = ~is_agreed & _has_stalled(mismatches, mechanism.patience)
            if is_agreed.all() or has_failed.any():
                break
        self._change[call, period] = last.sides.mean(axis=0)[boundary.by_period]
        self._failure_mw[call, period] = mismatches[-1] * has_failed
        self._exchange.ask(
            [KeepAnswers(award, is_agreed, len(mismatches)) for award in run.awards()]
        )


def _has_stalled(mismatches: list[Array], patience: int) -> Array:
    if len(mismatches) <= patience:
        return np.zeros(len(mismatches[0]), bool)
    return np.min(mismatches[-patience:], axis=0) > mismatches[-patience - 1] / 2
