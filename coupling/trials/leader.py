"""A trial of a schedule on all its calls, led by the coordinator or by the one central operator.

A *case* is one call in one period, and a trial seeks moves of the units that answer each. Few
limits matter to a call, so each is taken on only once some moves have broken it:

1. The units move within the limits that are known, led by prices on those (`answers.py`). At first
   the limits are only the islands' balances and the areas' exports.
2. A power flow gives what those moves do to the branches (`loops.py`).
3. Each area reports the limits that the moves break, without their names. If there are none, the
   flows are screened for outages. Every area gets its shift factors for the new limits.

That repeats until no new limit is broken. A case with no answer then gives the market rows
(`rows.py`). `loops.py` explains a limit's gain, circulation and level.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from coupling.labelled import Array
from coupling.protocol.calls import BALANCE, EXPORT, OUTAGE, Rows
from coupling.protocol.trials import (
    AskInjected,
    AskLimits,
    NewLimits,
    SetFactors,
    SetFlows,
    SetLinkPrices,
    Watch,
)
from coupling.tolerances import ROUNDING
from coupling.trials.answers import Answers
from coupling.trials.loops import Ask, Loops

#: Screens the calls for outages. By the label of each branch whose flow is needed, gives its area.
Screen = Callable[[], Mapping[str, int]]


@dataclass(frozen=True)
class Tried:
    """A trial's cases. `answers` says which have failed, and the last two are by (case, tie)."""

    call: Array
    period: Array
    answers: Answers
    is_balance: Array  # by limit: whether every answer has to keep it as an equation
    flow_mw: Array
    border_angle_rad: Array


class Leader:
    """It runs trials, and remembers each limit's kind and its factors on the ties.

    `senders` has, by the label of an interface's subtotal, the area whose part that is.
    """

    def __init__(self, ask: Ask, loops: Loops, senders: Mapping[str, int]) -> None:
        self._ask, self._loops, self._areas = ask, loops, len(loops.ties_of)
        self.kinds = np.zeros(0, int)
        self.takes_part = np.zeros((0, self._areas), bool)  # (limit, area)
        self.circulation = np.zeros((0, len(loops.is_link)))  # (limit, tie)
        islands = 1.0 * (loops.island == np.unique(loops.island)[:, None])
        self._watch_new_limits(senders, islands)
        #: Balances that follow from those of the areas, if each holds its export.
        self._implied = np.arange(len(self.kinds) - len(islands), len(self.kinds))
        spans_islands = len({*zip(loops.owner, loops.island, strict=True)}) > len({*loops.owner})
        if spans_islands or loops.is_link.any():
            self._implied = self._implied[:0]

    def _watch_new_limits(self, area_of: Mapping[str, int], islands: Array | None = None) -> bool:
        """Take on the areas' new limits, and then these islands' balances. Say if there were any.

        `islands` is by (island, piece), where a piece is a connected part of one area.
        """
        loops, found = self._loops, self._ask([AskLimits()] * self._areas)
        islands = np.zeros((0, len(loops.owner))) if islands is None else islands
        kinds = np.concatenate([*(new.kind for new in found), np.full(len(islands), BALANCE)])
        if not len(kinds):
            return False
        firsts = np.cumsum([0, *(len(new.kind) for new in found)]).tolist()
        limit = np.concatenate([new.limit + firsts[area] for area, new in enumerate(found)])
        label = np.concatenate([new.label for new in found])
        weight = np.concatenate([new.weight for new in found])
        concerns = np.array([area_of[name] for name in label], int) == np.c_[: self._areas]
        replies = self._ask(
            [
                Watch(NewLimits(kinds, limit[is_its], label[is_its], weight[is_its]), first)
                for is_its, first in zip(concerns, firsts, strict=False)
            ]
        )
        gain = loops.by_end([reply.values for reply in replies]).sum(axis=0)
        circulation, level = loops.factors(gain * (np.abs(gain) > 10 * ROUNDING))
        level[firsts[-1] :] = islands
        self._set_factors(circulation, level)
        self.kinds = np.append(self.kinds, kinds)
        return True

    def _set_factors(self, circulation: Array, level: Array) -> None:
        loops, by_area = self._loops, list(enumerate(self._loops.ties_of))
        replies = self._ask(
            [SetFactors(circulation[:, ties], level[:, loops.owner == k]) for k, ties in by_area]
        )
        link_price = loops.by_end([reply.link_price for reply in replies])[1]
        if link_price.any():
            self._ask([SetLinkPrices(link_price[:, ties]) for ties in loops.ties_of])
        on_ties = (circulation != 0) | (link_price != 0)
        takes_part = [replies[k].takes_part | on_ties[:, ties].any(axis=1) for k, ties in by_area]
        self.takes_part = np.vstack([self.takes_part, np.transpose(takes_part)])
        self.circulation = np.vstack([self.circulation, circulation])

    def _is_used(self, trade: bool, is_secured: bool) -> Array:
        """By limit. Exports count only without trade, and outages only in a secured market."""
        is_used = ~np.isin(self.kinds, [EXPORT] * trade + [OUTAGE] * (not is_secured))
        is_used[self._implied] = trade
        return is_used

    def tried(
        self,
        call: Array,
        period: Array,
        rows: Rows,
        tolerance_mw: Array,
        trade: bool,
        screen: Screen | None,
    ) -> Tried:
        """Answer each case, or prove that it has no answer. The areas must have had `TryCalls`.

        `rows` are the market's. The other arrays are by case.
        """
        has_moves = rows.are_of(call, period) @ rows.has_moves
        answers = Answers(self._ask, self._areas, tolerance_mw, has_moves)
        while True:
            is_equation = np.isin(self.kinds, [BALANCE, EXPORT])
            is_used = self._is_used(trade, screen is not None)
            answers.find(is_equation, is_used)
            on_ties = self._power_flow(answers)
            if not (self._watch_new_limits({}) or (screen and self._watch_new_limits(screen()))):
                return Tried(call, period, answers, is_equation & is_used, *on_ties)

    def _power_flow(self, answers: Answers) -> tuple[Array, Array]:
        """Find the ties' flows, and tell the areas. Gives those and the border angles."""
        loops = self._loops
        link_mw = loops.by_end(answers.link_mw)[0]
        replies = self._ask([AskInjected(link_mw[:, ties]) for ties in loops.ties_of])
        angle_rad = loops.by_end([reply.angle_rad for reply in replies]).sum(axis=0)
        flow_mw = link_mw + loops.flows_mw(np.hstack([reply.mw for reply in replies]), angle_rad)
        replies = self._ask([SetFlows(flow_mw[:, ties]) for ties in loops.ties_of])
        end_angles_rad = loops.by_end([reply.values for reply in replies])
        return flow_mw, loops.border_angles_rad(flow_mw, end_angles_rad)
