"""Passes of turns, in each of which one area commits its units against the others' sketches.

In a first pass, the areas whose turn is still to come are known by sketches of their relaxation.
That is the heuristic called relax-and-fix. It goes wrong where an area counts on a part of a
neighbour's unit, and the neighbour must then start all of it, or none. So:

- Each turn gives an *expected cost* of all areas together. If the last one's is far above the cost
  with all units relaxed, each area but the last gets a second turn.
- If it is still high, a new pass begins with the area at whose turn it rose most. That ends
  once two passes come out alike, as the rise is then most likely that of any whole commitment.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from coupling.coordinator.exchange import Exchange
from coupling.coordinator.loop import Agreement
from coupling.coordinator.outlook import Others, only_at, price_steps, sketch_terms
from coupling.coordinator.run import Run
from coupling.labelled import Array
from coupling.protocol.commitment import Commitment
from coupling.protocol.messages import Reply, Request
from coupling.protocol.turns import AskSketch, Commit, Keep, Relax, Sketch
from coupling.tolerances import AGREEMENT

_MOST_ORDERS = 3
_HARMLESS_RISE, _ALIKE = 2.0, 0.1  # in allowed gaps


@dataclass(frozen=True)
class Candidate:
    """A commitment of all areas. Each keeps its own part under `number`."""

    number: int
    expected_cost: float
    start: Agreement  # the rounds' prices, with the ties' flows and angles of the last turn


class Passes:
    """Turns that begin from the prices and the ties' schedule on which some rounds have `ended`.

    The areas first sketch the commitments that they had in those rounds, be they relaxed or whole.
    """

    def __init__(
        self,
        ended: Agreement,
        exchange: Exchange,
        options: Commitment,
        report: Callable[[str], None],
    ) -> None:
        self._ended, self._exchange, self._options, self._report = ended, exchange, options, report
        self._run = run = Run(ended.boundary, ended.as_start(ended.boundary), exchange)
        self._price, self._scale = run.without_shifts(ended.final.price), run.cost_scale(ended.cost)
        self._terms = sketch_terms(run, self._price, ended.final.sides.mean(axis=0))
        self.rounds, self.hit_time_limit = 0, False
        #: The cost with all units relaxed, as the first turns find it. No pass can do much better.
        self.hoped_cost = np.nan
        replies = enumerate(self._ask(self._sketch_requests()))
        self._first_sketches = {area: self._or_at_target(area, sketch) for area, sketch in replies}
        exchange.ask_all(Relax(False))

    def candidates(self, areas: Array, first_number: int) -> list[Candidate]:
        """From passes of these areas in several orders, with the most promising first."""
        order, tried, found = areas.tolist(), list[list[int]](), list[Candidate]()
        while order not in tried and len(tried) < _MOST_ORDERS:
            tried.append(order)
            costs = self._begin_a_pass(order)
            if self._has_risen(costs[-1]):
                costs += self._turns(order[:-1])
            found.append(self._kept(first_number + len(found), costs[-1]))
            best, *others = sorted(candidate.expected_cost for candidate in found)
            is_confirmed = others and others[0] - best <= _ALIKE * self._options.gap * self._scale
            if is_confirmed or not self._has_risen(best):
                break
            # The first area has no rise, and NaN sorts last.
            rises = np.diff(np.nan_to_num(costs[: len(order)], posinf=1e300), prepend=np.nan)
            by_rise = [order[k] for k in np.argsort(-rises)]
            orders = ([first, *(area for area in order if area != first)] for first in by_rise)
            order = next((other for other in orders if other not in tried), order)
        return sorted(found, key=lambda candidate: candidate.expected_cost)

    def once(self, areas: Array, number: int) -> Candidate:
        """One turn for each area, to repair or improve commitments that are already whole."""
        return self._kept(number, self._begin_a_pass(areas.tolist())[-1])

    def _has_risen(self, cost: float) -> bool:
        allowed = _HARMLESS_RISE * max(self._options.gap, AGREEMENT) * self._scale
        return not cost - self.hoped_cost <= allowed

    def _begin_a_pass(self, order: list[int]) -> list[float]:
        self._sketches, self._sides = dict(self._first_sketches), self._ended.final.sides
        self._share = 1 / max(len(order), 1)  # of the gap and the time limit, for each turn
        return self._turns(order, begins_a_pass=True) or [self._ended.cost]

    def _turns(self, order: list[int], begins_a_pass: bool = False) -> list[float]:
        """Gives the cost that each expects. That is inf if its area has no schedule at all."""
        costs, options = list[float](), self._options
        gap_and_seconds = (
            self._share * options.gap * self._scale,
            self._share * options.time_limit_s,
        )
        for area in order:
            self._report(f"area {self._exchange.areas[area]} commits its units")
            is_first = begins_a_pass and not costs
            sketches = {k: sketch for k, sketch in self._sketches.items() if k != area}
            others = Others(self._run, area, sketches, self._price)
            requests = [
                Commit(asked, others.outlook if k == area else None, is_first, *gap_and_seconds)
                for k, asked in enumerate(self._sketch_requests())
            ]
            turn = self._ask(requests)[area]
            self._sketches[area] = self._or_at_target(area, turn.sketch if turn else None)
            costs.append(others.cost(turn) if turn else np.inf)
            if turn:
                self._sides = others.sides(turn)
                self.hit_time_limit |= turn.hit_time_limit
            if turn and is_first:
                self.hoped_cost = np.fmin(self.hoped_cost, costs[-1] - turn.relaxed_saving)
        return costs

    def _sketch_requests(self) -> list[AskSketch]:
        by_area = enumerate(self._terms)
        return [AskSketch(terms, price_steps(self._run, k, self.rounds)) for k, terms in by_area]

    def _or_at_target(self, area: int, sketch: Sketch | None) -> Sketch:
        """An area that has no schedule is taken to stay at its target."""
        return sketch or only_at(self._run, area, self._terms[area].target)

    def _kept(self, number: int, expected_cost: float) -> Candidate:
        self._exchange.ask_all(Keep(number))
        final = replace(self._ended.final, sides=self._sides)
        return Candidate(number, expected_cost, replace(self._ended, final=final))

    def _ask(self, requests: Sequence[Request[Reply]]) -> list[Reply]:
        self.rounds += 1
        self._exchange.round += 1
        return self._exchange.ask(requests)
