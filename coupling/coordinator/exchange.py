"""The coordinator's channel to the areas, which counts and can log all that passes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from coupling.protocol.messages import Reply, Request, Transport, plain, size_in_bytes
from coupling.protocol.rounds import Close

Log = Callable[[dict[str, Any]], None]


class Exchange:
    """Asks all areas at once. `bytes` counts their replies, apart from the closing ones."""

    def __init__(self, transport: Transport, areas: list[Any], log: Log | None = None) -> None:
        self._transport, self.areas, self._log = transport, areas, log
        self.round = 0
        self.bytes = 0

    def ask(self, requests: Sequence[Request[Reply]]) -> list[Reply]:
        replies = self._transport.deliver(requests)
        for area, request, reply in zip(self.areas, requests, replies, strict=True):
            if not isinstance(request, Close):
                self.bytes += size_in_bytes(reply)
            if self._log:
                messages = {"received": plain(request), "disclosed": plain(reply)}
                self._log({"round": self.round, "area": area, **messages})
        return replies

    def ask_all(self, request: Request[Reply]) -> list[Reply]:
        return self.ask([request] * len(self.areas))
