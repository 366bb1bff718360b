"""Where the areas run: here, all in this process."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from typing import Any, Protocol

from coupling.areas.messages import Request
from coupling.areas.participant import Participant
from coupling.grid.data import Grid
from coupling.model.compiled import Compiled
from coupling.model.protocol import MarketFactory

_WORTH_A_THREAD = 40  # nodes in an average area; smaller solves are over before a thread wakes


class Hosts(Protocol):
    """Where the participants live."""

    def load(self, data: Sequence[Grid]) -> None:
        """Hand each area its own data: first to build its market, later to update it."""

    def deliver(self, requests: Sequence[Request]) -> list[Any]:
        """Give each area its request, and return the replies."""

    def close(self) -> None: ...


class LocalHosts:
    """All areas in this process. Large ones solve side by side, as the solvers release the GIL.

    `pulse` is called again and again while they are at work.
    """

    def __init__(
        self,
        factories: Sequence[MarketFactory | None],
        built: Sequence[Compiled],
        with_tolls: bool,
        threads: bool,
        pulse: Callable[[], None],
    ) -> None:
        self._factories, self._with_tolls, self._pulse = factories, with_tolls, pulse
        self._built, self._closed = built, threading.Event()
        self._may_thread = threads and not any(factories)  # a black box may not be thread-safe
        self._participants: list[Participant] = []
        self._pool: ThreadPoolExecutor | None = None
        self._order: list[int] = []

    def load(self, data: Sequence[Grid]) -> None:
        if self._participants:
            for participant, own in zip(self._participants, data, strict=True):
                participant.update(own)
            return
        self._participants = [
            Participant(own, factory, self._with_tolls, built, self._tick)
            for own, factory, built in zip(data, self._factories, self._built, strict=True)
        ]
        nodes = [len(own.node) // own.period_count for own in data]
        self._order = sorted(range(len(data)), key=lambda k: -nodes[k] * data[k].is_tie.sum())
        if self._may_thread and len(data) > 1 and sum(nodes) >= _WORTH_A_THREAD * len(data):
            self._pool = ThreadPoolExecutor(min(os.cpu_count() or 1, len(data)))

    def deliver(self, requests: Sequence[Request]) -> list[Any]:
        if self._pool is None:
            return [each.reply(own) for each, own in zip(self._participants, requests, strict=True)]
        futures = {
            k: self._pool.submit(self._participants[k].reply, requests[k]) for k in self._order
        }
        while wait(futures.values(), timeout=0.1).not_done:  # an endless wait can be deaf to Ctrl-C
            self._pulse()
        return [futures[k].result() for k in range(len(requests))]

    def _tick(self) -> None:
        if self._closed.is_set():  # as after Ctrl-C, which reaches the main thread alone
            raise CancelledError
        if self._pool is None:
            self._pulse()

    def close(self) -> None:
        self._closed.set()
        if self._pool:
            self._pool.shutdown(cancel_futures=True)
