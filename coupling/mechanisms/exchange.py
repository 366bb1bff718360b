"""The channel between a mechanism and the areas, which counts and can log all that passes."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from typing import Any, Protocol

import xarray as xr

from coupling.mechanisms.messages import Close, plain, size_in_bytes
from coupling.mechanisms.participant import Participant, Request
from coupling.model.protocol import MarketFactory

_WORTH_A_THREAD = 40  # nodes in an average area; smaller solves are over before a thread wakes


class Hosts(Protocol):
    """Where the participants live."""

    def load(self, data: Sequence[xr.Dataset]) -> None:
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
        with_tolls: bool,
        threads: bool,
        pulse: Callable[[], None],
    ) -> None:
        self._factories, self._with_tolls, self._pulse = factories, with_tolls, pulse
        self._closed = threading.Event()
        self._may_thread = threads and not any(factories)  # a black box may not be thread-safe
        self._participants: list[Participant] = []
        self._pool: ThreadPoolExecutor | None = None
        self._order: list[int] = []

    def load(self, data: Sequence[xr.Dataset]) -> None:
        if self._participants:
            for participant, own in zip(self._participants, data, strict=True):
                participant.update(own)
            return
        pairs = zip(data, self._factories, strict=True)
        self._participants = [Participant(*pair, self._with_tolls, self._tick) for pair in pairs]
        nodes = [own.sizes["node"] for own in data]
        self._order = sorted(range(len(data)), key=lambda k: -nodes[k] * data[k].sizes["tie"])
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


class Exchange:
    """Asks all areas at once. A run's closing reports are results, so they aren't counted."""

    def __init__(
        self, hosts: Hosts, areas: list[Any], log: Callable[[dict[str, Any]], None] | None
    ) -> None:
        self._hosts, self._areas, self._log = hosts, areas, log
        self.round = 0
        self.bytes = 0

    def ask(self, requests: Sequence[Request]) -> list[Any]:
        replies = self._hosts.deliver(requests)
        for area, request, reply in zip(self._areas, requests, replies, strict=True):
            if not isinstance(request, Close):
                self.bytes += size_in_bytes(reply)
            if self._log:
                said = {"received": plain(request), "disclosed": plain(reply)}
                self._log({"round": self.round, "area": area, **said})
        return replies
