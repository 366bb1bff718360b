"""All operators in this process."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait

from coupling.grid.data import Grid
from coupling.model.compiled import compiled_areas
from coupling.operator.operator import Operator
from coupling.operator.result import AreaResult
from coupling.protocol.markets import MarketName
from coupling.protocol.messages import Reply, Request
from coupling.protocol.terms import MarketFactory

_WORTH_A_THREAD = 40  # nodes in an average area; smaller solves are over before a thread wakes


class LocalOperators:
    """A `Transport`. Large areas solve side by side, as the solvers release the GIL.

    `pulse` is called again and again while they are at work.
    """

    def __init__(
        self, black_boxes: Sequence[MarketFactory | None], threads: bool, pulse: Callable[[], None]
    ) -> None:
        self._black_boxes, self._pulse, self._closed = black_boxes, pulse, threading.Event()
        self._may_thread = threads and not any(black_boxes)  # a black box may not be thread-safe
        self._operators: list[Operator] = []
        self._pool: ThreadPoolExecutor | None = None
        self._largest_first: list[int] = []

    def load(self, areas: list[Grid]) -> None:
        if not self._operators:
            self._set_up(areas)
        for operator, area in zip(self._operators, areas, strict=True):
            operator.load(area)

    def _set_up(self, areas: list[Grid]) -> None:
        pairs = zip(self._black_boxes, compiled_areas(areas), strict=True)
        self._operators = [Operator(black_box, built, self._tick) for black_box, built in pairs]
        nodes = [len(area.node) // area.period_count for area in areas]
        work = [count * area.is_tie.sum() for count, area in zip(nodes, areas, strict=True)]
        self._largest_first = sorted(range(len(areas)), key=lambda area: -work[area])
        if self._may_thread and len(areas) > 1 and sum(nodes) >= _WORTH_A_THREAD * len(areas):
            self._pool = ThreadPoolExecutor(min(os.cpu_count() or 1, len(areas)))

    def deliver(self, requests: Sequence[Request[Reply]]) -> list[Reply]:
        operators = self._operators
        if self._pool is None:
            return [operators[area].reply(request) for area, request in enumerate(requests)]
        futures = {
            k: self._pool.submit(operators[k].reply, requests[k]) for k in self._largest_first
        }
        while wait(futures.values(), timeout=0.1).not_done:  # an endless wait can be deaf to Ctrl-C
            self._pulse()
        return [futures[area].result() for area in range(len(requests))]

    def results(self, market: MarketName) -> list[AreaResult]:
        return [operator.results[market] for operator in self._operators]

    def _tick(self) -> None:
        if self._closed.is_set():  # as after Ctrl-C, which reaches the main thread alone
            raise CancelledError
        if self._pool is None:
            self._pulse()

    def close(self) -> None:
        self._closed.set()
        if self._pool:
            self._pool.shutdown(cancel_futures=True)
