"""All operators on this machine: in this process, and where it pays, in helper processes too."""

from __future__ import annotations

import uuid
from collections.abc import Sequence
from typing import Any

import numpy as np

from coupling.grid.data import Grid
from coupling.labelled import Array
from coupling.model.compiled import compiled_areas
from coupling.operator.operator import Operator
from coupling.operator.result import AreaResult
from coupling.protocol.markets import MarketName
from coupling.protocol.messages import Reply, Request
from coupling.protocol.terms import MarketFactory
from coupling.transport import helpers
from coupling.transport.helpers import Helper

#: In units of `_work`: what helpers must take off this process for their messages to pay, and for
#: it to pay to wait while they start.
_WORTH_MESSAGES, _WORTH_WAITING = 5.0, 45.0
_WORTH_ONE_MORE = 0.85  # the share of the time that a further helper may leave
_NODES_TIMES_TIES = 1500  # at which an area's round takes twice as long as a tiny one's


class LocalOperators:
    """A `Transport`. Black boxes stay in this process, and all other areas with them."""

    def __init__(self, black_boxes: Sequence[MarketFactory | None], uses_helpers: bool) -> None:
        self._black_boxes, self._run = black_boxes, uuid.uuid4().hex
        self._uses_helpers = uses_helpers and not any(black_boxes)
        self._here: dict[int, Operator] = {}  # by area
        self._elsewhere: dict[Helper, list[int]] = {}  # the areas of each
        self._is_waiting = False  # for the helpers' answers

    def load(self, areas: list[Grid]) -> None:
        models = None if self._here else self._set_up(areas)
        for helper, hosted in self._elsewhere.items():
            its_models = models and [models[k] for k in hosted]
            helper.send(helpers.load, self._run, [areas[k] for k in hosted], its_models)
        for k, operator in self._here.items():
            operator.load(areas[k])

    def _set_up(self, areas: list[Grid]) -> list[Any]:
        work = np.array([_work(area) for area in areas])
        count, saved = _helpers_wanted(work, helpers.spare_cores() if self._uses_helpers else 0)
        ready = []
        if saved >= _WORTH_MESSAGES:
            ready = helpers.helpers_for(self._run, count, waits=saved >= _WORTH_WAITING)
        own, *others = _shares(work, 1 + len(ready))
        self._elsewhere, models = dict(zip(ready, others, strict=True)), compiled_areas(areas)
        self._here = {k: Operator(self._black_boxes[k], models[k]) for k in own}
        return models

    def deliver(self, requests: Sequence[Request[Reply]]) -> list[Reply]:
        self._is_waiting = True
        for helper, hosted in self._elsewhere.items():
            helper.send(helpers.replies, self._run, [requests[k] for k in hosted])
        own = {k: helpers.reply_or_error(self._here[k], requests[k]) for k in self._here}
        return helpers.without_errors(self._with_helpers_answers(own))

    def results(self, market: MarketName) -> list[AreaResult]:
        for helper in self._elsewhere:
            helper.send(helpers.results, self._run, market)
        return self._with_helpers_answers({k: self._here[k].results[market] for k in self._here})

    def _with_helpers_answers(self, by_area: dict[int, Any]) -> list[Any]:
        for helper, hosted in self._elsewhere.items():
            by_area |= zip(hosted, helper.answer(), strict=True)
        self._is_waiting = False
        return [by_area[area] for area in sorted(by_area)]

    def close(self) -> None:
        """A helper that may still be at work, as after Ctrl-C, is ended."""
        for helper in self._elsewhere:
            if self._is_waiting:
                helper.end()
            helper.release(self._run)


def _work(area: Grid) -> float:
    """Roughly what a round takes, in multiples of that of one period of a tiny area."""
    nodes, ties = (count / area.period_count for count in (len(area.node), area.is_tie.sum()))
    return float(area.period_count * (1 + nodes * ties / _NODES_TIMES_TIES))


def _helpers_wanted(work: Array, spare_cores: int) -> tuple[int, float]:
    """How many, and the work that they save. `work` is by area.

    One more than there are cores for can pay: three like areas then keep two cores busy throughout.
    """

    def time_with(count: int) -> float:
        longest = max(work[share].sum() for share in _shares(work, 1 + count))
        return max(longest, work.sum() / (1 + spare_cores))

    count = min(spare_cores, len(work) - 1)
    if time_with(count + 1) < _WORTH_ONE_MORE * time_with(count):
        count += 1
    count = min(count, helpers.MOST_HELPERS)
    return count, work.sum() - time_with(count)


def _shares(work: Array, count: int) -> list[list[int]]:
    """The areas of so many processes. Each, from the largest down, joins the least busy."""
    shares: list[list[int]] = [[] for _ in range(count)]
    for area in np.argsort(-work, kind="stable").tolist():
        min(shares, key=lambda share: work[share].sum()).append(area)
    return [sorted(share) for share in shares]
